"""Functions of one number that take much of a fit's time in their usual form."""

import jax
import jax.numpy as jnp
from jax import Array


@jax.custom_jvp
def softplus(value: Array) -> Array:
    """log(1 + eˣ), exact to rounding beside 1. Its derivatives need no logarithm."""
    return jnp.maximum(value, 0) + jnp.log(1 + jnp.exp(-jnp.abs(value)))


@softplus.defjvp
def _slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return softplus(*primals), jax.nn.sigmoid(*primals) * tangents[0]
