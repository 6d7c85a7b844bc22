"""A user's estimating function as a model, in a kernel, and as `Estimates`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from jaxlink.core.estimates import Estimates, Quantities
from jaxlink.core.result import Facts
from jaxlink.engine.equations import RowEquations
from jaxlink.engine.linalg import invert
from jaxlink.engine.psi.arguments import as_static, is_traced
from jaxlink.engine.psi.problem import Problem, Psi
from jaxlink.engine.psi.running import Task, run_one
from jaxlink.engine.psi.solution import ChiSquareTest, Solution, chi_square_test
from jaxlink.engine.roots import find_root
from jaxlink.engine.rows import Weighting, standardise
from jaxlink.engine.status import Status
from jaxlink.engine.variance import is_valid
from jaxlink.inputs import Input
from jaxlink.linkage.rules import keeps_rules
from jaxlink.methods.estimator import Estimator, run_estimator
from jaxlink.model.evidence import Evidence, evidence_from
from jaxlink.model.links import Links
from jaxlink.model.model import Model
from jaxlink.model.variables import Variables
from jaxlink.runtime.precision import full_precision, widen
from jaxlink.runtime.sharing import shared_steps

# A user's own estimating function: as a model, and as `Estimates`.


_STATIC = {"static": True}
_MOST_DATA_COLUMNS = 20
TITLE = "Estimating equations on linked data"


@dataclass(frozen=True, eq=False)
class UserEquations(Model):
    """Nothing says which of a row's values is the response, so ψ itself must tell links apart.

    It has mean zero on true links. On false ones its mean and its spread differ.
    """

    psi: Any = None  # of flat parameters and a row's response
    pilot: Array | Any = None
    response: tuple[Input, ...] = ()

    name, has_index = "own", False

    def equations(self, links: Links, counts: Array | None) -> RowEquations:
        if counts is None:
            return RowEquations(self.psi, links.response, links.weights)
        rows = (links.response, counts)
        return RowEquations(
            lambda theta, row: row[1] * self.psi(theta, row[0]), rows, links.weights
        )

    def start(self, links: Links) -> Array:
        return self.pilot

    def observed_and_fitted(self, links: Links, beta: Array) -> tuple[Array, Array]:
        """How large ψ is, and 0."""
        scores = self.equations(links, None).scores(beta)
        size = jnp.log1p(jnp.mean(standardise(scores, links.frequency) ** 2, axis=0))
        return size, jnp.zeros_like(size)

    def evidence(self, links: Links, beta: Any, true_link_weights: Array) -> Evidence:
        size, nothing = self.observed_and_fitted(links, beta)
        leaves = [leaf.reshape(-1, len(size)) for leaf in jax.tree.leaves(links.response)]
        data = jnp.nan_to_num(jnp.vstack(leaves)[:_MOST_DATA_COLUMNS].astype(size.dtype))
        z = standardise(
            jnp.vstack([self.equations(links, None).scores(beta), data]), links.frequency
        )
        return evidence_from(nothing, jnp.vstack([size, z, z**2]))


class _Limits(pd.DataFrame):
    def __iter__(self) -> Iterator[Any]:
        return (shaped_like(self.attrs["like"], ends, np) for ends in self.to_numpy().T)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Corrected(Solution, Estimates):  # type: ignore[misc]
    """A `Solution` that is `Estimates` too. `derive` gives its function values shaped like θ."""

    params = cast(Any, None)  # the field of a Solution, and not the property of Estimates
    uncorrected: "Corrected | None" = field(default=None, repr=False)
    counts: Any = field(default=None, repr=False)  # of the links, if they were levelled
    # What an analysis of a table found: its limits and its words.
    report: Quantities | None = field(default=None, repr=False, metadata=_STATIC)
    table_warnings: tuple[str, ...] = field(default=(), repr=False, metadata=_STATIC)

    def __str__(self) -> str:
        return str(self.summary()) if self._is_one_fit else repr(self)

    @property
    def _is_one_fit(self) -> bool:
        return isinstance(self.cov, np.ndarray) and self.cov.ndim == 2

    def conf_int(self, alpha: float = 0.05) -> Any:
        """A frame, as for any `Estimates`. It unpacks as a `Solution`'s do, shaped like θ."""
        if not self._is_one_fit:
            return Solution.conf_int(self, alpha)
        limits = _Limits(Estimates.conf_int(self, alpha))
        limits.attrs["like"] = self.params
        return limits

    @property
    def naive(self) -> "Corrected":
        return self.uncorrected or self

    @cached_property
    def _said(self) -> Quantities:
        notes = ["The estimates stand for the true links."] if self.uncorrected else []
        plain = Quantities(
            self._values, self.cov, title=TITLE, notes=notes, warnings=[*self.table_warnings]
        )
        return self.report or plain

    notes, warnings, df_resid, degrees, extremes, effects, _title = (  # type: ignore[assignment]
        property(attrgetter(f"_said.{name}"))
        for name in ("notes", "warnings", "df_resid", "degrees", "extremes", "effects", "title")
    )

    def _in_words(self) -> str:
        return self._said.in_words

    @property
    def _values(self) -> pd.Series:
        return pd.Series(np.hstack([np.ravel(x) for x in jax.tree.leaves(self.params)]), self.names)

    def _cov_of(self, places: np.ndarray) -> np.ndarray:
        return np.asarray(self.cov)[np.ix_(places, places)]

    def _about(self) -> Facts:
        return self._said.facts

    def _by_name(self, values: Array) -> Any:
        return shaped_like(self.params, values)


def shaped_like(tree: Any, flat: Any, library: Any = jnp) -> Any:
    """These numbers, in the shapes and types of a pytree's leaves."""
    leaves, structure = jax.tree.flatten(tree)
    parts = library.split(flat, np.cumsum([np.size(leaf) for leaf in leaves])[:-1])
    shaped = (p.reshape(x.shape).astype(x.dtype) for p, x in zip(parts, leaves, strict=True))
    return jax.tree.unflatten(structure, shaped)


# A user's estimating function in a kernel: with the default method, or with given counts.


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
