"""Plan a clerical review: how precise each budget makes `augmented`, and which links to draw."""

from bisect import bisect_left
from collections.abc import Callable, Iterator, Mapping, Sequence
from numbers import Real
from operator import length_hint
from typing import Any, Unpack

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from jaxlink.aliases import Label
from jaxlink.core import describe
from jaxlink.core.request import read_request
from jaxlink.core.score_bands import banded
from jaxlink.errors import JaxlinkError, require_count, warn
from jaxlink.escaping import quoted
from jaxlink.inputs import LINKAGE_INPUTS, PLAN, REVIEW_INPUTS, RegressionOptions, shows
from jaxlink.linkage.columns import decisions_in
from jaxlink.linkage.described import Data, Described, described
from jaxlink.methods.thin_review import FEWEST_REVIEWS
from jaxlink.model.model import chosen_term
from jaxlink.model.sample import Sample
from jaxlink.planning.draw import drawn_links, options_left_behind
from jaxlink.planning.forecast import (
    ANY,
    Grounds,
    assumed_chances,
    for_a_regression,
    for_an_analysis,
    for_the_linkage,
)
from jaxlink.planning.result import Plan
from jaxlink.planning.variance import Forecast, rates_by_score
from jaxlink.tables.originals import published

# How far a forecast can be trusted, and whether more reviewing is worth it.


GUESSED_RATE = 0.1
# With no pilot: how far off the odds of a false link may be, if stated and if not.
_STATED_DOUBT, _GUESSED_DOUBT = 1.5, 3
_BEST_SCORE = 100  # the rise in the odds with a standard deviation of a score that parts links well
_WORTH_A_DOUBLING = 0.1  # the least fall in a standard error
_FEWEST_FALSE_LINKS, _FIRST_WAVE = 15, (100, 300)


def best_and_worst(forecast: Forecast, data: Sample, is_stated: bool) -> list[Forecast]:
    """With no pilot: fewer errors and a good score, and more errors and a useless one."""
    assumed = data.for_every_row(data.stated.mismatch_rate, 0)
    odds_factor = _STATED_DOUBT if is_stated else _GUESSED_DOUBT
    odds, found = logit(np.clip(assumed[~forecast.safe].mean(), 1e-9, 1)), []
    by_response = logit(np.clip(forecast.match_prob, 1e-9, 1 - 1e-9)) + logit(
        np.clip(assumed, 1e-9, 1)
    )
    for shift, by_score in [(-np.log(odds_factor), _BEST_SCORE), (np.log(odds_factor), 1)]:
        rates = np.clip(rates_by_score(data, expit(odds + shift), by_score), 1e-12, 1 - 1e-12)
        found.append(
            forecast._replace(match_prob=assumed_chances(data, expit(logit(rates) - by_response)))
        )
    return found


def on_a_first_wave(forecast: Forecast, is_stated: bool, has_candidates: bool) -> Iterator[str]:
    rate = 1 - forecast.match_prob[~forecast.safe].mean()
    size = min(
        int(np.clip(50 * np.ceil(_FEWEST_FALSE_LINKS / rate / 50), *_FIRST_WAVE)), forecast.most
    )
    if not is_stated:
        more = ", or more where a record has several" if has_candidates else ""
        yield (
            f"{GUESSED_RATE:.0%} of the links are assumed false{more}. If you know better, give "
            "mismatch_rate."
        )
    yield (
        "With no pilot this is a guess. The range allows for fewer or more false links, and for "
        f"any score being very good or useless. Review a first wave of about {size:,} links, "
        "collect the answers, and plan again. The next wave can then be aimed at each link."
    )


def on_going_on(now: float, doubled: float, least: float, reviews: int) -> tuple[bool, str]:
    """From the standard errors now, after as many reviews again, and after all."""
    fall = 1 - doubled / now if now else 0
    is_worth_it = bool(fall >= _WORTH_A_DOUBLING)
    verdict = "is worth it" if is_worth_it else "would gain little"
    return is_worth_it, (
        f"More reviewing {verdict}: another {reviews:,} would cut the standard error by "
        f"{fall:.0%}, from {now:.3g} to {doubled:.3g}. Reviewing every link would give {least:.3g}."
    )


def against_the_fit(expected: float, reported: float, target_se: float | None) -> Iterator[str]:
    """A target is of the true error, and a fit allows for what a small review may have missed."""
    if target_se is not None and expected <= target_se < reported:
        yield (
            f"The error is probably about {expected:.3g}, within the target, but the analysis "
            f"reports {reported:.3g}, since the review so far may have missed false links that "
            "matter. To narrow its interval, give a budget and review more."
        )


