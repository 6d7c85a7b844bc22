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
from jaxlink.formula.coding import Category, Coding, choose_coding
from jaxlink.formula.limits import MAX_CROSSED_CATEGORIES, check_size
from jaxlink.formula.terms import Factor, Term
from jaxlink.formula.values import Evaluator
from jaxlink.formula.variables import Learned
from jaxlink.io.columns import find_column, missing_cells, row_number, with_labels_of
from jaxlink.io.originals import only_columns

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
    return Design(names, columns, offset, recipe.variables, levels, data.notes, [], recipe)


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
