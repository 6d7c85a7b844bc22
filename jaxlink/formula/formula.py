"""A model formula, checked and tied to the columns of a table."""

import ast
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import chain

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.formula import grammar
from jaxlink.formula.design import Design, build_design
from jaxlink.formula.terms import Factor, FormulaText, Term
from jaxlink.formula.values import Evaluator
from jaxlink.formula.variables import Learned
from jaxlink.tables import columns
from jaxlink.tables.columns import Binary


@dataclass(frozen=True, eq=False, repr=False)
class Formula:
    text: str
    variables: list[str]  # the columns on the right
    _terms: list[Term]
    _offsets: list[Factor]
    response: str = ""  # a column's name, or the text of an expression
    response_variables: Sequence[str] = ()
    response_parts: Sequence[Factor] = ()
    function: str = ""  # that gathers several parts, as Surv(time, status) does
    strata: Sequence[str] = ()
    drops_intercept: bool = False  # once it has decided how categories are coded
    is_list: bool = False  # whether it only lists columns, with no model between them
    given: Sequence[str] = ()  # covariates that are in no term, such as the groups of a rate

    def outcome_variables(self, table: pd.DataFrame) -> list[str]:
        """The response's columns, without those of a time of entry or of a covariate."""
        entry = [] if self.is_list else list(self.response_parts[:-2])
        known = _variables(entry, table) + self.covariates(table)
        return [name for name in self.response_variables if name not in known]

    @property
    def response_is_column(self) -> bool:
        return all(isinstance(part.tree, ast.Name) for part in self.response_parts)

    def covariates(self, table: pd.DataFrame) -> list[str]:
        """The columns on the right that a term uses, and not an offset alone."""
        return [*_variables(list(chain(*self._terms)), table), *self.given]

    @staticmethod
    def parse(
        text: str, table: pd.DataFrame, *, response: bool, functions: Collection[str] = ()
    ) -> "Formula":
        """Read 'y ~ terms', or without `response` '~ terms', and find its columns in the table."""
        parsed = FormulaText(text)
        if response != bool(parsed.left):
            fault = (
                "has no response. Write it as 'y"
                if response
                else "takes no response. Write it as '"
            )
            raise JaxlinkError(f"The formula {quoted(text)} {fault} ~ terms'.")
        all_terms, strata = _split_strata(parsed.terms(), table)
        terms, offsets = _split_offsets(all_terms)
        if not terms:
            raise JaxlinkError(f"The formula {quoted(text)} leaves no coefficient to estimate.")
        variables = _variables([factor for term in all_terms for factor in term], table)
        if strata and not response:
            raise JaxlinkError("strata() belongs in the formula of a survival model.")
        if not response:
            return Formula(text, variables, terms, offsets)
        parts, function = [left := parsed.response()], grammar.called(left.tree) or ""
        is_sum = isinstance(left.tree, ast.BinOp) and isinstance(left.tree.op, ast.Add)
        if is_sum or function in (*grammar.CATEGORICAL, *grammar.BASES, "offset"):
            raise JaxlinkError(
                f"The response is one column or a value such as I(a + b), not {quoted(left.name)}."
            )
        if function in functions and isinstance(left.tree, ast.Call) and not left.tree.keywords:
            parts = [Factor(ast.unparse(part), part) for part in left.tree.args]
        on_left = _variables(parts, table)
        name = on_left[0] if isinstance(left.tree, ast.Name) else left.name
        if name in variables:
            raise JaxlinkError(f"The response {quoted(name)} is also on the right of the formula.")
        return Formula(
            text,
            variables,
            terms,
            offsets,
            response=name,
            response_variables=on_left,
            response_parts=parts,
            function=function * (function in functions),
            strata=strata,
        )

    @staticmethod
    def listing(names: Sequence[str], table: pd.DataFrame, given: Sequence[str] = ()) -> "Formula":
        """These columns as the parts of a response, with no term on the right."""
        found = [columns.find_column(table, name) for name in names]
        parts, text = [Factor(name, ast.Name(name)) for name in found], ", ".join(found)
        given = list(dict.fromkeys(columns.find_column(table, name) for name in given))
        return Formula(
            text,
            variables=given,
            _terms=[()],
            _offsets=[],
            response=text,
            response_variables=found,
            response_parts=parts,
            is_list=True,
            given=given,
        )

    def without_intercept(self) -> "Formula":
        """For a model whose baseline takes the intercept's place, even if 0 + is written."""
        if not (terms := [term for term in self._terms if term]):
            raise JaxlinkError(
                f"The formula {quoted(self.text)} leaves no coefficient to estimate. For curves "
                "alone, use kaplan_meier."
            )
        return replace(self, _terms=[(), *terms], drops_intercept=True)

    def as_groups(self, table: pd.DataFrame, most: int) -> "Formula":
        """With each column on the right as a category, and their combinations as the strata."""
        if self._offsets or any(
            not isinstance(f.tree, ast.Name) and grammar.called(f.tree) not in grammar.CATEGORICAL
            for f in chain(*self._terms)
        ):
            raise JaxlinkError(
                f"The groups in {quoted(self.text)} must be columns. Add one for them."
            )
        names, terms = list(dict.fromkeys([*self.variables, *self.strata])), []
        for name in names:
            if (count := table[name].nunique()) > most:
                raise JaxlinkError(
                    f"{quoted(name)} has {count:,} values, too many for a curve each."
                )
            call = ast.Call(ast.Name("C"), [ast.Name(name)], [])
            if count > 1:
                terms.append((Factor(name, call),))
        return replace(self, variables=names, _terms=[(), *terms], strata=names)

    def response_values(
        self, table: pd.DataFrame, binary: bool, frequency: np.ndarray | None = None, part: int = 0
    ) -> Binary:
        """The response, or one of its parts, in every row, with NaN where it is missing."""
        name, tree = self.response_parts[part]
        if not isinstance(tree, ast.Name):
            present = ~any_of(self.missing_cells(table, self.response_variables), len(table))
            complete = table if present.all() else table.loc[present, [*self.response_variables]]
            data = self._evaluator(complete, None if frequency is None else frequency[present])
            values = np.full(len(table), np.nan)
            values[present] = data.numbers(tree, name)
            table = pd.DataFrame({name: values}, index=table.index, copy=False)
        if binary:
            return columns.binary_column(
                table, name, role="status" if self.function else "response"
            )
        return columns.number_or_yes_no(table, name)

    def missing_cells(self, table: pd.DataFrame, names: Sequence[str]) -> dict[str, np.ndarray]:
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
        return build_design(self._terms, self._offsets, self.variables, data, self.drops_intercept)

    def _evaluator(self, table: pd.DataFrame, frequency: np.ndarray | None) -> Evaluator:
        learned = Learned()
        for factor in chain(*self._terms, self._offsets, self.response_parts):
            for column, label in grammar.named_levels(factor):
                learned.levels_of(column).add(label)
        return Evaluator(table, learned, frequency)


