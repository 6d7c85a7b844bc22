"""Which weights a stored study means by `augmented`. Up to 0.2.0 they were the efficient ones."""

from dataclasses import replace

from jaxlink.correction.augmented.estimator import Augmented
from jaxlink.correction.estimator import Estimator


def stated_weights(method: Estimator) -> dict[str, object]:
    """What a record must say, although it may be the default."""
    has_choice = type(method) is Augmented and method.weighted
    return {"efficient": method.efficient} if has_choice else {}  # type: ignore[attr-defined]


def with_implied_weights(options: dict[str, object]) -> dict[str, object]:
    """A record that does not say is from before there was a choice."""
    has_choice = options["method"] == "augmented" and options.get("weighted", True)
    return options | {"efficient": options.get("efficient", True)} if has_choice else options


def as_stored(method: Estimator, options: dict[str, object]) -> Estimator:
    """The method with the efficient weights, if those are what a folder holds in its place."""
    is_stored_so = stated_weights(method) and options.get("efficient")
    return replace(method, efficient=True) if is_stored_so else method  # type: ignore[call-arg]
