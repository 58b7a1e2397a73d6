"""Random numbers for one scenario. Each depends only on the key and on its own place."""

import jax
import jax.numpy as jnp
from jax import Array


def _words(key: Array, count: int) -> Array:
    """Random integers of 32 bits, two from each 64-bit hash.

    JAX's own samplers use only half of each hash, and hashing is a sweep's second largest cost.
    """
    hashes = jax.random.bits(key, ((count + 1) // 2,), jnp.uint64)
    return jax.lax.bitcast_convert_type(hashes, jnp.int32).ravel()[:count]


def normal(key: Array, count: int) -> Array:
    """Standard normal numbers. Each has 24 bits, which cuts the tails off at 5.4 deviations."""
    top_bits = _words(key, count) >> 8
    symmetric = (top_bits.astype(jnp.float32) + 0.5) * 2.0**-23  # strictly between -1 and 1
    return 2**0.5 * jax.lax.erf_inv(symmetric)


def uniform(key: Array, count: int) -> Array:
    """Numbers strictly between 0 and 1."""
    return (_words(key, count).astype(float) + 0.5) * 2.0**-32 + 0.5
