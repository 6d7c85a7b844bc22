"""From a jaxpr to a `Program`: calls are inlined, and repeated or constant work is spared."""

import inspect
import math
from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import cache, lru_cache, partial
from operator import itemgetter
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, jaxprs_in_params

from jaxlink.runtime import twins
from jaxlink.runtime.host import elementwise, indexing, loops, matrices, shapes
from jaxlink.runtime.host.program import (
    Like,
    Node,
    Operation,
    Program,
    Rule,
    Unknown,
    fresh,
    require,
)

_RULES = elementwise.RULES | shapes.RULES | indexing.RULES | matrices.RULES | loops.RULES
# Operations that only call the program in this parameter. Their rules for derivatives are spent.
_CALLS = {
    **dict.fromkeys(["jit", "remat2"], "jaxpr"),
    **dict.fromkeys(["closed_call", "custom_jvp_call", "custom_vjp_call"], "call_jaxpr"),
    "custom_vmap_call": "call",
}
_IDENTITIES = {"copy", "stop_gradient"}
# Parameters that change no number here, whatever their value; and those that do unless None.
_HINTS = {"sharding", "out_sharding", "weak_type", "precision", "unroll"}
_HINTS |= {"unique_indices", "indices_are_sorted"}
_UNLESS_NONE = {"accuracy", "out_dtype"}
_DTYPES = {np.dtype(code) for code in "?bhilqBHILQfd"}
_MOST_FOLDED = 4096  # numbers in a constant that is worked out once, and kept
_MOST_REMEMBERED = 4096
_SECONDS_IN_JAX = 5e-5  # for a call to one operation
_LIST = Like((), np.dtype(object))  # of an operation's several results


class Translation:
    """Raises `Unknown` for a jaxpr that must go to JAX whole.

    `operations` counts those of the jaxpr, and `left_to_jax` holds the ones with no rule.
    """

    def __init__(self, jaxpr: Any) -> None:
        require(not jaxpr.effects)  # Such as printing, or calling back into Python.
        self.operations, self.left_to_jax = 0, set[tuple[str, tuple[Like, ...]]]()
        with np.errstate(all="ignore"):
            self.program = self.of(jaxpr, range(0))

    def of(self, jaxpr: Any, given_up: range) -> Program:
        graph = _Graph(self, [_like(aval) for aval in jaxpr.in_avals])
        found = graph.inline(jaxpr, range(len(jaxpr.in_avals)))
        outputs = list(map(graph.in_full, found, jaxpr.out_avals))
        return Program(graph.nodes, graph.likes, graph.constants, outputs, given_up)


