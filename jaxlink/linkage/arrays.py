"""One data set as plain arrays with rows first, the form that `fit_batch` and generators use."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxlink.linkage.families import Family
from jaxlink.linkage.links import Links

# Each array's name, and the field of Links that it fills.
FIELDS = {
    "x": "x",
    "y": "response",
    "review": "review",
    "review_prob": "review_prob",
    "match_prob": "match_prob",
    "weights": "frequency",
    "sampling_weights": "sampling_weight",
    "offset": "offset",
    "predictors": "predictors",
    "safe": "safe",
    "mismatch_rate": "mismatch_rate",
    "audit_size": "audit_size",
    "cluster": "cluster",
    "block": "block",
    "cell": "cell",
}
_CODES = ("cluster", "block", "cell")
_MATRICES = ("x", "predictors", "match_prob")


class Facts(NamedTuple):
    """The static fields of Links."""

    family: Family
    has_intercept: bool
    unequal_review: bool


def links_from_arrays(arrays: Mapping[str, Any], *, rows_last: bool = False, **more: Any) -> Links:
    """A single number stands for every link. `more` are other fields of Links."""
    rows = jnp.shape(arrays["y"])
    fields: dict[str, Any] = {}
    for name, values in {"weights": 1.0, **arrays}.items():
        values = jnp.asarray(values, int if name in _CODES else float)
        if name in _MATRICES:
            fields[FIELDS[name]] = values if rows_last else values.T
        else:
            fields[FIELDS[name]] = jnp.broadcast_to(values, rows)
    match_prob = fields.pop("match_prob", None)
    links = Links(**fields, **more)
    return links if match_prob is None else links.with_match_probs(*match_prob)


def rules(family: Family) -> dict[str, tuple[Any, str]]:
    """For each input that has a range: a test for NumPy or JAX arrays, and the range in words."""
    finite = float("inf")
    return {
        "y": (family.allows, family.support),
        "review": (lambda r: (r == 0) | (r == 1) | (r != r), "1, 0, or missing if not reviewed"),
        "review_prob": (lambda p: (p > 0) & (p <= 1), "above 0 and at most 1"),
        "match_prob": (lambda p: (p >= 0) & (p <= 1), "between 0 and 1"),
        "weights": (lambda w: (w >= 0) & (w < finite) & (w == w.round()), _FREQUENCY),
        "sampling_weights": (lambda w: (w >= 0) & (w < finite), "a number of at least 0"),
        "safe": (lambda s: (s == 0) | (s == 1), "1 or 0"),
        "mismatch_rate": (lambda r: (r >= 0) & (r < 1), "at least 0 and below 1"),
        "audit_size": (lambda m: (m >= 1) & (m < finite), "at least 1"),
    }


_FREQUENCY = "a whole number of at least 0 (for survey weights, use sampling_weights)"


def broken_rules(arrays: Mapping[str, Array], family: Family) -> dict[str, Array]:
    """For each input with a range, which of its values lie outside it."""
    broken = {}
    for name, (allows, _) in rules(family).items():
        if name in arrays:
            broken[name] = ~allows(arrays[name])
    if "review_prob" in broken and "review" in arrays:
        # A link that was not reviewed needs no probability.
        unknown = arrays["review_prob"] != arrays["review_prob"]
        broken["review_prob"] = broken["review_prob"] & ~(
            unknown & (arrays["review"] != arrays["review"])
        )
    return broken
