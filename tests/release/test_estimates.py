"""A program written against release 0.1.0 must keep getting the numbers in estimates.json.

Running this file as a script writes estimates.json again. Do that only with the package at the
released commit, ca6f1df: with any other, the record would no longer be that of the release.
"""

import json
import warnings
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxlink as jl
from jaxlink.methods.mixture import estimator as mixture
from jaxlink.methods.registry import METHODS

RECORD = Path(__file__).with_name("estimates.json")
RESPONSES = {"binomial": "y", "gaussian": "level", "poisson": "visits", "gamma": "cost"}


def linked_file(n=3000):
    """A quarter of the links are false. Each of the two reviews covers some 750 links."""
    random = np.random.RandomState(0)
    x, d, zone = random.normal(size=n), random.binomial(1, 0.4, n), random.randint(3, size=n)
    rate, chance = np.array([0.15, 0.25, 0.35])[zone], np.array([0.15, 0.25, 0.35])[2 - zone]
    true = random.binomial(1, 1 - rate)
    eta = -0.3 + 0.8 * x + 0.5 * d
    mu = 1 / (1 + np.exp(-eta))
    responses = {
        "y": random.binomial(1, mu),
        "level": random.normal(eta, 0.7),
        "visits": random.poisson(np.exp(1 + eta / 2)),
        "cost": random.gamma(4, np.exp(eta / 2) / 4),
    }
    stranger = random.permutation(n)
    return pd.DataFrame(
        {name: np.where(true, own, own[stranger]) for name, own in responses.items()}
        | {"x": x, "d": d, "zone": np.array(["a", "b", "c"])[zone], "rate": rate, "p": chance}
        | {
            "uniform": np.where(random.random_sample(n) < 0.25, true, np.nan),
            "unequal": np.where(random.random_sample(n) < chance, true, np.nan),
            "pi0": (1 - rate) * (1 - mu) / ((1 - rate) * (1 - mu) + rate / 2),
            "pi1": (1 - rate) * mu / ((1 - rate) * mu + rate / 2),
            "score": random.normal(1.5 * true),
            "sure": true * random.binomial(1, 0.3, n),
            "audited": 100 + 50 * zone,
            "shift": random.uniform(-0.2, 0.2, n),
            "count": random.randint(1, 4, n),
            "survey": random.uniform(0.5, 2, n),
            "site": random.randint(150, size=n),
        }
    )


TABLE = linked_file()
UNIFORM = {"review": "uniform"}
UNEQUAL = {"review": "unequal", "review_prob": "p"}
STRATA = {"review": "unequal", "review_strata": "zone"}
KNOWN = {"match_prob": ("pi0", "pi1")}
RATES = {"mismatch_rate": "rate", "block": "zone"}
# Not saturated, or weights that depend on the cell would change nothing.
CELLS = "d + zone"
COUNTED = {"offset": "shift", "weights": "count"}
SURVEY = COUNTED | {"sampling_weights": "survey", "cluster": "site"}


def corrected(eta, link):
    weight = link.match_prob + link.review_weight * (link.matched - link.match_prob)
    return weight * link.residual(eta)


def true_links(eta, link):
    return link.review_weight * link.matched * link.residual(eta)


def blend(*columns):
    """A weight for each link that moves if any of the columns does."""
    return 1 + jnp.sin(sum(column / (2 + k) for k, column in enumerate(columns))) / 2


@dataclass(frozen=True)
class Everything(jl.Estimator):
    """Its estimates depend on all that `links` holds, bar the two fields that `Tilted` reads."""

    prior_model: str | None = None
    match_model: str = "known"
    accepts: ClassVar = jl.Estimator.accepts | {
        *("prior_model", "match_prob", "safe", "mismatch_rate", "block", "audit_size")
    }
    families: ClassVar = ("binomial",)

    @property
    def needs_review(self):
        return True

    def estimate(self, links):
        assert links.cell is None and links.match_design is None
        first = jl.solve_links(true_links, links, start=jnp.zeros(len(links.x)))
        eta, family, weighting = links.index(first.params), links.family, links.weighting
        swapped = links.with_match_probs(links.match_prob1, links.match_prob0)
        multiplier = blend(
            *(*links.x, *links.covariates, *links.predictors, links.response, links.offset),
            *(jnp.nan_to_num(links.review, nan=-1), links.reviewed, links.matched),
            *(links.review_prob, links.review_weight, links.reviewed_share),
            replace(links, review_prob=None).with_review_prob().review_prob,
            *(links.match_prob, links.match_prob0, links.match_prob1, swapped.match_prob),
            *(links.frequency, links.sampling_weight, links.weights),
            *(weighting.frequency, weighting.sampling, weighting.combined),
            *(codes == codes[0] for codes in (links.block, links.cluster, weighting.cluster)),
            *(links.safe, links.mismatch_rate, links.audit_size / 100),
            *(links.has_intercept, links.unequal_review, family.is_binary, family.has_dispersion),
            *(links.residual(eta), family.variance(family.mean(eta)), family.link(0.3)),
            family.log_density(links.response, eta, 1.0),
        )

        def refit(weights):
            share = (weights @ links.matched) / (weights @ links.reviewed)
            return replace(links, match_prob=jnp.full_like(links.response, share))

        def h(eta, link):
            return jnp.where(link.reviewed, link.matched, link.match_prob) * link.residual(eta)

        shared = refit(links.weights)
        root = jl.solve_links(h, shared, multiplier=multiplier, start=first.params)
        at = (root.params + first.params) / 2
        estimate = jl.solve_links(h, shared, multiplier=multiplier, refit=refit, at=at)
        details = {"dispersion": jnp.trace(first.cov)}
        return jl.Fitted(estimate.after(root.status), match_prob=multiplier / 2, details=details)


