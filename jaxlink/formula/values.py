"""Evaluate a formula's expressions by walking their trees. Python's `eval` is never used."""

import ast
import re
from contextlib import suppress
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, plain, quoted
from jaxlink.formula import grammar
from jaxlink.formula.limits import MAX_COLUMNS, check_size
from jaxlink.formula.transforms import Transform, learn
from jaxlink.io import columns
from jaxlink.io.binary_words import binary_meaning
from jaxlink.io.categories import Categories, categorize, find_levels, label_key, label_order
from jaxlink.io.cells import name_key
from jaxlink.io.number_text import as_written, looks_numeric
from jaxlink.io.originals import value_labels


@dataclass
class Learned:
    """What the formula and the fitted data decided, so that new data are coded the same way."""

    declared: dict[str, set[Any]] = field(default_factory=dict)  # levels, by column
    kinds: dict[str, str] = field(default_factory=dict)  # "number", "binary" or "category"
    transforms: dict[str, Transform] = field(default_factory=dict)
    labels: dict[str, list[Any]] = field(default_factory=dict)  # of columns compared with text

    def levels_of(self, name: str) -> set[Any]:
        return self.declared.setdefault(name_key(name), set())


class Evaluator:
    """The values of expressions on the rows of one table, none of them missing.

    `fixed` gives some expressions, by their `ast.dump`, values in place of their own.
    """

    def __init__(
        self,
        table: pd.DataFrame,
        learned: Learned,
        frequency: np.ndarray | None = None,
        fixed: dict[str, Any] | None = None,
    ) -> None:
        self.table, self.learned, self.frequency, self.fixed = table, learned, frequency, fixed
        self.notes: list[str] = []
        self._categories: dict[str, Categories] = {}

    def is_category(self, node: ast.expr) -> bool:
        return isinstance(node, ast.Name) and self._kind(node.id) == "category"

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
            self._note(columns.merged_note(node.id, found))
        return found

    def numbers(self, node: ast.expr, term: str) -> np.ndarray:
        """One finite number per row. A numeric column keeps its own type and memory."""
        return self.bare(node.id) if isinstance(node, ast.Name) else self.exact(node, term)

    def exact(self, node: ast.expr, term: str = "") -> np.ndarray:
        """The same as float64, as arithmetic sees it: labels are their codes, and 5.7 is 5.7."""
        with np.errstate(all="ignore"):
            return np.broadcast_to(self._value(node, term), len(self.table))

    def transform(self, call: ast.Call, options: dict[str, Any], term: str) -> Any:
        """Apply one of formulaic's transforms, which learns its constants from the first table."""
        values, known = self.exact(call.args[0], term), self.learned.transforms
        try:
            with np.errstate(all="ignore"):
                if (key := ast.dump(call)) not in known:
                    known[key] = learn(str(grammar.called(call)), options, values, self.frequency)
                return known[key](values)
        except (ValueError, TypeError, IndexError, ArithmeticError, RuntimeError) as error:
            raise JaxlinkError(f"Cannot compute {quoted(term)}: {plain(error)}") from None

    def says_yes_or_no(self, name: str) -> bool:
        return self._kind(name) == "binary" or self._series(name).dtype.kind == "b"

    def as_stored(self, node: ast.expr, items: list[Any]) -> list[Any]:
        """A number in a formula is a stored code, and text a label: each as the column holds it."""
        if not isinstance(node, ast.Name):
            return items
        series = self._series(node.id)
        labels = value_labels(self.table, str(series.name))
        if not columns.holds_numbers(series):
            return [labels.get(item, item) if isinstance(item, Real) else item for item in items]
        codes = [[c for c in labels if label_key(labels[c]) == label_key(item)] for item in items]
        pairs = zip(items, codes, strict=True)
        return [c for item, own in pairs for c in (isinstance(item, str) and own) or [item]]

    def finite(self, values: Any, term: str) -> Any:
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

    def _step(self, node: ast.expr, term: str) -> Any:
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

    def _condition(self, node: ast.expr, term: str) -> Any:
        values = self.numbers(node, term)
        if not np.isin(values, (0, 1)).all():
            raise JaxlinkError(
                f"In {quoted(term)}, {quoted(ast.unparse(node))} is not a yes/no condition. "
                "Compare it with something, as in (x > 0)."
            )
        return values == 1

    def _combine(self, both: bool, operands: list[ast.expr], term: str) -> Any:
        conditions = (self._condition(operand, term) for operand in operands)
        return reduce(np.logical_and if both else np.logical_or, conditions)

    def _compare(self, op: ast.cmpop, left: ast.expr, right: ast.expr, term: str) -> Any:
        negated = isinstance(op, ast.NotIn | ast.NotEq)
        if isinstance(op, ast.In | ast.NotIn):
            return self._is_among(left, grammar.literal(right), term) != negated
        if isinstance(op, ast.Eq | ast.NotEq):
            for column, other in [(left, right), (right, left)]:
                if isinstance(other, ast.Constant):
                    return self._is_among(column, [other.value], term) != negated
        return grammar.COMPARISONS[type(op)](self._value(left, term), self._value(right, term))

    def _is_among(self, node: ast.expr, wanted: list[Any], term: str) -> Any:
        if all(isinstance(item, int | float) for item in wanted):
            return np.isin(self._value(node, term), wanted)
        found, name = self.categories(node, term), ast.unparse(node)
        known, wanted = (
            self.learned.labels.setdefault(name, found.labels),
            self.as_stored(node, wanted),
        )
        self.learned.levels_of(name).update(known)
        # A misspelt label would otherwise give a column of zeros.
        if -1 in (chosen := find_levels(wanted, known)):
            raise JaxlinkError(
                f"In {quoted(term)}, {quoted(name)} never equals {quoted(wanted[chosen.index(-1)])}"
                f". It holds {listed(known)}."
            )
        return found.spread([code in chosen for code in self.among(node, found, known)]) == 1

    def among(self, node: ast.expr, found: Categories, levels: list[Any]) -> list[int]:
        """The position of each label that was found among the levels of the fit, or -1."""
        is_float = isinstance(node, ast.Name) and self._series(node.id).dtype.kind == "f"
        numbers = [label_order(level)[1] for level in levels if not label_order(level)[0]]
        if is_float and len(set(numbers)) < len(numbers):
            raise JaxlinkError(
                f"{quoted(ast.unparse(node))} holds numbers, which cannot tell its levels "
                f"{listed(levels)} apart. Give it as text, or read it with --verbatim."
            )
        return find_levels(found.labels, levels)

    def _series(self, name: str) -> pd.Series:
        return self.table[columns.find_column(self.table, name)]

    def _categorized(self, name: str) -> Categories:
        if name not in self._categories:
            self._categories[name] = columns.label_column(
                self.table, name, declared_order=True, declared=self.learned.levels_of(name)
            )
        return self._categories[name]

    def _number(self, name: str) -> np.ndarray:
        if (codes := columns.stored_codes(self.table, name)) is None:
            return as_written(self.bare(name))
        self._note(f"In the formula's arithmetic, {quoted(name)} stands for its stored codes.")
        return codes

    def bare(self, name: str) -> np.ndarray:
        """A column as a term of its own, where yes is 1 whatever its code."""
        series = self._series(name)
        kind = self._kind(name)
        if kind == "binary" or (kind == "number" and self._says_yes_or_no(name)):
            binary = columns.binary_column(self.table, name, role="yes/no")
            if binary.one is not None:
                self._note(f"In {quoted(name)}, {quoted(binary.one)} was taken as 1.")
            return binary.values
        if columns.holds_numbers(series):
            values = columns.stored_numbers(series)
            if columns.all_finite(values):
                return values
        try:
            values = columns.numeric_column(self.table, name)
        except JaxlinkError as error:
            if kind == "category" or columns.holds_numbers(series):
                raise
            raise JaxlinkError(f"{error} {_as_category_hint(name)}") from None
        if any(str(cell)[:1] == "0" and str(cell)[1:].isdecimal() for cell in series.iloc[:1000]):
            self._note(f"{quoted(name)} has leading zeros but was taken as a number.")
        return values

    def _says_yes_or_no(self, name: str) -> bool:
        """New data may say yes and no where the fitted data said 1 and 0."""
        series = self._series(name)
        if columns.holds_numbers(series) or not len(series):
            return False
        words = categorize(series.iloc[:100]).labels
        return all(
            binary_meaning(word) is not None and not looks_numeric(str(word)) for word in words
        )

    def _kind(self, name: str) -> str:
        if name not in self.learned.kinds:
            self.learned.kinds[name] = self._infer_kind(name)
        return self.learned.kinds[name]

    def _infer_kind(self, name: str) -> str:
        series = self._series(name)
        if columns.holds_numbers(series) or series.dtype.kind in "mM":
            return "number"
        declared = isinstance(series.dtype, pd.CategoricalDtype)
        # Evenly spaced rows tell numbers from labels without coding a million distinct values.
        sample = [str(cell) for cell in series.iloc[:: max(len(series) // 2000, 1)]]
        mostly_numbers = 2 * sum(map(looks_numeric, sample)) >= len(sample)
        few_labels = len(set(sample)) <= 50
        if few_labels:
            binary = columns.as_binary(self._categorized(name))
            if binary is not None and binary.one is not None:
                return "binary"
        if declared:
            return "category"
        if mostly_numbers or pd.api.types.infer_dtype(series) in ("date", "datetime", "time"):
            return "number"
        if few_labels:
            self._refuse_mistyped_words(name)
        _refuse_measurements(name, list(dict.fromkeys(sample)))
        return "category"

    def _refuse_mistyped_words(self, name: str) -> None:
        """One "yse" among yes and no is a slip, not a third category."""
        found = self._categorized(name)
        meanings = [binary_meaning(label) for label in found.labels]
        odd = np.isnan(found.spread([np.nan if m is None else m for m in meanings]))
        if {0, 1} <= set(meanings) and 0 < odd.sum() <= max(1, len(odd) // 100):
            position = int(odd.argmax())
            raise JaxlinkError(
                f"Column {quoted(name)} says yes or no, but has "
                f"{quoted(found.labels[found.codes[position]])} in row "
                f"{columns.row_number(self.table.index, position)}. Correct it, or leave the cell "
                f"blank if the value is missing. {_as_category_hint(name)}"
            )

    def _note(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)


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


def _refuse_measurements(name: str, labels: list[Any]) -> None:
    """Many labels such as "72 kg" are numbers with a unit."""
    matches = [re.fullmatch(r"-?[\d.,]+ ?(\D+)", str(label)) for label in labels[:100]]
    units = [found[1] for found in matches if found]
    if len(units) > max(10, len(matches) // 2) and len(set(units)) == 1:
        raise JaxlinkError(
            f"Column {quoted(name)} holds numbers with a unit: {listed(labels, 3)}. Remove "
            f"{quoted(units[0])} from its cells. {_as_category_hint(name)}"
        )


def _as_category_hint(name: str) -> str:
    written = name if name.isidentifier() else f"`{name}`"
    return f"If its values are categories, write C({plain(written)})."