class _Graph:
    """Numbers the values of one program. One that is broadcast stays short until it must not."""

    def __init__(self, translation: Translation, arguments: list[Like]) -> None:
        self.translation, self.likes = translation, arguments
        self.nodes: list[Node] = []
        self.constants: dict[int, Any] = {}
        self.known: dict[Hashable, Any] = {}

    def inline(self, jaxpr: Any, arguments: Sequence[int]) -> list[int]:
        consts, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        values = dict(zip(jaxpr.invars, arguments, strict=True))
        for variable, const in zip(jaxpr.constvars, consts, strict=True):
            values[variable] = self._constant(const, variable.aval)

        def read(atoms: Sequence[Any]) -> list[int]:
            return [
                self._constant(atom.val, atom.aval) if type(atom) is Literal else values[atom]
                for atom in atoms
            ]

        for step in jaxpr.eqns:
            values.update(zip(step.outvars, self._results(step, read(step.invars)), strict=True))
        return read(jaxpr.outvars)

    def in_full(self, value: int, aval: Any) -> int:
        if self.likes[value].shape == aval.shape:
            return value
        if (key := (value, aval.shape)) not in self.known:
            spread = Operation(partial(np.broadcast_to, shape=aval.shape))
            self.known[key] = self._add(spread, [value], _like(aval))
        return self.known[key]

    def _results(self, step: Any, inputs: list[int]) -> list[int]:
        name, params = step.primitive.name, step.params
        if (called := _called(name, params, inputs)) is not None:
            call = (id(called[0]), *called[1])
            if call not in self.known:
                self.known[call] = self.inline(*called)
            return self.known[call]
        self.translation.operations += 1
        if name in _IDENTITIES or (name == "convert_element_type" and _keeps_dtype(step)):
            return inputs
        if name == "broadcast_in_dim":
            return [self._with_more_axes(inputs[0], params)]
        if name in elementwise.RULES:
            likes = tuple([self.likes[value] for value in inputs])
            if found := _elementwise(name, likes, step.outvars[0].aval.dtype, *params.items()):
                return [self._add_once(found[0], inputs, found[1])]
        inputs = [self.in_full(v, atom.aval) for v, atom in zip(inputs, step.invars, strict=True)]
        key = (name, *inputs, *params.items())
        try:
            is_known = key in self.known
        except TypeError:  # A parameter that cannot be hashed.
            return self._new(step, inputs)
        if not is_known:
            self.known[key] = self._new(step, inputs)
        return self.known[key]

    def _with_more_axes(self, value: int, params: Any) -> int:
        """Of length 1, along which NumPy will broadcast it. A single number needs none."""
        if not (like := self.likes[value]).shape:
            return value
        placed = dict(zip(params["broadcast_dimensions"], like.shape, strict=True))
        require(list(placed) == sorted(placed))
        shape = tuple([placed.get(axis, 1) for axis in range(len(params["shape"]))])
        return self._add_once(shapes.reshaped(shape), [value], Like(shape, like.dtype))

    def _new(self, step: Any, inputs: list[int]) -> list[int]:
        name, results = step.primitive.name, [_like(each.aval) for each in step.outvars]
        rule, first = _RULES.get(name) or twins.RULES.get(name), []
        if is_loop := name in loops.RULES:
            first = [self.translation.of]
        operation = rule and _by_rule(rule, [*first, *(self.likes[v] for v in inputs)], step.params)
        folds = operation is not None and not is_loop
        operation = operation or self._by_jax(step, inputs)
        if not step.primitive.multiple_results:
            return [self._add(operation, inputs, results[0], folds=folds)]
        whole = self._add(operation, inputs, _LIST, folds=False)
        parts = enumerate(results)
        return [self._add(Operation(itemgetter(at)), [whole], like) for at, like in parts]

    def _by_jax(self, step: Any, inputs: list[int]) -> Operation:
        primitive, params = step.primitive, step.params
        if primitive.name != "platform_index":
            require(not any(jaxprs_in_params(params)) or primitive.name.startswith("scatter"))
            self.translation.left_to_jax.add((primitive.name, tuple(self.likes[v] for v in inputs)))

        def by_jax(*arguments: Any) -> Any:
            return jax.tree.map(np.array, primitive.bind(*map(np.asarray, arguments), **params))

        return fresh(by_jax, _SECONDS_IN_JAX)

    def _add_once(self, operation: Operation, inputs: list[int], like: Like) -> int:
        if (number := self.known.get(key := (operation.function, *inputs))) is None:
            number = self.known[key] = self._add(operation, inputs, like)
        return number

    def _add(
        self, operation: Operation, inputs: list[int], like: Like, *, folds: bool = True
    ) -> int:
        number, constants = len(self.likes), self.constants
        self.likes.append(like)
        if folds and all(v in constants for v in inputs) and math.prod(like.shape) <= _MOST_FOLDED:
            constants[number] = operation.function(*(constants[value] for value in inputs))
        else:
            self.nodes.append(Node(number, operation, tuple(inputs)))
        return number

    def _constant(self, value: Any, aval: Any) -> int:
        like = _like(aval)
        array = np.asarray(value, like.dtype)
        key = (like, array.tobytes()) if array.size <= _MOST_FOLDED else (like, id(value))
        if key not in self.known:
            self.known[key] = len(self.likes)
            self.constants[len(self.likes)] = array
            self.likes.append(like)
        return self.known[key]


def _by_rule(rule: Rule, arguments: Sequence[Any], params: Any) -> Operation | None:
    """None unless the rule knows every parameter, and this case."""
    params = {
        key: value
        for key, value in params.items()
        if key not in _HINTS and not (key in _UNLESS_NONE and value is None)
    }
    required, allowed = _keywords(rule)
    if required <= params.keys() <= allowed:
        with suppress(Unknown):
            return rule(*arguments, **params)
    return None


@lru_cache(maxsize=_MOST_REMEMBERED)
def _elementwise(
    name: str, likes: tuple[Like, ...], dtype: Any, *params: Any
) -> tuple[Operation, Like] | None:
    """The operation on arguments that are still short, and its result."""
    require(dtype in _DTYPES)
    operation = _by_rule(elementwise.RULES[name], likes, dict(params))
    return operation and (operation, Like(np.broadcast_shapes(*(e.shape for e in likes)), dtype))


def _called(name: str, params: Any, inputs: list[int]) -> tuple[Any, list[int]] | None:
    """The jaxpr that an operation only calls, with its arguments."""
    if _CALLS.get(name) in params:
        return params[_CALLS[name]], inputs
    if name == "custom_linear_solve":
        lengths = params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        return params["jaxprs"].solve, inputs[first:][: lengths.solve] + inputs[sum(lengths) :]
    if name == "cond" and (platforms := params.get("branches_platforms")):
        ours = [at for at, names in enumerate(platforms) if names is None or "cpu" in names]
        require(ours)
        return params["branches"][ours[0]], inputs[1:]
    return None


def _like(aval: Any) -> Like:
    # Random keys, complex numbers and half precision are JAX's.
    require(getattr(aval, "dtype", None) in _DTYPES)
    return Like(aval.shape, aval.dtype)


def _keeps_dtype(step: Any) -> bool:
    return bool(step.invars[0].aval.dtype == step.outvars[0].aval.dtype)


@cache
def _keywords(rule: Rule) -> tuple[set[str], set[str]]:
    """The parameters that a rule needs, and all that it knows."""
    named = [p for p in inspect.signature(rule).parameters.values() if p.kind is p.KEYWORD_ONLY]
    return {p.name for p in named if p.default is p.empty}, {p.name for p in named}
