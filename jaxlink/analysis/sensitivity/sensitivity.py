"""`sensitivity`: how the estimates depend on error rates that no review has measured."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.aliases import Label
from jaxlink.analysis.sensitivity.axes import KINDS, Grid, read_grid
from jaxlink.analysis.sensitivity.result import Sensitivity, Tried
from jaxlink.analysis.sensitivity.strangers import check_per_time, has_follow_up, with_strangers
from jaxlink.correction.assumed import Assumed, over_rates
from jaxlink.correction.baselines import Naive
from jaxlink.correction.strangers import Strangers
from jaxlink.engine.psi.solution import normal_quantile
from jaxlink.errors import JaxlinkError, warn
from jaxlink.estimand.estimates import Quantities
from jaxlink.estimand.route import is_jackknifed
from jaxlink.fitting import describe, kernel
from jaxlink.fitting.checks.support import thin_support
from jaxlink.fitting.clusters import Degrees, jackknifed_cov, without_each
from jaxlink.fitting.prepare import Prepared, prepare
from jaxlink.fitting.request import read_request
from jaxlink.fitting.sources import splits_the_covariates
from jaxlink.inputs import SENSITIVITY, shows
from jaxlink.linkage.columns import option_columns
from jaxlink.linkage.described import Data, Described, described
from jaxlink.model.sample import Sample
from jaxlink.model.terms import chosen_term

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

    doubts = [*prepared.warnings, *thin_support(inside.only_links(), naive, by_review=False)]
    if failed := int(np.isnan(params[len(lines) :, 0]).sum()):
        doubts.append(
            f"{failed:,} of the fits have no estimate, since the data do not fit so many false "
            "links to strangers. Such a rate may still be right, if the linker joins lookalikes."
        )
    notes = [*prepared.notes, *sample.choices, *_assumptions(sample, grid, per_time)]
    warn(*doubts)
    steps = [(axis.name, step * axis.means.max()) for axis in varied for step in _STEPS]
    uncorrected = Quantities(pd.Series(naive.params, sample.terms), naive.cov)
    tried = Tried(
        pd.DataFrame(steps, columns=["rate", "at"]),
        labels,
        sample.terms,
        params,
        cov,
        uncorrected,
        degrees,
    )
    remarks = notes, doubts, [("Formula", formula), *describe.facts(prepared)]
    return Sensitivity(term, *tried.frames(alpha), sample.model.ratio_name, alpha, *remarks, tried)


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
