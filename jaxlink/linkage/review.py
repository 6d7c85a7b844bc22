"""The design of the clerical review, and what a summary says of it."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from jax import Array

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.linkage.columns import Column, Columns, frequency_of, marked
from jaxlink.linkage.rules import MARK_SAFE

# A review of all links that should have met more safe ones than this, and met none, avoided them.
_SAFE_LINKS_EXPECTED = 9


def unbiased(said: Array | np.ndarray, accuracy: Any) -> Array | np.ndarray:
    """From the decisions of reviewers who err at known rates, what has the mean of the truth."""
    if accuracy is None:
        return said
    sensitivity, specificity = accuracy
    return (said - (1 - specificity)) / (sensitivity + specificity - 1)


def reviewer_noise(match_prob: Any, accuracy: Any) -> Any:
    """The variance that reviewers' errors add to `unbiased`."""
    sensitivity, specificity = accuracy
    if_true, if_false = sensitivity * (1 - sensitivity), specificity * (1 - specificity)
    spread = match_prob * if_true + (1 - match_prob) * if_false
    return spread / (sensitivity + specificity - 1) ** 2


def with_chances(columns: Columns, *, safe_unseen: bool) -> dict[str, Column]:
    """With `review_prob` as the reviewed share of each stratum, or of all rows for a subgroup.

    With `safe_unseen`, safe links are outside the review.
    """
    strata = columns.get("review_strata")
    safe, linked = marked(columns, "safe", False), marked(columns, "linked", True)
    is_doubtful = ~safe & linked & marked(columns, "where", True)
    if safe_unseen and "review" in columns and safe.any() and not is_doubtful.any():
        raise JaxlinkError("Every link is safe, so there is nothing to correct: use naive.")
    if "review" not in columns or "review_prob" in columns or not (strata or "where" in columns):
        return dict(columns)
    reviewed = columns["review"].values >= 0
    pool = frequency_of(columns, len(reviewed)) * ~(safe & safe_unseen) * linked
    if strata is None:
        pool = pool if (reviewed & safe).any() else pool * ~safe
        share = pool @ reviewed / max(pool.sum(), 1)
        return {**columns, "review_prob": Column(share or np.float64(1), "the reviewed share")}
    seen, sizes = (np.bincount(strata.values, each) for each in (pool * reviewed, pool))
    if (is_bare := (seen[strata.values] == 0) & is_doubtful & (pool > 0)).any():
        label = (strata.labels or [])[strata.values[is_bare].min()]
        raise JaxlinkError(
            f"No link of stratum {quoted(label)} was reviewed, so nothing stands for it. Merge it "
            f"with a similar stratum. {MARK_SAFE}."
        )
    chances = (seen / np.maximum(sizes, 1))[strata.values]
    return {**columns, "review_prob": Column(chances, strata.source)}


def _safe_and_reviewed(columns: Columns) -> np.ndarray:
    return marked(columns, "safe", False) & ("review" in columns and columns["review"].values >= 0)


def avoids_safe(columns: Columns) -> bool:
    """Whether no safe link was reviewed, where chance would have given many."""
    if not {"safe", "review"} <= columns.keys() or _safe_and_reviewed(columns).any():
        return False
    share = np.mean(columns["review"].values >= 0)
    return bool(columns["safe"].values.sum() * share > _SAFE_LINKS_EXPECTED)


def only_design_will_do(columns: Columns) -> bool:
    """Whether the review is stated to give some safe links no chance, or has several reviewers."""
    return "review" in columns and (columns["review"].answers is not None or _bars_safe(columns))


def _bars_safe(columns: Columns) -> bool:
    is_bare = np.asarray(False)
    if "review_strata" in columns:
        strata = columns["review_strata"].values
        is_bare = ~np.isin(strata, strata[columns["review"].values >= 0])
    elif "review_prob" in columns:
        is_bare = ~(np.asarray(columns["review_prob"].values) > 0)
        is_bare &= not np.any(
            is_bare & ~marked(columns, "safe", False) & marked(columns, "linked", True)
        )
    return bool(np.any(is_bare & marked(columns, "safe", False)))


def refuted_safety(columns: Columns) -> str | None:
    """A note, if the review found safe links false. It must then stand for them too."""
    both = _safe_and_reviewed(columns)
    if not (both.any() and (false := np.count_nonzero(columns["review"].values[both] < 0.5))):
        return None
    found = f"{false:,} of the {both.sum():,} safe links that were reviewed are false"
    if _bars_safe(columns):
        raise JaxlinkError(
            f"{found}, and others had no chance of review. Mark as safe only the links that were "
            "accepted unseen, or review a sample of all of them and leave safe out."
        )
    return f"{found}, so none is taken as safe, and the review decides."


def review_notes(columns: Columns, *, safe_unseen: bool) -> Iterator[str]:
    if (review := columns.get("review")) is None:
        return
    frequency = frequency_of(columns, len(review.values))
    if review.answers and (agreement := review.answers.agreement(frequency)):
        yield f"A link counts by its reviewers' mean answer. {agreement.in_words()}"
    if "reviewer_accuracy" in columns:
        sensitivity, specificity = map(np.mean, columns["reviewer_accuracy"].values)
        yield (
            f"The decisions are corrected for a sensitivity of {sensitivity:.3g} and a "
            f"specificity of {specificity:.3g}, which are taken as exact."
        )
    if safe_unseen and "safe" in columns:
        safe = int(frequency @ columns["safe"].values)
        yield f"The {safe:,} safe links are assumed true, and the review stands for the rest."


def false_safe_links(columns: Columns) -> Iterator[str]:
    both = _safe_and_reviewed(columns)
    if both.any() and (false := np.count_nonzero(columns["review"].values[both] < 0.5)):
        yield (
            f"{false:,} of the {both.sum():,} safe links that were reviewed are false, but all "
            "safe links are taken as true. Leave safe out, or use the default method."
        )


def unsure_note(answers: int, share: float) -> str:
    held = "" if share in (0, 1) else " The limits hold whether those are all false or all true."
    return (
        f"{answers:,} reviewed links have an unsure answer, which counts as {share:g} of a true "
        f"link.{held}"
    )
