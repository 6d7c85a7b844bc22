"""Predictions and average marginal effects, with delta-method intervals."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxlink.aliases import Source
from jaxlink.correction.estimator import Outcome
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import plain
from jaxlink.fitting.prepare import Prepared
from jaxlink.fitting.records.remarks import stands_for
from jaxlink.formula.contrasts import Contrasts
from jaxlink.formula.design import Design
from jaxlink.io.columns import numeric_column
from jaxlink.io.read.table import load_table
from jaxlink.runtime.kernels import run_once

_LARGEST_LOG_RATIO = 600  # exp overflows just past 700


def predictions(
    data: Prepared, outcome: Outcome, new: Source | None, offset: str | ArrayLike | None, z: float
) -> pd.DataFrame:
    design, extra = data.design, option_offset(data)
    if new is not None:
        table = load_table(new, identifiers=design.text_levels)
        design, extra = design.rebuild(table), new_offset(data, table, offset)
    elif offset is not None:
        raise JaxlinkError("offset is for new rows: the fitted ones have theirs.")
    x, eta = design_and_index(design, outcome.params, extra)
    if (centre := _distant_centre(data, outcome)) is not None:
        x, eta = x - centre[:, None], eta - outcome.params @ centre
        warn(
            "Ratios against covariates of zero would overflow, so these are against the means: "
            f"{plain(data.sample.by_term(centre))}. To choose, centre the terms: I(year - 2015).",
            stacklevel=4,
        )
    error = _error_along(x, outcome.cov)
    mean, slope = with_slope(data.sample.model.mean, eta)
    # Limits are set on the link scale, so that they stay within the range of the mean.
    lower, upper = (
        with_slope(data.sample.model.mean, eta + sign * z * error)[0] for sign in (-1, 1)
    )
    return pd.DataFrame({"mean": mean, "se": slope * error, "lower": lower, "upper": upper})


def _distant_centre(data: Prepared, outcome: Outcome) -> np.ndarray | None:
    """The terms' means, if no intercept makes up for how far they are from zero."""
    if data.sample.model.takes_intercept:
        return None
    centre = np.array([np.average(x, weights=data.sample.frequency) for x in data.design.columns])
    reach = abs(outcome.params @ centre) + 2 * _error_along(centre, outcome.cov)
    return centre if reach > _LARGEST_LOG_RATIO else None


def margins(data: Prepared, outcome: Outcome, z: float) -> pd.DataFrame:
    """The covariates are taken as fixed, so only the coefficients add to the standard error."""
    if not data.sample.model.takes_intercept:
        raise JaxlinkError(f"A {data.sample.model.name} model has no mean, and so no margins.")
    shares = stands_for(data.sample.only_subgroup(), outcome)
    shares = shares / shares.sum()

    def average(design: Design, per_unit: float | np.ndarray) -> tuple[float, np.ndarray]:
        x, eta = design_and_index(design, outcome.params, option_offset(data))
        mean, slope = with_slope(data.sample.model.mean, eta)
        return mean @ (shares * per_unit), x @ (slope * shares * per_unit)

    rows = {}
    for label, low, high, width in Contrasts(data.design, data.rows.table):
        (before, from_slope), (after, to_slope) = (average(at, 1 / width) for at in (low, high))
        gradient = to_slope - from_slope
        effect, error = after - before, _error_along(gradient, outcome.cov)
        rows[label] = (effect, error, effect - z * error, effect + z * error)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["effect", "se", "lower", "upper"])


def _error_along(directions: np.ndarray, cov: np.ndarray) -> np.ndarray:
    # Where the fit passes through a group's only row, the variance is zero, give or take rounding.
    return np.sqrt(np.maximum(np.sum(directions * (cov @ directions), axis=0), 0))


def option_offset(data: Prepared) -> np.ndarray | None:
    """The part of the offset that is not in the formula."""
    return data.rows.columns["offset"].values if "offset" in data.rows.columns else None


def new_offset(
    data: Prepared, table: pd.DataFrame, offset: str | ArrayLike | None
) -> np.ndarray | None:
    if (offset is None) != (option_offset(data) is None):
        raise JaxlinkError(
            "predict needs offset exactly when the fit was given one by that keyword. "
            "An offset(...) term in the formula needs nothing."
        )
    if offset is None:
        return None
    values = numeric_column(table, offset) if isinstance(offset, str) else np.asarray(offset, float)
    if values.shape not in ((), (len(table),)) or not np.isfinite(values).all():
        raise JaxlinkError(f"offset needs a number for each of the {len(table):,} new rows.")
    return values


def design_and_index(
    design: Design, beta: np.ndarray, extra: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    x = np.array(design.columns, float)
    return x, beta @ x + sum(offset for offset in (design.offset, extra) if offset is not None)


def with_slope(
    function: Callable[[Array], Array], eta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An elementwise function of the index, and its derivative."""
    with jax.enable_x64(True):
        return run_once(lambda at: jax.jvp(function, (at,), (jnp.ones_like(at),)), eta)
