"""Labels as reviews are done: unsure answers, several reviewers and chances of review."""

import numpy as np
import pandas as pd
import pytest

import jaxlink as jl

PEOPLE = pd.DataFrame({"person": list("abcd"), "x": range(4)})
VISITS = pd.DataFrame({"visit": list("ABCD"), "y": range(4)})
PAIRS = pd.DataFrame({"person": list("abcd"), "visit": list("ABCD")})


def joined(rows, keep_unsure=False, **columns):
    labels = PAIRS.iloc[rows].assign(**columns)
    table = jl.join(PAIRS, PEOPLE, VISITS, labels=labels, keep_unsure=keep_unsure)
    return {name: table[name].fillna(-1).tolist() for name in table.columns[4:]}, table.attrs[
        "notes"
    ]


@pytest.mark.parametrize("name", ["clerical_match_score", "is_match"])
def test_unsure_is_carried_as_a_half(name):
    found, _ = joined([2, 0, 1], **{name: ["Unsure", "1", "0"]}, review_prob=[0.5, 0.25, 0.1])
    assert found == {"is_match": [1, 0, 0.5, -1], "review_prob": [0.25, 0.1, 0.5, -1]}


def test_a_score_of_a_half_is_a_match_unless_it_is_kept():
    found, notes = joined([0, 1], clerical_match_score=[0.5, 0.4])
    assert found["is_match"][:2] == [1, 0] and "--keep-unsure" in " ".join(notes)
    assert joined([0, 1], True, clerical_match_score=[0.5, 0.4])[0]["is_match"][:2] == [0.5, 0]


def test_each_reviewer_gets_a_column():
    long, notes = joined([0, 0, 1, 1, 2], reviewer=["Al", "Bo"] * 2 + ["Bo"], label=[1, 1, 1, 0, 0])
    wide, _ = joined([0, 1, 2], reviewer_1=[1, 1, np.nan], reviewer_2=["yes", "no", "no"])
    assert (
        list(long.values())
        == list(wide.values())
        == [[1, 1, -1, -1], [1, 0, 0, -1], [1, 0.5, 0, -1]]
    )
    assert "--review is_match_al,is_match_bo" in " ".join(notes)


def test_one_reviewer_cannot_say_both():
    with pytest.raises(jl.JaxlinkError, match="both a match and a non-match"):
        joined([0, 0], reviewer=["Al", "Al"], label=[1, 0])


def test_reviewers_columns_are_kept_beside_a_decision():
    answers = {"reviewer_1": [1, 0], "reviewer_2": [1, 1], "is_match": [1, 0]}
    found, _ = joined([0, 1], **answers)
    assert found == {name: [*said, -1, -1] for name, said in answers.items()}
    own = jl.join(PAIRS.iloc[:2].assign(**answers), PEOPLE, VISITS)
    assert own[list(answers)].to_dict("list") == answers