@dataclass(frozen=True)
class Unreviewed(jl.Estimator):
    """Needs no review, and reports a false-link rate of its own."""

    accepts: ClassVar = frozenset({"safe"})
    families: ClassVar = ("gaussian",)
    needs_review: ClassVar = False

    def estimate(self, links):
        assert links.review is None and links.offset is None and links.family.name == "gaussian"
        estimate = jl.solve_links(lambda eta, link: link.safe * link.residual(eta), links)
        rate = 1 - jnp.average(links.safe, weights=links.weights)
        return jl.Fitted(estimate, None, {"mismatch_rate": rate})


@dataclass(frozen=True)
class Tilted(jl.Chipperfield):
    """Only a method with a match model is given `cell` or `match_design`."""

    def estimate(self, links):
        if links.cell is None:
            tilt = blend(*links.match_design.reshape(-1, len(links.response)))
        else:
            tilt = blend(links.cell == links.cell[0])
        return super().estimate(replace(links, sampling_weight=tilt))


@dataclass(frozen=True)
class Shifted(jl.Augmented):
    by: float = 0.1

    def estimate(self, links):
        fitted = super().estimate(replace(links, offset=self.by * links.x[1] ** 2))
        return fitted._replace(match_prob=fitted.match_prob**2)


def fit(method=None, terms="x + d", **options):
    """With no method, this records which one is the default for the options."""
    response = RESPONSES[options.get("family", "binomial")]
    options |= {} if method is None else {"method": method}
    fitted = jl.fit(f"{response} ~ {terms}", TABLE, **options)
    found = {"coef": fitted.params, "se": fitted.bse, "method": fitted.method}
    for name in ("match_model", "false_link_rate", "dispersion"):
        found[name] = getattr(fitted, name)
    if fitted.has_match_probabilities:
        found["match_prob"] = fitted.match_probabilities(use_review=False)[:4]
    if fitted.model_test is not None:
        found["model_test"] = fitted.model_test.statistic
    return found


def effects():
    fitted = jl.fit("y ~ x + d + zone", TABLE, method="augmented", **UNIFORM)
    new = {"x": [-1.0, 0.5], "d": [0, 1], "zone": ["c", "a"]}
    predicted, margins = fitted.predict(new, interval=True), fitted.margins()
    return {
        "terms": " ".join([*fitted.params.index, *margins.index]),
        "counts": [fitted.nobs, fitted.dropped, fitted.reviewed],
        "coef": fitted.params,
        "se": fitted.bse,
        "limits": fitted.conf_int(0.1),
        "naive coef": fitted.naive.params,
        "fitted": fitted.predict()[:4],
        "predict coef": predicted["mean"],
        "predict se": predicted["se"],
        "predict limits": predicted[["lower", "upper"]],
        "margins coef": margins["effect"],
        "margins se": margins["se"],
        "match_prob": fitted.match_probabilities()[:12],
    }


def compare(family="binomial", **options):
    compared = jl.compare(f"{RESPONSES[family]} ~ x + d", TABLE, family=family, **options)
    found = {}
    for method, rows in compared.table().groupby("method"):
        found |= {f"{method} coef": rows["coef"], f"{method} se": rows["se"]}
    return found


def fit_batch(method=None, **columns):
    def halves(names):
        values = TABLE.assign(one=1)[names].to_numpy()
        return values.reshape(2, -1, *values.shape[1:])

    options = {option: halves(names) for option, names in columns.items()}
    fits = jl.fit_batch(halves(["one", "x", "d"]), halves("y"), method, **options)
    return {"coef": fits.params, "se": fits.bse}


