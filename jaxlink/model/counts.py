"""How much each link counts, and the one variance of any totals that are made with those counts."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol, Self

import jax
from jax import Array

from jaxlink.engine.factored import Factored
from jaxlink.engine.rows import Weighting
from jaxlink.engine.status import Status
from jaxlink.engine.variance import Numbers, OfRows, design_outer_sum


class Effects(NamedTuple):
    """What each row adds to some totals: `unit` each time that its link counts, `base` anyway."""

    unit: Any  # both are `OfRows`, of one kind
    base: Any = None

    def at(self, counts: Numbers) -> Any:
        counted = self.unit.times(counts)
        return counted if self.base is None else counted.plus(self.base)


class Noise(NamedTuple):
    """How a count varies over the reviews that might have been drawn, given the link."""

    expected: Array
    variance: Array
    held_out: Array  # the count from a prediction that has not seen the link's own review
    allowance: Array  # a variance that is added, for false links that the review may have missed


class Explains(Protocol):
    def explained(self, effects: Any, of_rows: Numbers) -> Any: ...


class Levelling(NamedTuple):
    """Says that Σ count · h was made equal to Σ target · h, for some columns h of the rows."""

    smoother: Explains
    target: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Counts:
    """How much each link counts. A method that gives these serves every estimand.

    Args:
        value: For each link, a number whose mean is 1 on a true link and 0 on a false one.
        weighting: The links' frequencies, survey weights and clusters: `links.weighting`.

    Examples:
        The variance of a total to which three links add 1, 2 and 3, if the second is false:

        >>> links = jl.Links(x=jnp.ones((1, 3)), response=jnp.zeros(3), frequency=jnp.ones(3))
        >>> counts = jl.Counts(jnp.array([1.0, 0.0, 1.0]), links.weighting)
        >>> float(counts.variance(jnp.array([[1.0, 2.0, 3.0]]))[0, 0])
        10.0
    """

    value: Array
    weighting: Weighting
    noise: Noise | None = field(default=None, kw_only=True)
    # Like the value but never negative, for the fits that levelling makes.
    steady: Array | None = field(default=None, kw_only=True)
    scale: Array | None = field(default=None, kw_only=True)  # that the method's own were given
    shift: Array | None = field(default=None, kw_only=True)  # and what was then added
    levellings: tuple[Levelling, ...] = field(default=(), kw_only=True)  # the latest first
    status: Any = field(default=Status.CONVERGED.value, kw_only=True)

    @property
    def expected(self) -> Array:
        """The mean of the value over the reviews that might have been drawn."""
        return self.value if self.noise is None else self.noise.expected

    @property
    def held_out(self) -> Array:
        """The value that a variance takes."""
        return self.value if self.noise is None else self.noise.held_out

    @property
    def steady_or_value(self) -> Array:
        return self.value if self.steady is None else self.steady

    def scaled(self, factor: Numbers, shift: Numbers = 0) -> Self:
        """With each count as factor · count + shift."""
        noise = self.noise and Noise(
            factor * self.noise.expected,
            factor**2 * self.noise.variance,
            factor * self.noise.held_out + shift,
            factor**2 * self.noise.allowance,
        )
        return replace(
            self,
            value=factor * self.value + shift,
            noise=noise,
            steady=None if self.steady is None else factor * self.steady,
            scale=factor if self.scale is None else factor * self.scale,
            shift=shift + factor * (0 * self.value if self.shift is None else self.shift),
            levellings=tuple(own._replace(target=factor * own.target) for own in self.levellings),
        )

    def levelled(self, levelling: Levelling) -> Self:
        return replace(self, levellings=(levelling, *self.levellings))

    def net(self, effects: Effects) -> Effects:
        """Levelling fixes the total of the part m of an effect ψ that its columns explain.

        So a row's effect is count · (ψ − m) + target · m.
        """
        unit, base = effects
        for smoother, target in self.levellings:
            explained = smoother.explained(unit, self.weighting.combined)
            unit = unit.plus(explained.times(0 * target - 1))
            base = explained.times(target) if base is None else base.plus(explained.times(target))
        return Effects(unit, base)

    def spread(self, effects: Effects) -> "Spread":
        net = self.net(effects)
        unseen = self.noise and net.unit.times(self.noise.allowance**0.5)
        return Spread(net.at(self.held_out), unseen)

    def variance(self, effects: Effects | Array) -> Array:
        """The covariance of some totals, with the design of the sample and of the review.

        Args:
            effects: What each link adds to each total when it counts once, with links last.
        """
        given = effects if isinstance(effects, Effects) else Effects(Factored(effects))
        return self.spread(given).variance(self.weighting)


class Spread(NamedTuple):
    """Each row's whole effect on some totals, and the effect that the review may have missed."""

    seen: OfRows
    unseen: OfRows | None

    def variance(self, weighting: Weighting) -> Numbers:
        """It is a quadratic form, so a contrast has one error however it is reached."""
        sandwich = design_outer_sum(self.seen, weighting)
        return sandwich if self.unseen is None else sandwich + self.unseen.gram(weighting.squared)


class RowCounts(NamedTuple):
    """For the rows of a model, which may be several for each link."""

    value: Array
    expected: Array
    noise: Array
