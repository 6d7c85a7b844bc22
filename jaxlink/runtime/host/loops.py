"""Operations that hold programs of their own: loops and branches."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxlink.runtime.host.program import Like, Operation, Program, require

# From a jaxpr, and the arguments that it may write over.
Translate = Callable[[Any, range], Program]
_USUAL_ROUNDS = 5  # of a loop that ends when it has converged


def _repeating(body: Program, first: int) -> Callable[..., Sequence[Any]]:
    """`body`, whose arguments from `first` on are carried, and are copied if it needs its own."""
    at_first = [place - first for place in body.overwritten]
    later = [place for place in at_first if not body.owns[place]]

    def run(fixed: Sequence[Any], carried: Sequence[Any], more: Any, is_first: bool) -> Any:
        carried = list(carried)
        for place in at_first if is_first else later:
            carried[place] = np.array(carried[place], order="C")
        return body(*fixed, *carried, *more)

    return run


def _while(
    translate: Translate,
    *likes: Like,
    cond_jaxpr: ClosedJaxpr,
    body_jaxpr: ClosedJaxpr,
    cond_nconsts: int,
    body_nconsts: int,
) -> Operation:
    consts = cond_nconsts + body_nconsts
    goes_on = translate(cond_jaxpr, range(0))
    body = translate(body_jaxpr, range(body_nconsts, len(likes) - cond_nconsts))
    step = _repeating(body, body_nconsts)
    is_batched = cond_jaxpr.out_avals[0].shape != ()

    def loop(*values: Any) -> Sequence[Any]:
        carried: Sequence[Any] = values[consts:]
        is_first = True
        while (active := goes_on(*values[:cond_nconsts], *carried)[0]).any():
            new = step(values[cond_nconsts:consts], carried, (), is_first or is_batched)
            if is_batched and not active.all():  # Under vmap, lanes that have ended stand still.
                new = [np.where(active.T, a.T, b.T).T for a, b in zip(new, carried, strict=True)]
            carried, is_first = new, False
        return carried

    return Operation(loop, seconds=_USUAL_ROUNDS * (goes_on.seconds + body.seconds))


def _scan(
    translate: Translate,
    *likes: Like,
    jaxpr: ClosedJaxpr,
    length: int,
    reverse: bool,
    num_consts: int = 0,
    num_carry: int = 0,
    ft_in: Any = None,
    ft_out: Any = None,
) -> Operation:
    if ft_in is not None:  # Later releases of JAX describe the arguments as a tree.
        num_consts, num_carry, _ = map(len, ft_in.unpack())
        require(len(ft_in) == len(likes) and len(ft_out) == len(jaxpr.out_avals))
    body = translate(jaxpr, range(num_consts, sliced := num_consts + num_carry))
    step, stacked = _repeating(body, num_consts), jaxpr.out_avals[num_carry:]
    rounds = range(length)[:: -1 if reverse else 1]

    def loop(*values: Any) -> Sequence[Any]:
        carried: Sequence[Any] = values[num_consts:sliced]
        stacks = [np.empty((length, *like.shape), like.dtype) for like in stacked]
        for at in rounds:
            slices = [each[at] for each in values[sliced:]]
            found = step(values[:num_consts], carried, slices, at == rounds[0])
            carried = found[:num_carry]
            for stack, part in zip(stacks, found[num_carry:], strict=True):
                stack[at] = part
        return [*carried, *stacks]

    return Operation(loop, seconds=length * body.seconds)


def _cond(translate: Translate, *likes: Like, branches: Sequence[Any]) -> Operation:
    programs = [translate(branch, range(0)) for branch in branches]

    def branch(which: Any, *values: Any) -> Sequence[Any]:
        return programs[which if 0 <= which < len(programs) else -1](*values)

    return Operation(branch, seconds=max(program.seconds for program in programs))


RULES: dict[str, Callable[..., Operation]] = {"cond": _cond, "scan": _scan, "while": _while}
