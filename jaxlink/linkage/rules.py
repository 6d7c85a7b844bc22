"""The range of each input, for a table's columns and for arrays that may be traced."""

from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from operator import or_
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxlink.engine.psi.arguments import is_traced
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import quoted
from jaxlink.inputs import INPUTS, Input, Kind
from jaxlink.linkage.columns import Column, Columns, frequency_of, marked
from jaxlink.linkage.parts import Values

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


# Links that have no score.


_FEW_BLANK_SCORES, _MOST_BLANK_SCORES = 0.05, 0.5


def with_scores_filled(columns: Columns) -> dict[str, Column]:
    """A link with no score gets the median, which is neutral whichever way the score runs."""
    if "score" not in columns:
        return dict(columns)
    score, name = columns["score"], quoted(columns["score"].source)
    linked = marked(columns, "linked", True)
    if not (blank := np.isnan(score.values) & linked).any():
        return dict(columns)
    known = ~np.isnan(score.values) & linked
    frequency = frequency_of(columns, len(blank))
    count, share = frequency @ blank, frequency @ blank / (frequency @ (blank | known))
    found = f"The score {name} is missing for {count:,.0f} of the links"
    if not share <= _MOST_BLANK_SCORES:
        raise JaxlinkError(f"{found} ({share:.0%}). Fill it in, or leave score out.")
    median = _lower_median(score.values, frequency * known).item()
    warning = (
        f"{found} ({share:.0%}). If the blanks mean something, such as an exact match, give those "
        "links a score that says so."
    )
    filled = score._replace(
        values=np.where(blank, median, score.values),
        notes=(f"{found}. Those are kept, with the median score of {median:.4g}.",),
        warnings=(warning,) if share > _FEW_BLANK_SCORES else (),
    )
    return {**columns, "score": filled}


def score_array_filled(score: Any, linked: Values = 1) -> Array | np.ndarray:
    """The same for arrays with links on the last axis. Too many blanks stay, and are refused."""
    if (
        is_traced(score)
        or is_traced(linked)
        or not (blank := np.isnan(score) & (linked == 1)).any()
    ):
        return score
    is_link = np.broadcast_to(linked == 1, score.shape)
    if np.any(blank.sum(axis=-1) > _MOST_BLANK_SCORES * is_link.sum(axis=-1)):
        return score
    warn(f"score is missing for {blank.sum():,} links, which get the median.", stacklevel=4)
    return np.where(blank, _lower_median(score, is_link & ~blank), score)


def _lower_median(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Along the last axis, which is kept."""
    order = np.argsort(values, axis=-1)
    running = np.cumsum(np.take_along_axis(weights, order, -1), axis=-1)
    middle = np.argmax(running >= running[..., -1:] / 2, axis=-1, keepdims=True)
    return np.take_along_axis(values, np.take_along_axis(order, middle, -1), -1)