def against_naive(curve: pd.DataFrame, naive_error: float) -> Iterator[str]:
    if np.isnan(naive_error):
        return
    found = f"The naive estimate has an error of about {naive_error:.3g}, with its bias."
    if not len(too_small := curve["budget"][(curve["se"] > naive_error) & (curve["budget"] > 0)]):
        yield f"{found} Each budget here improves on that." if curve["budget"].any() else found
    else:
        yield f"{found} A budget of {too_small.max():,} or less is too small to improve on that."


# `plan`


_BANDS, _MOST_BUDGETS = 4, 1000
_OF_ANY = (
    "For any analysis, a standard error is given as a multiple of what it would be if every link "
    "were reviewed. That is for a typical estimate, and one that rests on doubtful links does "
    "worse."
)
_USUAL_BUDGETS = (50, 100, 200, 500, 1000, 2000, 5000, 10_000, 20_000)


@shows(PLAN)
def plan(
    formula: Any = None,
    table: Data | None = None,
    *,
    term: Label = None,
    budget: int | None = None,
    target_se: float | None = None,
    budgets: Sequence[int] | None = None,
    bands: int | Sequence[float] | None = None,
    seed: int = 0,
    family: str = "binomial",
    **options: Unpack[RegressionOptions],
) -> Plan:
    """Say how precise each size of review would make an estimate, and draw the links to review.

    It starts from the `review` so far, or else from an assumed `mismatch_rate`.

    Args:
        formula: As for `fit`. Or any other analysis, as a function of the linkage. Or leave it out,
            as in `plan(links)`, to plan for the linkage itself.
        table: As for `fit`.
        term: The estimate to aim at: by default a formula's first after the intercept. With no
            formula it is "precision", the default, or "any" for use by any analysis.
        budget: How many links to draw, beyond any pilot.
        target_se: In its place, draw the fewest that are expected to reach this standard error.
        budgets: The sizes to tabulate.
        bands: With a `score`, a first wave takes fixed numbers from bands of it. This is how many
            there are, 4 by default, or their cuts. Later waves keep to bands only if it is given.
        seed: Of the draw.
        family: As for `fit`.
        **options: Any [option of a linkage or of a regression](options.md).

    Returns:
        The forecast, and the table with the drawn links marked.

    Examples:
        >>> links = jl.Linkage(jl.example_links(), review="is_match")
        >>> planned = jl.plan("admitted ~ smoker + age", links, term="age", budget=300)
        >>> int(planned.links["to_review"].sum())
        300
    """
    if table is None and not callable(formula):
        formula, table = None, formula
    if table is None:
        raise JaxlinkError("plan needs a table or a linkage.")
    linkage = _without_empty_review(described(table, options, PLAN))
    linkage = linkage.by_review_first()
    _check_request(linkage.options, budget, target_se, seed)
    if length_hint(budgets) > _MOST_BUDGETS:
        raise JaxlinkError(f"There are too many budgets: the limit is {_MOST_BUDGETS:,}.")
    if bands is not None and "score" not in linkage.options:
        raise JaxlinkError("Bands are of the linker's score: give score (--score).")
    is_stated = not linkage.options.keys().isdisjoint({"review", "mismatch_rate"})
    guess = {} if is_stated else {"mismatch_rate": GUESSED_RATE}
    grounds, term = _grounds(
        formula, linkage._replace(options=linkage.options | guess), family, term
    )
    prepared, forecast, names, naive_errors, warnings, *_ = grounds
    data = prepared.sample
    aim, pilot = names.index(term), data.count(data.reviewed)
    banding = None
    if forecast.has_score:
        worth = forecast.worth(aim)
        # Part of the worth is spread evenly, since no band is ever left without a review.
        worth = worth + worth[data.linked].mean() * ~forecast.safe / 2
        banding = banded(data.stated.score, _BANDS if bands is None else bands, worth)
        # A chance for each link pays only once a pilot has shown which are doubtful.
        if formula is None or bands is not None or not pilot:
            forecast = forecast.in_bands(banding.codes)

    def expected(size: int) -> float:
        return float(forecast.standard_errors(forecast.targeted(size, aim))[aim])

    if target_se is not None:
        budget = _budget_for(target_se, expected, pilot, forecast.most)
    shown = _to_tabulate(budgets, budget, pilot, forecast.most)
    extremes = [] if pilot else best_and_worst(forecast, data, is_stated)
    curve = pd.DataFrame([_at(size, forecast, extremes, aim) for size in shown])
    naive_error, is_worthwhile = float(naive_errors[aim]), None
    notes = [*prepared.notes, *data.choices]
    if formula is None and term == ANY:
        notes.append(_OF_ANY)
    if pilot:
        again = min(pilot, forecast.most)
        is_worthwhile, words = on_going_on(
            expected(0), expected(again), expected(forecast.most), again
        )
        notes.append("The target is already reached." if target_se and not budget else words)
        is_worthwhile = bool(budget) if target_se else is_worthwhile
        if grounds.reported is not None:
            warnings += against_the_fit(expected(0), grounds.reported[aim], target_se)
    else:
        notes += on_a_first_wave(forecast, is_stated, data.has_candidates)
    notes += against_naive(curve, naive_error)
    bse = links = by_band = None
    if budget is not None:
        chances = forecast.targeted(budget, aim)
        bse = pd.Series(forecast.standard_errors(chances), names)
        links, by_band = drawn_links(
            linkage,
            sample=data,
            forecast=forecast,
            chances=chances,
            banding=banding,
            seed=seed,
            outcomes=grounds.outcomes,
        )
        notes += options_left_behind(linkage.options, links)
        links = links.set_axis(linkage.index)
        links = links if isinstance(table, pd.DataFrame) else published(links)
        if pilot + budget < min(FEWEST_REVIEWS, data.rows):
            warnings.append(f"A review of {pilot + budget} links is too thin to support intervals.")
        # With no pilot the forecast is a guess, so only its best case is ground for a warning.
        if curve.set_index("budget").at[budget, "se" if pilot else "se_low"] > naive_error:
            warnings.append(
                f"A review of {pilot + budget:,} links is too small to improve on the naive "
                f"estimate of {quoted(term)}, though unlike that it gives intervals that hold."
            )
    source = f"a pilot of {pilot:,} reviews" if pilot else "an assumed mismatch rate"
    facts = [*grounds.facts, *describe.facts(prepared), ("Based on", source)]
    facts.append(("False-link rate", f"{1 - forecast.match_prob[data.linked].mean():.1%}"))
    warn(*warnings)
    found = term, curve, budget, bse, links, warnings, notes, facts, naive_error, by_band
    return Plan(*found, is_worthwhile)


