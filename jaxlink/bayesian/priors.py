"""The posterior's priors: weak by default, and each one the user's to replace."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.model.sample import Sample

# Standard deviations. A slope's is for one of its covariate; with an identity link, in those of y.
_SLOPE, _LEVEL, _LOG_DISPERSION, _TILT = 2.5, 5.0, 2.5, 1.0
_LINK_SLOPES = 1.5
_MEAN_AND_SD = "a mean and a standard deviation above 0"
_FALSE_RATE = (1.0, 4.0)  # a beta distribution, with a mean of a fifth and most weight on low rates
_WORTH_OF_A_RATE = 1000  # links, where a rate is stated with no audit_size
_STEEPEST_SCORE = 4.0  # in log odds to a standard deviation: a linker is seldom as sure as it says


class Priors(NamedTuple):
    """basis @ coefficients are independent normals."""

    basis: Array
    means: Array
    scales: Array
    log_dispersion: Array  # a mean and a standard deviation
    false_rate: Array  # the two shapes of a beta distribution
    link_means: Array  # of the coefficients of the prior log odds; the level's is not used
    link_scales: Array

    def log_density(self, at: Any, rate: Array, rate_slope: Array) -> Array:
        """The level of the log odds has whatever prior gives the false-link rate its own."""
        normal = [
            (self.basis @ at.coefficients - self.means) / self.scales,
            (at.log_dispersion - self.log_dispersion[0]) / self.log_dispersion[1],
            ((at.of_links - self.link_means) / self.link_scales)[1:],
            at.tilts / _TILT,
        ]
        beta = (self.false_rate - 1) @ jnp.stack([jnp.log(rate), jnp.log1p(-rate)])
        return beta + jnp.log(rate_slope) - jnp.sum(jnp.hstack(normal) ** 2) / 2


class Given(NamedTuple):
    """As `posterior` was called."""

    prior: Mapping[str, Sequence[float]] | None
    false_rate_prior: Sequence[float] | None
    link_prior: float | None
    dispersion_prior: Sequence[float] | None


def priors_for(sample: Sample, given: Given, link_terms: int) -> tuple[Priors, list[str]]:
    """And each of them in words."""
    basis, means, scales, of_coefficients = _of_coefficients(sample, given.prior)
    false_rate = _of_the_rate(sample, given.false_rate_prior)
    scale = _numbers(given.link_prior, "link_prior", "a standard deviation", (), _LINK_SLOPES)
    link_means, link_scales = np.zeros(link_terms), np.full(link_terms, scale)
    whose = (
        "the share of records with no true link" if sample.has_candidates else "the false-link rate"
    )
    words = [
        of_coefficients,
        f"beta({false_rate[0]:.3g}, {false_rate[1]:.3g}) for {whose}",
        f"normal(0, {scale:g}) for the log odds of a true link, by a standard deviation of each "
        "term",
    ]
    if sample.stated.score is not None:
        link_scales[-1] = 2 * scale
        if sample.has_candidates:
            link_means[-1], taken_as = _linkers_slope(sample.stated.score)
            words.append(f"the score's slope is centred on the linker's own, taken as {taken_as}")
    usual = np.log(_spread(sample) ** 2), _LOG_DISPERSION
    dispersion = _numbers(given.dispersion_prior, "dispersion_prior", _MEAN_AND_SD, (2,), usual)
    if getattr(sample.model, "has_dispersion", False):
        words.append("normal({:.3g}, {:.3g}) for the log of the dispersion".format(*dispersion))
    elif given.dispersion_prior is not None:
        raise JaxlinkError(f"The {sample.model.name} family has no dispersion to give a prior.")
    return Priors(basis, means, scales, dispersion, false_rate, link_means, link_scales), words  # type: ignore[arg-type]


def _numbers(
    given: float | Sequence[float] | None,
    name: str,
    what: str,
    shape: tuple[int, ...],
    usual: Any = None,
) -> np.ndarray:
    try:
        found = np.array(usual if given is None else given, float)
    except (TypeError, ValueError):
        found = np.array(np.nan)
    if found.shape != shape or not np.isfinite(found).all() or found.ravel()[-1] <= 0:
        raise JaxlinkError(f"{name} must be {what}, not {given!r}.")
    return found


def _moments(values: Any, sample: Sample) -> tuple[float, float]:
    weights = sample.frequency * sample.in_subgroup
    mean = np.average(values, weights=weights)
    return mean, np.sqrt(np.average((values - mean) ** 2, weights=weights))


def _spread(sample: Sample) -> float:
    """Of a gaussian response, whose units are the user's."""
    return (_moments(sample.y, sample)[1] or 1) if sample.model.name == "gaussian" else 1


