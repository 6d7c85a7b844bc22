"""Imputed tables, one beneath another, in the layouts that other programs read."""

import datetime
import io
import os
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from itertools import chain
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed, plain, quoted
from jaxlink.tables.cells import read_binary_words
from jaxlink.tables.columns import label_column, stored_codes
from jaxlink.tables.date_text import mostly_dates
from jaxlink.tables.dates import read_dates
from jaxlink.tables.originals import value_labels
from jaxlink.tables.write.files import check_folder, ending_among, write_text
from jaxlink.tables.write.whole import output_file

# A table with the names and the types that Stata can take.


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


# Imputed tables, one beneath another, in the layouts that other programs read.
#
# mice and Stata want a table 0 first, which is blank wherever the others differ. They overwrite any
# cell of the others that it does not leave blank.


Tables = Callable[[], Iterator[pd.DataFrame]]  # They are gone through more than once.


class FileLayout(NamedTuple):
    number: str  # the column that numbers the tables
    row: str  # and the records
    has_original: bool
    usage: str
    blank: str = ""  # in a text file. In a column of text, R reads an empty field as a value.


LAYOUTS = {
    "mice": FileLayout(
        ".imp", ".id", True, "In R, read the file as long, and then: mice::as.mids(long)", "NA"
    ),
    "mitools": FileLayout(
        ".imp",
        ".id",
        False,
        "In R, read the file as long, and then: mitools::imputationList(split(long, long$.imp))",
        "NA",
    ),
    "stata": FileLayout(
        "_mj",
        "_mi",
        True,
        "mi import flong, m(_mj) id(_mi)",
    ),
    "sas": FileLayout(
        "_Imputation_",
        "_Record_",
        False,
        "In SAS, import the file, fit BY _Imputation_, and give PROC MIANALYZE the estimates.",
    ),
}


_ENDINGS = (".csv", ".tsv", ".csv.gz", ".parquet", ".dta")


def check_long(path: str | os.PathLike[str], layout: str | None) -> FileLayout:
    """Refuse, before any work is done, what `write_long` could not write."""
    is_stata = ending_among(_ENDINGS, path) == ".dta"
    check_folder(path)
    name = ("stata" if is_stata else "mice") if layout is None else str(layout).lower()
    if name not in LAYOUTS:
        raise JaxlinkError(f"layout is one of {', '.join(LAYOUTS)}, and not {quoted(layout)}.")
    if is_stata and LAYOUTS[name].number.startswith("."):
        raise JaxlinkError(
            f"A .dta file cannot have a column .imp. For {name}, write .csv or .parquet."
        )
    return LAYOUTS[name]


def write_long(tables: Tables, path: str | os.PathLike[str], layout: str | None) -> str:
    """Returns how to read the file."""
    chosen, ending = check_long(path, layout), ending_among(_ENDINGS, path)
    original, varying = _original(tables()) if chosen.has_original else (None, [])
    numbered = enumerate(chain([] if original is None else [original], tables()), original is None)
    stacked: Iterable[pd.DataFrame] = (_numbered(own, at, chosen) for at, own in numbered)
    usage = chosen.usage
    if chosen is LAYOUTS["stata"] or ending == ".dta":
        whole = for_stata(pd.concat(stacked, ignore_index=True), varying)
        stacked = [whole.frame]
        usage = whole.in_words(usage, ending) if chosen is LAYOUTS["stata"] else usage

    with output_file(path) as file:
        if ending == ".dta":
            whole.write(file)
        elif ending == ".parquet":
            _write_parquet(stacked, file)
        else:
            for at, table in enumerate(stacked):
                # R, Stata and SAS each spell true and false in their own way, and all read 1 and 0.
                flags = {name: "Int8" for name, kind in table.dtypes.items() if kind.kind == "b"}
                write_text(table.astype(flags), file, ending, header=not at, na_rep=chosen.blank)
    return usage


def _original(tables: Iterator[pd.DataFrame]) -> tuple[pd.DataFrame, list[str]]:
    """With the names of its columns that vary."""
    first = next(tables).reset_index(drop=True)
    differs = {name: np.zeros(len(first), bool) for name in first}
    for table in tables:
        for name, own in table.reset_index(drop=True).items():
            is_same = (own == first[name]).fillna(False) | (own.isna() & first[name].isna())
            differs[name] |= ~is_same.to_numpy(bool)
    varying = [name for name in first if differs[name].any()]
    for name in varying:
        first[name] = _nullable(first[name]).mask(differs[name])
    return first, varying


def _nullable(column: pd.Series) -> pd.Series:
    """So that a blank changes neither its type nor a long ID."""
    if column.dtype.kind in "iub":
        return column.astype({"i": "Int64", "u": "UInt64", "b": "boolean"}[column.dtype.kind])
    kinds = ("string", "empty", "mixed", "mixed-integer")
    is_text = column.dtype == object and pd.api.types.infer_dtype(column) in kinds
    return column.astype("string") if is_text else column


def _numbered(table: pd.DataFrame, number: int, layout: FileLayout) -> pd.DataFrame:
    if refused := sorted({layout.number, layout.row} & {*table}):
        raise JaxlinkError(
            f"This layout adds {quoted(refused[0])}, which the table has. Rename that."
        )
    found = {layout.number: np.full(len(table), number, np.int32)}
    found[layout.row] = np.arange(1, len(table) + 1, dtype=np.int32)
    frame = pd.DataFrame(found | {name: _nullable(own).array for name, own in table.items()})
    frame.attrs = table.attrs
    return frame


def _write_parquet(tables: Iterable[pd.DataFrame], file: BinaryIO) -> None:
    import pyarrow.parquet as pq

    with ExitStack() as stack:
        writer = None
        for table in tables:
            table.attrs = {}
            try:
                part = pa.Table.from_pandas(table, writer and writer.schema, preserve_index=False)
            except (ValueError, TypeError, OverflowError, NotImplementedError) as error:
                raise JaxlinkError(
                    f"Parquet cannot hold a column ({plain(error)}). Write .csv."
                ) from None
            # Without pandas's own notes, it reads a column back as any other program would.
            part = part.replace_schema_metadata()
            writer = writer or stack.enter_context(pq.ParquetWriter(file, part.schema))
            writer.write_table(part)
