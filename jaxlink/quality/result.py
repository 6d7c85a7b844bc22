"""What `audit` returns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxlink.core.estimates import Estimates, Quantities
from jaxlink.core.prepare import Prepared
from jaxlink.core.result import Facts, Path, level
from jaxlink.core.route import Estimand, Found
from jaxlink.model.tally import Tally
from jaxlink.tables.answers import Agreement
from jaxlink.tables.write.render import Table

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


# The share of true links in some sets of links, and the recall that two such shares give.


ONE_ERROR = 0.3173  # the alpha whose limits lie one standard error away


@dataclass(frozen=True, eq=False)
class Precisions(Estimand):
    """Of this file's own links, so only the drawing of the review is random.

    A share near 1 has no useful sandwich, so each error is read from the limits. The covariance
    is that of sets which share no link.
    """

    sets: Sequence[np.ndarray]
    as_chance: bool = False  # as for `Tally.of`

    def solve(self, prepared: Prepared) -> Found:
        count = len(self.sets)
        if not prepared.method.is_correction:
            return Found(Quantities(pd.Series(np.ones(count)), np.zeros((count, count))))
        tallies = [Tally.of(prepared.sample, own, as_chance=self.as_chance) for own in self.sets]
        values, limits = pd.Series([own.precision for own in tallies]), _ExactLimits(tallies)
        lower, upper = limits(None, ONE_ERROR)
        return Found(Quantities(values, np.diag((upper - lower) / 2) ** 2, limits=limits))


@dataclass(frozen=True, eq=False)
class _ExactLimits:
    tallies: Sequence[Tally]

    def __call__(self, _: object, alpha: float) -> np.ndarray:
        return np.reshape([own.limits(alpha) for own in self.tallies], (-1, 2)).T


def recall_of(kept: np.ndarray, lost: np.ndarray) -> np.ndarray:
    """The share of the true candidate pairs that are accepted, with its lower and upper limit.

    The same three are given of the true pairs that were kept, and that were lost. Their limits are
    combined as for independent errors. Links are whole, so each limit gains one, but goes no
    further than both totals' limits together.
    """

    def reach(lost_limit: float, kept_limit: float) -> float:
        """How far these limits move the odds, counted in links lost."""
        scale = kept[0] / kept_limit
        combined = np.hypot(lost_limit - lost[0], lost[0] * (scale - 1))
        return float(min(combined + 1, abs(lost_limit * scale - lost[0])))

    with np.errstate(all="ignore"):
        more, fewer = reach(lost[2], kept[1]), reach(lost[1], kept[2])
        return kept[0] / (kept[0] + np.maximum(lost[0] + np.array([0, more, -fewer]), 0))


# What `audit` returns


@dataclass(frozen=True, eq=False, repr=False)
class Audit(Estimates):
    """The quality of a linkage. As `Estimates`, it holds the precision and any recall.

    Their limits are not symmetric, and hold near 1, where the standard errors are only a guide. A
    part is None where its input was not given.

    Attributes:
        precision: The share of the links that are true, with `precision_interval`.
        recall: The share of the true candidate pairs that were `accepted`, with `recall_interval`.
        bands: The precision in each band of the score.
        groups: The precision in each group.
        calibration: The linker's probabilities against the review.
        thresholds: What higher thresholds would keep and lose.
        unlinked: How many records have no link.
        balance: How those differ from the linked ones.
        agreement: Of several reviewers: `links`, `disagree` and `kappa`.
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
    _facts: Facts = ()
    _shares: Quantities | None = None  # of true pairs among the links, and among any other pairs
    _pairs: Sequence[int] = ()  # how many each has
    _title = "Linkage quality"

    @property
    def naive(self) -> Estimates:
        """What an analysis assumes if it takes the links as they are."""
        return Quantities(1 + 0 * self._values, np.zeros((len(self._values),) * 2))

    @property
    def _values(self) -> pd.Series:
        return pd.Series({"precision": self.precision, "recall": self.recall}, dtype=float).dropna()

    def _own_limits(self, alpha: float) -> np.ndarray:
        return self._from(self._shares._limits(alpha))[1:] if self._shares else np.zeros((2, 0))

    def _from(self, limits: np.ndarray) -> np.ndarray:
        """The precision and any recall above their limits, from the limits of the shares."""
        assert self._shares is not None
        shares = np.vstack([self._shares.values, limits])
        if len(self._pairs) == 1:
            return shares
        return np.column_stack([shares[:, 0], recall_of(*(shares * self._pairs).T)])

    def _cov_of(self, places: np.ndarray) -> np.ndarray:
        if self._shares is None:
            return np.zeros((0, 0))
        _, lower, upper = self._from(self._shares._own_limits(ONE_ERROR))
        cov = np.diag((upper - lower) / 2) ** 2
        if self.recall is not None and len(cov) == 2:  # Both rise with the true links accepted.
            shared = cov[0, 0] * self.recall * (1 - self.recall) / self.precision
            cov[0, 1] = cov[1, 0] = min(shared, np.sqrt(cov[0, 0] * cov[1, 1]))
        return cov[np.ix_(places, places)]

    def _with_shares(self, shares: Quantities, pairs: Sequence[int]) -> "Audit":
        found = replace(self, _shares=shares, _pairs=pairs)
        (precision, *limits), *recalls = found._from(shares._limits(self.alpha)).T.tolist()
        found = replace(found, precision=precision, precision_interval=(limits[0], limits[1]))
        for recall, lower, upper in recalls:
            found = replace(found, recall=recall, recall_interval=(lower, upper))
        return found

    def summary(self) -> Table:  # type: ignore[override]
        """The overall figures. `tables` has the rest too."""

        def with_limits(share: float, limits: Sequence[float]) -> str:
            return f"{share:.2%} ({level(self.alpha)} limits {limits[0]:.2%} to {limits[1]:.2%})"

        facts = [
            *self._facts,
            ("Links", f"{self.nobs:,}"),
            ("Links reviewed", f"{self.reviewed:,}"),
        ]
        if self.reviewed:
            facts.append(("Precision", with_limits(self.precision, self.precision_interval)))
            facts.append(("False links", f"about {self.nobs * (1 - self.precision):,.0f}"))
        if self.recall is not None and self.recall_interval is not None:
            facts.append(
                ("Recall among candidates", with_limits(self.recall, self.recall_interval))
            )
        if self.unlinked is not None:
            facts.append(("Unlinked records", f"{self.unlinked:,}"))
        return self._table(self._title, facts, pd.DataFrame())

    def tables(self) -> list[Table]:
        """For a report: the overall figures, and then each table."""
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
        names = {"lower": f"{level(self.alpha)} lower", "upper": f"{level(self.alpha)} upper"}
        return [self.summary()] + [
            Table(title, [], frame.rename(columns=lambda c: names.get(c, c.replace("_", " "))))
            for title, frame in titled.items()
            if frame is not None
        ]

    def render(self, format: str = "text") -> str:
        """All the tables as "text", "markdown", "latex" or "html"."""
        return "\n\n".join(table.render(format) for table in self.tables())

    def to_dict(self) -> dict[str, Any]:
        found = self._plain(*(each.name for each in fields(self) if each.name[0] != "_"))
        return found if self.reviewed else found | {"precision_interval": None}

    def plot(self, path: Path = None, *, ax: "Axes | None" = None) -> "Figure":  # type: ignore[override]
        """The precision and any recall, and the precision in each band and group."""
        from jaxlink.core.plots import intervals_plot

        rows = [self._frame(self.alpha).rename({"precision": "all links"})]
        rows[0] = rows[0].rename(columns={"estimate": "precision"})
        if self.bands is not None:
            rows.append(self.bands.set_index("band"))
        if self.groups is not None:
            rows.append(self.groups.set_axis(self.groups["column"] + ": " + self.groups["group"]))
        shown = pd.concat(rows).rename(columns={"precision": "estimate"})
        return intervals_plot(
            {"": shown}, f"share of true links, {level(self.alpha)} interval", path, ax
        )

    def __repr__(self) -> str:
        return self.render()

    def _repr_html_(self) -> str:
        return self.render("html")
