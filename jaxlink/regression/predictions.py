"""Predictions and average marginal effects, with delta-method intervals."""

import ast
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxlink.aliases import Source
from jaxlink.core.prepare import Prepared
from jaxlink.core.records.notes import stands_for
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import plain, quoted
from jaxlink.formula import grammar
from jaxlink.formula.design import Design
from jaxlink.methods.estimator import Outcome
from jaxlink.runtime.kernels import run_once
from jaxlink.tables.columns import find_column, label_column, numeric_column
from jaxlink.tables.read.table import load_table

# The pairs of settings whose predictions are compared for an average marginal effect.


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


# Predictions and average marginal effects


_LARGEST_LOG_RATIO = 600  # exp overflows just past 700


def predictions(
    data: Prepared, outcome: Outcome, new: Source | None, offset: str | ArrayLike | None, z: float
) -> pd.DataFrame:
    design, extra = data.design, option_offset(data)
    if new is not None:
        table = load_table(new, identifiers=design.text_levels)
        design, extra = design.rebuild(table), new_offset(data, table, offset)
    elif offset is not None:
        raise JaxlinkError("offset is for new rows: the fitted ones have theirs.")
    x, eta = design_and_index(design, outcome.params, extra)
    if (centre := _distant_centre(data, outcome)) is not None:
        x, eta = x - centre[:, None], eta - outcome.params @ centre
        warn(
            "Ratios against covariates of zero would overflow, so these are against the means: "
            f"{plain(data.sample.by_term(centre))}. To choose, centre the terms: I(year - 2015).",
            stacklevel=4,
        )
    error = _error_along(x, outcome.cov)
    mean, slope = with_slope(data.sample.model.mean, eta)
    # Limits are set on the link scale, so that they stay within the range of the mean.
    lower, upper = (
        with_slope(data.sample.model.mean, eta + sign * z * error)[0] for sign in (-1, 1)
    )
    return pd.DataFrame({"mean": mean, "se": slope * error, "lower": lower, "upper": upper})


def _distant_centre(data: Prepared, outcome: Outcome) -> np.ndarray | None:
    """The terms' means, if no intercept makes up for how far they are from zero."""
    if data.sample.model.takes_intercept:
        return None
    centre = np.array([np.average(x, weights=data.sample.frequency) for x in data.design.columns])
    reach = abs(outcome.params @ centre) + 2 * _error_along(centre, outcome.cov)
    return centre if reach > _LARGEST_LOG_RATIO else None


def margins(data: Prepared, outcome: Outcome, z: float) -> pd.DataFrame:
    """The covariates are taken as fixed, so only the coefficients add to the standard error."""
    if not data.sample.model.takes_intercept:
        raise JaxlinkError(f"A {data.sample.model.name} model has no mean, and so no margins.")
    shares = stands_for(data.sample.only_subgroup(), outcome)
    shares = shares / shares.sum()

    def average(design: Design, per_unit: float | np.ndarray) -> tuple[float, np.ndarray]:
        x, eta = design_and_index(design, outcome.params, option_offset(data))
        mean, slope = with_slope(data.sample.model.mean, eta)
        return mean @ (shares * per_unit), x @ (slope * shares * per_unit)

    rows = {}
    for label, low, high, width in Contrasts(data.design, data.rows.table):
        (before, from_slope), (after, to_slope) = (average(at, 1 / width) for at in (low, high))
        gradient = to_slope - from_slope
        effect, error = after - before, _error_along(gradient, outcome.cov)
        rows[label] = (effect, error, effect - z * error, effect + z * error)
    return pd.DataFrame.from_dict(rows, orient="index", columns=["effect", "se", "lower", "upper"])


def _error_along(directions: np.ndarray, cov: np.ndarray) -> np.ndarray:
    # Where the fit passes through a group's only row, the variance is zero, give or take rounding.
    return np.sqrt(np.maximum(np.sum(directions * (cov @ directions), axis=0), 0))


def option_offset(data: Prepared) -> np.ndarray | None:
    """The part of the offset that is not in the formula."""
    return data.rows.columns["offset"].values if "offset" in data.rows.columns else None


def new_offset(
    data: Prepared, table: pd.DataFrame, offset: str | ArrayLike | None
) -> np.ndarray | None:
    if (offset is None) != (option_offset(data) is None):
        raise JaxlinkError(
            "predict needs offset exactly when the fit was given one by that keyword. "
            "An offset(...) term in the formula needs nothing."
        )
    if offset is None:
        return None
    values = numeric_column(table, offset) if isinstance(offset, str) else np.asarray(offset, float)
    if values.shape not in ((), (len(table),)) or not np.isfinite(values).all():
        raise JaxlinkError(f"offset needs a number for each of the {len(table):,} new rows.")
    return values


def design_and_index(
    design: Design, beta: np.ndarray, extra: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    x = np.array(design.columns, float)
    return x, beta @ x + sum(offset for offset in (design.offset, extra) if offset is not None)


def with_slope(
    function: Callable[[Array], Array], eta: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """An elementwise function of the index, and its derivative."""
    with jax.enable_x64(True):
        return run_once(lambda at: jax.jvp(function, (at,), (jnp.ones_like(at),)), eta)
