"""`correct`: any estimating function, corrected for false links."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlink.analysis.checks.clusters import few_clusters
from jaxlink.analysis.checks.review import review_design
from jaxlink.analysis.stated import score_array_filled
from jaxlink.correction import thin_review
from jaxlink.correction.augmented.estimator import Augmented
from jaxlink.correction.augmented.remarks import SCORE_TEST_LEVEL
from jaxlink.correction.estimator import run_estimator
from jaxlink.engine.linalg import invert
from jaxlink.engine.newton import MAX_STEPS
from jaxlink.engine.psi.arguments import (
    as_array,
    as_arrays,
    as_static,
    group_codes,
    is_traced,
    leading_shape,
)
from jaxlink.engine.psi.problem import Problem, Psi
from jaxlink.engine.psi.running import Task, run_one
from jaxlink.engine.psi.solution import Solution, chi_square_test
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import Weighting
from jaxlink.engine.status import Status
from jaxlink.engine.variance import is_valid
from jaxlink.errors import JaxlinkError, warn
from jaxlink.inputs import INPUTS, Kind
from jaxlink.model.arrays import keeps_rules, require_rules
from jaxlink.model.glm import GAUSSIAN
from jaxlink.model.links import Links
from jaxlink.model.own import Own
from jaxlink.model.sample import Sample
from jaxlink.runtime.precision import full_precision, is_tracing, widen

_BLANK = -1.0  # The engine takes a NaN in the data for a fault.


@dataclass(frozen=True)
class _OfData:
    psi: Psi

    def __call__(self, theta: Any, row: Any) -> Any:
        return self.psi(theta, row[0])


def correct(
    psi: Psi,
    theta0: Any,
    data: Any,
    *,
    review: Any,
    review_prob: Any = None,
    score: Any = None,
    safe: Any = None,
    reviewer_accuracy: Any = None,
    predictors: Any = None,
    covariates: Any = None,
    weights: Any = None,
    sampling_weights: Any = None,
    clusters: Any = None,
    max_steps: int = MAX_STEPS,
) -> Solution:
    """`solve`, for a `psi` that has mean zero on true links only.

    The options are arrays with a value for each row, and mean what they do in `fit_batch`.
    `covariates` are the columns that ψ models the response on, as x is in a regression. Given
    them, sure links count for more, as in `fit`; without them a score only predicts match status.
    With `score` or `safe`, `j_test` tests that among true links the score says nothing of ψ, given
    the covariates. Works under jit, vmap and grad.
    """
    if review is None:
        raise JaxlinkError("correct needs a review: 1, 0, or NaN where a link was not reviewed.")
    (rows,) = leading_shape(data := as_arrays(data, "data"), axes=1)
    given = {"review": review, "review_prob": review_prob, "score": score, "safe": safe}
    given |= {"reviewer_accuracy": reviewer_accuracy, "predictors": predictors}
    arrays = {
        name: _per_row(value, name, rows) for name, value in given.items() if value is not None
    }
    if score is not None:
        arrays["score"] = score_array_filled(arrays["score"])
    if covariates is not None:
        arrays["covariates"] = _per_row(covariates, "covariates", rows)
    if not is_tracing():
        _check(arrays, weights, clusters, sum(np.size(leaf) for leaf in jax.tree.leaves(theta0)))
    for name in arrays.keys() & {"review", "review_prob"}:
        library = jnp if is_traced(arrays[name]) else np
        arrays[name] = library.where(library.isnan(arrays[name]), _BLANK, arrays[name])
    task = Task(_OfData(as_static(psi)), max_steps=max_steps)
    found = run_one(_corrected, task, theta0, (data, arrays), (weights, sampling_weights, clusters))
    test = None if is_tracing() or covariates is None else found.j_test
    if test is not None and test.pvalue < SCORE_TEST_LEVEL:
        warn(
            f"Among true links with the same covariates, the mean of psi changes with the score "
            f"(p = {test.pvalue:.2g}), so the estimates may lean towards the surest links. Add the "
            "covariates that explain the difference, or give none."
        )
    return found


def _per_row(value: Any, name: str, rows: int) -> Any:
    values, declared = as_array(value, name), INPUTS["predictors" if name == "covariates" else name]
    if declared.kind is Kind.MATRIX and values.ndim == 1:
        values = values[:, None]
    last = {Kind.PAIR: (2,), Kind.MATRIX: values.shape[-1:]}.get(declared.kind, ())
    if values.shape != (rows, *last) and not (declared.single and values.shape == last):
        raise JaxlinkError(f"{name} must have shape {(rows, *last)}, not {values.shape}.")
    return (jnp if is_traced(values) else np).broadcast_to(values.astype(float), (rows, *last))


def _check(arrays: dict[str, Any], weights: Any, clusters: Any, parameters: int) -> None:
    for name in ("predictors", "covariates"):
        if not np.isfinite(arrays.get(name, 0)).all():
            raise JaxlinkError(f"{name} must be finite.")
    arrays = {name: values for name, values in arrays.items() if name != "covariates"}
    require_rules(arrays, GAUSSIAN, lambda _, row, value: f"it is {value:g} in row {row} (from 0)")
    rows = len(arrays["review"])
    counted = {} if weights is None else {"weights": np.asarray(weights, float)}
    if clusters is not None and np.shape(codes := group_codes(clusters, "clusters")) == (rows,):
        counted["cluster"] = codes
    known = {name: values for name, values in arrays.items() if values.ndim == 1}
    sample = Sample(model=GAUSSIAN, arrays=known | counted, positions=range(rows))
    thin_review.require_decisions("correct", sample)
    scores = {name: arrays[name] for name in arrays.keys() & {"score"}}
    doubts = [
        *thin_review.cautions(sample, terms=parameters),
        *few_clusters(sample),
        *review_design(sample.review_pool(), scores),
    ]
    warn(*doubts, stacklevel=4)


@full_precision
def _corrected(task: Task, theta: Any, data: Any, weighting: Weighting) -> Solution:
    problem = Problem(task.psi, theta, data, weighting.combined)
    problem.require_square()
    pilot = find_root(
        problem.general, problem.start, max_steps=task.max_steps, fallback=task.fallback
    )
    arrays, frequency = dict(widen(data[1])), jnp.asarray(weighting.frequency, float)
    for name in arrays.keys() & {"review", "review_prob"}:
        arrays[name] = jnp.where(arrays[name] == _BLANK, jnp.nan, arrays[name])
    x, covariates = jnp.ones_like(frequency)[None], arrays.pop("covariates", None)
    valid = is_valid(weighting) & keeps_rules(arrays, GAUSSIAN)
    links = Links(
        x=x if covariates is None else jnp.vstack([x, covariates.T]),
        response=None,
        frequency=frequency,
        sampling_weight=weighting.sampling,
        family=Own(problem.general, pilot.params, has_covariates=covariates is not None),
        unequal_review="review_prob" in arrays,
        **{"cluster": weighting.cluster, **{name: values.T for name, values in arrays.items()}},
    )
    fitted = run_estimator(Augmented(), links)
    estimate = fitted.estimate.after(pilot.status).requiring(valid, Status.INVALID_DATA)
    test = None
    if (found := (fitted.details or {}).get("tilted_gap")) is not None:
        test = chi_square_test(found[0] @ invert(found[1:]) @ found[0], len(found[0]))
    return replace(problem.solution(estimate), j_test=test)