def generator(key, n):
    x, for_y, for_match, for_review = jax.random.uniform(key, (4, n), jnp.float32).astype(float)
    true = for_match < 0.75
    return {
        "x": jnp.stack([jnp.ones(n), x], axis=1),
        "y": (for_y < jnp.where(true, jax.nn.sigmoid(x - 0.5), 0.4)).astype(float),
        "review": jnp.where(for_review < 0.3, true, jnp.nan),
    }


def simulate(methods, design=None, **settings):
    make = jl.Scenario if design is None else partial(jl.Scenario.design, design)
    study = jl.simulate(make(review_rate=0.3, **settings), methods, reps=2, seed=3)
    found = {}
    for method, rows in study.estimates.groupby("method", observed=True):
        found |= {f"{method} coef": rows["estimate"], f"{method} se": rows["se"]}
    return found


def expectations():
    def score(beta, link):
        return link.x * corrected(link.x @ beta, link)

    method = jl.expectations("naive", jl.Scenario.design("B"))
    function = jl.expectations(score, jl.Scenario.design("E"))
    return {
        "method coef": method.limit,
        "method se": np.diag(method.variance) ** 0.5,
        "function se": np.diag(function.variance) ** 0.5,
        "gap": function.score_identity_gap,
    }


def poisson(beta, row):
    return row["x"] * (row["y"] - jnp.exp(row["x"] @ beta))


def overidentified(beta, row):
    return jnp.append(row["x"], row["x"][1] ** 2) * (row["y"] - jnp.exp(row["x"] @ beta))


def engine(call, psi, **options):
    data = {"x": TABLE.assign(one=1.0)[["one", "x"]].to_numpy(), "y": TABLE["visits"].to_numpy()}
    result = getattr(jl, call)(psi, np.array([1.0, 0.3]), data, **options)
    if call == "bootstrap":
        return {"coef": result.replicates[:3], "se": result.bse, "limits": result.conf_int()}
    test = result.j_test if call == "gmm" else result.wald()
    return {"coef": result.params, "se": result.bse, "test": test.statistic}


DESIGN = {"sampling_weights": TABLE["survey"].to_numpy(), "clusters": TABLE["site"].to_numpy()}
QUICK = {
    "no options": fit,
    "review": partial(fit, "augmented", **UNIFORM),
    "known": partial(fit, **KNOWN),
    "rates": partial(fit, **RATES),
    "own estimator": lambda: fit(
        Everything(),
        **UNEQUAL | KNOWN | RATES | SURVEY,
        prior_model="~ score",
        safe="sure",
        audit_size="audited",
    ),
    "own estimator, no review": lambda: fit(Unreviewed(), family="gaussian", safe="sure"),
}
SLOW = {
    # Each set of options, with the method that it chose at the release.
    "survey": partial(fit, **SURVEY),
    "review, prior, survey": partial(fit, "augmented", prior_model="~ score", **UNEQUAL | SURVEY),
    "review, known": partial(fit, "chipperfield", **UNEQUAL | KNOWN),
    "review, model": partial(fit, "chipperfield", match_model="~ score", **STRATA | SURVEY),
    "review, whole model": partial(fit, "chipperfield", match_model="~ y * x + score", **UNIFORM),
    "review, cells": partial(fit, "chipperfield", terms=CELLS, match_model="cells", **UNIFORM),
    "review, block": partial(fit, "chambers", block="zone", **UNIFORM),
    "review, rate": partial(fit, "chambers", mismatch_rate=0.25, weighting="ratio", **UNIFORM),
    "review, safe, survey": partial(fit, "mixture", safe="sure", **UNEQUAL | SURVEY),
    "rates, audit": partial(fit, audit_size="audited", weighting="ll", **RATES | COUNTED),
    "prior": partial(fit, "mixture", family="gaussian", prior_model="~ score"),
    "safe": partial(fit, "mixture", family="poisson", safe="sure"),
    "prior, rate": partial(fit, "mixture", prior_model="~ score", mismatch_rate=0.25),
    # Every method in every family that it has, and the variants.
    **{f"compare {family}": partial(compare, family, **UNIFORM) for family in RESPONSES},
    "reviewed": partial(fit, "reviewed", review="uniform", review_prob=0.25, **SURVEY),
    "chipperfield:em": partial(fit, "chipperfield:model:em", CELLS, **UNIFORM),
    "optimal:known": partial(fit, "optimal:known", **UNIFORM | KNOWN),
    "optimal:cells": partial(fit, "optimal:cells", CELLS, **STRATA),
    "augmented:unweighted": partial(fit, jl.Augmented(stands_for="true links"), **STRATA),
    "mixture:no-review": partial(fit, "mixture:no-review", family="gamma", **UNIFORM),
    "chambers:ratio": partial(fit, "chambers:ratio", mismatch_rate=0.25, **UNIFORM),
    "chambers:ll": partial(fit, "chambers:ll", audit_size="audited", **RATES | COUNTED),
    "finite population": lambda: fit(jl.Chambers(finite_population=True), audit_size=200, **RATES),
    # The workbench.
    "estimator": lambda: fit(jl.estimator(corrected), **UNIFORM),
    "optimal_weights": lambda: fit(jl.optimal_weights(corrected), **UNIFORM | KNOWN),
    "own chipperfield, cells": lambda: fit(Tilted(), CELLS, **UNIFORM),
    "own chipperfield, model": lambda: fit(Tilted("~ y + score"), CELLS, **UNIFORM),
    "own augmented": lambda: fit(Shifted(stands_for="true links"), **UNIFORM),
    "expectations": expectations,
    # Results, batches, studies and the engine.
    "effects": effects,
    "batch": partial(
        fit_batch, "augmented", review="unequal", review_prob="p", predictors=["score"]
    ),
    "batch, known": partial(fit_batch, "optimal", match_prob=["pi0", "pi1"], **SURVEY),
    "discrete": partial(simulate, None, "E"),
    "continuous": lambda: simulate(
        ["chipperfield:known"],
        beta=(-0.5, 1, 0.5),
        covariates=jl.Normal(1, 0.3, [0.4]),
        match_rate=jl.Curve(1.5, [-1], [0.1]),
    ),
    "permuted": lambda: simulate(
        ["chambers:blue", "chambers:audit"],
        family="gaussian",
        match_rate=jl.Permuted([0.1, 0.3], [0, 1]),
    ),
    "generator": partial(simulate, ["reviewed"], generator=generator),
    "solve": partial(engine, "solve", poisson, small_sample=True, **DESIGN),
    "gmm": partial(engine, "gmm", overidentified, weights=TABLE["count"].to_numpy()),
    "sandwich_at": partial(engine, "sandwich_at", poisson),
    "bootstrap": partial(engine, "bootstrap", poisson, reps=20, seed=1, **DESIGN),
}


