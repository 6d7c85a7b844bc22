"""`mean`, `total` and `quantile`: of every record, though only true links show their values."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxlink.aliases import Names
from jaxlink.analysis.totals import corrected, prepared_for_totals
from jaxlink.correction.estimator import Estimator
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.estimand.estimates import Estimates, Quantities
from jaxlink.estimand.population.means import Population, Values, quantiles
from jaxlink.estimand.result import labels_of
from jaxlink.fitting.checks.selection import predictors_of_a_true_link, thin_groups, uneven_groups
from jaxlink.fitting.counted import Counted
from jaxlink.fitting.groups import Groups, column_names, groups_of
from jaxlink.fitting.prepare import Prepared
from jaxlink.fitting.records.outcome import blank_rows
from jaxlink.fitting.records.overlooked import unlinked_rows
from jaxlink.fitting.records.remarks import record_count
from jaxlink.formula.formula import Formula
from jaxlink.inputs import MEAN, QUANTILE, TOTAL, Input, Kind, LinkageOptions, shows
from jaxlink.io import columns
from jaxlink.io.number_text import looks_numeric
from jaxlink.linkage.columns import option_columns
from jaxlink.linkage.described import Data, Described, described

_NUMBER, _CATEGORY = Input(Kind.NUMBER, "", "finite", np.isfinite), Input(Kind.GROUP, "")
_MOST_LEVELS, _MOST_PREDICTING = 100, 10


class _Estimand(NamedTuple):
    name: str
    estimate: Callable[[Population, Values, list[str]], Quantities]  # given the columns' names
    needs_group_sizes: bool = False


@shows(MEAN)
def mean(
    variables: Names,
    table: Data,
    *,
    by: Names | None = None,
    method: str | Estimator | None = None,
    **options: Unpack[LinkageOptions],
) -> Estimates:
    """Estimate the mean of some columns over all records, as if each had its true link.

    Args:
        variables: A column, or several. One of categories, or "C(name)", gives each level's share.
        table: As for `fit`.
        by: A column of the first file, or several, whose groups each get a mean.
        method: "augmented", the default with a review; "reviewed" or "naive".
        **options: Any [option of a linkage](options.md). With no `link_model`, the records of a
            group are taken to be equally likely to have a true link.

    Returns:
        `Estimates` by group and variable, of which `derive` gives ratios and contrasts.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match", link_model="~ age")
        >>> risks = jl.mean("admitted", links, by="smoker")
        >>> gap = risks.derive(lambda risk: {"difference": risk[1] - risk[0]})
    """
    return _analysed(variables, described(table, options, MEAN), by, method, _MEANS)


@shows(TOTAL)
def total(
    variables: Names,
    table: Data,
    *,
    by: Names | None = None,
    method: str | Estimator | None = None,
    **options: Unpack[LinkageOptions],
) -> Estimates:
    """Estimate the total of some columns over all records, or over the population that they sample.

    Args:
        variables: A column, or several. One of categories, or "C(name)", gives each level's count.
        table: As for `fit`.
        by: As for `mean`.
        method: As for `mean`.
        **options: As for `mean`.

    Returns:
        `Estimates` by group and variable. A note says whom they stand for.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match", link_model="~ age")
        >>> found = jl.total(["admitted", "smoker"], links)
        >>> ratio = found.derive(lambda total: {"ratio": total["admitted"] / total["smoker"]})
    """
    return _analysed(variables, described(table, options, TOTAL), by, method, _TOTALS)


@shows(QUANTILE)
def quantile(
    variable: str,
    table: Data,
    shares: float | Sequence[float] = 0.5,
    *,
    by: Names | None = None,
    method: str | Estimator | None = None,
    **options: Unpack[LinkageOptions],
) -> Estimates:
    """Estimate quantiles of a column over all records, with Woodruff's limits.

    Args:
        variable: A column of numbers.
        table: As for `fit`.
        shares: Each between 0 and 1. By default the median.
        by: As for `mean`.
        method: As for `mean`.
        **options: As for `mean`.

    Returns:
        `Estimates` by group and share: the lowest value that so many records are at or below.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match", link_model="~ age")
        >>> list(jl.quantile("age", links, [0.25, 0.5]).params.index)
        [0.25, 0.5]
    """
    given = np.zeros(1)
    with suppress(TypeError, ValueError):
        given = np.array(shares, float).reshape(-1)
    if not (len(given) and np.all((given > 0) & (given < 1))):
        raise JaxlinkError(f"A quantile's shares lie between 0 and 1, as 0.5 does, not {shares!r}.")

    def estimate(population: Population, values: Values, names: list[str]) -> Quantities:
        if len(names) > 1:
            raise JaxlinkError(f"A quantile is of one column of numbers, not of {listed(names)}.")
        return quantiles(
            population, values, given, population.groups.labelled(share=given.tolist())
        )

    linkage = described(table, options, QUANTILE)
    return _analysed(variable, linkage, by, method, _Estimand("Quantiles", estimate))


def _sums(population: Population, values: Values, names: list[str], as_means: bool) -> Quantities:
    groups = population.groups
    index = (
        groups.labelled() if groups.names and len(names) == 1 else groups.labelled(variable=names)
    )
    return population.estimates(values, index, as_means=as_means)


_MEANS = _Estimand("Means", partial(_sums, as_means=True))
_TOTALS = _Estimand("Totals", partial(_sums, as_means=False), needs_group_sizes=True)


def _analysed(
    variables: Names,
    linkage: Described,
    by: Names | None,
    method: str | Estimator | None,
    what: _Estimand,
) -> Estimates:
    table, rows = linkage.table, len(linkage.table)
    if not (response := [_variable(table, name) for name in column_names(variables)]):
        raise JaxlinkError("Name a column to estimate.")
    # With nothing said, every row is a link and the sample has one stratum.
    options = {
        "linked": np.ones(rows, np.int8),
        "sampling_strata": np.zeros(rows, np.int8),
    } | linkage.options
    warnings = (
        []
        if "linked" in linkage.options
        else list(unlinked_rows(table, "name the column as linked (--linked)."))
    )
    # A model with no terms says that all records link alike, whatever their groups.
    is_of_links = (
        "link_model" in options
        and not Formula.parse(linkage.options["link_model"], table, response=False).variables
    )
    if is_of_links:
        del options["link_model"]
    prepared = prepared_for_totals(
        linkage._replace(options=options), response, column_names(by), method, stands_for_all=True
    )
    groups = groups_of(prepared.rows.table, column_names(by))
    values, names = _values(prepared, response)
    is_unlinked = option_columns(table, {"linked": options["linked"]})["linked"].values == 0
    is_of_links |= bool(is_unlinked.any()) and any(
        blank_rows(table, name)[is_unlinked].all() for name in groups.names
    )
    alike = 0 * groups.codes if is_of_links else groups.codes
    title = f"{what.name} of {', '.join(name for name, _ in response)}"
    prepared.notes.extend([*groups.notes, *_whom(prepared, [] if is_of_links else groups.names)])
    prepared.warnings.extend([*warnings, *thin_groups(prepared.sample, groups)])

    def found_by(counted: Counted) -> Quantities:
        population = Population.of(counted, groups, alike)
        found = replace(what.estimate(population, values, names), title=title)
        if counted.sample is prepared.sample and not counted.sample.link_is_outcome:
            found.warnings.extend(
                predictors_of_a_true_link(
                    prepared, population.counted, values.linked[:_MOST_PREDICTING], alike
                )
            )
            if (
                what.needs_group_sizes
                and groups.names
                and counted.sample.link_terms
                and not is_of_links
            ):
                found.warnings.extend(uneven_groups(counted, groups))
        if (is_bare := found.values.isna()).any():
            found.notes.append(
                f"There is no estimate for {listed(labels_of(found.values.index[is_bare]), 3)}, "
                "for lack of a true link."
            )
        return found

    by_groups = f" by {listed(groups.names)}" if groups.names else ""
    words = f"{title} were estimated{by_groups}, for all records."
    return corrected(prepared, _covariates(prepared, groups, values), found_by, words)


def _variable(table: pd.DataFrame, given: str) -> tuple[str, Input]:
    if (
        isinstance(given, str)
        and given.startswith("C(")
        and not columns.matching_columns(table, given)
    ):
        return columns.find_column(table, given[2:].removesuffix(")").strip("`")), _CATEGORY
    name = columns.find_column(table, given)
    if columns.holds_numbers(table[name]):
        return name, _NUMBER
    own = columns.label_column(table, name)
    # Text that is mostly numbers is read as numbers, so that a slip in it is refused.
    is_numeric = 2 * sum(looks_numeric(str(label)) for label in own.labels[:1000]) >= len(
        own.labels[:1000]
    )
    return name, _NUMBER if is_numeric or columns.as_binary(own) is not None else _CATEGORY


def _values(prepared: Prepared, response: list[tuple[str, Input]]) -> tuple[Values, list[str]]:
    """With a column for each level of a category, and the name of every column."""
    sample, levels = prepared.sample, iter(prepared.rows.columns["y"].levels)
    states = [
        np.atleast_2d(state)
        for state in (sample.y, sample.records.unlinked_response)
        if state is not None
    ]
    found: list[list[np.ndarray]] = [[] for _ in states]
    names: list[str] = []
    for place, (name, kind) in enumerate(response):
        labels = next(levels) if kind is _CATEGORY else []
        if len(labels) > _MOST_LEVELS:
            raise JaxlinkError(
                f"{quoted(name)} has {len(labels):,} categories, and the limit is {_MOST_LEVELS}."
            )
        names += [f"{name}={label}" for label in labels] or [name]
        for own, state in zip(found, states, strict=True):
            own += [1.0 * (state[place] == code) for code in range(len(labels))] or [state[place]]
    return Values(found[0], found[1] if found[1:] else None), names


def _covariates(prepared: Prepared, groups: Groups, values: Values) -> list[np.ndarray]:
    """A stranger's value lies further from what its record's own terms would predict."""
    first, sample, codes = values.linked[0], prepared.sample, groups.codes
    found = [*groups.covariates(first), *values.linked[:_MOST_PREDICTING]]
    residual = (
        first
        - (
            np.bincount(codes, first * sample.linked)
            / np.maximum(np.bincount(codes, sample.linked), 1)
        )[codes]
    )
    if terms := sample.records.link_predictors:
        z = np.array([own - own.mean() for own in terms]) * sample.linked
        residual -= np.linalg.lstsq(z @ z.T, z @ residual)[0] @ z
    return [*found, residual] if terms or groups.names else found


def _whom(prepared: Prepared, alike: list[str]) -> Iterator[str]:
    sample, given = prepared.sample, prepared.rows.columns.get("sampling_weights")
    records = (
        f"all {record_count(sample):,} records of the "
        f"{'subgroup' if 'where' in prepared.rows.columns else 'table'}"
    )
    records += " that have every value" if sample.dropped else ""
    if given is not None:
        size = np.sum(given.values * sample.frequency * sample.record_share)
        records = f"the population of {size:,.0f} that {records} represent"
    yield f"The estimates stand for {records}, whether or not they have a true link."
    if not (sample.link_is_outcome or sample.link_terms):
        within = f" with the same {' and '.join(alike)}" if alike else ""
        yield (
            f"All records{within} are taken as equally likely to have a true link. If not, give "
            "link_model."
        )
        if alike and (sample.has_review or not sample.linked.all()):
            yield (
                f"The groups are taken to be the first file's. If a link brings {listed(alike)}, "
                "give link_model, which may be just '~ 1'."
            )
