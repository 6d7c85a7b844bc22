import argparse
import io
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxlink.errors import JaxlinkError, JaxlinkWarning
from jaxlink.joining import commands as command
from jaxlink.joining.join import join

# Both files use the same IDs, so a pair that is turned the wrong way still finds its records.
PEOPLE = pd.DataFrame({"unique_id": ["01", "02", "03"], "x": [10, 20, 30]})
VISITS = pd.DataFrame({"unique_id": ["03", "02", "01"], "y": [3, 2, 1]})


def pairs(*rows, value="match_weight"):
    """Each row is like ("people 01", "visits 02", 3.5)."""
    names = ["source_dataset_l", "unique_id_l", "source_dataset_r", "unique_id_r", value]
    return pd.DataFrame([[*a.split(), *b.split(), v] for a, b, v in rows], columns=names)


def labels(*rows):
    return pairs(*rows, value="clerical_match_score")


LINKS = pairs(
    ("people 01", "visits 02", 1.5), ("visits 03", "people 02", 2.5), ("people 03", "visits 01", -1)
)
LINKED = [[10, 2], [20, 3], [30, 1]]


def joined(predictions=LINKS, **options):
    return join(predictions, PEOPLE, VISITS, source_a="people", **options)


def values(table):
    return table[["x", "y"]].to_numpy().tolist()


def run(*arguments):
    parser = argparse.ArgumentParser()
    command.add_join_arguments(parser)
    command.run_join(parser.parse_args(map(str, arguments)))


@pytest.mark.parametrize("given", [["predictions_one_to_one.csv"], ["predictions.csv", "--best"]])
@pytest.mark.parametrize("files", [("people", "outcomes"), ("outcomes", "people")])
def test_health_data_give_the_reference_links(given, files, shared, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shared / "data" / "health")
    out = tmp_path / "links.csv"
    run(*given, *(f"{name}.csv" for name in files), "--labels", "labels.csv", "--out", out)
    ids = dict(zip(files, ["unique_id_a", "unique_id_b"], strict=True))
    table = pd.read_csv(out).rename(
        columns={ids["people"]: "person_id", ids["outcomes"]: "outcome_id"}
    )
    expected = pd.read_csv("links.csv")
    table = table.sort_values("person_id", ignore_index=True)[expected.columns]
    pd.testing.assert_frame_equal(table, expected, atol=1e-4)
    printed = capsys.readouterr()
    assert printed.out == "" and "Reviewed 528" in printed.err


def test_health_predictions_are_not_one_to_one(shared, tmp_path, monkeypatch):
    monkeypatch.chdir(shared / "data" / "health")
    with pytest.raises(JaxlinkError, match=r"not one-to-one.*--best"):
        run("predictions.csv", "people.csv", "outcomes.csv", "--out", tmp_path / "links.csv")
    assert not list(tmp_path.iterdir())


def test_either_file_may_be_on_the_left_row_by_row():
    review = labels(("visits 02", "people 01", 0.5), ("people 02", "visits 03", 0.49))
    table = joined(labels=review)
    assert values(table) == LINKED
    assert list(table["unique_id_a"]) == ["01", "02", "03"]
    assert list(table["match_weight"]) == [1.5, 2.5, -1]
    np.testing.assert_array_equal(table["is_match"], [1, 0, np.nan])


def test_file_names_tell_the_sides_apart(tmp_path, capsys):
    paths = [tmp_path / name for name in ("pairs.csv", "Visits 2024.csv", "people_v2.csv")]
    for frame, path in zip((LINKS, VISITS, PEOPLE), paths, strict=True):
        frame.to_csv(path, index=False)
    run(*paths, "--out", "-")
    assert values(pd.read_csv(io.StringIO(capsys.readouterr().out))) == LINKED


def test_columns_that_splink_copied_tell_the_sides_apart():
    people, visits = PEOPLE.assign(town=list("pqr")), VISITS.assign(town=list("qpr"))
    copied = LINKS.assign(town_l=list("pqr"), town_r=list("pqr"))
    assert values(join(copied, people, visits)) == values(join(copied, visits, people)) == LINKED
    assert list(join(copied, people, visits).columns) == [
        *["unique_id_a", "x", "town_a", "unique_id_b", "y", "town_b", "match_weight", "is_match"]
    ]


