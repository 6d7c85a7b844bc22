"""The default stands for all records, by the columns that are their own."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import expit
from support import logistic

import jaxlink as jl


def drawn(n=8000, reviews=800, seed=0):
    """Age predicts both y and a false link. Also the perfect linkage's y, and the truth."""
    random = np.random.default_rng(seed)
    age, sex = random.normal(size=n), random.integers(2, size=n)
    y = 10 + 2 * age + sex + random.normal(size=n)
    true = random.random(n) < expit(1.5 - age)
    review = np.where(np.arange(n) < reviews, true, np.nan)
    linked = np.where(true, y, random.permutation(y))
    return pd.DataFrame({"y": linked, "age": age, "sex": sex, "m": review}), y, true


TABLE, PERFECT, TRUE = drawn()


def holds(found, value):
    lower, upper = found.conf_int().to_numpy().T
    return np.all((lower < value) & (value < upper))


def test_with_every_link_reviewed_it_is_the_calibration_estimator():
    z = TABLE["age"].clip(-3, 3).to_numpy()
    h = np.column_stack([z**power for power in range(4)])
    counts = TRUE * (h @ np.linalg.solve((h.T * TRUE) @ h, h.sum(axis=0)))
    x, y = np.column_stack([np.ones(len(z)), z]), 1.0 * (TABLE["y"] > 11).to_numpy()
    fit = jl.fit("y ~ z", {"y": y, "z": z}, review=TRUE)
    assert np.all(np.abs(fit.params - logistic(x, y, counts)[0]) < 0.01 * fit.bse)

    mu = expit(x @ fit.params)
    scores = x * (y - mu)[:, None]
    explained = h @ np.linalg.solve((h.T * TRUE) @ h, (h.T * TRUE) @ scores)
    effects = counts[:, None] * (scores - explained) + explained
    bread = np.linalg.inv((x.T * counts * mu * (1 - mu)) @ x)
    assert np.allclose(fit.cov_params(), bread @ effects.T @ effects @ bread, rtol=1e-3)


def test_a_column_of_unknown_origin_that_matters_is_refused_with_both_ways_out():
    with pytest.raises(jl.JaxlinkError, match=r"'age' goes both.*link_model='~ age'.*brings"):
        jl.mean("y", TABLE, review="m")
    for settled in ({"link_model": "~ age"}, {"brings": "y"}):
        found = jl.mean("y", TABLE, review="m", **settled)
        assert holds(found, PERFECT.mean()) and "like it in 'age'" in found.notes[0]
    for of_true_links in ({"brings": ["y", "age"]}, {"stands_for": "true links"}):
        assert holds(jl.mean("y", TABLE, review="m", **of_true_links), PERFECT[TRUE].mean())


def test_with_nothing_said_a_note_says_what_was_taken_as_whose():
    fit = jl.fit("y ~ age + sex", TABLE, review="m", family="gaussian")
    assert "takes 'y' to come with the link, and 'age', 'sex' to be" in " ".join(fit.notes)
    told = jl.fit("y ~ age + sex", TABLE, review="m", family="gaussian", brings="y")
    assert told.params.equals(fit.params) and len(told.notes) == len(fit.notes) - 1


@pytest.mark.parametrize(
    "column",
    [
        np.log(TABLE["y"]),
        TABLE["y"] > 11,
        TRUE,
        np.random.default_rng(1).normal(2 * TRUE + 0.3 * PERFECT),
    ],
    ids=["logarithm", "band", "truth", "match_weight"],
)
def test_what_comes_from_the_link_is_never_levelled_on(column, request):
    name = request.node.callspec.id
    found = jl.mean("y", TABLE.assign(**{name: column}), review="m", brings="y")
    assert found.params.equals(jl.mean("y", TABLE, review="m", brings="y").params)


def test_a_joined_table_remembers_what_its_link_brought():
    ids = {"person": TABLE.index, "visit": TABLE.index + 10_000}
    people = TABLE[["age", "sex"]].assign(person=ids["person"])
    labels = pd.DataFrame(ids).assign(is_match=TABLE["m"]).dropna()
    joined = jl.join(ids, people, TABLE[["y"]].assign(visit=ids["visit"]), labels=labels)
    assert joined.attrs["linkage"]["brings"] == ["y", "visit"]
    assert holds(jl.mean("y", joined, review="is_match"), PERFECT.mean())


def test_unlinked_records_are_among_all_records():
    linked = TRUE | (TABLE.index % 2 == 0)
    table = TABLE.assign(y=TABLE["y"].where(linked), m=TABLE["m"].where(linked), linked=linked)
    fit = jl.fit("y ~ 1", table, review="m", linked="linked", family="gaussian")
    assert holds(fit, PERFECT.mean()) and "all 8,000 records" in fit.notes[0]


