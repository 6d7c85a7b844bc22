"""`Linkage`, its file, and the commands' flags for it."""

import json
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from support import assert_same_fit, cohort, linked

import jaxlink as jl
from jaxlink.cli.main import main

TABLE, FORMULA = linked(), "y ~ a + b"
LINKS = jl.Linkage(TABLE, review="is_match")
STORED = Path(__file__).with_name("version1") / "linkage.toml"


def test_a_method_uses_the_facts_that_it_can_and_names_the_others():
    links = jl.Linkage(TABLE, review="is_match", score="score", block="b")
    fit = jl.fit(FORMULA, links, method="reviewed")
    assert_same_fit(fit, jl.fit(FORMULA, TABLE, review="is_match", method="reviewed"))
    assert "no use for the linkage's block, score." in " ".join(fit.notes)
    with pytest.raises(jl.JaxlinkError, match=r"reviewed cannot use score .*: it rests on"):
        jl.fit(FORMULA, LINKS, method="reviewed", score="score")


@pytest.mark.parametrize(
    ("facts", "method"),
    [
        ({"review": "is_match", "score": "score", "mismatch_rate": 0.2}, "augmented"),
        ({"score": "score", "mismatch_rate": 0.2}, "chambers"),
        ({"mismatch_rate": 0.2, "cluster": TABLE.index // 4}, "chambers"),
        ({"match_prob": ("pi0", "pi1"), "mismatch_rate": 0.2}, "chipperfield"),
    ],
)
@pytest.mark.filterwarnings("ignore:The data say little")
def test_the_default_method(facts, method):
    assert jl.fit(FORMULA, jl.Linkage(TABLE, **facts)).method == method


def test_a_fact_that_changes_what_is_estimated_is_never_set_aside():
    deaths = jl.Linkage(cohort(), linked="linked", if_unlinked={"died": 0}, mismatch_rate=0.1)
    with pytest.raises(jl.JaxlinkError, match="mixture cannot use if_unlinked"):
        jl.fit("died ~ x1", deaths, method="mixture")
    with pytest.warns(jl.JaxlinkWarning, match="does not say which records they fall on"):
        assert jl.fit("died ~ x1", deaths).nobs == 4000


def test_a_keyword_takes_the_place_of_a_fact():
    by_strata = jl.Linkage(LINKS, review_strata="b")
    options = {"review_prob": 0.21, "method": "reviewed"}
    assert_same_fit(jl.fit(FORMULA, by_strata, **options), jl.fit(FORMULA, LINKS, **options))
    assert by_strata.options == {"review": "is_match", "review_strata": "b"}


def test_its_table_keeps_the_index_takes_new_columns_and_is_not_the_callers():
    own = TABLE.set_axis(TABLE.index[::-1] + 10)
    links = jl.Linkage(own, review=own["is_match"].sort_index())
    links.table["square"] = links.table["a"] ** 2
    fit = jl.fit("y ~ a + square", links, method="reviewed")
    assert_same_fit(fit, jl.fit("y ~ a + I(a**2)", LINKS, method="reviewed"))
    assert fit.predict().index.equals(own.index) and "square" not in own
    assert repr(pickle.loads(pickle.dumps(links))) == "Linkage of 2,000 rows: review=[...]"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"review": "is_mach"}, "Did you mean 'is_match'"),
        ({"review": "score"}, "score"),
        ({"review": "is_match", "review_prob": 1.5}, "at most 1, not 1.5"),
        ({"review": "is_match", "review_prob": 0}, "above 0 and at most 1, not 0"),
        ({"sampling_weights": "a"}, "at least 0, but row 2 of 'a'"),
        ({"review_prob": 0.2}, "give review too"),
        ({"offset": "a"}, "belongs to one analysis"),
        ({"reveiw": "is_match"}, "Unknown option"),
        ({"linked": "truth", "link_model": "~ c"}, "no column 'c'"),
        ({"linked": "truth", "if_unlinked": {"z": 0}}, "no column 'z'"),
        ({"where": "a > 100"}, "No row is in the subgroup"),
        ({"where": "b = 1"}, "write == to compare"),
        ({"where": "a"}, "where must be true or false"),
        ({"where": "__import__('os')"}, "not allowed"),
    ],
)
def test_it_is_checked_when_it_is_made(options, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        jl.Linkage(TABLE, **options)


def test_the_first_version_of_the_file_opens_whole(tmp_path):
    table = cohort().assign(second=lambda t: t["is_match"], person=range(4000))
    links = jl.Linkage.load(table, STORED)
    assert links.options == {
        "review": ["is_match", "second"],
        "unsure": 0.5,
        "reviewer_accuracy": [0.99, 0.95],
        "linked": "linked",
        "if_unlinked": {"died": 0, "time": "end"},
        "missed_rate": 0.02,
        "record": "person",
        "where": "x1 > -1",
    }
    links.save(tmp_path / "again.toml")
    assert jl.Linkage.load(table, tmp_path / "again.toml").options == links.options


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('review = "is_match"', "must start with version = 1"),
        ("version = 2", "reads up to 1"),
        ("version = 1\nreview = ", "not valid TOML"),
        ('version = 1\nreveiw = "is_match"', "Unknown option 'reveiw'"),
        ("version = 1\nreview = 3", "review cannot be"),
        ("version = 1\nmismatch_rate = true", "mismatch_rate cannot be"),
        ('version = 1\nties = "efron"', "belongs to one analysis"),
    ],
)
def test_a_bad_file_is_refused_by_name(text, message, tmp_path):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(jl.JaxlinkError, match=f"bad.toml.*{message}"):
        jl.Linkage.load(TABLE, tmp_path / "bad.toml")


