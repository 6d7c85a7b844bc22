"""`mean`, `total` and `quantile`: of every record, though only true links show their values."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple, Unpack

import numpy as np
import pandas as pd

from jaxlink.aliases import Names
from jaxlink.core.blanks import biased_losses
from jaxlink.core.checks.support import thin_groups
from jaxlink.core.counted import Clue
from jaxlink.core.estimates import Estimates
from jaxlink.core.groups import Groups, column_names, groups_of
from jaxlink.core.prepare import Prepared, prepare
from jaxlink.core.records.unlinked import blank_rows
from jaxlink.core.request import listing
from jaxlink.core.route import analyse
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.inputs import MEAN, QUANTILE, TOTAL, Input, Kind, LinkageOptions, shows
from jaxlink.linkage.columns import marked, option_columns
from jaxlink.linkage.described import Data, Described, described
from jaxlink.linkage.if_unlinked import named_columns
from jaxlink.methods.estimator import Estimator
from jaxlink.population.averages import Means, Quantiles, Variable
from jaxlink.tables import columns
from jaxlink.tables.date_text import mostly_dates, mostly_durations
from jaxlink.tables.number_text import looks_numeric

_NUMBER, _CATEGORY = Input(Kind.NUMBER, "", "finite", np.isfinite), Input(Kind.GROUP, "")
_MOST_LEVELS = 100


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
        by: A column, or several, whose groups each get a mean.
        method: "augmented", the default with a review; "reviewed" or "naive".
        **options: Any [option of a linkage](options.md).

    Returns:
        `Estimates` by group and variable, of which `derive` gives ratios and contrasts.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match")
        >>> risks = jl.mean("admitted", links, by="smoker")
        >>> gap = risks.derive(lambda risk: {"difference": risk[1] - risk[0]})
    """
    read = _read(variables, described(table, options, MEAN), by, method)
    return analyse(read.sums("Means"), read.prepared)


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
        >>> links = jl.Linkage(jl.example_links(), review="is_match")
        >>> found = jl.total(["admitted", "smoker"], links)
        >>> ratio = found.derive(lambda total: {"ratio": total["admitted"] / total["smoker"]})
    """
    read = _read(variables, described(table, options, TOTAL), by, method)
    return analyse(read.sums("Totals", as_totals=True), read.prepared)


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
        >>> links = jl.Linkage(jl.example_links(), review="is_match")
        >>> list(jl.quantile("age", links, [0.25, 0.5]).params.index)
        [0.25, 0.5]
    """
    given = np.zeros(1)
    with suppress(TypeError, ValueError):
        given = np.array(shares, float).reshape(-1)
    if not (len(given) and np.all((given > 0) & (given < 1))):
        raise JaxlinkError(f"A quantile's shares lie between 0 and 1, as 0.5 does, not {shares!r}.")

    read = _read(variable, described(table, options, QUANTILE), by, method)
    if len(read.labels) > 1:
        raise JaxlinkError(
            "A quantile is of one column of numbers, not of several or of categories."
        )
    estimand = Quantiles(read.variables[0], read.groups, given, *read.words("Quantiles"))
    return analyse(estimand, read.prepared)


class _Read(NamedTuple):
    prepared: Prepared
    names: list[str]
    variables: list[Variable]
    labels: list[str]  # of each number, and of each level of a category
    groups: Groups

    def words(self, what: str) -> tuple[str, str]:
        """A title, and a sentence for a paper."""
        title, by = f"{what} of {', '.join(self.names)}", self.groups.names
        return title, f"{title} were estimated{f' by {listed(by)}' if by else ''}."

    def sums(self, what: str, *, as_totals: bool = False) -> Means:
        groups, labels = self.groups, self.labels
        is_one = groups.names and len(labels) == 1
        index = groups.labelled() if is_one else groups.labelled(variable=labels)
        return Means(self.variables, groups, index, *self.words(what), as_totals=as_totals)


