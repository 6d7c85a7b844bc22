"""Systems of estimating equations, differentiated by `jax.jacfwd`."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxlink.engine.factored import Factored
from jaxlink.engine.head_start import FEWEST_ROWS, Shortcut, narrowed
from jaxlink.engine.newton import Evaluation
from jaxlink.engine.rows import block_rows, map_rows, rows_first, sum_blocks


class Equations(ABC):
    """Σ w ψ(θ, row) = 0, for a flat θ."""

    weights: Array
    # A system may solve on centred columns: its first parameter is then θ[0] + centre'θ.
    centre: Array | None = None
    has_full_rank: Any = True  # as far as is known before solving

    @abstractmethod
    def scores(self, params: Array) -> Array:
        """ψ of every row, unweighted, with shape (equations, rows)."""

    def total(self, params: Array) -> Array:
        return self.scores(params) @ self.weights

    def evaluate(self, params: Array) -> Evaluation:
        values, jacobian = self.scores(params), jax.jacfwd(self.total)(params)
        return Evaluation(values @ self.weights, jacobian, jnp.abs(values) @ self.weights)

    def shortcut(self) -> Shortcut | None:
        """A cheaper way to come close to the root, if there is one."""
        return None

    def factored_scores(self, params: Array) -> Factored:
        return Factored(self.scores(params))

    def outer_sum(self, params: Array, weights: Array) -> Array:
        """Σ w ψ ψ'."""
        return self.factored_scores(params).gram(weights)

    def to_own(self, params: Array) -> Array:
        """The caller's θ in this system's coordinates."""
        return params if self.centre is None else params.at[0].add(self.centre @ params)

    def bases(self, size: int) -> tuple[Array, Array]:
        """The matrices that take this system's coordinates to the caller's, and back."""
        identity = jnp.eye(size)
        shift = 0 if self.centre is None else jnp.outer(identity[0], self.centre)
        return identity - shift, identity + shift

    def unmixing(self, size: int) -> Array:
        """The matrix that takes this system's equations to the caller's."""
        return self.bases(size)[1].T


class RowEquations(Equations):
    """Any `psi(params, row)` that returns a vector."""

    def __init__(self, psi: Callable[[Array, Any], Array], rows: Any, weights: Array) -> None:
        self.psi, self.rows, self.weights = psi, rows, weights

    def scores(self, params: Array) -> Array:
        return map_rows(lambda row: self.psi(params, row), self.rows)

    def evaluate(self, params: Array) -> Evaluation:
        def with_jacobian(row: Any) -> tuple[Array, Array]:
            return jax.jacfwd(lambda theta: (self.psi(theta, row),) * 2, has_aux=True)(params)

        def block_sums(rows: Any, weights: Array) -> Evaluation:
            # Here rows stay first: moving them past a row's own axes costs more than it saves.
            slopes, values = jax.vmap(with_jacobian)(rows_first(rows))
            jacobian = (weights @ slopes.reshape(len(weights), -1)).reshape(slopes.shape[1:])
            return Evaluation(weights @ values, jacobian, weights @ jnp.abs(values))

        return sum_blocks(block_sums, self.rows, self.weights, width=32 + params.size**2)

    def shortcut(self) -> Shortcut | None:
        """Reverse mode, which sums over the rows without forming each one's Jacobian."""
        if len(self.weights) < FEWEST_ROWS:
            return None
        data = (self.rows, self.weights)
        # A narrow copy of long data would cost memory, and reading it is not what takes the time.
        rows, weights = data if block_rows(len(self.weights), 32) else narrowed(data)

        def rough(params: Array) -> Evaluation:
            def block_sums(rows: Any, weights: Array) -> Evaluation:
                def total(theta: Array) -> tuple[Array, Array]:
                    values = map_rows(lambda row: self.psi(theta, row), rows)
                    return values @ weights, values

                jacobian, values = jax.jacrev(total, has_aux=True)(params.astype(weights.dtype))
                return Evaluation(values @ weights, jacobian, jnp.abs(values) @ weights)

            return sum_blocks(block_sums, rows, weights, width=32 + params.size)

        return Shortcut(rough, 3e-4, exact_total=self.total)


class SampleEquations(Equations):
    """Equations in which a row's term depends on other rows, through a block mean for instance."""

    def __init__(
        self, scores: Callable[[Array], Array], weights: Array, centre: Array | None = None
    ) -> None:
        self._scores, self.weights, self.centre = scores, weights, centre

    def scores(self, params: Array) -> Array:
        return self._scores(params)
