"""The options of a fit that describe the data, each a column's name, an array or a number."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError

# The review describes the data, so every method accepts it.
_REVIEW = ("review", "review_prob", "review_strata")


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    review: Any = None
    review_prob: Any = None
    review_strata: Any = None
    match_prob: Any = None
    match_model: str | None = None
    prior_model: str | None = None
    safe: Any = None
    mismatch_rate: Any = None
    block: Any = None
    audit_size: Any = None
    weighting: str | None = None
    offset: Any = None
    weights: Any = None
    sampling_weights: Any = None
    cluster: Any = None

    def __post_init__(self) -> None:
        for name in _REVIEW[1:]:
            if getattr(self, name) is not None and self.review is None:
                raise JaxlinkError(f"{name} describes a review: name the review column too.")
        if self.review_prob is not None and self.review_strata is not None:
            raise JaxlinkError("Give review_prob or review_strata, not both.")

    @property
    def given(self) -> set[str]:
        """The options that are set and that some method might be unable to use."""
        named = {option.name for option in fields(self) if getattr(self, option.name) is not None}
        return named - {*_REVIEW, "weights"}


def options_from(keywords: dict[str, Any], table: Any) -> Options:
    """`table` is the caller's own, so that a Series can be aligned with its index."""
    known = [option.name for option in fields(Options)]
    for unknown in keywords.keys() - known:
        raise JaxlinkError(f"Unknown option {unknown!r}. The options are {', '.join(known)}.")
    return Options(**{name: _aligned(value, name, table) for name, value in keywords.items()})


def _aligned(value: Any, name: str, table: Any) -> Any:
    if isinstance(value, tuple | list) and name == "match_prob" and len(value) == 2:
        return [_aligned(column, name, table) for column in value]
    if np.ma.isMaskedArray(value):
        return np.ma.filled(value.astype(float), np.nan)
    if getattr(value, "shape", None) == ():
        return value.item()
    labelled = isinstance(value, pd.Series | pd.DataFrame) and isinstance(table, pd.DataFrame)
    if not labelled or value.index.equals(table.index):
        return value
    if not (value.index.is_unique and table.index.isin(value.index).all()):
        raise JaxlinkError(
            f"The index of {name} does not match the table's. Make it a column of the table, "
            "or pass .to_numpy() to match it by position."
        )
    return value.reindex(table.index)
