"""What a record is given in place of a false link's response, from the regression on true links."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import count
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.aliases import Selection
from jaxlink.engine.rows import ratio_or, weighted_mean
from jaxlink.methods.estimator import Estimator, solve_counted
from jaxlink.model.glm import Family
from jaxlink.model.links import Links
from jaxlink.model.sample import Sample
from jaxlink.runtime.kernels import run_kernel
from jaxlink.runtime.padding import pad_rows

_NEIGHBOURS = 10  # on each side, of which one gives a time to an event, or a residual
_CLEAR_EXCESS = 0.1  # of counts' variance over Poisson's, beyond which they are negative binomial


class Draw(NamedTuple):
    """One imputation. Every array but `is_true` holds rows of the sample."""

    is_true: np.ndarray
    kept: np.ndarray | None  # one for each record, where a record has several
    redrawn: np.ndarray
    values: np.ndarray | None = None  # their new responses
    donors: np.ndarray | None = None  # or the links whose responses they take


class ResponseModel(NamedTuple):
    """Fitted with each link counting as often as it was drawn true."""

    params: np.ndarray  # and last, the logarithm of the dispersion
    effects: np.ndarray  # on those, of each link when it counts once
    counts: np.ndarray
    pearson: float  # the mean square of its Pearson residuals


def regression(_: Estimator, links: Links, counts: Array) -> tuple[tuple[Array, ...], Array]:
    found, squares, pearson = solve_counted(links, counts), jnp.ones_like(counts), jnp.ones(())
    if isinstance(model := links.model, Family) and not model.is_binary:
        mean = model.mean(links.index(found.params))
        own = (links.response - mean) ** 2 / model.variance(mean)
        pearson = weighted_mean(own, links.weights * counts)
        squares = own if model.has_dispersion else squares
    dispersion, weights = weighted_mean(squares, links.weights * counts), links.weights
    per_count = ratio_or(weights / jnp.sum(weights), counts, 0)
    of_dispersion = weights * (squares / dispersion - 1) / (weights @ counts)
    effects = jnp.vstack([found.influence * per_count[None, :], of_dispersion])
    return (jnp.append(found.params, jnp.log(dispersion)), found.status, pearson), effects


def _drawn_params(
    sample: Sample, fitted: ResponseModel, draws: list[Draw], random: np.random.Generator
) -> np.ndarray:
    """Normal about the fit to each draw's true links, which one Newton step finds."""
    effects, cluster = fitted.effects, sample.weighting.cluster
    if cluster is None:
        cov = (effects * fitted.counts) @ effects.T
    else:
        totals = np.array([np.bincount(cluster, own * fitted.counts) for own in effects])
        cov = totals @ totals.T
    brief = effects.astype("f4")
    steps = np.array([brief @ draw.is_true.astype("f4") for draw in draws], float)
    # The small addition is for a dispersion that is fixed, and so has no variance.
    root = np.linalg.cholesky(cov + np.diag(1e-9 * np.diag(cov) + 1e-30))
    noise = random.standard_normal(steps.shape) @ root.T
    return fitted.params + steps - steps.mean(axis=0) + noise


def with_rows_kept(sample: Sample, statuses: np.ndarray) -> Iterator[Draw]:
    """A record keeps its true candidate, or else its first, whose response is to be replaced."""
    record = sample.records.record
    firsts = None if record is None else np.unique(record, return_index=True)[1]
    for is_true in statuses:
        if firsts is None:
            yield Draw(is_true, None, np.flatnonzero(~is_true))
            continue
        kept = firsts.copy()
        kept[record[is_true]] = np.flatnonzero(is_true)
        yield Draw(is_true, kept, kept[~is_true[kept]])


def drawn_afresh(
    sample: Sample,
    fitted: ResponseModel,
    draws: list[Draw],
    is_plain: bool,
    random: np.random.Generator,
) -> Iterator[Draw]:
    """`is_plain` says that the response is a column of numbers, which can take any drawn value."""
    model = sample.model
    each = zip(draws, _drawn_params(sample, fitted, draws, random), strict=True)
    if not isinstance(model, Family):
        for draw, params in each:
            index = _index(sample, params, slice(None))
            yield draw._replace(donors=_alike(sample, index, draw, random))
        return
    is_flag = not model.is_binary and np.isin(sample.y[sample.linked], (0, 1)).all()
    if model.name == "gaussian" and not is_flag:
        yield from _from_donors(sample, model, each, random)
        return
    nearest = None if is_plain else _nearest(sample, random.spawn(1)[0])
    excess = 0 if model.has_dispersion else fitted.pearson - 1
    for draw, params in each:
        index = _index(sample, params, draw.redrawn)
        if is_flag:  # as in a Poisson regression for risk ratios
            values = 1.0 * (random.random(len(index)) < _means(model, index))
        elif excess > _CLEAR_EXCESS:
            values = 1.0 * random.poisson(random.gamma(_means(model, index) / excess, excess))
        else:
            values = _responses(model, index, np.exp(params[-1]), random)
        yield draw._replace(donors=nearest(values)) if nearest else draw._replace(values=values)


