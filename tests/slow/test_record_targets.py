"""The claims in the accuracy page on unlinked records and candidate pairs. Run with -s."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import followed_up, reweighted

import jaxlink as jl

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::jaxlink.JaxlinkWarning")]
REPS = 1000


def require_unbiased(name, estimates, errors, truth):
    error = np.asarray(estimates) - truth
    bias, coverage = error.mean(0) / error.std(0), np.mean(abs(error) < 1.96 * np.array(errors), 0)
    print(f"\n{name}: bias in SEs {bias.round(2)}, coverage {coverage.round(3)}", end=" ")
    print(f"error {np.sqrt(np.mean(error**2, 0)).round(4)}")
    assert np.all(abs(bias) < 0.2) and np.all((coverage >= 0.93) & (coverage <= 0.97))


def scenario(name, missed=0.0, **changes):
    base = jl.Scenario.design(name, **changes)
    return base.replace(linkage=replace(base.linkage, missed_rate=missed)) if missed else base


SCENARIOS = {
    "U": scenario("U"),
    "U, a tenth missed": scenario("U", 0.1),
    "U-cox": scenario("U-cox"),
    "U-cox, a tenth missed": scenario("U-cox", 0.1),
    "W": scenario("W"),
    "W, cox": scenario("W", family="cox", beta=(0.6, 0.5)),
    "P": scenario("P"),
}


@pytest.mark.parametrize("name", SCENARIOS)
def test_the_default_on_records(name):
    params, bse, _ = jl.simulate(SCENARIOS[name], ["naive", "augmented"], REPS, 0).results[0]
    print(f"\nnaive bias {(params[:, 0].mean(0) - SCENARIOS[name].beta).round(3)}", end="")
    require_unbiased(name, params[:, 1], bse[:, 1], SCENARIOS[name].beta)


def test_reweighting_on_a_continuous_variable():
    """P(truly linked) is a product of two logistic curves here, so the link model is not exact."""
    options = {"review": "is_match", "linked": "linked", "link_model": "~ z", "family": "gaussian"}
    fits = [jl.fit("y ~ x", reweighted(10_000, seed), **options) for seed in range(REPS)]
    print(f"\nwarned {np.mean([bool(fit.warnings) for fit in fits])}", end=" ")
    print(f"naive bias {np.mean([fit.naive.params for fit in fits], 0) - [0.5, 1]}", end="")
    require_unbiased("continuous z", [f.params for f in fits], [f.bse for f in fits], [0.5, 1])


@pytest.mark.parametrize("name", ["strangers", "strangers, cox", "U", "U-cox"])
def test_sensitivity_at_the_true_rates(name):
    if name.startswith("U"):
        drawn, rates = scenario(name, 0.1, review_rate=1.0), {"missed_rate": 0.1}
    else:
        own = {"family": "cox", "beta": (0.7, -0.5)} if "cox" in name else {"beta": (-0.5, 1, 0.5)}
        match_rate = jl.Curve(2.5, (0, -1.5))
        drawn = jl.Scenario(
            n=4000,
            covariates=jl.Normal(1, binary=(0.4,)),
            match_rate=match_rate,
            review_rate=1.0,
            **own,
        )
        rates = {}
    study, is_cox = jl.simulate(drawn, ["naive"], REPS, 0), "cox" in name
    if rates:
        parts = ["time", "status"] if is_cox else ["y"]
        rates |= {
            "linked": "linked",
            "if_unlinked": {part: f"{part}_if_unlinked" for part in parts},
        }
    pool = pd.concat(map(study.replicate, range(200)))
    rates["mismatch_rate"] = (1 - pool.groupby("x2")["is_match"].mean()).to_dict()
    if "missed_rate" in rates:
        rates["missed_rate"] = {0: 0.1, 1: 0.1}
    formula = f"{'Surv(time, status)' if is_cox else 'y'} ~ x1 + x2"
    from jaxlink.assumed_rates import sensitivity

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sensitivity, "_STEPS", np.ones(0))  # The paths would take most of the time.
        found = [
            jl.sensitivity(formula, study.replicate(n), by="x2", **rates).table for n in range(REPS)
        ]
    require_unbiased(name, [t["coef"] for t in found], [t["se"] for t in found], drawn.beta)


@pytest.mark.parametrize("per_time", [False, True])
@pytest.mark.parametrize("shortest", [0, 4])
def test_sensitivity_to_how_false_links_fall_in_time(shortest, per_time):
    def error(seed, chosen):
        formula = "Surv(time, died) ~ x"
        table, true, given = followed_up(seed, shortest, per_time)
        found = jl.sensitivity(formula, table, per_time=chosen, **given).table["coef"][0]
        return found - jl.fit(formula, true, method="naive").params["x"]

    right, wrong = (np.mean([error(s, c) for s in range(1, 6)]) for c in (per_time, not per_time))
    print(
        f"\nfollow-up from {shortest} to 6, per_time={per_time}: {right:.4f}, wrongly {wrong:.4f}"
    )
    assert abs(right) < 0.003


def health_pairs(folder):
    """The truth is known for the one-to-one links. Other pairs are taken as false."""
    files = [folder / f"{name}.csv" for name in ("predictions", "people", "outcomes")]
    pairs = jl.join(*files, best=True, all_pairs=True)
    links = pd.read_csv(folder / "links.csv").merge(pd.read_csv(folder / "truth.csv"))
    partner = links.query("true_match == 1").set_index("person_id")["outcome_id"]
    true = pairs["unique_id_a"].map(partner) == pairs["unique_id_b"]
    is_link = (
        pairs["unique_id_a"].map(links.set_index("person_id")["outcome_id"]) == pairs["unique_id_b"]
    )
    return (
        pairs,
        pairs[["chronic", "limited", "free_care"]],
        pairs["frequent_visits"],
        true,
        is_link,
    )


def italian_pairs(folder):
    files = [folder / f"{name}.csv" for name in ("predictions", "wave2008", "wave2010")]
    pairs = jl.join(*files, best=True, all_pairs=True)
    partner = pd.read_csv(folder / "truth.csv", index_col=0).iloc[:, 0]
    true = pairs["unique_id_a"].astype(int).map(partner) == pairs["unique_id_b"].astype(int)
    terms = [pairs["not_working_a"], (2008 - pairs["birth_year"] - 55) / 10, pairs["sex"] == 2]
    is_link = (pairs["is_best"] == 1) & (pairs["match_weight"] > 0)
    return pairs, np.column_stack(terms), pairs["not_working_b"], true, is_link


TOO_FEW = pytest.mark.xfail(
    raises=AssertionError, strict=True, reason="a limit in docs/explanation/accuracy.md"
)


@pytest.mark.parametrize(
    ("name", "read", "reviews"),
    [
        ("health", health_pairs, 525),
        ("italy", italian_pairs, 2000),
        pytest.param("italy", italian_pairs, 525, marks=TOO_FEW),
    ],
)
def test_all_candidate_pairs_of_a_real_linker(shared, name, read, reviews):
    """The same number of reviews goes to all pairs, or to the one-to-one links."""
    pairs, terms, *columns = read(shared / "data" / name)
    y, true, is_link = (column.to_numpy() for column in columns)
    x, random = np.column_stack([np.ones(len(y)), terms]).astype(float), np.random.default_rng(0)
    truth = jl.fit_batch(x[None, true], y[None, true], "naive").params[0]
    score, record = pairs["match_weight"].to_numpy(), pairs["unique_id_a"].to_numpy()
    print(f"\n{name}: {len(y)} pairs, {true.sum()} true, {(true & is_link).sum()} of those links")
    lowest = {}
    for label, rows, options in [
        ("one-to-one", is_link, {"score": score[is_link]}),
        ("all pairs, no score", slice(None), {"record": record}),
        ("all pairs", slice(None), {"record": record, "score": score}),
    ]:
        shape = (REPS, len(y[rows]))
        review = np.where(random.random(shape) < reviews / shape[1], true[rows], np.nan)
        data = np.broadcast_to(x[rows], (*shape, x.shape[1])), np.broadcast_to(y[rows], shape)
        fits = jl.fit_batch(*data, review=review, stands_for="true links", **options)
        coverage = np.mean(abs(fits.params - truth) < 1.96 * fits.bse, axis=0)
        error = np.sqrt(np.nanmean((fits.params - truth) ** 2, axis=0))
        print(f"{label}: failed {np.sum(~fits.converged)}, error {error.round(4)}, {coverage}")
        lowest[label] = coverage.min()
    assert min(lowest["all pairs"], lowest["all pairs, no score"]) >= 0.93
