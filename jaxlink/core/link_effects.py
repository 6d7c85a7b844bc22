"""What each link does to one estimate, from which `plan` forecasts its error under any review."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jax import Array

from jaxlink.core.counted import Counted, CountedRows, counted
from jaxlink.core.prepare import Prepared
from jaxlink.engine.linalg import invert
from jaxlink.model.counts import Effects


class LinkEffects(NamedTuple):
    positions: pd.Index  # of the rows in the whole table
    match_prob: np.ndarray | None
    unit: np.ndarray  # if a row's link is true
    base: np.ndarray  # and anyway


EffectsOf = Callable[[np.ndarray], LinkEffects]  # on the sum of the estimates with these slopes


def link_effects(rows: Counted, unit: np.ndarray, base: np.ndarray) -> LinkEffects:
    """From the net effects of the rows, when each counts once."""
    sample, counts = rows.sample, rows.counts
    scale, chances = sample.for_every_row(counts.scale, 1), None
    if counts.noise is not None:
        chances = np.divide(counts.expected, scale, out=np.zeros(sample.rows), where=scale != 0)
    return LinkEffects(
        sample.positions, chances, unit * scale * sample.weights, base * sample.weights
    )


def on_totals(rows: Counted, effects: Effects, slopes: np.ndarray) -> LinkEffects:
    unit, base = rows.counts.net(effects)
    along = unit.along(slopes)
    return link_effects(rows, along, 0 * along if base is None else base.along(slopes))


def in_a_kernel(rows: Counted, function: Callable[..., Array], *more: Any) -> LinkEffects:
    """`function(rows, *more)` ends in `rows.net`, for one estimate."""
    return link_effects(rows, *rows.by_row(function, *more)[:, 0])


def on_parameters(prepared: Prepared, params: np.ndarray, slopes: np.ndarray) -> LinkEffects:
    """For any regression, on `slopes` times its parameters, or on each row of `slopes`."""
    rows = counted(prepared, what="plan")
    net = rows.by_row(_on_parameters, params, np.atleast_2d(slopes))
    return link_effects(rows, *net.reshape(2, *slopes.shape[:-1], -1))


def _on_parameters(rows: CountedRows, params: Array, slopes: Array) -> Array:
    links, counts = rows.links, rows.counts.expected
    equations = links.model.equations(links, counts)
    own = equations.to_own(params)
    response = -slopes @ equations.bases(len(own))[0] @ invert(equations.evaluate(own).jacobian)
    return rows.net(response @ links.model.unit_scores(links, counts, own).dense())
