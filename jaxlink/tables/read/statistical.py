"""The files of Stata, SAS and SPSS."""

import io
import re
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.escaping import quoted
from jaxlink.tables.cells import read_binary_words, tidy
from jaxlink.tables.number_text import as_written
from jaxlink.tables.originals import LABELS, ByColumn
from jaxlink.tables.read.options import ReadOptions
from jaxlink.tables.read.unpacking import check_size, most_bytes

_WAY_OUT = "save it uncompressed, or as CSV"
# The formats of a date, with what each counts.
_OF_STATA_AND_SAS = {
    r"%-?t?d.*": "D",
    r"%-?t[cC].*": "ms",
    r"%-?tw.*": "week",
    r"%-?tm.*": "M",
    r"%-?tq.*": "3M",
    r"%-?th.*": "6M",
    r"(DATETIME|DATEAMPM|MDYAMPM|NLDATM\w*|DT[A-Z]+|([BE]|IS)8601D[NTXZ])[\d.]*": "s",
    r"(DATE|WORDDAT[EX]|WEEKDAT[EX]|NLDATE\w*|JULIAN|([BE]|IS)8601DA|EURDF(DD|DE|MY))[\d.]*": "D",
    r"((DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR)[\d.]*": "D",
}
_OF_SPSS = {r"([AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR)[\d.]*": "s"}


def read_statistical(
    data: bytes, kind: str, packed: int, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    """`kind` names one of pyreadstat's readers. Declared missing values become NaN."""
    try:
        frame, meta = _within_limit(data, kind, packed, options.encoding)
    except UnicodeDecodeError:
        if options.encoding:
            raise
        frame, meta = _within_limit(data, kind, packed, "WINDOWS-1252")
        notes.append("The file's text was read as Windows-1252; --encoding changes that.")
    for name, stored in meta.readstat_variable_types.items():
        if stored == "float" and frame[name].dtype.kind == "f":  # pyreadstat widened it
            frame[name] = as_written(frame[name].to_numpy(np.float32))
    for name, shown_as in meta.original_variable_types.items():
        frame[name] = _as_dates(frame[name], shown_as or "", is_spss=kind in ("sav", "por"))
    kept = ByColumn()
    for name, given in meta.variable_value_labels.items():
        if not options.is_identifier(name):
            labels = {code: tidy(label) or _shown(code) for code, label in given.items()}
            codes = options.missing.masked(frame[name], labels)
            frame[name], kept[name] = _labelled(codes, labels, notes), list(labels.items())
    frame.attrs = {LABELS: kept} if kept else {}
    return frame


def _within_limit(
    data: bytes, kind: str, packed: int, encoding: str | None
) -> tuple[pd.DataFrame, Any]:
    import pyreadstat

    def read(**how: Any) -> Any:
        how |= {"encoding": encoding} if encoding and kind != "por" else {}
        reader = getattr(pyreadstat, f"read_{kind}")
        return reader(io.BytesIO(data), disable_datetime_conversion=True, **how)

    about = read(metadataonly=True)[1]
    width = max(sum(about.variable_storage_width.values()), 1)
    check_size(width * (about.number_rows or 0), packed, _WAY_OUT)
    # Some files do not state their number of rows.
    frame, meta = read(row_limit=0 if about.number_rows else most_bytes(packed) // width + 1)
    check_size(width * len(frame), packed, _WAY_OUT)
    return frame, meta


def _as_dates(values: pd.Series, shown_as: str, *, is_spss: bool) -> pd.Series:
    """A week, month, quarter or year becomes its first day."""
    formats, origin = (_OF_SPSS, "1582-10-14") if is_spss else (_OF_STATA_AND_SAS, "1960")
    unit = next((unit for form, unit in formats.items() if re.fullmatch(form, shown_as)), None)
    if unit is None or values.dtype.kind not in "iuf":
        return values
    counts = np.floor(values.to_numpy(float))
    if unit == "week":  # Each of Stata's years has 52.
        years = np.datetime64(origin) + (counts // 52).astype("timedelta64[Y]")
        stamps = years + (counts % 52 * 7).astype("timedelta64[D]")
    else:
        stamps = np.datetime64(origin) + counts.astype(f"timedelta64[{unit}]")
    return pd.Series(stamps.astype("datetime64[ms]"), values.index)


def _labelled(codes: pd.Series, labels: dict[Any, str], notes: list[str]) -> pd.Series:
    """Labelled codes are categories: as numbers, regions 1 to 4 would be fitted as a slope."""
    seen = sorted(codes.dropna().unique())
    named = [code for code in seen if code in labels]
    if not named:
        return codes
    name = quoted(codes.name)
    legend = ", ".join(f"{_shown(code)} = {quoted(labels[code])}" for code in named[:4])
    if len(named) > 4:
        legend += ", ..."
    words = [labels[code] for code in named]
    if len(named) < len(seen) or len(set(words)) < len(words):
        notes.append(
            f"Column {name} was read as its codes, as not each has a label of its own ({legend}). "
            "If a code means missing, name it with --missing."
        )
        return codes
    if set(seen) <= {0, 1} and read_binary_words(words) is None:
        notes.append(f"Column {name} was read as its codes ({legend}).")
        return codes
    notes.append(f"Column {name} was read as its labels ({legend}).")
    return codes.map(labels).astype(pd.CategoricalDtype(words))


def _shown(code: object) -> str:
    return str(code).removesuffix(".0")
