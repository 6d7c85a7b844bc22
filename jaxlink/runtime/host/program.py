"""A list of NumPy calls, and what NumPy needs to know of each operation of JAX."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

# What NumPy needs to know of one operation of JAX.


class Like(NamedTuple):
    """An array, without its values."""

    shape: tuple[int, ...]
    dtype: np.dtype


class Operation(NamedTuple):
    function: Callable[..., Any]
    # Whether its result is always a new array, and so shares no memory with an argument.
    is_fresh: bool = False
    # `in_place(spare, *arguments)` does the same, in the memory of an argument that is done with.
    in_place: Callable[..., Any] | None = None
    spares: tuple[int, ...] = ()  # the arguments that will do for that
    seconds: float = 0.0  # beyond those of one pass over its arrays


# From the `Like` of each argument, and the operation's parameters by keyword.
Rule = Callable[..., Operation]


class Unknown(Exception):
    """NumPy has no rule for this case, so it is left to JAX."""


def require(is_known: Any) -> None:
    if not is_known:
        raise Unknown


def fresh(function: Callable[..., Any], seconds: float = 0.0) -> Operation:
    return Operation(function, is_fresh=True, seconds=seconds)


# A list of NumPy calls that frees each array after its last use, or writes over it.


# What a call costs, and a number in it, on a desktop processor. Only their size matters.
_SECONDS_A_CALL, _SECONDS_A_NUMBER = 1.5e-6, 6e-10
_FEWEST_TO_OVERWRITE = 512  # numbers. NumPy keeps spare memory of its own for smaller arrays


class Node(NamedTuple):
    """Values are numbered. This gives the one of its own number."""

    number: int
    operation: Operation
    inputs: tuple[int, ...]


class _Step(NamedTuple):
    function: Callable[..., Any]
    arguments_in: Callable[[list[Any]], Sequence[Any]]
    result: int
    freed: list[int]


class Program:
    """The first values are its arguments. It may write over those that are `given_up`."""

    def __init__(
        self,
        nodes: Sequence[Node],
        likes: Sequence[Like],
        constants: dict[int, Any],
        outputs: Sequence[int],
        given_up: Collection[int] = (),
    ) -> None:
        needed = list(_needed(nodes, outputs))[::-1]
        last_use = {value: node.number for node in needed for value in node.inputs}
        for value in outputs:
            last_use[value] = -1
        own = {*given_up, *(node.number for node in needed if node.operation.is_fresh)}
        own -= {value for node in needed if not node.operation.is_fresh for value in node.inputs}

        self.overwritten: set[int] = set()  # of the arguments
        self.seconds = 0.0
        self._steps: list[_Step] = []
        for node in needed:
            freed = [value for value in set(node.inputs) if last_use[value] == node.number]
            function, inputs, operation = node.operation.function, node.inputs, node.operation
            size = math.prod(likes[node.number].shape)
            for spare in (inputs[at] for at in operation.spares if size >= _FEWEST_TO_OVERWRITE):
                if spare in own and spare in freed and likes[spare] == likes[node.number]:
                    assert operation.in_place is not None
                    function, inputs = operation.in_place, (spare, *inputs)
                    self.overwritten |= {spare} & set(given_up)
                    break
            self._steps.append(_Step(function, _getter(inputs), node.number, freed))
            self.seconds += _seconds(node, likes, is_in_place=function is operation.in_place)
        self._start = [constants.get(v) if v in last_use else None for v in range(len(likes))]
        self._outputs, times = _getter(outputs), Counter(outputs)
        # Whether nothing else can see each output. An argument passes for its caller's.
        self.owns = [value in own - {*given_up} and times[value] == 1 for value in outputs]

    def __call__(self, *arguments: Any) -> Sequence[Any]:
        values = self._start.copy()
        values[: len(arguments)] = arguments
        for function, arguments_in, result, freed in self._steps:
            values[result] = function(*arguments_in(values))
            for value in freed:
                values[value] = None
        return self._outputs(values)


def _needed(nodes: Sequence[Node], outputs: Sequence[int]) -> Iterator[Node]:
    """From the last to the first."""
    wanted = set(outputs)
    for node in reversed(nodes):
        if node.number in wanted:
            wanted.update(node.inputs)
            yield node


def _seconds(node: Node, likes: Sequence[Like], *, is_in_place: bool) -> float:
    numbers = 0
    if node.operation.is_fresh:
        sizes = [math.prod(likes[value].shape) for value in (node.number, *node.inputs)]
        is_patch = is_in_place and node.operation.spares == (0,) and len(node.inputs) > 1
        numbers = sizes[2] if is_patch else max(sizes)
    return _SECONDS_A_CALL + _SECONDS_A_NUMBER * numbers + node.operation.seconds


def _getter(places: Sequence[int]) -> Callable[[list[Any]], Sequence[Any]]:
    if len(places) > 1:
        return itemgetter(*places)
    return itemgetter(slice(places[0], places[0] + 1) if places else slice(0))
