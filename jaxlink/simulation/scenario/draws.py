"""Draw replicates. Each depends on the seed and its own number, and on nothing else."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlink.errors import JaxlinkError
from jaxlink.linkage.rules import keeps_rules
from jaxlink.model.arrays import ARRAYS, Facts, links_from_arrays, with_stand_ins
from jaxlink.model.links import Links
from jaxlink.runtime.precision import full_precision
from jaxlink.runtime.random import uniform
from jaxlink.simulation.scenario.linkages import Candidates, DrawnRecords
from jaxlink.simulation.scenario.process import Conditional, Process

# Tables of counts are drawn this many at a time from one stream. Changing it changes replicates.
_TABLES_PER_STREAM = 256
_KEYS = {name: each for name, each in ARRAYS.items() if name != "order"}


def seed_words(seed: int) -> np.ndarray:
    """Any seed as the two words of a threefry key."""
    return np.random.SeedSequence(seed).generate_state(2)


def draw_counts(probs: np.ndarray, n: int, seed: int, first: int, count: int) -> np.ndarray:
    """The cell counts of replicates `first` to `first + count`.

    NumPy draws them ten times as fast as JAX does, and RandomState's stream never changes.
    """
    streams = range(first // _TABLES_PER_STREAM, (first + count - 1) // _TABLES_PER_STREAM + 1)
    tables = [
        np.random.RandomState(np.random.PCG64([seed, stream])).multinomial(
            n, probs, _TABLES_PER_STREAM
        )
        for stream in streams
    ]
    return np.concatenate(tables)[first % _TABLES_PER_STREAM :][:count].astype(float)


@full_precision
def draw_links(process: Process, n: int, words: Any, number: Any) -> Links:
    """One replicate, row by row."""
    key = jax.random.fold_in(jax.random.wrap_key_data(words, impl="threefry2x32"), number)
    if process.generator is not None:
        return _generated(process, process.generator(key, n), n)
    for_x, for_y, for_match, for_review, for_stranger = jax.random.split(key, 5)
    covariates, level = process.covariates.draw(for_x, n)
    more: dict[str, Any] = {"cell": level}
    if process.is_permuted:
        errors = process.match_rate
        block = jnp.asarray(np.arange(n) * len(errors.mismatch_rates) // n)
        more |= {"block": block, "mismatch_rate": jnp.asarray(errors.mismatch_rates)[block]}
        if errors.shifts is not None:
            covariates, more["cell"] = covariates.at[0].add(jnp.asarray(errors.shifts)[block]), None
    if isinstance(process.linkage, Candidates):
        owner = process.linkage.owners(n)
        covariates, level = jax.tree.map(lambda leaf: leaf[..., owner], (covariates, level))
        more["cell"] = level
    given = process.given(covariates, level)
    chance = uniform(for_match, (n,))

    if process.is_permuted:
        source = _exchange(chance < more["mismatch_rate"], block, len(errors.mismatch_rates))
        matched = source == jnp.arange(n)
        response = _respond(process, for_y, given.mean)[..., source]
    else:
        false_mean = given.false_mean
        if false_mean is None:
            false_mean = process.given(*process.covariates.draw(for_stranger, n)).mean
        matched = chance < given.match_rate
        response = _respond(process, for_y, jnp.where(matched, given.mean, false_mean))
        if process.linkage is not None:
            records = _records(process, for_y, given._replace(false_mean=false_mean), level)
            matched, response, fields = process.linkage.draw(jax.random.fold_in(key, 7), records)
            more |= fields
    is_link = more["linked"] == 1 if "linked" in more else None
    reviewed, decision = uniform(for_review, (n,)) < given.review_rate, matched
    # These keys come from outside the split, which would otherwise change every replicate.
    for_score, for_errors = jax.random.split(jax.random.fold_in(for_review, 1))
    if process.score is not None:
        more["score"] = process.score.draw(for_score, matched, covariates)
    if process.is_banded:
        reviewed, more["review_prob"] = process.review_rate.draw(more.get("score", chance), is_link)
    if is_link is not None:
        reviewed &= is_link
    if process.accepts_unseen:
        more["safe"] = (more["review_prob"] == 0) * more.get("linked", jnp.ones_like(chance))
    if (accuracy := process.reviewer_accuracy) is not None:
        decision = matched ^ (
            uniform(for_errors, (n,)) > jnp.where(matched, accuracy[0], accuracy[1])
        )
        more["reviewer_accuracy"] = jnp.broadcast_to(accuracy[:, None], (2, n))
    review = jnp.where(reviewed, decision, jnp.nan).astype(response.dtype)
    return process.links(given, response, review, **more)


def _respond(process: Process, key: Array, mean: Array) -> Array:
    if process.follow_up is not None:
        return process.follow_up.draw(key, mean)
    return process.family.draw(key, mean, process.dispersion)


def _records(process: Process, key: Array, given: Conditional, level: Array | None) -> DrawnRecords:
    own, times = _respond(process, key, given.mean), process.follow_up
    if times is None:
        spread = jnp.sqrt(process.dispersion * process.family.variance(given.mean))
        residual, without_event = (own - given.mean) / spread, jnp.zeros_like(own)
    else:
        residual = own[1] - times.hazard * own[0] ** times.shape * given.mean
        without_event = jnp.zeros_like(own).at[0].set(times.event_and_end(key, given.mean)[1])
    assert given.false_mean is not None
    stranger = _respond(process, jax.random.fold_in(key, 1), given.false_mean)
    covariates = given.x[int(process.family.takes_intercept) :]
    return DrawnRecords(
        covariates,
        level,
        given.match_rate,
        response=own,
        residual=residual,
        without_event=without_event,
        stranger=stranger,
    )


def _exchange(is_false: Array, block: Array, blocks: int) -> Array:
    """Whose response each link gets: a false link takes that of the next one in its block.

    Rows are in random order, so this cycle is a random derangement.
    """
    n = is_false.shape[0]
    own = jnp.arange(n)
    position = jnp.where(is_false, own, n)
    following = jnp.append(lax.cummin(position, reverse=True)[1:], n)
    first = jax.ops.segment_min(position, block, blocks)[block]
    same_block = jnp.append(block, -1)[following] == block
    return jnp.where(is_false, jnp.where(same_block, following, first), own)


def _generated(process: Process, arrays: Mapping[str, Array], n: int) -> Links:
    if not isinstance(arrays, Mapping) or not {"x", "y"} <= arrays.keys() <= _KEYS.keys():
        raise JaxlinkError(
            f"generator must return a dict with x and y, and no keys but {', '.join(_KEYS)}."
        )
    shapes = jnp.shape(arrays["x"]), jnp.shape(arrays["y"])
    if (shapes[0], shapes[1][:1]) != ((n, len(process.beta)), (n,)):
        raise JaxlinkError(
            f"generator returned x and y of shapes {shapes}; with the intercept as the first "
            f"column of x they must be {(n, len(process.beta))} and {(n,)}."
        )
    unequal = jnp.ndim(arrays.get("review_prob", 0.0)) > 0
    model = process.family.with_options(shapes[1][-1] if len(shapes[1]) > 1 else 1)
    links = links_from_arrays(
        with_stand_ins(arrays) if "linked" in arrays else arrays,
        **Facts(model, model.takes_intercept, unequal)._asdict(),
    )
    # A response outside the family's range must fail the replicate, not give a number.
    valid = keeps_rules({"y": links.response.T}, model)
    return replace(links, response=jnp.where(valid, links.response, jnp.nan))
