"""A user's estimating function in a kernel: with the default method, or with given counts."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlink.correction.estimator import Estimator, run_estimator
from jaxlink.engine.linalg import invert
from jaxlink.engine.psi.arguments import as_static, is_traced
from jaxlink.engine.psi.problem import Problem, Psi
from jaxlink.engine.psi.running import Task, run_one
from jaxlink.engine.psi.solution import ChiSquareTest, chi_square_test
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import Weighting
from jaxlink.engine.status import Status
from jaxlink.engine.variance import is_valid
from jaxlink.estimand.own import Corrected, UserEquations
from jaxlink.linkage.rules import keeps_rules
from jaxlink.model.links import Links
from jaxlink.model.variables import Variables
from jaxlink.runtime.precision import full_precision, widen
from jaxlink.runtime.sharing import shared_steps

_BLANK = -1.0  # The engine takes a NaN in the data for a fault.
_MAY_BE_BLANK = {"review", "review_prob", "further_review"}


@dataclass(frozen=True)
class Setting:
    """What a kernel must know in advance."""

    method: Estimator
    unequal_review: bool
    many_links: bool = False
    pilot_family: Variables | None = None
    subgroup_is_brought: bool = False


@dataclass(frozen=True)
class _OfData:
    """ψ of a row that holds the options too."""

    psi: Psi
    setting: Setting

    def __call__(self, theta: Any, row: Any) -> Any:
        return self.psi(theta, row[0])


def solved(
    psi: Psi,
    theta0: Any,
    data: Any,
    arrays: dict[str, Any],
    counting: Sequence[Any],
    max_steps: int,
    setting: Setting,
) -> Corrected:
    """`arrays` are the options, with rows first."""
    arrays = dict(arrays)
    for name in arrays.keys() & _MAY_BE_BLANK:
        library = jnp if is_traced(arrays[name]) else np
        arrays[name] = library.where(library.isnan(arrays[name]), _BLANK, arrays[name])
    task = Task(_OfData(as_static(psi), setting), max_steps=max_steps)
    return run_one(_corrected, task, theta0, (data, arrays), counting)  # type: ignore[return-value]


@full_precision
def _corrected(task: Task, theta: Any, data: Any, weighting: Weighting) -> Corrected:
    problem, given = Problem(task.psi, theta, data, weighting.combined), task.psi
    assert isinstance(given, _OfData)
    problem.require_square()
    plain, facts = problem.general, vars(given.setting).copy()
    method = facts.pop("method")
    pilot = find_root(plain, problem.start, max_steps=task.max_steps, fallback=task.fallback)
    arrays, frequency = dict(widen(data[1])), jnp.asarray(weighting.frequency, float)
    for name in arrays.keys() & _MAY_BE_BLANK:
        arrays[name] = jnp.where(arrays[name] == _BLANK, jnp.nan, arrays[name])
    x, covariates = jnp.ones_like(frequency)[None], arrays.pop("covariates", None)
    has_states = arrays.pop("unlinked_response", None) is not None
    links = Links(
        x=x if covariates is None else jnp.vstack([x, covariates.T]),
        response=(plain.rows[0],),
        unlinked_response=(plain.rows[1]["unlinked_response"],) if has_states else None,
        frequency=frequency,
        sampling_weight=weighting.sampling,
        family=UserEquations(plain.psi, pilot.params),
        **{"cluster": weighting.cluster, **{name: values.T for name, values in arrays.items()}},
        **facts,
    )
    with shared_steps():
        fitted, test = run_estimator(method, links), _score_test(method, links)
    valid = is_valid(weighting) & keeps_rules(arrays)
    estimate = fitted.estimate.after(pilot.status).requiring(valid, Status.INVALID_DATA)
    naive = None
    if fitted.naive is not None:
        naive = Corrected(**vars(replace(problem.solution(fitted.naive), influence=None)))
    found = vars(replace(problem.solution(estimate), j_test=test))
    return Corrected(**found, uncorrected=naive, counts=(fitted.per_link or {}).get("link_count"))


def _score_test(method: Estimator, links: Links) -> ChiSquareTest | None:
    """Of what `augmented:weighted` assumes."""
    if not (weighted := method.with_sure_weights) or (links.score is None and links.safe is None):
        return None
    details: dict[str, Array] = run_estimator(weighted, links).details or {}
    if (found := details.get("tilted_gap")) is None:
        return None
    return chi_square_test(found[0] @ invert(found[1:]) @ found[0], len(found[0]))
