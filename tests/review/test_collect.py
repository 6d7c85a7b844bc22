"""Answers come back with the right chances, and none is lost."""

import io
from itertools import permutations
from pathlib import Path

import hypothesis
import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import strategies as st

import jaxlink as jl
from jaxlink.cli.main import main
from jaxlink.tables.write.files import write_table

FORMULA = "admitted ~ smoker"


def in_order(table):
    return table.dropna(subset="review_order").sort_values("review_order")


def answers(table, orders, answer="match", **more):
    pairs = in_order(table)["review_pair"].to_numpy()[np.array(list(orders)) - 1]
    return pd.DataFrame({"pair": pairs, "answer": answer, **more})


def share_of_the_plan(table):
    return (table["review_prob"] / table["review_prob_planned"]).round(12).unique().item()


def test_the_order_is_random_and_follows_the_seed(plan, unreviewed):
    drawn = in_order(plan.links)
    assert list(drawn["review_order"]) == list(range(1, 61)) and drawn["to_review"].all()
    assert drawn[["person", "match_weight"]].corrwith(drawn["review_order"]).abs().max() < 0.4
    again = jl.plan(FORMULA, unreviewed, score="match_weight", mismatch_rate=0.4, budget=60)
    assert again.links.equals(plan.links)


@pytest.mark.parametrize("reached", [1, 20, 60])
def test_stopping_anywhere_scales_the_chances(plan, reached):
    table = jl.collect(plan, answers(plan.links, range(1, reached + 1)))
    assert table["is_match"].sum() == reached == pytest.approx(table["review_prob"].sum())
    assert share_of_the_plan(table) == pytest.approx(reached / 60)
    by_hand = plan.links.assign(
        is_match=np.where(plan.links["review_order"] <= reached, "yes", None)
    )
    assert jl.collect(by_hand)[["is_match", "review_prob"]].equals(
        table[["is_match", "review_prob"]]
    )
    assert plan.links["is_match"].isna().all()


@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
def test_a_later_wave_adds_to_the_chances_and_keeps_the_answers(plan):
    first = answers(plan.links, range(1, 41), ["match", "match", "match", "no match"] * 10)
    table = jl.collect(plan, first)
    second = jl.plan(FORMULA, jl.Linkage(table, **table.attrs["linkage"]), budget=90).links
    assert second["is_match"][second["to_review"] == 1].isna().all()
    found = jl.collect(second, first, answers(second, range(1, 31)))
    before = table["review_prob"]
    np.testing.assert_allclose(found["review_prob"], before + (second["review_prob"] - before) / 3)
    assert (
        found["is_match"].count() == 70 and found["is_match"][table["is_match"].notna()].sum() == 30
    )
    with pytest.raises(jl.JaxlinkError, match="collect first"):
        jl.plan(FORMULA, second, review="is_match", review_prob="review_prob")
    named = jl.fit(FORMULA, found, review="is_match", review_prob="review_prob")
    assert jl.fit(FORMULA, found, review="is_match").params.equals(named.params)


def test_a_skipped_pair_is_unsure_until_it_is_answered(plan):
    with pytest.warns(jl.JaxlinkWarning, match="1 gap, at pair 7"):
        table = jl.collect(plan, answers(plan.links, {*range(1, 31)} - {7}))
    assert in_order(table)["is_match"].iloc[6] == 0.5 == table.attrs["linkage"]["unsure"]
    assert share_of_the_plan(table) == 0.5
    assert in_order(jl.collect(table, answers(table, [7], "no match")))["is_match"].iloc[6] == 0


def test_answers_beyond_a_jump_wait_for_it_to_be_filled(plan):
    filled = plan.links.assign(
        is_match=np.where(
            plan.links["review_order"].isin([*range(1, 16), *range(41, 51)]), 1, np.nan
        )
    )
    with pytest.warns(jl.JaxlinkWarning, match="gap from pair 16, so the 10 answers"):
        table = jl.collect(filled)
    assert table["is_match"].count() == 15 and share_of_the_plan(table) == 0.25
    assert jl.collect(table, answers(table, range(16, 41)))["is_match"].count() == 50


def test_a_slower_reviewer_has_skipped_nothing(plan):
    quick = answers(plan.links, range(1, 61, 2), reviewer="Ada", reviewers=2)
    slow = answers(
        plan.links, range(2, 61, 2), ["match"] * 20 + [None] * 10, reviewer="Ben", reviewers=2
    )
    with pytest.warns(jl.JaxlinkWarning, match="gap from pair 42"):
        table = jl.collect(plan, quick, slow)
    assert set(table["is_match"].dropna()) == {1} and table["is_match"].count() == 41


