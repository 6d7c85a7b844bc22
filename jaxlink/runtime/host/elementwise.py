"""Operations on each number by itself. Their arguments may be shorter on axes that broadcast."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
from jax import lax

from jaxlink.runtime.host.program import Like, Operation, Rule, fresh, require

# By the kinds of number on which NumPy and XLA mean the same: float, signed, unsigned and bool.
_UFUNCS: dict[str, dict[str, np.ufunc]] = {
    "fiub": {
        **{"eq": np.equal, "ne": np.not_equal, "max": np.maximum, "min": np.minimum},
        **{"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal},
    },
    "fiu": {
        **{"add": np.add, "add_any": np.add, "sub": np.subtract, "mul": np.multiply},
        **{"neg": np.negative, "abs": np.absolute, "sign": np.sign, "square": np.square},
    },
    "iub": {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    "f": {
        **{"exp": np.exp, "expm1": np.expm1, "log": np.log, "log1p": np.log1p, "sqrt": np.sqrt},
        **{"sin": np.sin, "cos": np.cos, "tan": np.tan, "tanh": np.tanh, "atan": np.arctan},
        **{"floor": np.floor, "ceil": np.ceil, "is_finite": np.isfinite},
    },
}


def _of_ufunc(ufunc: np.ufunc, kinds: str) -> Rule:
    def in_place(spare: np.ndarray, *arguments: Any) -> Any:
        return ufunc(*arguments, out=spare)

    operation = Operation(ufunc, True, in_place, tuple(range(ufunc.nin)))

    def rule(*arguments: Like) -> Operation:
        require(arguments[0].dtype.kind in kinds and arguments[0].dtype == arguments[-1].dtype)
        return operation

    return rule


def _special(name: str) -> Rule:
    def rule(x: Like) -> Operation:
        from scipy import special

        return fresh(getattr(special, name))

    return rule


def _div(x: Like, y: Like) -> Operation:
    if x.dtype.kind == "f":
        return _of_ufunc(np.divide, "f")(x, y)
    # XLA rounds towards zero, and sets every bit where the divisor is zero.
    return fresh(lambda a, b: np.where(b == 0, ~b, (a - np.fmod(a, b)) // b))


def _rem(x: Like, y: Like) -> Operation:
    if x.dtype.kind == "f":
        return fresh(np.fmod)
    return fresh(lambda a, b: np.where(b == 0, a, np.fmod(a, b)))


def _pow(x: Like, y: Like) -> Operation:
    return fresh(lambda a, b: np.power(a, b.astype(x.dtype)))


def _integer_pow(x: Like, *, y: int) -> Operation:
    if y == 2:
        return _of_ufunc(np.square, "fiu")(x)
    if y == 0:
        return fresh(np.ones_like)

    def power(base: Any, exponent: int) -> Any:
        # By squaring: NumPy's own power takes a logarithm of every number.
        if exponent == 1:
            return base
        squared = np.square(power(base, exponent // 2))
        return squared * base if exponent % 2 else squared

    return Operation((lambda a: power(a, y)) if y > 0 else (lambda a: 1 / power(a, -y)), y != 1)


def _logistic(x: Like) -> Operation:
    def in_place(spare: np.ndarray, a: np.ndarray) -> np.ndarray:
        np.exp(np.negative(a, out=spare), out=spare)
        return np.reciprocal(np.add(spare, 1, out=spare), out=spare)

    return Operation(lambda a: 1 / (1 + np.exp(-a)), True, in_place, (0,))


def _round(x: Like, *, rounding_method: Any) -> Operation:
    require(rounding_method == lax.RoundingMethod.TO_NEAREST_EVEN)
    return fresh(np.rint)


def _select_n(which: Like, *cases: Like) -> Operation:
    if which.shape == () and len(set(cases)) == 1 and which.dtype == bool:
        return Operation(lambda pick, *among: among[-1] if pick else among[0])
    if len(cases) == 2 and which.dtype == bool:
        return fresh(lambda pick, if_false, if_true: np.where(pick, if_true, if_false))
    require(len(cases) > 1)

    def chosen(pick: Any, *among: Any) -> Any:
        def passed(so_far: Any, place: int) -> Any:
            return np.where(pick >= place, among[place], so_far)

        return reduce(passed, range(1, len(among)), among[0])

    return fresh(chosen)


def _convert_element_type(x: Like, *, new_dtype: np.dtype) -> Operation:
    if x.dtype.kind == "f" and new_dtype.kind in "iu":
        return fresh(_saturating(new_dtype))
    return fresh(lambda a: a.astype(new_dtype))


def _saturating(dtype: np.dtype) -> Callable[[Any], Any]:
    """XLA takes NaN to 0 and other numbers to the nearest end. NumPy leaves them undefined."""
    least, most = (dtype.type(end) for end in (np.iinfo(dtype).min, np.iinfo(dtype).max))

    def converted(a: Any) -> Any:
        if np.all((a > least) & (a < most)):
            return a.astype(dtype)
        inside = np.where(np.isnan(a), 0, a).astype(dtype)
        return np.where(a <= least, least, np.where(a >= most, most, inside))

    return converted


RULES: dict[str, Rule] = {
    **{name: _of_ufunc(f, kinds) for kinds, named in _UFUNCS.items() for name, f in named.items()},
    "clamp": lambda *_: fresh(lambda low, a, high: np.minimum(np.maximum(a, low), high)),
    "convert_element_type": _convert_element_type,
    "div": _div,
    "erf": _special("erf"),
    "erfc": _special("erfc"),
    "integer_pow": _integer_pow,
    "lgamma": _special("gammaln"),
    "logistic": _logistic,
    "pow": _pow,
    "rem": _rem,
    "round": _round,
    "rsqrt": lambda _: fresh(lambda a: 1 / np.sqrt(a)),
    "select_n": _select_n,
}
