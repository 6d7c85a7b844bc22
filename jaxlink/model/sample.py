"""One table's links on the host, checked and named: what a method looks at outside its kernel."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxlink.aliases import Label
from jaxlink.engine.rows import SurveyDesign
from jaxlink.linkage.parts import Matrix, Records, Review, RowWeights, Stated, Values
from jaxlink.linkage.review import unbiased
from jaxlink.linkage.survey import SURVEY_ARRAYS


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample:
    """The complete rows. Read them through `x`, `y` and the parts, such as `records`.

    `arrays` is the form in which a kernel takes them, named as in `fit_batch`.
    """

    model: Any  # `Variables`, which for a regression are a `Model`
    arrays: Mapping[str, Any]
    terms: list[str] = field(default_factory=list)
    response_name: str = ""
    positions: pd.Index  # of each row in the whole table
    dropped: int = 0  # for a missing value; a row with a frequency of zero was never a link
    # Of blocks, strata and clusters.
    labels: Mapping[str, Sequence[Label]] = field(default_factory=dict)
    predictor_names: list[str] = field(default_factory=list)
    match_design: np.ndarray | None = None
    describe: Callable[[int], list[str]] = lambda _: []  # a row's variables, as "age = 40"
    many_links: bool = False  # whether several of a record's may be true
    link_terms: list[str] = field(default_factory=list)
    pilot_family: Any = None  # as in `Links`
    subgroup_is_brought: bool = False
    brings_covariates: bool = False
    scale: float = 1.0  # the mean sampling weight, by which those in `arrays` were divided
    choices: tuple[str, ...] = ()  # what the method settled from the data, in words

    @property
    def x(self) -> Matrix:
        return self.arrays.get("x")

    @property
    def y(self) -> Matrix:
        """A list, if it has several columns."""
        return self.arrays.get("y")

    @property
    def offset(self) -> Values:
        return self.arrays.get("offset")

    @property
    def strata(self) -> Values:
        return self.arrays.get("strata")

    @property
    def cell(self) -> Values:
        return self.arrays.get("cell")

    @property
    def review(self) -> Review:
        return Review(*map(self.arrays.get, ("review", "review_prob", "reviewer_accuracy")))

    @property
    def stated(self) -> Stated:
        return Stated(*map(self.arrays.get, Stated._fields))

    @property
    def records(self) -> Records:
        return Records(*map(self.arrays.get, Records._fields))

    @property
    def weighting(self) -> RowWeights:
        return RowWeights(*map(self.arrays.get, ("weights", "sampling_weights", "cluster")))

    @property
    def survey(self) -> SurveyDesign | None:
        return (
            SurveyDesign(*map(self.arrays.get, SURVEY_ARRAYS))
            if "sampling_strata" in self.arrays
            else None
        )

    def with_values(self, **values: Any) -> "Sample":
        """With other values of these inputs. None takes one away."""
        merged = {**self.arrays, **values}
        return replace(self, arrays={name: v for name, v in merged.items() if v is not None})

    def taken(self, rows: np.ndarray) -> "Sample":
        """These rows, which may repeat."""
        arrays = jax.tree.map(lambda each: each[rows] if np.ndim(each) else each, dict(self.arrays))
        return replace(self, arrays=arrays, positions=self.positions[rows])

    def among(self, rows: np.ndarray) -> "Sample":
        """With no weight on the other rows."""
        return self.with_values(weights=self.frequency * rows)

    def only_links(self) -> "Sample":
        """With no weight on unlinked records."""
        return self if self.records.linked is None else self.among(self.linked)

    def only_subgroup(self) -> "Sample":
        """With no weight on the rows that are there only as strangers."""
        return self.among(self.in_subgroup) if "where" in self.arrays else self

    def review_pool(self) -> "Sample":
        """The links that the review was drawn from: where no safe one was seen, the others."""
        if self.stated.safe is None or not self.safe.any() or self.reviewed[self.safe].any():
            return self.only_links()
        return self.among(self.linked & ~self.safe)

    def deciding(self, decisions: np.ndarray) -> "Sample":
        """With other decisions on the links that were reviewed."""
        return self.with_values(review=np.where(self.reviewed, decisions, np.nan))

    @property
    def rows(self) -> int:
        return len(self.positions)

    def for_every_row(self, values: Values, otherwise: float) -> np.ndarray:
        return np.broadcast_to(otherwise if values is None else values, self.rows)

    @property
    def frequency(self) -> np.ndarray:
        return self.for_every_row(self.weighting.frequency, 1.0)

    @property
    def weights(self) -> np.ndarray:
        sampling = self.weighting.sampling
        return self.frequency if sampling is None else self.frequency * sampling

    @property
    def has_review(self) -> bool:
        return self.review.decision is not None

    @cached_property
    def reviewed(self) -> np.ndarray:
        return self.review.decision >= 0 if self.has_review else np.zeros(self.rows, bool)

    @property
    def matched(self) -> np.ndarray:
        """As `Links.matched`."""
        said = self.for_every_row(self.review.decision, 0)
        return np.where(self.reviewed, unbiased(said, self.review.accuracy), 0)

    @property
    def safe(self) -> np.ndarray:
        return self._flag("safe", 0)

    @property
    def linked(self) -> np.ndarray:
        return self._flag("linked", 1)

    @property
    def in_subgroup(self) -> np.ndarray:
        return self._flag("where", 1)

    def _flag(self, name: str, otherwise: int) -> np.ndarray:
        return np.broadcast_to(self.arrays.get(name, otherwise) == 1, self.rows)

    @property
    def link_is_outcome(self) -> bool:
        return self.records.unlinked_response is not None

    @property
    def has_candidates(self) -> bool:
        return self.records.record is not None

    @property
    def record_share(self) -> np.ndarray | float:
        """One over the number of rows that a row's record has."""
        record = self.records.record
        return 1.0 if record is None else 1 / np.bincount(record)[record]

    def by_term(self, values: np.ndarray) -> str:
        pairs = zip(self.terms, values, strict=True)
        return ", ".join(f"{term} {value:.4g}" for term, value in pairs)

    @property
    def review_prob(self) -> np.ndarray:
        """As stated, or else the reviewed share of the links that the review was drawn from."""
        stated = self.review.chance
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
        prob = self.review.chance
        return np.ndim(prob) > 0 and bool(np.nanmax(prob) > np.nanmin(prob) * (1 + 1e-9))

    def count(self, selected: np.ndarray | None = None) -> int:
        """How many links there are, or how many of them are selected."""
        if self.weighting.frequency is None:
            return self.rows if selected is None else int(np.count_nonzero(selected))
        return int(self.frequency.sum() if selected is None else self.frequency[selected].sum())
