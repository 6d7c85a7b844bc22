"""How each factor of a formula becomes columns: a number, a basis, or contrasts of levels."""

import ast
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxlink.aliases import Label
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.formula import grammar
from jaxlink.formula.limits import MAX_DEGREE, MAX_SPLINE_COLUMNS
from jaxlink.formula.terms import Factor
from jaxlink.formula.values import Evaluator, transform_options
from jaxlink.io.categories import find_levels
from jaxlink.io.columns import row_number

# By formulaic's names. patsy's start with a capital.
_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly")


@dataclass(frozen=True)
class Coding:
    """A number. `reduced` asks for the columns that remain beside the intercept."""

    name: str
    source: ast.expr

    def width(self, reduced: bool) -> int:
        return 1

    def columns(self, data: Evaluator, reduced: bool) -> dict[str, np.ndarray]:
        return {self.name: data.numbers(self.source, self.name)}


@dataclass(frozen=True)
class Basis(Coding):
    """A polynomial or a spline."""

    call: ast.Call
    options: dict[str, Any]

    def width(self, reduced: bool) -> int:
        """At least the number of columns, known before they are computed."""
        degree = self.options.get("degree", 1 if grammar.called(self.call) == "poly" else 3)
        return int(self.options.get("df") or len(self.options.get("knots") or []) + degree)

    def columns(self, data: Evaluator, reduced: bool) -> dict[str, np.ndarray]:
        from formulaic.utils.cast import as_columns

        basis: Any = as_columns(data.transform(self.call, self.options, self.name))
        return {
            f"{self.name}[{key}]": data.finite(np.asarray(values), self.name)
            for key, values in basis.items()
        }


@dataclass(frozen=True)
class Category(Coding):
    levels: list[Label]
    contrast: str
    reference: Label

    def width(self, reduced: bool) -> int:
        return len(self.levels) - reduced

    def columns(self, data: Evaluator, reduced: bool) -> dict[str, np.ndarray]:
        codes = self._codes(data)
        if not reduced or self.contrast == "treatment":
            against = "T." if reduced else ""
            return {
                f"{self.name}[{against}{level}]": (codes == code).view(np.int8)
                for code, level in enumerate(self.levels)
                if not (reduced and level is self.reference)
            }
        from formulaic.transforms import ContrastsRegistry

        contrast = getattr(ContrastsRegistry, self.contrast)()
        template = contrast.get_factor_format(self.levels)
        return {
            template.format(name=self.name, field=key): weights.to_numpy(dtype=float)[codes]
            for key, weights in contrast.get_coding_matrix(self.levels).items()
        }

    def _codes(self, data: Evaluator) -> np.ndarray:
        found = data.categories(self.source, self.name)
        recode = np.array(data.among(self.source, found, self.levels), dtype=int)
        codes = recode[found.codes]
        if (recode < 0).any():
            position = int(codes.argmin())
            raise JaxlinkError(
                f"{quoted(self.name)} has a level that the fit never saw in row "
                f"{row_number(data.table.index, position)}: "
                f"{data.in_words(self.source, [found.labels[found.codes[position]]])}. The fit has "
                f"{data.in_words(self.source, self.levels)}."
            )
        return codes


def choose_coding(factor: Factor, data: Evaluator) -> Coding:
    tree, function = factor.tree, grammar.called(factor.tree)
    if isinstance(tree, ast.Call) and function in grammar.BASES:
        return _basis(factor.name, tree)
    if isinstance(tree, ast.Call) and function in grammar.CATEGORICAL:
        options = grammar.bind(tree, ("contrasts", "levels", "reference"), skip=1)
        return _category(factor.name, tree.args[0], options, data)
    return _category(factor.name, tree, {}, data) if data.is_category(tree) else Coding(*factor)


def _basis(name: str, call: ast.Call) -> Basis:
    options = transform_options(call)
    for option, most in [("degree", MAX_DEGREE), ("df", MAX_SPLINE_COLUMNS)]:
        value = options.get(option, 1)
        if not (isinstance(value, int) and 1 <= value <= most):
            raise JaxlinkError(f"In {quoted(name)}, {option} is a whole number from 1 to {most}.")
    if len(options.get("knots") or []) > MAX_SPLINE_COLUMNS:
        raise JaxlinkError(f"In {quoted(name)}, the limit is {MAX_SPLINE_COLUMNS} knots.")
    return Basis(name, call.args[0], call, options)


def _category(
    name: str, source: ast.expr, options: dict[str, ast.expr], data: Evaluator
) -> Category:
    data.refuse_identifier(source, name)
    found = data.categories(source, name)
    levels = found.labels
    if "levels" in options:
        given = grammar.literal(options["levels"])
        given = data.as_stored(source, given if isinstance(given, list) else [])
        order = [code for code in dict.fromkeys(find_levels(given, found.labels)) if code >= 0]
        if absent := [label for code, label in enumerate(found.labels) if code not in order]:
            raise JaxlinkError(
                f"In {quoted(name)}, the list of levels leaves out {data.in_words(source, absent)}."
            )
        levels = [found.labels[code] for code in order]
    if isinstance(source, ast.Name):
        data.learned.levels_of(source.id).update(levels)
    if len(levels) < 2:
        raise JaxlinkError(
            f"{quoted(name)} has only one level in the rows used, so it has no "
            "effect to estimate. Remove it from the formula."
            + (" To keep its spellings apart, read it with --verbatim." if found.merged else "")
        )
    contrast, base = _contrast(options["contrasts"]) if "contrasts" in options else ("", None)
    if "reference" in options:
        if contrast:
            raise JaxlinkError(f"In {quoted(name)}, give either contrasts or a reference.")
        base = grammar.literal(options["reference"])
    if base is None:
        return Category(name, source, levels, contrast or "treatment", levels[0])
    if (code := find_levels(data.as_stored(source, [base]), levels)[0]) >= 0:
        return Category(name, source, levels, "treatment", levels[code])
    raise JaxlinkError(
        f"In {quoted(name)}, the reference {quoted(base)} is not among the levels. It has "
        f"{data.in_words(source, levels)}."
    )


def _contrast(node: ast.expr) -> tuple[str, Any]:
    """The kind of contrast and its reference level, from Treatment("b"), contr.sum and the like."""
    function = node.id if isinstance(node, ast.Name) else grammar.called(node) or ""
    kind = function.lower() if function.istitle() else function.removeprefix("contr.")
    if kind not in _CONTRASTS:
        raise JaxlinkError(
            f"{quoted(ast.unparse(node))} is not allowed as a contrast. Use Treatment('level'), "
            "Sum, Helmert, Diff or Poly."
        )
    if not isinstance(node, ast.Call):
        return kind, None
    bound = grammar.bind(node, ("reference", "base") if kind == "treatment" else ())
    return kind, next(map(grammar.literal, bound.values()), None)
