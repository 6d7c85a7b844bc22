"""Have a user's arithmetic round as NumPy's does, wherever its last bit can decide something.

XLA turns x / 100 into x * 0.01, joins constants, and fuses a product with a sum. Each moves the
last bit, and so decides x / 100 <= 0.35 the other way. Here every step that leads to such a jump
is hidden from the next, so that there is nothing to rewrite.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun, jaxprs_in_params
from jax.extend.core.primitives import closed_call_p

_JUMPS = {"eq", "ne", "lt", "le", "gt", "ge", "lt_to", "le_to", "argmin", "argmax"}
_JUMPS |= {"floor", "ceil", "round", "sign", "rem"}
_ARITHMETIC = {"add", "sub", "mul", "div", "square", "integer_pow", "pow", "sqrt", "exp", "log"}
_PROGRAMS = {"jaxpr", "call_jaxpr", "cond_jaxpr", "body_jaxpr", "branches"}  # among parameters


def rounding_as_numpy(function: Callable[..., Any]) -> Callable[..., Any]:
    """The same function, for use in a kernel. It must return arrays."""

    def rounded(*arguments: Any) -> Any:
        program, shapes = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
        results = jaxpr_as_fun(_stepwise(program, results_decide=False))()
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rounded


def _stepwise(program: Any, *, results_decide: bool = True) -> Any:
    """Walk back from each jump. A loop or a call that has or feeds one is rewritten whole."""
    if isinstance(program, tuple):
        return tuple(map(_stepwise, program))
    if isinstance(program, ClosedJaxpr) and program.jaxpr is not program:
        return program.replace(jaxpr=_stepwise(program.jaxpr, results_decide=results_decide))
    deciding, steps = _variables(program.outvars if results_decide else []), []
    for step in reversed(program.eqns):
        decides = _jumps(step) or not deciding.isdisjoint(step.outvars)
        deciding |= _variables(step.invars if decides else [])
        steps.append(_by_itself(step) if decides else step)
    return program.replace(eqns=steps[::-1])


def _by_itself(step: Any) -> Any:
    if step.primitive.name in _ARITHMETIC and _has_floats(step.outvars):
        alone = jax.make_jaxpr(partial(_hidden, step))(*(each.aval for each in step.invars))
        return step.replace(primitive=closed_call_p, params={"call_jaxpr": alone})
    inner = {name: _stepwise(step.params[name]) for name in _PROGRAMS & step.params.keys()}
    return step.replace(params=step.params | inner)


def _hidden(step: Any, first: Array, *others: Array) -> Array:
    """The compiler cannot see through a choice, and these change only the lowest float there is."""
    lowest = jnp.finfo(step.outvars[0].aval.dtype).min.item()
    if step.primitive.name == "div":  # A divisor that all rows share would be inverted once.
        others = (jnp.where(first == lowest, 1.0, others[0]),)
    result = step.primitive.bind(first, *others, **step.params)
    return jnp.where(result == lowest, -jnp.inf, result)


def _jumps(step: Any) -> bool:
    name = step.primitive.name
    if name in _JUMPS or (name == "convert_element_type" and not _has_floats(step.outvars)):
        return _has_floats(step.invars)
    inner: list[Jaxpr] = list(jaxprs_in_params(step.params))
    return any(_jumps(each) for program in inner for each in program.eqns)


def _has_floats(values: list[Any]) -> bool:
    return jnp.issubdtype(values[0].aval.dtype, jnp.floating)


def _variables(values: list[Any]) -> set[Any]:
    return {each for each in values if not isinstance(each, Literal)}
