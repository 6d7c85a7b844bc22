"""`tabulate`: proportions and two-way tables, corrected for false links."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, Unpack

import jax
import numpy as np
import pandas as pd

from jaxlink.analysis import kernel
from jaxlink.analysis.checks.clusters import few_clusters
from jaxlink.analysis.checks.review import linker_scores, review_design
from jaxlink.analysis.checks.unsure import Decided, if_unsure_were_decided
from jaxlink.analysis.dropped import telling_blanks
from jaxlink.analysis.prepare import Rows
from jaxlink.analysis.read import Column, option_columns, read_options
from jaxlink.analysis.records.overlooked import unlinked_rows
from jaxlink.analysis.stated import (
    check_ranges,
    checked_arrays,
    false_safe_links,
    review_notes,
    with_scores_filled,
)
from jaxlink.analysis.summary import weighting_facts
from jaxlink.correction import thin_review
from jaxlink.correction.augmented.estimator import Augmented
from jaxlink.correction.baselines import Naive
from jaxlink.correction.chambers import Chambers
from jaxlink.correction.estimator import Estimator
from jaxlink.correction.methods import unusable
from jaxlink.correction.tables import pearson_test, rao_scott_test, sparse_cells, unmixed
from jaxlink.engine.psi.solution import ChiSquareTest, normal_quantile
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import quoted
from jaxlink.inputs import TableOptions, shows
from jaxlink.io import columns
from jaxlink.io.read.table import load_table
from jaxlink.io.write.render import Summarised, Table
from jaxlink.model.cells import Cells
from jaxlink.model.sample import Sample
from jaxlink.runtime.kernels import run_kernel

_MOST_CELLS = 400
_FEWEST_IN_A_CELL = 5


@dataclass(frozen=True, eq=False, repr=False)
class Tabulation(Summarised):
    """`proportions` are shares of all true links. `cov` follows them row by row.

    `test` is of independence, and None for a single variable.
    """

    proportions: pd.DataFrame
    naive: pd.DataFrame
    cov: np.ndarray
    test: ChiSquareTest | None
    nobs: int
    notes: list[str]
    warnings: list[str]
    _weighting: Sequence[tuple[str, str]] = ()

    @property
    def bse(self) -> pd.DataFrame:
        errors = np.sqrt(np.maximum(np.diag(self.cov), 0)).reshape(self.proportions.shape)
        return pd.DataFrame(errors, self.proportions.index, self.proportions.columns)

    def table(self, alpha: float = 0.05) -> pd.DataFrame:
        """A row for each cell: `proportion`, `se`, `lower`, `upper` and `naive`."""
        share, error = self.proportions.to_numpy().ravel(), self.bse.to_numpy().ravel()
        lower, upper = np.clip(share + np.outer([-1, 1], normal_quantile(alpha) * error), 0, 1)
        found = {"proportion": share, "se": error, "lower": lower, "upper": upper}
        axes = [axis for axis in self.proportions.axes if axis.name is not None]
        return pd.DataFrame(
            found | {"naive": self.naive.to_numpy().ravel()}, pd.MultiIndex.from_product(axes)
        )

    def summary(self, alpha: float = 0.05) -> Table:
        level = f"{100 * (1 - alpha):g}%"
        names = {"se": "SE", "lower": f"{level} lower", "upper": f"{level} upper"}
        frame = self.table(alpha).rename(columns=names)
        labels = frame.index.to_frame(index=False).astype(str)
        notes = [f"Test of independence: {self.test.in_words()}."] if self.test else []
        notes += [*self.notes, *(f"Warning: {warning}" for warning in self.warnings)]
        shown = pd.concat([labels, frame.reset_index(drop=True)], axis=1)
        facts = [*self._weighting, ("Links used", f"{self.nobs:,}")]
        return Table("Shares of the true links", facts, shown, notes)

    def to_dict(self) -> dict[str, Any]:
        """Plain Python values, as `--json` prints them."""
        cells = [
            {"cell": list(map(str, cell)), **row}
            for cell, row in self.table().to_dict("index").items()
        ]
        rest = {name: getattr(self, name) for name in ("nobs", "notes", "warnings")}
        return {"cells": cells, "test": self.test and self.test._asdict(), **rest}


@shows(TableOptions)
def tabulate(
    row: str, col: Any = None, table: Any = None, **options: Unpack[TableOptions]
) -> Tabulation:
    """Cross two columns, or with `tabulate(row, table)` count one, correcting for false links.

    Give a `review`; or a `mismatch_rate`, if `row` and `col` come from different files and false
    links join strangers within each `block`.
    """
    col, table = (None, col) if table is None else (col, table)
    given, frame = read_options(options, TableOptions, "tabulate", table), load_table(table)
    method = _method(given)
    names = [columns.find_column(frame, name) for name in (row, col) if name is not None]
    if len(set(names)) < len(names):
        raise JaxlinkError(f"{quoted(names[0])} cannot be crossed with itself.")
    rows, sample, axes = _sample(frame, names, given)
    read = rows.columns
    notes = [*rows.notes, *(note for column in read.values() for note in column.notes)]
    doubts = [*rows.warnings, *(w for column in read.values() for w in column.warnings)]
    doubts += few_clusters(sample)
    doubts += unlinked_rows(frame.loc[sample.positions], "leave them out of the table.")
    shape = len(axes[0]), len(axes[1])
    observed = np.bincount(
        sample.arrays["y"].astype(int), sample.weights, shape[0] * shape[1]
    ).reshape(shape)
    if "mismatch_rate" in given:
        shares, cov = _from_rates(method.settled_on(sample)[1], shape)
        notes.append("False links are taken to join strangers, at the stated rate.")
    else:
        shares, cov = _from_review(method, sample)
    if "review" in given:
        notes += review_notes(read, safe_unseen=True)
        cells = [" and ".join(map(str, cell[: len(names)])) for cell in product(*axes)]
        stands = shares, np.sqrt(np.abs(np.diag(cov))), cells
        unsure = if_unsure_were_decided(sample, read, partial(_refitted, method, shares), *stands)
        notes, doubts = notes + unsure.notes, doubts + unsure.warnings
        doubts += [*thin_review.cautions(sample), *false_safe_links(read)]
        doubts += review_design(sample.review_pool(), linker_scores(rows))
    elif "mismatch_rate" not in given:
        doubts.append("No review or error rate was given, so nothing is corrected.")
    if shares.min() < 0:
        notes.append("A share below zero is too small to tell from zero, or the rate is too high.")
    test = None
    if min(shape) > 1:
        is_plain = not given.keys() & {"review", "block", "cluster", "sampling_weights"}
        test = pearson_test(observed) if is_plain else rao_scott_test(shares.reshape(shape), cov)
        doubts += sparse_cells(observed, None if is_plain else shares, cov)
    if few := np.count_nonzero(observed < _FEWEST_IN_A_CELL):
        notes.append(
            f"{few:,} of the cells hold fewer than {_FEWEST_IN_A_CELL} links, so their standard "
            "errors and limits mean little."
        )
    warn(*doubts)
    corrected, naive = (
        pd.DataFrame(each.reshape(shape), *axes) for each in (shares, observed / observed.sum())
    )
    return Tabulation(
        corrected, naive, cov, test, sample.count(), notes, doubts, weighting_facts(read)
    )


def _method(given: dict[str, Any]) -> Estimator:
    if {"review", "mismatch_rate"} <= given.keys():
        raise JaxlinkError("Give a review or a mismatch_rate, not both.")
    # Efficiency weights would change the margins.
    method = (
        Chambers()
        if "mismatch_rate" in given
        else Augmented(weighted=False)
        if "review" in given
        else Naive()
    )
    for name in sorted(unusable(method, given)):
        needed = "a mismatch_rate" if name == "block" else "a review"
        raise JaxlinkError(f"In a table, {name} goes with {needed}.")
    return method


def _sample(
    frame: pd.DataFrame, names: list[str], given: dict[str, Any]
) -> tuple[Rows, Sample, list[pd.Index]]:
    groups, read = (
        [columns.label_column(frame, name) for name in names],
        option_columns(frame, given),
    )
    complete = np.all([group.codes >= 0 for group in groups], axis=0)
    kept = np.flatnonzero(complete & (read["weights"].values != 0 if "weights" in read else True))
    if not len(kept):
        raise JaxlinkError("No row has a value in every column of the table, and a weight.")
    present, codes = zip(
        *(np.unique(g.codes[kept], return_inverse=True) for g in groups), strict=True
    )
    axes = [
        pd.Index([g.labels[c] for c in p], name=n)
        for g, p, n in zip(groups, present, names, strict=True)
    ]
    axes = [*axes, pd.Index(["proportion"])][:2]
    if (cells := len(axes[0]) * len(axes[1])) > _MOST_CELLS:
        raise JaxlinkError(f"The table would have {cells:,} cells; the limit is {_MOST_CELLS}.")
    merged = tuple(
        columns.merged_note(n, g) for n, g in zip(names, groups, strict=True) if g.merged
    )
    cell = codes[0] * len(axes[1]) + (codes[1] if len(codes) > 1 else 0)
    missing = {n: g.codes < 0 for n, g in zip(names, groups, strict=True) if g.codes.min() < 0}
    counts = np.fmax(read["weights"].values, 0) if "weights" in read else np.ones(len(frame))
    doubts = list(telling_blanks(frame, missing, names, counts, suspects=names))
    read = with_scores_filled({name: column.at(kept) for name, column in read.items()})
    read["y"] = Column(cell.astype(float), " by ".join(names), warnings=merged)
    dropped = int(np.sum(~complete))
    notes = [
        *frame.attrs["notes"],
        *[f"Rows dropped for a missing value: {dropped:,}."] * bool(dropped),
    ]
    model = Cells(len(axes[0]), len(axes[1]))
    check_ranges(frame.iloc[kept], read, model)
    arrays, labels = checked_arrays(read, safe_unseen=True)
    sample = Sample(
        model=model,
        arrays=arrays | {"x": [np.ones(len(kept))]},
        terms=["Intercept"],
        response_name=read["y"].source,
        positions=frame.index[kept],
        labels=labels,
    )
    return Rows(frame.iloc[kept], read, dropped, {}, notes, doubts), sample, axes


def _from_review(method: Estimator, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    outcome = kernel.run(*method.settled_on(sample))
    if outcome.status != Status.CONVERGED:
        raise JaxlinkError(method.failure_in_words(Status(outcome.status)))
    return outcome.params, outcome.cov


def _refitted(method: Estimator, shares: np.ndarray, sample: Sample) -> Decided:
    other = _from_review(method, sample)[0]
    return Decided(other, f"a share moves by up to {np.abs(other - shares).max():.2g}")


def _from_rates(sample: Sample, shape: tuple[int, int]) -> tuple[np.ndarray, np.ndarray]:
    block = sample.arrays.get("block", np.zeros(sample.rows, int))
    cells, blocks = shape[0] * shape[1], block.max() + 1
    counts = np.bincount(
        block * cells + sample.arrays["y"].astype(int), sample.frequency, blocks * cells
    )
    rates, audited = np.zeros(blocks), np.zeros(blocks)
    rates[block], audited[block] = (
        sample.arrays["mismatch_rate"],
        sample.arrays.get("audit_size", np.inf),
    )
    counts = counts.reshape(blocks, *shape).astype(float)
    with jax.enable_x64(True):
        return run_kernel(unmixed, (), counts, rates, rates * (1 - rates) / audited)  # type: ignore[no-any-return]
