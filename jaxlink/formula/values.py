"""Evaluate a formula's expressions by walking their trees. Python's `eval` is never used."""

import ast
import re
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain, quoted
from jaxlink.formula import grammar
from jaxlink.formula.terms import MAX_COLUMNS, check_size
from jaxlink.formula.variables import FormulaColumns, learn
from jaxlink.tables import columns
from jaxlink.tables.categories import Categories, categorize, find_levels
from jaxlink.tables.date_text import mostly_dates
from jaxlink.tables.dates import read_dates

_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")


@dataclass
class Evaluator(FormulaColumns):
    """The values of expressions on the rows of one table, none of them missing.

    `fixed` gives some expressions, by their `ast.dump`, values in place of their own.
    """

    frequency: np.ndarray | None = None
    fixed: dict[str, Any] | None = None

    def refuse_identifier(self, node: ast.expr, term: str) -> None:
        """Refuse far too many levels from a sample, before labelling millions of them."""
        if isinstance(node, ast.Name):
            values = self._series(node.id)
        else:
            values = pd.Series(self.numbers(node, term))
        with suppress(TypeError, NotImplementedError):  # `categorize` refuses nested values.
            distinct = values.iloc[:: max(len(values) // 50_000, 1)].nunique()
            if distinct > 5 * MAX_COLUMNS:
                check_size(term, len(values), distinct, distinct)

    def categories(self, node: ast.expr, term: str) -> Categories:
        if not isinstance(node, ast.Name):
            found = categorize(pd.Series(self.numbers(node, term)))
            if isinstance(node, ast.Compare | ast.BoolOp):
                return found._replace(labels=[bool(label) for label in found.labels])
            return found
        found = self._categorized(node.id)
        if found.merged:
            self._note(columns.merged_note(self._series(node.id), found))
        return found

    def numbers(self, node: ast.expr, term: str) -> np.ndarray:
        """One finite number per row. A numeric column keeps its own type and memory."""
        return self.bare(node.id) if isinstance(node, ast.Name) else self.exact(node, term)

    def exact(self, node: ast.expr, term: str = "") -> np.ndarray:
        """The same as float64, as arithmetic sees it: labels are their codes, and 5.7 is 5.7."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._value(node, term), len(self.table))

    def transform(self, call: ast.Call, options: dict[str, object], term: str) -> Any:
        """Apply one of formulaic's transforms, which learns its constants from the first table."""
        values, known = self.exact(call.args[0], term), self.learned.transforms
        try:
            with np.errstate(all="ignore"):
                if (key := ast.dump(call)) not in known:
                    known[key] = learn(str(grammar.called(call)), options, values, self.frequency)
                return known[key](values)
        except (ValueError, TypeError, IndexError, ArithmeticError, RuntimeError) as error:
            raise JaxlinkError(f"Cannot compute {quoted(term)}: {plain(error)}") from None

    def finite(self, values: np.ndarray, term: str) -> np.ndarray:
        if not columns.all_finite(np.asarray(values)):
            position = int(np.argmin(np.isfinite(values)))
            raise JaxlinkError(
                f"The term {quoted(term)} gives {np.ravel(values)[position]} in row "
                f"{columns.row_number(self.table.index, position)}. Change the term, or correct "
                "or remove that row."
            )
        return values

    def _value(self, node: ast.expr, term: str) -> Any:
        # Every step is checked: a comparison would turn the NaN of log(-1) into a plain 0.
        return self.finite(np.asarray(self._step(node, term), dtype=np.float64), term)

    def _step(self, node: ast.expr, term: str) -> float | np.ndarray:
        if self.fixed and ast.dump(node) in self.fixed:
            return self.fixed[ast.dump(node)]
        function = grammar.called(node)
        match node:
            case ast.Name(name):
                return self._number(name)
            case ast.Constant(int(number) | float(number)):
                # As floats, 9**9**9 overflows at once where integers would take hours.
                return number if abs(number) < 1e308 else np.inf
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as op, right):
                return self._combine(isinstance(op, ast.BitAnd), [left, right], term)
            case ast.BoolOp(op, operands):
                return self._combine(isinstance(op, ast.And), operands, term)
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                return ~self._condition(operand, term)
            case ast.UnaryOp(op, operand):
                return grammar.ARITHMETIC[type(op)](self._value(operand, term))
            case ast.BinOp(left, op, right):
                sides = self._value(left, term), self._value(right, term)
                return grammar.ARITHMETIC[type(op)](*sides)
            case ast.Compare(left, ops, others):
                steps = zip(ops, pairwise([left, *others]), strict=True)
                return reduce(np.logical_and, (self._compare(op, *two, term) for op, two in steps))
            case ast.Call(_, [operand]) if function == "I":
                return self._value(operand, term)
            case ast.Call(_, [ast.Name(name), *sides]) if function == "where":
                return np.where(self.bare(name), *(self._value(side, term) for side in sides))
            case ast.Call(_, operands) if function in grammar.ELEMENTWISE:
                return getattr(np, str(function))(*(self._value(item, term) for item in operands))
            case ast.Call():
                return self.transform(node, transform_options(node), term)
        raise JaxlinkError(
            f"In {quoted(term)}, {ast.unparse(node)} is text where a number is needed. A column "
            "name goes in backticks, not quotes."
        )

    def _condition(self, node: ast.expr, term: str) -> np.ndarray:
        values = self.numbers(node, term)
        if not np.isin(values, (0, 1)).all():
            raise JaxlinkError(
                f"In {quoted(term)}, {quoted(ast.unparse(node))} is not a yes/no condition. "
                "Compare it with something, as in (x > 0)."
            )
        return values == 1

    def _combine(self, both: bool, operands: list[ast.expr], term: str) -> np.ndarray:
        conditions = (self._condition(operand, term) for operand in operands)
        return reduce(np.logical_and if both else np.logical_or, conditions)

    def _compare(self, op: ast.cmpop, left: ast.expr, right: ast.expr, term: str) -> np.ndarray:
        negated = isinstance(op, ast.NotIn | ast.NotEq)
        if isinstance(op, ast.In | ast.NotIn):
            return self._is_among(left, grammar.literal(right), term) != negated
        if (days := self._as_days(left, right)) is not None:
            return grammar.COMPARISONS[type(op)](*days)
        if isinstance(op, ast.Eq | ast.NotEq):
            for column, other in [(left, right), (right, left)]:
                if isinstance(other, ast.Constant):
                    return self._is_among(column, [other.value], term) != negated
        return grammar.COMPARISONS[type(op)](self._value(left, term), self._value(right, term))

    def _as_days(self, *sides: ast.expr) -> list[np.ndarray] | None:
        """Where a column of dates is compared with a date, as in entered >= '2010-01-01'."""
        names = [side.id for side in sides if isinstance(side, ast.Name)]
        texts = [str(side.value) for side in sides if isinstance(side, ast.Constant)]
        if not (names and texts and _ISO_DATE.fullmatch(texts[0])):
            return None
        column = self._series(names[0])
        if column.dtype.kind != "M" and not mostly_dates(column.iloc[:1000].tolist()):
            return None
        own, stated = read_dates(column), read_dates(pd.Series(texts, name=texts[0]))
        if own.has_short_year.any():
            raise JaxlinkError(f"{quoted(names[0])} has years of two digits. Write them in full.")
        days = self.finite(own.days, names[0])
        return [days if isinstance(side, ast.Name) else stated.days for side in sides]

    def _is_among(self, node: ast.expr, wanted: list[Any], term: str) -> np.ndarray:
        if all(isinstance(item, int | float) for item in wanted):
            return np.isin(self._value(node, term), wanted)
        found, name = self.categories(node, term), ast.unparse(node)
        known = self.learned.labels.setdefault(name, found.labels)
        wanted = self.as_stored(node, wanted)
        self.learned.levels_of(name).update(known)
        places = find_levels(wanted, known)
        chosen = {*places} - {-1}
        # A misspelt word would give zeros, but a list of codes often has some that nobody has.
        for label, place in zip(wanted, places, strict=True):
            if place < 0 and not (chosen and any(map(str.isdigit, str(label)))):
                raise JaxlinkError(
                    f"In {quoted(term)}, {quoted(name)} never equals {quoted(label)}. It holds "
                    f"{self.in_words(node, known)}."
                )
        return found.spread([code in chosen for code in self.among(node, found, known)]) == 1


def transform_options(call: ast.Call) -> dict[str, Any]:
    bound = grammar.bind(call, grammar.STATEFUL[str(grammar.called(call))], skip=1)
    options = {name: grammar.literal(node) for name, node in bound.items()}
    for name, value in options.items():
        if isinstance(value, list) != (name == "knots") and value is not None:
            raise JaxlinkError(
                f"In {quoted(ast.unparse(call))}, {name} takes "
                f"{'a list of numbers' if name == 'knots' else 'one value'}."
            )
    return options
