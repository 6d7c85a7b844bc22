"""Turn a user's estimating function, on named parameters, into flat equations."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxlink.engine.equations import Equations, RowEquations
from jaxlink.engine.index import IndexEquations, LinearIndex
from jaxlink.engine.psi.solution import Solution, leaf_names
from jaxlink.engine.rows import map_rows, ratio_or, rows_last
from jaxlink.engine.variance import Estimate
from jaxlink.errors import JaxlinkError
from jaxlink.runtime.calls import unbatched
from jaxlink.runtime.precision import as_float, widen
from jaxlink.runtime.rounding import rounding_as_numpy

# Equations of full rank whose Jacobian is too ill-conditioned to invert, as for 1, year, year².


class Conditioned(RowEquations):
    """Other combinations of the parameters and equations, whose Jacobian starts as the identity.

    They are formed row by row, before sums round away what tells the columns apart.
    """

    def __init__(self, equations: RowEquations, start: Array) -> None:
        jacobian = lax.stop_gradient(equations.evaluate(start).jacobian)
        rows = columns = jnp.ones_like(start)
        for _ in range(3):
            scaled = jnp.abs(rows[:, None] * jacobian * columns[None, :])
            rows, columns = (
                scale * ratio_or(jnp.ones_like(scale), jnp.sqrt(scaled.max(axis)), 1)
                for scale, axis in ((rows, 1), (columns, 0))
            )
        left, values, right = unbatched(jnp.linalg.svd)(rows[:, None] * jacobian * columns[None, :])
        root = jnp.sqrt(jnp.maximum(values, jnp.finfo(values.dtype).eps))
        self._basis, self._back = columns[:, None] * right.T / root, root[:, None] * right / columns
        mixing, self._unmixing = left.T * rows / root[:, None], left * root / rows[:, None]
        super().__init__(
            lambda own, row: mixing @ equations.psi(self._basis @ own, row),
            equations.rows,
            equations.weights,
        )
        # A direction that nothing determines stays flat, however much it is magnified.
        magnified = lax.stop_gradient(self.evaluate(self.to_own(start)).jacobian)
        self.has_full_rank = jnp.all(jnp.abs(jnp.diag(magnified)) > 0.01)

    def shortcut(self) -> None:
        """Rough steps would round away what these combinations are for."""

    def to_own(self, params: Array) -> Array:
        return self._back @ params

    def bases(self, size: int) -> tuple[Array, Array]:
        return self._basis, self._back

    def unmixing(self, size: int) -> Array:
        return self._unmixing


# From named parameters to flat equations


Psi = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class _Stacked:
    parts: tuple[tuple[str, Psi], ...]

    def __call__(self, theta: Any, row: Any) -> dict[str, Any]:
        return {name: psi(theta, row) for name, psi in self.parts}


def stack(**parts: Psi) -> Psi:
    """Join several estimating functions into one, so that each variance allows for the others.

    Args:
        **parts: Each receives the whole θ. Error messages call its equations by its keyword.

    Returns:
        An estimating function for `solve`.

    Examples:
        >>> moments = jl.stack(
        ...     mean=lambda theta, y: y - theta["mean"],
        ...     variance=lambda theta, y: (y - theta["mean"]) ** 2 - theta["variance"],
        ... )
        >>> float(jl.solve(moments, {"mean": 0.0, "variance": 1.0}, [1.0, 5.0]).params["variance"])
        4.0
    """
    return _Stacked(tuple(parts.items()))


class Problem:
    """`psi`, θ and data, flattened. Building one traces `psi` once to check its shape."""

    def __init__(self, psi: Psi, theta: Any, data: Any, weights: Array) -> None:
        theta, data = as_float(theta), widen(data)
        self.start, self.unravel = ravel_pytree(theta)
        self.parameter_names = leaf_names(theta, "theta")
        row = jax.tree.map(lambda leaf: leaf[0], data)
        with tracing_errors("psi"):
            if isinstance(psi, LinearIndex):
                _check_index(psi, theta, row)
            self.equation_names = leaf_names(jax.eval_shape(psi, theta, row), "psi")
        rows = rows_last(data)

        @rounding_as_numpy
        def flat_psi(params: Array, row: Any) -> Array:
            return ravel_pytree(psi(self.unravel(params), row))[0].astype(params.dtype)

        self.general = RowEquations(flat_psi, rows, weights)
        self.equations: Equations = self.general
        if isinstance(psi, LinearIndex):
            h, covariates = rounding_as_numpy(psi.h), rounding_as_numpy(psi.covariates)
            self.equations = IndexEquations(h, map_rows(covariates, rows), rows, weights)

    def require_square(self) -> None:
        equations, parameters = len(self.equation_names), len(self.parameter_names)
        if equations != parameters:
            way_out = (
                "Use jl.gmm for more equations than parameters. " if equations > parameters else ""
            )
            raise JaxlinkError(
                f"psi returns {equations} equation(s) for one row, but theta has {parameters} "
                f"parameter(s): {', '.join(self.parameter_names[:8])}. {way_out}"
                "psi takes a single row, and returns one value for each parameter."
            )

    def conditioned(self) -> Conditioned:
        return Conditioned(self.general, self.start)

    def solution(self, estimate: Estimate) -> Solution:
        params, cov, status, steps, bread, meat, influence = estimate
        return Solution(
            params=self.unravel(params),
            cov=cov,
            status=status,
            steps=steps,
            bread=bread,
            meat=meat,
            influence=influence.T,
            names=self.parameter_names,
        )


@contextmanager
def tracing_errors(name: str) -> Iterator[None]:
    """Explain the two usual ways in which a user's function is not a JAX function."""
    try:
        yield
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as cause:
        raise JaxlinkError(
            f"{name} must be a pure JAX function: use jax.numpy in place of numpy or math, "
            "and jnp.where in place of if."
        ) from cause


def _check_index(psi: LinearIndex, theta: Any, row: Any) -> None:
    shape = jax.eval_shape(psi.covariates, row).shape
    if len(shape) != 1 or getattr(theta, "shape", None) != shape:
        raise JaxlinkError(
            f"A linear index needs theta to be one vector as long as a row's x, of shape {shape}."
        )
    returned = jax.eval_shape(psi.h, jnp.zeros(()), row).shape
    if returned != ():
        raise JaxlinkError(f"h must return one number for one row, not shape {returned}.")
