"""Cox's score equations, differentiated through the sums at each time and not row by row."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlink.engine.blocks import sum_blocks
from jaxlink.engine.equations import Equations
from jaxlink.engine.factored import Factored, gram
from jaxlink.engine.head_start import Shortcut
from jaxlink.engine.linalg import invert_roughly
from jaxlink.engine.newton import Evaluation
from jaxlink.engine.rows import column_sums, group_totals, ratio_or, weighted_mean
from jaxlink.model.links import Links
from jaxlink.model.risk_sets import Events, Sums
from jaxlink.runtime.compiling import reused

_FEWEST_TERMS_FOR_SHORTCUT = 6  # with fewer, a Jacobian costs little more than a total


def centre_of(values: Array, links: Links, strata: Array | None) -> Array:
    """The mean in each of these strata.

    One running sum passes through all strata, so ratios far apart would drown each other in it.
    """
    if links.strata is None:
        return weighted_mean(values, links.frequency)[..., None]
    weights = links.frequency if links.linked is None else links.frequency * links.linked
    weights = jnp.broadcast_to(weights, values.shape)
    totals, sizes = (group_totals(each, links.strata) for each in (values * weights, weights))
    return ratio_or(totals, sizes, 0)[..., strata]


class PartialLikelihood(Equations):
    """A link's score is the equations' derivative in its weight, risk sets included."""

    def __init__(self, links: Links, counts: Array | None) -> None:
        self.weights, self.counts = links.weights, 1 if counts is None else counts
        self.counted = self.weights * self.counts
        self.events = links.family.events(links, self.counted)
        self.ended = self.events.ended(self.counted)
        self.x = links.x - centre_of(links.x, links, links.strata)
        ones = jnp.ones_like(self.counted)
        self.mean_squares = sum_blocks(lambda x, w: x**2 @ w, self.x, ones) / len(ones)
        # A missing time would only be sorted last, where it must fail the fit.
        self.offset = jnp.sum(0 * links.response)
        if links.offset is not None:
            self.offset += links.offset - centre_of(links.offset, links, links.strata)

    def evaluate(self, params: Array) -> Evaluation:
        ratios = self.counted * jnp.exp(params @ self.x + self.offset)
        sums, residuals = self.events.sums(ratios), self._residuals(params)
        moves = lax.map(lambda column: self.events.sums(ratios * column), self.x)

        def by_times(block: tuple[Sums, list[Sums]], weights: Array) -> Array:
            pairs = [zip(block[0], row, strict=True) for row in block[1]]
            bent = [sum(move * (each * weights)[None, :] for move, each in row) for row in pairs]
            return sum(left @ right.T for left, right in zip(bent, block[0], strict=True))  # type: ignore[return-value]

        # The likelihood bends in each row's ratio and in each time's sums, and nowhere else.
        curvatures = [of_slopes[1] for of_slopes in _curvatures(self.events, self.ended, sums)]
        jacobian = sum_blocks(by_times, (moves, curvatures), jnp.ones_like(self.ended))
        jacobian += gram(self.x, residuals - self.events.happened * self.counted)
        jacobian = jnp.where(self._is_curved(jacobian, sums[0]), jacobian, 0)
        spread = sum_blocks(lambda x, sizes: jnp.abs(x) @ sizes, self.x, jnp.abs(residuals))
        return Evaluation(self.x @ residuals, jacobian, spread)

    def shortcut(self) -> Shortcut | None:
        if len(self.x) < _FEWEST_TERMS_FOR_SHORTCUT:
            return None

        def total(params: Array) -> Array:
            return self.x @ self._residuals(params)

        return Shortcut(self.evaluate, 2e-8, total, self.mean_squares**-0.5)

    def unit_scores(self, params: Array) -> Array:
        index = params @ self.x + self.offset
        return _unit_scores(self.events, self.ended, self.counted, index, self.x)

    def factored_scores(self, params: Array) -> Factored:
        return Factored(self.unit_scores(params)).times(self.counts * jnp.ones_like(self.weights))

    def scores(self, params: Array) -> Array:
        return self.factored_scores(params).dense()

    def _is_curved(self, jacobian: Array, at_risk: Array) -> Array:
        """Far up a monotone likelihood the score rounds to zero, which must not pass for a root."""
        floats = jnp.finfo(jacobian.dtype)
        events = jnp.sum(jnp.abs(self.counted * self.events.happened))
        least = floats.eps**0.6 * events * self.mean_squares
        # It may be flat along any mix of terms, so each one's curvature is net of the others'.
        net = 1 / jnp.abs(jnp.diag(invert_roughly(jacobian)))
        # Further up, one over the square of a sum underflows, and the curvature only seems large.
        return jnp.all(net > least) & (jnp.max(jnp.abs(at_risk)) < floats.tiny**-0.45)

    def _residuals(self, params: Array) -> Array:
        return _residuals(self.events, self.ended, self.counted, params @ self.x + self.offset)


def _of_risk_sets(events: Events, ended: Array, sums: Sums) -> Array:
    """The log likelihood, less the weighted sum of the events' own indices."""
    counted = events.share * events.risk.for_rows(ended)
    return -jnp.sum(counted * jnp.log(events.from_sums(sums)))


@reused
def _residuals(events: Events, ended: Array, counted: Array, index: Array) -> Array:
    """The log likelihood's slope in each row's index."""

    def loglik(index: Array) -> Array:
        own = jnp.sum(events.happened * counted * index)
        return own + _of_risk_sets(events, ended, events.sums(counted * jnp.exp(index)))

    return jax.grad(loglik)(index)


@reused
def _unit_scores(events: Events, ended: Array, counted: Array, index: Array, x: Array) -> Array:
    slopes_at = _slopes_near(events, ended, events.sums(counted * jnp.exp(index)))

    def by_weight(index: Array) -> Array:
        (_, sums), pull = jax.vjp(
            lambda weights: (events.ended(weights), events.sums(weights * jnp.exp(index))), counted
        )
        return events.happened * index + pull(slopes_at(sums))[0]

    # One column at a time, so that no more than that of the tangents is ever stored.
    return lax.map(jax.linearize(by_weight, index)[1], x)


def _slopes(events: Events, ended: Array, sums: Sums) -> tuple[Array, Sums]:
    return jax.grad(partial(_of_risk_sets, events), (0, 1))(ended, sums)


@reused
def _curvatures(events: Events, ended: Array, sums: Sums) -> list[tuple[Array, Sums]]:
    """How the slopes move with each of the sums. One time's do not depend on another's."""

    def along(at: int) -> tuple[Array, Sums]:
        def slopes(part: Array) -> tuple[Array, Sums]:
            return _slopes(events, ended, (*sums[:at], part, *sums[at + 1 :]))

        return jax.jvp(slopes, (sums[at],), (jnp.ones_like(sums[at]),))[1]

    return [along(at) for at in range(len(sums))]


def _slopes_near(
    events: Events, ended: Array, centre: Sums
) -> Callable[[Sums], tuple[Array, Sums]]:
    """`_slopes` to first order, which costs a step for each time and none for each row."""
    at_centre, curvatures = _slopes(events, ended, centre), _curvatures(events, ended, centre)

    def slopes(sums: Sums) -> tuple[Array, Sums]:
        moves = jnp.stack(sums) - jnp.stack(centre)
        # As a product this is stored. XLA would redo a plain sum for every row that reads it.
        return jax.tree.map(
            lambda slope, *bends: slope + column_sums(jnp.stack(bends) * moves),
            at_centre,
            *curvatures,
        )

    return slopes
