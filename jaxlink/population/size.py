"""`population_size`: capture-recapture from two or three linked lists."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations, product
from numbers import Real
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxlink.aliases import Source
from jaxlink.core import describe
from jaxlink.core.counted import Counted, at_face_value
from jaxlink.core.estimates import Quantities
from jaxlink.core.groups import Groups, column_names, groups_of
from jaxlink.core.methods_text import CITATION
from jaxlink.engine.by_rows import by_cell
from jaxlink.engine.index import linear_index
from jaxlink.engine.psi.solution import normal_quantile
from jaxlink.engine.psi.solve import solve
from jaxlink.errors import JaxlinkError, first_true, warn
from jaxlink.escaping import label, listed, plain, quoted
from jaxlink.formula.formula import Formula
from jaxlink.inputs import POPULATION_SIZE, LinkageOptions, shows
from jaxlink.linkage.described import Data, described
from jaxlink.methods.baselines import Naive
from jaxlink.methods.estimator import NO_OUTCOME, Estimator
from jaxlink.population.overlap import ListPairs, closing, lists_in, with_ids_alike
from jaxlink.tables import columns
from jaxlink.tables.categories import find_levels
from jaxlink.tables.read.table import load_table

# A population's size from the overlaps of its lists, by a log-linear model.


_POISSON = linear_index(lambda eta, row: row["count"] - jnp.exp(eta))


class LogLinear(NamedTuple):
    """Its margins are the sizes of the lists, of each pair's overlap, and of any triple overlap."""

    lists: list[str]
    x: np.ndarray  # by cell, for those of the people on at least one list
    to_cells: np.ndarray  # from the margins, by inclusion and exclusion

    @staticmethod
    def of(lists: list[str], model: str | None) -> "LogLinear":
        cells = np.array(list(product([1, 0], repeat=len(lists))))[:-1]
        table = pd.DataFrame(cells, columns=lists)
        x = np.column_stack([np.ones(len(cells)), cells])
        if model is not None:
            more = Formula.parse(f"~ {str(model).removeprefix('~')}", table, response=False).design(
                table
            )
            x = np.unique(np.column_stack([x, *more.columns]), axis=1)[:, ::-1]
        elif len(lists) == 3:
            x = np.column_stack([x, *(a * b for a, b in combinations(cells.T, 2))])
        if np.linalg.matrix_rank(x) < x.shape[1] or x[:, 0].min() < 1:
            raise JaxlinkError(
                f"The model {quoted(model)} has more terms than {len(lists)} lists can show. "
                "Nothing can reveal how all of them depend on each other, so leave that term out."
            )
        subsets = [own for size in (1, 2, 3) for own in combinations(range(len(lists)), size)]
        return LogLinear(
            lists, x, np.linalg.inv([cells[:, own].all(axis=1) * 1.0 for own in subsets])
        )

    @property
    def has_terms(self) -> bool:
        """Whether any lists depend on each other."""
        return bool(self.x.shape[1] > 1 + len(self.lists))

    @property
    def independence(self) -> str:
        """The model in which none do, as a message quotes it."""
        return quoted(" + ".join(own if own.isidentifier() else f"`{own}`" for own in self.lists))

    def fitted(self, margins: np.ndarray, group: str) -> "Size":
        cells = self.to_cells @ margins
        if (
            margins.min() < 0
            or (margins[: len(self.lists)] < margins[len(self.lists) :].max()).sum()
            > len(self.lists) - 2
        ):
            raise JaxlinkError(
                f"An overlap{plain(group)} is below zero, or above the size of its list, among "
                f"{listed(self.lists)}. Check the sizes and the rates, or review more links."
            )
        start = np.linalg.lstsq(self.x, np.log(np.maximum(cells, 0.5)))[0]
        found = solve(_POISSON, start, {"x": self.x, "count": cells})
        if not found.converged and self.has_terms:
            raise JaxlinkError(
                f"There is no estimate{plain(group)} with lists that depend on each other, since "
                "nobody is left on some combination of them. Name a smaller model, with fewer "
                f"pairs that depend or with none, as in {self.independence}; or merge groups."
            )
        if not found.converged:
            raise JaxlinkError(
                f"There is no estimate{plain(group)}, since some lists share nobody, or one lies "
                "within another. Merge groups, or use a simpler model."
            )
        means, missed = np.exp(self.x @ found.params), float(np.exp(found.params[0]))
        inverse = np.linalg.inv((self.x.T * means) @ self.x)
        slopes = (1 + missed * self.x @ inverse[0]) @ self.to_cells
        return Size(cells.sum(), missed, missed + missed**2 * inverse[0, 0], slopes)


