"""The one route from a linkage's rows to `Estimates`.

`prepare` has aligned, dropped and checked the rows, and chosen the method. An estimand has that
method count them, solves for its values, and takes their covariance from the rows' effects by
`Counts.variance`. All that follows is the same for every estimand, and is here.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxlink.core import describe
from jaxlink.core.checks.review import cautions, unused_score
from jaxlink.core.clusters import FEWEST_CLUSTERS, Degrees, without_each
from jaxlink.core.estimates import Quantities
from jaxlink.core.methods_text import methods_text
from jaxlink.core.own_columns import CLEAR, imbalance
from jaxlink.core.prepare import Prepared
from jaxlink.core.result import labels_of
from jaxlink.errors import JaxlinkError, warn
from jaxlink.escaping import listed, quoted
from jaxlink.methods.estimator import NO_OUTCOME, Outcome

_MATTERS = 0.5  # standard errors, by which a column of unknown origin may move an estimate


class Found(NamedTuple):
    estimates: Any  # `Quantities`, with only its own title, notes and warnings
    outcome: Outcome = NO_OUTCOME  # what else the method found


class Estimand(ABC):
    """What is estimated. It holds only what it took from the table, so a result can keep it."""

    in_words: str = ""  # a sentence or two for a paper
    keeps_rows = False  # whether its result does, and so can work out the naive one on first use
    is_smooth = True  # whether refits without each cluster show its variance

    @abstractmethod
    def solve(self, prepared: Prepared) -> Found:
        """For these rows and this method, with the sandwich's covariance."""

    def again(self, prepared: Prepared, like: Any) -> Any:
        """The same estimates as `like` has, for other counts."""
        return self.solve(prepared).estimates

    def values(self, prepared: Prepared, like: Any) -> np.ndarray:
        """Their values alone."""
        return self.again(prepared, like).values.to_numpy()

    def degrees(self, design: Degrees, found: Found) -> np.ndarray:
        """Each estimate's degrees of freedom."""
        return np.full(len(found.estimates.values), design.of_the_design)


def analyse(estimand: Estimand, prepared: Prepared, *, stacklevel: int = 4) -> Any:
    """The estimates with their limits, the naive ones, the notes and the checks."""
    found = inferred(estimand, prepared.for_keeping())
    require_unambiguous(estimand, prepared, found)
    estimates = described(estimand, prepared, found)
    warn(*estimates.warnings, stacklevel=stacklevel)
    return estimates


def inferred(estimand: Estimand, prepared: Prepared) -> Found:
    """With limits that allow for few clusters and unsure answers, and the naive estimates."""
    found = allowing_for_clusters(estimand, prepared)
    estimates = found.estimates
    if extremes := prepared.with_unsure_decided():
        estimates = estimates.between([_version(estimand, own, estimates) for own in extremes])
    if prepared.is_corrected:
        naive = partial(_uncorrected, estimand, prepared, found.estimates)
        estimates = (
            replace(estimates, uncorrected=naive)
            if estimand.keeps_rows
            else estimates.beside(naive())
        )
    return found._replace(estimates=estimates)


def allowing_for_clusters(estimand: Estimand, prepared: Prepared) -> Found:
    found, design = estimand.solve(prepared), Degrees(prepared.sample, prepared.is_survey)
    if prepared.small_sample is False or not design.are_needed:
        return found
    estimates, degrees = found.estimates, estimand.degrees(design, found)
    if is_jackknifed(prepared) and estimand.is_smooth:
        estimates = estimates.jackknifed(_moves(estimand, prepared, estimates, design))
    if (is_alone := np.isnan(degrees)).any():
        alone = listed(labels_of(estimates.values.index[is_alone]), 3)
        note = f"There is no standard error for {alone}, whose group lies in one cluster."
        estimates = estimates.without_errors(is_alone).described(notes=[*estimates.notes, note])
    if np.isinf(degrees).all() and not prepared.small_sample:
        return found
    whole = float(design.of_groups(np.zeros(prepared.sample.rows, int), exactly=True)[0])
    estimates = estimates.described(df_resid=whole, degrees=np.minimum(degrees, whole))
    return found._replace(estimates=estimates)


def is_jackknifed(prepared: Prepared) -> bool:
    """A survey's errors already allow for each stratum's number of clusters."""
    if prepared.small_sample is not None:
        return prepared.small_sample
    if prepared.is_survey or prepared.sample.weighting.cluster is None:
        return False
    return Degrees(prepared.sample, is_survey=False).has_few_clusters


