"""Linked data whose formula is not exact, drawn in plain NumPy, and how a method does on them."""

import os
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxlink as jl

# Constants are tuned with other seeds, and never with this one.
SEED, REPS = int(os.environ.get("SEED", 0)), int(os.environ.get("REPS", 1000))
_RESPONSES = {
    "binomial": lambda random, index: 1.0 * (random.random(len(index)) < expit(index)),
    "gaussian": lambda random, index: index + random.normal(size=len(index)),
    "poisson": lambda random, index: 1.0 * random.poisson(np.exp(index)),
    "gamma": lambda random, index: random.gamma(4, np.exp(index) / 4),
}


def two_covariates(random, n):
    return np.array([random.normal(size=n), random.binomial(1, 0.5, n)])


@dataclass(frozen=True)
class Design:
    """`index`, `false_log_odds` and `shape` are functions of x, whose rows are x1, x2 and so on."""

    index: Any
    false_log_odds: Any
    family: str = "binomial"
    n: int = 40_000
    reviews: int = 500
    covariates: Any = two_covariates
    score: Any = lambda true, x, noise: 3 * true + noise
    cuts: tuple = ()  # of the score, into bands that get equal numbers of reviews
    safe_above: float | None = None
    shape: Any = lambda x: 1.5  # of Cox's baseline hazard, which is not proportional if it varies
    more_slope: Any = lambda noise: 0  # of x1, by the standard normal part of the score
    terms: tuple | None = None  # the rows of x that the formula has, if not all
    brings_x1: bool = False  # in place of y, which then sets the odds of a false link

    def but(self, **changes):
        return replace(self, **changes)

    def draw(self, random):
        n, x = self.n, self.covariates(random, self.n)
        index = self.index(x) + self.more_slope(noise := random.normal(size=n)) * x[0]
        if self.family == "cox":
            event = (random.exponential(size=n) / np.exp(index)) ** (1 / self.shape(x))
            end = random.uniform(0, 2.5, n)
            y = np.column_stack([np.minimum(event, end), event < end])
        else:
            y = _RESPONSES[self.family](random, index)
        perfect = {"perfect_x": self._design(x), "perfect_y": y.copy()}
        true = random.random(n) > expit(self.false_log_odds(y if self.brings_x1 else x))
        brought = x[0] if self.brings_x1 else y
        brought[~true] = brought[random.integers(n, size=np.sum(~true))]
        score = self.score(true, x, noise)
        band, each = np.digitize(score, self.cuts), self.reviews // (len(self.cuts) + 1)
        more = {} if self.terms is None else {"link_predictors": np.delete(x, self.terms, 0).T}
        if self.safe_above is not None:
            more["safe"] = true & (score > self.safe_above)
            band = np.where(more["safe"], len(self.cuts) + 1, band)
        seen = np.zeros(n, bool)
        for code in range(len(self.cuts) + 1):
            seen[np.flatnonzero(band == code)[:each]] = True
        chance = (np.bincount(band, seen) / np.maximum(np.bincount(band), 1))[band]
        return {
            "x": self._design(x),
            "y": y,
            "true": true,
            "review": np.where(seen, true, np.nan),
            "review_prob": chance,
            "score": score,
            **perfect,
            **more,
        }

    def _design(self, x):
        own = x if self.terms is None else x[list(self.terms)]
        return np.column_stack([*([] if self.family == "cox" else [np.ones(self.n)]), *own])

    @property
    def options(self):
        """For `fit_batch`."""
        ties = {"ties": "breslow"} if self.family == "cox" else {}
        return {"family": self.family} | ties | ({"brings": [1]} if self.brings_x1 else {})


EXACT = Design(lambda x: -1 + 0.7 * x[0] + 0.5 * x[1], lambda x: -2.6 + 0.8 * x[0])
INTERACTION = Design(
    lambda x: -1 + 0.7 * x[0] + 0.5 * x[1] - 0.4 * x[0] * x[1], lambda x: -3.9 + 2.2 * x[1]
)
CURVE = Design(
    lambda x: -1 + 0.7 * x[0] + 0.5 * x[1] - 0.25 * x[0] ** 2, lambda x: -2.6 + 0.8 * x[0]
)
GAUSSIAN = CURVE.but(index=lambda x: 0.7 * x[0] + 0.5 * x[1] - 0.2 * x[0] ** 2, family="gaussian")
CRUDE = Design(
    lambda x: -1 + 0.9 * x[0] + 0.5 * x[1], lambda x: -2.6 + 0.8 * x[0] + x[1], terms=(1,)
)
MEAN = Design(lambda x: 10 + 2 * x[0], lambda x: -1.5 + x[0], "gaussian", terms=())
BROUGHT = Design(
    lambda x: 0.5 * x[0] + 0.3 * x[1], lambda y: -2 - 0.8 * y, "gaussian", brings_x1=True
)
COX = INTERACTION.but(
    index=lambda x: 0.7 * x[0] + 0.5 * x[1] - 0.4 * x[0] * x[1], family="cox", n=20_000
)


