"""Methods by name, and the rule that an input which a method cannot use is an error."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from jaxlink.errors import JaxlinkError
from jaxlink.inputs import INPUTS, RATE_INPUTS, RECORD_INPUTS, Kind, population_named
from jaxlink.methods.augmented.estimator import Augmented
from jaxlink.methods.baselines import Naive, Reviewed
from jaxlink.methods.chambers import Chambers
from jaxlink.methods.estimator import Estimator
from jaxlink.methods.lahiri_larsen import LahiriLarsen
from jaxlink.methods.mixture.estimator import Mixture
from jaxlink.methods.paper.estimators import Chipperfield, Optimal
from jaxlink.model.variables import Variables

_BUILT_IN = (Naive, Reviewed, Chipperfield, Optimal, Augmented, Mixture, Chambers)
METHODS: dict[str, Estimator] = {kind().name: kind() for kind in (*_BUILT_IN, LahiriLarsen)}
# These change what is estimated, or its variance, so no method may leave them out.
_ESSENTIAL = Estimator.accepts | RECORD_INPUTS
# What may be known of a link's errors. The default uses the best of it, and sets the rest aside.
_KNOWLEDGE = {*RATE_INPUTS, "register", "match_prob", "score", "safe", "safe_false_rate"}
_KNOWLEDGE |= {"prior_model", "predictors"}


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
    for variant in variants:
        if variant not in found.name_variants:
            choices = ", ".join(found.name_variants) or "it has none"
            raise JaxlinkError(f"{name} has no variant {variant!r} ({choices}).")
        found = replace(found, **found.name_variants[variant])
    return found


def offered(options: Collection[str]) -> list[Estimator]:
    """The methods that are worth naming to a user who gave these options."""
    return [each for each in METHODS.values() if not each.only_with or each.only_with in options]


def unusable(method: Estimator, options: Collection[str]) -> set[str]:
    """The options that the method would have to ignore."""
    own = method.accepts | ({"predictors"} if method.takes_predictors else set())
    return {name for name in options if not INPUTS[name].universal} - own


def dispensable(method: Estimator, options: Collection[str]) -> set[str]:
    """The options that it cannot use, and without which it still estimates the same thing."""
    return unusable(method, options) - _ESSENTIAL


def default_method(options: Collection[str], for_rates: Estimator | None) -> Estimator:
    """The one rule. `for_rates` is the estimand's form for a stated rate, if it has one."""
    if "review" in options:
        return Augmented()
    if "match_prob" in options:
        return Chipperfield()
    if "mismatch_rate" in options and for_rates is not None:
        return for_rates
    return Naive()


def set_aside(default: Estimator, options: Collection[str]) -> set[str]:
    """What is known of the errors, and that the default has no use for."""
    return unusable(default, options) & _KNOWLEDGE


def chosen_method(
    method: str | Estimator, model: Variables, options: Mapping[str, object]
) -> Estimator:
    """The method with its settings, once it is sure to serve the model and use every option."""
    chosen = method_from(method)
    if "stands_for" in options:
        chosen = chosen.standing_for(population_named(options["stands_for"]))
    _require_usable(chosen, options)
    if not chosen.serves_model(model):
        able = [other.name for other in offered(options) if other.serves_model(model)]
        kinds = " or ".join(chosen.families)
        raise JaxlinkError(
            f"{chosen.name} is for a {kinds} response, not {model.name}. Choose {', '.join(able)}."
        )
    settings = {
        name: value
        for name, value in options.items()
        if INPUTS[name].kind is Kind.SETTING
        and not (INPUTS[name].universal or name in {*_ESSENTIAL, "register"})
    }
    return _require_usable(chosen.with_settings(model, set(options), **settings), options)


def _require_usable(method: Estimator, options: Mapping[str, object]) -> Estimator:
    if refused := sorted(unusable(method, options)):
        name = refused[0]
        able = [other.name for other in offered(options) if not unusable(other, [name])]
        raise JaxlinkError(
            f"{method.label} cannot use {name} (--{name.replace('_', '-')}): {method.rests_on}. "
            f"Leave it out, or choose {' or '.join(able)}."
        )
    if "reviewer_accuracy" in options and not method.weighs_by_design:
        raise JaxlinkError(
            f"{method.label} takes every decision as right, so it cannot use reviewer_accuracy. "
            "Choose augmented or reviewed."
        )
    return method
