"""The results of a study."""

import os
from contextlib import suppress
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError, require_count, warn
from jaxlink.escaping import listed, plain, quoted
from jaxlink.simulation.scenario.expectations import MethodExpectations, expectations, population
from jaxlink.simulation.scenario.scenario import Scenario
from jaxlink.simulation.study.file import recorded_scenario
from jaxlink.simulation.study.folder import read_folder
from jaxlink.simulation.study.plan import StudyPlan, reference_among
from jaxlink.simulation.study.record import StudyRecord, method_of
from jaxlink.simulation.study.replicates import Replicates, draw_replicate
from jaxlink.simulation.study.tables import (
    Results,
    estimates_table,
    failures_table,
    links_table,
    printed,
    summary_table,
)
from jaxlink.simulation.study.whole_files import drawn_files
from jaxlink.tables.write.render import Table

# A variance from quadrature counts as exact only if a rougher rule agrees this closely.
_EXACT_WITHIN = 1e-3


class Study(Results):
    """Every estimate of a study, by scenario, replicate, method and term."""

    def __init__(
        self,
        record: StudyRecord,
        results: list[Replicates],
        plan: StudyPlan | None = None,
        versions: list[dict[str, str]] | None = None,
    ) -> None:
        super().__init__(record, results)
        self.versions, self._plan = versions, plan
        self._summaries: dict[tuple[str, bool, float], pd.DataFrame] = {}

    def reference(self, chosen: str | None = None) -> str:
        """The method that efficiency is measured against."""
        return reference_among(self.methods, self.record.reference if chosen is None else chosen)

    def summary(
        self, *, reference: str | None = None, exact: bool = False, level: float = 0.95
    ) -> pd.DataFrame:
        """A row for each scenario, method and term, measured over the fits that converged.

        Each measure has its Monte Carlo error in `<name>_mcse`. `exact` adds the large-sample
        `exact_se` and `exact_bias` where the scenario has them, at one compilation per method.
        """
        key = self.reference(reference), exact, level
        if key not in self._summaries:
            self._summaries[key] = summary_table(
                self, key[0], self._exact if exact else None, level
            )
        return self._summaries[key].copy()

    def table(
        self, *, reference: str | None = None, exact: bool = False, level: float = 0.95
    ) -> Table:
        """The main measures for reading, as text, Markdown, LaTeX or HTML."""
        summary = self.summary(reference=reference, exact=exact, level=level)
        return printed(self, summary, self.reference(reference), level)

    @cached_property
    def estimates(self) -> pd.DataFrame:
        """A row for each scenario, replicate, method and term."""
        return estimates_table(self)

    def failures(self) -> pd.DataFrame:
        """How many fits failed, by scenario, method and cause, and the first replicate that did."""
        return failures_table(self)

    def replicate(self, number: int, scenario: int | str | None = None) -> pd.DataFrame:
        """One replicate's data, drawn again, with `y`, `x1`, ..., `is_match` and `count`.

        Replicates are numbered from 0. `scenario` is a label or a position.
        """
        require_count(number, "A replicate's number", least=0)
        position = self.position(scenario)
        if number not in self.numbers[position]:
            raise JaxlinkError(f"This study has no replicate {number}. They are numbered from 0.")
        own = self._scenario(position)
        if own.files is not None:
            return drawn_files(own, self.record.seed, int(number)).table
        return links_table(draw_replicate(own, self.record.seed, int(number)))

    def position(self, scenario: int | str | None) -> int:
        """Where a scenario, given by label or position, stands in `scenarios`."""
        labels = self.scenarios
        if scenario is None and len(labels) == 1:
            return 0
        if isinstance(scenario, str) and scenario in labels:
            return labels.index(scenario)
        if isinstance(scenario, int | np.integer) and 0 <= scenario < len(labels):
            return int(scenario)
        raise JaxlinkError(
            f"Choose a scenario by its position, 0 to {len(labels) - 1}, or by its label: "
            f"{listed(labels)}."
            + (f" There is no {quoted(scenario)}." if scenario is not None else "")
        )

    def __repr__(self) -> str:
        return self.table().to_text()

    def _repr_html_(self) -> str:
        return self.table().to_html()

    def _scenario(self, position: int) -> Scenario:
        if self._plan is not None:
            return self._plan.scenarios[position]
        return recorded_scenario(self.record.scenarios[position].settings)

    @cached_property
    def _exact(self) -> dict[tuple[int, str], Any]:
        found: dict[tuple[int, str], MethodExpectations] = {}
        for position in range(len(self.results)):
            try:
                scenario = self._scenario(position)
                with jax.enable_x64(True):
                    if population(scenario.process).method == "Monte Carlo":
                        continue
            except JaxlinkError:
                continue
            for label in self.methods:
                with suppress(JaxlinkError):
                    own = self._plan and self._plan.methods[label]
                    exact = expectations(own or method_of(self.record.methods[label]), scenario)
                    if isinstance(exact, MethodExpectations) and exact.error <= _EXACT_WITHIN:
                        found[position, label] = exact
        return found


def load_study(folder: str | os.PathLike[str]) -> Study:
    """Open the results that `simulate` stored, changing nothing.

    Args:
        folder: What was given to it as `out`.

    Returns:
        The study.

    Examples:
        >>> study = jl.simulate("E", ["naive", "reviewed"], reps=100, out="results")
        >>> jl.load_study("results").summary().equals(study.summary())
        True
    """
    manifest, results, damaged = read_folder(folder)
    study = Study(manifest.study, results, versions=manifest.versions)
    held, wanted = sum(map(len, study.numbers)), manifest.reps * len(results)
    if held < wanted:
        cause = f" Damaged: {listed([path.name for path in damaged])}." if damaged else ""
        warn(
            f"{plain(folder)} holds {held:,} of its {wanted:,} replicates.{cause} "
            "Run the study again to complete it."
        )
    return study
