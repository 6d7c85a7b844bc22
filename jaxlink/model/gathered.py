"""The reviewed links, gathered: in a large file they are a few rows among very many."""

from dataclasses import replace
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlink.engine.rows import positions_of
from jaxlink.engine.status import Status
from jaxlink.model.links import Links

Rows = TypeVar("Rows")  # any arrays that have the links on their last axis


def review_room(most: float, rows: int) -> int | None:
    """A size for `Links.most_reviewed`, from so few that kernels are reused. None keeps all."""
    room = 64
    while room < most:
        room = room * 3 // 2 if room & (room - 1) == 0 else room * 4 // 3
    return room if 2 * room <= rows else None


class Gathered(NamedTuple):
    """`links` are the reviewed ones, padded with rows of no weight; or else all of them."""

    links: Links
    positions: Array | None = None
    is_real: Array | None = None
    is_whole: Array | bool = True

    @staticmethod
    def of(links: Links) -> "Gathered":
        if links.most_reviewed is None:
            return Gathered(links)
        chosen = links.reviewed & (links.frequency > 0)
        positions, is_real = positions_of(chosen, most=links.most_reviewed)
        review = Gathered(links, positions, is_real, jnp.sum(chosen) <= links.most_reviewed)
        few = review.taken(replace(links, arrangement=None))
        return review._replace(links=replace(few, frequency=few.frequency * is_real))

    def taken(self, rows: Rows) -> Rows:
        if self.positions is None:
            return rows
        return jax.tree.map(lambda leaf: leaf[..., self.positions] if leaf.ndim else leaf, rows)

    def put(self, values: Array, of_reviewed: Array) -> Array:
        """The values of every link, with those of the reviewed ones replaced."""
        if self.positions is None:
            return of_reviewed
        places = jnp.where(self.is_real, self.positions, len(values))  # type: ignore[arg-type]
        return values.at[places].set(of_reviewed, mode="drop")

    def vouch(self, status: Array) -> Array:
        return jnp.where(self.is_whole, status, jnp.int32(Status.INVALID_DATA))
