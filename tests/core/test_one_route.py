"""What every estimand has in common, since all take one route."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import jaxlink as jl


def drawn(n=3000, seed=0):
    random = np.random.default_rng(seed)
    x, g, u = random.normal(size=n), random.integers(2, size=n), random.random(n)
    true = random.random(n) < expit(2 - 0.7 * x - 0.5 * g)
    brought = pd.DataFrame({"event": 1 * (u < expit(x + g - 1)), "time": random.gamma(2, size=n)})
    brought = brought.where(pd.Series(true), brought.iloc[::-1].to_numpy(), axis=0)
    review = np.where(random.random(n) < 0.15, true, np.nan)
    own = {"x": x, "g": g, "site": np.arange(n) % 8, "zone": np.arange(n) % 4, "one": 1.0}
    return brought.assign(**own, m=review, s=random.normal(2.5 * true))


TABLE = drawn()
REVIEW = {"review": "m", "score": "s", "brings": ["event", "time"]}


def share(theta, row):
    return jnp.array([1 - row["g"], row["g"]]) * (row["event"] - theta)


FUNCTIONS = {
    "fit": lambda links: jl.fit("event ~ x + g", links),
    "cox": lambda links: jl.fit("Surv(time, event) ~ x + g", links),
    "tabulate": lambda links: jl.tabulate("g", "event", links),
    "mean": lambda links: jl.mean("time", links, by="g"),
    "total": lambda links: jl.total("event", links),
    "quantile": lambda links: jl.quantile("time", links, [0.25, 0.5]),
    "rates": lambda links: jl.rates(links, by="g"),
    "curves": lambda links: jl.kaplan_meier("Surv(time, event) ~ g", links, times=[1, 2]),
    "incidence": lambda links: jl.cumulative_incidence("Surv(time, event) ~ g", links, times=[2]),
    "correct": lambda links: jl.correct(share, np.zeros(2), links),
}
EACH = pytest.mark.parametrize("analyse", FUNCTIONS.values(), ids=FUNCTIONS)


@EACH
def test_the_order_of_the_rows_changes_nothing(analyse):
    found, shuffled = (
        analyse(jl.Linkage(own, **REVIEW)) for own in (TABLE, TABLE.sample(frac=1, random_state=1))
    )
    assert np.allclose(found.params, shuffled.params, rtol=1e-6)
    assert np.allclose(found.conf_int(), shuffled.conf_int(), rtol=1e-5)


@EACH
@pytest.mark.filterwarnings("ignore:No review")
def test_naive_is_the_same_kind_of_result_with_no_correction(analyse):
    found = analyse(jl.Linkage(TABLE, **REVIEW))
    assert type(found.naive.params) is type(found.params) and "stand for all" in found.notes[0]
    assert found.naive.conf_int().index.equals(found.conf_int().index)
    if analyse is not FUNCTIONS["correct"]:
        plain = analyse(jl.Linkage(TABLE))
        assert np.allclose(found.naive.conf_int(), plain.conf_int())
        assert "not corrected for false links" in plain.summary().title


@EACH
@pytest.mark.parametrize(
    ("design", "degrees"),
    [({"cluster": "site"}, 7), ({"cluster": "site", "sampling_strata": "zone"}, 4)],
    ids=["clusters", "survey"],
)
def test_few_clusters_give_t_limits_unasked(analyse, design, degrees):
    found = analyse(jl.Linkage(TABLE, **REVIEW, **design))
    lower, upper = found.conf_int().to_numpy().T
    assert found.df_resid == pytest.approx(degrees)
    reach = (upper - lower) / 2 / np.ravel(found.bse)
    assert np.allclose(reach, stats.t.ppf(0.975, degrees), rtol=0.15) and reach.min() > 2.1


def test_a_domain_has_the_degrees_of_freedom_of_its_own_clusters():
    table = TABLE.assign(site=TABLE.index % 40, zone=TABLE.index % 2, inside=TABLE.index % 40 < 6)
    found = jl.mean("time", table, by="inside", cluster="site", sampling_strata="zone", **REVIEW)
    reach = (found.conf_int()[1] - found.params) / found.bse
    assert np.allclose(reach, stats.t.ppf(0.975, [34 - 2, 6 - 2]))


@pytest.mark.parametrize("options", [{"link_model": "~ x"}, {"stands_for": "true links"}], ids=str)
def test_a_share_has_one_value_and_one_error(options):
    links = jl.Linkage(TABLE, **REVIEW, **options)
    curves = jl.kaplan_meier("Surv(one, event) ~ g", links, times=[1])
    mean, *others = [
        jl.mean("event", links, by="g"),
        jl.tabulate("g", "event", links).row_shares.derive(lambda p: {0: p[0, 1], 1: p[1, 1]}),
        curves.derive(lambda left: {g: 1 - left[f"g={g}", 1.0] for g in (0, 1)}),
        jl.fit("event ~ 0 + C(g)", links, family="gaussian"),
        jl.fit("event ~ g", links).derive(
            lambda b: {g: 1 / (1 + jnp.exp(-b["Intercept"] - g * b["g"])) for g in (0, 1)}
        ),
    ]
    for other in others:
        assert np.all(np.abs(other.params.to_numpy() - mean.params) < 0.01 * mean.bse)
        assert np.allclose(other.bse, mean.bse, rtol=0.01)


def test_an_audit_and_a_fit_give_one_share_of_false_links():
    chance = expit(-TABLE["s"]) / 2 + 0.05
    seen = np.random.default_rng(1).random(len(TABLE)) < chance
    table = TABLE.assign(m=(TABLE["s"] + TABLE["x"] > 0).astype(float).where(seen), p=chance)
    links = jl.Linkage(table, review="m", review_prob="p", link_model="~ x")
    stands_for = (1 / chance - 1)[seen]
    false = (table["m"] == 0).sum() + (~seen).sum() * np.average(
        table["m"][seen] == 0, 0, stands_for
    )
    assert 1 - jl.audit(links).precision == pytest.approx(false / len(table))
    assert jl.fit("event ~ g", links).false_link_rate == pytest.approx(false / len(table))
