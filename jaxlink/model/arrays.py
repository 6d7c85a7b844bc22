"""One data set as plain arrays with rows first, the form that `fit_batch` and generators use."""

from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from operator import or_
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxlink.errors import JaxlinkError
from jaxlink.inputs import FIELDS, INPUTS, Input, Kind
from jaxlink.model.links import Links
from jaxlink.model.model import Model
from jaxlink.runtime.sharing import once

ARRAYS = {
    "x": Input(Kind.MATRIX, "the design"),
    "y": Input(Kind.NUMBER, "the response", field="response"),
    "cell": Input(Kind.GROUP, "the same code for the same x"),
    "order": Input(Kind.GROUP, "the rows as the model sorts them"),
    **{name: INPUTS[name] for name in FIELDS},
}
_RESPONSES = ("y", "unlinked_response")
_WHEN_UNLINKED = {"y": "unlinked_response", "offset": "unlinked_offset"}
# What an unlinked record must state for itself. Its other values are a link's, and never count.
OWN_TO_A_RECORD = frozenset(
    {"review", "weights", "sampling_weights", "cluster", "record", "linked", "link_predictors"}
    | {"unlinked_response", "unlinked_offset"}
)


class Facts(NamedTuple):
    """The static fields of Links."""

    family: Model
    has_intercept: bool
    unequal_review: bool
    many_links: bool = False
    most_reviewed: int | None = None


def links_from_arrays(arrays: Mapping[str, Any], *, rows_last: bool = False, **more: Any) -> Links:
    """A single number stands for every link. `more` are other fields of Links."""
    fields: dict[str, Any] = {}
    for name, values in {"x": arrays["x"], "weights": 1.0, **arrays}.items():
        kind = ARRAYS[name].kind
        values = once(jnp.asarray, values, int if kind is Kind.GROUP else float)
        if kind in (Kind.MATRIX, Kind.PAIR) or values.ndim > 1:
            values = values if rows_last else values.T
        else:
            values = once(jnp.broadcast_to, values, fields["x"].shape[-1:])
        fields[ARRAYS[name].field or name] = values
    match_prob = fields.pop("match_prob", None)
    links = Links(**fields, **more)
    return links if match_prob is None else links.with_match_probs(*match_prob)


def with_stand_ins(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Fill what unlinked records lack, so that no NaN reaches a sum in which they do not count."""
    found, unlinked = dict(arrays), arrays["linked"] == 0
    own = OWN_TO_A_RECORD | ({"x", "offset"} if "unlinked_response" in arrays else set())
    for name, values in arrays.items():
        if not jnp.ndim(values):
            continue
        rows = unlinked.reshape(-1, *[1] * (values.ndim - 1))
        if (stated := arrays.get(_WHEN_UNLINKED.get(name, ""))) is not None:
            found[name] = jnp.where(rows, stated, values)
        elif name not in own:
            # From a link that is not safe, since only a safe one may have no chance of review.
            source = jnp.argmin(2 * unlinked + (arrays.get("safe", 0) == 1))
            stand_in = 0 if name == "safe" else values[source]
            found[name] = jnp.where(rows & (name != "strata"), stand_in, values)
    return found


def _broken_rules(
    arrays: Mapping[str, Any], model: Model, *, whole_decisions: bool = False
) -> Iterator[tuple[str, str, Any, Any]]:
    """For each column with a range: its input, the rule, its values, and which lie outside it."""
    for name, given in arrays.items():
        declared = ARRAYS.get(name) or INPUTS[name]
        is_response = name in _RESPONSES
        inputs = model.response if is_response else (declared,) * (1 + (declared.kind is Kind.PAIR))
        columns = [given] if len(inputs) == 1 else given if isinstance(given, list) else given.T
        for each, values in zip(inputs, columns, strict=True):
            if each.allows is None:
                continue
            broken = ~each.allows(values)
            # A missing response fails its own data set, like a missing covariate.
            if is_response:
                broken &= values == values
            if each.blank == "where unreviewed" and "review" in arrays:
                is_unseen = (values != values) | ((values == 0) & (arrays.get("safe", 0) == 1))
                broken = broken & (~is_unseen | (arrays["review"] >= 0))
            yield name, f"must be {each.rule}", values, broken
        if is_response:
            yield from ((name, *each) for each in model.broken_response(columns))
        if declared.jointly:
            rule, allows = declared.jointly
            yield name, f"must {rule}", columns[0] + columns[1], ~allows(*columns)
        if declared.varies:
            yield name, "must vary between links", given.max(), given.max() == given.min()
        if name == "review" and "linked" in arrays:
            on_unlinked = (given >= 0) & (arrays["linked"] == 0)
            yield name, "must be blank on an unlinked record, which has no link", given, on_unlinked
        if name == "review" and whole_decisions:
            rule = "must be 1, 0, or missing (only augmented and reviewed take means)"
            yield name, rule, given, (given > 0) & (given < 1)


def keeps_rules(arrays: Mapping[str, Any], model: Model, *, whole_decisions: bool = False) -> Any:
    """For traced arrays, which can only set a status."""
    rules = _broken_rules(arrays, model, whole_decisions=whole_decisions)
    return ~jnp.any(reduce(or_, (broken for *_, broken in rules), False))


def require_rules(
    arrays: Mapping[str, Any],
    model: Model,
    found: Callable[[str, int, float], str],
    *,
    whole_decisions: bool = False,
    response: str = "y",
) -> None:
    """Refuse the first value out of range. `found(name, row, value)` says where it is."""
    for name, rule, values, broken in _broken_rules(arrays, model, whole_decisions=whole_decisions):
        if not broken.any():
            continue
        rule = f"{response if name == 'y' else name} {rule}"
        if np.ndim(values):
            row = int(broken.argmax())
            raise JaxlinkError(f"{rule}, but {found(name, row, values[row])}.")
        is_constant = name in INPUTS and INPUTS[name].varies
        raise JaxlinkError(f"{rule}, {'but is always' if is_constant else 'not'} {values:g}.")
