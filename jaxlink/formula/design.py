"""The columns of a model, built from a formula's terms and a table."""

import ast
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.aliases import Label
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain, quoted
from jaxlink.formula import grammar
from jaxlink.formula.terms import (
    MAX_CROSSED_CATEGORIES,
    MAX_DEGREE,
    MAX_SPLINE_COLUMNS,
    Factor,
    Term,
    check_size,
)
from jaxlink.formula.values import Evaluator, transform_options
from jaxlink.formula.variables import Learned
from jaxlink.tables.categories import find_levels
from jaxlink.tables.columns import find_column, missing_cells, row_number, with_labels_of
from jaxlink.tables.originals import only_columns

# How each factor of a formula becomes columns: a number, a basis, or contrasts of levels.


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


# The columns of a model


# A product of factors, each by name and with whether it drops a level.
_Block = tuple[tuple[str, bool], ...]


class _Recipe(NamedTuple):
    """All that is needed to build the columns again. It holds no rows of data."""

    variables: list[str]
    codings: dict[str, Coding]
    blocks: list[_Block]
    offsets: list[Factor]
    learned: Learned
    labelled: pd.DataFrame  # the variables' types and value labels


@dataclass(frozen=True, eq=False)
class Design:
    """One array per coefficient. An array may be the table's own, of any numeric type."""

    names: list[str]
    columns: list[np.ndarray]
    offset: np.ndarray | None
    variables: list[str]
    levels: dict[str, list[Label]]
    notes: list[str]
    warnings: list[str]
    _recipe: _Recipe = field(repr=False)

    @property
    def slopes(self) -> dict[str, np.ndarray]:
        """The columns by name, without the intercept."""
        return {n: c for n, c in zip(self.names, self.columns, strict=True) if n != "Intercept"}

    def rebuild(self, table: pd.DataFrame, fixed: dict[str, Any] | None = None) -> "Design":
        """The same columns for new data, with the levels, centres and knots of the first."""
        for name in self.variables:
            blank = missing_cells(table, name, self._recipe.learned.levels_of(name))
            if blank is not None:
                where = (
                    f"{quoted(name)} is missing in row {row_number(table.index, blank.argmax())}"
                )
                raise JaxlinkError(f"Column {where}. Fill it in or remove the row.")
        return _build(self._recipe, self.evaluator(table, fixed))

    def evaluator(self, table: pd.DataFrame, fixed: dict[str, object] | None = None) -> Evaluator:
        labelled = self._recipe.labelled
        return Evaluator(with_labels_of(labelled, table), self._recipe.learned, None, fixed)

    @property
    def expressions(self) -> list[tuple[ast.expr, bool]]:
        """Each with whether it is used as a category."""
        parts = [(c.source, isinstance(c, Category)) for c in self._recipe.codings.values()]
        return parts + [(offset.tree, False) for offset in self._recipe.offsets]

    @property
    def places(self) -> dict[str, list[int]]:
        """Where each term's coefficients are, such as those of one category."""
        found: dict[str, list[int]] = {}
        start = 0
        for block in self._recipe.blocks:
            stop = start + _width(block, self._recipe.codings)
            term = ":".join(name for name, _ in block) or "Intercept"
            found.setdefault(term, []).extend(range(start, stop))
            start = stop
        return found

    @property
    def text_levels(self) -> list[str]:
        """The columns whose levels are text, which a new file must not have read as numbers."""
        declared = self._recipe.learned.levels_of
        return [name for name in self.variables if any(isinstance(v, str) for v in declared(name))]


def build_design(
    terms: list[Term],
    offsets: list[Factor],
    variables: list[str],
    data: Evaluator,
    drops_intercept: bool,
) -> Design:
    if not len(data.table):
        raise JaxlinkError("No row has a value in every column that the model uses.")
    factors = {factor.name: factor for term in terms for factor in term}
    codings = {name: choose_coding(factor, data) for name, factor in factors.items()}
    names = [[factor.name for factor in term] for term in terms]
    is_category = {name: isinstance(coding, Category) for name, coding in codings.items()}
    blocks = _full_rank_blocks(names, codings, is_category)
    blocks = [block for block in blocks if block or not drops_intercept]
    labelled = only_columns(data.table.iloc[:0], variables).copy()
    design = _build(_Recipe(variables, codings, blocks, offsets, data.learned, labelled), data)
    design.warnings.extend(data.warnings)
    for name, factor in factors.items():
        if isinstance(factor.tree, ast.Name) and data.says_yes_or_no(factor.tree.id):
            design.warnings.extend(_lost_by_coding_as_one(name, names, codings, is_category))
    return design


