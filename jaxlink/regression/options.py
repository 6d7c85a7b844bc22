"""The options of a fit that describe the data, each a column's name, an array or a number."""

from dataclasses import dataclass, fields
from typing import Any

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


def options_from(keywords: dict[str, Any]) -> Options:
    known = [option.name for option in fields(Options)]
    for unknown in keywords.keys() - known:
        raise JaxlinkError(f"Unknown option {unknown!r}. The options are {', '.join(known)}.")
    return Options(**keywords)
