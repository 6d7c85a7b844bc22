"""Plan a clerical review: how precise each budget makes `augmented`, and which links to draw."""

from bisect import bisect_left
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxlink.analysis import kernel
from jaxlink.analysis.bands import banded
from jaxlink.analysis.checks.review import cautions
from jaxlink.analysis.effects import design_and_index, option_offset, with_slope
from jaxlink.analysis.prepare import Prepared, prepare
from jaxlink.analysis.read import Request, read_request
from jaxlink.correction.estimator import Estimator, Outcome
from jaxlink.correction.planning import Forecast, draw_review, forecasting_method
from jaxlink.correction.thin_review import FEWEST_REVIEWS
from jaxlink.errors import JaxlinkError, require_count, warn
from jaxlink.escaping import listed, quoted
from jaxlink.inputs import PlanOptions, shows
from jaxlink.io.originals import published
from jaxlink.io.write.render import Summarised, Table
from jaxlink.model.glm import Family
from jaxlink.model.links import Links, reviewer_noise

_BANDS, _TYPICAL_BUDGET = 4, 300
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
    if bands is not None and "score" not in request.options:
        raise JaxlinkError("Bands are of the linker's score: give score (--score).")
    prepared, forecast, naive_errors, doubts = _forecast(request)
    data, names = prepared.sample, prepared.sample.terms
    term = names[min(data.has_intercept, len(names) - 1)] if term is None else term
    if term not in names:
        raise JaxlinkError(f"There is no term {quoted(term)}. The terms are {listed(names, 12)}.")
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
        drawn = draw_review(forecast.next_draw(chances), seed, forecast.band)
        added = pd.DataFrame({"review_prob": chances * ~data.safe, "to_review": drawn.astype(int)})
        if banding is not None:
            added["band"] = np.array(banding.names)[banding.codes]
            counts = {
                "links": np.bincount(banding.codes),
                "to_review": np.bincount(banding.codes, drawn).astype(int),
            }
            by_band = pd.DataFrame({"band": banding.names, **counts})
        links = _marked(request, added.set_axis(data.positions))
        links = links.set_axis(table.index) if isinstance(table, pd.DataFrame) else published(links)
        if pilot + budget < min(FEWEST_REVIEWS, data.rows):
            doubts.append(f"A review of {pilot + budget} links is too thin to support intervals.")
        if bse[term] > naive_error:
            doubts.append(
                f"A review of {pilot + budget:,} links is too small to improve on the naive "
                f"estimate of {quoted(term)}, though unlike that it gives intervals that hold."
            )
    basis = f"a pilot of {pilot:,} reviews" if pilot else "an assumed mismatch rate"
    facts = [("Formula", formula), ("Links used", f"{data.rows:,}"), ("Based on", basis)]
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


def _forecast(request: Request) -> tuple[Prepared, Forecast, np.ndarray, list[str]]:
    has_pilot = "review" in request.options
    prepared = prepare(request, forecasting_method(has_pilot))
    data = prepared.sample
    share = data.reviewed[~data.safe].mean()
    pilot_prob = np.where(data.safe, 1, data.arrays.get("review_prob", share))
    if np.isnan(pilot_prob).any():
        raise JaxlinkError("plan needs the pilot's review_prob for every link, reviewed or not.")
    outcome = kernel.solved(prepared.method, data)
    assert outcome.match_prob is not None and outcome.naive is not None
    x, residual, slope = _terms(prepared, outcome)
    accuracy = data.arrays.get("reviewer_accuracy")
    forecast = Forecast(
        x,
        residual * data.weights,
        slope * data.weights,
        outcome.match_prob,
        np.where(data.safe, 1, outcome.details["typical_match_prob"]),
        data.reviewed | data.safe,
        pilot_prob,
        data.safe,
        0 if accuracy is None else reviewer_noise(outcome.match_prob, accuracy) * ~data.safe,
        "score" in data.arrays,
    )
    bias = outcome.naive[0] - outcome.params - forecast.step_to_model()
    doubts = cautions(prepared, outcome) if has_pilot else prepared.warnings
    return prepared, forecast, np.sqrt(bias**2 + np.diag(outcome.naive[1])), list(doubts)


def _terms(prepared: Prepared, outcome: Outcome) -> tuple[np.ndarray, Any, Any]:
    """Each link's score as x · residual, and the residual's slope."""
    data, model = prepared.sample, prepared.sample.model
    if isinstance(model, Family):
        x, eta = design_and_index(prepared.design, outcome.params, option_offset(prepared))
        return x, *with_slope(lambda index: model.residual(data.arrays["y"], index), eta)
    scores = kernel.applied(_unit_scores, prepared.method, data, outcome.params, outcome.match_prob)
    # For a likelihood, the squares of the scores add up to the information.
    return scores[:, : data.rows], 1, -1


def _unit_scores(_: Estimator, links: Links, params: Any, counts: Any) -> Any:
    padded = jnp.pad(counts, (0, len(links.frequency) - len(counts)))
    return links.model.unit_scores(links, padded, params)


def _marked(request: Request, added: pd.DataFrame) -> pd.DataFrame:
    """The whole table. A dropped row gets no chance of review, so any fit that uses it refuses."""
    table, options = request.table, request.options
    is_second_wave = str(options.get("review_prob")) == "review_prob"
    if "band" in table and "band" in added and not is_second_wave:
        added = added.rename(columns={"band": "review_band"})
    for name in added:
        if name in table and not is_second_wave:
            raise JaxlinkError(f"The table already has a column {name!r}. Rename it.")
    whole = added.reindex(table.index).fillna({"review_prob": 0, "to_review": 0})
    marked = table.assign(**whole.astype({"to_review": int}))
    has_review = "review" in request.options or "is_match" in table
    return marked if has_review else marked.assign(is_match=np.nan)
