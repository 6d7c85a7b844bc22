"""Steps that NumPy has as one call, where JAX would trace a hundred operations for each size."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxlink.runtime.host.program import Rule, fresh

Step = Callable[[Array], Array]
RULES: dict[str, Rule] = {}


def with_numpy_twin(twin: Callable[[np.ndarray], np.ndarray]) -> Callable[[Step], Step]:
    """For a step whose result is shaped as its argument, and whose derivative is given around it.

    The step itself is then traced only to be compiled, or under vmap.
    """

    def decorate(step: Step) -> Step:
        primitive = Primitive(f"jaxlink{step.__name__}")
        primitive.def_impl(jax.jit(step))
        primitive.def_abstract_eval(lambda argument: argument.update(weak_type=False))
        mlir.register_lowering(primitive, mlir.lower_fun(step, multiple_results=False))

        def batched(arguments: Any, axes: Any) -> tuple[Array, int]:
            return jax.vmap(step, axes[0])(*arguments), 0

        batching.primitive_batchers[primitive] = batched
        RULES[primitive.name] = lambda _: fresh(twin)
        return wraps(step)(lambda argument: primitive.bind(argument))

    return decorate
