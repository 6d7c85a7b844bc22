"""`correct`: any estimating function, corrected for false links."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from numpy.typing import ArrayLike

from jaxlink.aliases import Names
from jaxlink.core.checks.review import review_design
from jaxlink.core.counted import Clue
from jaxlink.core.estimates import Quantities
from jaxlink.core.groups import MOST_DUMMIES, groups_of
from jaxlink.core.prepare import Prepared, prepare
from jaxlink.core.request import listing
from jaxlink.core.route import Estimand, Found, analyse
from jaxlink.engine.newton import MAX_STEPS
from jaxlink.engine.psi.arguments import as_array, as_arrays, group_codes, is_traced, leading_shape
from jaxlink.engine.psi.collapse import row_codes
from jaxlink.engine.psi.problem import Psi, tracing_errors
from jaxlink.engine.psi.solution import leaf_names
from jaxlink.errors import JaxlinkError, quietly, warn
from jaxlink.inputs import CORRECT, INPUTS, TRUE_LINKS, Input, Kind, shows
from jaxlink.linkage.described import Described, described
from jaxlink.linkage.linkage import Linkage
from jaxlink.linkage.origins import Origins
from jaxlink.linkage.rules import require_rules, score_array_filled
from jaxlink.methods import thin_review
from jaxlink.methods.augmented.estimator import Augmented
from jaxlink.methods.augmented.notes import SCORE_TEST_LEVEL
from jaxlink.methods.estimator import NO_OUTCOME, Estimator
from jaxlink.methods.registry import method_from
from jaxlink.model.sample import Sample
from jaxlink.model.variables import Listed
from jaxlink.own_function.kernel import TITLE, Corrected, Setting, shaped_like, solved
from jaxlink.runtime.precision import as_float, is_tracing, working_precision
from jaxlink.tables.columns import find_column, numeric_column

# The rows of a linkage, as the data of a user's estimating function.


_NUMBER = Input(Kind.NUMBER, "", "finite", np.isfinite)
_WAY_TO_ALL = "To have them stand for all records, say which columns the link brings (brings)."


def is_table(data: Any) -> bool:
    is_columns = isinstance(data, Mapping) and all(np.ndim(each) == 1 for each in data.values())
    return is_columns or isinstance(data, Linkage | str | PathLike) or hasattr(data, "columns")


def as_table(psi: Psi, data: Any) -> tuple[Psi, dict[str, np.ndarray]]:
    """Any arrays as a column for each number in a row, and ψ of such columns."""
    (rows,) = leading_shape(data := as_arrays(data, "data"), axes=1)
    names, like = leaf_names(data, "data", batch_axes=1), jax.tree.map(lambda each: each[0], data)
    values = np.hstack([leaf.reshape(rows, -1) for leaf in jax.tree.leaves(data)], dtype=float)

    def of_columns(theta: Any, row: Mapping[str, Any]) -> Any:
        return psi(theta, shaped_like(like, jnp.stack([row[name] for name in names])))

    return of_columns, dict(zip(names, values.T, strict=True))


@dataclass(frozen=True, eq=False)
class _Asked(Mapping[str, Any]):
    """A row that notes which columns ψ reads, so that no other is checked or kept."""

    table: pd.DataFrame
    types: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        is_whole = self.table[find_column(self.table, name)].dtype.kind in "iu"
        return jnp.zeros((), self.types.setdefault(name, int if is_whole else float))

    def __iter__(self) -> Iterator[str]:
        return iter(self.table.columns)

    def __len__(self) -> int:
        return len(self.table.columns)


def rows_for(
    psi: Psi, theta: Any, linkage: Described, method: Estimator
) -> tuple[Prepared, dict[str, Any], Any]:
    """The columns that ψ reads: as they are, and with no true link if that is stated."""
    asked = _Asked(linkage.table, {})
    with working_precision(), tracing_errors("psi"):
        jax.eval_shape(lambda: psi(as_float(theta), asked))
    if not asked.types:
        raise JaxlinkError("psi reads no column. It takes a row by name, as in row['age'].")
    request = listing(linkage, [(name, _NUMBER) for name in asked.types], takes_weights=True)
    origins = Origins(linkage.table, linkage.options, {})
    # With no response, nothing says which columns the counts may be levelled on.
    is_unknown = not (origins.are_stated or "link_model" in linkage.options)
    if is_unknown and "stands_for" not in linkage.options:
        method = method.standing_for(TRUE_LINKS)
    prepared = prepare(request, method)
    if is_unknown and "if_unlinked" not in linkage.options and "stands_for" not in linkage.options:
        prepared.notes.append(_WAY_TO_ALL)
    prepared = _with_pilot(prepared, request.formula.response_variables)
    states = [prepared.sample.y, prepared.sample.records.unlinked_response]
    both = np.stack([np.atleast_2d(each) for each in states if each is not None], axis=1)
    typed = {
        name: values if np.any(values % 1) else values.astype(kind)
        for (name, kind), values in zip(asked.types.items(), both, strict=True)
    }
    own, *other = ({n: values[at] for n, values in typed.items()} for at in range(both.shape[1]))
    return prepared, own, other[0] if other else None


def _with_pilot(prepared: Prepared, names: Sequence[str]) -> Prepared:
    """One brought column in a few groups says of the links what it says for their means."""
    brought, sample = [name for name in names if name not in prepared.own], prepared.sample
    values = np.atleast_2d(sample.y)
    own = [values[names.index(name)] for name in prepared.own]
    codes = row_codes(own, sample.rows, MOST_DUMMIES) if own else np.zeros(sample.rows, int)
    if len(brought) != 1 or codes is None or not prepared.method.levels or sample.link_is_outcome:
        return prepared
    groups = groups_of(prepared.rows.table, prepared.own)
    clue = Clue.of_number(values[names.index(brought[0])], groups)
    sample = sample.with_values(
        pilot_x=groups.terms(clue.values, sample.weights),
        pilot_response=clue.values,
        own_levels=groups.dummies() or None,
    )
    return prepared._replace(sample=replace(sample, pilot_family=clue.kind))


# `correct`


# Given as arrays, these need no table, and so may be traced.
_OF_ARRAYS = {"review", "review_prob", "score", "safe", "reviewer_accuracy"}
_COUNTING = ("weights", "sampling_weights", "cluster")
_NEEDS_REVIEW = "correct needs a review: 1, 0, or NaN where a link was not reviewed."


@shows(CORRECT)
def correct(
    psi: Psi,
    theta0: Any,
    data: Any,
    *,
    method: str | Estimator = "augmented",
    predictors: Names | ArrayLike | None = None,
    covariates: Names | ArrayLike | None = None,
    clusters: str | ArrayLike | None = None,
    max_steps: int = MAX_STEPS,
    **options: Any,
) -> Corrected:
    """Solve an estimating function that has mean zero on true links only.

    Given arrays, with a review and any score, safe links, weights and clusters, it works under jit,
    vmap and grad. The other options need the data themselves.

    Args:
        psi: `psi(theta, row)`, as for `solve`. A table's row is a dict, by column.
        theta0: Starting values: a number, an array or a dict of them.
        data: A `Linkage` or a table, or any arrays that `solve` takes.
        method: "augmented", or "augmented:weighted" to let sure links count for more.
        predictors: More that predicts match status: a matrix, or columns' names.
        covariates: In the same form, what `psi` models the response on, as x is in a regression.
            "augmented:weighted" needs them.
        clusters: The same as `cluster`, under the name that `solve` has for it.
        max_steps: The most Newton steps to take.
        **options: Any [option of a linkage](options.md). There must be a review. The estimates
            stand for all records if `brings` or `link_model` says which columns are the records'
            own, and otherwise for the true links.

    Returns:
        A `Solution` that is `Estimates` too, with `params` shaped like `theta0`. With `score` or
            `safe`, its `j_test` tests that among true links the score says nothing of `psi`, given
            the covariates.

    Examples:
        >>> def mean(theta, row):
        ...     return row["smoker"] * (row["admitted"] - theta)
        >>> found = jl.correct(mean, 0.5, jl.Linkage(jl.example_links(), review="is_match"))
        >>> bool(found.params > found.naive.params)
        True
    """
    if clusters is not None and options.get("cluster") is not None:
        raise JaxlinkError("clusters and cluster are one option. Give either.")
    given = CORRECT.given(options if clusters is None else options | {"cluster": clusters})
    matrices = {"predictors": predictors, "covariates": covariates}
    matrices = {name: value for name, value in matrices.items() if value is not None}
    chosen = _method(method, has_covariates=covariates is not None)
    are_arrays = given.keys() <= {*_OF_ARRAYS, *_COUNTING} and not _has_names(given | matrices)
    # Only a table's analysis aligns a Series, knows its columns' origins and refits clusters.
    needs_table = isinstance(data, Linkage | str) or hasattr(data, "columns") or "cluster" in given
    if are_arrays and (is_tracing() or not needs_table) and not isinstance(data, Linkage | str):
        found = _of_arrays(
            psi, theta0, data, given=given | matrices, max_steps=max_steps, method=chosen
        )
    elif is_tracing():
        raise JaxlinkError(
            f"Under jit, vmap or grad, correct takes only arrays, as {sorted(_OF_ARRAYS)}."
        )
    else:
        psi, data = (psi, data) if is_table(data) else as_table(psi, data)
        found = _of_table(
            psi,
            theta0,
            linkage=described(data, given, CORRECT),
            matrices=matrices,
            max_steps=max_steps,
            method=chosen,
        )
    if is_tracing():
        return found
    if chosen.weighted and (test := found.j_test) and test.pvalue < SCORE_TEST_LEVEL:
        found.warnings.append(
            f"Among true links with the same covariates, the mean of psi changes with the score "
            f"(p = {test.pvalue:.2g}), so the estimates may lean towards the surest links. Add the "
            "covariates that explain the difference, or use the default method."
        )
    warn(*found.warnings)
    return found


def _method(method: str | Estimator, *, has_covariates: bool) -> Augmented:
    chosen: Any = method_from(method)
    if not chosen.with_sure_weights or chosen.efficient:
        raise JaxlinkError(f"correct takes augmented or augmented:weighted, not {chosen.label}.")
    if chosen.weighted and not has_covariates:
        raise JaxlinkError(
            "augmented:weighted favours the sure links among those with the same covariates: "
            "give covariates too."
        )
    return chosen


def _has_names(options: dict[str, Any]) -> bool:
    """Whether any names a column, or lists the columns of several reviewers."""
    firsts = {n: v[0] if isinstance(v, list | tuple) and v else v for n, v in options.items()}
    is_named = any(
        isinstance(v, str) and (n != "cluster" or v is options[n]) for n, v in firsts.items()
    )
    return is_named or np.ndim(options.get("review", 0)) > 1


def _of_arrays(
    psi: Psi, theta0: Any, data: Any, given: dict[str, Any], max_steps: int, method: Estimator
) -> Corrected:
    if "review" not in given:
        raise JaxlinkError(_NEEDS_REVIEW)
    (rows,) = leading_shape(data := as_arrays(data, "data"), axes=1)
    counting = [given.pop(name, None) for name in _COUNTING]
    arrays, warnings = {name: _per_row(value, name, rows) for name, value in given.items()}, []
    if "score" in arrays:
        arrays["score"] = score_array_filled(arrays["score"])
    if not is_tracing():
        require_rules(arrays, None, lambda _, row, value: f"it is {value:g} in row {row} (from 0)")
        known = {name: values for name, values in arrays.items() if values.ndim == 1}
        weights, _, clusters = counting
        codes = () if clusters is None else group_codes(clusters, "clusters")
        sample = Sample(model=Listed(), arrays=known, positions=range(rows)).with_values(
            weights=None if weights is None else np.asarray(weights, float),
            cluster=codes if np.shape(codes) == (rows,) else None,
        )
        thin_review.require_decisions("correct", sample)
        warnings = _warnings_on(sample, theta0)
    setting = Setting(method.standing_for(TRUE_LINKS), unequal_review="review_prob" in arrays)
    found = solved(psi, theta0, data, arrays, counting, max_steps, setting)
    return replace(found, table_warnings=tuple(warnings), counts=None)


@dataclass(frozen=True, eq=False)
class _Equations(Estimand):
    psi: Psi
    theta0: Any
    data: dict[str, Any]
    more: dict[str, Any]  # arrays that are no options of a linkage
    max_steps: int

    in_words = "A user's estimating equations were solved."

    def solve(self, prepared: Prepared) -> Found:
        solution = self.solution(prepared)
        counts = (
            {}
            if solution.counts is None
            else {"link_count": solution.counts[: prepared.sample.rows]}
        )
        found = _Solved(solution._values, solution.cov, title=TITLE, solution=solution)
        return Found(found, NO_OUTCOME._replace(details=counts))

    def again(self, prepared: Prepared, like: "_Solved") -> Quantities:
        solution = self.solution(prepared) if prepared.is_corrected else like.solution.naive
        return Quantities(solution._values, solution.cov, title=TITLE)

    def solution(self, prepared: Prepared) -> Corrected:
        sample = prepared.sample
        arrays: dict[str, Any] = {
            "subgroup" if name == "where" else name: (
                np.array(values, float).reshape(-1, sample.rows).T
                if isinstance(values, list)
                else np.broadcast_to(values, sample.rows)
            )
            for name, values in sample.arrays.items()
            if name not in ("x", "y", "unlinked_response", *_COUNTING) and np.size(values)
        }
        if sample.arrays.get("own") == []:
            arrays["own"] = np.zeros((sample.rows, 1))
        setting = Setting(
            prepared.method,
            sample.unequal_review,
            sample.many_links,
            sample.pilot_family,
            sample.subgroup_is_brought,
        )
        given = self.data, arrays | self.more, sample.weighting
        return solved(self.psi, self.theta0, *given, self.max_steps, setting)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class _Solved(Quantities):
    solution: Corrected


def _of_table(
    psi: Psi,
    theta0: Any,
    linkage: Described,
    matrices: dict[str, Any],
    max_steps: int,
    method: Estimator,
) -> Corrected:
    if "review" not in linkage.options:
        raise JaxlinkError(_NEEDS_REVIEW)
    prepared, data, unlinked = rows_for(psi, theta0, linkage, method)
    sample, table, more = prepared.sample, linkage.table, {}
    for name, value in matrices.items():
        if _has_names({name: value}):
            value = np.transpose([numeric_column(table, n) for n in np.atleast_1d(value).tolist()])
        own = _per_row(value, name, len(table), allow_gaps=True)[sample.positions]
        more[name] = _per_row(np.where(sample.linked[:, None], own, 0), name, sample.rows)
    if "predictors" in more and sample.stated.predictors:
        raise JaxlinkError("Give predictors or prior_model, not both.")

    more |= {} if unlinked is None else {"unlinked_response": unlinked}
    # The checks of a thin review count the parameters.
    terms = ["Intercept", *leaf_names(as_arrays(theta0, "theta"), "theta")[1:]]
    prepared = prepared._replace(sample=replace(sample, terms=terms))
    with quietly():
        found = analyse(_Equations(psi, theta0, data, more, max_steps), prepared)
    report = Quantities(**{name: getattr(found, name) for name in Quantities.__dataclass_fields__})
    naive = replace(found.solution.naive, report=report.naive)
    return replace(found.solution, cov=found.cov, uncorrected=naive, counts=None, report=report)


def _per_row(value: Any, name: str, rows: int, *, allow_gaps: bool = False) -> Array | np.ndarray:
    values, declared = as_array(value, name), INPUTS["predictors" if name == "covariates" else name]
    if declared.kind is Kind.MATRIX and values.ndim == 1:
        values = values[:, None]
    last = {Kind.PAIR: (2,), Kind.MATRIX: values.shape[-1:]}.get(declared.kind, ())
    if values.shape != (rows, *last) and not (declared.single and values.shape == last):
        raise JaxlinkError(f"{name} must have shape {(rows, *last)}, not {values.shape}.")
    if declared.kind is Kind.MATRIX and not (
        allow_gaps or is_tracing() or np.isfinite(values).all()
    ):
        raise JaxlinkError(f"{name} must be finite.")
    return (jnp if is_traced(values) else np).broadcast_to(values.astype(float), (rows, *last))


def _warnings_on(sample: Sample, theta0: Any) -> list[str]:
    parameters = sum(np.size(leaf) for leaf in jax.tree.leaves(theta0))
    scores = {} if sample.stated.score is None else {"score": sample.stated.score}
    return [
        *thin_review.cautions(sample, terms=parameters),
        *review_design(sample.review_pool(), scores),
    ]
