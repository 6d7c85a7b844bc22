"""From a table, a formula and options to checked arrays, with incomplete rows dropped."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError
from jaxlink.io.columns import binary_column, find_column, label_column, merged_note, numeric_column
from jaxlink.io.escaping import listed, quoted
from jaxlink.linkage.arrays import broken_rules, rules
from jaxlink.linkage.families import Family
from jaxlink.regression.formula import Design, Formula, any_of, parse_formula
from jaxlink.regression.options import Options

_NUMBERS = ("review_prob", "mismatch_rate", "audit_size", "offset", "weights", "sampling_weights")
_FLAGS = {"review": "review", "safe": "safe flag"}
_GROUPS = ("review_strata", "block", "cluster")
_NUMBER_FOR_ALL = ("review_prob", "mismatch_rate", "audit_size")


@dataclass(frozen=True, eq=False)
class LinkedData:
    """The complete rows. `arrays` are named as in `fit_batch`; a matrix is a list of columns."""

    table: pd.DataFrame  # its index holds each row's position in the whole table
    total_rows: int
    dropped: int  # for a missing value; a row with a frequency of zero was never a link
    dropped_by: dict[str, int]
    formula: Formula
    design: Design
    family: Family
    arrays: dict[str, Any]
    sources: dict[str, str]  # the column that each array came from
    labels: dict[str, list[Any]]  # of the blocks, strata and clusters
    predictor_names: list[str]
    match_design: np.ndarray | None
    option_offset: np.ndarray | None  # the part of the offset that is not in the formula
    notes: list[str]
    warnings: list[str]

    @property
    def rows(self) -> int:
        return len(self.table)

    @property
    def frequency(self) -> np.ndarray:
        return np.broadcast_to(self.arrays.get("weights", 1.0), self.rows)

    @property
    def weights(self) -> np.ndarray:
        sampling = self.arrays.get("sampling_weights")
        return self.frequency if sampling is None else self.frequency * sampling

    @property
    def reviewed(self) -> np.ndarray:
        review = self.arrays.get("review")
        return np.zeros(self.rows, bool) if review is None else review >= 0

    @property
    def review_weight(self) -> np.ndarray:
        """R/p."""
        reviewed = self.reviewed
        return reviewed / np.where(reviewed, self.arrays.get("review_prob", 1.0), 1)

    @property
    def has_intercept(self) -> bool:
        return self.design.names[0] == "Intercept"

    @property
    def unequal_review(self) -> bool:
        prob = self.arrays.get("review_prob", 1.0)
        return np.ndim(prob) > 0 and bool(np.nanmax(prob) > np.nanmin(prob) * (1 + 1e-9))

    def count(self, selected: np.ndarray | None = None) -> int:
        """How many links there are, or how many of them are selected."""
        if "weights" not in self.arrays:
            return self.rows if selected is None else int(np.count_nonzero(selected))
        return int(self.frequency.sum() if selected is None else self.frequency[selected].sum())


def linked_data(
    text: str, table: pd.DataFrame, family: Family, options: Options, side_formula: str | None
) -> LinkedData:
    """`side_formula` is the model of match status, if one was given."""
    formula = parse_formula(text, table, response=True)
    side = None if side_formula is None else parse_formula(side_formula, table, response=False)
    notes, doubts = list(table.attrs.get("notes", [])), []
    arrays: dict[str, Any] = {}
    sources, labels = {"y": str(formula.response)}, {}
    for name in (*_FLAGS, *_NUMBERS, *_GROUPS):
        value = getattr(options, name)
        if value is None:
            continue
        if name in _NUMBER_FOR_ALL and isinstance(value, int | float | np.number):
            arrays[name] = np.float64(value)
            continue
        holder, sources[name] = _column(table, value, name)
        if name in _FLAGS:
            arrays[name], one = binary_column(holder, sources[name], role=_FLAGS[name])
            if one is not None:
                notes.append(f"In {quoted(sources[name])}, {quoted(one)} was taken as 1.")
        elif name in _GROUPS:
            arrays[name], labels[name], _ = groups = label_column(holder, sources[name])
            doubts += [merged_note(sources[name], groups)] * bool(groups.merged)
        else:
            arrays[name] = numeric_column(holder, sources[name])
    if "safe" in arrays:
        arrays["safe"] = np.nan_to_num(arrays["safe"])
    if options.match_prob is not None:
        arrays["match_prob"], sources["match_prob"] = _match_probs(table, options.match_prob)
    frequency = np.fmax(arrays["weights"], 0) if "weights" in arrays else None
    arrays["y"], one = formula.response_values(table, binary=family.is_binary, frequency=frequency)
    if one is not None:
        notes.append(f"In {quoted(sources['y'])}, {quoted(one)} was taken as 1.")

    missing = formula.missing_cells(table, [*formula.response_variables, *formula.variables])
    if formula.response in table:
        missing[sources["y"]] = np.isnan(arrays["y"])
    if side is not None:
        missing |= side.missing_cells(table, side.variables)
    if "offset" in arrays:
        missing[sources["offset"]] = np.isnan(arrays["offset"])
    missing = {name: rows for name, rows in missing.items() if rows.any()}
    notes += _dropped_note(table, missing)
    incomplete = any_of(missing, len(table))
    total_rows, dropped = len(table), int(np.count_nonzero(incomplete))
    if "weights" in arrays:
        incomplete |= arrays["weights"] == 0
    if incomplete.any():
        kept = np.flatnonzero(~incomplete)
        table, arrays = table.iloc[kept], {name: _take(a, kept) for name, a in arrays.items()}
    _check_ranges(arrays, sources, family, table.index)
    design = formula.design(table, arrays.get("weights"))

    arrays["x"], offset = design.columns, arrays.get("offset")
    if design.offset is not None:
        arrays["offset"] = design.offset + arrays.get("offset", 0)
    _finish_weights(arrays, labels)
    names, match_design, side_design = _add_side_model(arrays, side, formula, table, family)
    for built in filter(None, [design, side_design]):
        notes, doubts = notes + built.notes, doubts + built.warnings
    return LinkedData(
        table,
        total_rows,
        dropped,
        {name: int(rows.sum()) for name, rows in missing.items()},
        formula,
        design,
        family,
        arrays,
        sources,
        labels,
        names,
        match_design,
        offset,
        list(dict.fromkeys(notes)),
        doubts,
    )


def _dropped_note(table: pd.DataFrame, missing: dict[str, np.ndarray]) -> list[str]:
    parts, any_words = [], False
    for name, rows in missing.items():
        cells = table[name][rows].dropna().astype(str).str.strip() if name in table else []
        words = sorted(set(cells) - {""})
        parts.append(f"{rows.sum():,} for {quoted(name)}" + f" ({listed(words, 3)})" * bool(words))
        any_words |= bool(words)
    way_out = " To keep such a word as a category, read its column with --verbatim." * any_words
    return [f"Rows dropped for a missing value: {', '.join(parts)}.{way_out}"] * bool(parts)


def _column(table: pd.DataFrame, value: Any, option: str) -> tuple[pd.DataFrame, str]:
    """A table that holds the option's values, and the column that they are in."""
    if isinstance(value, str):
        return table, find_column(table, value)
    if np.shape(value) != (len(table),):
        raise JaxlinkError(
            f"{option} must name a column, or hold one value for each of the {len(table):,} rows."
        )
    values = value.array if isinstance(value, pd.Series) else np.asarray(value)
    return pd.DataFrame({option: values}), option


