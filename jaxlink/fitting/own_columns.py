"""The records' own columns z, on which the counts are levelled."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.fitting.request import Request
from jaxlink.formula.design import Design
from jaxlink.formula.formula import Formula
from jaxlink.io import columns
from jaxlink.io.number_text import looks_numeric
from jaxlink.linkage.origins import Origins
from jaxlink.model.levelling import MOST_STRATA
from jaxlink.model.sample import Sample
from jaxlink.model.smoother import MOST_WITH_CUBES


class Sides(NamedTuple):
    """The columns that an analysis names."""

    own: list[str]
    brought: list[str]
    assumed: list[str]  # those of which nothing said

    def notes(self) -> Iterator[str]:
        own, brought = ([n for n in side if n in self.assumed] for side in self[:2])
        parts = [f"{listed(brought, 6)} to come with the link"] if brought else []
        parts += [f"{listed(own, 6)} to be the record's own"] if own else []
        if parts:
            yield f"This takes {', and '.join(parts)}. If not, say what the link brings (brings)."


def sides_of(request: Request, origins: Origins, *, has_own: bool = True) -> Sides:
    """Where nothing says, the response is brought, and the rest are own if there are any."""
    formula, table = request.formula, request.table
    outcomes = formula.outcome_variables(table)[request.model.own_parts :]
    names = dict.fromkeys([*formula.response_variables, *formula.variables, *formula.strata])
    known = {name: origins.is_brought(name) for name in names}
    is_brought = {
        name: name in outcomes or not has_own if said is None else said
        for name, said in known.items()
    }
    return Sides(
        [name for name in names if not is_brought[name]],
        [name for name in names if is_brought[name]],
        [name for name in names if known[name] is None and has_own],
    )


def with_own_columns(
    sample: Sample, request: Request, design: Design, table: pd.DataFrame, own: Sequence[str]
) -> Sample:
    """`table` has the sample's rows with no stand-ins. A kernel takes the covariates by itself."""
    formula, model = request.formula, request.model
    outcomes = formula.outcome_variables(table)
    given = {*formula.response_variables, *formula.variables, *formula.strata} - {*outcomes}
    has_terms = model.has_index and not sample.subgroup_is_brought
    if has_terms and {*own} == given and len(design.columns) <= MOST_WITH_CUBES + 1:
        return sample

    found, left = [], dict.fromkeys(own)
    for term, places in design.places.items() if has_terms else ():
        names = [] if term == "Intercept" else variables_of(term, table)
        if names and {*names} <= {*own}:
            found += [design.columns[at] for at in places]
            left = {name: None for name in left if name not in names}
    found += [column for name in left for column in as_numbers(table, name)]
    found = [np.where(np.isnan(each), np.nanmean(each), each) for each in map(np.float64, found)]
    if len(found) <= MOST_WITH_CUBES:
        return sample.with_values(own=found)
    is_dummy = [bool(np.isin(each, (0, 1)).all()) for each in found]
    return sample.with_values(
        own=[each for each, flag in zip(found, is_dummy, strict=True) if not flag],
        own_levels=[each for each, flag in zip(found, is_dummy, strict=True) if flag] or None,
    )


def variables_of(term: str, table: pd.DataFrame) -> list[str]:
    return Formula.parse(f"~ {term}", table, response=False).variables


def as_numbers(table: pd.DataFrame, name: str) -> list[np.ndarray]:
    """A measurement as it is, or a dummy for each level but the first; or nothing, for an ID."""
    with suppress(JaxlinkError):
        if table[name].iloc[:1000].nunique() <= MOST_STRATA:
            groups = columns.label_column(table, name)
            if len(groups.labels) <= MOST_STRATA:
                blank = np.where(groups.codes < 0, np.nan, 0)
                return [blank + (groups.codes == code) for code in range(1, len(groups.labels))]
    values = _legible(table[name])
    return [values] if np.isnan(values).mean() < 1 else []


def _legible(series: pd.Series) -> np.ndarray:
    """A cell that is no finite number counts as blank, or one slip would cost the whole column."""
    if columns.holds_numbers(series):
        values = np.asarray(columns.stored_numbers(series), float)
    elif np.mean([looks_numeric(str(cell)) for cell in series.dropna().iloc[:100]] or 0) > 0.5:
        text = series.astype(str).str.normalize("NFKC").str.replace(",", ".")
        values = pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)
    else:
        values = np.broadcast_to(np.nan, len(series))
    return np.where(np.isfinite(values), values, np.nan)
