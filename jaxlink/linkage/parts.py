"""A linkage's checked values on the host, in small parts. What was not given is None."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

# Typeshed's idiom: checked as an array, with no proof needed that it is not None.
Values: TypeAlias = np.ndarray | Any
Matrix: TypeAlias = list[np.ndarray] | Any  # a list of columns


class Review(NamedTuple):
    decision: Values  # 1, 0, a mean of answers, or NaN where a link was not reviewed
    chance: Values  # as stated, or from the strata
    accuracy: Matrix  # the reviewers' sensitivity and specificity


class Stated(NamedTuple):
    """What is known of the errors apart from the review. The names are those of the options."""

    score: Values
    safe: Values
    safe_false_rate: Values
    predictors: Matrix
    mismatch_rate: Values
    block: Values
    audit_size: Values
    match_prob: Matrix


class Records(NamedTuple):
    """Who has no link or several, and what stands for the missed ones."""

    linked: Values
    record: Values
    missed_rate: Values
    link_predictors: Matrix
    unlinked_response: Matrix
    unlinked_offset: Values


class RowWeights(NamedTuple):
    frequency: Values
    sampling: Values  # with a mean of 1
    cluster: Values