def test_sides_are_never_guessed_silently():
    with pytest.raises(JaxlinkError, match="--source-a"):
        join(LINKS, PEOPLE, VISITS)
    bare = labels(("people 01", "visits 02", 0)).filter(regex="id|score")
    with pytest.raises(JaxlinkError, match="Add the columns source_dataset_l"):
        joined(labels=bare)


def linked(left="b"):
    """Two files on 60 people under the same IDs, and their true pairs with `left` on the left."""
    rng = np.random.default_rng(0)
    a, b = (pd.DataFrame({"unique_id": range(60), "person": rng.permutation(60)}) for _ in "ab")
    for file, wave in [(a, 2021), (b, 2019)]:
        file["wave"], file["town"] = wave, file["person"] % 7
    first, second = (a, b) if left == "a" else (b, a)
    return first.merge(second, on="person", suffixes=("_l", "_r")).drop(columns="person"), a, b


def named(predictions, left, right, column="source_dataset"):
    ids = predictions.filter(like="unique_id")
    sources = pd.DataFrame({f"{column}_l": left, f"{column}_r": right}, ids.index)
    return pd.concat([sources, ids], axis=1)


def is_right(table):
    return len(table) == 60 and table["person_a"].equals(table["person_b"])


def turned(predictions, rows):
    other = predictions.rename(columns=lambda c: c[:-1] + {"l": "r", "r": "l"}[c[-1]])
    return pd.concat([other[:rows], predictions[rows:]])[predictions.columns]


@pytest.mark.parametrize("waves", [(2021, 2019), (1.5, 0.5), ("z", "c"), (True, False)])
@pytest.mark.parametrize("order", [1, -1])
def test_a_constant_column_of_any_type_and_position_names_the_sources(waves, order):
    predictions, a, b = linked()
    a["wave"], b["wave"] = waves
    predictions = turned(named(predictions, waves[1], waves[0], "wave"), 20).iloc[:, ::order]
    assert is_right(join(predictions, a, b)) and is_right(join(predictions, b, a))
    files = a.drop(columns="wave"), b.drop(columns="wave")
    assert is_right(join(predictions, *files, source_a=str(waves[0])))
    with pytest.raises(JaxlinkError, match="--source-a NAME"):
        join(predictions, *files)


def test_a_constant_column_under_another_heading_counts_if_both_files_have_one():
    predictions, a, b = linked()
    predictions = named(predictions, 2019, 2021)
    a.loc[:2, "wave"] = np.nan
    assert is_right(join(predictions, a, b.rename(columns={"wave": "year"})))
    with pytest.raises(JaxlinkError, match="--source-a NAME"):
        join(predictions, a, b.drop(columns="wave"))


@pytest.mark.parametrize("left", "ab")
def test_default_names_are_settled_by_copied_columns_or_refused(left, tmp_path):
    copied, a, b = linked(left)
    names = "__splink__input_table_0", "__splink__input_table_1"
    predictions = named(copied, *names)
    assert is_right(join(predictions.join(copied.filter(like="town")), a, b))
    assert is_right(join(predictions, a, b, source_a=names[left == "b"]))
    assert is_right(join(predictions, a, b, source_a="left" if left == "a" else "right"))
    paths = tmp_path / "table_1.csv", tmp_path / "table_2.csv"
    for file, path in zip((a, b), paths, strict=True):
        file.to_csv(path, index=False)
    with pytest.raises(JaxlinkError, match="--source-a NAME"):
        join(predictions, *paths)


@pytest.mark.parametrize("column", ["town", "wave"])
@pytest.mark.parametrize("left", "ab")
def test_copied_columns_settle_pairs_without_sources_despite_untidy_values(column, left):
    predictions, a, b = linked(left)
    predictions = predictions.filter(regex=f"unique_id|{column}").astype(object)
    predictions.loc[:2, f"{column}_l"] = None
    a.loc[5:7, column] = 99
    assert is_right(join(predictions, a, b)) and is_right(join(predictions, b, a))


