"""Call a compiled kernel from several threads without deadlock.

On a CPU, a batched LAPACK or FFT call waits for helpers from XLA's thread pool while it holds a
thread of that pool. With one such call on every core, nothing is left to help them.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import nullcontext
from typing import Any

import jax
from jax.custom_batching import sequential_vmap
from jax.extend.core import Jaxpr, jaxprs_in_params

from jaxlink.runtime.precision import to_host

_POOLED = {"cholesky", "eig", "eigh", "fft", "geqrf", "hessenberg", "householder_product", "lu"}
_POOLED |= {"qr", "schur", "svd", "triangular_solve", "tridiagonal", "tridiagonal_solve"}
_MOST_REMEMBERED = 1000

_one_at_a_time, _inspecting = threading.Lock(), threading.Lock()
_must_run_alone: dict[Any, bool] = {}


def unbatched(function: Callable[..., Any]) -> Callable[..., Any]:
    """For the engine's own LAPACK calls: on a CPU, a loop under vmap."""
    if jax.default_backend() != "cpu":
        return function
    # The lambda hides the function's optional arguments, which would be traced.
    return sequential_vmap(lambda matrix: function(matrix))


def call_kernel(jitted: Any, static: tuple[Any, ...], *arguments: Any) -> Any:
    """`jitted(*static, *arguments)` on the host. A kernel with such a call runs alone."""
    leaves, structure = jax.tree.flatten(arguments)
    key = (jitted, static, structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves))
    with _inspecting:
        if key not in _must_run_alone:
            if len(_must_run_alone) > _MOST_REMEMBERED:
                _must_run_alone.clear()
            program = jitted.trace(*static, *arguments).jaxpr.jaxpr
            _must_run_alone[key] = jax.default_backend() == "cpu" and _waits_on_pool(program)
        alone = _must_run_alone[key]
    with _one_at_a_time if alone else nullcontext():
        return to_host(jitted(*static, *arguments))


def steps_of(program: Jaxpr) -> Iterator[tuple[str, Any]]:
    """Each operation of a jaxpr with its name, those inside loops and calls included."""
    for step in program.eqns:
        yield step.primitive.name, step
        for inner in jaxprs_in_params(step.params):
            yield from steps_of(inner)


def _waits_on_pool(program: Jaxpr) -> bool:
    return any(
        name in _POOLED and (name == "fft" or step.invars[0].aval.ndim > 2)
        for name, step in steps_of(program)
    )
