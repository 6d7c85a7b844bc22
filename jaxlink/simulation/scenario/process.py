"""A scenario's settings as arrays: the distribution of a link given its covariates."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.newton import Evaluation, Root, newton
from jaxlink.engine.rows import ratio_or
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError
from jaxlink.model.glm import BINOMIAL
from jaxlink.model.links import Links
from jaxlink.runtime.kernels import run_kernel
from jaxlink.simulation.scenario.covariates import Discrete, Normal, Resampled, covariate_points
from jaxlink.simulation.scenario.settings import Bands, Computed, Permuted, profile_at

_STATIC = {"static": True}
_PROBE_ROWS = 2**18


class Conditional(NamedTuple):
    """What holds for each link, given its covariates."""

    x: Array
    mean: Array
    match_rate: Array
    false_mean: Array | None  # None where a false link takes a stranger's response
    review_rate: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Process:
    beta: Any
    covariates: Any = None
    match_rate: Any = None
    false_mean: Any = None
    review_rate: Any = None
    dispersion: Any = None
    score: Any = None
    reviewer_accuracy: Any = None
    follow_up: Any = None
    linkage: Any = None
    omitted: Any = None
    files: Any = field(default=None, metadata=_STATIC)
    accepts_unseen: bool = field(default=False, metadata=_STATIC)
    family: Any = field(default=BINOMIAL, metadata=_STATIC)
    generator: Callable[..., Any] | None = field(default=None, metadata=_STATIC)

    @property
    def is_permuted(self) -> bool:
        return isinstance(self.match_rate, Permuted)

    @property
    def is_banded(self) -> bool:
        return isinstance(self.review_rate, Bands)

    @property
    def has_plain_review(self) -> bool:
        """Whether a link's whole distribution follows from x, in six outcomes if y is binary."""
        more = (self.score, self.reviewer_accuracy, self.linkage)
        return all(each is None for each in more) and not self.is_banded

    @property
    def has_cells(self) -> bool:
        """Whether a data set is a table of counts."""
        is_discrete = isinstance(self.covariates, Discrete) and self.family.is_binary
        return is_discrete and not self.is_permuted and self.has_plain_review

    def given(self, covariates: Array, level: Array | None) -> Conditional:
        x = jnp.concatenate([jnp.ones_like(covariates, shape=(1, covariates.shape[1])), covariates])
        x = x if self.family.takes_intercept else covariates
        match_rate = np.ones(()) if self.is_permuted else self.match_rate
        false_mean = self.false_mean
        if false_mean is not None:
            false_mean = profile_at(false_mean, covariates, level, self.family.mean)
        index = self.beta @ x
        return Conditional(
            x,
            self.family.mean(
                index if self.omitted is None else index + self.omitted.at(covariates)
            ),
            profile_at(match_rate, covariates, level, jax.nn.sigmoid),
            false_mean,
            profile_at(
                np.ones(()) if self.is_banded else self.review_rate,
                covariates,
                level,
                jax.nn.sigmoid,
            ),
        )

    def links(self, given: Conditional, response: Array, review: Array, **more: Any) -> Links:
        """Links with all that an analyst could be told, the true π included where there is one."""
        is_constant = getattr(self.review_rate, "shape", None) == ()
        is_constant |= self.is_banded and not len(self.review_rate.cuts)
        links = Links(
            **{"frequency": jnp.ones_like(review), "review_prob": given.review_rate, **more},
            x=given.x,
            response=response,
            review=review,
            family=self.family,
            has_intercept=self.family.takes_intercept,
            unequal_review=not is_constant,
        )
        if not self.family.is_binary or self.is_permuted or self.linkage is not None:
            return links
        true, false = joint_probs(given)
        return links.with_match_probs(*ratio_or(true, true + false, 1))

    def checked(self) -> "Process":
        """Try a user's functions on many covariates, since their range cannot be seen otherwise."""
        settings = {
            "match_rate": self.match_rate,
            "false_response": self.false_mean,
            "review_rate": self.review_rate,
        }
        if not any(isinstance(setting, Computed) for setting in settings.values()):
            return self
        with jax.enable_x64(True):
            given = self.given(*self.covariates.draw(jax.random.key(0), 4096))
        for (what, setting), found in zip(settings.items(), given[2:], strict=True):
            if not isinstance(setting, Computed):
                continue
            values = np.asarray(found)
            allowed = (values >= 0) & (values <= 1)
            if what == "false_response" and not self.family.is_binary:
                allowed = np.isfinite(values) & ((values > 0) | (self.family.name == "gaussian"))
            if not allowed.all():
                row = int(np.argmin(allowed))
                at = np.asarray(given.x)[int(self.family.takes_intercept) :, row].round(3).tolist()
                raise JaxlinkError(f"{what} returns {values[row]:.4g} at x = {at}: out of range.")
        return self


