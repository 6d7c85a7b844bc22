"""The rates that a sensitivity analysis tries, for each cell of links that share them."""

from collections.abc import Iterator, Mapping
from itertools import product
from math import prod
from numbers import Real
from operator import length_hint
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.engine.psi.counts import representatives, row_codes
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.io import columns
from jaxlink.io.categories import Categories
from jaxlink.io.labelled import find_groups

KINDS = ("mismatch_rate", "missed_rate")
_MOST_CELLS, _MOST_POINTS = 1000, 2000


class Axis(NamedTuple):
    name: str  # such as "mismatch_rate", or "mismatch_rate[sex=F]" for one group
    labels: list[float | str]  # a number or a column's name for each level
    rates: np.ndarray  # by level, kind and cell
    means: np.ndarray  # each level's mean rate, among the links that it is for


class Grid(NamedTuple):
    axes: list[Axis]
    cell: np.ndarray

    def points(self) -> tuple[pd.DataFrame, np.ndarray]:
        """Every combination of levels: their labels, and their rates by kind and cell."""
        labels = pd.DataFrame(product(*(a.labels for a in self.axes)), columns=self.names)
        return labels, np.array([sum(each) for each in product(*(a.rates for a in self.axes))])

    def path(self, along: Axis, steps: np.ndarray) -> list[np.ndarray]:
        """One rate at these shares of its highest level, with the others at their lowest."""
        held = sum(axis.rates[axis.means.argmin()] for axis in self.axes if axis is not along)
        return [held + step * along.rates[along.means.argmax()] for step in steps]

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self.axes]


def read_grid(table: pd.DataFrame, linked: np.ndarray, by: str | None, *rates: Any) -> Grid:
    """`rates` are those of each kind: a list, or with `by` a list for each group."""
    groups = None if by is None else columns.label_column(table, by)
    if groups is not None and (groups.codes < 0).any():
        row = columns.row_number(table.index, groups.codes.argmin())
        raise JaxlinkError(f"{quoted(by)} is missing in row {row}, so no rate applies there.")
    parts = [
        (name, place, inside, [(each, _rate(table, linked, kind, each)) for each in levels])
        for place, (kind, given) in enumerate(zip(KINDS, rates, strict=True))
        for name, inside, levels in _levels(kind, given, table, groups, by)
    ]
    if prod(len(levels) for *_, levels in parts) > _MOST_POINTS:
        across = f" across the {len(groups.labels):,} groups of {quoted(by)}" if groups else ""
        raise JaxlinkError(
            f"Every combination of rates{across} is a fit, and the limit is {_MOST_POINTS:,} fits. "
            "Give fewer rates, or fewer groups."
        )
    varying = [values for *_, levels in parts for _, values in levels if np.ndim(values)]
    cell = row_codes(varying + ([groups.codes] if groups else []), len(table), _MOST_CELLS)
    if cell is None:
        raise JaxlinkError(f"Rates may differ between {_MOST_CELLS:,} groups at most.")
    axes, shown = [], representatives(cell)
    for name, place, inside, levels in parts:
        each = np.array([np.broadcast_to(values * inside, len(table)) for _, values in levels])
        by_cell = np.zeros((len(levels), len(KINDS), len(shown)))
        by_cell[:, place] = each[:, shown]
        if not (own := linked & inside).any():
            raise JaxlinkError(f"No record in the group of {name} is linked, so it has no rate.")
        axes.append(Axis(name, [label for label, _ in levels], by_cell, each[:, own].mean(axis=1)))
    return Grid(axes, cell)


def _levels(
    kind: str, given: Any, table: pd.DataFrame, groups: Categories | None, by: str | None
) -> Iterator[tuple[str, Any, list]]:
    """For each axis: its name, the rows that it is for, and its levels."""
    if isinstance(given, Mapping):
        if groups is None or by is None:
            raise JaxlinkError(f"{kind} is given by group: name the groups' column with by (--by).")
        places = find_groups(table, by, groups, list(given))
        if sorted(places) != list(range(len(groups.labels))):
            raise JaxlinkError(
                f"{kind} needs rates for each of the groups {listed(groups.labels, 12)}, and has "
                f"them for {listed(list(given), 12)}."
            )
        by_code = dict(zip(places, given.values(), strict=True))
    elif groups is None or _listed(kind, given) == [0]:
        yield kind, True, _listed(kind, given)
        return
    else:
        by_code = dict.fromkeys(range(len(groups.labels)), given)
    for code, label in enumerate(groups.labels):
        yield f"{kind}[{by}={label}]", groups.codes == code, _listed(kind, by_code[code])


def _listed(kind: str, given: Any) -> list[float | str]:
    is_one = isinstance(given, str) or not np.iterable(given)
    if not is_one and length_hint(given) > _MOST_POINTS:
        raise JaxlinkError(f"{kind} lists too many rates: the limit is {_MOST_POINTS:,} fits.")
    levels = [given] if is_one else list(given)
    if not levels or not all(isinstance(level, str | Real) for level in levels):
        raise JaxlinkError(f"{kind} is a list of rates or of columns' names, not {given!r}.")
    return list(dict.fromkeys(each if isinstance(each, str) else float(each) for each in levels))


def _rate(table: pd.DataFrame, linked: np.ndarray, kind: str, level: float | str) -> Any:
    values: Any = columns.numeric_column(table, level) if isinstance(level, str) else level
    if not np.ndim(values):
        if not 0 <= values < 1:
            raise JaxlinkError(f"{kind} must be at least 0 and below 1, not {values:g}.")
        return values
    if (outside := ~((values >= 0) & (values < 1))).any():
        found = values[outside.argmax()]
        raise JaxlinkError(
            f"{kind} must be at least 0 and below 1, but row "
            f"{columns.row_number(table.index, outside.argmax())} of {quoted(level)} "
            + ("is missing." if np.isnan(found) else f"holds {found:g}.")
            + (
                " An unlinked record needs its group's rate too."
                if not linked[outside.argmax()]
                else ""
            )
        )
    return values
