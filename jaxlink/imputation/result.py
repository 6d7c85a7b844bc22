"""`Imputations`: completed tables, and how their pooled fit compares with the default's."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import pandas as pd

from jaxlink.core.estimates import Estimates, Shown
from jaxlink.core.result import Facts, Path, Result
from jaxlink.errors import JaxlinkError
from jaxlink.imputation.completion import CompletedTables
from jaxlink.imputation.pool import Pooled
from jaxlink.imputation.saving import write_long
from jaxlink.tables.inputs_read import one_call
from jaxlink.tables.originals import SOURCES
from jaxlink.tables.write.render import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False, repr=False)
class Imputations(Result):
    """What `impute` returns. It has `summary`, `plot`, `to_dict` and `methods_text`.

    Attributes:
        tables: A sequence of data frames, each with a row for every record.
        pooled: The pooled fit of the formula to them, or None if there is none.
        default: The default method's fit of it, or None if there is none.
    """

    tables: CompletedTables
    pooled: Pooled | None
    default: Estimates | None
    notes: list[str]
    warnings: list[str]
    _formula: str
    _facts: Facts
    _words: str

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        layout: str | None = None,
        columns: Sequence[str] | None = None,
        overwrite: bool = False,
    ) -> str:
        """Write the tables one beneath another, for other software.

        Args:
            path: A name that ends in .csv, .csv.gz, .tsv, .parquet or .dta.
            layout: "mice", "mitools", "stata" or "sas". By default "stata" for .dta, else "mice".
            columns: Those to write. By default the formula's, the design's and any that you added.
            overwrite: Replace even the linked file, or one that holds reviewers' answers.

        Returns:
            How that software reads the file.

        Examples:
            >>> links = jl.Linkage(jl.example_links(), review="is_match")
            >>> imputed = jl.impute("admitted ~ smoker + age", links, m=5)
            >>> imputed.save("imputed.dta")
            'In Stata, use the file and then: mi import flong, m(_mj) id(_mi) imputed(admitted)'
        """
        names = [columns] if isinstance(columns, str) else None if columns is None else [*columns]
        with one_call(overwrite=overwrite, inputs=self.tables.table.attrs.get(SOURCES, ())):
            return write_long(lambda: self.tables.for_writing(names), path, layout)

    def _both(self) -> dict[str, Estimates]:
        both = {"pooled": self.pooled, "default": self.default}
        return {name: own for name, own in both.items() if own is not None}

    def summary(self) -> Table:
        frame = pd.DataFrame()
        for name, own in self._both().items():
            frame[name], frame[f"{name} SE"] = own.params, own.bse
        if self.pooled is not None:
            frame["linkage share"] = self.pooled.linkage_share
        if frame.empty:
            frame["fit"] = pd.Series({"all": "none"})
        title = f"{len(self.tables)} imputed tables, for {self._formula}"
        return self._table(title, self._facts, frame.rename_axis("term").reset_index())

    def to_dict(self) -> dict[str, Any]:
        fits = {name: own.to_dict() for name, own in self._both().items()}
        return self._plain(formula=self._formula, m=len(self.tables), **fits)

    def plot(self, path: Path = None, *, ax: "Axes | None" = None) -> "Figure":
        """Draw the pooled fit of the formula beside the default's."""
        if self.pooled is None:
            raise JaxlinkError("There is no pooled fit to plot, as with check=False.")
        series = {name: own._frame(0.05) for name, own in self._both().items()}
        return Shown.of_coefficients(series, None).plot(0.05, path, ax)

    def _in_words(self) -> str:
        return self._words
