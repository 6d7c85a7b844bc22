"""Draws from 32 bits: twice as quick as 64, and the same in either precision."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    return (bits(key, shape) >> 9).astype(float) / 2**23 + 2.0**-24


def normal(key: Array, shape: tuple[int, ...]) -> Array:
    """The numbers of `jax.random.normal` in float32."""
    lowest = np.nextafter(np.float32(-1), np.float32(0))
    share = (bits(key, shape) >> 9).astype(jnp.float32) / 2**23
    return (np.float32(2**0.5) * lax.erf_inv(share * (1 - lowest) + lowest)).astype(float)


def bits(key: Array, shape: tuple[int, ...]) -> Array:
    """Those of `jax.random.bits`, whose loop over Threefry's rounds is slow on a CPU."""
    if jax.default_backend() != "cpu" or str(jax.random.key_impl(key)) != "threefry2x32":
        return jax.random.bits(key, shape, jnp.uint32)
    first, second = jax.random.key_data(key)
    words = (first, second, first ^ second ^ _PARITY)
    size = math.prod(shape)
    half = -(-size // 2)

    def hashed(start: Array) -> Array:
        high, low = first, start + jnp.arange(half, dtype=jnp.uint32) + second
        for group in range(1, 6):
            for turn in _ROTATIONS[(group - 1) % 2]:
                high += low
                low = ((low << turn) | (low >> (32 - turn))) ^ high
            high, low = high + words[group % 3], low + words[(group + 1) % 3] + np.uint32(group)
        return high ^ low

    # The loop keeps XLA from repeating all of this inside each use of the numbers.
    return lax.map(hashed, np.array([0, half], np.uint32)).ravel()[:size].reshape(shape)
