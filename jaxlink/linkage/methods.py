"""Methods by name, and the rule that an input which a method cannot use is an error."""

from collections.abc import Iterable
from dataclasses import fields, replace
from typing import Any

from jaxlink.errors import JaxlinkError
from jaxlink.linkage.augmented import Augmented
from jaxlink.linkage.baselines import Naive, Reviewed
from jaxlink.linkage.chambers import WEIGHTINGS, Chambers
from jaxlink.linkage.estimator import Estimator
from jaxlink.linkage.families import Family
from jaxlink.linkage.match_weighted import MATCH_MODELS
from jaxlink.linkage.mixture import Mixture
from jaxlink.linkage.paper import Chipperfield, Optimal

METHODS: dict[str, Estimator] = {
    method.name: method
    for method in (
        Naive(),
        Reviewed(),
        Chipperfield(),
        Optimal(),
        Augmented(),
        Mixture(),
        Chambers(),
    )
}

# What may follow a colon in a method's name, and the option that it sets.
_VARIANTS: dict[str, tuple[str, Any]] = {
    **{name: ("match_model", name) for name in MATCH_MODELS},
    **{name: ("weighting", name) for name in WEIGHTINGS},
    "audit": ("audit", True),
    "em": ("algorithm", "em"),
    "unweighted": ("weighted", False),
    "no-review": ("use_review", False),
}


def method_from(method: "str | Estimator") -> Estimator:
    """An estimator from itself, or from a name such as `optimal` or `optimal:known`."""
    if isinstance(method, Estimator):
        return method
    if isinstance(method, type):
        raise JaxlinkError(f"{method.__name__} is a class: write {method.__name__}().")
    if not isinstance(method, str):
        raise JaxlinkError(
            f"A method is a name or an estimator object, not {method!r}. "
            "Turn a function into one with jl.estimator."
        )
    name, *variants = method.strip().lower().split(":")
    if name not in METHODS:
        raise JaxlinkError(f"Unknown method {method!r}. Choose from {', '.join(METHODS)}.")
    found = METHODS[name]
    own = {option.name for option in fields(found)}
    allowed = {variant: setting for variant, setting in _VARIANTS.items() if setting[0] in own}
    for variant in variants:
        if variant not in allowed:
            choices = ", ".join(allowed) or "it has none"
            raise JaxlinkError(f"{name} has no variant {variant!r} ({choices}).")
        found = replace(found, **dict([allowed[variant]]))
    return found


def configured(
    method: Estimator, family: Family, given: Iterable[str], **options: Any
) -> Estimator:
    """The method with `options` set, once it is sure to use them and all the `given` inputs."""
    options = {name: value for name, value in options.items() if value is not None}
    given = {*given, *options}
    for name in sorted(given - method.accepts):
        users = [other.name for other in METHODS.values() if name in other.accepts]
        raise JaxlinkError(
            f"{method.name} cannot use {name} (--{name.replace('_', '-')}). "
            f"Leave it out, or choose {' or '.join(users)}."
        )
    if family.name not in method.families:
        raise JaxlinkError(
            f"{method.name} is for a {' or '.join(method.families)} response, not {family.name}. "
            "Use augmented."
        )
    if "match_prob" in given:
        model = options.get("match_model", getattr(method, "match_model", "auto"))
        if model not in ("auto", "known"):
            raise JaxlinkError("Give known match probabilities or a match model, not both.")
        if not family.is_binary:
            raise JaxlinkError("Known match probabilities π₀ and π₁ need a binomial response.")
        options["match_model"] = "known"
    if "audit_size" in given and "mismatch_rate" not in given:
        raise JaxlinkError("audit_size says how a mismatch rate was estimated: give the rate too.")
    return replace(method, **options)


def default_method(given: Iterable[str], has_review: bool) -> Estimator:
    """`augmented` where there is a review; otherwise whichever method the given inputs point to."""
    given = set(given)
    needed = given - Estimator.accepts
    if has_review and needed <= Augmented.accepts:
        return METHODS["augmented"]
    if not needed:
        return METHODS["naive"]
    for name in ("chipperfield", "chambers", "mixture"):
        if given <= METHODS[name].accepts:
            return METHODS[name]
    raise JaxlinkError(f"No one method can use {' and '.join(sorted(given))} together.")
