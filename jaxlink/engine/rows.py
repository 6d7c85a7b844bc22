"""Sums and maps over rows. Inside the engine rows lie on the last axis, where they vectorise."""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlink.runtime.compiling import reused

# Work through long data a block of rows at a time, so that temporaries stay in cache.


_UNBLOCKED_ROWS, _UNBLOCKED_NUMBERS = 8192, 2**18
_BLOCK_NUMBERS, _SHORTEST_BLOCK, _LONGEST_BLOCK = 2**15, 2048, 8192


def block_rows(length: int, width: int) -> int | None:
    """For temporaries with so many numbers to a row. None where all rows make one block."""
    if length <= _UNBLOCKED_ROWS or length * width <= _UNBLOCKED_NUMBERS:
        return None
    return min(
        max(1 << (_BLOCK_NUMBERS // width).bit_length() >> 1, _SHORTEST_BLOCK), _LONGEST_BLOCK
    )


def sum_blocks(
    block_sum: Callable[[Any, Array], Any], rows: Any, weights: Array, width: int | None = None
) -> Any:
    """Add up `block_sum(rows, weights)`, which is linear in the weights, over blocks of rows."""
    length = weights.shape[0]
    if (size := block_rows(length, width or _widest(rows))) is None:
        return block_sum(rows, weights)
    # The last block is moved back to fit, and the rows it repeats get no weight.
    count, repeated = -(-length // size), -length % size

    def one_block(number: Array) -> Any:
        block, own = _block((rows, weights), number, size)
        if repeated:
            own = jnp.where((number < count - 1) | (jnp.arange(size) >= repeated), own, 0)
        return block_sum(block, own)

    def add(number: Array, sums: Any) -> Any:
        return jax.tree.map(jnp.add, sums, one_block(number))

    shapes = jax.eval_shape(one_block, jnp.asarray(0))
    return lax.fori_loop(0, count, add, jax.tree.map(jnp.zeros_like, shapes))


def map_blocks(function: Callable[[Any], Any], rows: Any, width: int | None = None) -> Any:
    """`function(rows)`, which treats each row by itself. A single number is common to all."""
    length = next(leaf.shape[-1] for leaf in jax.tree.leaves(rows) if leaf.ndim)
    if (size := block_rows(length, width or _widest(rows))) is None:
        return function(rows)

    def one_block(number: Array, found: Any) -> Any:
        def filled(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, part, number * size, part.ndim - 1)

        return jax.tree.map(filled, found, function(_block(rows, number, size)))

    shapes = jax.eval_shape(lambda: function(_block(rows, jnp.asarray(0), size)))
    empty = jax.tree.map(lambda like: jnp.zeros((*like.shape[:-1], length), like.dtype), shapes)
    return lax.fori_loop(0, -(-length // size), one_block, empty)


def _block(rows: Any, number: Array, size: int) -> Any:
    """A slice that would pass the end is moved back, as is one that is written."""

    def sliced(leaf: Array) -> Array:
        start, axis = number * size, leaf.ndim - 1
        return lax.dynamic_slice_in_dim(leaf, start, size, axis, allow_negative_indices=False)

    return jax.tree.map(lambda leaf: sliced(leaf) if leaf.ndim else leaf, rows)


def _widest(rows: Any) -> int:
    return max(max(prod(leaf.shape[:-1]) for leaf in jax.tree.leaves(rows)), 1)


# Sums and maps over rows


# Data this short are a table of cells, and are grouped by a matrix product.
_TABLE_ROWS = 128
_MANY_COLUMNS = 16


class SurveyDesign(NamedTuple):
    """A stratified design, as each row carries it, so that it survives the loss of other rows."""

    stratum: Any
    units: Any  # how many clusters, or else records, the stratum has in the whole sample
    # With calibration: what turns weighted scores into their regression on the margins, and into
    # their covariance with the margins' totals, less half of the part that the regression explains.
    on_margins: Any = None
    with_margins: Any = None


class Weighting(NamedTuple):
    """How rows count: in the estimate by `combined`, in the variance by their design."""

    frequency: Array
    sampling: Array | None = None
    cluster: Array | None = None  # codes from 0, each below the number of rows
    survey: SurveyDesign | None = None

    @property
    def is_of_rows(self) -> bool:
        """Whether a variance is a plain sum over the rows."""
        return self.cluster is None and self.survey is None

    @property
    def combined(self) -> Array:
        return self.frequency if self.sampling is None else self.frequency * self.sampling

    @property
    def squared(self) -> Array:
        """How often each row's squared effect enters a variance."""
        return self.frequency if self.sampling is None else self.frequency * self.sampling**2


def rows_last(data: Any) -> Any:
    """Move the rows of every leaf from the first axis to the last."""
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), data)


def rows_first(data: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), data)


def map_rows(function: Callable[..., Any], *rows: Any) -> Any:
    """Apply a function of one row to every row."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)(*rows)


def stack_rows(*parts: Array) -> Array:
    """`jnp.vstack`, written part by part: XLA's fused concatenation is not vectorised."""
    blocks = [jnp.atleast_2d(part) for part in parts]
    stacked, start = jnp.zeros((sum(map(len, blocks)), blocks[0].shape[1]), blocks[0].dtype), 0
    for block in blocks:
        stacked = lax.dynamic_update_slice(stacked, block, (start, 0))
        start += len(block)
    return stacked


@reused
def positions_of(chosen: Array, *, most: int) -> tuple[Array, Array]:
    """The first `most` chosen rows, padded with row 0; and which of those places are real."""
    place = jnp.cumsum(chosen, dtype=jnp.int32)
    rows = jnp.arange(len(chosen), dtype=jnp.int32)
    found = jnp.zeros(most, jnp.int32).at[jnp.where(chosen, place - 1, most)].set(rows, mode="drop")
    return found, jnp.arange(most) < place[-1]


def combination(coefficients: Array, columns: Array) -> Array:
    """`coefficients @ columns`, in whichever form XLA vectorises for so many columns."""
    if len(columns) < _MANY_COLUMNS:
        return coefficients @ columns
    return jnp.sum(coefficients[:, None] * columns, axis=0)


def column_sums(values: Array) -> Array:
    return combination(jnp.ones(len(values), values.dtype), values)


def weighted_mean(values: Array, weights: Array) -> Array:
    """The mean over rows, of one column or of several."""
    # XLA vectorises a matrix times a vector, but not the product of two vectors.
    total = values @ weights if values.ndim > 1 else jnp.sum(values * weights)
    return total / jnp.sum(weights)


def group_totals(values: Array, group: Array) -> Array:
    """The sum of each group, at the position of its code."""
    return jax.ops.segment_sum(values.T, group, num_segments=group.shape[0]).T


def own_group_total(values: Array, group: Array, codes_per_row: int = 1) -> Array:
    """For every row, the sum over its group. Codes lie below `codes_per_row` times the rows."""
    if group.shape[0] <= _TABLE_ROWS:
        return values @ (group[:, None] == group[None, :]).astype(values.dtype)
    return jax.ops.segment_sum(values.T, group, codes_per_row * group.shape[0])[group].T


def ratio_or(numerator: Array, denominator: Array, otherwise: float) -> Array:
    """A ratio with a stated value, and a finite derivative, where the denominator is zero."""
    defined = denominator != 0
    return jnp.where(defined, numerator / jnp.where(defined, denominator, 1), otherwise)


@reused
def moments(values: Array, weights: Array) -> tuple[Array, Array]:
    """The mean of each column and the reciprocal of its standard deviation (0 if constant)."""
    # Measured from the first row, a constant column has a variance of exactly zero.
    first = values[..., :1]

    def mean_of(function: Callable[[Array], Array]) -> Array:
        if values.ndim == 1:
            return weighted_mean(function(values), weights)
        return sum_blocks(lambda block, w: function(block) @ w, values, weights) / jnp.sum(weights)

    mean = mean_of(lambda block: block - first)
    variance = mean_of(lambda block: (block - first - mean[..., None]) ** 2)
    per_unit = jnp.where(variance > 0, jnp.sqrt(ratio_or(jnp.ones_like(mean), variance, 1)), 0)
    return values[..., 0] + mean, per_unit


def standardise(values: Array, weights: Array) -> Array:
    mean, per_unit = moments(values, weights)
    return (values - mean[..., None]) * per_unit[..., None]
