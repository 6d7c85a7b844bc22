"""Who is at risk at each time, arranged once so that a sum over every risk set costs one pass."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlink.engine.rows import ratio_or
from jaxlink.runtime.compiling import reused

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
