"""The rows of a linkage, as the data of a user's estimating function."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from jaxlink.correction.estimator import Estimator
from jaxlink.engine.psi.arguments import as_arrays, leading_shape
from jaxlink.engine.psi.counts import row_codes
from jaxlink.engine.psi.problem import Psi, tracing_errors
from jaxlink.engine.psi.solution import leaf_names
from jaxlink.errors import JaxlinkError
from jaxlink.estimand.own import shaped_like
from jaxlink.fitting.counted import Clue
from jaxlink.fitting.groups import MOST_DUMMIES, groups_of
from jaxlink.fitting.prepare import Prepared, prepare
from jaxlink.fitting.request import listing
from jaxlink.inputs import TRUE_LINKS, Input, Kind
from jaxlink.io.columns import find_column
from jaxlink.linkage.described import Described
from jaxlink.linkage.linkage import Linkage
from jaxlink.linkage.origins import Origins
from jaxlink.runtime.precision import as_float, working_precision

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
