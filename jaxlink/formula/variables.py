"""A column as a formula uses it: as a number, as yes or no, or as categories."""

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.aliases import Label
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, plain, quoted
from jaxlink.tables import columns
from jaxlink.tables.categories import Categories, categorize, find_levels, label_key, label_order
from jaxlink.tables.cells import binary_meaning, name_key
from jaxlink.tables.date_text import mostly_dates
from jaxlink.tables.number_text import as_written, looks_numeric
from jaxlink.tables.originals import value_labels
from jaxlink.tables.privacy import values_in_words

# formulaic's transforms, which learn their constants from the rows as often as each one counts.


class Transform(NamedTuple):
    name: str
    options: dict[str, Any]
    state: dict[str, Any]  # formulaic fills in, on first use, whatever is not there yet

    def __call__(self, x: np.ndarray) -> Any:
        from formulaic.transforms import TRANSFORMS

        function: Any = TRANSFORMS[self.name]
        return function(x, **self.options, _state=self.state)


def learn(
    name: str, options: dict[str, Any], x: np.ndarray, frequency: np.ndarray | None
) -> Transform:
    if frequency is None:
        return Transform(name, options, {})
    if name in ("center", "scale", "standardize"):
        return Transform("scale", _scaling(name, options, x, frequency), {})
    if name == "poly":
        return Transform(name, options, _recurrence(options.get("degree", 1), x, frequency))
    if name == "bs":
        return Transform(name, _with_knots(options, x, frequency), {})
    # The knots of cr and cc lie among the distinct values, so only their centring needs weights.
    if options.get("constraints") == "center":
        wider = {"df": options["df"] + 1} if options.get("df") else {}
        basis = Transform(name, options | wider | {"constraints": None}, {})(x)
        means = [np.average(column, weights=frequency) for column in basis.values()]
        options = options | {"constraints": np.array([means])}
    return Transform(name, options, {})


def _scaling(name: str, options: dict[str, object], x: np.ndarray, f: np.ndarray) -> dict[str, Any]:
    centre = options.get("center", True)
    scale = options.get("scale", options.get("rescale", name != "center"))
    if centre is True:
        centre = np.average(x, weights=f)
    if scale is True:
        scale = np.sqrt(f @ (x - centre) ** 2 / (f.sum() - options.get("ddof", name == "scale")))
    return {"center": centre, "scale": scale}


def _recurrence(degree: int, x: np.ndarray, f: np.ndarray) -> dict[str, Any]:
    """The constants of the three-term recurrence for orthogonal polynomials."""
    alpha, norms = np.zeros(degree + 1), np.ones(degree + 1)
    before, current = np.zeros_like(x), np.ones_like(x)
    for k in range(degree + 1):
        norms[k] = f @ current**2
        alpha[k] = f @ (x * current**2) / norms[k]
        before, current = current, (x - alpha[k]) * current - norms[k] / norms[k - 1] * before
    return {"alpha": dict(enumerate(alpha)), "norms2": dict(enumerate(norms))}


def _with_knots(options: dict[str, Any], x: np.ndarray, f: np.ndarray) -> dict[str, Any]:
    """`df` as knots at the quantiles of the expanded rows."""
    count = (options.get("df") or 0) - options.get("degree", 3)
    if count <= 0 or options.get("knots") is not None:
        return options
    if options.get("extrapolation") != "extend":
        low, high = options.get("lower_bound"), options.get("upper_bound")
        f = (
            f
            * (x >= (x.min() if low is None else low))
            * (x <= (x.max() if high is None else high))
        )
    order = np.argsort(x)
    running = np.cumsum(f[order])
    rank = np.linspace(0, running[-1] - 1, count + 2)[1:-1]
    below, above = (
        x[order][np.searchsorted(running, r(rank), "right")] for r in (np.floor, np.ceil)
    )
    return options | {"df": None, "knots": (below + rank % 1 * (above - below)).tolist()}


# A column as a formula uses it


_MOST_UNSHARED = 30  # labels, in a column where few rows share one
_MOST_WAVES = 12  # So few dates may well name the waves of a study.


