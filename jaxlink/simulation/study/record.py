"""A study in plain values: what its results are labelled with, stored with and compared by."""

import hashlib
from collections import Counter
from dataclasses import MISSING, dataclass, fields, is_dataclass
from typing import Any

import numpy as np

from jaxlink.errors import JaxlinkError
from jaxlink.methods.augmented.stored import always_stated
from jaxlink.methods.estimator import Estimator
from jaxlink.methods.registry import method_from
from jaxlink.simulation.scenario.covariates import Discrete, Drawn, Normal, Resampled
from jaxlink.simulation.scenario.files import FILES
from jaxlink.simulation.scenario.linkages import LINKAGES
from jaxlink.simulation.scenario.scenario import SETTINGS, Scenario, label_of
from jaxlink.simulation.scenario.settings import Computed
from jaxlink.simulation.study.plan import StudyPlan

# Code is never stored. A run on a stored study finds a changed function by its results.
FUNCTION = "<function>"
_NAMED = (Normal, Discrete, *LINKAGES, *FILES)
_KINDS = {
    "intercept": "curve",
    "mismatch_rates": "permuted",
    "reviews": "bands",
    "separation": "score",
    "hazard": "follow_up",
    "squares": "omitted",
}


@dataclass(frozen=True)
class ScenarioRecord:
    label: str
    terms: list[str]
    point: dict[str, Any]  # its place on the grid: a number or a few words for each axis
    settings: dict[str, Any]  # as a study file spells them
    target: list[float] | None = None  # where that is not beta

    @property
    def truth(self) -> list[float]:
        """What the estimates are held against."""
        return self.target or self.settings["beta"]


@dataclass(frozen=True)
class StudyRecord:
    seed: int
    precision: str
    reference: str | None
    methods: dict[str, dict[str, Any]]
    scenarios: list[ScenarioRecord]

    @property
    def axes(self) -> list[str]:
        return list(self.scenarios[0].point)


def record_of(plan: StudyPlan) -> StudyRecord:
    described = [_settings(scenario) for scenario in plan.scenarios]
    shown = [
        {name: label_of(scenario, name) or _brief(scenario, name, settings) for name in SETTINGS}
        for scenario, settings in zip(plan.scenarios, described, strict=True)
    ]
    names = [str(scenario.name) for scenario in plan.scenarios]
    groups = {
        name: [s for own, s in zip(names, shown, strict=True) if own == name] for name in names
    }
    varying = {
        name: [setting for setting in SETTINGS if len({each[setting] for each in group}) > 1]
        for name, group in groups.items()
    }
    axes = [setting for setting in SETTINGS if any(setting in own for own in varying.values())]
    records, seen = [], Counter[str]()
    for scenario, name, values, settings in zip(
        plan.scenarios, names, shown, described, strict=True
    ):
        place = ", ".join(f"{setting}={values[setting]}" for setting in varying[name])
        label = f"{name}: {place}" if place else name
        seen[label] += 1
        if seen[label] > 1:
            label += f" #{seen[label]}"
        point = {"design": name} if axes and len(varying) > 1 else {}
        point |= {setting: values[setting] for setting in axes}
        target = scenario.target.tolist() if scenario.omitted or scenario.files else None
        records.append(ScenarioRecord(label, scenario.terms, point, settings, target))
    methods = {label: _options(method) for label, method in plan.methods.items()}
    return StudyRecord(int(plan.seed), plan.precision, plan.reference, methods, records)


def has_functions(value: object) -> bool:
    if isinstance(value, dict):
        return any(map(has_functions, value.values()))
    return isinstance(value, str) and value == FUNCTION


def method_of(options: dict[str, Any]) -> Estimator:
    """A built-in method from its record."""
    if has_functions(options):
        raise JaxlinkError("A result folder does not keep a user's own method.")
    own = {name: value for name, value in options.items() if name != "method"}
    return type(method_from(options["method"]))(**own)


def _settings(scenario: Scenario) -> dict[str, Any]:
    """Taken from the checked process, so that two spellings of one setting are equal."""
    process = scenario.process
    settings = {"n": int(scenario.n), "beta": process.beta.tolist(), "family": process.family.name}
    if process.files is not None:
        return {"n": settings["n"], "files": _plain(process.files)}
    if process.generator is not None:
        return settings | {"generator": FUNCTION}
    optional = {
        name: getattr(process, name)
        for name in ("score", "reviewer_accuracy", "follow_up", "linkage", "omitted")
    }
    is_marginal = isinstance(scenario.false_response, str)
    return settings | {
        "covariates": _plain(process.covariates),
        "match_rate": _plain(process.match_rate),
        "false_response": "marginal" if is_marginal else _plain(process.false_mean),
        "review_rate": _plain(process.review_rate),
        "dispersion": float(process.dispersion),
        # Only where they are set, so that a study stored without them is still the same study.
        **{name: _plain(value) for name, value in optional.items() if value is not None},
    }


def _plain(value: object) -> object:
    if isinstance(value, Computed | Drawn):
        return FUNCTION
    if isinstance(value, Resampled):
        # A user's rows may be confidential, so only a digest of them is kept.
        digest = hashlib.sha256(np.ascontiguousarray(value.values, "<f8").data).hexdigest()
        return {"kind": "resampled", "rows": len(value.values), "sha256": digest}
    if not is_dataclass(value):
        return np.asarray(value).tolist()
    parts = {part.name: getattr(value, part.name) for part in fields(value)}
    kind = {"kind": type(value).__name__.lower()} if isinstance(value, _NAMED) else {}
    return kind | {name: _plain(part) for name, part in parts.items() if part is not None}


def _options(method: Estimator) -> dict[str, Any]:
    """Only those that differ from their defaults, so that a new option leaves old studies valid."""
    options: dict[str, Any] = {"method": method.name}
    for option in fields(method):
        value = getattr(method, option.name)
        if option.default is MISSING or value != option.default:
            is_plain = value is None or isinstance(value, str | int | float)
            options[option.name] = value if is_plain else FUNCTION
    options |= always_stated(method)
    if not type(method).__module__.startswith("jaxlink."):
        options["estimate"] = FUNCTION
    return options


def _brief(scenario: Scenario, name: str, settings: dict[str, object]) -> Any:
    value = settings.get(name, "none")
    if has_functions(value):
        return getattr(getattr(scenario, name), "__name__", "function")
    if isinstance(value, float):
        return float(f"{value:.12g}")
    return value if isinstance(value, int) else in_words(value)


def in_words(value: object) -> str:
    """A recorded setting on one line."""
    if isinstance(value, list):
        return f"({', '.join(map(in_words, value))})"
    if not isinstance(value, dict):
        return f"{value:.6g}" if isinstance(value, float) else str(value)
    kind = value.get("kind") or next(_KINDS[key] for key in value if key in _KINDS)
    if kind == "resampled":
        return f"resampled({value['rows']} rows, {value['sha256'][:6]})"
    parts = {name: part for name, part in value.items() if name != "kind" and np.any(part)}
    if len(set(parts.get("probs", ()))) == 1:
        del parts["probs"]
    words = (f"{name} {in_words(np.squeeze(part).tolist())}" for name, part in parts.items())
    return f"{kind}({', '.join(words)})"
