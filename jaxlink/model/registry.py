"""Models by name."""

from collections.abc import Mapping
from typing import Any

from jaxlink.errors import JaxlinkError
from jaxlink.inputs import INPUTS, Kind
from jaxlink.model.cox import COX
from jaxlink.model.glm import BINOMIAL, GAMMA, GAUSSIAN, POISSON
from jaxlink.model.model import Model
from jaxlink.model.variables import Variables

_BUILT_IN = (BINOMIAL, GAUSSIAN, POISSON, GAMMA, COX)
MODELS: dict[str, Model] = {model.name: model for model in _BUILT_IN}


def model_named(name: str) -> Model:
    if not isinstance(name, str) or name.lower() not in MODELS:
        raise JaxlinkError(f"Unknown family {name!r}. Choose from {', '.join(MODELS)}.")
    return MODELS[name.lower()]


def settled_model(
    model: Variables, parts: int, options: Mapping[str, object]
) -> tuple[Any, dict[str, Any]]:
    """The model with its own settings, and the options that are left for the method."""
    own = {name: value for name, value in options.items() if INPUTS[name].of_model}
    if refused := sorted(own.keys() - model.options):
        raise JaxlinkError(f"A {model.name} model has no {refused[0]}.")
    settings = {name: value for name, value in own.items() if INPUTS[name].kind is Kind.SETTING}
    left = {name: value for name, value in options.items() if name not in settings}
    return model.with_options(parts, **settings), left
