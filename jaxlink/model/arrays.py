"""One data set as plain arrays with rows first, the form that `fit_batch` and generators use."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from jaxlink.inputs import FIELDS, INPUTS, Input, Kind
from jaxlink.linkage.further import FURTHER_ARRAYS
from jaxlink.linkage.survey import SURVEY_ARRAYS
from jaxlink.model.links import Links
from jaxlink.model.variables import Variables
from jaxlink.runtime.sharing import once

ARRAYS = {
    "x": Input(Kind.MATRIX, "the design"),
    "y": Input(Kind.NUMBER, "the response", field="response"),
    "cell": Input(Kind.GROUP, "the same code for the same x"),
    "order": Input(Kind.GROUP, "the rows as the model sorts them"),
    "stratum_units": Input(Kind.NUMBER, "see `Survey`"),
    "on_margins": Input(Kind.MATRIX, "see `Survey`"),
    "with_margins": Input(Kind.MATRIX, "see `Survey`"),
    "own": Input(Kind.MATRIX, "the records' own columns"),
    "own_levels": Input(Kind.MATRIX, "and their dummies"),
    "pilot_x": Input(Kind.MATRIX, "the design of a pilot fit"),
    "stranger_mean": Input(Kind.NUMBER, "of the response, in a register's block"),
    **dict.fromkeys(FURTHER_ARRAYS, Input(Kind.MATRIX, "of each further link")),
    **{name: INPUTS[name] for name in FIELDS},
}
_WHEN_UNLINKED = {"y": "unlinked_response", "offset": "unlinked_offset"}
# What an unlinked record must state for itself. Its other values are a link's, and never count.
OWN_TO_A_RECORD = frozenset(
    {"review", "weights", "sampling_weights", "cluster", "record", "linked", "link_predictors"}
    | {
        "unlinked_response",
        "unlinked_offset",
        "where",
        "own",
        "own_levels",
        *SURVEY_ARRAYS,
        *FURTHER_ARRAYS,
    }
)


class Facts(NamedTuple):
    """The static fields of Links."""

    family: Variables
    has_intercept: bool
    unequal_review: bool
    many_links: bool = False
    most_reviewed: int | None = None
    pilot_family: Variables | None = None
    subgroup_is_brought: bool = False
    brings_covariates: bool = False


def links_from_arrays(arrays: Mapping[str, Any], *, rows_last: bool = False, **more: Any) -> Links:
    """A single number stands for every link. `more` are other fields of Links."""
    fields: dict[str, Any] = {}
    for name, values in {"x": arrays["x"], "weights": 1.0, **arrays}.items():
        kind = ARRAYS[name].kind
        values = once(jnp.asarray, values, int if kind is Kind.GROUP else float)
        if kind in (Kind.MATRIX, Kind.PAIR) or values.ndim > 1:
            values = values if rows_last else values.T
        else:
            values = once(jnp.broadcast_to, values, fields["x"].shape[-1:])
        fields[ARRAYS[name].field or name] = values
    match_prob = fields.pop("match_prob", None)
    links = Links(**fields, **more)
    return links if match_prob is None else links.with_match_probs(*match_prob)


def with_stand_ins(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Fill what unlinked records lack, so that no NaN reaches a sum in which they do not count."""
    found, unlinked = dict(arrays), arrays["linked"] == 0
    own = OWN_TO_A_RECORD | ({"x", "offset"} if "unlinked_response" in arrays else set())
    if "unlinked_response" not in arrays:
        found["own"] = _known_when_unlinked(arrays.get("own", arrays["x"]), unlinked)
    for name, values in arrays.items():
        if not jnp.ndim(values):
            continue
        rows = unlinked.reshape(-1, *[1] * (values.ndim - 1))
        if (stated := arrays.get(_WHEN_UNLINKED.get(name, ""))) is not None:
            found[name] = jnp.where(rows, stated, values)
        elif name not in own:
            # From a link that is not safe, since only a safe one may have no chance of review.
            source = jnp.argmin(2 * unlinked + (arrays.get("safe", 0) == 1))
            stand_in = 0 if name == "safe" else values[source]
            found[name] = jnp.where(rows & (name != "strata"), stand_in, values)
    return found


def _known_when_unlinked(columns: Any, unlinked: Any) -> Any:
    """With zeros for those that are blank there, or filled with one value: a link brings them."""
    rows = unlinked[:, None]
    spread = jnp.where(rows, columns, -jnp.inf).max(0) - jnp.where(rows, columns, jnp.inf).min(0)
    return jnp.where((spread > 0) | ~unlinked.any(), columns, 0)
