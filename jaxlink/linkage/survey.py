"""A survey's strata and margins, worked out on the whole table before any row is left out."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxlink.engine.index import IndexEquations
from jaxlink.engine.psi.collapse import representatives
from jaxlink.engine.roots import find_root
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.linkage.columns import Column
from jaxlink.linkage.rows import Rows
from jaxlink.linkage.rules import check_ranges
from jaxlink.runtime.kernels import run_kernel
from jaxlink.tables import columns
from jaxlink.tables.labelled import find_groups
from jaxlink.tables.privacy import cell_in_words, values_in_words
from jaxlink.tables.read.table import load_table

# A population's known totals, and weights that are raked to them.


Margins = dict[str, dict[str, float]]  # by variable and level
_MOST_LEVELS, _ROUNDING = 300, 1e-4  # in all; and the share by which two margins' sums may differ
_ROUNDED_SHARES = 0.021  # by which published shares may miss their whole


def read_margins(given: Any) -> Margins:
    """From a dict of each variable's totals, or a table or a file of variable, level and total."""
    if isinstance(given, Mapping) and all(
        isinstance(own, Mapping | pd.Series) for own in given.values()
    ):
        rows = [(name, level, total) for name, own in given.items() for level, total in own.items()]
    else:
        try:
            table = load_table(given, identifiers=["level"])
            labels = (columns.label_column(table, name) for name in ("variable", "level"))
            names, levels = (np.array([*own.labels, None], object)[own.codes] for own in labels)
            rows = list(zip(names, levels, columns.numeric_column(table, "total"), strict=True))
        except JaxlinkError as error:
            raise JaxlinkError(f"The margins for calibrate: {error}") from None
    found: Margins = {}
    for name, level, total in rows:
        own = found.setdefault(str(name), {})
        if (
            None in (name, level)
            or str(level) in own
            or not (isinstance(total, Real) and 0 < float(total) < np.inf)
        ):
            raise JaxlinkError(
                f"Each margin needs a variable, a level and one total above 0, and {quoted(name)} "
                f"= {quoted(level)} has not."
            )
        own[str(level)] = float(total)
    if not 0 < len(rows) <= _MOST_LEVELS:
        raise JaxlinkError(f"calibrate takes from 1 to {_MOST_LEVELS} margins, not {len(rows):,}.")
    return found


def population_of(margins: Margins, weighted: float, records: float) -> float | None:
    """The size that the margins give, or None if all are shares. The weights sum to `weighted`."""
    sums = {name: sum(own.values()) for name, own in margins.items()}
    # Margins that add up to 100 are percentages, unless the population could be so small.
    is_large = records > 100 or max(weighted, *sums.values()) > 200
    wholes = (1, 100) if is_large or min(sums.values()) < 2 else (1,)
    totals = [own for own in sums.values() if not np.isclose(own, wholes, _ROUNDED_SHARES).any()]
    if totals and max(totals) > min(totals) * (1 + _ROUNDING):
        each = ", ".join(f"{quoted(name)} to {total:,.10g}" for name, total in sums.items())
        raise JaxlinkError(f"The margins cannot all be met, since they add up differently: {each}.")
    is_of_shares = all(total < 1 for own in margins.values() for total in own.values())
    if totals and (is_of_shares or len(totals) < len(sums)) and totals[0] < records:
        raise JaxlinkError(
            f"Some margins add up to {totals[0]:g}, which is fewer than the records. Shares must "
            "add up to 1, or to 100."
        )
    return totals[0] if totals else None


def raked(
    table: pd.DataFrame, margins: Margins, weights: np.ndarray, size: float
) -> tuple[np.ndarray, np.ndarray]:
    """The factor for each row's weight, and the indicators of those levels that no others imply."""
    indicators = np.vstack(
        [_indicators(table, name, list(own), weights) for name, own in margins.items()]
    )
    wanted = np.hstack([np.array([*own.values()]) / sum(own.values()) for own in margins.values()])
    shares, kept = weights / weights.sum(), _independent((indicators * weights) @ indicators.T)
    with jax.enable_x64(True):
        status, factor = run_kernel(_factors, (), indicators[kept], wanted[kept], shares)
    if status != Status.CONVERGED or not np.allclose(
        indicators @ (shares * factor), wanted, rtol=_ROUNDING
    ):
        raise JaxlinkError(
            f"The margins of {listed(list(margins))} cannot all be met: the sample lacks some "
            "combinations of their levels that those totals need. Merge levels, or drop a variable."
        )
    return factor * size / weights.sum(), indicators[kept]


def _factors(indicators: Array, wanted: Array, shares: Array) -> tuple[Array, Array]:
    """exp(z'λ), where Σ d z exp(z'λ) are the wanted shares."""
    # Any factors that meet the margins make that a Poisson regression, and these linear ones do.
    linear = jnp.linalg.solve((indicators * shares[None, :]) @ indicators.T, wanted) @ indicators
    equations = IndexEquations(
        lambda eta, row: row - jnp.exp(eta), indicators, linear, shares, jnp.zeros_like(wanted)
    )
    root = find_root(equations, jnp.zeros_like(wanted))
    return root.status, jnp.exp(root.params @ indicators)


def _indicators(
    table: pd.DataFrame, name: str, levels: list[str], weights: np.ndarray
) -> np.ndarray:
    own = columns.label_column(table, name)
    if (own.codes < 0).any():
        raise JaxlinkError(
            f"{quoted(name)} is missing in row {own.codes.argmin() + 1}. To calibrate to it, every "
            "record needs a value, linked or not."
        )
    places = np.array(find_groups(table, name, own, levels))
    is_bare = np.append(np.bincount(own.codes, weights), 0)[places] == 0
    if refused := list(np.array(levels)[is_bare]):
        raise JaxlinkError(
            f"The margin {quoted(name)} = {quoted(refused[0])} matches no record. The table has "
            f"{values_in_words(table[name], own.labels, 12)}. Correct it, or merge it with another."
        )
    if refused := list(np.setdiff1d(own.codes, places)):
        level = cell_in_words(table[name], own.labels[refused[0]])
        raise JaxlinkError(f"The margins have no total for {level} in {quoted(name)}. Add one.")
    return 1.0 * (own.codes == places[:, None])


def _independent(gram: np.ndarray) -> np.ndarray:
    from scipy.linalg import qr

    scale = np.sqrt(np.diag(gram))
    triangle, order = qr(gram / np.outer(scale, scale), mode="r", pivoting=True)
    return np.sort(order[np.abs(np.diag(triangle)) > 1e-10])


# A survey's strata and margins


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