def test_untidy_recoded_or_nested_columns_are_no_evidence():
    predictions, a, b = linked()
    a["country"], b["country"] = ["U.K."] + ["UK"] * 59, "UK"
    for file in (a, b):
        file["sex"], file["tags"] = 1 - file["person"] % 2, [[1, 2]] * 60
    sex = b["person"] % 2
    predictions = predictions.filter(like="unique_id").assign(
        country_l="UK", country_r="UK", sex_l=sex, sex_r=sex, tags_l=a["tags"], tags_r=a["tags"]
    )
    with pytest.raises(JaxlinkError, match="--source-a left"):
        join(predictions[predictions["unique_id_r"] != 0], a, b)
    assert is_right(join(predictions.filter(regex="sex|id").iloc[:, ::-1], a, b, source_a="right"))


def test_contradicting_evidence_is_refused(tmp_path):
    copied, a, b = linked()
    towns = copied.filter(like="town")
    with pytest.raises(
        JaxlinkError, match=r"'2019' going by the files' own.*'2021' going by the c"
    ):
        join(named(copied, 2019, 2021).join(towns), a.assign(wave=2019), b.assign(wave=2021))
    with pytest.raises(JaxlinkError, match="left going by --source-a, but on the right"):
        join(copied.filter(regex="id|town"), a, b, source_a="left")
    paths = tmp_path / "old.csv", tmp_path / "new.csv"
    for file, path in zip((a, b), paths, strict=True):
        file.to_csv(path, index=False)
    misnamed = named(copied, "old", "new").join(towns)
    with pytest.raises(JaxlinkError, match=r"files' names.*Give --source-a"):
        join(misnamed, *paths)
    assert is_right(join(misnamed, *paths, source_a="new"))


def test_pairs_without_sources_that_change_sides_are_reported():
    predictions, a, b = linked()
    predictions = predictions.filter(regex="id|town")
    with pytest.raises(JaxlinkError, match=r"of the 60 pairs checked.*source_dataset_l"):
        join(turned(predictions, 20), a, b)
    with pytest.warns(JaxlinkWarning, match=r"on the right, but not in 1 of the 59.*row 1"):
        join(turned(predictions[1:], 1).assign(match_weight=1), a, b, best=True)


@pytest.mark.parametrize(("left", "side"), [("a", "left"), ("b", "right")])
def test_the_side_of_file_a_can_be_stated_and_labels_follow(left, side):
    copied, a, b = linked(left)
    predictions, waves = copied.filter(like="unique_id"), copied.filter(regex="id|wave")
    with pytest.raises(JaxlinkError, match="--source-a left or --source-a right"):
        join(predictions, a, b)
    with pytest.raises(JaxlinkError, match="must be left or right, not 'people'"):
        join(predictions, a, b, source_a="people")
    for review in (predictions[:4], turned(predictions[:4], 4), turned(waves[:4], 2)):
        review = review.assign(decision=[1, 0, 0, 1])
        for layout, source_a in [(predictions, side), (waves, None)]:
            table = join(layout, a, b, labels=review, source_a=source_a)
            assert is_right(table)
            np.testing.assert_array_equal(table["is_match"], [1, 0, 0, 1] + [np.nan] * 56)


def test_stacked_files_that_were_deduplicated():
    visits = VISITS.assign(unique_id=["v3", "v2", "v1"])
    rows = [("01", "v2"), ("v3", "02"), ("01", "02"), ("03", "v1"), ("v1", "v2")]
    predictions = pd.DataFrame(rows, columns=["unique_id_l", "unique_id_r"])
    table = join(predictions, PEOPLE, visits, labels=predictions[:2].assign(decision=[1, 0]))
    assert values(table) == LINKED
    assert "Pairs within one file, left out: 2." in table.attrs["notes"]
    np.testing.assert_array_equal(table["is_match"], [1, 0, np.nan])
    for known in ("01", "02", "v2", "v3"):
        with pytest.raises(JaxlinkError, match="The ID in row") as refusal:
            join(predictions.replace(known, "lost"), PEOPLE, visits)
        named_row = int(re.search(r"row (\d+)", str(refusal.value))[1])
        assert known in rows[named_row - 1]


def test_where_files_share_ids_a_lost_record_is_not_a_pair_within_one_file():
    predictions = pd.DataFrame({"unique_id_l": ["01", "02"], "unique_id_r": ["03", "01"]})
    with pytest.raises(JaxlinkError, match=r"The ID in row 2.*file B"):
        join(predictions, PEOPLE, VISITS.head(1))


