"""The columns of a model, built from a formula's terms and a table."""

import ast
import math
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.io.columns import find_column, missing_cells, row_number
from jaxlink.io.escaping import quoted
from jaxlink.regression.formula_coding import Category, Coding, Number, choose_coding
from jaxlink.regression.formula_limits import MAX_CROSSED_CATEGORIES, check_size
from jaxlink.regression.formula_terms import Factor, Term
from jaxlink.regression.formula_values import Evaluator, Learned

# A product of factors, each by name and with whether it drops a level.
_Block = tuple[tuple[str, bool], ...]


class _Recipe(NamedTuple):
    """All that is needed to build the columns again. It holds no rows of data."""

    variables: list[str]
    codings: dict[str, Coding]
    blocks: list[_Block]
    offsets: list[Factor]
    learned: Learned


@dataclass(frozen=True, eq=False)
class Design:
    """One array per coefficient. An array may be the table's own, of any numeric type."""

    names: list[str]
    columns: list[np.ndarray]
    offset: np.ndarray | None
    variables: list[str]
    levels: dict[str, list[Any]]
    notes: list[str]
    _recipe: _Recipe = field(repr=False)

    def rebuild(self, table: pd.DataFrame) -> "Design":
        """The same columns for new data, with the levels, centres and knots of the first."""
        _refuse_missing(table, self.variables)
        return _build(self._recipe, Evaluator(table, self._recipe.learned))


def build_design(
    terms: list[Term], offsets: list[Factor], variables: list[str], table: pd.DataFrame
) -> Design:
    if not len(table):
        raise JaxlinkError("No row has a value in every column that the model uses.")
    _refuse_missing(table, variables)
    data = Evaluator(table, Learned())
    factors = {factor.name: factor for term in terms for factor in term}
    codings = {name: choose_coding(factor, data) for name, factor in factors.items()}
    blocks = _full_rank_blocks([[factor.name for factor in term] for term in terms], codings)
    return _build(_Recipe(variables, codings, blocks, offsets, data.learned), data)


def _refuse_missing(table: pd.DataFrame, variables: list[str]) -> None:
    for name in variables:
        if (missing := missing_cells(table, name)) is not None:
            raise JaxlinkError(
                f"Column {quoted(name)} is missing in row "
                f"{row_number(table.index, int(missing.argmax()))}. Fill it in or remove the row."
            )


def _full_rank_blocks(terms: list[list[str]], codings: dict[str, Coding]) -> list[_Block]:
    """Decide which categories drop a level, so that no term repeats what others span."""
    is_category = {name: isinstance(coding, Category) for name, coding in codings.items()}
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


def _check_size(blocks: list[_Block], codings: dict[str, Coding], rows: int) -> None:
    if blocks:
        widths = [math.prod(codings[name].width(drop) for name, drop in block) for block in blocks]
        widest = ":".join(name for name, _ in blocks[widths.index(max(widths))])
        free = sum(_needs_no_memory(block, codings) for block in blocks)
        check_size(widest, rows, sum(widths), sum(widths) - free)


def _needs_no_memory(block: _Block, codings: dict[str, Coding]) -> bool:
    if len(block) != 1:
        return not block
    coding = codings[block[0][0]]
    return isinstance(coding, Number) and isinstance(coding.factor.tree, ast.Name)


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

    offsets = [data.numbers(tree, name).astype(np.float64) for name, tree in recipe.offsets]
    levels = {
        _source_name(coding, data.table): sorted(
            coding.levels,
            key=lambda level: level is not coding.reference,
        )
        for coding in recipe.codings.values()
        if isinstance(coding, Category)
    }
    offset = reduce(np.add, offsets) if offsets else None
    return Design(names, columns, offset, recipe.variables, levels, data.notes, recipe)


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


def _source_name(coding: Category, table: pd.DataFrame) -> str:
    source = coding.source
    return find_column(table, source.id) if isinstance(source, ast.Name) else coding.name
