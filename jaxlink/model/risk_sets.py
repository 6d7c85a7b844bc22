"""Who is at risk at each time, arranged once so that a sum over every risk set costs one pass."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

# Times closer than this share of their mean are tied: age + days / 365.25 rounds unevenly.
_TIED = 1.5e-8


class RiskSets(NamedTuple):
    """Rows in order of stratum and exit time. Each method takes and gives values in that order."""

    order: Array
    first: Array  # the first row with the same stratum and time
    # What is not at risk is a tail of the rows, in order of entry if there is one.
    entry_order: Array | None
    not_yet: Array | None

    @staticmethod
    def of(
        time: Array, entry: Array | None, strata: Array | None, order: Array | None = None
    ) -> "RiskSets":
        place, slack = jnp.arange(len(time)), _TIED * jnp.mean(jnp.abs(time))
        order = _sorted(strata, time)[-1] if order is None else order
        time = lax.stop_gradient(time)[order]
        is_new = jnp.diff(time, prepend=-jnp.inf) > slack
        entry_order = not_yet = None
        if strata is not None:
            strata = strata[order]
            starts = jnp.diff(strata, prepend=-1) != 0
            is_new |= starts
            following = jnp.append(jnp.where(starts, place, len(time))[1:], len(time))
            not_yet = lax.cummin(following, reverse=True)
        if entry is not None:
            entry = entry[order] + slack
            entry_order = _sorted(strata, entry)[-1]
            merged = _sorted(
                None if strata is None else jnp.tile(strata, 2), jnp.append(time, entry)
            )
            entered = jnp.cumsum(merged[-1] >= len(time))
            not_yet = jnp.zeros_like(entered).at[merged[-1]].set(entered)[: len(time)]
        return RiskSets(order, lax.cummax(jnp.where(is_new, place, 0)), entry_order, not_yet)

    def at_risk(self, values: Array) -> Array:
        """For each row, the sum over the rows at risk at its time."""
        tails = _tails(values)
        if self.not_yet is None:
            return tails[self.first]
        later = tails if self.entry_order is None else _tails(values[self.entry_order])
        return tails[self.first] - later[self.not_yet]

    def while_at_risk(self, values: Array) -> Array:
        """For each row, the sum over the rows at whose times it was at risk."""
        return jax.linear_transpose(self.at_risk, values)(values)[0]

    def tied(self, values: Array) -> Array:
        """For each row, the sum over the rows with its time."""
        return jax.ops.segment_sum(values, self.first, len(values), True)[self.first]

    def restored(self, values: Array) -> Array:
        """In the order of the links."""
        place = jnp.zeros_like(self.order).at[self.order].set(jnp.arange(len(self.order)))
        return values[place] if values.ndim == 1 else lax.map(lambda row: row[place], values)


class Events(NamedTuple):
    """The events among sorted rows. Under Efron's rule, tied ones leave the risk set by degrees."""

    risk: RiskSets
    happened: Array
    gone: Array | None  # the share of its tied events that has left before each one
    ties: Array | None

    @staticmethod
    def of(risk: RiskSets, happened: Array, *, efron: bool) -> "Events":
        if not efron:
            return Events(risk, happened, None, None)
        before = jnp.cumsum(happened) - happened
        count = jnp.maximum(risk.tied(happened.astype(float)), 1)
        return Events(risk, happened, (before - before[risk.first]) / count, count)

    def weights(self, weights: Array) -> Array:
        """How much each event's risk set counts."""
        own = self.happened * weights
        return own if self.ties is None else self.happened * self.risk.tied(own) / self.ties

    def at_risk(self, values: Array) -> Array:
        """The sum over each event's risk set, and 1 for the other rows."""
        total = self.risk.at_risk(values)
        if self.gone is not None:
            total -= self.gone * self.risk.tied(self.happened * values)
        return jnp.where(self.happened, total, 1)

    def hazards(self, weights: Array, ratios: Array) -> Array:
        """Each event's share of the baseline hazard."""
        return self.weights(weights) / self.at_risk(weights * ratios)


def _sorted(strata: Array | None, times: Array) -> tuple[Array, ...]:
    keys = [lax.stop_gradient(times)] if strata is None else [strata, lax.stop_gradient(times)]
    return lax.sort((*keys, jnp.arange(len(times))), num_keys=len(keys), is_stable=False)


def _tails(values: Array) -> Array:
    return jnp.append(lax.cumsum(values, reverse=True), 0)
