"""Scenarios that are drawn as whole files, and analysed by the function that a user would call."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from itertools import combinations
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
import pandas as pd

from jaxlink.core.estimates import Estimates
from jaxlink.errors import JaxlinkError
from jaxlink.linkage.linkage import Linkage
from jaxlink.methods.estimator import Estimator
from jaxlink.population.means import mean
from jaxlink.population.size import population_size
from jaxlink.regression.fit import fit
from jaxlink.simulation.scenario.covariates import numbers

Random = np.random.RandomState  # Its streams never change, so a stored study can be extended.
_SHARES = ("match_rate", "match_rates", "link_rate", "chances", "false_rate", "missed_rate")
_CLUSTER_SIZE = 10


class DrawnFile(NamedTuple):
    table: pd.DataFrame
    beside: Any = None  # what else the analyst is told


@dataclass(frozen=True, eq=False)
class Files(ABC):
    methods: ClassVar[tuple[str, ...]] = ("naive", "reviewed", "augmented")

    @abstractmethod
    def truth(self, n: int) -> dict[str, float]: ...

    @abstractmethod
    def draw(self, random: Random, n: int) -> DrawnFile: ...

    @abstractmethod
    def analyse(self, drawn: DrawnFile, method: Estimator) -> Estimates: ...

    def checked(self) -> Self:
        found = {}
        for setting in fields(self):
            name, shapes = f"files.{setting.name}", {np.asarray(setting.default).shape}
            value = found[setting.name] = numbers(getattr(self, setting.name), name)
            if value.shape not in ({(2,), (3,)} if setting.name == "chances" else shapes):
                raise JaxlinkError(f"{name} must be like {setting.default}, not {value.tolist()}.")
            if setting.name in _SHARES and not np.all((value >= 0) & (value <= 1)):
                raise JaxlinkError(f"{name} must lie between 0 and 1.")
            if setting.name == "reviews" and (value < 1 or value % 1):
                raise JaxlinkError(f"{name} must be a whole number of at least 1.")
        return replace(self, **found)


@dataclass(frozen=True, eq=False)
class Survey(Files):
    """For a scenario: the mean of y = 10 + 2x + noise, in a stratified sample of clusters.

    Args:
        match_rate: The chance of a true link where x is 0.
        slope: That of its log odds on x. The methods are told that x matters, as `link_model`.
        link_rate: The chance that any other record gets a false link.
        separation: Of the score, as in `Score`.
        reviews: How many links are reviewed.

    Examples:
        >>> jl.Scenario(n=4000, files=jl.Survey(slope=-0.5)).terms
        ['mean']
    """

    match_rate: Any = 0.8
    slope: Any = -1.0
    link_rate: Any = 0.7
    separation: Any = 2.5
    reviews: Any = 400

    def truth(self, n: int) -> dict[str, float]:
        return {"mean": 10}

    def draw(self, random: Random, n: int) -> DrawnFile:
        x, cluster = random.normal(size=n), np.arange(n) // _CLUSTER_SIZE
        y = 10 + 2 * x + random.normal(size=n) + random.normal(0, 0.5, n)[cluster]
        is_true = _happens(random, self.match_rate, self.slope * x)
        is_linked = is_true | (random.random_sample(n) < self.link_rate)
        links = _reviewed(random, is_true[is_linked], self).set_axis(np.flatnonzero(is_linked))
        links["y"] = np.where(is_true, y, random.permutation(y))[is_linked]
        design = {"cluster": cluster, "stratum": cluster % 4, "weight": 20 + 5 * (cluster % 4)}
        return DrawnFile(pd.DataFrame({"x": x, "linked": 1 * is_linked, **design}).join(links))

    def analyse(self, drawn: DrawnFile, method: Estimator) -> Estimates:
        links = Linkage(drawn.table, review="is_match", score="score", linked="linked")
        links = Linkage(links, sampling_weights="weight", cluster="cluster")
        link_model = "~ x" if method.is_correction else None
        return mean("y", links, method=method, sampling_strata="stratum", link_model=link_model)


@dataclass(frozen=True, eq=False)
class Lists(Files):
    """For a scenario: the size of a population of `n`, from two or three linked lists.

    Args:
        chances: Of being on each list.
        dependence: What being on the first list adds to the log odds of being on the second. With
            three lists the model allows for it. With two it cannot.
        false_rate: The share of links that are false.
        missed_rate: The share of true pairs that are not linked. The corrections are told it.
        separation: Of the score, as in `Score`.
        reviews: How many links of each pair of lists are reviewed.

    Examples:
        >>> jl.Scenario(n=20_000, files=jl.Lists(chances=(0.5, 0.3, 0.3))).target.tolist()
        [20000.0]
    """

    chances: Any = (0.6, 0.4)
    dependence: Any = 0.0
    false_rate: Any = 0.13
    missed_rate: Any = 0.04
    separation: Any = 2.5
    reviews: Any = 300

    def truth(self, n: int) -> dict[str, float]:
        return {"size": n}

    def draw(self, random: Random, n: int) -> DrawnFile:
        on: dict[str, np.ndarray] = {}
        for name, chance in zip("abc", self.chances, strict=False):
            shift = self.dependence * on["a"] if name == "b" else np.zeros(n)
            on[name] = _happens(random, chance, shift)
        tables = [self._pairs(random, on, names) for names in combinations(on, 2)]
        table = pd.concat(tables, ignore_index=True).astype(dict.fromkeys(on, "Int64"))
        return DrawnFile(table, {name: own.sum() for name, own in on.items()})

    def _pairs(self, random: Random, on: dict[str, Any], names: tuple[str, str]) -> pd.DataFrame:
        is_paired = on[names[0]] & on[names[1]]
        is_paired &= random.random_sample(len(is_paired)) >= self.missed_rate
        free = {name: random.permutation(np.flatnonzero(on[name] & ~is_paired)) for name in names}
        false = random.negative_binomial(max(is_paired.sum(), 1), max(1 - self.false_rate, 1e-3))
        false = min(false, *map(len, free.values()))
        pairs = {name: np.append(np.flatnonzero(is_paired), free[name][:false]) for name in names}
        return _reviewed(random, pairs[names[0]] == pairs[names[1]], self).assign(**pairs)

    def analyse(self, drawn: DrawnFile, method: Estimator) -> Estimates:
        tables = [
            drawn.table[[*names, "is_match", "score"]].dropna(subset=list(names))
            for names in combinations(drawn.beside, 2)
        ]
        model = "a*b + c" if self.dependence else "a + b + c"
        return population_size(
            [Linkage(table, review="is_match", score="score") for table in tables],
            drawn.beside,
            model=model if len(tables) > 1 else None,
            method=method,
            missed_rate=float(self.missed_rate) if method.is_correction else None,
        )


@dataclass(frozen=True, eq=False)
class ThreeFiles(Files):
    """For a scenario: y = x + 2z + noise, where y and z each came by a link of their own.

    Args:
        match_rates: The chance that each link is true, where x is 0.
        slope: That of the first link's log odds on x.
        separation: Of both scores, as in `Score`.
        reviews: How many rows are reviewed for each link, in separate draws.

    Examples:
        >>> jl.Scenario(files=jl.ThreeFiles(reviews=200)).terms
        ['Intercept', 'x', 'z']
    """

    match_rates: Any = (0.9, 0.85)
    slope: Any = -0.5
    separation: Any = 2.5
    reviews: Any = 500

    def truth(self, n: int) -> dict[str, float]:
        return {"Intercept": 0, "x": 1, "z": 2}

    def draw(self, random: Random, n: int) -> DrawnFile:
        x, z, noise = random.normal(size=(3, n))
        table, brought = pd.DataFrame({"x": x}), {"y": x + 2 * z + noise, "z": z}
        for name, rate, slope in zip(brought, self.match_rates, (self.slope, 0), strict=True):
            is_true = _happens(random, rate, slope * x)
            table[name] = np.where(is_true, brought[name], random.permutation(brought[name]))
            table = table.join(_reviewed(random, is_true, self).add_prefix(f"{name}_"))
        return DrawnFile(table)

    def analyse(self, drawn: DrawnFile, method: Estimator) -> Estimates:
        links = Linkage(drawn.table, review="y_is_match", score="y_score")
        links = links.also(review="z_is_match", score="z_score")
        return fit("y ~ x + z", links, family="gaussian", method=method)


@dataclass(frozen=True, eq=False)
class RegisterSample(Files):
    """For a scenario: y = 1 + 2x + noise, in a weighted sample of a register's upper half by x.

    A false link brings the response of anyone in the register, which is twenty times the sample.

    Args:
        false_rate: The share of links that are false. `chambers` is told it.
        link_rate: The share of the sample that has a link.

    Examples:
        >>> jl.Scenario(files=jl.RegisterSample(false_rate=0.1)).terms
        ['Intercept', 'x']
    """

    false_rate: Any = 0.15
    link_rate: Any = 0.85
    methods = ("naive", "chambers")

    def truth(self, n: int) -> dict[str, float]:
        return {"Intercept": 1, "x": 2}

    def draw(self, random: Random, n: int) -> DrawnFile:
        x = random.normal(size=20 * n)
        y, size = 1 + 2 * x + random.normal(size=len(x)), (x > 0) * (1 + (x > 1))
        rows = random.choice(len(x), n, replace=False, p=size / size.sum())
        is_false, is_linked = random.random_sample((2, n)) < [[self.false_rate], [self.link_rate]]
        brought = y[np.where(is_false, random.randint(len(x), size=n), rows)]
        sample = {"x": x[rows], "y": np.where(is_linked, brought, np.nan), "linked": 1 * is_linked}
        return DrawnFile(pd.DataFrame(sample | {"weight": size.sum() / n / size[rows]}), {"y": y})

    def analyse(self, drawn: DrawnFile, method: Estimator) -> Estimates:
        links = Linkage(drawn.table, linked="linked", sampling_weights="weight")
        links = Linkage(links, mismatch_rate=float(self.false_rate), register=drawn.beside)
        return fit("y ~ x", links, family="gaussian", method=method)


def _happens(random: Random, chance: float, log_odds_ratio: np.ndarray) -> np.ndarray:
    raised = chance * np.exp(log_odds_ratio)
    return random.random_sample(len(raised)) < raised / (raised + 1 - chance)


def _reviewed(random: Random, is_true: np.ndarray, files: Any) -> pd.DataFrame:
    is_seen, score = random.permutation(len(is_true)) < files.reviews, files.separation * is_true
    return pd.DataFrame(
        {"is_match": np.where(is_seen, is_true, np.nan), "score": random.normal(score)}
    )


FILES: tuple[type[Files], ...] = (Survey, Lists, ThreeFiles, RegisterSample)
