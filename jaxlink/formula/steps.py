"""Where a formula jumps: the conditions, roundings and categories made of its variables."""

import ast
from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxlink.formula import grammar


class Step(NamedTuple):
    tree: ast.expr
    variables: frozenset[str]
    counts: bool  # whether it is a number that goes up by one, as age // 10 does


class Steps(NamedTuple):
    steps: list[Step]
    smooth: set[str]  # the variables that also enter outside any step


def find_steps(parts: Iterable[tuple[ast.expr, bool]], column: Callable[[str], str]) -> Steps:
    """`parts` are expressions, each with whether it is used as a category."""
    steps: dict[str, Step] = {}
    smooth: set[str] = set()

    def visit(node: ast.expr, is_category: bool = False) -> None:
        variables = frozenset(map(column, grammar.names_in(node)))
        op, function = getattr(node, "op", None), grammar.called(node)
        is_logic = isinstance(node, ast.BoolOp) or isinstance(op, grammar.LOGIC)
        counts = isinstance(op, ast.FloorDiv) or function in ("floor", "ceil")
        jumps = isinstance(node, ast.Compare) or isinstance(op, ast.Mod) or function == "sign"
        if isinstance(node, ast.Name):
            smooth.update(variables)
        elif function == "I" or (is_logic and len(variables) > 1):
            for operand in grammar.operands(node):
                visit(operand, is_category and function == "I")
        elif variables and (is_category or is_logic or counts or jumps):
            counts = counts and not is_category and steps.get(ast.dump(node), (0, 0, True))[2]
            steps[ast.dump(node)] = Step(node, variables, counts)
        else:
            for operand in grammar.operands(node):
                visit(operand)

    for node, is_category in parts:
        visit(node, is_category)
    return Steps(list(steps.values()), smooth)