def _match_probs(table: pd.DataFrame, value: Any) -> tuple[list[np.ndarray], str]:
    if isinstance(value, str):
        value = [name.strip() for name in value.split(",")]
    elif not isinstance(value, list | tuple) or len(value) != 2:
        value = list(np.atleast_2d(np.asarray(value).T))
    if len(value) != 2:
        raise JaxlinkError(
            "match_prob needs two columns: P(true link | x, y = 0) and P(true link | x, y = 1). "
            "A linker's match probability is neither: give it as a predictor, as in "
            "prior_model='~ match_weight'."
        )
    columns = [_column(table, column, "match_prob") for column in value]
    return [numeric_column(*column) for column in columns], ", ".join(name for _, name in columns)


def _take(values: Any, kept: np.ndarray) -> Any:
    if isinstance(values, list):
        return [column[kept] for column in values]
    return values[kept] if np.ndim(values) else values


def _check_ranges(
    arrays: dict[str, Any], sources: dict[str, str], family: Family, rows: pd.Index
) -> None:
    pairs = [{"match_prob": column} for column in arrays.get("match_prob", [])]
    for part in ({name: a for name, a in arrays.items() if name != "match_prob"}, *pairs):
        for name, broken in broken_rules(part, family).items():
            if not broken.any():
                continue
            what = f"A {family.name} response" if name == "y" else name
            rule = f"{what} must be {rules(family)[name][1]}"
            if not np.ndim(part[name]):
                raise JaxlinkError(f"{rule}, not {part[name]:g}.")
            row = int(broken.argmax())
            found = "is missing" if np.isnan(part[name][row]) else f"holds {part[name][row]:g}"
            raise JaxlinkError(
                f"{rule}, but row {rows[row] + 1} of {quoted(sources[name])} {found}."
            )
    for name in _GROUPS:
        if name in arrays and np.any(arrays[name] < 0):
            row = rows[int(arrays[name].argmin())] + 1
            raise JaxlinkError(f"{name} is missing in row {row} of {quoted(sources[name])}.")


