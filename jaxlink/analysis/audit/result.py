"""What `audit` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxlink.io.answers import Agreement
from jaxlink.io.write.render import Table


@dataclass(frozen=True, eq=False, repr=False)
class Audit:
    """Precision is the share of the links that are true.

    Recall is the share of the true candidate pairs that were `accepted`. `balance` compares linked
    with unlinked records. A part is None where its input was not given. `agreement` has `links`,
    `disagree` and `kappa`.
    """

    nobs: int
    alpha: float
    notes: list[str]
    warnings: list[str]
    reviewed: int = 0
    precision: float = np.nan
    precision_interval: tuple[float, float] = (np.nan, np.nan)
    recall: float | None = None
    recall_interval: tuple[float, float] | None = None
    unlinked: int | None = None
    bands: pd.DataFrame | None = None
    groups: pd.DataFrame | None = None
    calibration: pd.DataFrame | None = None
    thresholds: pd.DataFrame | None = None
    balance: pd.DataFrame | None = None
    agreement: Agreement | None = None

    def tables(self) -> list[Table]:
        """For a report: the overall figures, and then each table."""
        level = f"{100 * (1 - self.alpha):g}%"

        def with_limits(share: float, limits: Any) -> str:
            return f"{share:.2%} ({level} limits {limits[0]:.2%} to {limits[1]:.2%})"

        facts = [("Links", f"{self.nobs:,}"), ("Links reviewed", f"{self.reviewed:,}")]
        if self.reviewed:
            facts.append(("Precision", with_limits(self.precision, self.precision_interval)))
            facts.append(("False links", f"about {self.nobs * (1 - self.precision):,.0f}"))
        if self.recall is not None:
            facts.append(
                ("Recall among candidates", with_limits(self.recall, self.recall_interval))
            )
        if self.unlinked is not None:
            facts.append(("Unlinked records", f"{self.unlinked:,}"))
        remarks = [*self.notes, *(f"Warning: {warning}" for warning in self.warnings)]
        titled = {
            "Precision by band": self.bands,
            "Precision by group": self.groups,
            "The linker's probabilities against the review": self.calibration,
            "With a higher threshold": self.thresholds,
            "Linked against unlinked records": self.balance,
        }
        if (higher := self.thresholds) is not None:
            in_words = higher["threshold"].map("{:.10g}".format)
            titled["With a higher threshold"] = higher.assign(threshold=in_words)
        names = {"lower": f"{level} lower", "upper": f"{level} upper"}
        return [Table("Linkage quality", facts, pd.DataFrame(), remarks)] + [
            Table(title, [], frame.rename(columns=lambda c: names.get(c, c.replace("_", " "))))
            for title, frame in titled.items()
            if frame is not None
        ]

    def render(self, format: str = "text") -> str:
        return "\n\n".join(table.render(format) for table in self.tables())

    def to_dict(self) -> dict[str, Any]:
        """Plain Python values, as `--json` prints them."""

        def plain(value: Any) -> Any:
            if isinstance(value, pd.DataFrame):
                known = value.replace([np.inf, -np.inf], np.nan).notna()
                return value.astype(object).where(known, None).to_dict("records")
            if isinstance(value, float | tuple) and not isinstance(value, Agreement):
                return None if np.isnan(value).any() else value
            return value._asdict() if isinstance(value, Agreement) else value

        return {name: plain(value) for name, value in vars(self).items()}

    def __repr__(self) -> str:
        return self.render()

    def _repr_html_(self) -> str:
        return self.render("html")
