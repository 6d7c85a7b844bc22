"""The pairs of settings whose predictions are compared for an average marginal effect."""

import ast
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.formula import grammar
from jaxlink.formula.design import Design
from jaxlink.io.columns import find_column, label_column

_MOST_STEPS = 100


class Step(NamedTuple):
    """Where a formula jumps: a condition, a rounding or a category made of its variables."""

    tree: ast.expr
    variables: frozenset[str]
    counts: bool  # whether it is a number that goes up by one, as age // 10 does


def find_steps(design: Design, table: pd.DataFrame) -> tuple[list[Step], set[str]]:
    """The steps, and the variables that also enter outside any step."""
    steps: dict[str, Step] = {}
    smooth: set[str] = set()

    def visit(node: ast.expr, is_category: bool = False) -> None:
        variables = frozenset(find_column(table, name) for name in grammar.names_in(node))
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

    for node, is_category in design.expressions:
        visit(node, is_category)
    return list(steps.values()), smooth


class Contrast(NamedTuple):
    label: str
    low: Design
    high: Design
    width: Any = 1.0


class Contrasts:
    def __init__(self, design: Design, table: pd.DataFrame) -> None:
        self.design, self.table, self.data = design, table, design.evaluator(table)
        self.steps, self.smooth = find_steps(design, table)
        # A step that several variables share is an effect of its own, and is held for each of them.
        self.shared = [step for step in self.steps if len(step.variables) > 1]

    def __iter__(self) -> Iterator[Contrast]:
        for name in self.design.variables:
            yield from self._of_variable(name)
        for step in self.shared:
            yield from self._of_step(step)

    def _of_variable(self, name: str) -> Iterator[Contrast]:
        column, own = ast.Name(name), [step for step in self.steps if step.variables == {name}]
        if name in self.design.levels:
            reference, *others = self.design.levels[name]
            for level in others:
                yield Contrast(f"{name}[{level}]", self._at(name, reference), self._at(name, level))
            return
        if self.data.is_category(column) and name not in self.smooth:
            yield from self._between_groups(name, own, None)
            return
        values = self.data.exact(column)
        # Labelled codes may be 1 for yes and 2 for no.
        flags = self.data.bare(name) if self.data.says_yes_or_no(name) else values
        if np.isin(flags, (0, 1)).all() and np.ptp(flags):
            no, yes = (self.table[name].iloc[row] for row in (flags.argmin(), flags.argmax()))
            yield Contrast(name, self._at(name, no), self._at(name, yes))
        elif name in self.smooth:
            yield self._slope(name, values)
            yield from self._jumps(name, own, values)
        elif len(own) == 1 and own[0].counts:
            yield from self._of_step(own[0])
        else:
            yield from self._between_groups(name, own, values)

    def _at(self, name: str, value: object, held: list[Step] | None = None) -> Design:
        fixed = {ast.dump(step.tree): self.data.exact(step.tree) for step in held or []}
        return self.design.rebuild(self.table.assign(**{name: value}), fixed)

    def _slope(self, name: str, values: np.ndarray) -> Contrast:
        """A central difference, kept inside the observed range, where every term is defined."""
        step = 1e-5 * (np.std(values) or 1)
        low, high = (np.clip(values + sign * step, values.min(), values.max()) for sign in (-1, 1))
        low_design, high_design = (self._at(name, v, self.steps) for v in (low, high))
        return Contrast(name, low_design, high_design, np.where(high > low, high - low, 1))

    def _of_step(self, step: Step) -> Iterator[Contrast]:
        def at(value: Any) -> Design:
            return self.design.rebuild(self.table, {ast.dump(step.tree): value})

        label, values = ast.unparse(step.tree), self.data.exact(step.tree)
        if step.counts:
            # From one step below, where one above would leave the observed range.
            low = np.minimum(values, values.max() - 1)
            yield Contrast(label, at(low), at(low + 1))
            return
        lowest, *others = _few(np.unique(values), label)
        for value in others:
            yield Contrast(
                label + (f"[{value:g}]" if len(others) > 1 else ""), at(lowest), at(value)
            )

    def _signatures(self, own: list[Step], table: pd.DataFrame) -> np.ndarray:
        data = self.design.evaluator(table)
        return np.column_stack([data.exact(step.tree) for step in own])

    def _between_groups(
        self, name: str, own: list[Step], values: np.ndarray | None
    ) -> Iterator[Contrast]:
        """Values that no step tells apart form a group. The reference meets no condition."""
        if not own:
            return
        _, rows, group = np.unique(self._signatures(own, self.table), True, True, axis=0)
        group, labels = group.reshape(-1), label_column(self.table, name)
        reference = self._at(name, self.table[name].iloc[rows[0]], self.shared)
        for code, row in enumerate(_few(rows, name)[1:], start=1):
            members = np.unique(labels.codes[group == code])
            shown = [str(labels.labels[member]) for member in members]
            more = ", ..." if len(shown) > 4 else ""
            label = f"{name}[{', '.join(shown[:4])}{more}]"
            if len(own) == 1 and len(rows) == 2 and not isinstance(own[0].tree, ast.BinOp):
                label = ast.unparse(own[0].tree)
            elif values is not None and 1 < len(members) == np.ptp(members) + 1:
                label = f"{name}[{shown[0]} to {shown[-1]}]"
            setting = self._at(name, self.table[name].iloc[row], self.shared)
            yield Contrast(label, reference, setting)

    def _jumps(self, name: str, own: list[Step], values: np.ndarray) -> Iterator[Contrast]:
        """Beside a slope: the difference between just below each step and just above it."""
        if not own:
            return

        def signatures(points: np.ndarray) -> np.ndarray:
            return self._signatures(own, pd.DataFrame({name: points}))

        points = np.unique(values)
        found = signatures(points)
        before = _few(np.flatnonzero((found[1:] != found[:-1]).any(axis=1)), name)
        low, high = points[before], points[before + 1]
        for _ in range(60):
            middle = (low + high) / 2
            is_low = (signatures(middle) == found[before]).all(axis=1)
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        # An equality is left as soon as it is met, and both of its edges are one step.
        edges = {f"{b:z.6g}": (a, b) for a, b in reversed([*zip(low, high, strict=True)])}
        sizes = [np.abs(column).max() for column in self.design.columns]
        for place, sides in reversed(edges.items()):
            below, above = (self._at(name, side, self.shared) for side in sides)
            gaps = (
                np.abs(a - 1.0 * b).max() for a, b in zip(above.columns, below.columns, strict=True)
            )
            if any(gap > 1e-9 * size for gap, size in zip(gaps, sizes, strict=True)):
                yield Contrast(f"{name}[step at {place}]", below, above)


def _few(items: np.ndarray, name: str) -> np.ndarray:
    if len(items) > _MOST_STEPS:
        raise JaxlinkError(
            f"{quoted(name)} enters the formula in more than {_MOST_STEPS} steps, so it has no one "
            "marginal effect. Compute the stepped value as a column, and use that."
        )
    return items
