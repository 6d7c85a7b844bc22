"""Inverses of small matrices whose rows and columns may be in any units."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlink.runtime.calls import unbatched
from jaxlink.runtime.compiling import reused
from jaxlink.runtime.precision import full_precision
from jaxlink.runtime.twins import with_numpy_twin

# Up to this size an in-line elimination is about as quick as LAPACK, which is slow to load.
_INLINE_SIZE = 16
# At these sizes LAPACK starts threads, and waits longer for a core than the elimination takes.
_STALLING_SIZES = range(32, 65)


@jax.custom_jvp
def invert(matrix: Array) -> Array:
    """The inverse, or NaN and infinities where there is none. Never a pseudo-inverse."""
    return _inverse(matrix)


def _inverse_by_numpy(matrix: np.ndarray) -> np.ndarray:
    scale = 1 / np.max(np.abs(matrix), axis=1)
    with suppress(np.linalg.LinAlgError):
        return np.linalg.inv(matrix * scale[:, None]) * scale[None, :]
    return np.full_like(matrix, np.nan)


@with_numpy_twin(_inverse_by_numpy)
def _inverse(matrix: Array) -> Array:
    # Without this scaling, pivots would be chosen by the units of the equations.
    size, scale = len(matrix), 1 / jnp.max(jnp.abs(matrix), axis=1)
    inverse_of = _by_cofactors if size == 2 else _gauss_jordan
    if size > _INLINE_SIZE and size not in _STALLING_SIZES:
        inverse_of = unbatched(jnp.linalg.inv)
    return inverse_of(matrix * scale[:, None]) * scale[None, :]


def _derivative_of_inverse(
    inverse_of: Callable[[Array], Array], primals: Any, tangents: Any
) -> Any:
    inverse = inverse_of(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


@jax.custom_jvp
def invert_roughly(matrix: Array) -> Array:
    """Compiled, it has no pivoting and few operations: for steps whose outcome is checked."""
    return _inverse(matrix) if len(matrix) <= 2 else _swept(matrix)


invert.defjvp(full_precision(partial(_derivative_of_inverse, invert)))
invert_roughly.defjvp(full_precision(partial(_derivative_of_inverse, invert_roughly)))


@with_numpy_twin(_inverse_by_numpy)
def _swept(matrix: Array) -> Array:
    size = len(matrix)

    def sweep(step: Any, table: Array) -> Array:
        in_row, in_column = jnp.arange(size)[:, None] == step, jnp.arange(size)[None, :] == step
        row = jnp.where(in_column, 1, table[step][None, :]) / table[step, step]
        return jnp.where(
            in_row, row, jnp.where(in_column, 0, table) - table[:, step][:, None] * row
        )

    return lax.fori_loop(0, size, sweep, matrix, unroll=size <= _INLINE_SIZE)


def inflation(matrix: Array, inverse: Array) -> Array:
    """The diagonal of |A⁻¹||A|: variance inflation factors, which no change of units can move."""
    return jnp.sum(jnp.abs(inverse * matrix.T), axis=1)


def is_regular(matrix: Array, inverse: Array) -> Array:
    """Whether a matrix is far enough from singular for its inverse to mean something."""
    return jnp.all(inflation(matrix, inverse) < float(jnp.finfo(matrix.dtype).eps) ** -0.7)


def times(matrix: Array, vector: Array) -> Array:
    """A small matrix-vector product, written so that it fuses with its neighbours."""
    return jnp.sum(matrix * vector[None, :], axis=1)


def product(*matrices: Array) -> Array:
    """A product of parameter-sized matrices, which under vmap is quicker written out."""

    def multiply(left: Array, right: Array) -> Array:
        if left.shape[1] > _INLINE_SIZE:
            return left @ right
        return jnp.sum(left[:, :, None] * right[None, :, :], axis=1)

    return reduce(multiply, matrices)


def _by_cofactors(matrix: Array) -> Array:
    (a, b), (c, d) = matrix
    return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)


def _gauss_jordan(matrix: Array) -> Array:
    size = matrix.shape[0]
    index = jnp.arange(size)

    def eliminate(step: Array, table: Array) -> Array:
        column = table[:, step]
        # Masks in place of indexing, which would become a slow gather under vmap.
        is_pivot = index == jnp.argmax(jnp.where(index >= step, jnp.abs(column), -1))
        pivot_row = jnp.sum(jnp.where(is_pivot[:, None], table, 0), axis=0)
        pivot_row = pivot_row / pivot_row[step]
        swapped = jnp.where(is_pivot[:, None], table[step][None, :], table)
        cleared = swapped - swapped[:, step][:, None] * pivot_row[None, :]
        return jnp.where((index == step)[:, None], pivot_row[None, :], cleared)

    table = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    return lax.fori_loop(0, size, eliminate, table)[:, size:]


@reused
def whitening(gram: Array) -> Array:
    """A matrix W that makes some columns orthonormal, given their Gram matrix.

    A column that repeats earlier ones, as a dummy's square does, gets a row of zeros. So W'W gives
    the least-squares fit whatever the rank. The columns must be on the scale of the first.
    """
    size = len(gram)
    places = jnp.arange(size)
    least = float(jnp.finfo(gram.dtype).eps) ** 0.5 * jnp.maximum(jnp.diag(gram), gram[0, 0])

    def eliminate(step: Any, table: Array) -> Array:
        row, pivot = table[step], table[step, step]
        is_new = pivot > least[step]
        row = row * is_new * lax.rsqrt(jnp.where(is_new, pivot, 1))
        rest = table - jnp.outer(row[:size] * (places > step), row)
        return jnp.where((places == step)[:, None], row[None, :], rest)

    start = jnp.concatenate([gram, jnp.eye(size, dtype=gram.dtype)], axis=1)
    return lax.fori_loop(0, size, eliminate, start)[:, size:]
