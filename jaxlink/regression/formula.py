"""A model formula, checked and tied to the columns of a table."""

import ast
from dataclasses import dataclass, field
from functools import reduce
from itertools import chain

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.io import columns
from jaxlink.io.columns import Binary
from jaxlink.io.escaping import quoted
from jaxlink.regression import formula_grammar as grammar
from jaxlink.regression.formula_design import Design, build_design
from jaxlink.regression.formula_terms import Factor, FormulaText, Term
from jaxlink.regression.formula_values import Evaluator, Learned

__all__ = ["Design", "Formula", "any_of", "parse_formula"]


@dataclass(frozen=True, eq=False)
class Formula:
    response: str | None  # a column's name, or the text of an expression
    response_variables: list[str]  # the columns on the left
    variables: list[str]  # the columns on the right
    _left: Factor | None = field(repr=False)
    _terms: list[Term] = field(repr=False)
    _offsets: list[Factor] = field(repr=False)

    def response_values(
        self, table: pd.DataFrame, *, binary: bool, frequency: np.ndarray | None = None
    ) -> Binary:
        """The response in every row, with NaN where it is missing."""
        if self._left is None or self.response is None:
            raise JaxlinkError("The formula has no response. Write it as 'y ~ terms'.")
        if not isinstance(self._left.tree, ast.Name):
            present = ~any_of(self.missing_cells(table, self.response_variables), len(table))
            complete = table if present.all() else table.loc[present, self.response_variables]
            data = self._evaluator(complete, None if frequency is None else frequency[present])
            values = np.full(len(table), np.nan)
            values[present] = data.numbers(self._left.tree, self.response)
            table = pd.DataFrame({self.response: values}, index=table.index, copy=False)
        if binary:
            return columns.binary_column(table, self.response, role="response")
        return columns.number_or_yes_no(table, self.response)

    def missing_cells(self, table: pd.DataFrame, names: list[str]) -> dict[str, np.ndarray]:
        """For each of these columns that lacks a value, the rows that do."""
        declared = self._evaluator(table, None).learned.levels_of
        found = {name: columns.missing_cells(table, name, declared(name)) for name in names}
        for name, rows in found.items():
            if rows is not None and rows.all():
                raise JaxlinkError(f"Column {quoted(name)} is missing in every row.")
        return {name: rows for name, rows in found.items() if rows is not None}

    def missing(self, table: pd.DataFrame) -> np.ndarray:
        """Which rows lack a value in a column on the right."""
        return any_of(self.missing_cells(table, self.variables), len(table))

    def design(self, table: pd.DataFrame, frequency: np.ndarray | None = None) -> Design:
        """The model's columns, for a table with no missing value in `variables`."""
        data = self._evaluator(table, frequency)
        return build_design(self._terms, self._offsets, self.variables, data)

    def _evaluator(self, table: pd.DataFrame, frequency: np.ndarray | None) -> Evaluator:
        learned = Learned()
        for factor in chain(*self._terms, self._offsets, filter(None, [self._left])):
            for column, label in grammar.named_levels(factor):
                learned.levels_of(column).add(label)
        return Evaluator(table, learned, frequency)


def parse_formula(text: str, table: pd.DataFrame, *, response: bool) -> Formula:
    """Read 'y ~ terms', or '~ terms' if `response` is false, and find its columns in the table."""
    parsed = FormulaText(text)
    if response and not parsed.left:
        raise JaxlinkError(f"The formula {quoted(text)} has no response. Write it as 'y ~ terms'.")
    if parsed.left and not response:
        raise JaxlinkError(f"The formula {quoted(text)} takes no response. Write it as '~ terms'.")
    all_terms = parsed.terms()
    terms, offsets = _split_offsets(all_terms)
    if not terms:
        raise JaxlinkError(f"The formula {quoted(text)} leaves no coefficient to estimate.")
    variables = _variables([factor for term in all_terms for factor in term], table)
    if not response:
        return Formula(None, [], variables, None, terms, offsets)

    left = parsed.response()
    is_sum = isinstance(left.tree, ast.BinOp) and isinstance(left.tree.op, ast.Add)
    if is_sum or grammar.called(left.tree) in (*grammar.CATEGORICAL, *grammar.BASES, "offset"):
        raise JaxlinkError(
            f"The response is one column or one value such as I(a + b), not {quoted(left.name)}."
        )
    on_left = _variables([left], table)
    is_column = isinstance(left.tree, ast.Name)
    if is_column and on_left[0] in variables:
        raise JaxlinkError(
            f"The response {quoted(on_left[0])} is also on the right of the formula."
        )
    return Formula(on_left[0] if is_column else left.name, on_left, variables, left, terms, offsets)


def _split_offsets(all_terms: list[Term]) -> tuple[list[Term], list[Factor]]:
    terms, offsets = [], []
    for term in all_terms:
        match term:
            case [Factor(name, ast.Call(ast.Name("offset"), [value], []))]:
                offsets.append(Factor(name, value))
            case _ if any(grammar.called(factor.tree) == "offset" for factor in term):
                raise JaxlinkError("An offset is a term of its own with one value: + offset(x).")
            case _:
                terms.append(term)
    return terms, offsets


def _variables(factors: list[Factor], table: pd.DataFrame) -> list[str]:
    names = dict.fromkeys(name for factor in factors for name in grammar.column_names(factor))
    return list(dict.fromkeys(columns.find_column(table, name) for name in names))


def any_of(missing: dict[str, np.ndarray], rows: int) -> np.ndarray:
    return reduce(np.logical_or, missing.values(), np.zeros(rows, bool))