def test_duplicates_and_conflicts(plan):
    ada = answers(plan.links, range(1, 11), reviewer="Ada", comment="twins?")
    ben = answers(plan.links, range(1, 11), ["no match"] + ["match"] * 9, reviewer="Ben")
    with pytest.warns(jl.JaxlinkWarning, match="conflict on 1 pair,"):
        table = jl.collect(plan, ada, ben, ada)
    assert list(
        in_order(table).iloc[0][
            ["is_match", "review_answer_ada", "review_answer_ben", "review_comment"]
        ]
    ) == [0.5, 1, 0, "twins?"]
    assert (
        "10 answers were duplicates" in table.attrs["notes"][1]
        and "10.0%" in table.attrs["notes"][2]
    )
    with pytest.warns(jl.JaxlinkWarning, match="The decision stands"):
        table = jl.collect(table, answers(table, [2], "no match", reviewer="Ada"))
    assert list(in_order(table).iloc[1][["is_match", "review_answer_ada_again"]]) == [1, 0]


def at_minute(table, minute, answer, reviewer="Ada"):
    """A file with an answer on the first pair. A minute of None gives it no time."""
    time = None if minute is None else f"2026-03-25T14:{minute:02}:00.000Z"
    return answers(table, [1], answer, reviewer=reviewer, answered_at=time)


@pytest.mark.filterwarnings("ignore:The answers conflict")
@pytest.mark.parametrize(
    "given, decision",
    [
        ([(1, "match"), (2, "no match")], 0),
        ([(1, "match"), (2, "unsure")], 0.5),
        ([(None, "match"), (2, "unsure")], 0.5),
        ([(1, "match"), (2, "no match"), (3, "match")], 1),
        ([(1, "match"), (2, "no match", "Ben"), (3, "no match")], 0),
        ([(1, "match"), (2, "match", "Ben"), (3, "no match")], 0.5),
    ],
)
def test_the_later_answer_counts_however_the_files_are_collected(given, decision, tmp_path):
    planned = pd.read_csv(Path(__file__).parent / "version1" / "planned.csv")
    for files in permutations([at_minute(planned, *each) for each in given]):
        together, path = jl.collect(planned, files), tmp_path / "table.csv"
        planned.to_csv(path, index=False)
        for file in files:
            (apart := jl.collect(path, file)).to_csv(path, index=False)
        assert together["is_match"].dropna().item() == decision
        pd.testing.assert_frame_equal(apart, together, check_like=True, check_dtype=False)


def test_a_typed_decision_stands_against_a_later_answer(plan):
    typed = plan.links.assign(is_match=np.where(plan.links["review_order"] == 1, 1, np.nan))
    table = jl.collect(typed, at_minute(typed, 1, "match"))
    with pytest.warns(jl.JaxlinkWarning, match="decision on pair 1. The decision stands"):
        table = jl.collect(table, at_minute(table, 2, "no match"))
    assert in_order(table).iloc[0][["is_match", "review_answer_ada"]].tolist() == [1, 0]
    assert "changed their answer on pair 1" in table.attrs["notes"][1]


def test_an_older_answer_in_place_of_a_later_is_a_loss(plan, tmp_path):
    older, later = (jl.collect(plan, at_minute(plan.links, at, at - 1)) for at in (1, 2))
    for table in (older, later):
        write_table(table, tmp_path / "done.csv")
    with pytest.raises(jl.JaxlinkError, match="answers on 1 pair"):
        write_table(older, tmp_path / "done.csv")


@pytest.mark.parametrize("written, meant", [("'- twins", "- twins"), (1950, "1950")])
def test_a_comment_comes_back_from_excel_as_it_was_typed(plan, written, meant, tmp_path):
    answers(plan.links, [1, 2], comment=[written, None]).to_excel(tmp_path / "a.xlsx")
    assert jl.collect(plan, tmp_path / "a.xlsx")["review_comment"].dropna().item() == meant