def _from_donors(
    sample: Sample,
    family: Family,
    each: Iterator[tuple[Draw, np.ndarray]],
    random: np.random.Generator,
) -> Iterator[Draw]:
    """The gaussian family says nothing of a response's shape, so links of a like mean give it."""
    nearest = _nearest(sample, random)
    for draw, params in each:
        index = _index(sample, params, slice(None))
        means = index if family.usual is None else _means(family, index)
        donors = _alike(sample, index, draw, random)
        # A donor's own value would be biased where donors are few: in a tail, or in a small group.
        yield draw._replace(donors=nearest(sample.y[donors] + means[draw.redrawn] - means[donors]))


def with_missed_events(
    sample: Sample, fitted: ResponseModel, draws: list[Draw], random: np.random.Generator
) -> Iterator[Draw]:
    """Each true event stands for some missed ones, and passes those to records like its own."""
    missed = sample.for_every_row(sample.records.missed_rate, 0)
    index = _index(sample, fitted.params, slice(None))
    is_event = sample.y != sample.records.unlinked_response
    for draw in draws:
        keys, events = _untied(index, random), np.flatnonzero(draw.is_true & is_event)
        free = draw.redrawn[np.argsort(keys[draw.redrawn])]
        donors = np.repeat(events, random.geometric(1 - missed[events]) - 1)
        donors = random.permutation(donors)[: len(free)]
        donors, step = donors[np.argsort(keys[donors])], np.arange(len(donors))
        # Where two would go to one record, the second goes to the next.
        places = np.maximum.accumulate(np.searchsorted(keys[free], keys[donors]) - step)
        yield draw._replace(
            redrawn=free[np.minimum(places, len(free) - len(donors)) + step], donors=donors
        )


def _index(sample: Sample, params: np.ndarray, rows: Selection) -> np.ndarray:
    terms = (coefficient * x[rows] for coefficient, x in zip(params[:-1], sample.x, strict=True))
    return sum(terms, sample.for_every_row(sample.offset, 0.0)[rows])


def _means(family: Family, index: np.ndarray) -> np.ndarray:
    padded = pad_rows(np.append(index, 0), 1 << len(index).bit_length())
    with jax.enable_x64(True):
        return np.maximum(run_kernel(_mean, (family,), padded)[: len(index)], 0)


def _mean(family: Family, index: Array) -> Array:
    return family.mean(index)


def _responses(
    family: Family, index: np.ndarray, dispersion: float, random: np.random.Generator
) -> np.ndarray:
    if not len(index):
        return index
    # The draws may depend on the padded length, so that must not depend on earlier calls.
    padded, words = pad_rows(index, 1 << len(index).bit_length()), random.integers(2**32, size=2)
    with jax.enable_x64(True):
        return run_kernel(_drawn, (family,), words.astype("u4"), padded, dispersion)[: len(index)]


def _drawn(family: Family, words: Array, index: Array, dispersion: Array) -> Array:
    mean = family.mean(index)
    if not family.allows(np.float64(-1)):  # An identity link may leave the range of the mean.
        mean = jnp.maximum(mean, 1e-12)
    return family.draw(jax.random.wrap_key_data(words, impl="threefry2x32"), mean, dispersion)


def _nearest(sample: Sample, random: np.random.Generator) -> Callable[[np.ndarray], np.ndarray]:
    """For each value, a link whose response is closest to it: any one, where several are."""
    rows = np.flatnonzero(sample.linked)
    rows = rows[np.argsort(sample.y[rows], kind="stable")]
    distinct, firsts, counts = np.unique(sample.y[rows], return_index=True, return_counts=True)

    def chosen(values: np.ndarray) -> np.ndarray:
        at = np.searchsorted((distinct[1:] + distinct[:-1]) / 2, values)
        return rows[firsts[at] + (random.random(len(at)) * counts[at]).astype(int)]

    return chosen


