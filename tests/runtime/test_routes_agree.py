"""NumPy and compiled code give the same estimates and the same failures."""

import numpy as np
import pytest
from scipy.special import expit
from support import cohort, linked, reweighted

import jaxlink as jl

pytestmark = pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")
REVIEW, SCORED = {"review": "is_match"}, {"review": "is_match", "score": "score"}
RESPONSES = {
    "binomial": "y",
    "gaussian": "amount",
    "poisson": "count",
    "gamma": "cost",
    "cox": "Surv(time, y)",
}


@pytest.fixture
def both(monkeypatch):
    def by_each_route(function):
        found = []
        for when in ("never", "always"):
            monkeypatch.setenv("JAXLINK_COMPILE", when)
            found.append(function())
        return found

    return by_each_route


def assert_agree(pair, rtol=1e-9):
    for own, other in zip(*pair, strict=True):
        assert np.isfinite(np.asarray(own)).any()
        np.testing.assert_allclose(own, other, rtol=rtol, atol=rtol / 10)


def numbers(fit):
    return fit.params, fit.bse


def table_of(n, **options):
    table, random = linked(n=n, rate=min(0.3, 1000 / n), **options), np.random.default_rng(1)
    index = np.where(table["truth"], 0.5 * table["a"] - 0.3 * table["b"], random.normal(0, 0.5, n))
    return table.assign(
        amount=index + random.normal(size=n),
        count=random.poisson(np.exp(index)),
        cost=random.gamma(4, np.exp(index) / 4),
        time=np.ceil(100 * random.exponential(np.exp(-index))),
        site=random.integers(0, 40, n),
        weight=random.uniform(1, 3, n),
    )


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize("family", [*map(slow, RESPONSES)])
def test_every_method_of_every_model(both, family):
    options = {} if family == "cox" else {"family": family}
    formula, table = f"{RESPONSES[family]} ~ a + b", table_of(2000)
    own, other = both(lambda: jl.compare(formula, table, **REVIEW, **options))
    assert own.skipped == other.skipped and own.warnings == other.warnings and len(own.fits) >= 5
    for method in own.fits:
        assert_agree(numbers(each.fits[method]) for each in (own, other))


@pytest.mark.parametrize(
    ("formula", "n", "options"),
    [
        ("y ~ a + b", 2000, SCORED),
        ("Surv(time, y) ~ a + b", 500, {"method": "naive"}),
        slow("y ~ a + b", 150_000, SCORED),  # In blocks, with a head start and a gathered review.
        slow("y ~ a + C(site)", 30_000, SCORED),
        slow("Surv(time, y) ~ a + b", 60_000, SCORED),
        slow("y ~ a + b", 2000, SCORED | {"method": "augmented:efficient", "link": "probit"}),
        slow("y ~ a + b", 2000, SCORED | {"reviewer_accuracy": (0.98, 0.95), "cluster": "site"}),
        slow("cost ~ a", 2000, SCORED | {"family": "gamma", "sampling_weights": "weight"}),
        slow("Surv(time / 2, time, y) ~ a + strata(b)", 2000, REVIEW | {"ties": "breslow"}),
        slow("y ~ a", 2000, {"method": "chambers", "mismatch_rate": 0.1, "block": "b"}),
    ],
)
def test_options_and_sizes(both, formula, n, options):
    table = table_of(n)
    assert_agree(both(lambda: numbers(jl.fit(formula, table, **options))))


@pytest.mark.slow
def test_records_and_cells(both):
    given = REVIEW | {"linked": "linked"}
    outcome = given | {"if_unlinked": {"died": 0, "time": "end"}, "missed_rate": 0.05}
    for formula, table, options in [
        ("Surv(time, died) ~ x1 + x2", cohort(), outcome),
        ("y ~ x", reweighted(), given | {"link_model": "~ z", "family": "gaussian"}),
        ("y ~ a + b", linked(discrete=True), REVIEW | {"method": "optimal"}),
    ]:
        assert_agree(both(lambda: numbers(jl.fit(formula, table, **options))))  # noqa: B023


@pytest.mark.slow
def test_what_follows_a_fit(both):
    table = table_of(2000)

    def found():
        cox = jl.fit("Surv(time, y) ~ a", table, **REVIEW)
        return (
            jl.fit("y ~ a", table, **REVIEW).margins(),
            cox.predict_survival(table[:2], [20, 90])[["survival", "se"]],
            jl.kaplan_meier("Surv(time, y) ~ b", table, brings="time,y", **REVIEW).table[
                ["survival", "se"]
            ],
            jl.tabulate("b", "y", table, brings="time,y", **REVIEW).bse,
            jl.tabulate("b", "y", table, mismatch_rate=0.1).bse,
            jl.sensitivity("y ~ a", table).table[["coef", "se"]],
            jl.plan("y ~ a", table, budget=200, **SCORED).curve,
        )

    assert_agree(both(found))


def hard_data(count, n=150):
    """A rare response, a rare group and a thin review: many have no estimate."""
    random = np.random.default_rng(0)
    x = np.dstack(
        [np.ones((count, n)), random.normal(size=(count, n)), random.random((count, n)) < 0.04]
    )
    y = random.random((count, n)) < expit(x @ [-2.5, 2, 1])
    true = random.random((count, n)) < 0.85
    review = np.where(random.random((count, n)) < 0.25, true, np.nan)
    return x, 1.0 * np.where(true, y, np.roll(y, 1, axis=1)), review


@pytest.mark.parametrize(
    ("method", "family"),
    [
        ("reviewed", "binomial"),
        *(slow(name, "binomial") for name in ("augmented", "chipperfield", "optimal", "mixture")),
        *(slow(name, "cox") for name in ("naive", "augmented")),
        slow("chambers", "poisson"),
    ],
)
def test_the_same_data_sets_fail(both, method, family):
    x, y, review = hard_data(150)
    if family == "cox":
        x, y = x[..., 1:], np.dstack([np.random.default_rng(1).exponential(size=y.shape), y])
    own, other = both(lambda: jl.fit_batch(x, y, method, family=family, review=review))
    assert 0.02 < own.converged.mean() < 0.98
    np.testing.assert_array_equal(own.status, other.status)
    # On the brink of separation, with log odds near -21, rounding is magnified a millionfold.
    assert_agree([[own.params], [other.params]], rtol=1e-7)
    is_sound = np.all(np.abs(own.params) < 8, axis=1) & np.all(own.bse < 8, axis=1)
    assert_agree([[own.bse[is_sound]], [other.bse[is_sound]]], rtol=1e-7)


@pytest.mark.parametrize("formula", ["y ~ a + I(1 * y)", "y ~ a + I(2 * a + 1)"])
def test_a_failure_is_explained_in_the_same_words(both, formula):
    def refusal():
        with pytest.raises(jl.JaxlinkError) as caught:
            jl.fit(formula, linked(n=300), method="naive")
        return str(caught.value)

    own, other = both(refusal)
    assert own == other
