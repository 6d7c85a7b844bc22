"""How far a forecast can be trusted, and whether more reviewing is worth it."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from jaxlink.analysis.plan.aims import assumed_chances
from jaxlink.correction.planning import Forecast, rates_by_score
from jaxlink.model.sample import Sample

GUESSED_RATE = 0.1
# With no pilot: how far off the odds of a false link may be, if stated and if not.
_STATED_DOUBT, _GUESSED_DOUBT = 1.5, 3
_BEST_SCORE = 100  # the rise in the odds with a standard deviation of a score that parts links well
_WORTH_A_DOUBLING = 0.1  # the least fall in a standard error
_FEWEST_FALSE_LINKS, _FIRST_WAVE = 15, (100, 300)


def best_and_worst(forecast: Forecast, data: Sample, is_stated: bool) -> list[Forecast]:
    """With no pilot: fewer errors and a good score, and more errors and a useless one."""
    assumed = data.for_every_row(data.stated.mismatch_rate, 0)
    doubt = _STATED_DOUBT if is_stated else _GUESSED_DOUBT
    odds, found = logit(np.clip(assumed[~forecast.safe].mean(), 1e-9, 1)), []
    by_response = logit(np.clip(forecast.match_prob, 1e-9, 1 - 1e-9)) + logit(
        np.clip(assumed, 1e-9, 1)
    )
    for shift, by_score in [(-np.log(doubt), _BEST_SCORE), (np.log(doubt), 1)]:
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
