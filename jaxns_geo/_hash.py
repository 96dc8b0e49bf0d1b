"""Random numbers that belong to a point, for code that is given no stream."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from . import _random


def uniform_of(point: Array) -> Array:
    """A uniform number that a point, (size,), always gets, unrelated to those of points near it."""
    words = lax.bitcast_convert_type(lax.stop_gradient(point), jnp.uint32).ravel()
    streams = jnp.stack([words, lax.iota(jnp.uint32, len(words))], axis=1)
    return _random.uniform(jnp.sum(jax.vmap(lambda s: _random.bits(s, (2,)))(streams), 0, "uint32"))
