"""Run a traced function by the quickest route: with NumPy at first, and compiled once that pays.

The choice rests on the program's size and on how often it has run, and never on a clock. So a
script takes the same routes, and gives the same digits, every time.
"""

import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxlink.errors import JaxlinkError
from jaxlink.runtime.compiling import Effort, is_small, jitted, options_for
from jaxlink.runtime.host.program import Program, Unknown
from jaxlink.runtime.host.translate import Translation
from jaxlink.runtime.precision import is_tracing
from jaxlink.runtime.settings import collector_paused, one_blas_thread

_WHEN_TO_COMPILE = ("auto", "always", "never")
# Compiling takes about this long for a kernel, and then for each operation in it.
_SECONDS_A_KERNEL, _SECONDS_AN_OPERATION = 0.04, 2.2e-3
# Compiled code takes time to run too, so NumPy may take this many times as long as compiling.
_WORTH_COMPILING = 2
# A loop is compiled once NumPy has taken this share of the time that compiling will. A few uses
# are no loop: different formulas with as many terms share a kernel.
_PATIENCE, _FEW_USES = 0.5, 3


@dataclass
class _History:
    """Of one traced program."""

    program: Program | None  # None if NumPy cannot run it
    seconds_to_compile: float = 0.0
    seconds_spent: float = 0.0
    uses: int = 0
    is_worth_compiling: bool = False

    @staticmethod
    def of(jaxpr: ClosedJaxpr) -> "_History":
        try:
            found = Translation(jaxpr)
        except Unknown:
            return _History(None)
        compiling = _SECONDS_A_KERNEL + _SECONDS_AN_OPERATION * found.operations
        return _History(found.program, compiling, _SECONDS_A_KERNEL * len(found.left_to_jax))

    def program_for(self, calls: int) -> Program | None:
        """For so many more calls. None if they should be compiled."""
        if when_to_compile() == "never":
            return self.program
        seconds = 0 if self.program is None else calls * self.program.seconds
        is_loop = self.uses >= _FEW_USES
        is_long = seconds > _WORTH_COMPILING * self.seconds_to_compile
        if is_long or (is_loop and self.seconds_spent >= _PATIENCE * self.seconds_to_compile):
            self.is_worth_compiling = True
        self.uses += 1
        self.seconds_spent += seconds
        return None if self.is_worth_compiling else self.program


# JAX keeps the traces, so a history lasts just as long as its trace does.
_histories: WeakKeyDictionary[Any, _History] = WeakKeyDictionary()


def when_to_compile() -> str:
    if (when := os.environ.get("JAXLINK_COMPILE") or "auto") not in _WHEN_TO_COMPILE:
        choices = ", ".join(_WHEN_TO_COMPILE)
        raise JaxlinkError(f"JAXLINK_COMPILE is {when!r}. Choose from {choices}.")
    # JAX's aids to debugging see only what JAX runs.
    return "always" if jax.config.jax_disable_jit or jax.config.jax_debug_nans else when  # type: ignore[attr-defined]


def run_kernel(
    function: Callable[..., Any],
    static: tuple[Any, ...],
    *arguments: Any,
    effort: Effort = Effort.FULL,
) -> Any:
    """`function(*static, *arguments)` as NumPy arrays. `effort` is for when it is compiled."""
    if is_tracing():
        return function(*static, *arguments)
    return kernel_for(function, static, arguments, calls=1, effort=effort)(*arguments)


def kernel_for(
    function: Callable[..., Any],
    static: tuple[Any, ...],
    arguments: tuple[Any, ...],
    *,
    calls: int,
    effort: Effort = Effort.FULL,
) -> Callable[..., Any]:
    """The same as a function, for about so many calls with arguments shaped as these are."""
    quick_compile = is_small(arguments)
    kernel = jitted(function, len(static), quick_compile, effort)
    if when_to_compile() != "always":
        traced, history = _traced(kernel, static, arguments)
        if program := history.program_for(calls):
            return partial(_on_host, program, traced)
        if quick_compile and not history.is_worth_compiling:
            kernel = jitted(function, len(static), quick_compile, Effort.LEAST)
    return lambda *given: jax.tree.map(np.asarray, kernel(*static, *given))


def run_once(function: Callable[..., Any], *arguments: Any) -> Any:
    """For a function that closes over data, and so must not be remembered."""
    options = options_for(Effort.LEAST if is_small(arguments) else Effort.FULL)
    kernel = jax.jit(lambda *given: function(*given), compiler_options=dict(options) or None)
    on_host = host_kernel(kernel, (), arguments, calls=1)
    return on_host(*arguments) if on_host else jax.tree.map(np.asarray, kernel(*arguments))


def host_kernel(
    kernel: Any, static: tuple[Any, ...], arguments: tuple[Any, ...], calls: int
) -> Callable[..., Any] | None:
    """A jitted kernel in NumPy, if that is quicker for so many calls with arguments like these."""
    if when_to_compile() == "always":
        return None
    traced, history = _traced(kernel, static, arguments)
    program = history.program_for(calls)
    return program and partial(_on_host, program, traced)


def _traced(kernel: Any, static: tuple[Any, ...], arguments: Any) -> tuple[Any, _History]:
    with collector_paused:
        traced = kernel.trace(*static, *arguments)
        if (history := _histories.get(traced.jaxpr)) is None:
            history = _histories[traced.jaxpr] = _History.of(traced.jaxpr)
    return traced, history


def _on_host(program: Program, traced: Any, *arguments: Any) -> Any:
    given = zip(jax.tree.leaves(arguments), traced.jaxpr.in_avals, strict=True)
    with np.errstate(all="ignore"), one_blas_thread:
        found = program(*(np.asarray(leaf, aval.dtype) for leaf, aval in given))
    # A result must not be a view of the caller's data, or of a constant in the program.
    results = zip(found, program.owns, strict=True)
    leaves = [np.asarray(value) if is_own else np.array(value) for value, is_own in results]
    return jax.tree.unflatten(traced.out_tree, leaves)