# The standard errors of `augmented` now allow for false links that the review missed.
CORRECTED = {
    *(f"{case}/se" for case in ("review", "review, prior, survey", "augmented:unweighted")),
    *(f"{case}/se" for case in ("own augmented", "effects", "batch")),
    *(f"effects/{name}" for name in ("limits", "predict se", "predict limits", "margins se")),
    *(f"compare {family}/augmented se" for family in RESPONSES),
    "discrete/augmented se",
}


def outcome(case):
    """Text, or a flat list of numbers, under keys such as `review/coef` and `review/se`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jl.JaxlinkWarning)
        found = (QUICK | SLOW)[case]()
    return {
        f"{case}/{name.replace(':efficient', '')}": value
        if isinstance(value, str)
        else [float(f"{number:.12g}") for number in np.ravel(value)]
        for name, value in found.items()
        if value is not None
    }


@pytest.mark.parametrize(
    "case", [*QUICK, *(pytest.param(case, marks=pytest.mark.slow) for case in SLOW)]
)
def test_the_numbers_are_those_of_the_release(case, monkeypatch):
    # The default's weights were corrected, and the released ones are now `augmented:efficient`.
    monkeypatch.setitem(METHODS, "augmented", jl.Augmented(efficient=True))
    monkeypatch.setattr(mixture, "Augmented", partial(jl.Augmented, efficient=True))
    record, found = json.loads(RECORD.read_text("utf-8")), outcome(case)
    released = {key: value for key, value in record.items() if key.startswith(f"{case}/")}
    assert released
    close = partial(pytest.approx, rel=1e-7, abs=1e-9)
    expected = {key: old if isinstance(old, str) else close(old) for key, old in released.items()}
    for key in CORRECTED & released.keys():
        expected[key] = pytest.approx(released[key], rel=0.1, abs=0.01)
        assert "limits" in key or np.all(np.greater(found[key], released[key]))
    assert {key: found.get(key) for key in released} == expected


def test_no_recorded_case_was_dropped():
    assert {key.split("/")[0] for key in json.loads(RECORD.read_text("utf-8"))} == {*QUICK, *SLOW}


@pytest.mark.parametrize("misuse", [{"family": "poisson"}, {"cluster": "site"}])
def test_an_own_estimator_is_held_to_its_families_and_accepts(misuse):
    with pytest.raises(jl.JaxlinkError):
        fit(Unreviewed(), **{"family": "gaussian", "safe": "sure"} | misuse)


if __name__ == "__main__":
    lines = [
        f"{json.dumps(key)}: {json.dumps(value, allow_nan=False)}"
        for case in QUICK | SLOW
        for key, value in outcome(case).items()
    ]
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