def joint_probs(given: Conditional) -> tuple[Array, Array]:
    """P(y, true link | x) and P(y, false link | x), each for y = 0 and y = 1."""
    assert given.false_mean is not None
    true = jnp.stack([1 - given.mean, given.mean]) * given.match_rate[None, :]
    false = jnp.stack([1 - given.false_mean, given.false_mean]) * (1 - given.match_rate)[None, :]
    return true, false


def with_marginal_mean(process: Process) -> Process:
    """For a binary response, a stranger's is Bernoulli with the mean of the population."""
    if not process.family.is_binary or process.is_permuted:
        return process
    covariates, (intercept, *slopes) = process.covariates, process.beta
    if process.omitted is not None:
        with jax.enable_x64(True):
            values, probs, _ = covariate_points(covariates)
        index = slopes @ np.asarray(values) + process.omitted.at(np.asarray(values))
    elif isinstance(covariates, Discrete | Resampled):
        index, probs = covariates.values @ slopes, getattr(covariates, "probs", None)
    elif isinstance(covariates, Normal) and not len(covariates.binary):
        rho = covariates.correlation
        spread = np.sqrt((1 - rho) * np.sum(np.square(slopes)) + rho * np.sum(slopes) ** 2)
        nodes, probs = np.polynomial.hermite_e.hermegauss(120)
        index = spread * nodes
    else:
        with jax.enable_x64(True):
            drawn = covariates.draw(jax.random.key(0), _PROBE_ROWS)[0]
        index, probs = slopes @ np.asarray(drawn), None
    mean = np.average((1 + np.tanh((intercept + index) / 2)) / 2, weights=probs)
    return replace(process, false_mean=np.asarray(mean))


# What a perfect linkage would give for a scenario's formula, where that is not the whole truth.


_TIMES = 48  # nodes of the integral over follow-up


def target_of(process: Process) -> np.ndarray:
    """The limit of the fit with no linkage error. It is `beta` if the formula is exact."""
    if process.omitted is None:
        return process.beta
    with jax.enable_x64(True):
        root = run_kernel(_solved, (), process, *covariate_points(process.covariates))
    if root.status != Status.CONVERGED:
        raise JaxlinkError(
            "With these omitted terms, even a perfect linkage gives no finite estimate."
        )
    return np.asarray(root.params)


def _solved(process: Process, covariates: Array, probs: Array, level: Array | None) -> Root:
    given = process.given(covariates, level)
    expected = _cox_score if process.follow_up else _glm_score
    score = expected(process, given, probs)

    def evaluate(beta: Array) -> Evaluation:
        return Evaluation(score(beta), jax.jacfwd(score)(beta), jnp.ones_like(beta))

    return newton(evaluate, process.beta)


def _glm_score(process: Process, given: Conditional, weights: Array) -> Callable[[Array], Array]:
    """The residual is linear in the response, so the true mean can stand for it."""
    return lambda beta: given.x @ (weights * process.family.residual(given.mean, beta @ given.x))


def _cox_score(process: Process, given: Conditional, weights: Array) -> Callable[[Array], Array]:
    """The integral over time of the events' x, less the mean x that the model expects of them."""
    times, (nodes, widths) = process.follow_up, np.polynomial.legendre.leggauss(_TIMES)
    # Over s, with the baseline's cumulative hazard as s⁴ of its last value: early events are many.
    s = (nodes + 1) / 2
    last = times.hazard * times.censoring**times.shape
    steps = last * 2 * s**3 * widths * (1 - s ** (4 / times.shape))
    at_risk = weights * jnp.exp(-jnp.outer(last * s**4, given.mean))

    def score(beta: Array) -> Array:
        ratios = jnp.exp(beta @ given.x)
        means = (given.x * ratios) @ at_risk.T / (at_risk @ ratios)
        return given.x @ (given.mean * (steps @ at_risk)) - means @ (steps * (at_risk @ given.mean))

    return score