def test_labels_without_sources_follow_the_predictions():
    a = pd.DataFrame({"unique_id": [1, 2, 3], "x": [10, 20, 30]})
    b = pd.DataFrame({"unique_id": [1, 2, 4], "y": [1, 2, 4]})
    predictions = pd.DataFrame({"unique_id_l": [1, 2, 4], "unique_id_r": [2, 1, 3]})
    table = join(predictions, a, b, labels=predictions.head(1).assign(decision="no"))
    assert values(table) == [[20, 1], [10, 2], [30, 4]]
    np.testing.assert_array_equal(table["is_match"], [0, np.nan, np.nan])


def test_ids_that_lost_their_zeros_are_matched_unless_the_zeros_matter():
    as_numbers = LINKS.astype({"unique_id_l": int, "unique_id_r": float})
    assert values(joined(as_numbers)) == LINKED
    assert (
        values(join(LINKS, PEOPLE.astype({"unique_id": int}), VISITS, source_a="people")) == LINKED
    )
    both = pd.DataFrame({"unique_id": ["7", "007"], "x": [1, 2]})
    links = pairs(("people 007", "visits 01", 0), ("people 7", "visits 02", 0))
    assert values(join(links, both, VISITS)) == [[2, 1], [1, 2]]
    with pytest.raises(JaxlinkError, match="The ID in row 1 "):
        join(links.replace("007", "07"), both, VISITS)


def test_custom_column_names():
    renamed = LINKS.rename(
        columns=lambda c: c.replace("unique_id", "key").replace("source_dataset", "src")
    )
    files = [file.rename(columns={"unique_id": "key"}) for file in (PEOPLE, VISITS)]
    assert values(join(renamed, *files, source_a="people")) == LINKED
    files = PEOPLE.rename(columns={"unique_id": "p"}), VISITS.rename(columns={"unique_id": "v"})
    assert values(join(LINKS, *files, id_a="p", id_b="v", source_a="people")) == LINKED
    assert values(join({"v": ["02", "03", "01"], "p": ["01", "02", "03"]}, *files)) == LINKED


def test_recordlinkage_pair_index(tmp_path):
    people, visits = PEOPLE.set_index("unique_id"), VISITS.set_index("unique_id")
    tuples = [("01", "02"), ("02", "03"), ("03", "01"), ("01", "01")]
    index = pd.MultiIndex.from_tuples(tuples, names=["unique_id_1", "unique_id_2"])
    assert values(join(index[:3], people, visits)) == LINKED
    scores = pd.Series([3, 3, 3, 1], index)
    table = join(scores, people, visits, best=True, labels=pd.Series([False, True], index[1:3]))
    assert values(table) == LINKED and list(table["match_weight"]) == [3, 3, 3]
    np.testing.assert_array_equal(table["is_match"], [np.nan, 0, 1])
    scores.rename("x").to_csv(tmp_path / "features.csv")
    table = join(tmp_path / "features.csv", PEOPLE, VISITS, best=True, weight="x")
    assert values(table) == LINKED and list(table["x_link"]) == [3, 3, 3]
    with pytest.raises(JaxlinkError, match="Series of scores"):
        join(index, people, visits, best=True)


def test_an_unnamed_pair_index_refers_to_index_labels_not_positions():
    index = pd.MultiIndex.from_tuples([(0, 1), (1, 0), (2, 2)])
    assert values(join(index, PEOPLE.iloc[::-1], VISITS)) == LINKED


def test_links_that_share_a_record():
    tangle = pairs(
        ("people 01", "visits 01", 1), ("people 02", "visits 01", 3), ("people 01", "visits 02", 2)
    )
    with pytest.raises(JaxlinkError, match=r"not one-to-one: row 1 of file A is in 2 .*--best"):
        joined(tangle)
    assert values(joined(tangle, best=True)) == [[20, 1], [10, 2]]


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.lists(st.tuples(*[st.integers(1, 3)] * 3, st.booleans()), min_size=1, max_size=9))
def test_best_equals_a_plain_greedy_loop(candidates):
    expected = {}
    for _, a, b in sorted((-weight, a, b) for a, b, weight, _ in candidates):
        if a not in expected and b not in expected.values():
            expected[a] = b
    rows = [
        (*[f"people 0{a}", f"visits 0{b}"][:: -1 if swap else 1], weight)
        for a, b, weight, swap in candidates
    ]
    assert sorted(values(joined(pairs(*rows), best=True))) == [
        [10 * a, b] for a, b in sorted(expected.items())
    ]


