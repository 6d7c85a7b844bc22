"""A population's known totals, and weights that are raked to them."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxlink.engine.index import IndexEquations
from jaxlink.engine.roots import find_root
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.io import columns
from jaxlink.io.labelled import find_groups
from jaxlink.io.privacy import cell_in_words, values_in_words
from jaxlink.io.read.table import load_table
from jaxlink.runtime.kernels import run_kernel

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