class Size(NamedTuple):
    seen: float
    missed: float
    by_capture: float  # the variance if the overlaps were known
    slopes: np.ndarray  # of the size, in each margin


@dataclass(frozen=True, eq=False)
class AboveThoseSeen:
    """Chao's limits: the number of people on no list is taken as log-normal."""

    seen: np.ndarray
    missed: np.ndarray
    variance: np.ndarray

    def __call__(self, _: Quantities, alpha: float) -> np.ndarray:
        factor = np.exp(normal_quantile(alpha) * np.sqrt(np.log1p(self.variance / self.missed**2)))
        return self.seen + self.missed * np.array([1 / factor, factor])


class PopulationSize(Quantities):
    """Its size, for each group."""

    @property
    def seen(self) -> pd.Series:
        """How many different people are on the lists."""
        assert isinstance(self.limits, AboveThoseSeen)
        return pd.Series(self.limits.seen, self.values.index)

    def _frame(self, alpha: float) -> pd.DataFrame:
        return super()._frame(alpha).assign(seen=self.seen)

    def _numbers(self) -> dict[str, Any]:
        return super()._numbers() | {"seen": self.seen}


# `population_size`


_OF_LISTS = "the population was closed, each list holds only its members and each of them once"


@shows(POPULATION_SIZE)
def population_size(
    linkages: Data | list[Data] | tuple[Data, ...],
    sizes: Source,
    *,
    model: str | None = None,
    by: str | Sequence[str] | None = None,
    missed_audit_size: float | None = None,
    method: str | Estimator | None = None,
    **options: Unpack[LinkageOptions],
) -> PopulationSize:
    """Estimate how many people there are, from how far two or three lists of them overlap.

    Args:
        linkages: One for two lists, or one for each pair of three. Each has a row for a link, and
            an ID column named for each of its two lists.
        sizes: Each list's number of people, by its name. With `by`, a dict of the groups' numbers
            for each; or a table or a file with the columns of `by`, and one for each list.
        model: For three lists, the pairs that depend on each other, as in "a*b + c". By default
            every pair does. With "a + b + c" none does, which a `mismatch_rate` above 0 needs.
        by: A column of every table of pairs, or several, whose groups each get a size.
        missed_audit_size: How many true pairs each `missed_rate` was estimated from. By default the
            rate is taken as exact.
        method: "augmented", the default with a review; "reviewed" or "naive".
        **options: [Options of a linkage](options.md), for all of them: a review or a
            `mismatch_rate`, and a `missed_rate`.

    Returns:
        `Estimates` of the size, whose `seen` is the number of different people on the lists.

    Examples:
        >>> pairs = {"census": range(400), "survey": range(400)}
        >>> both = jl.Linkage(pairs, mismatch_rate=0.05, missed_rate=0.05)
        >>> found = jl.population_size([both], sizes={"census": 1000, "survey": 800})
        >>> round(found.params["size"])
        2000
    """
    if missed_audit_size is not None and not (
        isinstance(missed_audit_size, Real) and missed_audit_size >= 1
    ):
        raise JaxlinkError(f"missed_audit_size is a number of pairs, not {missed_audit_size!r}.")
    groups, lists, counts = _sizes(sizes, column_names(by))
    given = linkages if isinstance(linkages, list | tuple) else [linkages]
    found = [described(own, options, POPULATION_SIZE) for own in given]
    known = {lists_in(own.table, lists): own for own in found}
    if len(found) != len(known) or known.keys() != set(combinations(lists, 2)):
        needed = [" and ".join(own) for own in combinations(lists, 2)]
        raise JaxlinkError(f"Give one linkage for each of {listed(needed)}.")
    pairs = [
        ListPairs.of(known[own], lists, groups.names, method)
        for own in combinations(lists, 2)
        if len(known[own].table)
    ]
    if not pairs:
        raise JaxlinkError("There is no estimate, since the lists share nobody.")
    pairs = with_ids_alike(pairs, dict(zip(lists, counts.sum(axis=0), strict=True)))
    study = _Study(
        LogLinear.of(lists, model),
        groups,
        counts,
        pairs,
        [_group_codes(own, groups) for own in pairs],
    )
    if study.model.has_terms and any(own.rate("mismatch_rate").any() for own in pairs):
        raise JaxlinkError(
            "A mismatch_rate cannot correct three lists that may depend on each other. The size "
            "then rests on who is on all three, and a stated rate does not say how many of those "
            "links are false. Give a review in its place or, if the lists are independent, name "
            f"the model {study.model.independence}."
        )

    def counts_of(own: ListPairs, at: int) -> Counted:
        within = groups._replace(codes=study.codes[at])
        return own.counted(within, closing(own, pairs[:at] + pairs[at + 1 :]))

    counted = [counts_of(own, at) for at, own in enumerate(pairs)]
    result = study.estimate(counted, missed_audit_size)
    if any(own.prepared.with_unsure_decided() for own in pairs):
        versions = [own.prepared.with_unsure_decided() or 2 * [own.prepared] for own in pairs]
        extremes = [
            [counts_of(pairs[at]._replace(prepared=own), at) for at, own in enumerate(decided)]
            for decided in zip(*versions, strict=True)
        ]
        result = result.between([study.estimate(own, missed_audit_size) for own in extremes])
    if any(own.rates or own.prepared.method.is_correction for own in pairs):
        plain = study._replace(pairs=[own._replace(rates={}) for own in pairs])
        result = result.beside(
            plain.estimate([at_face_value(Naive(), own.prepared.sample) for own in pairs], None)
        )

    notes = list(_notes(study, model, missed_audit_size))
    warnings: list[str] = []
    for own in pairs:
        said, warned = [*own.prepared.notes, *describe.unsure_answers(own.prepared)], own.warnings()
        start = f"For {own.name}: " if len(lists) > 2 else ""
        notes += [start + each for each in said]
        warnings += [start + each for each in warned]
    warn(*warnings)
    facts = [
        (f"On {name}", f"{size:,.0f}") for name, size in zip(lists, counts.sum(axis=0), strict=True)
    ]
    facts += [(f"Links of {own.name}", _links_in_words(own)) for own in pairs]
    words = (
        f"The size of the population was estimated by a log-linear model of {len(lists)} lists. "
        f"{' '.join(f'{name}: {value}.' for name, value in facts)} "
        f"{' '.join(_notes(study, model, missed_audit_size))} {CITATION}"
    )
    return result.described(facts=facts, notes=notes, warnings=warnings, in_words=words)