def parse_condition(text: str, table: pd.DataFrame) -> Formula:
    if re.search(r"(?<![=!<>])=(?!=)", re.sub(r"'[^']*'|\"[^\"]*\"|`[^`]*`", "", text)):
        raise JaxlinkError(f"In the condition {quoted(text)}, write == to compare, and not =.")
    try:
        tree = FormulaText(f"I({text}) ~ 1").response().tree
    except JaxlinkError:
        raise JaxlinkError(
            f"Cannot read the condition {quoted(text)}. Write it as in age >= 65 and sex == 'F', "
            "with backticks around a name that has spaces or punctuation."
        ) from None
    parts = [Factor(text, tree)]
    return Formula(
        text,
        variables=[],
        _terms=[()],
        _offsets=[],
        response=text,
        response_variables=_variables(parts, table),
        response_parts=parts,
    )


def _split_strata(all_terms: list[Term], table: pd.DataFrame) -> tuple[list[Term], list[str]]:
    terms, strata = [], []
    for term in all_terms:
        calls = [
            f.tree
            for f in term
            if isinstance(f.tree, ast.Call) and grammar.called(f.tree) == "strata"
        ]
        if not calls:
            terms.append(term)
            continue
        names = [part.id for part in calls[0].args if isinstance(part, ast.Name)]
        if len(term) > 1 or calls[0].keywords or not names or len(names) < len(calls[0].args):
            raise JaxlinkError("strata() is a term of its own that names columns: + strata(site).")
        strata += [columns.find_column(table, name) for name in names]
    return terms, list(dict.fromkeys(strata))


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