def _of_coefficients(
    sample: Sample, given: object
) -> tuple[np.ndarray, np.ndarray, np.ndarray, str]:
    """By default the intercept's is for the index at the covariates' means."""
    family: Any = sample.model
    centres, spreads = np.transpose([_moments(x, sample) for x in sample.x])
    is_in_units = (
        family.link_name or ("identity" if family.name == "gaussian" else "")
    ) == "identity"
    unit = (_moments(sample.y, sample)[1] or 1) if is_in_units else 1
    basis, means = np.eye(len(centres)), np.zeros(len(centres))
    scales = _SLOPE * unit / np.where(spreads > 0, spreads, 1)
    if not sample.has_intercept:  # Some terms then carry the level, wherever that lies.
        scales *= 1 + abs(_level(sample)) / unit
    else:
        basis[0], means[0], scales[0] = centres, _level(sample), _LEVEL * unit
    if not isinstance(given, Mapping | None):
        raise JaxlinkError(
            "prior gives a mean and a standard deviation by term: {'age': (0, 0.1)}."
        )
    own = []
    for term, value in (given or {}).items():
        if term not in sample.terms:
            raise JaxlinkError(
                f"prior names {quoted(term)}, and the terms are {listed(sample.terms, 12)}."
            )
        at = sample.terms.index(term)
        means[at], scales[at] = _numbers(value, f"The prior of {quoted(term)}", _MEAN_AND_SD, (2,))
        basis[at] = np.eye(len(centres))[at]
        own.append(f"normal({means[at]:g}, {scales[at]:g}) for {term}")
    others = (
        f"weak normal ones, scaled to the data, for {'the other' if own else 'the'} coefficients"
    )
    return basis, means, scales, "; ".join([*own, *([others] if len(own) < len(means) else [])])


def _level(sample: Sample) -> float:
    family: Any = sample.model
    level = float(family.link(np.float64(_moments(sample.y, sample)[0])))
    return level - _moments(sample.for_every_row(sample.offset, 0), sample)[0]


def _of_the_rate(sample: Sample, given: Sequence[float] | None) -> np.ndarray:
    stated = sample.stated
    if stated.mismatch_rate is None:
        what = "the two shapes of a beta distribution, each above 0"
        found = _numbers(given, "false_rate_prior", what, (2,), _FALSE_RATE)
        if found.min() <= 0:
            raise JaxlinkError(f"false_rate_prior must be {what}, not {given!r}.")
        return found
    if given is not None:
        raise JaxlinkError("mismatch_rate sets the prior of the rate. Give it or false_rate_prior.")
    rates = sample.for_every_row(stated.mismatch_rate, 0)
    rate = _moments(rates, sample.among((rates > 0) & ~sample.safe))[0]
    worth = _WORTH_OF_A_RATE if stated.audit_size is None else np.mean(stated.audit_size)
    return worth * np.array([rate, 1 - rate])


def _linkers_slope(score: np.ndarray) -> tuple[float, str]:
    """The log odds that the linker claims for one standard deviation of its score."""
    if score.min() >= 0 and score.max() <= 1:
        inside = np.clip(score, 1e-9, 1 - 1e-9)
        log_odds, taken_as = np.log(inside / (1 - inside)), "a probability"
    else:
        log_odds, taken_as = np.log(2) * score[np.isfinite(score)], "a weight in bits"
    return min(log_odds.std(), _STEEPEST_SCORE), taken_as