def _grounds(formula: Any, linkage: Described, family: str, term: Any) -> tuple[Grounds, str]:
    if formula is not None and not callable(formula):
        grounds = for_a_regression(read_request(formula, linkage, family))
        return grounds, chosen_term(grounds.names, term)
    if refused := sorted(linkage.options.keys() - LINKAGE_INPUTS.keys()):
        raise JaxlinkError(f"{refused[0]} belongs to a regression: give its formula too.")
    grounds = for_an_analysis(formula, linkage, term) if formula else for_the_linkage(linkage, term)
    return grounds, grounds.names[0]


def _budget_for(target_se: float, expected: Callable[[int], float], pilot: int, most: int) -> int:
    if (best := expected(most)) > target_se:
        raise JaxlinkError(
            f"Even with every link reviewed, the standard error would be {best:.3g}, above the "
            f"target of {target_se:g}. That needs more links."
        )
    sizes = range(min(max(FEWEST_REVIEWS - pilot, 0), most), most + 1)
    return sizes[bisect_left(sizes, True, key=lambda size: expected(size) <= target_se)]


def _to_tabulate(
    budgets: Sequence[int] | None, budget: int | None, pilot: int, most: int
) -> list[int]:
    if budgets is None:
        budgets = ([0] if pilot else []) + [size for size in _USUAL_BUDGETS if size < most] + [most]
    shown = [*np.atleast_1d(budgets).tolist(), *([] if budget is None else [budget])]
    for size in shown:
        require_count(size, "A budget", least=0 if pilot else 1)
        if size > most:
            raise JaxlinkError(f"A budget of {size:,} exceeds the {most:,} links left to review.")
    return sorted(set(shown))


def _at(budget: int, forecast: Forecast, extremes: list[Forecast], aim: int) -> dict[str, float]:
    chances = forecast.targeted(budget, aim)
    errors = [each.standard_errors(chances)[aim] for each in (forecast, *extremes)]
    found = {"budget": budget, "se": errors[0]}
    found["se_uniform"] = forecast.standard_errors(forecast.uniform(budget))[aim]
    return found | ({"se_low": min(errors), "se_high": max(errors)} if extremes else {})


def _without_empty_review(linkage: Described) -> Described:
    """A column that waits for its first answers is no pilot."""
    if (decisions_in(linkage.table, linkage.options) >= 0).any():
        return linkage
    return linkage._replace(
        options={n: v for n, v in linkage.options.items() if n not in REVIEW_INPUTS}
    )


def _check_request(
    options: Mapping[str, Any], budget: int | None, target_se: float | None, seed: int
) -> None:
    require_count(seed, "seed", least=0)
    if "weights" in options:
        raise JaxlinkError(
            "plan cannot use weights: it gives each link its own chance of review, and a row that "
            "stands for several cannot be drawn in part. Give a row for each link."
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
