"""A model formula, checked and tied to the columns of a table."""

import ast
from dataclasses import dataclass, field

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

__all__ = ["Design", "Formula", "parse_formula"]


@dataclass(frozen=True, eq=False)
class Formula:
    response: str | None  # a column's name, or the text of an expression
    response_variables: list[str]  # the columns on the left
    variables: list[str]  # the columns on the right
    _left: Factor | None = field(repr=False)
    _terms: list[Term] = field(repr=False)
    _offsets: list[Factor] = field(repr=False)

    def response_values(self, table: pd.DataFrame, *, binary: bool) -> Binary:
        """The response in every row, with NaN where it is missing."""
        if self._left is None or self.response is None:
            raise JaxlinkError("The formula has no response. Write it as 'y ~ terms'.")
        if not isinstance(self._left.tree, ast.Name):
            present = ~_any_missing(table, self.response_variables)
            complete = table if present.all() else table.loc[present, self.response_variables]
            values = np.full(len(table), np.nan)
            values[present] = Evaluator(complete, Learned()).numbers(self._left.tree, self.response)
            table = pd.DataFrame({self.response: values}, index=table.index, copy=False)
        if binary:
            return columns.binary_column(table, self.response, role="response")
        try:
            return Binary(columns.numeric_column(table, self.response))
        except JaxlinkError as not_numbers:
            try:
                return columns.binary_column(table, self.response, role="response")
            except JaxlinkError:
                raise not_numbers from None

    def missing(self, table: pd.DataFrame) -> np.ndarray:
        """Which rows lack a value in a column on the right."""
        rows = _any_missing(table, self.variables)
        if len(rows) and rows.all():
            for name in self.variables:
                if _any_missing(table, [name]).all():
                    raise JaxlinkError(f"Column {quoted(name)} is missing in every row.")
        return rows

    def design(self, table: pd.DataFrame) -> Design:
        """The model's columns, for a table with no missing value in `variables`."""
        return build_design(self._terms, self._offsets, self.variables, table)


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


def _any_missing(table: pd.DataFrame, names: list[str]) -> np.ndarray:
    rows = np.zeros(len(table), dtype=bool)
    for name in names:
        if (missing := columns.missing_cells(table, name)) is not None:
            rows |= missing
    return rows
