"""A table with the names and the types that Stata can take."""

import datetime
import io
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd

from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed, quoted
from jaxlink.io.binary_words import read_binary_words
from jaxlink.io.columns import label_column, stored_codes
from jaxlink.io.date_text import mostly_dates
from jaxlink.io.dates import read_dates
from jaxlink.io.originals import value_labels

_EXACT_UP_TO = 2**53
_STAMP = datetime.datetime(2000, 1, 1)  # so that the same tables give the same file
_OPENED_BY = {".dta": "use the file", ".parquet": "import parquet"}
Labels = dict[int, str]


class ForStata(NamedTuple):
    frame: pd.DataFrame
    labels: dict[str, Labels]
    imputed: list[str]

    def write(self, file: BinaryIO) -> None:
        stamps = self.frame.select_dtypes("datetime")
        days = {n: "td" for n, own in stamps.items() if own.dt.normalize().equals(own)}
        how = {"convert_dates": days, "value_labels": self.labels or None, "time_stamp": _STAMP}
        self.frame.to_stata(file, version=118, write_index=False, **how)

    def in_words(self, command: str, ending: str) -> str:
        opening = _OPENED_BY.get(ending, "import delimited the file with case(preserve),")
        codes = [
            f"{name} is coded " + ", ".join(f"{code} for {quoted(v)}" for code, v in own.items())
            for name, own in self.labels.items()
            if ending != ".dta" and name in self.imputed
        ]
        imputed = f" imputed({' '.join(self.imputed)})" if self.imputed else ""
        return ". ".join([*codes, f"In Stata, {opening} and then: {command}{imputed}"])


def for_stata(table: pd.DataFrame, imputed: Sequence[str]) -> ForStata:
    names = _legal_names(table.columns)
    if renamed := [new for old, new in names.items() if old != new]:
        warn(f"Some names are not allowed in Stata, and became {listed(renamed, 10)}.")
    found = {new: _column(table, old, old in imputed) for old, new in names.items()}
    frame = pd.DataFrame({name: values for name, (values, _) in found.items()})
    labels = {name: own for name, (_, own) in found.items() if own}
    return ForStata(frame, labels, [names[name] for name in imputed])


def _legal_names(names: Iterable[str]) -> dict[str, str]:
    """pandas mends lengths, first digits and most reserved words, but lets any symbol through."""
    mended = {
        name: re.sub(
            r"^(?=str\d+$)",
            "_",
            "".join(c if c.isalpha() or c in "0123456789" else "_" for c in name),
        )
        for name in names
    }
    if len({*mended.values()}) < len(mended):
        raise JaxlinkError("Two columns would have the same name in Stata. Rename one.")
    with warnings.catch_warnings(action="ignore", category=pd.errors.InvalidColumnName):
        empty = pd.DataFrame(0.0, [0], list(mended.values()))
        empty.to_stata(file := io.BytesIO(), version=118, write_index=False)
    return dict(zip(mended, pd.read_stata(io.BytesIO(file.getvalue())).columns, strict=True))


def _column(table: pd.DataFrame, name: str, is_imputed: bool) -> tuple[pd.Series, Labels]:
    """Stata imputes only numbers, so text that is imputed becomes dates, or codes with labels."""
    own, labels = table[name], value_labels(table, name)
    labels = labels if all(map(_is_whole, labels)) else {}
    if labels and (codes := stored_codes(table, name)) is not None:
        return pd.Series(codes), labels
    own = own.astype(object) if own.dtype == "category" else own
    kind = pd.api.types.infer_dtype(own)
    if kind in ("floating", "boolean") or (kind == "integer" and own.abs().max() <= _EXACT_UP_TO):
        numbers = pd.Series(own.to_numpy(float, na_value=np.nan))
        return numbers.replace([np.inf, -np.inf], np.nan), labels
    if own.dtype.kind == "m":
        return own / pd.Timedelta(days=1), {}
    if own.dtype.kind == "M" or kind in ("date", "datetime"):
        return pd.to_datetime(own.astype(object)).dt.tz_localize(None).dt.as_unit("ms"), {}
    if not is_imputed:
        return own.astype("string").fillna("").astype(object), {}
    groups = label_column(table, name)
    if mostly_dates(groups.labels):
        return pd.Series(read_dates(own).days.astype("datetime64[D]").astype("datetime64[ms]")), {}
    # Its logit takes 0 for no, and any other code for yes.
    meanings = read_binary_words(groups.labels) or range(len(groups.labels))
    labels = {int(code): str(text) for code, text in zip(meanings, groups.labels, strict=True)}
    return pd.Series(groups.spread(list(meanings))), labels


def _is_whole(code: object) -> bool:
    return isinstance(code, int | float) and abs(code) < 2**31 and code == int(code)
