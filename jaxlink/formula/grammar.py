"""What an expression in a formula may contain. Anything else is refused unseen."""

import ast
from collections.abc import Callable, Iterator
from itertools import product
from typing import Any

import numpy as np

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.formula.terms import MAX_DEPTH, Factor

ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.power,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
}
COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}
_OF_ONE = "log log2 log10 log1p exp expm1 sqrt square abs sign floor ceil sin cos tan tanh"
# Each function's number of arguments. More would be NumPy's `out`, which overwrites a column.
ELEMENTWISE = dict.fromkeys(_OF_ONE.split(), 1) | {
    "minimum": 2,
    "maximum": 2,
    "power": 2,
    "clip": 3,
    "where": 3,
}
_SPLINE = ("df", "knots", "lower_bound", "upper_bound")
# formulaic's transforms that learn from the data, with the options that may follow the column.
STATEFUL = {
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "standardize": ("center", "rescale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "lower_bound", "upper_bound", "extrapolation"),
    "cr": (*_SPLINE, "constraints", "extrapolation"),
    "cc": (*_SPLINE, "constraints", "extrapolation"),
}
BASES = ("poly", "bs", "cr", "cc")
CATEGORICAL = ("C", "factor")
LOGIC = (ast.BitAnd, ast.BitOr, ast.Not, ast.Invert)
_CONSTANTS = {"TRUE": True, "FALSE": False}


def called(node: ast.expr) -> str | None:
    """The name of the function that the node calls, without any "np."."""
    if not (isinstance(node, ast.Call) and isinstance(node.func, ast.Name)):
        return None
    bare = node.func.id.removeprefix("np.").removeprefix("numpy.")
    return bare if bare in ELEMENTWISE else node.func.id


def literal(node: ast.expr) -> Any:
    """The value of an option: a number, a string, True, False, None or a list of them."""
    match node:
        case ast.Constant(value) if value is None or isinstance(value, int | float | str):
            return value
        case ast.Name(name) if name in _CONSTANTS:
            return _CONSTANTS[name]
        case ast.UnaryOp(ast.USub(), ast.Constant(int(value) | float(value))):
            return -value
        case ast.List(items) | ast.Tuple(items) | ast.Call(ast.Name("c"), items, []):
            return [literal(item) for item in items]
    raise JaxlinkError(
        f"{quoted(ast.unparse(node))} is not allowed there in a formula. Write a number, a label "
        "in quotes or a list of them."
    )


def bind(call: ast.Call, names: tuple[str, ...], skip: int = 0) -> dict[str, ast.expr]:
    """A call's arguments by name, after the first `skip`."""
    given = call.args[skip:]
    bound = dict(zip(names, given, strict=False))
    bound |= {item.arg: item.value for item in call.keywords if item.arg and item.arg in names}
    if len(bound) != len(given) + len(call.keywords) or len(call.args) < skip:
        takes = ", ".join(["a column"] * skip + list(names)) or "no arguments"
        raise JaxlinkError(f"In {quoted(ast.unparse(call))}, {called(call)}() takes {takes}.")
    return bound


def column_names(factor: Factor) -> list[str]:
    """The columns that the factor names, once it is known to hold only what is allowed."""
    tree = factor.tree
    if isinstance(tree, ast.Call) and called(tree) in (*CATEGORICAL, *BASES, "offset"):
        if not tree.args:
            raise JaxlinkError(f"In {quoted(factor.name)}, {called(tree)}() needs a column.")
        tree = tree.args[0]  # The other arguments are options, which only `literal` reads.
    return list(names_in(tree, factor.name))


def named_levels(factor: Factor) -> Iterator[tuple[str, str]]:
    """Each label that the factor spells out, with the column that it is said of."""
    for node in ast.walk(factor.tree):
        if isinstance(node, ast.Compare):
            columns = [node.left, *node.comparators]
        elif isinstance(node, ast.Call) and called(node) in CATEGORICAL:
            columns = node.args[:1]
        else:
            continue
        for column, label in product(columns, ast.walk(node)):
            if isinstance(column, ast.Name) and isinstance(getattr(label, "value", None), str):
                yield column.id, label.value  # type: ignore[attr-defined]


def names_in(node: ast.expr, term: str = "", depth: int = 0) -> Iterator[str]:
    if depth > MAX_DEPTH:
        raise JaxlinkError(f"The term {quoted(term)} is nested more than {MAX_DEPTH} deep.")
    if isinstance(node, ast.Name):
        yield node.id
    else:
        for operand in operands(node, term):
            yield from names_in(operand, term, depth + 1)


def operands(node: ast.expr, term: str = "") -> list[ast.expr]:
    function = called(node)
    match node:
        case ast.Constant(int() | float() | str()):
            return []
        case ast.BinOp(left, op, right) if type(op) in (*ARITHMETIC, *LOGIC):
            return [left, right]
        case ast.UnaryOp(_, operand):
            return [operand]
        case ast.BoolOp(_, values):
            return values
        case ast.Compare(left, [ast.In() | ast.NotIn()], [ast.List() | ast.Tuple()]):
            return [left]
        case ast.Compare(left, ops, others) if all(type(op) in COMPARISONS for op in ops):
            if any(isinstance(getattr(side, "op", None), LOGIC) for side in [left, *others]):
                raise JaxlinkError(
                    f"In {quoted(term)}, put each comparison in brackets: (a > 1) & (b < 2)."
                )
            return [left, *others]
        case ast.Call(_, arguments, []) if function == "I" or function in ELEMENTWISE:
            if len(arguments) != (count := ELEMENTWISE.get(str(function), 1)):
                raise JaxlinkError(f"In {quoted(term)}, {function}() takes {count} argument(s).")
            return arguments
        case ast.Call(_, [column, *_]) if function in STATEFUL and function not in BASES:
            return [column]
        case ast.Call() if function in (*CATEGORICAL, *BASES, "offset"):
            raise JaxlinkError(f"In {quoted(term)}, {function}() cannot be inside an expression.")
    raise JaxlinkError(
        f"{quoted(ast.unparse(node))} is not allowed in a formula. A formula may use columns, "
        f"arithmetic, comparisons and the functions C, I, Q, offset, {', '.join(STATEFUL)}, "
        f"{', '.join(ELEMENTWISE)}. Compute anything else as a column first."
    )