def test_a_link_may_bring_a_covariate_in_a_fit_and_in_a_batch():
    random = np.random.default_rng(0)
    x = random.normal(size=20_000)
    y = 0.5 * x + random.normal(size=len(x))
    true = random.random(len(x)) < expit(1.5 + y)
    x, review = (
        np.where(true, x, random.permutation(x)),
        np.where(np.arange(len(x)) < 2000, true, np.nan),
    )
    options = {"family": "gaussian", "review": review}
    fit = jl.fit("y ~ x", {"x": x, "y": y}, brings="x", **options)
    assert holds(fit, [0, 0.5])
    assert not holds(
        jl.fit("y ~ x", {"x": x, "y": y}, stands_for="true links", **options), [0, 0.5]
    )
    batch = jl.fit_batch(np.c_[1 + 0 * x, x][None], y[None], brings=[1], **options)
    assert np.allclose(batch.params[0], fit.params) and np.allclose(batch.bse[0], fit.bse)


def test_a_total_by_a_group_that_the_link_brings():
    table = TABLE.assign(high=TABLE["y"] > 12, one=1)
    found = jl.total("one", table, by="high", review="m", brings=["y", "high", "one"])
    assert holds(found, np.bincount(PERFECT > 12)) and found.params.sum() == pytest.approx(8000)


def test_a_blank_in_one_variable_leaves_the_others_as_they_are():
    table = TABLE.assign(hours=np.where(TABLE.index % 5, 40.0, np.nan))
    options = {"review": "m", "brings": ["y", "hours"], "link_model": "~ age"}
    alone, beside = (jl.total(names, table, **options) for names in (["y"], ["y", "hours"]))
    assert alone.params["y"] == pytest.approx(beside.params["y"])


def test_correct_stands_for_the_true_links_unless_it_is_told_what_they_bring():
    def mean(theta, row):
        return row["y"] - theta

    plain = jl.correct(mean, np.zeros(1), TABLE, review="m")
    assert holds(plain, PERFECT[TRUE].mean()) and "stand for the true links" in plain.notes[0]
    for told in ({"brings": "y"}, {"link_model": "~ age"}):
        assert holds(jl.correct(mean, np.zeros(1), TABLE, review="m", **told), PERFECT.mean())


def test_safe_links_that_the_review_finds_false_are_not_taken_as_true():
    found = jl.mean("y", TABLE, review="m", brings="y", safe=TABLE.index % 2 == 0)
    assert found.params.equals(jl.mean("y", TABLE, review="m", brings="y").params)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stands_for": "people"}, "'records' or 'true links'"),
        ({"stands_for": "true links", "link_model": "~ age"}, "leaves out the others"),
        ({"brings": "why"}, "no column 'why'"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(jl.JaxlinkError, match=message):
        jl.mean("y", TABLE, review="m", **options)


def test_the_limits_of_correct_are_a_frame_and_unpack_like_theta():
    def mean(theta, row):
        return {"mean": row["y"] - theta["mean"]}

    found = jl.correct(mean, {"mean": 0.0}, TABLE, review="m")
    (lower, upper), frame = found.conf_int(), found.conf_int()
    assert frame.to_numpy().tolist() == [[lower["mean"], upper["mean"]]] and str(frame.round(2))
    assert upper["mean"] == pytest.approx(found.params["mean"] + 1.96 * found.bse["mean"], rel=1e-5)


def test_a_joined_table_remembers_its_unlinked_records():
    ids = pd.DataFrame({"person": TABLE.index, "visit": TABLE.index + 10_000})
    people, visits = TABLE[["age"]].assign(person=ids["person"]), ids[["visit"]].assign(y=PERFECT)
    labels = ids[TRUE][:500].assign(is_match=np.arange(500) % 50 > 0)
    joined = jl.join(ids[TRUE], people, visits, labels=labels, keep_unlinked=True)
    found = jl.mean("y", joined, review="is_match")
    assert holds(found, PERFECT.mean()) and not found.warnings


@pytest.mark.parametrize("slip", ["about 50", "#N/A", np.inf])
def test_one_bad_cell_does_not_cost_an_own_column(slip):
    age = TABLE["age"].astype(float if slip == np.inf else str).mask(TABLE.index == 5, slip)
    found, clean = (
        jl.mean("y", own, review="m", brings="y") for own in (TABLE.assign(age=age), TABLE)
    )
    assert found.params.item() == pytest.approx(clean.params.item(), abs=0.002)


@pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
def test_a_poisson_slope_does_not_hang_on_whether_the_extreme_links_are_true():
    """The mean levels off, so the records of highest x hold the slope down. They link falsely."""
    random, n = np.random.default_rng(3), 20_000
    x = random.lognormal(0, 0.5, n) - 1
    y = random.poisson(np.exp(0.5 + np.tanh(x)))
    true = random.random(n) > np.where(x > np.sort(x)[-8], 1, 0.1)
    table = pd.DataFrame({"x": x, "y": np.where(true, y, y[::-1]), "s": random.normal(4 * true)})
    table["m"] = np.where(np.arange(n) % 20 == 0, true, np.nan)
    fit = jl.fit("y ~ x", table, family="poisson", review="m", score="s")
    perfect, without = (
        sm.GLM(y[rows], sm.add_constant(x[rows]), sm.families.Poisson()).fit().params[1]
        for rows in (slice(None), true)
    )
    assert abs(fit.params["x"] - perfect) < abs(without - perfect) / 4
