"""Cox's score equations, differentiated through the sums at each time and not row by row."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlink.engine.equations import Equations
from jaxlink.engine.factored import Factored, gram
from jaxlink.engine.head_start import Shortcut
from jaxlink.engine.linalg import invert_roughly
from jaxlink.engine.newton import Evaluation
from jaxlink.engine.rows import column_sums, group_totals, ratio_or, sum_blocks, weighted_mean
from jaxlink.model.links import Links
from jaxlink.runtime.compiling import reused

# Who is at risk at each time, arranged once so that a sum over every risk set costs one pass.


# Times closer than this share of their mean are tied: age + days / 365.25 rounds unevenly.
_TIED = 2.0**-26  # R's tolerance. Its absolute one is left out, so that units do not matter

Sums = tuple[Array, ...]


class RiskSets(NamedTuple):
    """The distinct exit times of each stratum in turn have places 0, 1, and so on."""

    order: Array  # of the rows, by stratum and exit time
    place: Array  # of each row's exit
    since: Array | None  # the first place at which it is at risk, unless that is always 0
    empty: Array  # a zero for each place

    @staticmethod
    @reused
    def of(
        time: Array, entry: Array | None, strata: Array | None, order: Array | None, *, places: int
    ) -> "RiskSets":
        """`places` is at least the number of distinct times."""
        order = _order(strata, time) if order is None else order
        gaps = jnp.diff(time[order])
        is_new = gaps > (slack := slack_of(time[order]))
        if strata is not None:
            is_new |= jnp.diff(strata[order]) != 0
        is_new = jnp.append(True, is_new)
        place, since = _unsorted(jnp.cumsum(is_new, dtype=jnp.int32) - 1, order), None
        if entry is not None:
            both = None if strata is None else jnp.append(strata[order], strata)
            merged = _order(both, jnp.append(time[order], entry + slack))
            passed = jnp.cumsum(jnp.pad(is_new, (0, len(time)))[merged], dtype=jnp.int32)
            since = _unsorted(passed, merged)[len(time) :]
        elif strata is not None:
            starts = jnp.diff(strata[order], prepend=-1) != 0
            since = _unsorted(lax.cummax(jnp.where(starts, place[order], 0)), order)
        return RiskSets(order, place, since, jnp.zeros(places, time.dtype))

    def exits_by_time(self, values: Array) -> Array:
        """For each place, the sum over the rows that leave there."""
        return _added(self.empty, self.place, values)

    def at_risk_by_time(self, values: Array, exits: Array) -> Array:
        """For each place, the sum over the rows at risk there, given `exits_by_time`."""
        if self.since is not None:
            exits -= _added(jnp.append(self.empty, 0), self.since, values)[1:]
        return lax.cumsum(exits, reverse=True)

    def for_rows(self, by_time: Array) -> Array:
        return by_time.at[self.place].get(mode="promise_in_bounds", wrap_negative_indices=False)

    @reused
    def at_risk(self, values: Array) -> Array:
        """For each row, the sum over the rows at risk at its time."""
        return self.for_rows(self.at_risk_by_time(values, self.exits_by_time(values)))

    @reused
    def while_at_risk(self, values: Array) -> Array:
        """For each row, the sum over the rows at whose times it was at risk."""
        return jax.linear_transpose(self.at_risk, values)(values)[0]

    def tied(self, values: Array) -> Array:
        """For each row, the sum over the rows with its time."""
        return self.for_rows(self.exits_by_time(values))


class Events(NamedTuple):
    """The events among the rows. Under Efron's rule, tied ones leave the risk set by degrees."""

    risk: RiskSets
    happened: Array
    share: Array  # one over the number of events at each one's time, and 0 for other rows
    gone: Array | None = None  # the share of those that has left before it
    slot: Array | None = None  # a row's place, counted on past the last one if it is an event

    @staticmethod
    @reused
    def of(risk: RiskSets, happened: Array, *, efron: bool) -> "Events":
        ones = happened.astype(risk.empty.dtype)
        ties = risk.exits_by_time(ones)
        share = ratio_or(ones, risk.for_rows(ties), 0)
        if not efron:
            return Events(risk, happened, share)
        so_far = _unsorted(jnp.cumsum(happened[risk.order], dtype=jnp.int32), risk.order)
        earlier = jnp.cumsum(ties.astype(jnp.int32)) - ties.astype(jnp.int32)
        gone = (so_far - 1 - risk.for_rows(earlier)) * share
        return Events(risk, happened, share, gone, risk.place + jnp.int32(len(ties)) * happened)

    def sums(self, values: Array) -> Sums:
        """By time, all that the risk sets need of these values."""
        risk = self.risk
        if self.slot is None:
            return (risk.at_risk_by_time(values, risk.exits_by_time(values)),)
        # One pass over the rows adds up both those that are censored and those that end.
        both = _added(jnp.tile(risk.empty, 2), self.slot, values)
        censored, ended = jnp.split(both, 2)
        return risk.at_risk_by_time(values, censored + ended), ended

    def ended(self, values: Array) -> Array:
        return self.risk.exits_by_time(self.happened * values)

    def from_sums(self, sums: Sums) -> Array:
        """The sum over each event's risk set, and 1 for the other rows."""
        total = self.risk.for_rows(sums[0])
        if self.gone is not None:
            total -= self.gone * self.risk.for_rows(sums[1])
        return jnp.where(self.happened, total, 1)

    def at_risk(self, values: Array) -> Array:
        return self.from_sums(self.sums(values))

    def weights(self, weights: Array) -> Array:
        """How much each event's risk set counts: the mean weight of the events at its time."""
        return self.share * self.risk.for_rows(self.ended(weights))

    def hazards(self, weights: Array, ratios: Array) -> Array:
        """Each event's share of the baseline hazard."""
        return self.weights(weights) / self.at_risk(weights * ratios)


def slack_of(ordered: Array) -> Array:
    """How close two of these times must be to tie."""
    # Of distinct times, as in R, so that rows added as padding leave it as it is.
    return _TIED * jnp.mean(jnp.abs(ordered), where=jnp.append(True, jnp.diff(ordered) != 0))


def _order(strata: Array | None, times: Array) -> Array:
    keys = [lax.stop_gradient(times)] if strata is None else [strata, lax.stop_gradient(times)]
    return lax.sort((*keys, jnp.arange(len(times))), num_keys=len(keys), is_stable=False)[-1]


def _unsorted(values: Array, order: Array) -> Array:
    return jnp.zeros_like(values).at[order].set(values, unique_indices=True)


def _added(totals: Array, places: Array, values: Array) -> Array:
    return totals.at[places].add(values, mode="promise_in_bounds", wrap_negative_indices=False)


# Cox's score equations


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