def test_the_commands_hint_keeps_the_linkage_and_one_is_singular(
    plan, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    plan.links.to_csv("plan.csv")
    jl.Linkage(plan.links, score="match_weight").save("l.toml")
    answers(plan.links, [1]).to_csv("a.csv")
    assert not main(["collect", "plan.csv", "a.csv", "a.csv", "--out=b.csv", "--linkage=l.toml"])
    said = capsys.readouterr().err
    assert "--review-prob review_prob --linkage l.toml." in said
    assert "1 reviewed link is true" in said and "1 answer was a duplicate" in said


def test_what_is_refused(plan, unreviewed):
    other = jl.plan(
        FORMULA, unreviewed, score="match_weight", mismatch_rate=0.4, budget=60, seed=1
    ).links
    for links, given, words in [
        (plan, answers(other, [1]), "another"),
        (plan, answers(plan.links, [1], "perhaps"), "'perhaps'"),
        (plan, answers(plan.links, [1], format="jaxlink-answers-3"), "Upgrade"),
        (plan, answers(plan.links, [1], answered_at="3/4/26"), "Row 1 of 'answered_at'"),
        (unreviewed, answers(plan.links, [1]), "lacks"),
        (plan.links.query("review_order != 5"), answers(plan.links, [1]), "no gap"),
    ]:
        with pytest.raises(jl.JaxlinkError, match=words):
            jl.collect(links, given)


def test_a_decision_on_a_link_that_was_not_drawn_is_set_aside(plan):
    row = plan.links["to_review"].idxmin()
    with pytest.warns(jl.JaxlinkWarning, match="did not draw"):
        table = jl.collect(plan.links.assign(is_match=pd.Series({row: 0.0})))
    assert table["is_match"].isna().all() and table["review_answer_by_hand"][row] == 0


@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
@hypothesis.given(
    st.lists(
        st.dictionaries(st.integers(1, 12), st.sampled_from([0, 0.5, 1]), min_size=1),
        min_size=1,
        max_size=3,
    )
)
@hypothesis.settings(derandomize=True, max_examples=25, deadline=None)
def test_the_decisions_are_always_a_start_of_the_order_and_no_answer_is_lost(plan, files):
    table = plan.links
    for number, given in enumerate(files):
        before = table["is_match"]
        table = jl.collect(
            table, answers(table, given, list(given.values()), reviewer=f"r{number}")
        )
        reached = table["is_match"].count()
        assert in_order(table)["is_match"].iloc[:reached].notna().all()
        assert share_of_the_plan(table) == pytest.approx(reached / 60)
        assert table["is_match"][before.isin([0, 1])].equals(before[before.isin([0, 1])])
    for number, given in enumerate(files):
        kept = in_order(table).set_index("review_order")[f"review_answer_r{number}"]
        assert kept.dropna().to_dict() == given


@pytest.mark.parametrize(
    "how",
    [
        {"sep": ";", "encoding": "cp1252"},
        {"sep": "\t", "encoding": "utf-16"},
        {"encoding": "utf-8-sig"},
    ],
)
def test_files_as_excel_saves_them(plan, how, tmp_path):
    given = answers(plan.links, range(1, 4), ["Match", "NO MATCH", "unsure"], comment="déjà vu")
    given[::-1].to_csv(tmp_path / "a.csv", index=False, **how)
    assert list(in_order(jl.collect(plan, tmp_path / "a.csv"))["is_match"][:3]) == [1, 0, 0.5]


def test_a_workbook_holds_text_and_comes_back(hostile, tmp_path):
    (table, names), path = hostile, tmp_path / "review.xlsx"
    jl.write_review(table, path, ["name"], reviewers=["Ada", "Ben"], overlap=1)
    book = openpyxl.load_workbook(path)
    cells = [row[1] for row in book["Ada"].iter_rows(2, 1 + len(names))]
    assert [cell.value for cell in cells] == names and {cell.data_type for cell in cells} == {"s"}
    assert cells[0].font.underline
    for sheet in book:
        for row in range(2, 22):
            sheet.cell(row, 1, "no match")
    book.save(path)
    found = jl.collect(table, path)
    assert found["is_match"].count() == found["review_answer_ben"].count() == 20


def test_a_page_holds_only_the_drawn_pairs_chosen_fields(plan, tmp_path):
    with pytest.warns(jl.JaxlinkWarning, match="left out") as warned:
        jl.write_review(plan, tmp_path / "r.html", ["name", "match_weight", "band", "admitted"])
    page = (tmp_path / "r.html").read_text("utf-8")
    assert (
        len(warned) == 3
        and page.count("Person")
        == in_order(plan.links)[["name_a", "name_b"]].stack().str.startswith("P").sum()
    )
    assert not [word for word in ("match_weight", "admitted", "smoker", "https:") if word in page]


def test_fields_come_from_the_two_files_by_id(plan, tmp_path):
    table = plan.links.assign(id_a=plan.links["person"], id_b=plan.links["person"] + 1)
    first = pd.DataFrame({"id": table["id_a"], "born": "1950-03-25", "surname": table["name_a"]})[
        ::-1
    ]
    second = pd.DataFrame({"id": table["id_b"], "born": "25/03/1950", "family": table["name_a"]})
    jl.write_review(table, tmp_path / "r.xlsx", ["born", "surname=family"], files=(first, second))
    sheet = pd.read_excel(tmp_path / "r.xlsx", engine="openpyxl")
    assert list(sheet.iloc[:, 3]) == list(sheet.iloc[:, 4]) == list(in_order(table)["name_a"])
    assert set(sheet["born (B)"]) == {"1950-03-25"}
    with pytest.raises(jl.JaxlinkError, match="second file must hold each"):
        jl.write_review(table, tmp_path / "r.xlsx", ["born"], files=(first, second[:100]))


def test_the_commands_twice(unreviewed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    unreviewed.to_csv("links.csv", index=False)
    written = []
    for _ in range(2):
        assert (
            main(
                [
                    "plan",
                    "links.csv",
                    "--score",
                    "match_weight",
                    "--budget",
                    "80",
                    "--out",
                    "todo.csv",
                ]
            )
            == 0
        )
        assert (
            main(["write-review", "todo.csv", "r.html", "--show", "name", "--reviewers", "2"]) == 0
        )
        answers(pd.read_csv("todo.csv"), range(1, 61), ["match", "no match", "match"] * 20).to_csv(
            "a.csv"
        )
        assert (
            main(["collect", "todo.csv", "a.csv", "--out", "done.csv", "--save-linkage", "l.toml"])
            == 0
        )
        written.append([Path(name).read_bytes() for name in ("r.html", "done.csv")])
    assert written[0] == written[1]
    assert jl.audit(jl.Linkage.load("done.csv", "l.toml")).precision == pytest.approx(
        2 / 3, abs=0.1
    )


def test_the_first_version_of_the_stored_formats():
    folder = Path(__file__).parent / "version1"
    table = jl.collect(folder / "planned.csv", folder / "answers.csv")
    assert list(in_order(table)["is_match"].fillna(-1)) == [1, 0, 0.5, -1]
    assert (
        set(table["review_prob"]) == {0.375} and table["review_comment"].dropna().item() == "=twins"
    )
    stored = jl.read_table(folder / "collected.csv")
    pd.testing.assert_frame_equal(jl.collect(folder / "collected.csv"), stored, check_dtype=False)


def test_the_second_version_of_the_stored_formats():
    folder = Path(__file__).parent / "version2"
    table = jl.collect(folder / "collected.csv", folder / "answers.csv")
    assert list(in_order(table)["is_match"]) == [1, 0.5, 0, 1]


@pytest.mark.filterwarnings("ignore:(A review of|The review is too thin)")
def test_a_late_answer_to_an_earlier_wave_is_kept_and_not_counted(plan):
    table = jl.collect(plan, answers(plan.links, range(1, 41), ["match", "no match"] * 20))
    second = jl.plan(FORMULA, jl.Linkage(table, **table.attrs["linkage"]), budget=10).links
    late = in_order(table).index[-1]
    for given in (
        [second, answers(table, [60])],
        [second.assign(is_match=second["is_match"].mask(second.index == late, 1))],
    ):
        with pytest.warns(jl.JaxlinkWarning, match="did not draw"):
            found = jl.collect(*given)
        assert found["is_match"].count() == 40 and found.filter(like="answer").loc[late].max() == 1


def next_wave(table, reached):
    """After so many of this wave's answers, one that draws every link that is left."""
    said = np.resize(["match", "no match"], reached)
    table = jl.collect(table, answers(table, range(1, reached + 1), said))
    budget = table["is_match"].isna().sum()
    return jl.plan(FORMULA, jl.Linkage(table, **table.attrs["linkage"]), budget=budget).links


@pytest.mark.filterwarnings("ignore:(A review of|The review is too thin|The reviewed links)")
@pytest.mark.parametrize("waves", [2, 3])
def test_a_late_answer_on_a_link_that_was_drawn_again_counts_once_it_is_reached(
    plan, waves, tmp_path
):
    late, table = answers(plan.links, [60], "no match", comment="twins"), next_wave(plan.links, 40)
    row = in_order(plan.links).index[-1]
    table = next_wave(table, 2) if waves == 3 else table
    place = int(table["review_order"][row])
    assert place > 2 and table["review_pair"][row] != late["pair"].item()
    table.to_csv(tmp_path / "planned.csv", index=False)

    # It is kept, and does not move the point that the review has reached, even if it comes next.
    before = answers(table, range(1, place))
    kept = jl.collect(tmp_path / "planned.csv", late, before)
    assert kept.loc[row, ["review_answer_reviewer", "review_comment"]].tolist() == [0, "twins"]
    assert np.isnan(kept["is_match"][row]) and "has answered 1 link that" in kept.attrs["notes"][-1]
    np.testing.assert_allclose(kept["review_prob"], jl.collect(table, before)["review_prob"])

    counted = jl.collect(kept, answers(table, [place + 1]))
    as_if_asked = jl.collect(table, answers(table, range(1, place + 2)))
    assert counted["is_match"][row] == 0
    np.testing.assert_allclose(counted["review_prob"], as_if_asked["review_prob"])


@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
def test_an_answer_is_not_taken_as_lost_because_its_link_has_a_new_name(plan, tmp_path):
    waiting = jl.collect(
        plan, answers(plan.links, [*range(1, 41), 60], np.resize(["match", "no match"], 41))
    )
    for table in (waiting, next_wave(waiting, 40)):
        write_table(table, tmp_path / "done.csv")
    with pytest.raises(jl.JaxlinkError, match="answers on 1 pair"):
        write_table(next_wave(plan.links, 40), tmp_path / "done.csv")


def test_the_command_does_not_write_over_answers_that_it_lacks(plan, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    plan.links.to_csv("plan.csv")
    for reached, is_refused in [(20, False), (30, False), (25, True)]:
        answers(plan.links, range(1, reached + 1)).to_csv("a.csv")
        assert bool(main(["collect", "plan.csv", "a.csv", "--out", "done.csv"])) == is_refused
    assert "5 pairs" in capsys.readouterr().err and pd.read_csv("done.csv")["is_match"].sum() == 30


@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
def test_a_target_that_the_fit_does_not_yet_report_is_pointed_out():
    table = jl.example_links()
    table["is_match"] = table["is_match"].where(table["is_match"].notna().cumsum() <= 60)
    links = jl.Linkage(table, review="is_match", score="match_weight")
    expected = jl.plan(FORMULA, links, budgets=[0]).curve["se"].item()
    reported = jl.fit(FORMULA, links).bse["smoker"]
    planned = jl.plan(FORMULA, links, target_se=(expected + reported) / 2)
    assert any(f"reports {reported:.3g}" in each for each in planned.warnings)


def test_collecting_to_standard_output_leaves_standard_input_alone(
    plan, tmp_path, monkeypatch, capfd
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.stdin", stdin := io.TextIOWrapper(io.BytesIO(b"a\n1\n")))
    plan.links.to_csv("plan.csv")
    answers(plan.links, range(1, 21)).to_csv("a.csv")
    assert main(["collect", "plan.csv", "a.csv", "--out", "-"]) == 0 and stdin.buffer.tell() == 0
    assert pd.read_csv(io.StringIO(capfd.readouterr().out))["is_match"].sum() == 20


@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
def test_a_plan_names_the_options_that_its_table_cannot_carry():
    table = jl.example_links().assign(weight=2.0)
    for own, is_named in [(table["weight"], True), ("weight", False)]:
        planned = jl.plan(FORMULA, table, review="is_match", sampling_weights=own, budget=40)
        assert any("lacks sampling_weights" in each for each in planned.notes) == is_named
        assert ("sampling_weights" in planned.links.attrs["linkage"]) != is_named


def test_a_finished_wave_has_the_very_chances_of_its_plan():
    """Rounding must not lift a chance of 1 above it."""
    links = jl.Linkage(jl.example_links(), review="is_match", score="match_weight")
    table = jl.plan(FORMULA, links, budget=1500).links
    table.loc[table["to_review"] == 1, "is_match"] = 1
    assert table["review_prob"].max() == 1
    assert jl.collect(table)["review_prob"].equals(table["review_prob"])
