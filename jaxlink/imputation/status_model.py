"""The model from which match status is drawn: the default's terms, with a posterior of their own.

The default corrects its working model afterwards, so it can shrink that hard. An imputation must
trust its model, so its priors are wider, and the review decides more.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.engine.peak import find_peak
from jaxlink.engine.rows import map_blocks
from jaxlink.engine.status import Status
from jaxlink.errors import JaxlinkError
from jaxlink.linkage.parts import Values
from jaxlink.methods.augmented.estimator import evidence_and_score
from jaxlink.methods.augmented.working_model import terms_for
from jaxlink.methods.estimator import Estimator
from jaxlink.methods.statuses import answer_evidence, log_total, settled_log_odds
from jaxlink.model.links import Links
from jaxlink.model.records import log_record_share, only_links
from jaxlink.model.sample import Sample
from jaxlink.runtime.kernels import run_kernel
from jaxlink.runtime.padding import fit_length, pad_rows

_WIDER = 4.0  # the priors' variances, over those of the working model
# With few false links to a coefficient, a review that shows a weak effect also shows little doubt
# of it, and limits fall short. The variance gains this times the coefficients over those links.
_ALLOWANCE, _MOST_ALLOWANCE = 2.0, 1.0
_AT_ONCE = 10  # draws, for one pass over the design
_PROPOSALS = 1024  # draws from the normal at the peak, among which the posterior itself chooses


class StatusTerms(NamedTuple):
    """The log odds of a true link are coefficients @ design + offset."""

    design: np.ndarray
    offset: np.ndarray
    precision: np.ndarray  # of each coefficient's normal prior


def status_terms(_: Estimator, links: Links, __: object) -> tuple[Array, tuple[Array, Array]]:
    evidence, score = evidence_and_score(links)
    more = [] if links.predictors is None else [links.predictors]
    if links.record is not None:
        more.append(log_record_share(links))
    if links.unequal_review:  # Whatever the review was aimed at must be in the model.
        is_known = jnp.all(links.review_prob > 0)
        more.append(jnp.log(jnp.where(is_known, links.review_prob, 1)))
    seen = replace(only_links(links), predictors=jnp.vstack(more) if more else None)
    inputs, terms_of = terms_for(seen, evidence, score)

    def design(some: object) -> Array:
        terms = terms_of(some)  # type: ignore[arg-type]
        return terms.design(terms.evidence.observed).astype(jnp.float32)

    return terms_of(inputs).penalty / _WIDER, (map_blocks(design, inputs), evidence.own_log_ratio)


class _Reviewed(NamedTuple):
    """The rows of the records that have an answer."""

    design: Values
    offset: Values
    evidence: Values
    share: Values  # of its record that a row is, and 0 where it only pads
    record: Values


def drawn_coefficients(
    terms: StatusTerms, sample: Sample, count: int, random: np.random.Generator
) -> np.ndarray:
    """From their posterior, given the review. Resampling mends the normal's shape."""
    record, is_used = sample.records.record, sample.reviewed & sample.linked & ~sample.safe
    rows = np.flatnonzero(is_used if record is None else np.isin(record, record[is_used]))
    length, own = fit_length(len(rows), _posterior), sample.taken(rows)
    codes = None if record is None else np.unique(record[rows], return_inverse=True)[1]
    reviewed = _Reviewed(
        pad_rows(terms.design[:, rows].T.astype(float), length).T,
        pad_rows(terms.offset[rows] + settled_log_odds(own), length),
        pad_rows(answer_evidence(own), length),
        pad_rows(np.ones(len(rows)) * own.record_share, length, fill=0),
        None if codes is None else pad_rows(codes, length),
    )
    normal = random.standard_normal((max(_PROPOSALS, 8 * count), len(terms.precision)))
    with jax.enable_x64(True):
        proposals, heights, status = run_kernel(_posterior, (), reviewed, terms.precision, normal)
    if status != Status.CONVERGED:
        raise JaxlinkError(
            f"The review gives no model of match status: {Status(status).meaning}. Try fewer terms."
        )
    log_weights = heights + np.sum(normal**2, axis=1) / 2
    chosen = np.argsort(-log_weights - random.gumbel(size=len(normal)))[:count]
    centre = np.average(proposals, axis=0, weights=np.exp(log_weights - log_weights.max()))
    wider = _widening(terms.precision * proposals.var(axis=0), sample.review.decision[is_used])
    return centre + wider * (proposals[random.permutation(chosen)] - centre)


def _widening(left_to_the_prior: np.ndarray, answers: np.ndarray) -> float:
    coefficients, rarer = np.sum(1 - left_to_the_prior), min(answers.sum(), np.sum(1 - answers))
    return float(np.sqrt(1 + np.clip(_ALLOWANCE * coefficients / (rarer + 1), 0, _MOST_ALLOWANCE)))


def _posterior(rows: _Reviewed, precision: Array, normal: Array) -> tuple[Array, Array, Array]:
    def log_density(coefficients: Array) -> Array:
        before = coefficients @ rows.design + rows.offset
        total = partial(log_total, record=rows.record, is_row=rows.share > 0)
        of_answers = total(before + rows.evidence) - total(before)
        return of_answers @ rows.share - precision @ coefficients**2 / 2

    peak = find_peak(log_density, jnp.zeros_like(precision))
    proposals = peak.position[None, :] + normal @ peak.root.T
    return proposals, jax.lax.map(log_density, proposals, batch_size=128), peak.status


def drawn_statuses(
    terms: StatusTerms, sample: Sample, coefficients: np.ndarray, random: np.random.Generator
) -> np.ndarray:
    """Whether each link is true, with a row for each draw of the coefficients."""
    record, found = sample.records.record, np.empty((len(coefficients), sample.rows), bool)
    for is_true, log_odds in zip(found, _log_odds(terms, sample, coefficients), strict=True):
        if record is None:
            is_true[:] = random.random(sample.rows, "f4") < (1 + np.tanh(log_odds / 2)) / 2
            continue
        # Gumbel's race picks each candidate, or none, with the chance that its odds give it.
        raced = log_odds + random.gumbel(size=sample.rows)
        best = random.gumbel(size=record.max() + 1)
        np.maximum.at(best, record, raced)
        is_true[:] = raced == best[record]
    return found


def _log_odds(terms: StatusTerms, sample: Sample, coefficients: np.ndarray) -> Iterator[np.ndarray]:
    known = (answer_evidence(sample) + settled_log_odds(sample)).astype("f4")
    offset = known + terms.offset.astype("f4")
    # An unsure answer counts as the share of a true link that the user has stated.
    stated = np.flatnonzero(sample.reviewed & (sample.review.accuracy is None))
    for first in range(0, len(coefficients), _AT_ONCE):
        for log_odds in coefficients[first : first + _AT_ONCE].astype("f4") @ terms.design:
            log_odds += offset
            log_odds[stated] = known[stated]
            yield log_odds