def test_repeats_and_pairs_within_one_file_are_left_out():
    table = joined(pd.concat([LINKS, LINKS.head(1), pairs(("people 01", "people 02", 9))]))
    assert values(table) == LINKED
    assert sum("left out: 1" in note for note in table.attrs["notes"]) == 2


def test_typed_and_blank_decisions():
    review = LINKS.assign(clerical_match_score=["Yes", " ", "0,2"])
    np.testing.assert_array_equal(joined(labels=review)["is_match"], [1, np.nan, 0])
    np.testing.assert_array_equal(joined(review)["is_match"], [1, np.nan, 0])


def test_label_trouble_is_reported():
    with pytest.warns(JaxlinkWarning, match=r"2 of 3 labels match no link.*row 2, row 3"):
        stray = ("people 02", "visits 01", 1), ("people 09", "visits 01", 1)
        table = joined(labels=labels(("people 01", "visits 02", 0), *stray))
    np.testing.assert_array_equal(table["is_match"], [0, np.nan, np.nan])
    with pytest.warns(JaxlinkWarning, match="only matches"):
        joined(labels=labels(("people 01", "visits 02", 1)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"labels": labels(("people 01", "visits 02", 1), ("visits 02", "people 01", 0))},
            "rows 1, 2",
        ),
        ({"labels": labels(("people 01", "visits 02", 2))}, "is 2 in row 1"),
        ({"labels": labels(("people 01", "visits 02", "later"))}, "'later' in row 1"),
        ({"labels": LINKS}, "Name it clerical_match_score"),
        ({"predictions": LINKS.assign(match_probability=[1, 1.2, 0])}, "1.2 in row 2"),
        ({"predictions": LINKS.assign(match_probability=[1, 0, np.nan])}, "nan in row 3"),
        ({"predictions": LINKS.assign(match_weight=[1, np.nan, 0]), "best": True}, "row 2"),
        ({"predictions": LINKS.assign(unique_id_l=["01", None, "03"])}, "missing in row 2"),
        ({"predictions": LINKS.assign(unique_id_l=2.0**60)}, "loses its last digits"),
        ({"predictions": pairs(("people 01", "visits 04", 1))}, "The ID in row 1.*file B"),
        ({"predictions": LINKS.assign(source_dataset_r="deaths")}, "one of two files"),
        ({"predictions": LINKS.drop(columns="source_dataset_l")}, "Only one of"),
        ({"predictions": LINKS.head(0)}, "no pairs"),
        ({"predictions": PEOPLE}, "Cannot find the two IDs"),
        ({"weight": "match_weight"}, "--best"),
    ],
)
def test_bad_pairs_are_refused(options, message):
    with pytest.raises(JaxlinkError, match=message):
        joined(**options)


def test_a_repeated_id_is_refused():
    with pytest.raises(JaxlinkError, match="rows 1 and 4 have the same 'unique_id'"):
        join(LINKS, pd.concat([PEOPLE, PEOPLE]), VISITS)


def test_dotted_ids_and_codes_stay_distinct(tmp_path):
    files = {
        "pairs": "person,visit\n1.10,7\n2.5,8\n",
        "a": "person,dx\n1.1,250.1\n1.10,250.10\n2.5,250.1\n",
        "b": "visit,dx\n7,99\n8,NA\n",
    }
    for name, text in files.items():
        (tmp_path / f"{name}.csv").write_text(text)
    run(*(tmp_path / f"{name}.csv" for name in files), "--missing", 99, "--out", tmp_path / "j.csv")
    assert (tmp_path / "j.csv").read_text().split()[1:] == ["1.10,250.10,7,,", "2.5,250.1,8,,"]
    table = join(*(tmp_path / f"{name}.csv" for name in files))
    assert table["dx_a"].tolist() == ["250.10", "250.1"]
