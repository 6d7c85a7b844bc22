"""What NumPy needs to know of one operation of JAX."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np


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
