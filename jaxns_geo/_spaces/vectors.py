"""Vectors, as (count, width, lanes) arrays."""

import jax.numpy as jnp
from jax import Array, lax

from .._arithmetic import rough_log, total


def dot(a: Array, b: Array) -> Array:
    """The inner product of each pair of blocks, (count, 1, lanes)."""
    return total(a * b, axis=1)[:, None]


def unit(x: Array) -> Array:
    return x * lax.rsqrt(dot(x, x))


def norm(v: Array) -> Array:
    return jnp.abs(v) if v.shape[1] == 1 else jnp.sqrt(dot(v, v))


def length_and_direction(v: Array) -> tuple[Array, Array]:
    """The length and the direction, which is zero for a zero vector."""
    length = norm(v)
    return length, v / jnp.where(length > 0, length, 1)


def open_ball(v: Array, radius: float) -> tuple[Array, Array]:
    """Stretch a ball over all of R^dim, so that a uniform density gets exponential tails."""
    eps = jnp.finfo(v.dtype).eps
    reach = jnp.clip(norm(v) / radius, eps, 1 - eps)
    stretch = jnp.log1p(2 * reach / (1 - reach)) / (2 * reach)
    log_jacobian = -rough_log((1 - reach) * (1 + reach))
    if v.shape[1] > 1:
        log_jacobian += (v.shape[1] - 1) * rough_log(stretch)
    return v * stretch, log_jacobian


def close_ball(flat: Array, radius: float) -> Array:
    reach = jnp.maximum(norm(flat) / radius, jnp.finfo(flat.dtype).eps)
    return flat * (jnp.tanh(reach) / reach)
