"""One table's links on the host, checked and named: what a method looks at outside its kernel."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxlink.model.links import unbiased
from jaxlink.model.model import Model


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample:
    """The complete rows. `arrays` are named as in `fit_batch`; a matrix is a list of columns."""

    model: Model
    arrays: Mapping[str, Any]
    terms: list[str] = field(default_factory=list)
    response_name: str = ""
    positions: Any  # of each row in the whole table
    dropped: int = 0  # for a missing value; a row with a frequency of zero was never a link
    labels: Mapping[str, list[Any]] = field(default_factory=dict)  # of blocks, strata and clusters
    predictor_names: list[str] = field(default_factory=list)
    match_design: np.ndarray | None = None
    describe: Callable[[int], list[str]] = lambda _: []  # a row's variables, as "age = 40"
    many_links: bool = False  # whether several of a record's may be true
    link_terms: list[str] = field(default_factory=list)
    choices: tuple[str, ...] = ()  # what the method settled from the data, in words

    @property
    def rows(self) -> int:
        return len(self.positions)

    @property
    def frequency(self) -> np.ndarray:
        return np.broadcast_to(self.arrays.get("weights", 1.0), self.rows)

    @property
    def weights(self) -> np.ndarray:
        sampling = self.arrays.get("sampling_weights")
        return self.frequency if sampling is None else self.frequency * sampling

    @cached_property
    def reviewed(self) -> np.ndarray:
        review = self.arrays.get("review")
        return np.zeros(self.rows, bool) if review is None else review >= 0

    @property
    def safe(self) -> np.ndarray:
        return np.broadcast_to(self.arrays.get("safe", 0) == 1, self.rows)

    @property
    def matched(self) -> np.ndarray:
        """As `Links.matched`."""
        said = self.arrays.get("review", 0)
        return np.where(self.reviewed, unbiased(said, self.arrays.get("reviewer_accuracy")), 0)

    @property
    def linked(self) -> np.ndarray:
        return np.broadcast_to(self.arrays.get("linked", 1) == 1, self.rows)

    @property
    def link_is_outcome(self) -> bool:
        return "unlinked_response" in self.arrays

    @property
    def record_share(self) -> np.ndarray | float:
        """One over the number of rows that a row's record has."""
        record = self.arrays.get("record")
        return 1.0 if record is None else 1 / np.bincount(record)[record]

    def only_links(self) -> "Sample":
        """With no weight on unlinked records."""
        return self.among(self.linked) if "linked" in self.arrays else self

    def review_pool(self) -> "Sample":
        """The links that the review was drawn from: where no safe one was seen, the others."""
        if "safe" not in self.arrays or not self.safe.any() or self.reviewed[self.safe].any():
            return self.only_links()
        return self.among(self.linked & ~self.safe)

    def among(self, rows: np.ndarray) -> "Sample":
        """With no weight on the other rows."""
        return replace(self, arrays={**self.arrays, "weights": self.frequency * rows})

    def deciding(self, decisions: np.ndarray) -> "Sample":
        """With other decisions on the links that were reviewed."""
        review = np.where(self.reviewed, decisions, np.nan)
        return replace(self, arrays={**self.arrays, "review": review})

    def by_term(self, values: np.ndarray) -> str:
        pairs = zip(self.terms, values, strict=True)
        return ", ".join(f"{term} {value:.4g}" for term, value in pairs)

    @property
    def review_prob(self) -> np.ndarray:
        """As stated, or else the reviewed share of the links that the review was drawn from."""
        stated = self.arrays.get("review_prob")
        if stated is None:
            pool = self.review_pool()
            stated = pool.count(self.reviewed) / pool.count()
        return np.broadcast_to(stated, self.rows)

    @property
    def review_weight(self) -> np.ndarray:
        """R/p."""
        reviewed = self.reviewed
        return reviewed / np.where(reviewed, self.review_prob, 1)

    @property
    def has_intercept(self) -> bool:
        return self.terms[0] == "Intercept"

    @property
    def unequal_review(self) -> bool:
        prob = self.arrays.get("review_prob", 1.0)
        return np.ndim(prob) > 0 and bool(np.nanmax(prob) > np.nanmin(prob) * (1 + 1e-9))

    def count(self, selected: np.ndarray | None = None) -> int:
        """How many links there are, or how many of them are selected."""
        if "weights" not in self.arrays:
            return self.rows if selected is None else int(np.count_nonzero(selected))
        return int(self.frequency.sum() if selected is None else self.frequency[selected].sum())
