"""What a survey's analyst is told."""

import numpy as np
import pytest
from populations import DESIGN, incomes, lists

import jaxlink as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
TABLE = incomes(1)[0]
LINKS = jl.Linkage(TABLE, review="is_match", score="score", linked="linked", **DESIGN)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"sampling_strata": np.where(TABLE.index % 200 == 0, 9, TABLE["stratum"])}, "one cluster"),
        ({"calibrate": {"sex": {0: 10, 1: 10, 2: 10}}}, "'2'"),
        ({"calibrate": {"sex": {0: 10, 1: 10}, "stratum": dict.fromkeys(range(4), 9)}}, "add up"),
    ],
)
def test_a_design_that_cannot_be_used_is_refused(options, words):
    with pytest.raises(jl.JaxlinkError, match=words):
        jl.mean("y", LINKS, **options)


def test_margins_that_no_weights_can_meet_are_refused():
    margins = {"sex": {0: 10, 1: 10}, "same": {0: 5, 1: 15}}
    with pytest.raises(jl.JaxlinkError, match=r"met|meet"):
        jl.mean("x", TABLE.assign(same=TABLE["sex"]), calibrate=margins)


def test_an_own_column_that_predicts_a_true_link_is_added_and_named():
    for found in (jl.mean("y", LINKS), jl.mean("y", LINKS, link_model="~ x")):
        assert "the population of 100,000" in found.notes[0] and "like it in 'x'" in found.notes[0]
        assert abs(found.params.item() - 10.5) < 0.2 and not found.warnings
    assert jl.mean("y", LINKS, stands_for="true links").conf_int().iloc[0, 1] < found.params.item()


@pytest.mark.parametrize("seed", range(3))
def test_the_limits_of_a_size_never_fall_below_those_seen(seed):
    tables, sizes = lists(seed, [0.95, 0.9], n=400, false=0.02, reviews=60)
    found = jl.population_size(tables, sizes, review="is_match", missed_rate=0.04)
    assert found.conf_int(1e-4).iloc[0, 0] >= np.ravel(found.seen)[0] >= max(sizes.values())


def test_a_plan_forecasts_the_error_of_the_surveys_own_design():
    """With every link reviewed, nothing is left but the sampling."""
    table = incomes(2, reviews=3500)[0].query("linked == 1").eval("y = y + 20 * stratum")
    table = table.eval("psu = 4 * psu + stratum")
    links = jl.Linkage(table, review="is_match", **DESIGN)
    planned = jl.plan("y ~ x", links, family="gaussian", term="Intercept", budgets=[100])
    errors = [
        jl.fit("y ~ x", table, family="gaussian", **options).bse["Intercept"]
        for options in (links.options, links.options | {"sampling_strata": None})
    ]
    assert planned.curve["se"].iloc[-1] == pytest.approx(errors[0], rel=0.1)
    assert errors[1] > 2 * errors[0]


def test_the_sizes_of_groups_may_come_with_remarks_but_with_no_gap():
    pairs = {"a": range(20), "b": range(20), "age": ["old", "young"] * 10}
    sizes = {"age": ["young", "old"], "a": [30, 20], "b": [40, 50], "remarks": ["checked", None]}
    assert jl.population_size([pairs], sizes, by="age").params.tolist() == pytest.approx([100, 120])
    with pytest.raises(jl.JaxlinkError, match="above 0 for 'b' in row 2"):
        jl.population_size([pairs], sizes | {"b": [40, None]}, by="age")


def test_a_size_from_reviewed_links_alone_has_the_reviews_error():
    (pairs,), sizes = lists(3, [0.6, 0.4])
    found = jl.population_size([pairs], sizes, review="is_match", method="reviewed")
    seen, (first, second) = pairs["is_match"].dropna(), sizes.values()
    overlap = len(pairs) * seen.mean()
    size = first * second / overlap
    by_capture = size * (first - overlap) * (second - overlap) / overlap**2
    by_review = size**2 * seen.var(ddof=0) / seen.mean() ** 2 * (1 / len(seen) - 1 / len(pairs))
    assert found.params.item() == pytest.approx(size)
    assert found.bse.item() == pytest.approx(np.sqrt(by_capture + by_review), rel=1e-6)


def test_two_of_three_lists_may_share_nobody():
    ab, ac, bc = (
        {"a": [], "b": []},
        {"a": range(5), "c": range(5)},
        {"b": range(4), "c": range(5, 9)},
    )
    sizes = {"a": 55, "b": 44, "c": 39}
    with pytest.raises(jl.JaxlinkError, match=r"Name a smaller model.*'a \+ b \+ c'"):
        jl.population_size([ab, ac, bc], sizes)
    found = jl.population_size([ab, ac, bc], sizes, model="a + b + c")
    assert found.params.item() == pytest.approx(682.52, abs=0.01)  # R's glm on the seven cells