class _Study(NamedTuple):
    model: LogLinear
    groups: Groups
    sizes: np.ndarray  # by group and list
    pairs: list[ListPairs]
    codes: list[np.ndarray]  # each link's group

    def estimate(self, counted: list[Counted], missed_audit_size: float | None) -> PopulationSize:
        count = len(self.sizes)
        index = self.groups.labelled() if self.groups.names else pd.Index(["size"])
        true = [
            own.counts.value / (1 - pairs.rate("missed_rate"))
            for own, pairs in zip(counted, self.pairs, strict=True)
        ]
        overlaps: dict[tuple[str, ...], np.ndarray] = {
            own: np.zeros(count) for own in combinations(self.model.lists, 2)
        }
        for pairs, codes, own in zip(self.pairs, self.codes, true, strict=True):
            overlaps[tuple(pairs.ids)] = np.bincount(codes, own, count)
        on_third = self._on_the_third_list(true)
        # Each list gives an estimate of those on all three, in which two tables' links take part.
        triple = (
            sum(
                np.bincount(codes, own * more, count)
                for codes, own, more in zip(self.codes, true, on_third, strict=True)
            )
            / 2
        )
        margins = np.column_stack(
            [self.sizes, *overlaps.values(), *([triple] if len(overlaps) > 1 else [])]
        )
        names = [f" in {label(key)}" if key else "" for key in self.groups.keys]
        seen, missed, by_capture, slopes = map(
            np.array, zip(*map(self.model.fitted, margins, names), strict=True)
        )
        cov = np.diag(by_capture)
        for at, (pairs, codes) in enumerate(zip(self.pairs, self.codes, strict=True)):
            place = len(self.model.lists) + list(overlaps).index(tuple(pairs.ids))
            each = slopes[codes, place] + slopes[codes, -1] * on_third[at]
            cov += pairs.variance(counted[at], by_cell(codes, each, count), missed_audit_size)
        limits = AboveThoseSeen(seen, missed, np.diag(cov))
        return PopulationSize(
            pd.Series(seen + missed, index), cov, title="Size of the population", limits=limits
        )

    def _on_the_third_list(self, true: list[np.ndarray]) -> list[np.ndarray]:
        """For each link, a third of the true links that its two records have to the other list."""
        found = [np.zeros(len(own)) for own in true]
        for at, pairs in enumerate(self.pairs):
            for other, counts in zip(self.pairs, true, strict=True):
                for name in pairs.ids.keys() & other.ids.keys() if other is not pairs else ():
                    by_record = pd.Series(counts).groupby(other.ids[name]).sum()
                    found[at] += by_record.reindex(pairs.ids[name], fill_value=0).to_numpy() / 3
        return found


