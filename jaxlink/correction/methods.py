"""Methods by name, and the rule that an input which a method cannot use is an error."""

from collections.abc import Collection, Mapping
from dataclasses import replace

from jaxlink.correction.augmented.estimator import Augmented
from jaxlink.correction.baselines import Naive, Reviewed
from jaxlink.correction.chambers import Chambers
from jaxlink.correction.estimator import Estimator
from jaxlink.correction.lahiri_larsen import LahiriLarsen
from jaxlink.correction.mixture.estimator import Mixture
from jaxlink.correction.paper.estimators import Chipperfield, Optimal
from jaxlink.errors import JaxlinkError
from jaxlink.inputs import INPUTS, RECORD_INPUTS, SURVEY_INPUTS, Kind
from jaxlink.model.model import Model

_BUILT_IN = (Naive, Reviewed, Chipperfield, Optimal, Augmented, Mixture, Chambers)
METHODS: dict[str, Estimator] = {kind().name: kind() for kind in (*_BUILT_IN, LahiriLarsen)}
# Options that only a method which weighs by the review's design can use.
_BY_DESIGN = {"score", "reviewer_accuracy", "unsure", "safe_false_rate"} | (
    RECORD_INPUTS - {"linked"}
)
# These change what is estimated, or its variance, so no method may leave them out.
_ESSENTIAL = Estimator.accepts | RECORD_INPUTS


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


def rests_on_design(options: Collection[str]) -> bool:
    return not _BY_DESIGN.isdisjoint(options)


def chosen_method(
    method: str | Estimator | None, model: Model, options: Mapping[str, object]
) -> Estimator:
    """The method, or else the default, once it is sure to serve the model and use every option."""
    chosen = default_method(options) if method is None else method_from(method)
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
        if INPUTS[name].kind is Kind.SETTING and name not in {*_ESSENTIAL, "register"}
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


def default_method(options: Collection[str], optional: Collection[str] = ()) -> Estimator:
    """`augmented` where there is a review; otherwise whichever method the given inputs point to.

    If no method can use them all, those that are `optional` may go unused.
    """
    given = {"prior_model" if name == "predictors" else name for name in options}
    first = "augmented" if "review" in given else "naive"
    # Safe links alone point to the mixture, whose levels they anchor.
    if "safe" in given and not rests_on_design(given):
        first = "mixture"
    if "record" in given and "review" not in given:
        first = "lahiri_larsen"
    # For clusters and survey weights chambers has only its least efficient form.
    is_plain = not given & SURVEY_INPUTS
    by_rate = ["chambers", "mixture"][:: 1 if is_plain else -1]
    for method in (METHODS[name] for name in (first, "chipperfield", *by_rate, "augmented")):
        lacks_review = method.needs_review and not given & {"review", "match_prob"}
        if not unusable(method, given) and not (lacks_review and optional):
            return method
    best = {"review": ["augmented"], "record": ["lahiri_larsen"], "mismatch_rate": by_rate}
    names = [name for option in best if option in given for name in best[option]]
    for method in (METHODS[name] for name in (*names, "naive")):
        if unusable(method, given) <= dispensable(method, optional):
            return method
    clashing = " and ".join(sorted(name for name in given if not INPUTS[name].universal))
    raise JaxlinkError(
        f"No one method can use {clashing} together: they belong to different models of how the "
        "errors arose. Leave some out, or put them in a Linkage, of which each method uses its own."
    )