def test_three_lists_may_all_depend_on_each_other_by_default():
    """Fienberg's closed form, from the seven cells."""
    a, b, c = np.random.default_rng(0).random((3, 5000)) < 0.3
    on = {"a": a, "b": b | (a & (np.arange(5000) % 3 == 0)), "c": c}
    tables = [dict.fromkeys((p, q), np.flatnonzero(on[p] & on[q])) for p, q in ("ab", "ac", "bc")]
    sizes = {name: own.sum() for name, own in on.items()}
    found = jl.population_size(tables, sizes, mismatch_rate=0)
    n = np.bincount(4 * on["a"] + 2 * on["b"] + on["c"])
    missed = n[[1, 2, 4, 7]].prod() / n[[3, 5, 6]].prod()
    assert found.params.item() == pytest.approx(n[1:].sum() + missed)
    assert "on and off the third" in found.notes[0]


@pytest.mark.parametrize("model", [None, "a*b + c"])
def test_stated_rates_correct_three_lists_only_if_they_are_independent(model):
    tables, sizes = lists(1, [0.5, 0.4, 0.3], n=3000)
    with pytest.raises(jl.JaxlinkError, match=r"Give a review.*'a \+ b \+ c'"):
        jl.population_size(tables, sizes, mismatch_rate=0.13, model=model)
    found = jl.population_size(tables, sizes, mismatch_rate=0.13, model="a + b + c")
    assert found.params.item() == pytest.approx(3000, rel=0.1)


def test_three_lists_are_refused_for_ids_that_differ():
    tables, sizes = lists(1, [0.5, 0.4, 0.3], n=3000)
    tables[0]["a"] = "x" + tables[0]["a"].astype(str)
    with pytest.raises(jl.JaxlinkError, match="No ID of 'a'"):
        jl.population_size(tables, sizes, review="is_match")


def test_each_group_keeps_its_size_whatever_the_link_model_has():
    table = TABLE.assign(high=TABLE["x"] > 0, noise=TABLE.index % 7, one=1)
    found = jl.total("one", jl.Linkage(table, **LINKS.options), by="high", link_model="~ noise")
    assert np.allclose(found.params, table.groupby("high")["weight"].sum())


def test_a_total_by_a_column_that_the_link_brings():
    table = jl.example_links().assign(one=1.0)
    links = jl.Linkage(table, review="is_match", link_model="~ 1")
    counts = jl.total("one", links, by="admitted")
    assert counts.params[1] == pytest.approx(jl.total("admitted", links).params.item(), rel=0.01)
    assert counts.bse[1] == pytest.approx(jl.total("admitted", links).bse.item(), rel=0.1)
    assert counts.params[1] != pytest.approx(table["admitted"].sum(), abs=1)


def test_a_fit_uses_the_link_model_as_a_mean_does():
    links = jl.Linkage(jl.example_links(), review="is_match", link_model="~ age")
    mean, fit = jl.mean("admitted", links), jl.fit("admitted ~ 1", links, family="gaussian")
    assert np.allclose([mean.params, mean.bse], [fit.params, fit.bse], rtol=1e-3)


def test_a_groups_quantile_has_that_groups_degrees_of_freedom():
    links = jl.Linkage(TABLE, **DESIGN)
    by_group = jl.quantile("x", links, by="stratum").bse.iloc[0]
    assert by_group == pytest.approx(jl.quantile("x", links.where("stratum == 0")).bse.item())


def test_a_group_of_one_link_is_warned_of():
    table = jl.example_links().assign(town=["Rye", *["Ely"] * 4999])
    assert "estimate for 'Rye'," in " ".join(jl.mean("age", table, by="town").warnings)


def test_pairs_that_a_column_calls_unlinked_are_not_counted_silently():
    pairs = {"a": range(30), "b": range(30), "linked": [1, 1, 0] * 10}
    sizes = {"a": 60, "b": 50}
    assert "'linked' is 0 in 10 rows" in " ".join(jl.population_size([pairs], sizes).warnings)
    named = jl.population_size([pairs], sizes, linked="linked")
    assert "unlinked" not in " ".join(named.warnings)
    links_alone = jl.population_size([{"a": range(20), "b": range(20)}], sizes)
    assert named.params.item() == pytest.approx(links_alone.params.item())


@pytest.mark.parametrize("option", [{"where": "young == 1"}, {"weights": "times"}])
def test_a_size_refuses_a_linkage_that_changes_which_pairs_count(option):
    pairs = {"a": range(20), "b": range(20), "young": [0, 1] * 10, "times": [1, 2] * 10}
    with pytest.raises(jl.JaxlinkError, match=f"cannot use {min(option)}: each list is taken"):
        jl.population_size([jl.Linkage(pairs, **option)], {"a": 60, "b": 50})
