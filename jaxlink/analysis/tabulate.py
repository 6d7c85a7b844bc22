"""`tabulate`: proportions and two-way tables, corrected for false links."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxlink.correction.chambers import AtStatedRates
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import quoted
from jaxlink.estimand.route import analyse
from jaxlink.estimand.table.independence import pearson_test, rao_scott_test, sparse_cells
from jaxlink.estimand.table.tabulation import Shares, Tabulation
from jaxlink.fitting.prepare import Prepared, prepare
from jaxlink.fitting.request import listing
from jaxlink.inputs import SURVEY_INPUTS, TABULATE, Input, Kind, LinkageOptions, shows
from jaxlink.linkage.described import Data, described

_CATEGORY = Input(Kind.GROUP, "category")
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
    linkage = described(data, options, TABULATE)
    response = [(name, _CATEGORY) for name in (row, col) if name is not None]
    request = listing(linkage, response, own_parts=len(response) - 1)
    if len(set(names := request.formula.response_variables)) < len(names):
        raise JaxlinkError(f"{quoted(names[0])} cannot be crossed with itself.")
    prepared = prepare(request, None, AtStatedRates())
    found = analyse(_shares_of(prepared, names), prepared)
    return _tested(found, is_plain=_NEED_RAO_SCOTT.isdisjoint(linkage.options))


def _tested(found: Tabulation, *, is_plain: bool) -> Tabulation:
    """With the test of independence, and what to say of sparse cells."""
    observed, notes = np.round(found.naive.params.to_numpy() * found.nobs, 6), list(found.notes)
    if found.values.min() < 0:
        notes.append("A share below zero is too small to tell from zero, or the rate is too high.")
    if few := np.count_nonzero(observed < _FEWEST_IN_A_CELL):
        notes.append(
            f"{few:,} of the cells hold fewer than {_FEWEST_IN_A_CELL} links, so their standard "
            "errors and limits mean little."
        )
    if min(observed.shape) == 1:
        return replace(found, notes=notes)
    test = pearson_test(observed)
    if not is_plain:
        tests = [
            rao_scott_test(own.params.to_numpy(), own.cov, found.df_resid)
            for own in (found, *found.extremes)
        ]
        test = max(tests, key=lambda each: each.pvalue)
    doubts = list(sparse_cells(observed, None if is_plain else found.values.to_numpy(), found.cov))
    warn(*doubts, stacklevel=4)
    return replace(found, test=test, notes=notes, warnings=[*found.warnings, *doubts])


def _shares_of(prepared: Prepared, names: Sequence[str]) -> Shares:
    """Among the categories that occur."""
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
    words = f"The shares of {' by '.join(names)} were estimated."
    return Shares(cells, [*axes, pd.Index(["proportion"])][:2], words)
