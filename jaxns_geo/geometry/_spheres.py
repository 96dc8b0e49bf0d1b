"""Directions."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._circles import wrap
from ._numbers import (
    angle_over_sine,
    arctan2,
    average,
    chord,
    components,
    cos_and_sinc,
    dot,
    norm,
    real,
    unit,
)


def angles_to_vector(azimuth: ArrayLike, polar: ArrayLike) -> Array:
    """Directions from their angles, in radians.

    Args:
        azimuth: from x towards y.
        polar: from the z axis.

    Returns:
        Unit vectors, `(..., 3)`.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.angles_to_vector(0, np.pi / 6)]
        [0.5, 0.0, 0.87]
    """
    azimuth, polar = jnp.broadcast_arrays(real(azimuth), real(polar))
    radius = jnp.sin(polar)
    return jnp.stack([radius * jnp.cos(azimuth), radius * jnp.sin(azimuth), jnp.cos(polar)], -1)


def vector_to_angles(vector: ArrayLike) -> tuple[Array, Array]:
    """The inverse of `angles_to_vector`.

    Args:
        vector: `(..., 3)`, of any length.

    Returns:
        The azimuth in `[0, 2π)`, which is zero at a pole, and the polar angle in `[0, π]`.

    Raises:
        ValueError: if the last axis has another length.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.vector_to_angles([0, 1, 1])]
        [1.57, 0.79]
    """
    x, y, z = components(vector, 3)
    return wrap(arctan2(y, x)), arctan2(norm(jnp.stack([x, y], axis=-1)), z)


def sphere_distance(a: ArrayLike, b: ArrayLike) -> Array:
    """The angle between unit vectors of any dimension.

    Kahan's (2006) `2 atan2(|a - b|, |a + b|)` keeps the digits that arccos loses near 0 and π.

    Args:
        a, b: the vectors.

    Returns:
        The angle in `[0, π]`.

    Example:
        >>> round(float(jg.geometry.sphere_distance([1, 0, 0], [0, 1, 0])), 2)
        1.57
    """
    a, b = jnp.broadcast_arrays(real(a), real(b))
    return 2 * arctan2(chord(a - b), norm(a + b))


def sphere_mean(vectors: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """The mean of directions.

    Args:
        vectors: unit vectors, along the leading axis.
        weights: one for each. They need not sum to one.

    Returns:
        The direction of their resultant, or the first axis if they cancel exactly.

    Raises:
        ValueError: if `weights` has another length.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.sphere_mean([[1, 0], [0, 1]], [3, 4])]
        [0.6, 0.8]
    """
    return unit(average(real(vectors), weights))


def sphere_exp(base: ArrayLike, tangent: ArrayLike) -> Array:
    """The exponential map: follow the great circle from `base` along `tangent`, for its length.

    Args:
        base: a unit vector of any dimension.
        tangent: a step, in radians. Any part of it that lies along `base` is left out.

    Returns:
        A unit vector.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.sphere_exp([0, 0, 1], [np.pi / 6, 0, 0])]
        [0.5, 0.0, 0.87]
    """
    base, tangent = jnp.broadcast_arrays(real(base), real(tangent))
    step = tangent - base * dot(base, tangent)
    cosine, sinc = cos_and_sinc(dot(step, step))
    return cosine * base + sinc * step


def sphere_log(base: ArrayLike, vector: ArrayLike) -> Array:
    """The logarithmic map, which is the inverse of `sphere_exp`.

    Args:
        base, vector: unit vectors of any dimension.

    Returns:
        The shortest tangent at `base` that leads to `vector`. At the antipode it is one of many.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.sphere_log([0, 0, 1], [0, 1, 0])]
        [0.0, 1.57, 0.0]
    """
    base, vector = jnp.broadcast_arrays(real(base), real(vector))
    cosine = dot(base, vector)
    # The chord from the nearer of `base` and its antipode keeps the digits of a short side.
    short = vector - jnp.where(cosine < 0, -base, base)
    side = short - base * dot(base, short)
    sine_square = dot(side, side)
    is_antipode = (cosine < 0) & (sine_square < jnp.finfo(side.dtype).eps ** 2)
    tangent = side * angle_over_sine(jnp.where(is_antipode, 1, sine_square), cosine)
    return jnp.where(is_antipode, math.pi * _across(base), tangent)


def _across(base: Array) -> Array:
    """Some unit vector at right angles to it."""
    farthest = jax.nn.one_hot(jnp.argmin(jnp.abs(base), axis=-1), base.shape[-1], dtype=base.dtype)
    return unit(farthest - base * dot(base, farthest))
