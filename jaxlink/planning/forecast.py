"""What each link would add to a corrected fit, from a pilot or an assumed rate."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple
from warnings import catch_warnings, simplefilter

import numpy as np

from jaxlink.aliases import Label
from jaxlink.core.checks.review import all_events, cautions
from jaxlink.core.counted import Clue, counted
from jaxlink.core.estimates import Estimates
from jaxlink.core.prepare import Prepared, prepare
from jaxlink.core.request import Request, listing
from jaxlink.core.result import labels_of
from jaxlink.core.route import inferred
from jaxlink.engine.rows import SurveyDesign
from jaxlink.errors import JaxlinkError, JaxlinkWarning
from jaxlink.escaping import label, listed, quoted
from jaxlink.inputs import LINKAGE_INPUTS, SURVEY_INPUTS, TRUE_LINKS
from jaxlink.linkage.described import Described
from jaxlink.linkage.linkage import Linkage
from jaxlink.linkage.review import reviewer_noise
from jaxlink.methods.augmented.estimator import Augmented
from jaxlink.methods.estimator import NO_OUTCOME
from jaxlink.model.sample import Sample
from jaxlink.planning.variance import AssumedChances, Forecast, Influence, sharpness_of
from jaxlink.regression.fit import regression_of


class Grounds(NamedTuple):
    """What a plan rests on."""

    prepared: Prepared
    forecast: Forecast
    names: list[str]  # of the estimates that it forecasts
    naive_errors: np.ndarray
    warnings: list[str]
    facts: list[tuple[str, str]]
    outcomes: Sequence[str] = ()  # columns that reviewers must not see
    reported: np.ndarray | None = None  # the standard errors that the analysis gives now


def prepared_for_a_forecast(request: Request, *, keeps_unlinked: bool = False) -> Prepared:
    method = Augmented() if "review" in request.options else AssumedChances()
    prepared = prepare(request, method, keeps_unlinked=keeps_unlinked)
    return prepared._replace(is_planned_for=True, small_sample=False)


def for_a_regression(request: Request) -> Grounds:
    prepared = prepared_for_a_forecast(request)
    data, (fit, outcome) = prepared.sample, inferred(regression_of(request), prepared)
    _, match_prob, unit, base = fit.effects(np.eye(len(data.terms)))
    forecast = forecast_from(data, match_prob, Influence(unit, base, *varying_together(data)))
    warnings = (
        cautions(prepared, outcome) if data.has_review else [*prepared.warnings, *all_events(data)]
    )
    errors, formula = naive_errors(fit, forecast, slice(None)), request.formula
    outcomes, facts = formula.outcome_variables(request.table), [("Formula", formula.text)]
    return Grounds(
        prepared,
        forecast,
        names=data.terms,
        naive_errors=errors,
        warnings=list(warnings),
        facts=facts,
        outcomes=outcomes,
        reported=fit._errors,
    )


def naive_errors(found: Estimates, forecast: Forecast, places: slice | list[int]) -> np.ndarray:
    """With their bias."""
    gaps = (found.naive._values - found._values).to_numpy()[places]
    return np.hypot(gaps - forecast.step_to_model(), found.naive._errors[places])


def forecast_from(data: Sample, match_prob: np.ndarray, influence: Influence) -> Forecast:
    is_settled, accuracy = data.safe | ~data.linked, data.review.accuracy
    pilot_prob = np.where(is_settled, 1, data.review_prob)
    if np.isnan(pilot_prob).any():
        raise JaxlinkError("plan needs the pilot's review_prob for every link, reviewed or not.")
    seen = data.reviewed & (accuracy is None)
    return Forecast(
        influence,
        match_prob,
        in_pilot=data.reviewed | is_settled,
        pilot_prob=pilot_prob,
        safe=is_settled,
        noise=0 if accuracy is None else reviewer_noise(match_prob, accuracy) * ~is_settled,
        has_score=data.stated.score is not None,
        sharpness=sharpness_of(match_prob[seen], data.matched[seen]),
    )


def varying_together(
    data: Sample,
) -> tuple[np.ndarray | None, np.ndarray | None, SurveyDesign | None]:
    record, cluster = data.records.record, data.weighting.cluster
    return record if cluster is None else cluster, None if data.many_links else record, data.survey


# What a review can be aimed at with no formula: the precision, any analysis, or a given one.


PRECISION, ANY = "precision", "any"
_ANY_FLOOR = 0.5  # of the average chance, since any group of links may turn out to matter


def for_the_linkage(linkage: Described, term: str | None) -> Grounds:
    if (term := term or PRECISION) not in (PRECISION, ANY):
        raise JaxlinkError(
            f"With no formula, term is {PRECISION!r} or {ANY!r}, not {quoted(term)}."
        )
    prepared, pi, warnings = _links_alone(linkage, tuple(SURVEY_INPUTS))
    data = prepared.sample
    # For any analysis, the error is in units of what it would be if every link were reviewed.
    unit = data.linked[None] / (data.linked.sum() if term == PRECISION else pi.sum() ** 0.5)
    forecast = forecast_from(data, pi, Influence(unit))
    if term == ANY:
        forecast, aim = forecast._replace(floor=_ANY_FLOOR), "Any analysis"
    else:
        forecast, aim = forecast._replace(is_of_this_file=True), "The share of links that are true"
    return Grounds(
        prepared,
        forecast,
        names=[term],
        naive_errors=np.array([np.nan]),
        warnings=warnings,
        facts=[("Aimed at", aim)],
    )


def for_an_analysis(analysis: Callable[[Linkage], Any], linkage: Described, term: Label) -> Grounds:
    prepared, pi, warnings = _links_alone(linkage, ())
    data = prepared.sample
    with catch_warnings():
        simplefilter("ignore", JaxlinkWarning)
        found = analysis(Linkage._for_planning(linkage, without="mismatch_rate"))
    if not isinstance(found, Estimates):
        raise JaxlinkError(f"The analysis must return estimates, not a {type(found).__name__}.")
    names = labels_of(index := found._values.index)
    known = dict(zip([*names, *map(label, index)], [*range(len(index))] * 2, strict=True))
    known |= {name.removesuffix(".0"): at for name, at in known.items()}
    if (
        place := known.get(label(term)) if term is not None else 0 if len(index) == 1 else None
    ) is None:
        raise JaxlinkError(f"Name the estimate to aim at, with term: {listed(names, 12)}.")
    if found.effects is None:
        raise JaxlinkError(
            "plan aims at a regression, a table, a mean, a rate or a curve of the linkage that it "
            "gives the analysis, or at what is derived from one."
        )
    effects = found.effects(1.0 * (np.arange(len(index)) == place))
    if ((rows := data.positions.get_indexer(effects.positions)) < 0).any():
        raise JaxlinkError("The analysis must be of the linkage that it is given.")
    if not np.isfinite(found._values.iloc[place]):
        raise JaxlinkError(f"There is no estimate for {quoted(names[place])} to aim at.")
    unit, base = np.zeros((2, 1, data.rows))
    unit[0, rows], base[0, rows] = effects.unit, effects.base
    pi[rows] = pi[rows] if effects.match_prob is None else effects.match_prob
    forecast = forecast_from(data, pi, Influence(unit, base, *varying_together(data)))
    errors, facts = naive_errors(found, forecast, [place]), [("Aimed at", found._title)]
    return Grounds(
        prepared,
        forecast,
        names=[names[place]],
        naive_errors=errors,
        warnings=found.warnings if data.has_review else warnings,
        facts=facts,
        reported=found._errors[[place]],
    )


def _links_alone(
    linkage: Described, unused: tuple[str, ...]
) -> tuple[Prepared, np.ndarray, list[str]]:
    """Every row, and its link's chance of being true by what is known of the link alone."""
    gone = {"missed_rate", "link_model", "if_unlinked", "links_per_record", "brings", *unused}
    options = {n: v for n, v in linkage.options.items() if n in LINKAGE_INPUTS and n not in gone}
    if str(linkage.options.get("links_per_record")).lower() == "many":
        options.pop("record")
    links = linkage._replace(options=options | {"stands_for": TRUE_LINKS})
    prepared = prepared_for_a_forecast(listing(links, []), keeps_unlinked=True)._replace(
        warnings=[]
    )
    if not (data := prepared.sample).has_review:
        return prepared, assumed_chances(data, data.stated.mismatch_rate), []
    warnings = list(cautions(prepared, NO_OUTCOME))
    counts = counted(prepared, Clue.of_columns([], data.rows)).counts
    return prepared, np.array(counts.expected), warnings


def assumed_chances(data: Sample, rates: float | np.ndarray) -> np.ndarray:
    chances = np.where(data.safe, 1, 1 - rates) * data.linked
    if (record := data.records.record) is None or data.many_links:
        return chances
    return chances / np.maximum(np.bincount(record, chances)[record], 1)
