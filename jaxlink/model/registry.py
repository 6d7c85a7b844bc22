"""Models by name."""

from jaxlink.errors import JaxlinkError
from jaxlink.model.glm import BINOMIAL, GAMMA, GAUSSIAN, POISSON
from jaxlink.model.model import Model

MODELS: dict[str, Model] = {model.name: model for model in (BINOMIAL, GAUSSIAN, POISSON, GAMMA)}


def model_named(name: str) -> Model:
    if not isinstance(name, str) or name.lower() not in MODELS:
        raise JaxlinkError(f"Unknown family {name!r}. Choose from {', '.join(MODELS)}.")
    return MODELS[name.lower()]
