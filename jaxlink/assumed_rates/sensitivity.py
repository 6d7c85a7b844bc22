"""`sensitivity`: how the estimates depend on error rates that no review has measured."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from math import prod
from numbers import Real
from operator import length_hint
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.aliases import Label
from jaxlink.assumed_rates.equations import (
    Assumed,
    check_per_time,
    has_follow_up,
    over_rates,
    with_strangers,
)
from jaxlink.assumed_rates.result import Sensitivity, Tried
from jaxlink.core import describe, kernel
from jaxlink.core.checks.support import thin_support
from jaxlink.core.clusters import Degrees, jackknifed_cov, without_each
from jaxlink.core.estimates import Quantities
from jaxlink.core.prepare import Prepared, prepare
from jaxlink.core.request import read_request
from jaxlink.core.route import is_jackknifed
from jaxlink.core.sources import splits_the_covariates
from jaxlink.engine.psi.collapse import representatives, row_codes
from jaxlink.engine.psi.solution import normal_quantile
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed, quoted
from jaxlink.inputs import SENSITIVITY, shows
from jaxlink.linkage.columns import option_columns
from jaxlink.linkage.described import Data, Described, described
from jaxlink.methods.baselines import Naive
from jaxlink.methods.exchanged import Strangers
from jaxlink.model.model import chosen_term
from jaxlink.model.sample import Sample
from jaxlink.tables import columns
from jaxlink.tables.categories import Categories
from jaxlink.tables.labelled import find_groups

# The rates that a sensitivity analysis tries, for each cell of links that share them.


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


# `sensitivity`


Levels = float | str | Sequence[float | str]  # numbers, or the names of columns
Rates = Levels | Mapping[Label, Levels]
_STEPS = np.linspace(0, 1, 11)


class _Unstated(int):
    """A default of 0 that can be told from a 0 that was given."""


_USUAL_RATES, _NONE_MISSED = (0, 0.01, 0.02, 0.05, 0.1), _Unstated(0)


@shows(SENSITIVITY)
def sensitivity(
    formula: str,
    table: Data,
    *,
    mismatch_rate: Rates = _USUAL_RATES,
    missed_rate: Rates = _NONE_MISSED,
    by: str | None = None,
    per_time: bool = False,
    term: str | None = None,
    alpha: float = 0.05,
    family: str = "binomial",
    **options: object,
) -> Sensitivity:
    """Fit a regression under every combination of assumed error rates. It needs no review.

    Args:
        formula: As for `fit`.
        table: As for `fit`.
        mismatch_rate: Shares of the links that are false: a list of numbers or of columns' names.
            By default a few from 0 to 0.1, and the linkage's own if it has one.
        missed_rate: In the same way, shares of the true links that were not found. By default
            the linkage's own, or else 0.
        by: A column whose groups each have their own rates. A list is then tried in each group,
            and a dict gives a list for each.
        per_time: Where a link ends a follow-up, take the chance of a false one as proportional
            to that follow-up's length, and not as the same for every record.
        term: The coefficient of the summary and the plot. By default the first slope.
        alpha: One less the level of the intervals.
        family: As for `fit`.
        **options: [Options of a linkage or of a regression](options.md), but none of a review.

    Returns:
        The estimates at each rate, and the rates at which a conclusion changes.

    Examples:
        >>> found = jl.sensitivity("admitted ~ smoker", jl.example_links(), mismatch_rate=[0, 0.2])
        >>> found.table.query("term == 'smoker'")["coef"].is_monotonic_increasing
        True
    """
    normal_quantile(alpha)
    linkage, frame, own = _without_rates(described(table, options, SENSITIVITY))
    if mismatch_rate is _USUAL_RATES and (stated := own.get("mismatch_rate")) is not None:
        mismatch_rate = [0, stated] if isinstance(stated, str) else sorted([*_USUAL_RATES, stated])
    missed_rate = own.get("missed_rate", 0) if missed_rate is _NONE_MISSED else missed_rate
    request = read_request(formula, linkage, family)
    if splits_the_covariates(request):
        raise JaxlinkError(
            "sensitivity exchanges responses against covariates, and here the link brings some "
            "covariates and not others, or brings the response with them. That needs a review."
        )
    prepared = prepare(request, Assumed())
    sample, inside = prepared.sample, prepared.sample.only_subgroup()
    term = chosen_term(sample.terms, term)
    if per_time:
        check_per_time(sample)
    naive = kernel.converged(kernel.naive(inside), Naive(), inside)
    rows = frame if len(frame) == sample.rows else frame.loc[sample.positions]
    grid = read_grid(rows, sample.linked, by, mismatch_rate, missed_rate)
    labels, points = grid.points()
    varied = [axis for axis in grid.axes if axis.means.max() > 0]
    lines = [point for axis in varied for point in grid.path(axis, _STEPS)]
    rates, sample = np.array([*lines, *points]), sample.with_values(cell=grid.cell)
    if sample.link_is_outcome:
        _require_unlinked(sample, rates)
        sample = with_strangers(sample, per_time=per_time)
    params, cov, degrees = _at_rates(prepared, sample, rates)
    if not (sample.link_is_outcome or sample.has_candidates):
        strangers = Strangers(sample)
        is_out = np.array([strangers.contradict(own[0][grid.cell]) for own in rates])
        params, cov = (
            np.where(is_out[:, None], np.nan, params),
            np.where(is_out[:, None, None], np.nan, cov),
        )

    warnings = [*prepared.warnings, *thin_support(inside.only_links(), naive, by_review=False)]
    if failed := int(np.isnan(params[len(lines) :, 0]).sum()):
        warnings.append(
            f"{failed:,} of the fits have no estimate, since the data do not fit so many false "
            "links to strangers. Such a rate may still be right, if the linker joins lookalikes."
        )
    notes = [*prepared.notes, *sample.choices, *_assumptions(sample, grid, per_time)]
    warn(*warnings)
    steps = [(axis.name, step * axis.means.max()) for axis in varied for step in _STEPS]
    uncorrected = Quantities(pd.Series(naive.params, sample.terms), naive.cov)
    tried = Tried(
        steps=pd.DataFrame(steps, columns=["rate", "at"]),
        points=labels,
        terms=sample.terms,
        params=params,
        cov=cov,
        naive=uncorrected,
        df_resid=degrees,
    )
    texts = notes, warnings, [("Formula", formula), *describe.facts(prepared)]
    return Sensitivity(term, *tried.frames(alpha), sample.model.ratio_name, alpha, *texts, tried)


def _at_rates(
    prepared: Prepared, sample: Sample, rates: np.ndarray
) -> tuple[np.ndarray, np.ndarray, float | None]:
    """The estimates, their covariances, and the degrees of freedom of any clusters or survey."""

    def fitted(rows: Sample) -> tuple[np.ndarray, np.ndarray]:
        return kernel.with_rows(over_rates, prepared.method, rows, (), rates[:, 0], rates[:, 1])[0]

    (params, cov), design = fitted(sample), Degrees(sample, prepared.is_survey)
    if is_jackknifed(prepared):
        sizes = Degrees(prepared.sample, is_survey=False).cluster_sizes
        moves = np.array([fitted(own)[0] - params for own in without_each(sample, sizes)])
        cov = np.array(list(map(jackknifed_cov, moves.swapaxes(0, 1), cov)))
    has_degrees = design.are_needed and np.isfinite(design.of_the_design)
    return params, cov, design.of_the_design if has_degrees else None


def _without_rates(linkage: Described) -> tuple[Described, pd.DataFrame, dict[str, Any]]:
    """With the linkage's own rates apart, each as a number or as a column of the table."""
    options, table, own = dict(linkage.options), linkage.table, {}
    stated = {kind: options.pop(kind) for kind in KINDS if kind in options}
    for kind, (values, source, *_) in option_columns(table, stated).items():
        own[kind] = source if np.ndim(values) else float(values)
        table = table.assign(**{source: values}) if np.ndim(values) else table
    return linkage._replace(options=options), table, own


