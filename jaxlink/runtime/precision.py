"""float64 at the outermost public call, without touching JAX's global settings."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

P = ParamSpec("P")
Result = TypeVar("Result")


def full_precision(function: Callable[P, Result]) -> Callable[P, Result]:
    """Recent NVIDIA GPUs round float32 products to ten bits unless asked not to. Newton stalls."""

    @wraps(function)
    def traced(*arguments: P.args, **keywords: P.kwargs) -> Result:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **keywords)

    return traced


def is_tracing() -> bool:
    """Whether the caller is inside jit, vmap, grad or any other transformation."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        return bool(state != get_opaque_trace_state())


def working_precision() -> AbstractContextManager[Any]:
    """Enter float64, except inside a user's transformation, whose precision is theirs."""
    return nullcontext() if is_tracing() else jax.enable_x64(True)


def to_host(tree: Any) -> Any:
    """Copy results to NumPy, where they stay float64 after the precision context ends."""
    return jax.tree.map(lambda leaf: np.array(leaf)[()], tree)


def as_float(tree: Any) -> Any:
    """Every leaf as an array of the widest float in force."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype=float), tree)


def widen(tree: Any) -> Any:
    """Like `as_float`, but integers stay integers, which may be indices, and flags stay flags."""

    def widened(leaf: Any) -> jax.Array:
        leaf = jnp.asarray(leaf)
        if leaf.dtype == bool:
            return leaf
        return leaf.astype(float if jnp.issubdtype(leaf.dtype, jnp.floating) else int)

    return jax.tree.map(widened, tree)
