"""`tabulate`: proportions and two-way tables, corrected for false links."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import product
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxlink.analysis.shares import for_shares
from jaxlink.correction.augmented.estimator import Augmented
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import quoted
from jaxlink.estimand.table.cells import Cells, ExchangedCells
from jaxlink.estimand.table.independence import pearson_test, rao_scott_test, sparse_cells
from jaxlink.estimand.table.tabulation import Tabulation
from jaxlink.fitting import describe, kernel
from jaxlink.fitting.checks.unsure import Decided, remark_on_unsure_answers
from jaxlink.fitting.link_effects import from_kernel, if_planning, on_parameters
from jaxlink.fitting.methods_text import methods_text
from jaxlink.fitting.prepare import Prepared, prepare
from jaxlink.fitting.records.remarks import record_count
from jaxlink.fitting.request import Request
from jaxlink.fitting.run import run
from jaxlink.formula.formula import Formula
from jaxlink.inputs import RATE_INPUTS, SURVEY_INPUTS, TABULATE, LinkageOptions, shows
from jaxlink.linkage.described import Data, described
from jaxlink.model.sample import Sample

_MOST_CELLS = 400
_FEWEST_IN_A_CELL = 5
# With none of these, independence shows in the table as it was observed.
_NEED_RAO_SCOTT = {
    "review",
    "block",
    *SURVEY_INPUTS,
    "record",
    "link_model",
    "missed_rate",
}


@shows(TABULATE)
def tabulate(
    row: str, col: Any = None, table: Data | None = None, **options: Unpack[LinkageOptions]
) -> Tabulation:
    """Cross two columns, or with `tabulate(row, table)` count one, correcting for false links.

    It needs a review; or a `mismatch_rate`, if `col` is what a false link brings from a stranger.

    Args:
        row: The column whose values make the rows.
        col: The column whose values make the columns, if there is one.
        table: As for `fit`.
        **options: Any [option of a linkage](options.md).

    Returns:
        Each cell's share, with `row_shares`, `column_shares` and a test of independence.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match", score="match_weight")
        >>> found = jl.tabulate("smoker", "admitted", links)
        >>> risks = found.row_shares.derive(lambda p: {"risk ratio": p[1, 1] / p[0, 1]})
        >>> bool(risks.params["risk ratio"] > risks.naive.params["risk ratio"])
        True
    """
    col, data = (None, col) if table is None else (col, table)
    linkage = described(data, options, TABULATE).preferring("review", RATE_INPUTS)
    formula = Formula.listing([name for name in (row, col) if name is not None], linkage.table)
    if len(set(names := formula.response_variables)) < len(names):
        raise JaxlinkError(f"{quoted(names[0])} cannot be crossed with itself.")
    # Weights that favour sure links would change the margins.
    methods = for_shares(linkage, None, Augmented(weighted=False), ExchangedCells())
    prepared, axes = _in_cells(
        prepare(Request(formula, Cells(len(names)), linkage), *methods), names
    )
    kept, outcome, doubts, *_ = run(prepared).without_coefficients()
    sample, shares, cov = kept.sample, outcome.params, outcome.cov
    naive, naive_cov = outcome.naive or kernel.naive(sample)[:2]

    def refitted(decided: Sample) -> Decided:
        other = kernel.solved(kept.method, decided).params
        return Decided(other, f"a share moves by up to {np.abs(other - shares).max():.2g}")

    cells = [" and ".join(map(str, cell[: len(names)])) for cell in product(*axes)]
    stands = shares, np.sqrt(np.abs(np.diag(cov))), cells
    remark_on_unsure_answers(sample, kept.rows.columns, refitted, stands, kept.notes, doubts)
    notes, shape = list(describe.notes(kept, outcome)), tuple(map(len, axes))
    if shares.min() < 0:
        notes.append("A share below zero is too small to tell from zero, or the rate is too high.")
    observed, test = np.round(naive.reshape(shape) * record_count(sample), 6), None
    if min(shape) > 1:
        is_plain = _NEED_RAO_SCOTT.isdisjoint(linkage.options)
        test = pearson_test(observed) if is_plain else rao_scott_test(shares.reshape(shape), cov)
        doubts += sparse_cells(observed, None if is_plain else shares, cov)
    if few := np.count_nonzero(observed < _FEWEST_IN_A_CELL):
        notes.append(
            f"{few:,} of the cells hold fewer than {_FEWEST_IN_A_CELL} links, so their standard "
            "errors and limits mean little."
        )
    warn(*doubts)
    of_records = sample.records.linked is not None
    return Tabulation(
        pd.DataFrame(shares.reshape(shape), *axes),
        pd.DataFrame(naive.reshape(shape), *axes),
        cov,
        test,
        record_count(sample),
        notes,
        doubts,
        _facts=describe.facts(kept, outcome),
        _naive_cov=None if np.array_equal(naive, shares) else naive_cov,
        _effects=if_planning(
            lambda slopes: from_kernel(on_parameters, kept, outcome, shares, slopes[None])
        ),
        _words=methods_text(kept, outcome, f"The shares of {' by '.join(names)} were estimated."),
        _title="Shares of all records" if of_records else "Shares of the true links",
    )


def _in_cells(prepared: Prepared, names: Sequence[str]) -> tuple[Prepared, list[pd.Index]]:
    """With the response as the number of a cell, among the categories that occur."""
    sample, axes, cells = prepared.sample, [], np.array(0)
    states = [sample.y, sample.records.unlinked_response][: 1 + sample.link_is_outcome]
    variables = np.stack([np.atleast_2d(state) for state in states], axis=1).astype(int)
    # Of a row outside the subgroup, only what it may bring to a false link matters.
    variables[:-1, :, ~sample.in_subgroup] = variables[:-1, :, [sample.in_subgroup.argmax()]]
    for name, codes, labels in zip(
        names, variables, prepared.rows.columns["y"].levels, strict=True
    ):
        present, places = np.unique(codes, return_inverse=True)
        axes.append(pd.Index([labels[code] for code in present], name=name))
        cells = cells * len(present) + places.reshape(codes.shape)
    shape = [1, *map(len, axes)][-2:]
    if (count := shape[0] * shape[1]) > _MOST_CELLS:
        raise JaxlinkError(f"The table would have {count:,} cells; the limit is {_MOST_CELLS}.")
    own, *unlinked = np.asarray(cells, float)
    sample = sample.with_values(y=own, unlinked_response=unlinked[0] if unlinked else None)
    sample = replace(sample, model=Cells(len(names), *shape))
    return prepared._replace(sample=sample), [*axes, pd.Index(["proportion"])][:2]