def _require_unlinked(sample: Sample, rates: np.ndarray) -> None:
    unlinked = np.bincount(sample.cell, ~sample.linked)
    if rates[:, 0, unlinked == 0].any():
        raise JaxlinkError(
            "Every record is linked in some group, so nothing shows what its false links took the "
            "place of. Keep the unlinked records (join --keep-unlinked), or merge groups."
        )


def _assumptions(sample: Sample, grid: Grid, per_time: bool) -> Iterator[str]:
    if sample.link_is_outcome:
        yield "Within a group, false links fall at random on the records that have no true link."
        if has_follow_up(sample):
            yield "Their dates fall evenly over the follow-up, and a longer one draws " + (
                "more of them (per_time)." if per_time else "no more. If it does, give per_time."
            )
    else:
        within = " from its own block" if sample.stated.block is not None else ""
        yield f"A false link is taken to bring a stranger's response{within}."
        if any(axis.name.startswith("missed") and axis.means.any() for axis in grid.axes):
            yield (
                "Missed links only reweight the groups here, so one rate for all changes nothing. "
                "If the link is the outcome, give linked and if_unlinked."
            )
    if sample.has_candidates and not sample.many_links:
        yield "A record's candidates share one link, which is false if none of them is true."
    yield "Each interval takes its rates as exact."