def _read(
    variables: Names, linkage: Described, by: Names | None, method: str | Estimator | None
) -> _Read:
    if not (response := [_variable(linkage.table, name) for name in column_names(variables)]):
        raise JaxlinkError("Name a column to estimate.")
    names = [name for name, _ in response]
    blanks = dict(_blanks(linkage, names))
    filled = linkage.table.copy(deep=False)
    for name, rows in blanks.items():
        filled[name] = filled[name].mask(rows, _typical(filled[name][~rows]))
    request = listing(
        linkage._replace(table=filled), response, column_names(by), stands_for_all=True
    )
    prepared = prepare(request, method, for_rates=None)
    sample, groups = prepared.sample, groups_of(prepared.rows.table, column_names(by))

    counts = np.zeros(len(filled))
    counts[sample.positions] = sample.only_subgroup().frequency * (
        sample.linked | sample.link_is_outcome
    )
    lost = {name: rows & (counts > 0) for name, rows in blanks.items() if counts[rows].any()}
    fate = "count as unlinked records" if sample.link_terms else "are left out of its estimates"
    prepared.notes.extend(
        f"{r.sum():,} rows lack a value of {quoted(n)}, and {fate}." for n, r in lost.items()
    )
    prepared.warnings.extend(biased_losses(request.with_table(linkage.table), lost, [], counts))
    prepared.warnings.extend(thin_groups(sample.only_subgroup(), groups))
    return _Read(prepared, names, *_variables(prepared, response, blanks, groups), groups)


def _blanks(linkage: Described, names: list[str]) -> Iterator[tuple[str, np.ndarray]]:
    """Each variable's own blank rows, but for those that `if_unlinked` should fill."""
    table, options = linkage.table, linkage.options
    stated = named_columns(table, options.get("if_unlinked", {}))
    read = option_columns(table, {name: options[name] for name in options.keys() & {"linked"}})
    is_unlinked = np.broadcast_to(~marked(read, "linked", True), len(table))
    for name in names:
        rows = blank_rows(table, name)
        if is_unlinked.any() and rows[is_unlinked].all():  # Those are no blanks of its own.
            rows = rows & ~is_unlinked & (not stated)
        if name not in stated and rows.any() and not rows[~is_unlinked].all():
            yield name, rows


def _typical(values: pd.Series) -> object:
    """A stand-in that does not depend on the order of the rows."""
    ranked = values.dropna().sort_values(
        key=None if values.dtype.kind in "iufb" else lambda s: s.astype(str)
    )
    return ranked.iloc[len(ranked) // 2]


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
    if table[name].dtype == "category":
        return name, _CATEGORY if columns.as_binary(own) is None else _NUMBER
    if mostly_dates(own.labels) or mostly_durations(own.labels):
        raise JaxlinkError(
            f"{quoted(name)} holds dates or durations. Turn it into a number first, such as a "
            f"count of days. For the share at each value, write C({name})."
        )
    # Text that is mostly numbers is read as numbers, so that a slip in it is refused.
    is_numeric = 2 * sum(looks_numeric(str(label)) for label in own.labels[:1000]) >= len(
        own.labels[:1000]
    )
    return name, _NUMBER if is_numeric or columns.as_binary(own) is not None else _CATEGORY


def _variables(
    prepared: Prepared, response: list[tuple[str, Input]], blanks: dict, groups: Groups
) -> tuple[list[Variable], list[str]]:
    """With a column for each level of a category, and the name of every column."""
    sample, levels = prepared.sample, iter(prepared.rows.columns["y"].levels)
    states = [sample.y, sample.records.unlinked_response]
    linked, unlinked = (None if own is None else np.atleast_2d(own) for own in states)
    assert linked is not None
    found, names = [], []
    for place, (name, kind) in enumerate(response):
        labels = next(levels) if kind is _CATEGORY else []
        if len(labels) > _MOST_LEVELS:
            raise JaxlinkError(
                f"{quoted(name)} has {len(labels):,} categories, and the limit is {_MOST_LEVELS}."
            )
        names += [f"{name}={label}" for label in labels] or [name]
        own, other = (
            None if each is None else _spread_out(each[place], len(labels))
            for each in (linked, unlinked)
        )
        is_known = ~blanks[name][sample.positions] if name in blanks else np.ones(sample.rows, bool)
        clue = (Clue.of_category if labels else Clue.of_number)(linked[place], groups)
        found.append(Variable(own, other, is_known, clue))  # type: ignore[arg-type]
    return found, names


def _spread_out(values: np.ndarray, levels: int) -> list[np.ndarray]:
    return [1.0 * (values == code) for code in range(levels)] or [values]
