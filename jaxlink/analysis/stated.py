"""The columns that the options name: their ranges, and the design of the review that they state."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.analysis.read import Column
from jaxlink.correction.methods import BY_DESIGN
from jaxlink.engine.psi.arguments import is_traced
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import quoted
from jaxlink.model.arrays import require_rules
from jaxlink.model.glm import BINOMIAL
from jaxlink.model.model import Model

Columns = Mapping[str, Column]
_MARK_SAFE = "If those links were accepted unseen, mark them as safe (--safe)"
_FEW_BLANK_SCORES, _MOST_BLANK_SCORES = 0.05, 0.5


def check_ranges(
    table: pd.DataFrame, columns: Columns, model: Model = BINOMIAL, *, whole_decisions: bool = False
) -> None:
    """The index of `table` holds each row's position in the user's own."""

    def place(name: str, row: Any) -> str:
        return f"row {table.index[row] + 1} of {quoted(columns[name].source)}"

    def found(name: str, row: int, value: float) -> str:
        holds = "is missing" if np.isnan(value) else f"holds {value:g}"
        way_out = f". {_MARK_SAFE}" * (name == "review_prob" and bool(value == 0))
        return f"{place(name, row)} {holds}{way_out}"

    arrays = {name: column.values for name, column in columns.items()}
    response = f"A {model.name} response"
    require_rules(arrays, model, found, whole_decisions=whole_decisions, response=response)
    for name, column in columns.items():
        if column.labels is not None and column.values.min() < 0:
            raise JaxlinkError(f"{name} is missing in {place(name, column.values.argmin())}.")


def with_scores_filled(columns: Columns) -> dict[str, Column]:
    """A link with no score gets the median, which is neutral whichever way the score runs."""
    if "score" not in columns:
        return dict(columns)
    score, name = columns["score"], quoted(columns["score"].source)
    linked = columns["linked"].values == 1 if "linked" in columns else np.True_
    if not (blank := np.isnan(score.values) & linked).any():
        return dict(columns)
    known = ~np.isnan(score.values) & linked
    frequency = columns["weights"].values if "weights" in columns else np.ones(len(blank))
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
        warnings=(doubt,) * bool(share > _FEW_BLANK_SCORES),
    )
    return {**columns, "score": filled}


def score_array_filled(score: Any, linked: Any = 1) -> Any:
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


def checked_arrays(
    columns: Columns, *, safe_unseen: bool
) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """The values, with what follows from the rows that were kept, and the groups' labels.

    With `safe_unseen`, safe links lose any decision and any chance of review.
    """
    arrays, labels = {name: column.values for name, column in columns.items()}, {}
    arrays.pop("unsure", None)
    if (sampling := arrays.get("sampling_weights")) is not None:
        if not sampling.any():
            raise JaxlinkError("Every row has a weight of zero.")
        # With a mean of 1, their scale cannot reach a bandwidth or a penalty.
        arrays["sampling_weights"] = sampling / np.average(sampling, weights=arrays.get("weights"))
    for name, column in columns.items():
        if column.labels is not None:
            present, arrays[name] = np.unique(column.values, return_inverse=True)
            labels[name] = [column.labels[code] for code in present]
    if len(labels.get("cluster", "..")) < 2:
        raise JaxlinkError("A clustered variance needs at least two clusters.")
    if "review" in arrays:
        _settle_review(arrays, labels, safe_unseen)
    return arrays, labels


def _settle_review(arrays: dict[str, Any], labels: dict[str, list[Any]], safe_unseen: bool) -> None:
    rows = len(arrays["review"])
    safe = np.broadcast_to(arrays.get("safe", 0) == 1, rows)
    linked = arrays.get("linked", 1) == 1
    drawn_from = arrays.get("weights", 1) * ~(safe & safe_unseen) * linked
    if "reviewer_accuracy" in arrays:
        arrays["reviewer_accuracy"] = [np.full(rows, part) for part in arrays["reviewer_accuracy"]]
    if (strata := arrays.pop("review_strata", None)) is not None:
        reviewed = np.bincount(strata, (arrays["review"] >= 0) * drawn_from)
        if (bare := (reviewed == 0) & (np.bincount(strata, ~safe & linked) > 0)).any():
            raise JaxlinkError(
                f"No link of stratum {quoted(labels['review_strata'][bare.argmax()])} was "
                f"reviewed, so nothing stands for it. Merge it with a similar stratum. "
                f"{_MARK_SAFE}."
            )
        arrays["review_prob"] = (reviewed / np.maximum(np.bincount(strata, drawn_from), 1))[strata]
    if safe_unseen and not np.any(~safe & linked):
        raise JaxlinkError("Every link is safe, so there is nothing to correct: use naive.")
    for name in ("review", "review_prob"):
        if safe_unseen and safe.any() and np.ndim(arrays.get(name, 0)):
            arrays[name] = np.where(safe, np.nan, arrays[name])


def _safe_and_reviewed(columns: Columns) -> np.ndarray:
    if not {"safe", "review"} <= columns.keys():
        return np.zeros(1, bool)
    return (columns["safe"].values == 1) & (columns["review"].values >= 0)


def avoids_safe(columns: Columns) -> bool:
    """Whether no safe link was reviewed, where chance would have given many."""
    if not {"safe", "review"} <= columns.keys() or _safe_and_reviewed(columns).any():
        return False
    return bool(columns["safe"].values.sum() * np.mean(columns["review"].values >= 0) > 9)


def only_design_will_do(columns: Columns) -> bool:
    """Whether safe links must be taken as outside the review, which the mixture cannot do.

    That is so with any option of the review's design, with several reviewers, and where the
    review is stated to give safe links no chance.
    """
    if not {"safe", "review"} <= columns.keys():
        return False
    review, safe = columns["review"], columns["safe"].values == 1
    is_bare: Any
    if "review_strata" in columns:
        strata = columns["review_strata"].values
        is_bare = ~np.isin(strata, strata[review.values >= 0])
    else:
        is_bare = columns["review_prob"].values == 0 if "review_prob" in columns else False
    has_option = bool(BY_DESIGN & columns.keys())
    return has_option or review.answers is not None or bool(np.any(is_bare & safe))


def review_notes(columns: Columns, *, safe_unseen: bool) -> list[str]:
    if "review" not in columns:
        return []
    review, notes = columns["review"], []
    frequency = columns["weights"].values if "weights" in columns else np.ones(len(review.values))
    if review.answers and (agreement := review.answers.agreement(frequency)):
        notes.append(f"A link counts by its reviewers' mean answer. {agreement.in_words()}")
    if "reviewer_accuracy" in columns:
        sensitivity, specificity = map(np.mean, columns["reviewer_accuracy"].values)
        notes.append(
            f"The decisions are corrected for a sensitivity of {sensitivity:.3g} and a "
            f"specificity of {specificity:.3g}, which are taken as exact."
        )
    if safe_unseen and "safe" in columns:
        safe = int(frequency @ columns["safe"].values)
        notes.append(
            f"The {safe:,} safe links are assumed true, and the review stands for the rest."
        )
    return notes


def false_safe_links(columns: Columns) -> list[str]:
    both = _safe_and_reviewed(columns)
    if not both.any() or not (false := np.count_nonzero(columns["review"].values[both] < 0.5)):
        return []
    return [
        f"{false:,} of the {both.sum():,} safe links that were reviewed are false, but all safe "
        "links are taken as true. Leave safe out, so that the review decides."
    ]