def test_a_file_holds_no_data_and_replaces_no_table(tmp_path):
    with pytest.raises(jl.JaxlinkError, match="holds no data"):
        jl.Linkage(TABLE, review=TABLE["is_match"].tolist()).save(tmp_path / "linkage.toml")
    with pytest.raises(jl.JaxlinkError, match=r"must end in \.toml"):
        LINKS.save(tmp_path / "links.csv")
    assert not list(tmp_path.iterdir())


def test_the_commands_save_a_linkage_and_read_it(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    cohort().to_csv("deaths.csv", index=False)

    def printed(*words):
        assert main([*words, "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    flags = "--review is_match --linked linked --if-unlinked died=0 time=end --missed-rate 0.02"
    fit = "fit", "deaths.csv", "died ~ x2"
    assert main([*fit[:2], "died ~ x9", *flags.split(), "--save-linkage", "l.toml"]) == 1
    assert not Path("l.toml").exists()
    first = printed(*fit, *flags.split(), "--save-linkage", "l.toml")
    assert printed(*fit, "--linkage", "l.toml") == first
    table = printed("tabulate", "deaths.csv", "died", "--linkage", "l.toml", "--where", "x2 == 1")
    risk = 1 / (1 + np.exp(-sum(first["params"].values())))
    assert table["cells"][1]["proportion"] == pytest.approx(risk, abs=table["cells"][1]["se"] / 2)


def test_join_suggests_the_options_of_its_table(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    pairs = {"person": [1, 1, 2], "visit": [8, 9, 7], "match_weight": [3.0, 1.0, 5.0]}
    files = {"p": pairs, "a": {"person": [1, 2, 3]}, "b": {"visit": [7, 8, 9]}}
    for name, table in (files | {"l": {"person": [1], "visit": [8], "is_match": [1]}}).items():
        pd.DataFrame(table).to_csv(f"{name}.csv", index=False)
    join = "join p.csv a.csv b.csv --labels l.csv --all-pairs --keep-unlinked --out t.csv"
    assert main([*join.split(), "--save-linkage", "t.toml"]) == 0
    flags = "--review is_match --score match_weight --record record --linked linked"
    assert flags in capsys.readouterr().err
    saved = jl.Linkage.load("t.csv", "t.toml").options
    assert " ".join(f"--{n} {saved[n]}" for n in ("review", "score", "record", "linked")) == flags


@pytest.mark.filterwarnings("ignore:The inplace keyword")
def test_an_array_is_not_left_behind_by_a_table_that_is_sorted_in_place():
    table = jl.example_links()
    by_name, by_array = (jl.Linkage(table, review=own) for own in ("is_match", table["is_match"]))
    before = jl.fit("admitted ~ smoker", by_name).params
    for links in (by_name, by_array):
        links.table.sort_values("age", inplace=True)
    assert np.allclose(jl.fit("admitted ~ smoker", by_name).params, before, atol=0.01)
    with pytest.raises(jl.JaxlinkError, match="sorted or cut"):
        jl.fit("admitted ~ smoker", by_array)


@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
def test_an_unlinked_record_needs_no_stratum_of_the_review():
    table = jl.example_links().eval("band = match_weight > 6")
    table["is_match"] = table["is_match"].where(table["admitted"] == 1)
    options = {"review": "is_match", "linked": "found", "if_unlinked": {"admitted": 0}}
    links = jl.Linkage(table.eval("found = admitted"), **options)
    blanked = table["band"].astype(float).where(table["admitted"] == 1)
    fits = [jl.fit("admitted ~ smoker", links, review_strata=own) for own in ("band", blanked)]
    assert np.allclose(fits[0].params, fits[1].params) and np.allclose(fits[0].bse, fits[1].bse)


def test_the_rates_of_a_sensitivity_analysis_are_not_saved_as_facts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    jl.example_links().to_csv("links.csv")
    command = "sensitivity links.csv admitted~smoker --mismatch-rate 0 0.1 --save-linkage l.toml"
    assert main(command.split()) == 0 and jl.Linkage.load("links.csv", "l.toml").options == {}


@pytest.mark.parametrize("function", [lambda b: b.age, jnp.exp, lambda b: 2 * b])
def test_derive_says_how_to_pick_estimates(function):
    with pytest.raises(jl.JaxlinkError, match="by name"):
        jl.fit("admitted ~ age", jl.example_links(), method="naive").derive(function)
