"""Check and convert what a caller hands to the engine.

Values that are concrete are checked here, even under a trace. Traced ones get a status later.
"""

from collections.abc import Hashable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxlink.engine.rows import Weighting
from jaxlink.errors import JaxlinkError


def is_traced(value: Any) -> bool:
    return isinstance(value, jax.core.Tracer)


def as_static(function: Any) -> Any:
    """A key for jit. An object with no hash may change between calls, so it compiles afresh."""
    return function if isinstance(function, Hashable) else partial(function)


def as_array(value: Any, what: str) -> Any:
    """Numbers as an array, with NaN for masked entries."""
    if is_traced(value):
        return value
    try:
        array = np.asanyarray(value)
    except ValueError:
        raise JaxlinkError(f"{what} has rows of different lengths.") from None
    if array.dtype.kind not in "biuf":
        raise JaxlinkError(f"{what} does not hold numbers.")
    return np.asarray(
        np.ma.filled(array.astype(float), np.nan) if np.ma.is_masked(array) else array
    )


def as_arrays(tree: Any, what: str) -> Any:
    """A pytree of numeric arrays. A list of numbers is one array; a data frame is its columns."""

    def is_array_like(node: Any) -> bool:
        return isinstance(node, list) and all(np.isscalar(item) for item in jax.tree.leaves(node))

    def converted(path: Any, leaf: Any) -> Any:
        if hasattr(leaf, "columns"):
            return as_arrays({name: leaf[name] for name in leaf.columns}, what)
        return as_array(leaf, what + jax.tree_util.keystr(path))

    return jax.tree.map_with_path(converted, tree, is_leaf=is_array_like)


def leading_shape(data: Any, axes: int) -> tuple[int, ...]:
    """The (rows,) or (data sets, rows) that every leaf of the data must start with."""
    leaves = jax.tree.leaves_with_path(data)
    shapes = {leaf.shape[:axes] for _, leaf in leaves}
    if len(shapes) == 1 and len(shape := shapes.pop()) == axes and 0 not in shape:
        return shape
    layout = "(rows, ...)" if axes == 1 else "(data sets, rows, ...)"
    found = ", ".join(f"data{jax.tree_util.keystr(path)} {leaf.shape}" for path, leaf in leaves)
    raise JaxlinkError(
        f"Every array in the data needs the same non-empty shape {layout}; "
        f"found {found or 'no arrays'}."
    )


def weighting_from(
    shape: tuple[int, ...],
    weights: ArrayLike | None,
    sampling_weights: ArrayLike | None,
    clusters: ArrayLike | None,
) -> Weighting:
    """The three ways that rows can count, checked and spread to `shape`."""
    frequency = _checked_weights(1.0 if weights is None else weights, shape, "weights")
    if sampling_weights is not None:
        sampling_weights = _checked_weights(sampling_weights, shape, "sampling_weights")
    if clusters is not None:
        clusters = _spread(group_codes(clusters, "clusters"), shape, "clusters")
        if not is_traced(clusters) and len(shape) == 1 and not clusters.any():
            raise JaxlinkError("A clustered variance needs at least two clusters.")
    return Weighting(frequency, sampling_weights, clusters)


def group_codes(labels: Any, what: str) -> Any:
    """Labels of any kind as codes from 0, along the last axis."""
    if np.ndim(labels) == 0:
        raise JaxlinkError(f"{what} needs a label for every row.")
    if is_traced(labels):
        unique = partial(jnp.unique, return_inverse=True, size=labels.shape[-1])
        return jnp.apply_along_axis(lambda row: unique(row)[1], -1, labels)
    labels = np.asarray(labels)
    try:
        if not np.any(labels != labels):
            return np.apply_along_axis(
                lambda row: np.unique(row, return_inverse=True)[1], -1, labels
            )
    except TypeError:
        pass
    raise JaxlinkError(f"{what} has a missing label, or labels of mixed kinds.")


def _checked_weights(weights: ArrayLike | None, shape: tuple[int, ...], what: str) -> Any:
    weights = as_array(weights, what).astype(float)
    spread = _spread(weights, shape, what)
    if is_traced(weights):
        return spread
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        place = tuple(np.argwhere(~(np.isfinite(spread) & (spread >= 0)))[0].tolist())
        raise JaxlinkError(f"{what}{list(place)} is {spread[place]}: it must be finite and ≥ 0.")
    if len(shape) == 1 and not weights.any():
        raise JaxlinkError(f"All {what} are zero.")
    return spread


def _spread(values: Any, shape: tuple[int, ...], what: str) -> Any:
    if values.shape not in {(), shape[-1:], shape}:
        raise JaxlinkError(f"{what} has shape {values.shape}, but the data need {shape}.")
    return (jnp if is_traced(values) else np).broadcast_to(values, shape)