def _moves(
    estimand: Estimand, prepared: Prepared, found: Quantities, design: Degrees
) -> np.ndarray:
    """How far the estimates move without each cluster. A refit that fails leaves the sandwich."""
    if np.count_nonzero(design.cluster_sizes) < FEWEST_CLUSTERS:
        raise JaxlinkError(f"small_sample needs at least {FEWEST_CLUSTERS} clusters.")
    moves = []
    for sample in without_each(prepared.sample, design.cluster_sizes):
        try:
            moves.append(estimand.values(prepared._replace(sample=sample), found) - found.values)
        except JaxlinkError:
            if prepared.small_sample:
                raise JaxlinkError(
                    "small_sample refits without each cluster in turn, and without one of them "
                    "there is no estimate. A term that only one cluster has, such as its own "
                    "dummy, has no clustered standard error: drop it, or leave out small_sample."
                ) from None
            moves.append(0 * found.values)
    return np.array(moves)


def _version(estimand: Estimand, prepared: Prepared, like: Quantities) -> Quantities:
    """For other answers in the review. Few clusters widen its errors as they do those of `like`."""
    try:
        found = estimand.again(prepared, like)
    except JaxlinkError as error:
        raise JaxlinkError(
            "With the unsure answers all taken as false, or all as true, there is no estimate, so "
            f"no limits allow for them. Settle those links, or give unsure as 0 or 1. {error}"
        ) from None
    found = replace(found, cov=like.cov) if is_jackknifed(prepared) else found
    return found.described(df_resid=like.df_resid, degrees=like.degrees)


def _uncorrected(estimand: Estimand, prepared: Prepared, like: Quantities) -> Quantities:
    plain = prepared.uncorrected()
    found = estimand.again(plain, like)
    return found.described(
        df_resid=like.df_resid,
        degrees=like.degrees,
        facts=describe.facts(plain, NO_OUTCOME),
        notes=list(prepared.notes),
        warnings=[],
        in_words=methods_text(plain, NO_OUTCOME, estimand.in_words),
    ).titled(describe.method_in_a_title(plain.method))


def require_unambiguous(estimand: Estimand, prepared: Prepared, found: Found) -> None:
    """Refuse if a column would clearly move an estimate, and nobody has said whose it is."""
    sample, counts, estimates = prepared.sample, found.outcome.known.link_count, found.estimates
    if counts is None:
        return
    for name, values in prepared.unknown.items():
        if (z := max(imbalance(sample, each, counts) for each in values)) < CLEAR:
            continue
        levelled = sample.with_values(own_levels=[*sample.arrays.get("own_levels", ()), *values])
        moved = estimand.values(prepared._replace(sample=levelled), estimates) - estimates.values
        # The move is as uncertain as the imbalance is.
        is_clear = moved.abs() * (1 - 2 / z) > _MATTERS * estimates._errors + 1e-12
        if len(is_clear) > 1:
            is_clear = (
                is_clear.drop("Intercept", errors="ignore")
                if is_clear.index.nlevels == 1
                else is_clear
            )
        if is_clear.any():
            raise JaxlinkError(
                f"{quoted(name)} goes both with having a true link and with what is estimated, so "
                f"the estimate for {listed(labels_of(is_clear.index[is_clear]), 3)} depends on "
                f"whose column it is. If it is the record's own, give link_model='~ {name}' "
                "(--link-model). If the link brings it, name it with all else that the link "
                "brings, in brings (--brings)."
            )


def described(estimand: Estimand, prepared: Prepared, found: Found) -> Any:
    estimates, outcome = found
    inside = prepared._replace(sample=prepared.sample.only_subgroup())
    notes = [
        *describe.whom(inside),
        *estimates.notes,
        *describe.notes(inside, outcome),
        *on_the_limits(inside, estimates),
        *unused_score(inside),
    ]
    words = estimand.in_words
    if estimates.df_resid is not None:
        errors = (
            "Standard errors came from a cluster jackknife, and limits"
            if is_jackknifed(prepared)
            else "Limits came"
        )
        words += f" {errors} from Student's t."
    return estimates.described(
        facts=[*estimates.facts, *describe.facts(inside, outcome)],
        notes=list(dict.fromkeys(notes)),
        warnings=list(dict.fromkeys([*cautions(inside, outcome), *estimates.warnings])),
        in_words=methods_text(inside, outcome, words),
    ).titled(describe.method_in_a_title(prepared.method))


def on_the_limits(prepared: Prepared, estimates: Quantities) -> Iterator[str]:
    yield from describe.unsure_answers(prepared)
    labels = prepared.sample.labels
    design = [f"{len(labels['cluster']):,} clusters"] if "cluster" in labels else []
    if len(labels.get("sampling_strata", ())) > 1:
        design.append(f"{len(labels['sampling_strata']):,} sampling strata")
    if design:
        how = ", by the jackknife" if is_jackknifed(prepared) else ""
        yield f"The standard errors allow for {' in '.join(design)}{how}."
    degrees = np.zeros(0) if estimates.degrees is None else estimates.degrees
    if (degrees := degrees[~np.isnan(degrees)]).min(initial=np.inf) < 1000:
        low, high = (f"{each:.3g}" for each in (degrees.min(), degrees.max()))
        span = low if low == high else f"{low} to {high}"
        yield f"The limits use Student's t on {span} degrees of freedom."
