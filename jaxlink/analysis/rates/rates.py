"""`rates` and `smr`: a cohort's events against its person-years, or against a population's."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Unpack, cast

import numpy as np

from jaxlink.aliases import Label, Source
from jaxlink.analysis.causes import as_outcomes
from jaxlink.analysis.rates.population import population_rates, require_plausible_unit
from jaxlink.analysis.rates.standardised import standardised
from jaxlink.analysis.rates.study import beyond_the_last_bands, study_of
from jaxlink.correction.estimator import Estimator
from jaxlink.errors import JaxlinkError
from jaxlink.estimand.rates.person_time import person_time
from jaxlink.estimand.rates.ratios import MortalityRatios, Rates
from jaxlink.fitting.groups import column_names
from jaxlink.inputs import RATES, SMR, LinkageOptions, shows
from jaxlink.linkage.described import Data, described
from jaxlink.linkage.episodes import checked_bands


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
        found = standardised(linkage, column_names(by), bands, standard, causes, method)
        return cast(Rates, replace(found, per=per))
    study = study_of(linkage, column_names(by), bands, {}, [], causes, method)
    what = f"Rates{study.of_cause} were estimated as events over person-years{study.in_words}."
    found = study.ratios(Rates, "Rates", what, person_time(study.prepared.sample, study.lexis))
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
    study = study_of(
        linkage, column_names(by), bands, reference.edges, [*reference.levels], causes, method
    )
    codes = reference.level_codes(study.prepared.rows.table)
    table = person_time(
        study.prepared.sample, study.lexis, lambda rows, at: reference.at(codes[rows], at)
    )
    if per is None:
        require_plausible_unit(study.prepared.sample, table)
    study.prepared.notes.extend([*reference.notes, *beyond_the_last_bands(study, reference)])
    matched = ", ".join([*reference.levels, *reference.starts]) or "nothing else"
    what = (
        f"Standardised mortality ratios{study.of_cause} were estimated{study.in_words}. Expected "
        f"events came from population rates by {matched}, which were taken as exact."
    )
    found = study.ratios(MortalityRatios, "Standardised mortality ratios", what, table)
    return cast(MortalityRatios, found)


def _require_person_years(per: object) -> None:
    if not (isinstance(per, Real) and 0 < float(per) < np.inf):
        raise JaxlinkError(f"per is a number of person-years, such as 1000, and not {per!r}.")
