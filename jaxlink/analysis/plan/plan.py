"""Plan a clerical review: how precise each budget makes `augmented`, and which links to draw."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from operator import length_hint
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxlink.analysis.bands import banded
from jaxlink.analysis.plan.draw import drawn_links
from jaxlink.analysis.plan.forecast import forecast_for
from jaxlink.analysis.read import read_request
from jaxlink.analysis.summary import weighting_facts
from jaxlink.correction.thin_review import FEWEST_REVIEWS
from jaxlink.errors import JaxlinkError, require_count, warn
from jaxlink.escaping import quoted
from jaxlink.inputs import PlanOptions, shows
from jaxlink.io.originals import published
from jaxlink.io.write.render import Summarised, Table
from jaxlink.model.terms import chosen_term

_BANDS, _TYPICAL_BUDGET, _MOST_BUDGETS = 4, 300, 1000
_CAUTION = "A fit will report somewhat larger SEs, to allow for what the review may have missed."
_USUAL_BUDGETS = (50, 100, 200, 500, 1000, 2000, 5000, 10_000, 20_000)


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Summarised):
    """Budgets count links to review beyond any pilot.

    `curve` has the expected standard error of `term` for each budget, targeted and uniform. Given
    a budget or a target, `bse` has every term's, and `links` is the table with `to_review` and
    `review_prob`: the overall chance of review, pilot included, to pass to `fit` afterwards.
    With a score, `links` has a `band` too, and `bands` says how many reviews each one gets.
    `naive_error` is the root mean squared error that `term` has with no correction.
    """

    term: str
    curve: pd.DataFrame
    budget: int | None
    bse: pd.Series | None
    links: pd.DataFrame | None
    warnings: list[str]
    notes: list[str]
    _facts: list[tuple[str, str]]
    naive_error: float = np.nan
    bands: pd.DataFrame | None = None

    def summary(self) -> Table:
        names = {"budget": "more reviews", "se": "SE, targeted", "se_uniform": "SE, uniform"}
        notes = [*self.notes, *(f"Warning: {warning}" for warning in self.warnings)]
        if self.bands is not None:
            rows = self.bands.itertuples()
            shares = "; ".join(f"{r.band}: {r.to_review:,} of {r.links:,}" for r in rows)
            notes.insert(0, f"Links to review, by score. {shares}.")
        if self.bse is not None:
            errors = ", ".join(f"{term} {error:.3g}" for term, error in self.bse.items())
            notes.insert(0, f"Expected SEs after {self.budget:,} targeted reviews: {errors}.")
        return Table(
            f"Review plan for {self.term}", self._facts, self.curve.rename(columns=names), notes
        )

    def to_dict(self) -> dict[str, Any]:
        """Plain Python values, as `--json` prints them."""
        return {
            "term": self.term,
            "budget": self.budget,
            "bse": None if self.bse is None else self.bse.to_dict(),
            "curve": self.curve.to_dict("records"),
            "naive_error": self.naive_error,
            "bands": None if self.bands is None else self.bands.to_dict("records"),
            "notes": self.notes,
            "warnings": self.warnings,
        }


@shows(PlanOptions)
def plan(
    formula: str,
    table: Any,
    *,
    term: str | None = None,
    budget: int | None = None,
    target_se: float | None = None,
    budgets: Sequence[int] | None = None,
    bands: int | Sequence[float] | None = None,
    seed: int = 0,
    family: str = "binomial",
    **options: Unpack[PlanOptions],
) -> Plan:
    """Plan a review from a pilot (`review=`) or an assumed share of false links (`mismatch_rate=`).

    The review is aimed at `term`, by default the first after the intercept. With `budget` that many
    links are drawn; with `target_se`, the fewest that are expected to reach it. With `score` the
    review takes fixed numbers from bands of it: `bands` is how many (4 by default), or their cuts.
    """
    request = read_request(formula, table, family, options, PlanOptions, "plan")
    _check_request(request.options, budget, target_se, seed)
    if length_hint(budgets) > _MOST_BUDGETS:
        raise JaxlinkError(f"There are too many budgets: the limit is {_MOST_BUDGETS:,}.")
    if bands is not None and "score" not in request.options:
        raise JaxlinkError("Bands are of the linker's score: give score (--score).")
    prepared, forecast, naive_errors, doubts = forecast_for(request)
    data, names = prepared.sample, prepared.sample.terms
    term = chosen_term(names, term)
    aim, pilot = names.index(term), data.count(data.reviewed)
    banding = None
    if forecast.has_score:
        worth = forecast.worth(min(_TYPICAL_BUDGET, forecast.most), aim)
        # Part of the worth is spread evenly, since no band is ever left without a review.
        worth = worth + worth.mean() * ~data.safe / 2
        banding = banded(data.arrays["score"], _BANDS if bands is None else bands, worth)
        forecast = forecast._replace(band=banding.codes)

    def expected(size: int) -> float:
        return float(forecast.standard_errors(forecast.targeted(size, aim))[aim])

    if target_se is not None:
        if (best := expected(forecast.most)) > target_se:
            raise JaxlinkError(
                f"Even with every link reviewed, the standard error of {quoted(term)} would be "
                f"{best:.3g}, above the target of {target_se:g}. That needs more links."
            )
        sizes = range(min(max(FEWEST_REVIEWS - pilot, 0), forecast.most), forecast.most + 1)
        budget = sizes[bisect_left(sizes, True, key=lambda size: expected(size) <= target_se)]
    if budgets is None:
        budgets = (
            [0] * bool(pilot) + [b for b in _USUAL_BUDGETS if b < forecast.most] + [forecast.most]
        )
    shown = [*np.atleast_1d(budgets).tolist(), *([] if budget is None else [budget])]
    for size in shown:
        require_count(size, "A budget", least=0 if pilot else 1)
        if size > forecast.most:
            raise JaxlinkError(
                f"A budget of {size:,} exceeds the {forecast.most:,} links left to review."
            )
    curve = pd.DataFrame(
        [
            (b, expected(b), forecast.standard_errors(forecast.uniform(b))[aim])
            for b in sorted(set(shown))
        ],
        columns=["budget", "se", "se_uniform"],
    )
    naive_error = float(naive_errors[aim])
    notes = [*prepared.notes, *data.choices, _against_naive(curve, naive_error), _CAUTION]
    bse = links = by_band = None
    if budget is not None:
        chances = forecast.targeted(budget, aim)
        bse = pd.Series(forecast.standard_errors(chances), names)
        links, by_band = drawn_links(request, data, forecast, chances, banding, seed)
        links = links.set_axis(table.index) if isinstance(table, pd.DataFrame) else published(links)
        if pilot + budget < min(FEWEST_REVIEWS, data.rows):
            doubts.append(f"A review of {pilot + budget} links is too thin to support intervals.")
        if bse[term] > naive_error:
            doubts.append(
                f"A review of {pilot + budget:,} links is too small to improve on the naive "
                f"estimate of {quoted(term)}, though unlike that it gives intervals that hold."
            )
    basis = f"a pilot of {pilot:,} reviews" if pilot else "an assumed mismatch rate"
    facts = [("Formula", formula), *weighting_facts(prepared.rows.columns)]
    facts += [("Links used", f"{data.rows:,}"), ("Based on", basis)]
    facts.append(("False-link rate", f"{1 - forecast.match_prob.mean():.1%}"))
    warn(*doubts)
    return Plan(term, curve, budget, bse, links, doubts, notes, facts, naive_error, by_band)


def _against_naive(curve: pd.DataFrame, naive_error: float) -> str:
    found = f"The naive estimate has an error of about {naive_error:.3g}, with its bias."
    if not len(too_small := curve["budget"][curve["se"] > naive_error]):
        return f"{found} Each budget here improves on that."
    return f"{found} A budget of {too_small.max():,} or less is too small to improve on that."


def _check_request(options: Mapping[str, Any], budget: Any, target_se: Any, seed: int) -> None:
    require_count(seed, "seed", least=0)
    if ("review" in options) == ("mismatch_rate" in options):
        raise JaxlinkError(
            "plan needs either a pilot review (--review) or an assumed share of false links "
            "(--mismatch-rate), and not both."
        )
    if np.array_equal(options.get("mismatch_rate", 1), 0):
        raise JaxlinkError("The assumed mismatch rate must be above 0, or no review is needed.")
    if budget is not None and target_se is not None:
        raise JaxlinkError("Give a budget or a target standard error, not both.")
    if target_se is not None and not (
        isinstance(target_se, Real) and 0 < float(target_se) < np.inf
    ):
        raise JaxlinkError(
            f"The target standard error must be a positive number, not {target_se!r}."
        )