@dataclass
class Learned:
    """What the formula and the fitted data decided, so that new data are coded the same way."""

    declared: dict[str, set[Label]] = field(default_factory=dict)  # levels, by column
    kinds: dict[str, str] = field(default_factory=dict)  # "number", "binary" or "category"
    transforms: dict[str, Transform] = field(default_factory=dict)
    labels: dict[str, list[Label]] = field(default_factory=dict)  # of columns compared with text

    def levels_of(self, name: str) -> set[Label]:
        return self.declared.setdefault(name_key(name), set())


@dataclass
class FormulaColumns:
    table: pd.DataFrame
    learned: Learned
    notes: list[str] = field(default_factory=list, init=False)
    warnings: list[str] = field(default_factory=list, init=False)
    _categories: dict[str, Categories] = field(default_factory=dict, init=False)

    def is_category(self, node: ast.expr) -> bool:
        return isinstance(node, ast.Name) and self._kind(node.id) == "category"

    def says_yes_or_no(self, name: str) -> bool:
        return self._kind(name) == "binary" or self._series(name).dtype.kind == "b"

    def as_stored(self, node: ast.expr, items: list[Label]) -> list[Label]:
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

    def in_words(self, node: ast.expr, labels: Sequence[Label]) -> str:
        """Some labels of a column or of an expression, as a message may show them."""
        if isinstance(node, ast.Name):
            return values_in_words(self._series(node.id), labels)
        return listed(labels)

    def among(self, node: ast.expr, found: Categories, levels: list[Any]) -> list[int]:
        """The position of each label that was found among the levels of the fit, or -1."""
        is_float = isinstance(node, ast.Name) and self._series(node.id).dtype.kind == "f"
        numbers = [label_order(level)[1] for level in levels if not label_order(level)[0]]
        if is_float and len(set(numbers)) < len(numbers):
            raise JaxlinkError(
                f"{quoted(ast.unparse(node))} holds numbers, which cannot tell its levels "
                f"apart: {self.in_words(node, levels)}. Give it as text, or read it with "
                "--verbatim."
            )
        return find_levels(found.labels, levels)

    def _series(self, name: str) -> pd.Series:
        return self.table[columns.find_column(self.table, name)]

    def _categorized(self, name: str) -> Categories:
        if name not in self._categories:
            declared = self.learned.levels_of(name)
            self._categories[name] = columns.label_column(self.table, name, declared)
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
        if kind == "binary" or (kind == "number" and self._now_says_yes_or_no(name)):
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

    def _now_says_yes_or_no(self, name: str) -> bool:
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
        if mostly_dates(sample):
            if len(set(sample)) > _MOST_WAVES:
                return "number"  # and so refused, as stored dates are
            self.warnings.append(
                f"{quoted(name)} holds dates, and each was taken as a category. For a trend, turn "
                f"it into a number first. {_as_category_hint(name)}"
            )
        if few_labels:
            self._refuse_mistyped_words(name)
        _refuse_measurements(name, list(dict.fromkeys(sample)))
        if len(set(sample)) > _MOST_UNSHARED and series.nunique() > len(series) / 3:
            raise JaxlinkError(
                f"Column {quoted(name)} holds text that few rows share, as names and IDs do. "
                f"{_as_category_hint(name)}"
            )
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


def _refuse_measurements(name: str, labels: list[Label]) -> None:
    """Many labels such as "72 kg" are numbers with a unit."""
    matches = [re.fullmatch(r"-?[\d.,]+ ?(\D+)", str(label)) for label in labels[:100]]
    units = [found[1] for found in matches if found]
    if len(units) > max(10, len(matches) // 2) and len(set(units)) == 1:
        raise JaxlinkError(
            f"Column {quoted(name)} holds numbers with a unit. Remove "
            f"{quoted(units[0])} from its cells. {_as_category_hint(name)}"
        )


def _as_category_hint(name: str) -> str:
    written = name if name.isidentifier() else f"`{name}`"
    return f"If its values are categories, write C({plain(written)})."
