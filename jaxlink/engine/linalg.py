"""Inverses of small matrices whose rows and columns may be in any units."""

import jax.numpy as jnp
from jax import Array, lax

# Up to this size an in-line elimination is as quick as a call to LAPACK, and it fuses under vmap.
_INLINE_SIZE = 12


def invert(matrix: Array) -> Array:
    """The inverse, or NaN and infinities where there is none. Never a pseudo-inverse."""
    size = matrix.shape[0]
    if size == 1:
        return 1 / matrix
    # Without this scaling, pivots would be chosen by the units of the equations.
    row_scale = lax.stop_gradient(1 / jnp.max(jnp.abs(matrix), axis=1))
    scaled = matrix * row_scale[:, None]
    if size == 2:
        (a, b), (c, d) = scaled
        inverse = jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)
    else:
        inverse = _gauss_jordan(scaled) if size <= _INLINE_SIZE else jnp.linalg.inv(scaled)
    return inverse * row_scale[None, :]


def inflation(matrix: Array, inverse: Array) -> Array:
    """The diagonal of |A⁻¹||A|: variance inflation factors, which no change of units can move."""
    return jnp.sum(jnp.abs(inverse * matrix.T), axis=1)


def is_regular(matrix: Array, inverse: Array) -> Array:
    """Whether a matrix is far enough from singular for its inverse to mean something."""
    return jnp.all(inflation(matrix, inverse) < float(jnp.finfo(matrix.dtype).eps) ** -0.7)


def times(matrix: Array, vector: Array) -> Array:
    """A small matrix-vector product, written so that it fuses with its neighbours."""
    return jnp.sum(matrix * vector[None, :], axis=1)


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
