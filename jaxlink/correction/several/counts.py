"""How much a row counts when it needs several links to be true, and each has its own review.

Let h(T) be the chance that all are true, given the decisions on a set T of them, and let Δ(S) be
Σ (−1)^(|S| − |T|) h(T) over the subsets T of S. The count is Σ Δ(S) R(S)/p(S), where R(S) says that
all of S were reviewed and p(S) is the chance of that. Its mean over the reviews is Σ Δ(S) = h(all),
the product of the decisions, whatever h is otherwise. With one link it is π + (R/p)(D − π).
"""

from collections.abc import Sequence
from functools import reduce
from itertools import combinations, product
from math import prod
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

Subset = tuple[int, ...]


class Reviews(NamedTuple):
    """A row for each link."""

    seen: Sequence[Array]
    decisions: Sequence[Array]
    chances: Sequence[Array]
    draws: Sequence[int]  # Links with the same one were reviewed on the same rows.

    @property
    def subsets(self) -> list[Subset]:
        links = range(len(self.draws))
        return [own for size in range(len(links) + 1) for own in combinations(links, size)]

    def chance(self, subset: Subset) -> Array | float:
        by_draw = (
            [self.chances[k] for k in subset if self.draws[k] == draw] for draw in {*self.draws}
        )
        return prod(reduce(jnp.minimum, own) for own in by_draw if own)

    def weight(self, subset: Subset) -> Any:
        return prod(self.seen[k] for k in subset) / self.chance(subset)


class Prediction(NamedTuple):
    priors: Sequence[Array]  # that each link is true, before the row's values are seen
    ratio: Array  # how much likelier those values are if all the links are true

    def all_true(self, given: Subset = (), decisions: Any = ()) -> Array:
        others = prod(prior for k, prior in enumerate(self.priors) if k not in given)
        chance: Array = others * self.ratio / (others * self.ratio + 1 - others)
        return prod(decisions[k] for k in given) * chance

    def steps(self, subsets: list[Subset], decisions: Any) -> dict[Subset, Any]:
        known = {own: self.all_true(own, decisions) for own in subsets}
        return {
            own: sum(
                (-1) ** (len(own) - len(part)) * known[part]
                for part in subsets
                if {*part} <= {*own}
            )
            for own in subsets
        }

    def counts(self, reviews: Reviews) -> Array:
        steps = self.steps(reviews.subsets, reviews.decisions)
        return jnp.asarray(sum(step * reviews.weight(own) for own, step in steps.items()))

    def chance_of(self, state: Sequence[int]) -> Array:
        pairs = zip(self.priors, state, strict=True)
        prior = prod(own if is_true else 1 - own for own, is_true in pairs)
        total: Array = 1 + prod(self.priors) * (self.ratio - 1)
        return prior * (self.ratio if all(state) else 1) / total


def review_variance(reviews: Reviews, prediction: Prediction) -> Array:
    """Of a count about the truth, over all states of the links."""
    found = jnp.zeros_like(prediction.ratio)
    chance = {own: reviews.chance(own) for own in reviews.subsets[1:]}
    for state in product((0, 1), repeat=len(reviews.draws)):
        steps, weight = prediction.steps(reviews.subsets, state), prediction.chance_of(state)
        for one, other in product(chance, repeat=2):
            together = chance[tuple(sorted({*one, *other}))] / (chance[one] * chance[other])
            found += weight * steps[one] * steps[other] * (together - 1)
    return jnp.maximum(found, 0)
