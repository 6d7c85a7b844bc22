"""Links that have no score."""

from typing import Any

import numpy as np
from jax import Array

from jaxlink.engine.psi.arguments import is_traced
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import quoted
from jaxlink.linkage.columns import Column, Columns, frequency_of, marked
from jaxlink.linkage.parts import Values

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
    doubt = (
        f"{found} ({share:.0%}). If the blanks mean something, such as an exact match, give those "
        "links a score that says so."
    )
    filled = score._replace(
        values=np.where(blank, median, score.values),
        notes=(f"{found}. Those are kept, with the median score of {median:.4g}.",),
        warnings=(doubt,) if share > _FEW_BLANK_SCORES else (),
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
