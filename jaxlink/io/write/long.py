"""Imputed tables, one beneath another, in the layouts that other programs read.

mice and Stata want a table 0 first, which is blank wherever the others differ. They overwrite any
cell of the others that it does not leave blank.
"""

import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from itertools import chain
from typing import BinaryIO, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import plain, quoted
from jaxlink.io.write.files import check_folder, ending_among, write_text
from jaxlink.io.write.stata import for_stata
from jaxlink.io.write.whole import output_file

Tables = Callable[[], Iterator[pd.DataFrame]]  # They are gone through more than once.


class Layout(NamedTuple):
    number: str  # the column that numbers the tables
    row: str  # and the records
    has_original: bool
    usage: str
    blank: str = ""  # in a text file. In a column of text, R reads an empty field as a value.


LAYOUTS = {
    "mice": Layout(
        ".imp", ".id", True, "In R, read the file as long, and then: mice::as.mids(long)", "NA"
    ),
    "mitools": Layout(
        ".imp",
        ".id",
        False,
        "In R, read the file as long, and then: mitools::imputationList(split(long, long$.imp))",
        "NA",
    ),
    "stata": Layout(
        "_mj",
        "_mi",
        True,
        "mi import flong, m(_mj) id(_mi)",
    ),
    "sas": Layout(
        "_Imputation_",
        "_Record_",
        False,
        "In SAS, import the file, fit BY _Imputation_, and give PROC MIANALYZE the estimates.",
    ),
}


_ENDINGS = (".csv", ".tsv", ".csv.gz", ".parquet", ".dta")


def check_long(path: str | os.PathLike[str], layout: str | None) -> Layout:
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


def _numbered(table: pd.DataFrame, number: int, layout: Layout) -> pd.DataFrame:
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
