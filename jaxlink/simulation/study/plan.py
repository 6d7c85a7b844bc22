"""What a study is to run, checked before any work starts."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from jaxlink.errors import JaxlinkError, require_count
from jaxlink.escaping import listed, quoted
from jaxlink.inputs import RECORD_INPUTS
from jaxlink.methods.estimator import Estimator
from jaxlink.methods.registry import method_from
from jaxlink.simulation.scenario.scenario import Scenario
from jaxlink.simulation.study.whole_files import can_analyse

PRECISIONS = ("float64", "float32")
_DEFAULT_METHODS = ("naive", "reviewed", "chipperfield", "optimal", "augmented")
# A replicate's number is 32 bits wide when it is folded into the key.
_MOST_REPS = 2**31


@dataclass(frozen=True, eq=False)
class StudyPlan:
    """Scenarios, labelled methods and how often to run them. `jl.simulate` takes it whole."""

    scenarios: list[Scenario]
    methods: dict[str, Estimator]
    reps: int = 1000
    seed: int = 0
    precision: str = "float64"
    reference: str | None = None
    quick_compile: bool = False  # compiled quickly, which moves the last digits: never for storing

    def __post_init__(self) -> None:
        require_count(self.reps, "reps", least=1)
        require_count(self.seed, "seed", least=0)
        if self.reps > _MOST_REPS:
            raise JaxlinkError(f"reps must be at most {_MOST_REPS:,}, not {self.reps:,}.")
        if self.precision not in PRECISIONS:
            raise JaxlinkError(
                f"precision must be float64 or float32, not {quoted(self.precision)}."
            )
        reference_among(list(self.methods), self.reference)

    @property
    def estimators(self) -> tuple[Estimator, ...]:
        return tuple(self.methods.values())


def labelled_methods(given: Any, scenarios: list[Scenario]) -> dict[str, Estimator]:
    """From names, estimators or a dict of them. None gives the usual ones that suit the family."""
    if given is None:
        usual = scenarios[0].files.methods if scenarios[0].files else _DEFAULT_METHODS
        given = [name for name in usual if suits(method_from(name), scenarios)]
    if isinstance(given, Mapping):
        pairs = [(str(label), method_from(method)) for label, method in given.items()]
    else:
        several = given if isinstance(given, list | tuple) else [given]
        pairs = [(method.label, method) for method in map(method_from, several)]
    if not pairs:
        raise JaxlinkError("A study needs at least one method.")
    labels = [label for label, _ in pairs]
    for label in labels:
        if labels.count(label) > 1:
            raise JaxlinkError(
                f"Two methods are called {quoted(label)}. Drop one, or give each its own label."
            )
    return dict(pairs)


def suits(method: Estimator, scenarios: list[Scenario]) -> bool:
    return all(
        can_analyse(each.files, method)
        if each.files
        else method.serves_model(each.process.family)
        and (each.linkage is None or method.accepts >= RECORD_INPUTS)
        for each in scenarios
    )


def reference_among(labels: list[Any], chosen: str | None) -> str:
    """The method that efficiency is measured against: by default `reviewed`, or else the first."""
    if chosen is None:
        return "reviewed" if "reviewed" in labels else labels[0]
    if chosen not in labels:
        raise JaxlinkError(
            f"The reference {quoted(chosen)} is not among the methods: {listed(labels, 12)}."
        )
    return chosen