def _lost_by_coding_as_one(
    name: str, terms: list[list[str]], codings: dict[str, Coding], is_category: dict[str, bool]
) -> Iterator[str]:
    """As a category, yes/no would get a column for each answer in smoker:age. As 1/0 it has one."""
    present = [set(term) for term in terms]
    if all(term - {name} in present for term in present if name in term):
        return
    widths = [
        _full_rank_blocks(terms, codings, is_category | {name: both}) for both in (False, True)
    ]
    as_number, as_category = (sum(_width(block, codings) for block in blocks) for blocks in widths)
    as_category += sum(_width(block, codings) for block in widths[1] if (name, False) in block)
    if as_category > as_number:
        yield (
            f"{quoted(name)} says yes or no and was taken as 1 and 0, so the rows that say no get "
            f"no coefficient in its terms. Write C({plain(name)}) to give them one; if that is "
            "not wanted, store the column as 1 and 0."
        )


def _full_rank_blocks(
    terms: list[list[str]], codings: dict[str, Coding], is_category: dict[str, bool]
) -> list[_Block]:
    """Decide which categories drop a level, so that no term repeats what others span."""
    crossed = [sum(is_category[name] for name in term) for term in terms]
    reduced = [tuple((name, is_category[name]) for name in term) for term in terms]
    if all(
        count == 0 or (len(t) == 1 and [] in terms) for t, count in zip(terms, crossed, strict=True)
    ):
        return reduced
    if max(crossed) > MAX_CROSSED_CATEGORIES:
        raise JaxlinkError(f"One term may cross {MAX_CROSSED_CATEGORIES} categories at most.")
    _check_size(reduced, codings, rows=0)

    import formulaic

    # The answer depends only on which factors are categories, so two made-up rows will do.
    keys = {name: f"f{number}" for number, name in enumerate(codings)}
    names = {key: name for name, key in keys.items()}
    rows = {
        key: pd.Categorical(["a", "b"]) if is_category[name] else [0.0, 1.0]
        for name, key in keys.items()
    }
    spec = [":".join(keys[name] for name in term) or "1" for term in terms]
    matrix: Any = formulaic.Formula(spec).get_model_matrix(pd.DataFrame(rows), context={})
    return [
        tuple((names[part.factor.expr], part.reduced) for part in scoped.factors)
        for structure in matrix.model_spec.structure
        for scoped in structure.scoped_terms
    ]


def _width(block: _Block, codings: dict[str, Coding]) -> int:
    return math.prod(codings[name].width(drop) for name, drop in block)


def _check_size(blocks: list[_Block], codings: dict[str, Coding], rows: int) -> None:
    if blocks:
        widths = [_width(block, codings) for block in blocks]
        widest = ":".join(name for name, _ in blocks[widths.index(max(widths))])
        own = [
            n for n, c in codings.items() if type(c) is Coding and isinstance(c.source, ast.Name)
        ]
        free = sum(not block or (len(block) == 1 and block[0][0] in own) for block in blocks)
        check_size(widest, rows, sum(widths), sum(widths) - free)


def _build(recipe: _Recipe, data: Evaluator) -> Design:
    rows = len(data.table)
    _check_size(recipe.blocks, recipe.codings, rows)
    parts = dict.fromkeys(part for block in recipe.blocks for part in block)
    coded = {(name, drop): recipe.codings[name].columns(data, drop) for name, drop in parts}
    names, columns = [], []
    for block in recipe.blocks:
        # The first factor varies fastest, as in R and formulaic.
        for backwards in product(*(coded[part].items() for part in reversed(block))):
            names.append(":".join(name for name, _ in reversed(backwards)) or "Intercept")
            columns.append(_product([values for _, values in backwards], names[-1], data))
    if len(set(names)) < len(names):
        repeated = next(name for name in names if names.count(name) > 1)
        raise JaxlinkError(
            f"Two coefficients would be named {quoted(repeated)}. Rename the column."
        )

    offsets = [data.exact(tree, name) for name, tree in recipe.offsets]
    levels = {
        find_column(data.table, c.source.id): sorted(c.levels, key=lambda v: v is not c.reference)
        for c in recipe.codings.values()
        if isinstance(c, Category) and isinstance(c.source, ast.Name)
    }
    offset = reduce(np.add, offsets) if offsets else None
    return Design(
        names, columns, offset, recipe.variables, levels, data.notes, warnings=[], _recipe=recipe
    )


def _product(factors: list[np.ndarray], name: str, data: Evaluator) -> np.ndarray:
    if not factors:
        return np.broadcast_to(1.0, len(data.table))
    if len(factors) == 1:
        return factors[0]
    # In float64 from the start: a product of narrow integers would wrap around.
    values = factors[0].astype(np.float64)
    with np.errstate(all="ignore"):
        for factor in factors[1:]:
            values *= factor
    return np.asarray(data.finite(values, name))
