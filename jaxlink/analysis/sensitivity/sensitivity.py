"""`sensitivity`: how the estimates depend on error rates that no review has measured."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxlink.analysis import kernel
from jaxlink.analysis.checks.clusters import few_clusters
from jaxlink.analysis.checks.support import thin_support
from jaxlink.analysis.prepare import prepare
from jaxlink.analysis.read import read_request
from jaxlink.analysis.sensitivity.axes import Grid, read_grid
from jaxlink.analysis.sensitivity.strangers import check_per_time, has_follow_up, with_strangers
from jaxlink.analysis.summary import weighting_facts
from jaxlink.correction.assumed import Assumed, over_rates
from jaxlink.correction.baselines import Naive
from jaxlink.engine.psi.solution import normal_quantile
from jaxlink.errors import JaxlinkError, warn
from jaxlink.inputs import SensitivityOptions, shows
from jaxlink.io.write.render import Summarised, Table
from jaxlink.model.sample import Sample
from jaxlink.model.terms import chosen_term

_STEPS = np.linspace(0, 1, 11)
_CONCLUSIONS = {-1: "below zero", 0: "not told from zero", 1: "above zero"}


@dataclass(frozen=True, eq=False, repr=False)
class Sensitivity(Summarised):
    """`table` has a column for each rate, then `term`, `coef`, `se`, `lower` and `upper`.

    `paths` has the same as each `rate` alone rises to `at`, with the others at their lowest.
    `tipping` says for each term and `rate` where on that path the `conclusion` changes, and what it
    `becomes`.
    """

    term: str
    table: pd.DataFrame
    paths: pd.DataFrame
    tipping: pd.DataFrame
    ratio_name: str | None
    alpha: float
    notes: list[str]
    warnings: list[str]
    _facts: list[tuple[str, str]]

    def summary(self) -> Table:
        frame = self.table[self.table["term"] == self.term].drop(columns="term")
        level, notes = f"{100 * (1 - self.alpha):g}%", [*self._tipping_in_words(), *self.notes]
        for name in frame.columns[:-4]:
            frame[name] = [each if isinstance(each, str) else f"{each:g}" for each in frame[name]]
        if self.ratio_name is not None:
            with np.errstate(over="ignore"):
                frame.insert(frame.shape[1] - 2, self.ratio_name, np.exp(frame["coef"]))
                frame[["lower", "upper"]] = np.exp(frame[["lower", "upper"]])
            notes.insert(0, f"The limits are those of the {self.ratio_name}.")
        names = {"se": "SE", "lower": f"{level} lower", "upper": f"{level} upper"}
        notes += [f"Warning: {warning}" for warning in self.warnings]
        title = f"Sensitivity of {self.term} to linkage errors"
        return Table(title, self._facts, frame.rename(columns=names), notes)

    def to_dict(self) -> dict[str, Any]:
        """Plain Python values, as `--json` prints them."""
        frames = {"table": self.table, "tipping": self.tipping}
        return {
            "term": self.term,
            **{
                n: f.astype(object).where(f.notna(), None).to_dict("records")
                for n, f in frames.items()
            },
            "notes": self.notes,
            "warnings": self.warnings,
        }

    def _tipping_in_words(self) -> Iterator[str]:
        for row in self.tipping[self.tipping["term"] == self.term].itertuples():
            path = self.paths[(self.paths["rate"] == row.rate) & (self.paths["term"] == self.term)]
            start = f"With {row.rate} at 0 and any other rate at its lowest, the coefficient is "
            start += str(row.conclusion)
            if np.isnan(row.at):
                reach = path.dropna()["at"].max()
                yield f"{start}, and it stays so as that rate rises to {reach:.3g}."
            else:
                yield f"{start}. It is {row.becomes} once that rate reaches {row.at:.2g}."


@shows(SensitivityOptions)
def sensitivity(
    formula: str,
    table: Any,
    *,
    mismatch_rate: Any = (0, 0.01, 0.02, 0.05, 0.1),
    missed_rate: Any = 0,
    by: str | None = None,
    per_time: bool = False,
    term: str | None = None,
    alpha: float = 0.05,
    family: str = "binomial",
    **options: Unpack[SensitivityOptions],
) -> Sensitivity:
    """Fit a regression under every combination of assumed error rates. It needs no review.

    Args:
        formula: As for `fit`.
        table: As for `fit`.
        mismatch_rate: Shares of the links that are false: a list of numbers or of columns' names.
        missed_rate: In the same way, shares of the true links that were not found.
        by: A column whose groups each have their own rates. A list is then tried in each group,
            and a dict gives a list for each.
        per_time: Where a link ends a follow-up, take the chance of a false one as proportional
            to that follow-up's length, and not as the same for every record.
        term: The coefficient of the summary and the plot. By default the first slope.
        alpha: One less the level of the intervals.
        family: As for `fit`.
    """
    reach = normal_quantile(alpha)
    request = read_request(formula, table, family, options, SensitivityOptions, "sensitivity")
    method, sample, _, rows, notes, doubts, _ = prepare(request, Assumed())
    term = chosen_term(sample.terms, term)
    if per_time:
        check_per_time(sample)
    naive = kernel.solved(Naive(), sample)
    grid = read_grid(rows.table, sample.linked, by, mismatch_rate, missed_rate)
    labels, points = grid.points()
    varied = [axis for axis in grid.axes if axis.means.max() > 0]
    lines = [point for axis in varied for point in grid.path(axis, _STEPS)]
    rates = np.array([*lines, *points])
    sample = replace(sample, arrays={**sample.arrays, "cell": grid.cell})
    if sample.link_is_outcome:
        _require_unlinked(sample, rates)
        sample = with_strangers(sample, per_time=per_time)
    params, errors = kernel.applied(over_rates, method, sample, rates[:, 0], rates[:, 1])

    def estimates(keys: pd.DataFrame, places: Any) -> pd.DataFrame:
        coef, se = params[places].ravel(), errors[places].ravel()
        found = keys.merge(pd.DataFrame({"term": sample.terms}), how="cross")
        return found.assign(coef=coef, se=se, lower=coef - reach * se, upper=coef + reach * se)

    steps = [(axis.name, step * axis.means.max()) for axis in varied for step in _STEPS]
    paths = estimates(pd.DataFrame(steps, columns=["rate", "at"]), slice(len(lines)))
    found = estimates(labels, slice(len(lines), None))
    doubts = [*doubts, *thin_support(sample.only_links(), naive, by_review=False)]
    doubts += few_clusters(sample.only_links())
    if failed := int(np.isnan(params[len(lines) :, 0]).sum()):
        doubts.append(f"{failed:,} of the fits have no estimate: the data rule out such rates.")
    notes = [*notes, *sample.choices, *_assumptions(sample, grid, per_time)]
    facts = [("Formula", formula), *weighting_facts(rows.columns)]
    facts += [("Records", f"{sample.count():,}")] * sample.link_is_outcome
    facts.append(("Links used", f"{sample.count(sample.linked):,}"))
    warn(*doubts)
    ratio, tipping = sample.model.ratio_name, _tipping(paths)
    return Sensitivity(term, found, paths, tipping, ratio, alpha, notes, doubts, facts)


def _require_unlinked(sample: Sample, rates: np.ndarray) -> None:
    unlinked = np.bincount(sample.arrays["cell"], ~sample.linked)
    if rates[:, 0, unlinked == 0].any():
        raise JaxlinkError(
            "Every record is linked in some group, so nothing shows what its false links took the "
            "place of. Keep the unlinked records (join --keep-unlinked), or merge groups."
        )


def _tipping(paths: pd.DataFrame) -> pd.DataFrame:
    found = []
    for (term, rate), path in paths.dropna().groupby(["term", "rate"], sort=False):
        signs = ((path["lower"] > 0).astype(int) - (path["upper"] < 0)).to_numpy()
        step, at = int(np.argmax(signs != signs[0])), np.nan
        if step:
            limit = path["lower" if (signs[0] or signs[step]) > 0 else "upper"].to_numpy()
            share = limit[step - 1] / (limit[step - 1] - limit[step])
            at = float(np.interp(step - 1 + share, np.arange(len(path)), path["at"]))
        # Between two steps of opposite sign, the interval first takes in zero.
        becomes = _CONCLUSIONS[0 if signs[0] else signs[step]] if step else None
        found.append((term, rate, _CONCLUSIONS[signs[0]], at, becomes))
    return pd.DataFrame(found, columns=["term", "rate", "conclusion", "at", "becomes"])


def _assumptions(sample: Sample, grid: Grid, per_time: bool) -> Iterator[str]:
    if sample.link_is_outcome:
        yield "Within a group, false links fall at random on the records that have no true link."
        if has_follow_up(sample):
            yield "Their dates fall evenly over the follow-up, and a longer one draws " + (
                "more of them (per_time)." if per_time else "no more. If it does, give per_time."
            )
    else:
        within = " from its own block" * ("block" in sample.arrays)
        yield f"A false link is taken to bring a stranger's response{within}."
        if any(axis.name.startswith("missed") and axis.means.any() for axis in grid.axes):
            yield (
                "Missed links only reweight the groups here, so one rate for all changes nothing. "
                "If the link is the outcome, give linked and if_unlinked."
            )
    yield "Each interval takes its rates as exact."
