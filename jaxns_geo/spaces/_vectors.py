"""Vectors, as (..., width, lanes) arrays."""

import numpy as np
from jax import Array

from .._core.arrays import namespace, rough_log, total


def dot(a: Array, b: Array) -> Array:
    """The inner product of each pair of blocks, (..., 1, lanes)."""
    return total(a * b, axis=-2)[..., None, :]


def unit(x: Array) -> Array:
    return x * (1 / namespace(x).sqrt(dot(x, x)))


def norm(v: Array) -> Array:
    return abs(v) if v.shape[-2] == 1 else namespace(v).sqrt(dot(v, v))


def join(*parts: Array) -> Array:
    return namespace(*parts).concatenate(parts, axis=-2)


def length_and_direction(v: Array) -> tuple[Array, Array]:
    """The length and the direction, which is zero for a zero vector."""
    length = norm(v)
    return length, v / namespace(v).where(length > 0, length, 1)


def cos_and_sin(angle: Array) -> tuple[Array, Array]:
    """From one tangent. XLA takes a sine for cheap, and computes it again for each of its uses."""
    half = namespace(angle).tan(angle / 2)
    return (1 - half**2) / (1 + half**2), 2 * half / (1 + half**2)


def open_ball(v: Array, radius: Array | float) -> tuple[Array, Array]:
    """Stretch a ball over all of R^dim, so that a uniform density gets exponential tails.

    The radius may depend on the direction.
    """
    xp, eps = namespace(v), np.finfo(v.dtype).eps
    reach = xp.clip(norm(v) / radius, eps, 1 - eps)
    twice, rest = 2 * reach, 1 - reach
    stretch = xp.log1p(twice / rest) / twice
    log_jacobian = -rough_log(rest * (1 + reach))
    if v.shape[-2] > 1:
        log_jacobian += (v.shape[-2] - 1) * rough_log(stretch)
    return v * stretch, log_jacobian


def close_ball(flat: Array, radius: Array | float) -> Array:
    xp = namespace(flat)
    reach = xp.maximum(norm(flat) / radius, np.finfo(flat.dtype).eps)
    return flat * (xp.tanh(reach) / reach)
