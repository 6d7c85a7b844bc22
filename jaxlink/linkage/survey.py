"""A survey's strata and margins, worked out on the whole table before any row is left out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.engine.psi.counts import representatives
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed
from jaxlink.linkage.columns import Column
from jaxlink.linkage.margins import population_of, raked
from jaxlink.linkage.rows import Rows
from jaxlink.linkage.rules import check_ranges

SURVEY_ARRAYS = ("sampling_strata", "stratum_units", "on_margins", "with_margins")  # as in `Survey`
_DESIGN = ("weights", "sampling_weights", "sampling_strata", "cluster", "record")
_EXTREME = 10  # times the mean factor, or a tenth of it
_OF_SHARES = "The margins are shares, so the weights keep their sum, which is taken as exact."


def is_survey(options: Mapping[str, Any]) -> bool:
    return bool(options.keys() & {"sampling_strata", "calibrate"})


def with_survey(whole: Rows, options: Mapping[str, Any], *, always: bool = False) -> Rows:
    """With clusters nested in their strata, raked weights, and the columns of a `Survey`.

    With `always`, a table that has no such design is taken as one stratum.
    """
    if not (always or is_survey(options)):
        return whole
    read, frequency, rows = dict(whole.columns), whole.frequency, len(whole.table)
    check_ranges(whole.table.index, {name: read[name] for name in _DESIGN if name in read})
    strata = read.setdefault("sampling_strata", Column(np.zeros(rows, int), "one stratum", ["all"]))
    if "cluster" in read:
        own = read["cluster"]
        codes, distinct = pd.factorize(
            strata.values * len(own.labels or ()) + own.values, sort=True
        )
        read["cluster"] = own._replace(values=codes, labels=list(range(len(distinct))))
    unit = next((read[name].values for name in ("cluster", "record") if name in read), None)
    units = _units_by_stratum(strata, unit, frequency, "cluster" if "cluster" in read else "record")
    read["stratum_units"] = Column(units[strata.values], strata.source)
    if "calibrate" not in options:
        return whole._replace(columns=read)

    record = read["record"].values if "record" in read else None
    share = 1 if record is None else 1 / np.bincount(record)[record]
    given = read.get("sampling_weights", Column(np.ones(rows), "equal"))
    margins, weights = options["calibrate"], frequency * share * given.values
    size = population_of(margins, weights.sum(), np.sum(frequency * share))
    factor, z = raked(whole.table, margins, weights, size or weights.sum())
    on_margins = np.linalg.solve((z * weights) @ z.T, z) / factor
    each = z * (share * given.values * factor)
    spread = _about_stratum_means(each, frequency, strata.values, unit, units)
    with_margins = spread - (spread * frequency) @ each.T @ on_margins / 2
    read["on_margins"], read["with_margins"] = (
        Column(list(own), "calibrate") for own in (on_margins, with_margins)
    )
    read["sampling_weights"] = _raked_column(given, factor, list(margins), are_shares=not size)
    return whole._replace(columns=read)


def _units_by_stratum(
    strata: Column, unit: np.ndarray | None, frequency: np.ndarray, word: str
) -> np.ndarray:
    if unit is None:
        units = np.bincount(strata.values, frequency)
    else:
        of_unit = strata.values[representatives(unit)]
        if (of_unit[unit] != strata.values).any():
            raise JaxlinkError(
                "sampling_strata varies within a record. It must describe the record."
            )
        units = np.bincount(of_unit, np.bincount(unit, frequency) > 0)
    if lonely := np.flatnonzero(units == 1).tolist():
        raise JaxlinkError(
            f"There is only one {word} in stratum "
            f"{listed([(strata.labels or [])[at] for at in lonely])}, so its variance is unknown. "
            "Merge it with a similar stratum."
        )
    return np.maximum(units, 2)


def _about_stratum_means(
    values: np.ndarray,
    frequency: np.ndarray,
    stratum: np.ndarray,
    unit: np.ndarray | None,
    units: np.ndarray,
) -> np.ndarray:
    """For each row, n/(n − 1) times the gap from its stratum's mean total to its unit's total."""

    def totals(group: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(group, frequency * own)[group] for own in values])

    n = units[stratum]
    return n / (n - 1) * ((values if unit is None else totals(unit)) - totals(stratum) / n)


def _raked_column(
    given: Column, factor: np.ndarray, names: list[str], *, are_shares: bool
) -> Column:
    low, high = factor.min(), factor.max()
    note = (
        f"The weights were raked to the margins of {listed(names)}, by factors from {low:.3g} to "
        f"{high:.3g}."
    )
    is_extreme = high > _EXTREME * factor.mean() or low < factor.mean() / _EXTREME
    warning = (
        "Raking changed some weights tenfold against the rest. Check the margins, or merge rare "
        "levels."
    )
    return Column(
        given.values * factor,
        f"{given.source}, raked",
        notes=(note, _OF_SHARES) if are_shares else (note,),
        warnings=(warning,) if is_extreme else (),
    )
