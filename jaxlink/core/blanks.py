"""What to say of the rows that are dropped for a missing value."""

import ast
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import pairwise

import numpy as np
import pandas as pd

from jaxlink.core.request import Request
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.formula.formula import any_of
from jaxlink.formula.grammar import column_names
from jaxlink.inputs import Kind
from jaxlink.tables import columns

Missing = Mapping[str, np.ndarray]  # by column, the rows that lack it

# Blanks go with an outcome where they keep this little of its rows, against the share that they
# keep of the others, and chance would hardly do that.
_LEAST_KEPT, _CHANCE = 0.7, 1e-6
_RANGES, _GLANCE = 10, 20_000  # of a number, and the rows that they are cut by
_MANY_BLANKS = 0.25
_FILL_IN = (
    "If a blank means that nothing happened, as it may for a survivor, fill it in: with a code of "
    "its own, a zero, or the time to the end of follow-up."
)


def dropped_note(table: pd.DataFrame, missing: Missing) -> list[str]:
    parts, any_words = [], False
    for name, rows in missing.items():
        cells = table[name][rows].dropna().astype(str).str.strip() if name in table else []
        words = sorted(set(cells) - {""})
        parts.append(
            f"{rows.sum():,} for {quoted(name)}" + (f" ({listed(words, 3)})" if words else "")
        )
        any_words |= bool(words)
    way_out = (
        " To keep such a word as a category, read its column with --verbatim." if any_words else ""
    )
    return [f"Rows dropped for a missing value: {', '.join(parts)}.{way_out}"] if parts else []


def biased_losses(
    request: Request, missing: Missing, y: np.ndarray | list[np.ndarray], counts: np.ndarray
) -> list[str]:
    """Blanks that go with the response `y`, or stand for one of its values."""
    formula, model, table = request.formula, request.model, request.table
    if not missing:
        return []
    if formula.is_list:
        names = formula.response_variables
        return list(_telling_blanks(table, missing, names, counts, suspects=names))
    part, is_flag = formula.response_parts[-1], model.response[-1].kind is Kind.FLAG
    kept = (y[-1] if isinstance(y, list) else y)[(counts > 0) & ~any_of(dict(missing), len(table))]
    # A status, a count or a cause may have no value for "none", which is then left blank.
    lacks_zero = np.min(kept, initial=np.inf) == 1 and not np.any(kept % 1)
    picks_codes = any(isinstance(n, ast.Eq | ast.NotEq | ast.In) for n in ast.walk(part.tree))
    is_suspect = picks_codes or (lacks_zero and (is_flag or model.name == "poisson"))
    suspects = [columns.find_column(table, name) for name in column_names(part) if is_suspect]
    allowed = 0.01 if lacks_zero else _MANY_BLANKS
    outcomes = formula.outcome_variables(table)
    return list(_telling_blanks(table, missing, outcomes, counts, suspects, allowed))


def _telling_blanks(
    table: pd.DataFrame,
    missing: Missing,
    outcomes: Sequence[str],
    counts: np.ndarray,
    suspects: Sequence[str],
    allowed: float = _MANY_BLANKS,
) -> Iterator[str]:
    """Columns whose blanks go with an outcome, and `suspects` with more blanks than are `allowed`.

    `counts` says how much each row counts.
    """
    ranges = {name: _ranges(table, name) for name in outcomes if missing.keys() - {name}}
    for name, blank in missing.items():
        others = {other: each for other, each in ranges.items() if other != name}
        found = next(_ties(counts, blank, others), "")
        if not found and name in suspects and counts @ blank > allowed * counts.sum():
            found = f"{counts @ blank / counts.sum():.0%} of the rows"
        if found:
            yield (
                f"{quoted(name)} is missing in {found}. Leaving those rows out may bias the "
                f"results badly. {_FILL_IN}"
            )


def _ties(
    counts: np.ndarray, blank: np.ndarray, outcomes: Mapping[str, tuple[np.ndarray, list[str]]]
) -> Iterator[str]:
    for name, (codes, words) in sorted(outcomes.items(), key=lambda item: len(item[1][1])):
        sizes, lost = (np.bincount(codes + 1, each)[1:] for each in (counts, counts * blank))
        with np.errstate(all="ignore"):
            own, rest = lost / sizes, (lost.sum() - lost) / (sizes.sum() - sizes)
        for at in sorted(np.flatnonzero(1 - own < _LEAST_KEPT * (1 - rest)), key=lambda i: -own[i]):
            from scipy.stats import hypergeom

            if hypergeom.sf(lost[at] - 1, sizes.sum(), lost.sum(), sizes[at]) < _CHANCE:
                where = f"the rows where {quoted(name)} is {words[at]}"
                yield f"{own[at]:.0%} of {where}, against {rest[at]:.0%} of the others"


def _ranges(table: pd.DataFrame, name: str) -> tuple[np.ndarray, list[str]]:
    """A code for each row, or -1, and what each code means. Many numbers are cut into ranges."""
    if table[name].iloc[:: 1 + len(table) // _GLANCE].nunique() > _RANGES:
        with suppress(JaxlinkError):
            return _cut(columns.numeric_column(table, name))
    groups = columns.label_column(table, name)
    return groups.codes, list(map(quoted, groups.labels))


def _cut(values: np.ndarray) -> tuple[np.ndarray, list[str]]:
    known = values[~np.isnan(values)]
    some = np.append(known[:: 1 + len(known) // _GLANCE], known.min())
    lows = np.unique(np.quantile(some, np.arange(_RANGES) / _RANGES, method="higher"))
    words = [f"from {low:.4g} to under {high:.4g}" for low, high in pairwise(lows)]
    codes = np.where(np.isnan(values), -1, np.digitize(values, lows) - 1)
    return codes, [*words, f"{lows[-1]:.4g} or more"]
