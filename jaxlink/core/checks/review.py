"""Hold what the user stated, of the review's design and of the errors, against the review."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from jaxlink.core.checks.support import thin_support
from jaxlink.core.prepare import Prepared
from jaxlink.core.records import notes as record_notes
from jaxlink.errors import JaxlinkError
from jaxlink.escaping import listed, quoted
from jaxlink.linkage.origins import is_named_as_a_score
from jaxlink.linkage.rows import Rows
from jaxlink.methods import thin_review
from jaxlink.methods.estimator import Outcome
from jaxlink.model.sample import Sample
from jaxlink.model.times import EventTimes
from jaxlink.tables.columns import all_finite, score_column

# Whether the review took clusters whole.


class ReviewClustering:
    """How far the links of a cluster, or of a record, were reviewed together."""

    def __init__(self, sample: Sample, chances: np.ndarray) -> None:
        cluster = sample.weighting.cluster
        self.groups = sample.records.record if cluster is None else cluster
        self.frequency, self.correlation = sample.frequency, 0.0
        if self.groups is None:
            return
        if np.isnan(chances).any():
            chances = np.full(sample.rows, sample.count(sample.reviewed) / sample.count())
        if (if_whole := self._over_pairs(np.sqrt(chances * (1 - chances)))) > 0:
            found = self._over_pairs(sample.reviewed - chances)
            self.correlation = float(np.clip(found / if_whole, 0, 1))

    def design_effect(self, values: np.ndarray) -> float:
        """How many times more the review's total of these values varies than if drawn singly."""
        if not self.correlation or not (singly := self.frequency @ values**2) > 0:
            return 1.0
        return max(1 + self.correlation * self._over_pairs(values) / singly, 1.0)

    def _over_pairs(self, values: np.ndarray) -> float:
        """The sum of products over all pairs of links in the same group."""
        totals = np.bincount(self.groups, self.frequency * values)  # type: ignore[arg-type]
        return float(totals @ totals - self.frequency @ values**2)


# What the user stated, against the review


# In standard errors: far enough that a correct design almost never trips it.
_IMPLAUSIBLE = 4.5
# The reviews expected beyond the most extreme one are exponential: 9 or more once in 8,000 times.
_MOST_EXPECTED_BEYOND = 9
_CONTRADICTED = 12  # a χ² on one degree of freedom that is passed once in 2,000 times
_WAY_OUT = (
    "If the review was stratified or targeted, give review_prob or review_strata, and mark links "
    "that were accepted unseen as safe; otherwise estimates may be biased."
)


def cautions(prepared: Prepared, outcome: Outcome) -> Iterator[str]:
    """Every warning on a fit that succeeded, but whose intervals or assumptions are in doubt."""
    method, sample = prepared.method, prepared.sample
    yield from prepared.warnings
    yield from method.warnings_on(sample, outcome)
    if method.review_use(sample):
        yield from review_design(sample.review_pool(), linker_scores(prepared.rows))
    yield from contradicted_rates(sample)
    yield from record_notes.warnings(sample, outcome)
    by_review = method.review_use(sample) == "links"
    if sample.model.has_index:
        yield from thin_support(sample.only_links(), outcome, by_review=by_review)
    yield from all_events(sample) if method.is_correction else ()


def review_cautions(prepared: Prepared) -> Iterator[str]:
    """Those that need no fit, for an analysis that draws from a model of the review."""
    if (sample := prepared.sample.only_subgroup()).has_review:
        yield from thin_review.cautions(sample)
        yield from review_design(sample.review_pool(), linker_scores(prepared.rows))
    yield from all_events(sample)


def all_events(sample: Sample) -> Iterator[str]:
    """A table of deaths alone, whose survivors were left out because they have no link."""
    if (
        isinstance(sample.model, EventTimes)
        and sample.records.linked is None
        and sample.y[-1].all()
    ):
        yield (
            "Every row is an event. If the link is the outcome, as with a register of deaths, the "
            "survivors are missing, and these figures say nothing of what false links do to a fit "
            "of the whole cohort. Fit all the records, with linked and if_unlinked."
        )


def score_names(rows: Rows) -> list[str]:
    """The columns of the table that are named as a linker names its score."""
    decisions = rows.columns["review"].source if "review" in rows.columns else None
    return [n for n in rows.table.columns if is_named_as_a_score(n) and n != decisions]


def unused_score(prepared: Prepared) -> Iterator[str]:
    if "score" in prepared.method.accepts and prepared.sample.stated.score is None:
        for name in score_names(prepared.rows)[:1]:
            yield (
                f"{quoted(name)} looks like the linker's score. Given as score (--score), it can "
                "make the estimates much more precise."
            )


def linker_scores(rows: Rows) -> dict[str, np.ndarray]:
    found = {column.source: column.values for n, column in rows.columns.items() if n == "score"}
    for name in score_names(rows):
        with suppress(JaxlinkError):
            found[name] = score_column(rows.table, name)
    return found


