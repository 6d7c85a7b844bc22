"""Equations of full rank whose Jacobian is too ill-conditioned to invert, as for 1, year, year²."""

import jax.numpy as jnp
from jax import Array, lax

from jaxlink.engine.equations import RowEquations
from jaxlink.engine.rows import ratio_or
from jaxlink.runtime.calls import unbatched


class Conditioned(RowEquations):
    """Other combinations of the parameters and equations, whose Jacobian starts as the identity.

    They are formed row by row, before sums round away what tells the columns apart.
    """

    def __init__(self, equations: RowEquations, start: Array) -> None:
        jacobian = lax.stop_gradient(equations.evaluate(start).jacobian)
        rows = columns = jnp.ones_like(start)
        for _ in range(3):
            scaled = jnp.abs(rows[:, None] * jacobian * columns[None, :])
            rows, columns = (
                scale * ratio_or(jnp.ones_like(scale), jnp.sqrt(scaled.max(axis)), 1)
                for scale, axis in ((rows, 1), (columns, 0))
            )
        left, values, right = unbatched(jnp.linalg.svd)(rows[:, None] * jacobian * columns[None, :])
        root = jnp.sqrt(jnp.maximum(values, jnp.finfo(values.dtype).eps))
        self._basis, self._back = columns[:, None] * right.T / root, root[:, None] * right / columns
        mixing, self._unmixing = left.T * rows / root[:, None], left * root / rows[:, None]
        super().__init__(
            lambda own, row: mixing @ equations.psi(self._basis @ own, row),
            equations.rows,
            equations.weights,
        )
        # A direction that nothing determines stays flat, however much it is magnified.
        magnified = lax.stop_gradient(self.evaluate(self.to_own(start)).jacobian)
        self.has_full_rank = jnp.all(jnp.abs(jnp.diag(magnified)) > 0.01)

    def shortcut(self) -> None:
        """Rough steps would round away what these combinations are for."""

    def to_own(self, params: Array) -> Array:
        return self._back @ params

    def bases(self, size: int) -> tuple[Array, Array]:
        return self._basis, self._back

    def unmixing(self, size: int) -> Array:
        return self._unmixing
