"""Check and convert what a caller hands to the engine."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlink.engine.precision import is_tracing
from jaxlink.engine.rows import Weighting
from jaxlink.errors import JaxlinkError


def as_arrays(tree: Any, what: str) -> Any:
    """A pytree of numeric arrays. A list of numbers is one array; a data frame is its columns."""

    def is_array_like(node: Any) -> bool:
        return isinstance(node, list) and all(np.isscalar(item) for item in jax.tree.leaves(node))

    def converted(path: Any, leaf: Any) -> Any:
        if hasattr(leaf, "columns"):
            return as_arrays({name: leaf[name] for name in leaf.columns}, what)
        array = leaf if isinstance(leaf, jax.core.Tracer) else np.asarray(leaf)
        if array.dtype.kind not in "biuf":
            raise JaxlinkError(f"{what}{jax.tree_util.keystr(path)} does not hold numbers.")
        return array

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
    shape: tuple[int, ...], weights: Any, sampling_weights: Any, clusters: Any
) -> Weighting:
    """The three ways that rows can count, checked and spread to `shape`."""
    library: Any = jnp if is_tracing() else np
    frequency = checked_weights(1.0 if weights is None else weights, shape, "weights")
    if sampling_weights is not None:
        sampling_weights = checked_weights(sampling_weights, shape, "sampling_weights")
    if clusters is not None:
        clusters = _spread(library.asarray(clusters), shape, "clusters")
        clusters = library.apply_along_axis(group_codes, -1, clusters)
    return Weighting(frequency, sampling_weights, clusters)


def checked_weights(weights: Any, shape: tuple[int, ...], what: str) -> Any:
    if is_tracing():
        return _spread(jnp.asarray(weights, float), shape, what)
    weights = np.asarray(weights, float)
    spread = _spread(weights, shape, what)
    if not np.all(np.isfinite(weights) & (weights >= 0)):
        place = tuple(np.argwhere(~(np.isfinite(spread) & (spread >= 0)))[0].tolist())
        raise JaxlinkError(f"{what}{list(place)} is {spread[place]}: it must be finite and ≥ 0.")
    if len(shape) == 1 and not weights.any():
        raise JaxlinkError(f"All {what} are zero.")
    return spread


def _spread(values: Any, shape: tuple[int, ...], what: str) -> Any:
    if values.shape not in {(), shape[-1:], shape}:
        raise JaxlinkError(f"{what} has shape {values.shape}, but the data need {shape}.")
    return (np if isinstance(values, np.ndarray) else jnp).broadcast_to(values, shape)


def group_codes(labels: Any, what: str = "clusters") -> Any:
    """Labels of any kind as codes from 0."""
    if not isinstance(labels, np.ndarray):
        return jnp.unique(labels, return_inverse=True, size=labels.size)[1]
    if np.any(labels != labels):
        raise JaxlinkError(f"{what} is missing in row {np.argmax(labels != labels)}.")
    found, codes = np.unique(labels, return_inverse=True)
    if len(found) < 2 and what != "block":
        raise JaxlinkError("A clustered variance needs at least two clusters.")
    return codes
