"""Run one estimator on one data set: collapsed where it is discrete, padded, and compiled once."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxlink.analysis.checks.diagnosis import raise_failure
from jaxlink.correction.estimator import Estimator, Outcome, as_seen_by, run_estimator
from jaxlink.engine.psi.counts import representatives, row_codes
from jaxlink.engine.status import Status
from jaxlink.model.arrays import Facts, links_from_arrays
from jaxlink.model.review import review_room
from jaxlink.model.sample import Sample
from jaxlink.runtime.compiling import jit_for
from jaxlink.runtime.padding import aligned_empty, fit_length, pad_rows
from jaxlink.runtime.precision import full_precision

_MOST_CELLS = 4096
_FEWEST_TO_GATHER = 20_000  # rows, below which compiling again would cost more than gathering saves


def solved(method: Estimator, sample: Sample, *, with_influence: bool = False) -> Outcome:
    outcome = run(method, sample, with_influence=with_influence)
    if outcome.status != Status.CONVERGED:
        raise_failure(Status(outcome.status), method, sample)
    return outcome


def run(method: Estimator, sample: Sample, *, with_influence: bool = False) -> Outcome:
    arrays, match_design, expand = _padded(sample, method)
    static, arguments = (
        (method, _facts(method, sample, arrays), with_influence),
        (arrays, match_design),
    )
    jitted = jit_for(_fit, len(static), arguments)
    with jax.enable_x64(True):
        result = jitted(*static, *arguments)
    (params, cov, status, details, naive), per_link = jax.tree.map(np.asarray, result)
    match_prob, influence, more = jax.tree.map(lambda values: values[..., expand], per_link)
    return Outcome(params, cov, int(status), details | more, naive, match_prob, influence)


def in_words(method: Estimator, sample: Sample) -> str:
    """The estimates, for a note."""
    outcome = run(method, sample)
    return sample.by_term(outcome.params) if outcome.status == Status.CONVERGED else "no estimate"


def applied(function: Callable[..., Any], method: Estimator, sample: Sample, *more: Any) -> Any:
    """`function(method, links, *more)`, compiled, for what follows a fit."""
    arrays, _, _ = _padded(sample, method, collapse=False)
    with jax.enable_x64(True):
        found = jit_for(_apply, 3, arrays)(
            function, method, _facts(method, sample, arrays), arrays, more
        )
    return jax.tree.map(np.asarray, found)


def _facts(method: Estimator, sample: Sample, arrays: dict[str, Any]) -> Facts:
    room = None
    if method.gathers_review and len(arrays["weights"]) > _FEWEST_TO_GATHER and "review" in arrays:
        reviewed = np.count_nonzero((arrays["review"] >= 0) & (arrays["weights"] > 0))
        room = review_room(int(reviewed), len(arrays["weights"]))
    return Facts(sample.model, sample.has_intercept, sample.unequal_review, sample.many_links, room)


@full_precision
def _apply(
    function: Callable[..., Any], method: Estimator, facts: Facts, arrays: Any, more: Any
) -> Any:
    links = links_from_arrays(arrays, rows_last=True, **facts._asdict())
    return function(method, as_seen_by(method, links), *more)


def _fit(
    method: Estimator, facts: Facts, with_influence: bool, arrays: Any, match_design: Any
) -> Any:
    links = links_from_arrays(arrays, rows_last=True, match_design=match_design, **facts._asdict())
    estimate, match_prob, details, naive = run_estimator(method, links)
    per_link = {name: a for name, a in (details or {}).items() if a.shape == links.frequency.shape}
    whole = {name: a for name, a in (details or {}).items() if name not in per_link}
    found = (estimate.params, estimate.cov, estimate.status, whole, naive and naive[:2])
    return found, (match_prob, estimate.influence if with_influence else None, per_link)


def _padded(
    sample: Sample, method: Estimator, *, collapse: bool = True
) -> tuple[dict[str, Any], Any, Any]:
    """Arrays with rows last, and the index that takes their rows back to the data's."""
    arrays = {name: values for name, values in sample.arrays.items() if name != "weights"}
    frequency, codes = sample.frequency, None
    collapse &= sample.model.takes_frequencies and sample.match_design is None
    if collapse and not arrays.keys() & {"cluster", "record"}:
        columns = [leaf for leaf in jax.tree.leaves(arrays) if np.ndim(leaf)]
        codes = row_codes(columns, sample.rows, min(sample.rows // 4, _MOST_CELLS))
    taken: Any = slice(None) if codes is None else representatives(codes)
    if codes is not None:
        frequency = np.bincount(codes, frequency)
    elif "weights" in sample.arrays and not sample.model.takes_frequencies:
        taken = np.repeat(np.arange(sample.rows), frequency.astype(int))
        frequency, codes = np.ones(len(taken)), np.searchsorted(taken, np.arange(sample.rows))
    rows = len(frequency)
    length = fit_length(rows, (method, sample.model, len(sample.terms), *arrays))

    def stacked(columns: Sequence[np.ndarray], dtype: Any = float) -> np.ndarray:
        matrix = aligned_empty((len(columns), length), dtype)
        for padded, column in zip(matrix, columns, strict=True):
            padded[:rows] = column[taken]
            padded[rows:] = padded[0]
        return matrix

    for name, values in arrays.items():
        if isinstance(values, list):
            arrays[name] = stacked(values)
        elif np.ndim(values):
            arrays[name] = stacked([values], values.dtype)[0]
    arrays["weights"] = pad_rows(frequency, length, fill=0)
    if not sample.link_is_outcome and (order := sample.model.row_order(arrays)) is not None:
        arrays["order"] = order
    match_design = sample.match_design
    if match_design is not None:
        match_design = np.stack([stacked(list(version)) for version in match_design])
    return arrays, match_design, slice(rows) if codes is None else codes