def score_rising_with_x(true, x, noise):
    return true * (3 + 0.6 * x[0] - 0.8 * x[1]) + noise


def measured(draw, options, methods, reps=REPS, seed=SEED, target=None):
    """By label, each coefficient's figures. The usual target is the mean of the perfect fits.

    `methods` has, for each label, a method and the inputs that it is not given.
    """
    random, found = np.random.default_rng(seed), {}
    for first in range(0, reps, 20):
        sets = [draw(random) for _ in range(min(20, reps - first))]
        given = {name: np.array([each[name] for each in sets], float) for name in sets[0]}
        x, y, fits = given.pop("x"), given.pop("y"), {}
        if target is None:
            _, *perfect = map(given.pop, ("true", "perfect_x", "perfect_y"))
            fits["perfect"] = jl.fit_batch(*perfect, "naive", **options)
        for label, (method, *withheld) in methods.items():
            own = {name: values for name, values in given.items() if name not in withheld}
            fits[label] = jl.fit_batch(x, y, method, **options, **own)
        for label, each in fits.items():
            found.setdefault(label, []).append([each.params, each.bse])
    found = {label: np.concatenate(parts, axis=1) for label, parts in found.items()}
    target = found["perfect"][0].mean(axis=0) if target is None else target
    return {label: against(target, *each) for label, each in found.items()}


def against(target, params, errors):
    missed = params - target
    return pd.DataFrame(
        {
            "error": np.nanmean(missed**2, axis=0) ** 0.5,
            "bias": np.nanmean(missed, axis=0) / np.nanstd(missed, axis=0),  # in its own SE
            "coverage": np.mean(np.abs(missed) < 1.96 * errors, axis=0),
            # In times the width that would cover 0.95.
            "width": 1.96 / np.nanquantile(np.abs(missed) / errors, 0.95, axis=0),
            "failed": np.isnan(params).mean(axis=0),
        }
    )


def as_table(drawn, version=""):
    """With the columns x1, x2 and y, or time and status. `version` may be "perfect_"."""
    x, y = drawn[f"{version}x"], drawn[f"{version}y"]
    response = {"y": y} if y.ndim == 1 else {"time": y[:, 0], "status": y[:, 1]}
    linkage = {} if version else {"is_match": drawn["review"], "score": drawn["score"]}
    return pd.DataFrame({"x1": x[:, -2], "x2": x[:, -1], **response, **linkage})


def by_its_limits(name, analysed, target=None, reps=REPS):
    """`analysed(random)` gives some estimates and, with no `target`, a perfect linkage's values.

    A refusal counts as not covering.
    """
    random, found, perfect = np.random.default_rng(SEED), [], []
    for _ in range(reps):
        with suppress(jl.JaxlinkError):
            own = analysed(random)
            own, *others = own if target is None else (own,)
            found.append([np.ravel(own.params), *np.asarray(own.conf_int()).T])
            perfect += others
    values, lower, upper = np.transpose(found, (1, 0, 2))
    missed = values - (target := np.mean(perfect, axis=0).ravel() if target is None else target)
    reach = np.where(missed > 0, values - lower, upper - values)
    figures = pd.DataFrame(
        {
            "error": np.mean(missed**2, axis=0) ** 0.5,
            "bias": missed.mean(axis=0) / missed.std(axis=0),
            "coverage": np.sum((lower <= target) & (target <= upper), axis=0) / reps,
            "width": 1 / np.quantile(np.abs(missed) / reach, 0.95, axis=0),
            "failed": 1 - len(found) / reps,
        }
    )
    return shown(name, {"default": figures})["default"]


def shown(name, figures):
    print(f"\n{name}")
    for label, each in figures.items():
        errors, coverage = each["error"][:3].round(4).tolist(), each["coverage"]
        print(
            f"  {label:11} error {errors}, bias up to {each['bias'].abs().max():.2f}, coverage "
            f"{coverage.min():.3f} to {coverage.max():.3f}, width up to "
            f"{each['width'].max():.2f}, failed {each['failed'].max():.3f}"
        )
    return figures


def assert_sound(figures, most=0.98):
    assert figures["coverage"].between(0.92, most).all(), figures
    assert figures["bias"].abs().max() < 0.25, figures


WITH_AND_WITHOUT = {"score": ("augmented",), "no score": ("augmented", "score")}