def _finish_weights(arrays: dict[str, Any], labels: dict[str, list[Any]]) -> None:
    """Fill in what follows from the rows that were kept."""
    frequency = np.broadcast_to(arrays.get("weights", 1.0), len(arrays["y"]))
    is_weighted = "weights" in arrays or "sampling_weights" in arrays
    if is_weighted and not np.any(frequency * arrays.get("sampling_weights", 1)):
        raise JaxlinkError("Every row has a weight of zero.")
    if (sampling := arrays.get("sampling_weights")) is not None:
        # With a mean of 1, their scale cannot reach a bandwidth or a penalty.
        arrays["sampling_weights"] = sampling / np.average(sampling, weights=frequency)
    for name in labels:
        present, arrays[name] = np.unique(arrays[name], return_inverse=True)
        labels[name] = [labels[name][code] for code in present]
    if "cluster" in labels and len(labels["cluster"]) < 2:
        raise JaxlinkError("A clustered variance needs at least two clusters.")
    if (strata := arrays.pop("review_strata", None)) is not None:
        reviewed = np.bincount(strata, frequency * (arrays["review"] >= 0))
        if not reviewed.all():
            raise JaxlinkError(
                f"No link of stratum {quoted(str(labels['review_strata'][reviewed.argmin()]))} was "
                "reviewed, so nothing stands for it. Merge it with a similar stratum."
            )
        arrays["review_prob"] = (reviewed / np.bincount(strata, frequency))[strata]


def _add_side_model(
    arrays: dict[str, Any], side: Formula | None, main: Formula, table: pd.DataFrame, family: Family
) -> tuple[list[str], np.ndarray | None, Design | None]:
    """Terms without the response become predictors. With it, they are a whole model of π."""
    if side is None:
        return [], None, None
    uses_response = bool(set(side.variables) & set(main.response_variables))
    if uses_response and main.response in table:
        table = table.assign(**{str(main.response): arrays["y"]})
    design = side.design(table, arrays.get("weights"))
    if design.offset is not None:
        raise JaxlinkError("A model of match status cannot have an offset.")
    names = [name for name in design.names if name != "Intercept"]

    def columns(built: Design) -> list[np.ndarray]:
        return [built.columns[built.names.index(name)] for name in names]

    if not uses_response:
        arrays["predictors"] = columns(design)
        return names, None, design
    versions = [columns(design)]
    if family.is_binary:
        if main.response not in table:
            raise JaxlinkError("To use the response in the match model, store it as a column.")
        versions += [
            columns(design.rebuild(table.assign(**{str(main.response): y}))) for y in (0.0, 1.0)
        ]
    return names, np.array(versions, float), design
