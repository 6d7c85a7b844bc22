"""`rates` and `smr`: a cohort's events against its person-years, or against a population's."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Unpack, cast

import numpy as np
from scipy import sparse

from jaxlink.aliases import Label, Source
from jaxlink.cohort.cells import beyond_the_last_bands, cohort_of
from jaxlink.cohort.outside_tables import (
    Reference,
    population_rates,
    read_reference,
    reading,
    require_plausible_unit,
    standard_weights,
)
from jaxlink.cohort.person_time import PersonTime, person_time
from jaxlink.cohort.ratios import MortalityRatios, Rates, Ratios
from jaxlink.core.causes import as_outcomes
from jaxlink.core.groups import column_names, groups_of
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.inputs import RATES, SMR, LinkageOptions, shows
from jaxlink.linkage.described import Data, Described, described
from jaxlink.linkage.episodes import Bands, band_names, checked_bands
from jaxlink.methods.estimator import Estimator
from jaxlink.tables.read.table import load_table

# Rates that are standardised directly.


def standardised(
    linkage: Described,
    by: list[str],
    bands: Bands,
    source: Source,
    causes: list[Label] | None,
    method: str | Estimator | None,
) -> Ratios:
    with reading(name := "The standard population"):
        standard = read_reference(load_table(source), linkage.table, "weight", name)
    if list(standard.starts) != ["age"]:
        raise JaxlinkError(f"{standard.name} needs a column age, and cannot have periods.")
    if both := [name for name in standard.levels if name in groups_of(linkage.table[:0], by).names]:
        raise JaxlinkError(f"Rates cannot be both by {listed(both)} and standardised for it.")
    edges = bands.get("age", standard.edges["age"])
    shares = standard_weights(standard, edges)
    others = {s: e for s, e in bands.items() if s != "age"}
    cells = cohort_of(
        linkage,
        by,
        bands=others | {"age": edges},
        cuts={},
        more=[*standard.levels],
        causes=causes,
        method=method,
    )
    groups, table = cells.lexis.groups, cells.prepared.rows.table
    index = groups.labelled(
        **{f"{scale}_band": band_names(own, scale) for scale, own in others.items()}
    )

    # Cells run by the standard's levels, and within those as the estimates do, and then by age.
    codes = standard.level_codes(table) * len(groups.keys) + groups.codes
    finer = groups._replace(codes=codes, keys=[*groups.keys] * len(shares))
    found = person_time(cells.prepared.sample, cells.lexis._replace(groups=finer))
    weights = sparse.vstack(
        [sparse.kron(sparse.eye_array(len(index)), own[:, None]) for own in shares], "csr"
    )
    weights.eliminate_zeros()
    _require_follow_up(found, weights, edges, standard)
    cells.prepared.notes.extend(standard.notes)
    shown = cells._replace(lexis=cells.lexis._replace(bands=others))
    by_groups = f"{shown.in_words}," if shown.in_words else ""
    what = (
        f"Rates{cells.of_cause}{by_groups} were standardised "
        f"directly for {' and '.join([*standard.levels, 'age'])}, in {len(edges) - 1} bands of "
        "attained age."
    )
    return cells.ratios(Rates, "Standardised rates", what, found, index=index, weights=weights)


def _require_follow_up(
    table: PersonTime, weights: sparse.csr_array, edges: np.ndarray, standard: Reference
) -> None:
    states = table.exposure.linked if table.exposure.unlinked is None else table.exposure.unlinked
    by_age = [
        np.reshape(each, (-1, len(edges) - 1)).sum(0) for each in (states.sum(0), weights.sum(1))
    ]
    if len(bare := np.flatnonzero((by_age[0] == 0) & (by_age[1] > 0))):
        raise JaxlinkError(
            f"Nobody was followed at ages {listed([band_names(edges)[at] for at in bare], 3)}, "
            f"which {standard.name.lower()} has. Give wider bands, or only the cohort's ages, with "
            "age."
        )


# `rates` and `smr`


@shows(RATES)
def rates(
    cohort: Data,
    *,
    by: str | Sequence[str] | None = None,
    age: Sequence[float] | None = None,
    period: Sequence[float] | None = None,
    time: Sequence[float] | None = None,
    standard: Source | None = None,
    outcome: Label | Sequence[Label] = None,
    per: float = 1000,
    method: str | Estimator | None = None,
    **options: Unpack[LinkageOptions],
) -> Rates:
    """Estimate a cohort's rate of events, by group and by attained age or period.

    Args:
        cohort: What `Linkage.follow_up` returned; or any linkage with `time` in years and `event`.
        by: A column, or several, whose groups each get a rate.
        age: The edges of bands of attained age, such as [0, 50, 60, inf].
        period: Those of calendar time.
        time: Those of years since entry.
        standard: A table or a file of `age` and `weight`, to standardise the rates to directly.
            Each age starts a band. It may have other columns of the cohort too, such as sex.
        outcome: Count only the events of this cause, or of one of several.
        per: The person-years that a summary and a plot give each rate for.
        method: "augmented", the default with a review; "reviewed" or "naive".
        **options: Any [option of a linkage](options.md).

    Returns:
        `Estimates` in events a person-year, with the last variable running fastest. Their `events`
            and `person_years` are `Estimates` too.

    Examples:
        >>> cohort = jl.example_cohort().follow_up("entered", "died_on", "2020-12-31", birth="born")
        >>> found = jl.rates(cohort, by="smoker", age=[0, 70, np.inf])
        >>> list(found.params.index)
        [(0, '0 to 69'), (0, '70 and over'), (1, '0 to 69'), (1, '70 and over')]
        >>> np.allclose(found.params, found.events.params / found.person_years.params)
        True
    """
    _require_person_years(per)
    linkage = described(cohort, options, RATES)
    causes = None if outcome is None else as_outcomes(outcome, linkage)
    bands = checked_bands(age=age, period=period, time=time)
    if standard is not None:
        found = standardised(
            linkage, by=column_names(by), bands=bands, source=standard, causes=causes, method=method
        )
        return cast(Rates, replace(found, per=per))
    cells = cohort_of(
        linkage, by=column_names(by), bands=bands, cuts={}, more=[], causes=causes, method=method
    )
    what = f"Rates{cells.of_cause} were estimated as events over person-years{cells.in_words}."
    found = cells.ratios(Rates, "Rates", what, person_time(cells.prepared.sample, cells.lexis))
    return cast(Rates, replace(found, per=per))


@shows(SMR)
def smr(
    cohort: Data,
    population: Source,
    *,
    by: str | Sequence[str] | None = None,
    age: Sequence[float] | None = None,
    period: Sequence[float] | None = None,
    time: Sequence[float] | None = None,
    outcome: Label | Sequence[Label] = None,
    per: float | None = None,
    method: str | Estimator | None = None,
    **options: Unpack[LinkageOptions],
) -> MortalityRatios:
    """Estimate standardised mortality ratios: a cohort's events over those that it should expect.

    Args:
        cohort: As for `rates`.
        population: A table or a file with `rate`, in events a person-year, by any of `age`,
            `period` and other columns of the cohort. Each age and period starts a band, and the
            last bands are open.
        by: A column, or several, whose groups each get a ratio.
        age: The edges of bands of attained age, to give a ratio for each.
        period: Those of calendar time.
        time: Those of years since entry.
        outcome: As for `rates`. The population's rates must then be of that cause, or have a
            column `cause` to pick them by.
        per: The person-years that the population's rates are for, such as 100_000. By default 1,
            and rates that seem to be in another unit are refused.
        method: As for `rates`.
        **options: Any [option of a linkage](options.md).

    Returns:
        `Estimates`, whose `observed` and `expected` are `Estimates` too. Their `pvalues` test an
            SMR of 1.

    Examples:
        >>> cohort = jl.example_cohort().follow_up("entered", "died_on", "2020-12-31", birth="born")
        >>> population = {"age": [0, 60, 75], "rate": [0.003, 0.012, 0.05]}
        >>> found = jl.smr(cohort, population, by="smoker")
        >>> bool(found.params[1] > found.params[0])
        True
    """
    linkage = described(cohort, options, SMR)
    bands = checked_bands(age=age, period=period, time=time)
    causes = None if outcome is None else as_outcomes(outcome, linkage)
    reference = population_rates(population, linkage, causes)
    if per is not None:
        _require_person_years(per)
        reference = reference._replace(values=reference.values / per)
    cells = cohort_of(
        linkage,
        by=column_names(by),
        bands=bands,
        cuts=reference.edges,
        more=[*reference.levels],
        causes=causes,
        method=method,
    )
    codes = reference.level_codes(cells.prepared.rows.table)
    table = person_time(
        cells.prepared.sample, cells.lexis, lambda rows, at: reference.at(codes[rows], at)
    )
    if per is None:
        require_plausible_unit(cells.prepared.sample, table)
    cells.prepared.notes.extend([*reference.notes, *beyond_the_last_bands(cells, reference)])
    matched = ", ".join([*reference.levels, *reference.starts]) or "nothing else"
    what = (
        f"Standardised mortality ratios{cells.of_cause} were estimated{cells.in_words}. Expected "
        f"events came from population rates by {matched}, which were taken as exact."
    )
    found = cells.ratios(MortalityRatios, "Standardised mortality ratios", what, table)
    return cast(MortalityRatios, found)


def _require_person_years(per: object) -> None:
    if not (isinstance(per, Real) and 0 < float(per) < np.inf):
        raise JaxlinkError(f"per is a number of person-years, such as 1000, and not {per!r}.")
