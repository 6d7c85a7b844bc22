"""The range of each input, for a table's columns and for arrays that may be traced."""

from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from operator import or_
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.inputs import INPUTS, Input, Kind
from jaxlink.linkage.columns import Columns

MARK_SAFE = "If those links were accepted unseen, mark them as safe (--safe)"
_RESPONSES = ("y", "unlinked_response")


class HasResponse(Protocol):
    """What the rules need of a model."""

    name: str
    response: tuple[Input, ...]

    def broken_response(self, parts: Any) -> Iterator[tuple[str, Any, Any]]: ...


class _Rule(NamedTuple):
    input: str
    words: str
    values: Any
    is_broken: Any


def _rules(
    arrays: Mapping[str, Any], model: HasResponse | None, whole_decisions: bool
) -> Iterator[_Rule]:
    for name, given in arrays.items():
        if name in _RESPONSES and model is not None:
            parts = _parts(given, len(model.response))
            for each, values in zip(model.response, parts, strict=True):
                if each.allows:  # A blank fails its own data set, like a missing covariate.
                    is_broken = ~each.allows(values) & (values == values)
                    yield _Rule(name, f"must be {each.rule}", values, is_broken)
            yield from (_Rule(name, *each) for each in model.broken_response(parts))
        if (declared := INPUTS.get(name)) is None or declared.allows is None:
            continue
        parts = _parts(given, 1 + (declared.kind is Kind.PAIR))
        for values in parts:
            is_broken = ~declared.allows(values)
            if declared.blank == "where unreviewed" and "review" in arrays:
                is_unseen = (values != values) | ((values == 0) & (arrays.get("safe", 0) == 1))
                is_broken = is_broken & (~is_unseen | (arrays["review"] >= 0))
            yield _Rule(name, f"must be {declared.rule}", values, is_broken)
        if declared.jointly:
            words, allows = declared.jointly
            yield _Rule(name, f"must {words}", parts[0] + parts[1], ~allows(*parts))
        if declared.varies:
            yield _Rule(name, "must vary between links", given.max(), given.max() == given.min())
        if name == "review" and "linked" in arrays:
            words = "must be blank on an unlinked record, which has no link"
            yield _Rule(name, words, given, (given >= 0) & (arrays["linked"] == 0))
        if name == "review" and whole_decisions:
            words = "must be 1, 0, or missing (only augmented and reviewed take means)"
            yield _Rule(name, words, given, (given > 0) & (given < 1))


def _parts(given: Any, count: int) -> Any:
    return [given] if count == 1 else given if isinstance(given, list) else given.T


def keeps_rules(
    arrays: Mapping[str, Any], model: HasResponse | None = None, *, whole_decisions: bool = False
) -> Array:
    """For traced arrays, which can only set a status."""
    rules = _rules(arrays, model, whole_decisions)
    return ~jnp.any(reduce(or_, (rule.is_broken for rule in rules), False))


def require_rules(
    arrays: Mapping[str, Any],
    model: HasResponse | None,
    found: Callable[[str, int, float], str],
    *,
    whole_decisions: bool = False,
    response: str = "y",
    is_excused: Callable[[str, Any], Any] = lambda *_: False,
) -> None:
    """Refuse the first value out of range. `found(name, row, value)` says where it is."""
    for name, words, values, is_broken in _rules(arrays, model, whole_decisions):
        if not is_broken.any() or not (is_broken := is_broken > is_excused(name, values)).any():
            continue
        rule = f"{response if name == 'y' else name} {words}"
        if np.ndim(values):
            row = int(is_broken.argmax())
            raise JaxlinkError(f"{rule}, but {found(name, row, values[row])}.")
        is_constant = name in INPUTS and INPUTS[name].varies
        raise JaxlinkError(f"{rule}, {'but is always' if is_constant else 'not'} {values:g}.")


def check_ranges(
    rows: pd.Index,
    columns: Columns,
    model: HasResponse | None = None,
    *,
    whole_decisions: bool = False,
    allow_gaps: bool = False,
) -> None:
    """`rows` are positions in the user's table. `allow_gaps` is for rows that a fit may drop."""

    def place(name: str, row: int) -> str:
        return f"row {rows[row] + 1} of {quoted(columns[name].source)}"

    def found(name: str, row: int, value: float) -> str:
        holds = "is missing" if np.isnan(value) else f"holds {value:g}"
        way_out = f". {MARK_SAFE}" if name == "review_prob" and bool(value == 0) else ""
        return f"{place(name, row)} {holds}{way_out}"

    def is_gap(name: str, values: np.ndarray) -> np.ndarray:
        is_undrawn = (values == 0) & (name == "review_prob") & (np.ndim(values) > 0)
        return allow_gaps & (np.isnan(values) | is_undrawn)

    arrays = {name: column.values for name, column in columns.items()}
    response = f"A {model.name} response" if model else ""
    require_rules(
        arrays, model, found, whole_decisions=whole_decisions, response=response, is_excused=is_gap
    )
    for name, column in columns.items():
        if column.labels is not None and column.values.min() < 0 and not allow_gaps:
            raise JaxlinkError(f"{name} is missing in {place(name, column.values.argmin())}.")
