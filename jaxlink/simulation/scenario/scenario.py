"""A scenario: how covariates, responses, linkage errors and the review come about."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from jaxlink.errors import JaxlinkError, require_count
from jaxlink.escaping import quoted
from jaxlink.model.cox import Cox
from jaxlink.model.glm import GAUSSIAN, Family
from jaxlink.model.registry import model_named
from jaxlink.simulation.scenario.covariates import Covariates, Discrete, Drawn, Normal, numbers
from jaxlink.simulation.scenario.files import Files, Lists, RegisterSample, Survey, ThreeFiles
from jaxlink.simulation.scenario.linkages import LINKAGES, Candidates, Register, Selection
from jaxlink.simulation.scenario.process import Process, target_of, with_marginal_mean
from jaxlink.simulation.scenario.settings import (
    Bands,
    Curve,
    FollowUp,
    Omitted,
    Permuted,
    Score,
    checked_profile,
)

_MOST_ROWS = 50_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario:
    """How simulated linked data are drawn.

    A *profile* is a number, a `Curve`, a function of one link's covariates, or with `Discrete`
    covariates a number for each value.

    Args:
        n: The links in each data set.
        beta: The true coefficients, starting with the intercept. Cox's regression has none.
        covariates: `Normal`, `Discrete`, `Resampled` or a function of `(key, n)`.
        match_rate: The chance that a link is true, as a profile; or `Permuted`.
        false_response: The mean response on a false link, or its hazard ratio, as a profile.
            "marginal" takes a stranger's response.
        review_rate: The chance of review, as a profile; or `Bands`.
        family: "binomial", "gaussian", "poisson", "gamma" or "cox".
        dispersion: Of a gaussian or gamma response.
        score: A `Score`, to give each link one.
        reviewer_accuracy: The reviewers' sensitivity and specificity, which the methods are told.
        follow_up: A `FollowUp`, for Cox's regression.
        linkage: A `Register`, a `Selection` or `Candidates`, for records with no link or several.
        omitted: Terms of the truth that the formula lacks. Estimates are then held against
            `target`, and not `beta`.
        files: In place of all that, a `Survey`, `Lists`, `ThreeFiles` or a `RegisterSample`, which
            is drawn whole and analysed as a user would. Only `n` then applies.
        generator: Or a function of `(key, n)` that returns one data set as a
            dict of the arrays that `fit_batch` takes. Only `n`, `beta` and `family` then apply.
        name: Labels the results.

    Examples:
        >>> jl.Scenario(n=5000, match_rate=0.9).terms
        ['Intercept', 'x1']
        >>> jl.Scenario.design("B", n=500).n
        500
    """

    n: int = 2000
    beta: Any = (-0.5, 1.0)
    covariates: Any = field(default_factory=Normal)
    match_rate: Any = 0.8
    false_response: Any = "marginal"
    review_rate: Any = 0.1
    family: str = "binomial"
    dispersion: float = 1.0
    score: Score | None = None
    reviewer_accuracy: tuple[float, float] | None = None
    follow_up: FollowUp | None = None
    linkage: Register | Selection | Candidates | None = None
    omitted: Omitted | None = None
    generator: Callable[[Any, int], Mapping[str, Any]] | None = None
    files: Files | None = None
    name: str = "scenario"

    def __post_init__(self) -> None:
        require_count(self.n, "n", least=2)
        if not self.process.has_cells and self.n > _MOST_ROWS:
            raise JaxlinkError(f"n is {self.n:,}; rows are drawn only up to {_MOST_ROWS:,}.")

    @staticmethod
    def design(letter: str, **changes: Any) -> "Scenario":
        """A design such as A, L, S-rare, U or X-curve, with changes. The manual lists them."""
        if str(letter).upper() not in _DESIGNS:
            raise JaxlinkError(f"Unknown design {letter!r}. Choose from {', '.join(_DESIGNS)}.")
        return Scenario(**{"name": letter.upper(), **_DESIGNS[letter.upper()], **changes})

    def replace(self, **changes: Any) -> "Scenario":
        """A copy with some settings changed."""
        if refused := sorted(changes.keys() - {setting.name for setting in fields(self)}):
            raise JaxlinkError(f"A scenario has no setting {refused[0]!r}.")
        return replace(self, **changes)

    @property
    def terms(self) -> list[str]:
        if self.files is not None:
            return list(self.files.truth(self.n))
        first = ["Intercept"] if self.process.family.takes_intercept else []
        return [*first, *(f"x{i + 1}" for i in range(len(self.beta) - len(first)))]

    @cached_property
    def target(self) -> np.ndarray:
        """What a perfect linkage gives in a very large file: `beta`, if nothing is omitted."""
        return target_of(self.process)

    @cached_property
    def process(self) -> Process:
        """The checked settings as arrays, so that changing a number does not recompile."""
        if self.files is not None:
            return self._of_files()
        family, beta = model_named(self.family), numbers(self.beta, "beta")
        if beta.ndim != 1 or not len(beta):
            raise JaxlinkError("beta must be a list of numbers, starting with the intercept.")
        if self.generator is not None:
            if not callable(self.generator):
                raise JaxlinkError("generator must be a function of (key, n).")
            return Process(beta, family=family, generator=self.generator)
        if not isinstance(family, Family | Cox):
            raise JaxlinkError(f"Data for {family.name} must come from a generator.")
        covariates = _checked_covariates(self.covariates)
        if len(beta) != (needed := covariates.width + family.takes_intercept):
            raise JaxlinkError(
                f"beta has {len(beta)} numbers, but {'an' if family.takes_intercept else 'no'} "
                f"intercept and {covariates.width} covariate(s) need {needed}."
            )
        if not isinstance(self.follow_up, FollowUp | None) or (
            self.follow_up and isinstance(family, Family)
        ):
            raise JaxlinkError("follow_up must be a FollowUp, and needs family='cox'.")
        follow_up = None if isinstance(family, Family) else (self.follow_up or FollowUp()).checked()
        has_dispersion = isinstance(family, Family) and family.has_dispersion
        dispersion = numbers(self.dispersion, "dispersion")
        if dispersion.ndim or dispersion <= 0 or not (has_dispersion or dispersion == 1):
            raise JaxlinkError("dispersion must be positive, and 1 for binomial, poisson and cox.")
        match_rate: Any
        if isinstance(self.match_rate, Permuted):
            match_rate = self.match_rate.checked()
        else:
            match_rate = checked_profile(self.match_rate, "match_rate", covariates, *_ABOVE_ZERO)
        review: dict[str, Any] = {**self._review(covariates), "follow_up": follow_up}
        review["linkage"] = self._linkage(covariates, family)
        review["omitted"] = self._omitted(covariates)
        process = Process(
            beta, covariates, match_rate, dispersion=dispersion, family=family, **review
        )
        if isinstance(self.false_response, str) and self.false_response == "marginal":
            return with_marginal_mean(process).checked()
        if isinstance(match_rate, Permuted):
            raise JaxlinkError("false_response cannot be set where responses are permuted.")
        allowed = _FALSE_MEANS.get(family.name, (lambda mean: mean > 0, "positive"))
        false_mean = checked_profile(self.false_response, "false_response", covariates, *allowed)
        return replace(process, false_mean=false_mean).checked()

    def _of_files(self) -> Process:
        if not isinstance(self.files, Files):
            raise JaxlinkError("files must be a Survey, Lists, ThreeFiles or a RegisterSample.")
        for setting in fields(Scenario):
            own = getattr(self, setting.name)
            usual = Normal() if setting.name == "covariates" else setting.default
            if setting.name not in ("n", "files", "name") and repr(own) != repr(usual):
                raise JaxlinkError(f"With files, {setting.name} has no use: they have their own.")
        truth = np.array([*self.files.truth(self.n).values()], float)
        return Process(truth, family=GAUSSIAN, files=self.files.checked())

    def _omitted(self, covariates: Covariates) -> Omitted | None:
        if self.omitted is None:
            return None
        if not isinstance(self.omitted, Omitted) or isinstance(self.match_rate, Permuted):
            raise JaxlinkError("omitted must be an Omitted, without Permuted.")
        return self.omitted.checked(covariates)

    def _linkage(self, covariates: Covariates, family: Cox | Family) -> Any:
        if self.linkage is None:
            return None
        if not isinstance(self.linkage, LINKAGES) or isinstance(self.match_rate, Permuted):
            raise JaxlinkError(
                "linkage must be a Register, a Selection or Candidates, without Permuted."
            )
        for name in self.linkage.replaces:
            if not np.array_equal(getattr(self, name), getattr(Scenario, name)):
                raise JaxlinkError(f"A {type(self.linkage).__name__} has no use for {name}.")
        return self.linkage.checked(covariates, family)

    def _review(self, covariates: Covariates) -> dict[str, Any]:
        rate, accuracy = self.review_rate, self.reviewer_accuracy
        if not isinstance(self.score, Score | None):
            raise JaxlinkError("score must be a Score, such as Score(separation=2.5).")
        found: dict[str, Any] = {"score": self.score and self.score.checked(covariates)}
        if accuracy is not None:
            found["reviewer_accuracy"] = pair = numbers(accuracy, "reviewer_accuracy")
            if pair.shape != (2,) or pair.max() > 1 or pair.sum() <= 1:
                raise JaxlinkError(
                    "reviewer_accuracy must be a sensitivity and a specificity of at most 1, which "
                    "add up to more than 1."
                )
        if not isinstance(rate, Bands):
            return found | {
                "review_rate": checked_profile(rate, "review_rate", covariates, *_PROBABILITY)
            }
        bands = rate.checked()
        if isinstance(self.match_rate, Permuted):
            raise JaxlinkError("review_rate cannot be Bands where responses are permuted.")
        if len(bands.cuts) and self.score is None:
            raise JaxlinkError("review_rate has cuts, so the scenario needs a score.")
        return found | {"review_rate": bands, "accepts_unseen": not bands.reviews.all()}

    def __getstate__(self) -> dict[str, Any]:
        return {setting.name: getattr(self, setting.name) for setting in fields(self)}


def _checked_covariates(covariates: Any) -> Covariates:
    if isinstance(covariates, Covariates):
        return covariates.checked()
    if callable(covariates):
        return Drawn(covariates)
    raise JaxlinkError("covariates must be Normal, Discrete, Resampled or a function of (key, n).")


_ABOVE_ZERO = (lambda rate: (rate > 0) & (rate <= 1), "above 0 and at most 1")
_PROBABILITY = (lambda rate: (rate >= 0) & (rate <= 1), "between 0 and 1")
_FALSE_MEANS: dict[str, tuple[Any, str]] = {
    "binomial": _PROBABILITY,
    "gaussian": (np.isfinite, "finite"),
}

_SURVIVAL = {
    "family": "cox",
    "n": 4000,
    "beta": (0.7, -0.5),
    "covariates": Normal(1, binary=(0.4,)),
    "match_rate": Curve(1.9, (-0.6, 0)),
}
_COHORT = {"n": 20_000, "covariates": Normal(1, binary=(0.3,)), "review_rate": 0.2}
# Survivors are falsely linked at 1% where x2 is 0, and at 5% where it is 1.
_REGISTER = _COHORT | {"linkage": Register(Curve(np.log(1 / 99), (0, np.log(99 / 19))))}
_INEXACT = {
    "n": 40_000,
    "beta": (-1, 0.7, 0.5),
    "covariates": Normal(1, binary=(0.5,)),
    "score": Score(3.0),
    "review_rate": Bands(500),
}
_INTERACTION = _INEXACT | {"omitted": Omitted((), -0.4), "match_rate": Curve(3.9, (0, -2.2))}
_CURVE = _INEXACT | {"omitted": Omitted(-0.25), "match_rate": Curve(2.6, -0.8)}
_DESIGNS: dict[str, dict[str, Any]] = {
    "A": {"match_rate": 0.8, "false_response": 0.4},
    "B": {"match_rate": Curve(1.5, -1.0), "false_response": 0.4},
    "C": {"match_rate": 0.95, "false_response": 0.4},
    "D": {"match_rate": Curve(1.5, -0.5), "false_response": Curve(-0.4, 0.6)},
    "E": {"covariates": Discrete((-2, -1, 0, 1, 2)), "match_rate": (0.95, 0.9, 0.8, 0.6, 0.4)},
    "H": {"match_rate": Curve(2.5, quadratic=-1.2), "false_response": Curve(-0.3, -0.8)},
    "S": _SURVIVAL,
    "S-RARE": _SURVIVAL | {"n": 10_000, "review_rate": 0.05, "follow_up": FollowUp(0.08)},
    "S-HOSTILE": _SURVIVAL
    | {"match_rate": Curve(2.5, quadratic=(-1.2, 0)), "false_response": Curve(0, (-0.6, 0))},
    "U": _REGISTER | {"beta": (-2.5, 0.6, 0.5)},
    "U-COX": _REGISTER | {"family": "cox", "beta": (0.6, 0.5), "follow_up": FollowUp(0.05)},
    "W": _COHORT | {"n": 10_000, "beta": (-0.5, 0.6, 0.5), "linkage": Selection()},
    "P": {"n": 12_000, "match_rate": Curve(2.5, -0.5), "score": Score(), "linkage": Candidates()},
    "X-INTERACTION": _INTERACTION,
    "X-CURVE": _CURVE,
    "X-GAUSSIAN": _CURVE | {"family": "gaussian", "beta": (0, 0.7, 0.5), "omitted": Omitted(-0.2)},
    "X-COX": _INTERACTION | {"family": "cox", "n": 20_000, "beta": (0.7, 0.5)},
    "M": {"n": 4000, "files": Survey()},
    "N2": {"n": 20_000, "files": Lists()},
    "N3": {"n": 20_000, "files": Lists((0.5, 0.3, 0.3), dependence=0.7)},
    "T": {"n": 20_000, "files": ThreeFiles()},
    "R": {"files": RegisterSample()},
    "L": {
        "n": 40_000,
        "beta": (-2, 0.7, 0.5),
        "covariates": Normal(1, binary=(0.3,)),
        "match_rate": Curve(np.log(0.95 / 0.05) + 0.3, (-0.4, -0.5)),
        "score": Score(2.5),
        "review_rate": Bands(300, cuts=(0.5, 1.5, 2.5)),
    },
}


# A grid: one scenario for every combination of some settings.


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
