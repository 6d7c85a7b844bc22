"""Match probabilities π(x, y): known, estimated by cells, or modelled."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.index import IndexEquations
from jaxlink.engine.psi.collapse import row_codes
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import moments, own_group_total, ratio_or, standardise, weighted_mean
from jaxlink.engine.status import Status
from jaxlink.engine.variance import Estimate
from jaxlink.methods.estimator import solve_counted
from jaxlink.model.links import Links
from jaxlink.model.sample import Sample

# Find the cells of discrete covariates, and whether the review reaches every one of them.


def cell_codes(
    x: list[np.ndarray] | np.ndarray, offset: np.ndarray | None, limit: int
) -> np.ndarray | None:
    """A code for each distinct x, or None if there are more than `limit` of them."""
    return row_codes([*x] if offset is None else [*x, offset], len(x[0]), limit)


def batch_cells(arrays: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The cells of each data set, unless none has any."""
    count, rows = arrays["y"].shape
    # A link in a cell of its own leaves that cell unreviewed, which fails just that data set.
    codes, found = np.tile(np.arange(rows), (count, 1)), False
    for lane, limit in enumerate(np.count_nonzero(arrays["review"] == 1, axis=1)):
        offset = arrays["offset"][lane] if "offset" in arrays else None
        if (own := cell_codes(arrays["x"][lane].T, offset, limit)) is not None:
            codes[lane], found = own, True
    return {"cell": codes} if found else {}


def empty_cell(sample: Sample, codes: np.ndarray) -> str | None:
    """Describe the first cell with links but no reviewed true one, if there is such a cell."""
    cell, review = 2 * codes + (sample.y == 1), sample.review.decision
    links, reviewed, true = (
        np.bincount(cell, sample.weights * chosen) for chosen in (True, review >= 0, review == 1)
    )
    if not len(empty := np.flatnonzero((links > 0) & (true == 0))):
        return None
    row = int(np.argmax(cell == empty[0]))
    values = [*sample.describe(row), f"{sample.response_name} = {sample.y[row]:g}"]
    lack = "no reviewed link" if reviewed[empty[0]] == 0 else "no true link among those reviewed"
    others = f" (and {len(empty) - 1:,} more cells fall short)" if len(empty) > 1 else ""
    return f"the cell {', '.join(values)} has {lack}{others}"


# The models of π(x, y)


class MatchModel(NamedTuple):
    links: Links  # with their match probabilities filled in
    refit: Callable[[Array], Links] | None  # see `solve_links`; None where π is known
    status: Array
    has_ridge: bool = False

    def vouch(self, estimate: Estimate) -> Estimate:
        """Fail an estimate if this model failed, or if only its ridge keeps the estimate finite."""
        if self.has_ridge:
            # Influence values add up to the effect of weakening the ridge, which should be nil.
            drift = jnp.abs(weighted_mean(estimate.influence, self.links.weights))
            in_one_link = jnp.sqrt(jnp.diag(estimate.cov) * jnp.sum(self.links.weights))
            allowed = 0.1 * jnp.sqrt(jnp.diag(estimate.cov)) + 3e-4 * in_one_link
            estimate = estimate.requiring(~jnp.any(drift > allowed), Status.NOT_IDENTIFIED)
        return estimate.after(self.status)


def known(links: Links) -> MatchModel:
    return MatchModel(links, None, jnp.int32(Status.CONVERGED))


def by_cells(links: Links) -> MatchModel:
    """The matched share of the reviewed links with the same x and y."""
    own_cell, counted = 2 * links.cell + (links.response == 1), _stands_for(links)

    def share(weights: Array, group: Array) -> Array:
        true, seen = (own_group_total(w, group, 2) for w in (weights * links.matched, weights))
        return ratio_or(true, seen, 1)

    def refit(weights: Array) -> Links:
        seen, y = weights * counted, links.response
        # Most methods need only the first of these, and the others are then never computed.
        return replace(
            links,
            match_prob=share(seen, own_cell),
            match_prob0=share(seen * (1 - y), links.cell),
            match_prob1=share(seen * y, links.cell),
        )

    true_in_own_cell = own_group_total(links.weights * counted * links.matched, own_cell, 2)
    filled = jnp.all((true_in_own_cell > 0) | (links.weights == 0))
    status = jnp.where(filled, Status.CONVERGED, Status.EMPTY_CELL).astype(jnp.int32)
    return MatchModel(refit(links.weights), refit, status)


def by_regression(links: Links) -> MatchModel:
    """A logistic regression of match status over the reviewed links."""
    designs, counted = _designs(links), _stands_for(links)
    size, weights = designs[0].shape[0], links.weights * counted
    # A ridge too weak to move an estimate keeps it finite where no link of some kind was false.
    ridge = (1e-8 if weights.dtype == jnp.float64 else 1e-5) * jnp.sum(weights)
    equations = IndexEquations(
        match_score, designs[0], (links.matched, 0 * weights), weights, jnp.full(size, ridge)
    )
    root = find_root(equations, jnp.zeros(size, weights.dtype))

    def at(coefficients: Array) -> Links:
        probs = [jax.nn.sigmoid(coefficients @ design) for design in designs]
        if links.family.is_binary:
            return replace(links, match_prob=probs[0], match_prob0=probs[1], match_prob1=probs[2])
        return replace(links, match_prob=probs[0])

    def refit(weights: Array) -> Links:
        # One Newton step has the same derivative in the weights as solving again.
        total = equations.total_with(root.params, equations.rows, weights * counted)
        return at(root.params - root.inverse @ total)

    return MatchModel(at(root.params), refit, root.status, has_ridge=True)


def match_score(index: Array, row: tuple[Array, Array]) -> Array:
    """The logistic score of a review decision, given an offset."""
    matched, offset = row
    return matched - jax.nn.sigmoid(index + offset)


def prior_match_prob(mu: Array, if_zero: Array, if_one: Array) -> Array:
    """λ = P(true link | x) for a binary response, from π₀ and π₁."""
    return if_zero * if_one / (mu * if_zero + (1 - mu) * if_one)


def _stands_for(links: Links) -> Array:
    """Weights that make the reviewed links resemble the unreviewed ones, for which π is needed."""
    if not links.unequal_review:
        return links.reviewed.astype(links.response.dtype)
    # The floor keeps a cell defined when all of its links were sure to be reviewed.
    return jnp.where(links.reviewed, jnp.maximum(links.review_weight - 1, 1e-9), 0)


def _designs(links: Links) -> list[Array]:
    """The design at the observed response and, for a binary one, at 0 and at 1."""
    weights, ones = links.frequency, jnp.ones_like(links.response)[None, :]
    if links.match_design is not None:
        mean, per_unit = moments(links.match_design[0], weights)
        scaled = (links.match_design - mean[None, :, None]) * per_unit[None, :, None]
        return [jnp.concatenate([ones, design]) for design in scaled]
    main = jnp.concatenate([ones, standardise(links.covariates, weights)])
    extra = [] if links.predictors is None else [standardise(links.predictors, weights)]
    if links.family.is_binary:
        share = weighted_mean(links.response, weights)
        responses = (links.response[None, :], 0 * ones, ones)
        return [jnp.concatenate([main, main * (y - share), *extra]) for y in responses]
    counts = links.review_weight * links.matched
    evidence = links.model.evidence(links, solve_counted(links, counts).params, weights * counts)
    t = evidence.observed
    curved = jnp.stack([t**2, evidence.log_ratio(t)])
    return [jnp.concatenate([main, main * t[None, :], curved, *extra])]
