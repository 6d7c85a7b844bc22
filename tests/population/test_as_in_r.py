"""With no linkage error, results are those of R's survey package and of its log-linear models."""

import json
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxlink as jl

pytestmark = pytest.mark.filterwarnings("ignore:.*No review or error rate")
DATA = Path(__file__).parent / "data"
R, LISTS = (json.loads((DATA / f"{name}.json").read_text("utf-8")) for name in ("survey", "lists"))
BOTH = ["income", "employed"]


@pytest.fixture(scope="module")
def survey():
    return jl.Linkage(
        DATA / "survey.csv", sampling_weights="weight", cluster="psu", sampling_strata="stratum"
    )


def assert_as_in_r(found, expected, errors=1e-6):
    expected = [own for own in expected if isinstance(own, dict)]
    np.testing.assert_allclose(np.ravel(found.params), [own["estimate"] for own in expected], 1e-6)
    np.testing.assert_allclose(np.ravel(found.bse), [own["se"] for own in expected], errors)


def test_means_totals_and_a_ratio(survey):
    assert_as_in_r(jl.mean(BOTH, survey), R["mean"].values())
    assert_as_in_r(jl.total(BOTH, survey), R["total"].values())
    totals = jl.total(["income", "hours"], survey)
    assert_as_in_r(totals.derive(lambda t: t["income"] / t["hours"]), [R["ratio"]])
    assert "population of 1,065,114" in " ".join(totals.notes)


@pytest.mark.parametrize("name", BOTH)
def test_groups_and_subgroups(survey, name):
    found = jl.mean(name, survey, by="region")
    assert_as_in_r(found, R["by_region"][name].values())
    assert_as_in_r(found.derive(lambda m: m["north"] - m["south"]), [R["contrast"][name]])
    assert_as_in_r(jl.mean(name, survey.where("region == 'west'")), [R["by_region"][name]["west"]])


def test_quantiles(survey):
    found = jl.quantile("income", survey, [0.25, 0.5, 0.9])
    expected = list(R["quantile"].values())[1:]
    assert_as_in_r(found, expected)
    np.testing.assert_allclose(found.conf_int(), [[own["lower"], own["upper"]] for own in expected])


def test_categories_and_tables(survey):
    expected = [*R["row_shares"]["F"].values(), *R["row_shares"]["M"].values()]
    assert_as_in_r(jl.mean("C(employed)", survey, by="sex"), expected)
    assert_as_in_r(jl.tabulate("sex", "employed", survey).row_shares, expected)


def test_a_regression(survey):
    fit = jl.fit("employed ~ sex + age_group", survey)
    np.testing.assert_allclose(
        [fit.params, fit.bse], [[*R["glm"][n].values()] for n in ("coef", "se")], 1e-6
    )


def test_raking(survey):
    raked = jl.Linkage(survey, calibrate=DATA / "margins.csv")
    assert_as_in_r(jl.mean(BOTH, raked), R["raked"]["mean"].values())
    assert_as_in_r(jl.total(BOTH, raked), R["raked"]["total"].values())
    assert_as_in_r(jl.fit("income ~ 1", raked, family="gaussian"), [R["raked"]["mean"]["income"]])
    known = jl.total("sex", raked)
    assert list(known.params) == pytest.approx([595_443, 582_557]) and known.bse.max() < 0.1


def linked_lists(counts):
    cells = pd.DataFrame(counts)
    people = cells.loc[cells.index.repeat(cells.pop("count"))].reset_index(drop=True)
    pairs = [
        pd.DataFrame(dict.fromkeys(two, people.index[people[[*two]].all(axis=1)]))
        for two in combinations(people, 2)
    ]
    return pairs, people.sum().to_dict()


@pytest.mark.parametrize(
    ("lists", "name", "model"),
    [
        ("two_lists", "independence", None),
        ("three_lists", "independence", "a + b + c"),
        ("three_lists", "a:b", "a*b + c"),
        ("three_lists", "a:c", "a:c"),
        ("three_lists", "b:c", "a + b*c"),
        ("three_lists", "all_two_way", "(a + b + c)**2"),
        ("three_lists", "all_two_way", None),
    ],
)
def test_population_sizes(lists, name, model):
    found = jl.population_size(*linked_lists(LISTS[lists]["counts"]), model=model)
    assert_as_in_r(found, [LISTS[lists]["models"][name]])
    assert (
        found.conf_int().iloc[0, 0] > found.seen.item() == pytest.approx(LISTS[lists]["observed"])
    )
