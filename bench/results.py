"""What a case measures, and how that stands against its targets."""

import operator
from dataclasses import dataclass, field
from statistics import median

_RELATIONS = {"≥": operator.ge, "≤": operator.le, "<": operator.lt, "=": operator.eq}


class Unavailable(Exception):
    """This machine lacks something that a case or a peer needs."""


@dataclass
class Timing:
    name: str
    setting: str
    count: int  # the data sets in one run
    seconds: list[float] = field(default_factory=list)
    compile_seconds: float | None = None
    peak_bytes: int | None = None  # of the whole process
    rise_bytes: int | None = None  # of that peak, above what was held before
    difference: tuple[float, float] | None = None  # see `agreement.difference`
    tried: dict[str, float] = field(default_factory=dict)  # the seconds under each setting


@dataclass
class Target:
    what: str
    value: float | None  # None where it could not be measured
    relation: str
    bound: float
    unit: str = "×"
    spread: tuple[float, float] | None = None
    met: bool | None = field(init=False)

    def __post_init__(self) -> None:
        holds = _RELATIONS[self.relation]
        self.met = None if self.value is None else bool(holds(self.value, self.bound))


@dataclass
class Result:
    title: str
    timings: list[Timing]
    targets: list[Target]
    notes: list[str] = field(default_factory=list)


def speedup(own: Timing, peer: Timing, at_least: float) -> Target:
    """How many times as many data sets `own` fits in a given time."""
    value, spread = _ratio(peer, own, own.count / peer.count)
    return Target(f"speed over {peer.name}", value, "≥", at_least, spread=spread)


def cost(what: str, own: Timing, base: Timing, at_most: float) -> Target:
    """How many times as long a whole run of `own` takes."""
    value, spread = _ratio(own, base, 1)
    return Target(what, value, "≤", at_most, spread=spread)


def _ratio(above: Timing, below: Timing, factor: float) -> tuple[float, tuple[float, float]]:
    """The ratio of the medians, and the range of the ratios within each round."""
    rounds = [factor * a / b for a, b in zip(above.seconds, below.seconds, strict=True)]
    return factor * median(above.seconds) / median(below.seconds), (min(rounds), max(rounds))
