"""A grid: one scenario for every combination of some settings."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from itertools import product
from typing import Any

from jaxlink.errors import JaxlinkError
from jaxlink.escaping import quoted
from jaxlink.scenario.scenario import Scenario

SETTINGS: tuple[str, ...] = tuple(
    setting.name for setting in fields(Scenario) if setting.name != "name"
)
GENERATOR_SETTINGS = ("n", "beta", "family", "generator")


@dataclass(frozen=True, eq=False, kw_only=True)
class GridPoint(Scenario):
    """A scenario that remembers the label of each value that its grid gave one."""

    labelled: Mapping[str, tuple[str, Any]] = field(default_factory=dict, repr=False)


def grid(base: Any, **settings: Iterable[Any] | Mapping[str, Any]) -> list[Scenario]:
    """Make a scenario for every combination of some settings. The last setting varies fastest.

    Args:
        base: A scenario, a design's letter, or a list of them.
        **settings: A list of values for each. A dict labels its values, as in
            `match_rate={"flat": 0.8, "falling": Curve(1.5, -1)}`.

    Returns:
        The scenarios, for `simulate`.

    Examples:
        >>> [scenario.n for scenario in jl.grid("E", n=[500, 2000], review_rate=[0.05, 0.2])]
        [500, 500, 2000, 2000]
    """
    levels = {name: _levels(name, values) for name, values in settings.items()}
    return [
        _point(scenario, dict(zip(levels, chosen, strict=True)))
        for scenario in scenarios_from(base)
        for chosen in product(*levels.values())
    ]


def scenarios_from(given: object) -> list[Scenario]:
    """A flat list from a scenario, a design letter, or lists of them."""
    if isinstance(given, Scenario):
        return [given]
    if isinstance(given, str) and given.lower().endswith(".toml"):
        raise JaxlinkError(f"Read a study file first: jl.read_study({quoted(given)}).")
    if isinstance(given, str):
        return [Scenario.design(given)]
    if not isinstance(given, list | tuple) or not given:
        raise JaxlinkError(
            f"Give a Scenario, a design letter, a grid or a list of them, not {quoted(given)}."
        )
    return [scenario for each in given for scenario in scenarios_from(each)]


def label_of(scenario: Scenario, setting: str) -> str | None:
    """The label that a grid gave this setting, unless the value was replaced since."""
    label, value = getattr(scenario, "labelled", {}).get(setting, (None, None))
    return label if value is getattr(scenario, setting) else None


def _levels(name: str, values: Any) -> list[tuple[str | None, Any]]:
    if name not in SETTINGS:
        raise JaxlinkError(f"A grid cannot vary {quoted(name)}. Choose from {', '.join(SETTINGS)}.")
    levels: list[tuple[str | None, Any]] = []
    if isinstance(values, Mapping):
        levels = [(str(label), value) for label, value in values.items()]
    elif isinstance(values, Iterable) and not isinstance(values, str):
        levels = [(None, value) for value in values]
    if not levels:
        raise JaxlinkError(f"{name} needs a list of one or more values, not {quoted(values)}.")
    return levels


def _point(base: Scenario, chosen: dict[str, tuple[str | None, object]]) -> Scenario:
    settings = {setting.name: getattr(base, setting.name) for setting in fields(base)}
    settings |= {name: value for name, (_, value) in chosen.items()}
    idle = sorted(chosen.keys() - set(GENERATOR_SETTINGS))
    if idle and settings["generator"] is not None:
        raise JaxlinkError(f"A grid over {idle[0]} changes nothing where there is a generator.")
    labelled = {name: level for name, level in chosen.items() if level[0] is not None}
    settings["labelled"] = {**settings.get("labelled", {}), **labelled}
    return GridPoint(**settings)
