"""The delta method, for a function that picks estimates by their names."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxlink.aliases import Label
from jaxlink.engine.psi.problem import tracing_errors
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import label, listed, quoted
from jaxlink.runtime.kernels import run_once
from jaxlink.runtime.rounding import rounding_as_numpy


class ByName(Mapping[Label, Array]):
    """A name may also be given as it prints, and without its last part if all have the same."""

    def __init__(self, names: pd.Index, values: Array) -> None:
        self._places, self._values = {name: at for at, name in enumerate(names)}, values
        self._others = {label(name): at for name, at in self._places.items()}
        if names.nlevels == 2 and names.get_level_values(1).nunique() == 1:
            self._others |= {label(name[0]): at for name, at in self._places.items()}

    def __getitem__(self, name: Label) -> Array:
        if (place := self._places.get(name, self._others.get(label(name)))) is None:
            known = listed(list(self._places), 12)
            raise JaxlinkError(f"There is no estimate {quoted(name)}. There are {known}.")
        return self._values[place]

    def __contains__(self, name: object) -> bool:
        return name in self._places or label(name) in self._others

    def __iter__(self) -> Iterator[Label]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)


class Linearised(NamedTuple):
    """At each of several points."""

    names: list[Label]
    values: np.ndarray  # by point and name
    slopes: np.ndarray  # by point, name and estimate


def linearised(function: Callable[[Array], Any], points: np.ndarray) -> Linearised:
    """`function` takes one point's estimates, and gives a dict of values, an array or a number."""
    names: list[Label] = []

    @rounding_as_numpy
    def flat(estimates: Array) -> tuple[Array, Array]:
        try:
            with tracing_errors("The function for derive"):
                found = function(estimates)
        except (TypeError, AttributeError) as error:
            if ByName.__name__ not in str(error):
                raise
            raise JaxlinkError(
                "The function for derive is given the estimates by name, so pick them as in "
                "lambda b: jnp.exp(b['age'])."
            ) from error
        named = found if isinstance(found, Mapping) else {"derived": found}
        try:
            parts = {name: jnp.asarray(value, float) for name, value in named.items()}
            values = jnp.concatenate([part.ravel() for part in parts.values()])
        except (TypeError, ValueError):
            raise JaxlinkError(
                "The function for derive must return numbers, such as {'ratio': b['a'] / b['b']}."
            ) from None
        names[:] = [
            f"{name}{list(at)}" if at else name
            for name, part in parts.items()
            for at in np.ndindex(part.shape)
        ]
        return values, values

    with jax.enable_x64(True):
        slopes, values = run_once(jax.vmap(jax.jacrev(flat, has_aux=True)), points)
    return Linearised(names, values, slopes)


def carried(slopes: np.ndarray, cov_of: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """slopes · cov · slopes', from the covariance of those estimates alone that have a slope."""
    used = np.flatnonzero((slopes != 0).any(axis=0))
    slopes, cov = slopes[:, used], cov_of(used) if len(used) else np.zeros((0, 0))
    # An unknown variance or covariance spoils only the values that depend on it.
    uses = 1.0 * (slopes != 0)
    is_unknown = (uses @ np.isnan(np.diag(cov)) > 0) | ~np.isfinite(slopes).all(axis=1)
    slopes = np.where(is_unknown[:, None], 0, slopes)
    is_spoilt = is_unknown[:, None] | is_unknown | (uses @ np.isnan(cov) @ uses.T > 0)
    return np.where(is_spoilt, np.nan, slopes @ np.nan_to_num(cov) @ slopes.T)
