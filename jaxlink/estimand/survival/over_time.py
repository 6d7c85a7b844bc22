"""What Kaplan-Meier curves and cumulative incidence share, as `Estimates`."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
import pandas as pd

from jaxlink.correction.estimator import Estimator
from jaxlink.estimand.estimates import Estimates
from jaxlink.estimand.regression.fit import Fit
from jaxlink.estimand.result import Facts
from jaxlink.estimand.survival.steps import group_names
from jaxlink.estimand.survival.summaries import require_room
from jaxlink.fitting.methods_text import methods_text
from jaxlink.model.sample import Sample


@dataclass(frozen=True, eq=False, repr=False)
class OverTime(Estimates):
    table: pd.DataFrame
    alpha: float
    _fit: Fit  # of the working model, which holds the sample and what was said of it

    # The table's columns: that of the estimates, and those that name each one.
    _column: ClassVar[str]
    _keys: ClassVar[list[str]]

    @property
    def method(self) -> str:
        return self._fit.method

    @property
    def warnings(self) -> list[str]:
        return self._fit.warnings

    @property
    def notes(self) -> list[str]:
        ended = self.table[self.table[self._column].isna()].groupby("group", sort=False)
        cause = "too few links are at risk" if self._fit.is_corrected else "no link is at risk"
        return self._fit.notes + [
            f"The curve for {group} ends before time {time:.4g}, when {cause}."
            for group, time in ended["time"].min().items()
        ]

    @property
    def _sample(self) -> Sample:
        return self._fit._sample

    @property
    def _method(self) -> Estimator:
        return self._fit._prepared.method

    @cached_property
    def _values(self) -> pd.Series:
        return self.table.set_index(self._keys)[self._column]

    @property
    def _errors(self) -> np.ndarray:
        return self.table["se"].to_numpy()

    def _about(self) -> Facts:
        return self._fit._about()

    def _methods_text(self, what: str) -> str:
        return methods_text(self._fit._prepared, self._fit._outcome._replace(details={}), what)

    def _groups_and_times(self, places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = self.table.iloc[places]
        require_room(len(points), self._sample)
        groups = pd.Index(group_names(self._sample)).get_indexer(points["group"])
        return groups, points["time"].to_numpy()
