"""What the working model takes from records: who is a link, and which links are rivals."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxlink.correction.augmented.working_model import WorkingModel, recalibrated
from jaxlink.engine.rows import own_group_total, ratio_or, weighted_mean
from jaxlink.model.evidence import Evidence, evidence_from
from jaxlink.model.links import Links
from jaxlink.model.records import has_rivals, log_record_share, only_links, record_share
from jaxlink.model.variables import group_means


def evidence_on(links: Links, beta: Array | None, true_link_weights: Array) -> Evidence:
    if links.unlinked_response is None or (beta is not None and not links.model.has_index):
        return links.model.evidence(only_links(links), beta, true_link_weights)
    # Where the link is the event, its odds of being true rise with the record's risk.
    if beta is None:
        share = group_means(links, links.linked * record_share(links), links.frequency)
        share = jnp.clip(share, 1e-6, 1 - 1e-6)
        index = jnp.log(share / (1 - share))
    else:
        index = (beta @ links.x) * (links.model.ratio_name is not None)
    centred = index - weighted_mean(index, links.frequency * links.linked)
    offsets = [] if links.offset is None else [links.offset]
    return evidence_from(centred, jnp.vstack([links.response, *offsets]))


def working_model(links: Links, evidence: Evidence, score: Array | None) -> WorkingModel:
    more = [
        links.predictors,
        links.link_predictors,
        *(_rivalry(links, score) if has_rivals(links) else ()),
    ]
    more = [each for each in more if each is not None]
    seen = replace(only_links(links), predictors=jnp.vstack(more) if more else None)
    model = recalibrated(seen, evidence, score)
    probs = [p if links.linked is None else p * links.linked for p in model[:2]]
    probs = [once_per_record(links, p) for p in probs]
    return model._replace(match_prob=probs[0], held_out=probs[1])


def _rivalry(links: Links, score: Array | None) -> list[Array]:
    """How many candidates a link's record has, and where the link's score stands among theirs."""
    count = -log_record_share(links)
    if score is None:
        return [count]
    gaps = []
    for signed in (score, -score):  # A score may run in either direction.
        ranked = jnp.where(links.frequency > 0, signed, -jnp.inf)
        best = jax.ops.segment_max(ranked, links.record, len(score))[links.record]
        gaps.append(jnp.tanh(4 * jnp.maximum(best - signed, 0)))
    return [count, *gaps]


def once_per_record(links: Links, match_prob: Array) -> Array:
    """Shrink a record's doubtful links until its probabilities add up to 1 at most."""
    if not has_rivals(links):
        return match_prob
    doubtful = links.doubtful > 0
    own, safe = own_group_total(
        jnp.stack([doubtful, ~doubtful]) * (match_prob * links.frequency)[None, :], links.record
    )
    room = jnp.clip(ratio_or(1 - safe, own, 1), 0, 1)
    return jnp.where(doubtful, room * match_prob, match_prob)
