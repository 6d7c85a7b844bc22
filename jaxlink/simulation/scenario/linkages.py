"""Linkages in which a record may have no link, or several candidates."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.errors import JaxlinkError, require_count
from jaxlink.model.model import Model
from jaxlink.runtime.random import uniform
from jaxlink.simulation.scenario.covariates import Covariates, numbers
from jaxlink.simulation.scenario.settings import checked_profile, profile_at


class DrawnRecords(NamedTuple):
    """The records of one replicate before they are linked, with rows last."""

    covariates: Array
    level: Array | None
    match_rate: Array
    response: Array
    residual: Array  # of the response, with a variance of about 1
    without_event: Array  # the response of one who survives the follow-up
    stranger: Array  # the response on a false link


class Linked(NamedTuple):
    matched: Array
    response: Array
    fields: dict[str, Array]  # more for `Links`


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Register:
    """For a scenario: the link is the outcome, as with a register of deaths.

    Args:
        false_rate: The chance that a record with no true link gets a false one: a number, a `Curve`
            or a function.
        missed_rate: The share of events that are not linked. The methods are told it.

    Examples:
        >>> scenario = jl.Scenario(linkage=jl.Register(false_rate=0.03))
    """

    false_rate: Any = 0.02
    missed_rate: Any = 0.0
    replaces = ("match_rate", "false_response")

    def checked(self, covariates: Covariates, model: Any) -> "Register":
        if not (model.is_binary or model.name == "cox"):
            raise JaxlinkError("A Register needs the binomial or the cox family.")
        missed = numbers(self.missed_rate, "linkage.missed_rate")
        if missed.ndim or not 0 <= missed < 1:
            raise JaxlinkError("linkage.missed_rate must be at least 0 and below 1.")
        allowed = (lambda rate: (rate >= 0) & (rate < 1), "at least 0 and below 1")
        false_rate = checked_profile(self.false_rate, "linkage.false_rate", covariates, *allowed)
        return Register(false_rate, missed)

    def draw(self, key: Array, records: DrawnRecords) -> Linked:
        own, none = (jnp.atleast_2d(each) for each in (records.response, records.without_event))
        if_missed, if_false, when = uniform(key, (3, own.shape[1]))
        false_rate = profile_at(self.false_rate, records.covariates, records.level, jax.nn.sigmoid)
        matched = (own[-1] == 1) & (if_missed >= self.missed_rate)
        linked = matched | (if_false < false_rate)
        # A false link brings an event at any time of the follow-up.
        false = (none * when[None, :]).at[-1].set(1)
        response = jnp.where(matched, own, jnp.where(linked, false, none))
        fields = {
            "linked": linked.astype(when.dtype),
            "unlinked_response": records.without_event,
            "missed_rate": jnp.full_like(when, self.missed_rate),
        }
        return Linked(matched, response.reshape(records.response.shape), fields)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Selection:
    """For a scenario: two kinds of record, which go unlinked at different rates.

    The slope of x₁ differs by kind, and `beta` holds for all records together. The methods are told
    the kind, as their `link_model`.

    Args:
        link_rates: Each kind's chance of a link.
        match_rates: And of that link being true.
        strength: The log odds of the second kind are this times x₁ times the standardised residual.

    Examples:
        >>> scenario = jl.Scenario(family="gaussian", linkage=jl.Selection())
    """

    link_rates: Any = (0.9, 0.5)
    match_rates: Any = (0.95, 0.8)
    strength: Any = 1.0
    replaces = ("match_rate",)

    def checked(self, covariates: Covariates, model: Any) -> "Selection":
        names = ("link_rates", "match_rates")
        rates = [numbers(getattr(self, name), f"linkage.{name}") for name in names]
        strength = numbers(self.strength, "linkage.strength")
        if strength.ndim or any(r.shape != (2,) or r.min() <= 0 or r.max() > 1 for r in rates):
            raise JaxlinkError(
                "linkage needs one strength, and two link_rates and two match_rates, each above 0 "
                "and at most 1."
            )
        return Selection(rates[0], rates[1], strength)

    def draw(self, key: Array, records: DrawnRecords) -> Linked:
        for_kind, for_link, for_match = uniform(key, (3, len(records.residual)))
        log_odds = self.strength * records.covariates[0] * records.residual
        kind = for_kind < jax.nn.sigmoid(log_odds)
        linked = for_link < jnp.where(kind, self.link_rates[1], self.link_rates[0])
        matched = linked & (for_match < jnp.where(kind, self.match_rates[1], self.match_rates[0]))
        fields = {"linked": linked, "link_predictors": kind[None]}
        fields = {name: values.astype(for_kind.dtype) for name, values in fields.items()}
        return Linked(matched, jnp.where(matched, records.response, records.stranger), fields)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Candidates:
    """For a scenario: several candidates to a record, among them its true link at `match_rate`.

    Args:
        count: The pairs of each record. The scenario's `n` counts pairs.

    Examples:
        >>> scenario = jl.Scenario(n=3000, linkage=jl.Candidates(3))
    """

    count: int = field(default=3, metadata={"static": True})
    replaces = ()

    def checked(self, covariates: Covariates, model: Model) -> "Candidates":
        require_count(self.count, "linkage.count", least=1)
        return self

    def owners(self, n: int) -> np.ndarray:
        return np.arange(n) // self.count

    def draw(self, key: Array, records: DrawnRecords) -> Linked:
        n = len(records.residual)
        owner = self.owners(n)
        has_true, which = uniform(key, (2, n))[:, owner]
        is_chosen = np.arange(n) % self.count == jnp.floor(which * self.count)
        matched = is_chosen & (has_true < records.match_rate)
        response = jnp.where(matched, records.response, records.stranger)
        return Linked(matched, response, {"record": jnp.asarray(owner)})


LINKAGES = (Register, Selection, Candidates)