def review_design(sample: Sample, scores: dict[str, np.ndarray]) -> Iterator[str]:
    """Check that the reviewed links, weighted by 1/p, resemble the whole file."""
    frequency = sample.frequency
    seen = np.flatnonzero(sample.reviewed)
    found = sample.count(sample.reviewed)
    chances = np.where(frequency > 0, sample.review_prob, 0)
    expected, clustering = frequency @ chances, ReviewClustering(sample, chances)
    implausible = _IMPLAUSIBLE * clustering.design_effect(np.ones(sample.rows)) ** 0.5
    if abs(found - expected) > implausible * np.sqrt(frequency @ (chances * (1 - chances))) + 0.5:
        yield (
            f"review_prob does not fit the review: it implies about {expected:,.0f} reviewed "
            f"links, but there are {found:,}. Are some decisions still blank? Estimates and "
            "standard errors may be wrong."
        )
        return
    weight, count = 1 / sample.review_prob[seen], sample.count()
    stands_for, spread = frequency[seen] * weight, frequency[seen] * weight * (weight - 1)
    if abs(stands_for.sum() - count) > implausible * np.sqrt(spread.sum() + count * 1e-9):
        yield (
            f"review_prob does not fit the review: by it, the reviewed links stand for "
            f"{stands_for.sum():,.0f} links, but there are {count:,}. "
            "Estimates may be biased."
        )
        return
    for name, score in scores.items():
        if unseen := _unreviewed_end(sample, score, frequency * np.fmax(chances, 0), clustering):
            yield f"No link with {quoted(name)} {unseen}, which chance cannot explain. {_WAY_OUT}"
            return
    columns = {} if sample.y is None else {sample.response_name: np.atleast_2d(sample.y)[-1]}
    columns |= dict(zip(sample.terms, sample.x or [], strict=False))
    columns |= dict(zip(sample.predictor_names, sample.stated.predictors or [], strict=False))
    differing = []
    for name, values in (columns | {name: _bounded(s) for name, s in scores.items()}).items():
        mean = np.einsum("i,i", frequency, values) / count
        centred = values[seen] - mean
        least = (stands_for @ centred / _IMPLAUSIBLE) ** 2
        if spread @ centred**2 >= least or np.ptp(values[frequency > 0]) == 0:
            continue
        # The larger of two variance estimates, since few reviewed links may have a rare value.
        overall = spread.sum() * np.average((values - mean) ** 2, weights=frequency)
        variance = max(spread @ centred**2, overall) * clustering.design_effect(values - mean)
        if 0 < variance < least:
            differing.append(name)
    if differing:
        yield (
            f"The reviewed links differ from the rest in {listed(differing, len(differing))} by "
            f"more than chance allows. {_WAY_OUT}"
        )


def _unreviewed_end(
    sample: Sample, score: np.ndarray, expected: np.ndarray, clustering: ReviewClustering
) -> str | None:
    seen = score[sample.reviewed]
    if not len(seen := seen[~np.isnan(seen)]):
        return None
    ends = [("above", seen.max(), score > seen.max()), ("below", seen.min(), score < seen.min())]
    for side, limit, beyond in ends:
        if expected @ beyond > _MOST_EXPECTED_BEYOND * clustering.design_effect(1.0 * beyond):
            return f"{side} {limit:g} was reviewed, out of {sample.count(beyond):,}"
    return None


def _bounded(score: np.ndarray) -> np.ndarray:
    if all_finite(score):
        return score
    finite = score[np.isfinite(score)]
    if not len(finite):
        return np.zeros(len(score))
    return np.nan_to_num(score, nan=finite.mean(), posinf=finite.max(), neginf=finite.min())


def contradicted_rates(sample: Sample) -> Iterator[str]:
    """A stated share of false links, or known π, that the review does not bear out."""
    given, rows = sample.stated, np.flatnonzero(sample.reviewed)
    groups = {"": ~sample.safe[rows]}
    if given.mismatch_rate is not None:
        option, stated = "mismatch_rate", sample.for_every_row(given.mismatch_rate, 0)[rows]
        for code, label in enumerate(sample.labels.get("block", [])[:1000]):
            groups[f" in block {quoted(label)}"] = given.block[rows] == code
    elif given.match_prob is not None:
        y, (if_zero, if_one) = sample.y[rows], given.match_prob
        option, stated = "match_prob", 1 - np.where(y == 1, if_one[rows], if_zero[rows])
        groups |= {f" where the response is {value}": y == value for value in (0, 1)}
    else:
        return
    if len(rows) and np.ptp(stated) > 0:
        doubtful = stated > stated.mean()
        groups[" among the links that it doubts most"] = groups[""] & doubtful
        groups[" among the links that it doubts least"] = groups[""] & ~doubtful
    false = sample.for_every_row(sample.review.decision, np.nan)[rows] == 0
    audits = sample.for_every_row(given.audit_size, np.inf)[rows]
    frequency, weight = sample.frequency[rows], sample.review_weight[rows]
    for where, inside in groups.items():
        if not (counted := frequency * weight * inside).any():
            continue
        size = counted.sum() ** 2 / (counted @ weight)
        found, said = (np.average(values, weights=counted) for values in (false, stated))
        statistic = _likelihood_ratio(found, size, said, audits[inside].min())
        if statistic > _CONTRADICTED + 2 * np.log(len(groups)):
            yield (
                f"The review contradicts {option}{where}: it finds {found:.1%} of links false, "
                f"where {said:.1%} was stated. The estimates use the stated figure and are "
                f"probably biased. Leave {option} out, so that the review decides."
            )
            return


def _likelihood_ratio(found: float, size: float, said: float, audit_size: float) -> float:
    """Of two shares against one. A stated share that no audit is behind is taken as exact."""
    is_exact = np.isinf(audit_size)
    common = said if is_exact else (found * size + said * audit_size) / (size + audit_size)

    def divergence(share: float) -> float:
        pairs = ((share, common), (1 - share, 1 - common))
        return sum(p * np.log(p / max(q, 1e-12)) for p, q in pairs if p > 0)

    return 2 * (size * divergence(found) + (0 if is_exact else audit_size * divergence(said)))
