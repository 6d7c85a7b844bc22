"""What each link does to one estimate, from which `plan` forecasts its error under any review."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxlink.correction.estimator import Estimator, Outcome
from jaxlink.engine.factored import Factored
from jaxlink.engine.linalg import invert
from jaxlink.fitting import kernel
from jaxlink.fitting.prepare import Prepared
from jaxlink.model.links import Links
from jaxlink.model.records import model_rows

_IS_PLANNING = ContextVar("is_planning", default=False)
Kept = TypeVar("Kept")


class LinkEffects(NamedTuple):
    positions: pd.Index  # of the rows in the whole table
    match_prob: np.ndarray | None
    unit: np.ndarray  # each time that a row's link counts
    base: np.ndarray  # and anyway


EffectsOf = Callable[[np.ndarray], LinkEffects]  # on the sum of the estimates with these slopes


@contextmanager
def planning() -> Iterator[None]:
    token = _IS_PLANNING.set(True)
    try:
        yield
    finally:
        _IS_PLANNING.reset(token)


def if_planning(effects: Kept) -> Kept | None:
    """At any other time a result must not hold on to people's rows."""
    return effects if _IS_PLANNING.get() else None


def from_kernel(
    function: Callable[..., Array], prepared: Prepared, outcome: Outcome, *more: Any
) -> LinkEffects:
    """`function(method, links, counts, *more)` ends in `by_link`."""
    sample, chances = prepared.sample, outcome.match_prob
    counts = sample.linked * sample.record_share if chances is None else chances
    unit, base = kernel.by_row(function, prepared.method, sample, *more)(counts)[:, 0]
    return LinkEffects(sample.positions, chances, unit, base)


def by_link(links: Links, counts: Array, of_rows: Array) -> Array:
    """From the effects of the model's rows, the links' unit and base effects."""
    effects = model_rows(links, counts).effects(Factored(of_rows))
    unit = effects.unit.dense()
    return (
        jnp.stack([unit, 0 * unit if effects.base is None else effects.base])
        * links.weights[None, None]
    )


def on_parameters(_: Estimator, links: Links, counts: Array, params: Array, slopes: Array) -> Array:
    """For any model, on each row of `slopes` times its parameters."""
    rows = model_rows(links, counts)
    equations = links.model.equations(rows.links, counted := rows.counts(counts))
    own = equations.to_own(params)
    response = -slopes @ equations.bases(len(own))[0] @ invert(equations.evaluate(own).jacobian)
    return by_link(
        links, counts, response @ links.model.unit_scores(rows.links, counted, own).dense()
    )
