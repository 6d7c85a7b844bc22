"""Which of a record's candidates is true, if any. One link to a record is the simplest case.

Candidate j is the true one with chance oⱼ / (1 + Σ o), where o are the candidates' odds. Any
evidence, from a response or from a reviewer, multiplies its candidate's odds.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlink.engine.functions import softplus
from jaxlink.linkage.parts import Values
from jaxlink.model.sample import Sample

CERTAIN = 1e4  # in log odds: finite, so that derivatives are, and beyond all other evidence


def log_total(log_odds: Array, record: Values, is_row: Values) -> Array:
    """log(1 + Σ o) of each row's record. `is_row` is false on rows that only pad the data."""
    if record is None:
        return softplus(log_odds)
    log_odds, rows = jnp.where(is_row, log_odds, -2 * CERTAIN), len(log_odds)
    top = jnp.maximum(jax.ops.segment_max(lax.stop_gradient(log_odds), record, rows), 0)
    total = jax.ops.segment_sum(jnp.exp(log_odds - top[record]), record, rows)
    return (top + jnp.log(total + jnp.exp(-top)))[record]


def answer_evidence(sample: Sample) -> np.ndarray:
    """log P(answer | true) − log P(answer | false), which is 0 where there is no answer."""
    said = np.where(sample.reviewed, sample.for_every_row(sample.review.decision, 0), 0.5)
    sensitivity, specificity = sample.review.accuracy or (1, 1)
    if_true = said * sensitivity + (1 - said) * (1 - sensitivity)
    if_false = said * (1 - specificity) + (1 - said) * specificity
    with np.errstate(divide="ignore"):
        return np.clip(np.log(if_true) - np.log(if_false), -CERTAIN, CERTAIN)


def settled_log_odds(sample: Sample) -> np.ndarray:
    """What is added for a safe link, which is true, and for an unlinked record, which is none."""
    return CERTAIN * (1.0 * sample.safe - ~sample.linked)