def _untied(index: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """From 0 to below 1, in the same order, and with ties in a random one."""
    return (index - index.min()) / (2 * np.ptp(index) or 1) + 1e-9 * random.random(len(index))


def _alike(
    sample: Sample, index: np.ndarray, draw: Draw, random: np.random.Generator
) -> np.ndarray:
    """A true link of the same stratum with about the same index, which needs no baseline."""
    stratum, rows = sample.for_every_row(sample.strata, 0), np.flatnonzero(draw.is_true)
    keys = stratum + _untied(index, random)
    rows, own = rows[np.argsort(keys[rows])], stratum[draw.redrawn]
    first, at, stop = (
        np.searchsorted(keys[rows], each) for each in (own, keys[draw.redrawn], own + 1)
    )
    # Random weights, as in the Bayesian bootstrap, carry the doubt about the baseline.
    cluster = sample.weighting.cluster
    units = np.arange(len(rows)) if cluster is None else cluster[rows]
    weights = sample.weights[rows] * random.standard_exponential(units.max(initial=0) + 1)[units]
    running = np.append(0, np.cumsum(weights))
    ends = running[np.maximum(at - _NEIGHBOURS, first)], running[np.minimum(at + _NEIGHBOURS, stop)]
    chosen = rows[np.searchsorted(running[1:-1], random.uniform(*ends), side="right")]
    # A stratum with no true link has none to give, and its rows keep what they have.
    return np.where(first < stop, chosen, draw.redrawn)


def completed_sample(sample: Sample, draw: Draw) -> Sample:
    """A row for each record, as a table with no errors of linkage would give."""
    y, offset, records = np.array(sample.y), sample.offset, sample.records
    if sample.link_is_outcome:
        y = np.where(draw.is_true, y, records.unlinked_response)
        if records.unlinked_offset is not None:
            offset = np.where(draw.is_true, offset, records.unlinked_offset)
    if draw.values is not None or draw.donors is not None:
        y[..., draw.redrawn] = draw.values if draw.donors is None else y[..., draw.donors]
    gone = dict.fromkeys(
        [*records._fields, *sample.stated._fields, "review", "review_prob", "reviewer_accuracy"]
    )
    found = sample.with_values(y=list(y) if y.ndim > 1 else y, offset=offset, **gone)
    return found if draw.kept is None else found.taken(draw.kept)


# The design from which to draw a response, which is wider than the formula's.
#
# Draws stand for the records with no true link only if they keep how the response depends on their
# own columns. So it has link_model's terms, and the strongest squares and products.


_MOST_PRODUCTS = 12
_FARTHEST = 3.0  # standard deviations of a factor, so that no product is extrapolated far
_CLEAR = 11.0  # the score statistic at which any product comes in: p is about 0.001
_FEWEST_ROWS = 10  # on which a product's coefficient may rest


def widened(sample: Sample) -> Sample:
    """With link_model's terms among the covariates, but for any that those already span."""
    predictors = sample.records.link_predictors or []
    if sample.link_is_outcome:
        return sample
    x, names, links = list(sample.x), list(sample.terms), sample.linked
    own = {"(level)": np.ones(sample.rows)}
    own |= zip(sample.link_terms or (f"(own {at})" for at in count()), predictors, strict=False)
    for name, column in own.items():
        if _rows_behind(column, x, sample, links):
            x, names = [*x, column], [*names, name]

    # A product that only records of one outcome inform would have no finite coefficient.
    y, informing = np.atleast_2d(sample.y)[-1], [links]
    if not getattr(sample.model, "has_dispersion", False):
        informing = [links & (y > 0), *([links & (y == 0)] if sample.model.is_binary else [])]
    factors = np.array([(each - each.mean()) / (each.std() or 1) for each in x])
    factors, most = factors.clip(-_FARTHEST, _FARTHEST), len(x) + _MOST_PRODUCTS
    # A gaussian response's donors match on one mean, so all its products are wanted.
    is_wanted = [sample.model.name == "gaussian"] * len(x)
    if predictors and not any(is_wanted):
        is_wanted = [not _rows_behind(each, [*own.values()], sample, links) for each in x]
    for one, other in _strongest(factors[:, links], _left(y, x, sample, links), is_wanted):
        product = factors[one] * factors[other]
        if len(x) < most and all(
            _rows_behind(product, x, sample, rows) >= _FEWEST_ROWS for rows in informing
        ):
            x, names = [*x, product], [*names, f"{names[one]}:{names[other]}"]
    return replace(sample, terms=names).with_values(x=x, link_predictors=None)


def _strongest(factors: np.ndarray, residuals: np.ndarray, is_wanted: list[bool]) -> np.ndarray:
    """Pairs with a wanted factor or a clear product, by the score test of that product."""
    scores = factors * residuals
    strength = (scores @ factors.T) ** 2 / (scores**2 @ factors.T**2 + 1e-300)
    pairs = np.argwhere(np.triu(np.logical_or.outer(is_wanted, is_wanted) | (strength > _CLEAR)))
    return pairs[np.argsort(-strength[*pairs.T], kind="stable")][: 3 * _MOST_PRODUCTS]


def _left(column: np.ndarray, x: list[np.ndarray], sample: Sample, rows: np.ndarray) -> np.ndarray:
    """Its residuals on x in these rows, and on the strata where each has a baseline."""
    both = np.array([each[rows] for each in (column, *x)], float)
    if not sample.model.takes_intercept:
        strata = sample.for_every_row(sample.strata, 0)[rows].astype(int)
        both -= [np.bincount(strata, each)[strata] / np.bincount(strata)[strata] for each in both]
    design = both[1:] / (np.linalg.norm(both[1:], axis=1, keepdims=True) + 1e-300)
    return both[0] - np.linalg.lstsq(design @ design.T, design @ both[0])[0] @ design


def _rows_behind(
    column: np.ndarray, x: list[np.ndarray], sample: Sample, rows: np.ndarray
) -> float:
    """In effect, how many of these rows tell it apart from x: 0 if it is collinear."""
    squares = _left(column, x, sample, rows) ** 2
    is_new = squares.sum() > 1e-12 * np.sum(np.square(column[rows], dtype=float))
    return squares.sum() ** 2 / np.sum(squares**2) if is_new else 0