def _sizes(given: object, by: list[str]) -> tuple[Groups, list[str], np.ndarray]:
    if isinstance(given, Mapping) and not by:
        given = {name: [size] for name, size in given.items()}
    elif isinstance(given, Mapping) and all(
        isinstance(own, Mapping | pd.Series) for own in given.values()
    ):
        given = pd.DataFrame(given)
    try:
        if isinstance(given, pd.DataFrame) and not all(
            columns.matching_columns(given, name) for name in by
        ):
            given = given.rename_axis(by).reset_index()
        table = load_table(given)
        of_groups = [columns.find_column(table, name) for name in by]
        lists = [name for name in table if name not in of_groups and _has_a_number(table[name])]
        sizes = np.transpose([columns.numeric_column(table, name) for name in lists])
    except (ValueError, TypeError) as error:
        each = ", for each group" if by else ""
        raise JaxlinkError(f"sizes must give each list's number of people{each}. {error}") from None
    if len(lists) not in (2, 3):
        raise JaxlinkError(
            f"sizes must have a number for two or three lists, not for {len(lists)}: "
            f"{listed(lists)}."
        )
    if not np.all(sizes > 0):
        row, at = np.argwhere(~(sizes > 0))[0]
        where = f" in row {row + 1}" if by else ""
        raise JaxlinkError(f"sizes needs a number above 0 for {quoted(lists[at])}{where}.")
    is_blank = any(columns.missing_cells(table, name) is not None for name in by)
    if is_blank or len((groups := groups_of(table, by)).keys) < len(table):
        raise JaxlinkError(
            "sizes must have one row for each group. If it has several, name their column with by."
        )
    return groups, lists, sizes[np.argsort(groups.codes)]


def _has_a_number(column: pd.Series) -> bool:
    """A column of remarks is no list."""
    return bool(column.dropna().astype(str).str.contains(r"\d").any())


def _group_codes(pairs: ListPairs, groups: Groups) -> np.ndarray:
    own = groups_of(pairs.prepared.rows.table, groups.names)
    places = np.array(
        find_levels(list(map(label, own.keys)), list(map(label, groups.keys)))
        if groups.names
        else [0]
    )
    if (at := first_true(places < 0)) is not None:
        raise JaxlinkError(
            f"sizes has nothing for {quoted(label(own.keys[at]))}, which the links of {pairs.name} "
            "have."
        )
    return places[own.codes]


def _links_in_words(pairs: ListPairs) -> str:
    sample, found = pairs.prepared.sample, [f"{pairs.prepared.sample.count():,}"]
    if pairs.prepared.method.is_correction:
        rate = describe.false_link_rate(pairs.prepared, NO_OUTCOME)
        found.append(f"{rate:.1%} false by a review of {sample.count(sample.reviewed):,}")
    elif "mismatch_rate" in pairs.rates:
        found.append(f"{pairs.rate('mismatch_rate').mean():.1%} stated to be false")
    return ", ".join(
        [*found, f"{pairs.rate('missed_rate').mean():.1%} of true pairs taken as missed"]
    )


def _notes(study: _Study, model: str | None, missed_audit_size: float | None) -> Iterator[str]:
    within = f", within each {' and '.join(study.groups.names)}" if study.groups.names else ""
    if not study.model.has_terms:
        dependence = "being on one list does not change the chance of being on another"
    elif model is None:
        dependence = "any two lists depend on each other in the same way on and off the third"
    else:
        dependence = f"the lists depend on each other only as in {model}"
    yield f"This assumes that {_OF_LISTS}, and that {dependence}{within}."
    yield "If the same people tend to be missed by every list, the size is too low."
    if any("missed_rate" in own.rates for own in study.pairs):
        source = (
            f"an estimate from {missed_audit_size:,g} true pairs" if missed_audit_size else "exact"
        )
        yield (
            "The limits allow for the capture and for the errors of linkage, with the missed rate "
            f"as {source}."
        )
    if len(study.pairs) > 1 and any(own.rate("mismatch_rate").any() for own in study.pairs):
        yield (
            "A link is taken as equally likely to be false whether or not the third list confirms "
            "it. A review needs no such assumption."
        )
