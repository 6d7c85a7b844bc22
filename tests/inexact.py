"""Linked data whose formula is not exact, drawn in plain NumPy, and how a method does on them."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxlink as jl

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

    def but(self, **changes):
        return replace(self, **changes)

    def draw(self, random):
        n, x = self.n, self.covariates(random, self.n)
        if self.family == "cox":
            event = (random.exponential(size=n) / np.exp(self.index(x))) ** (1 / self.shape(x))
            end = random.uniform(0, 2.5, n)
            y = np.column_stack([np.minimum(event, end), event < end])
        else:
            y = _RESPONSES[self.family](random, self.index(x))
        true = random.random(n) > expit(self.false_log_odds(x))
        y[~true] = y[random.integers(n, size=np.sum(~true))]
        score = self.score(true, x, random.normal(size=n))
        band, each = np.digitize(score, self.cuts), self.reviews // (len(self.cuts) + 1)
        more = {}
        if self.safe_above is not None:
            more["safe"] = true & (score > self.safe_above)
            band = np.where(more["safe"], len(self.cuts) + 1, band)
        seen = (pd.Series(band).groupby(band).cumcount() < each) & (band <= len(self.cuts))
        chance = (np.bincount(band, seen) / np.maximum(np.bincount(band), 1))[band]
        return {
            "x": x.T if self.family == "cox" else np.column_stack([np.ones(n), x.T]),
            "y": y,
            "true": true,
            "review": np.where(seen, true, np.nan),
            "review_prob": chance,
            "score": score,
            **more,
        }


INTERACTION = Design(
    lambda x: -1 + 0.7 * x[0] + 0.5 * x[1] - 0.4 * x[0] * x[1], lambda x: -3.9 + 2.2 * x[1]
)
CURVE = Design(
    lambda x: -1 + 0.7 * x[0] + 0.5 * x[1] - 0.25 * x[0] ** 2, lambda x: -2.6 + 0.8 * x[0]
)
GAUSSIAN = CURVE.but(index=lambda x: 0.7 * x[0] + 0.5 * x[1] - 0.2 * x[0] ** 2, family="gaussian")
COX = INTERACTION.but(
    index=lambda x: 0.7 * x[0] + 0.5 * x[1] - 0.4 * x[0] * x[1], family="cox", n=20_000
)


def score_rising_with_x(true, x, noise):
    return true * (3 + 0.6 * x[0] - 0.8 * x[1]) + noise


def measured(draw, family, methods, reps, seed=0):
    """By label, each coefficient's figures. The target is the mean of the fits to the true links.

    `methods` has, for each label, a method and the inputs that it is not given.
    """
    random, found = np.random.default_rng(seed), {}
    model = {"family": family} | ({"ties": "breslow"} if family == "cox" else {})
    for first in range(0, reps, 20):
        sets = [draw(random) for _ in range(min(20, reps - first))]
        given = {name: np.array([each[name] for each in sets], float) for name in sets[0]}
        x, y, true = (given.pop(name) for name in ("x", "y", "true"))
        fits = {"true links": jl.fit_batch(x, y, "naive", weights=true, **model)}
        for label, (method, *withheld) in methods.items():
            options = {name: values for name, values in given.items() if name not in withheld}
            fits[label] = jl.fit_batch(x, y, method, **model, **options)
        for label, each in fits.items():
            found.setdefault(label, []).append([each.params, each.bse])
    found = {label: np.concatenate(parts, axis=1) for label, parts in found.items()}
    target = found["true links"][0].mean(axis=0)
    return {label: against(target, *each) for label, each in found.items()}


def against(target, params, errors):
    missed = params - target
    return pd.DataFrame(
        {
            "error": np.nanmean(missed**2, axis=0) ** 0.5,
            "bias": np.nanmean(missed, axis=0) / np.nanstd(missed, axis=0),  # in its own SE
            "coverage": np.mean(np.abs(missed) < 1.96 * errors, axis=0),
            "failed": np.isnan(params).mean(axis=0),
        }
    )


WITH_AND_WITHOUT = {"score": ("augmented",), "no score": ("augmented", "score")}
