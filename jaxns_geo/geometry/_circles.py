"""Angles, alone and in pairs."""

import math

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from ._numbers import (
    arctan2,
    average,
    components,
    norm,
    real,
)


def wrap(angle: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = math.tau) -> Array:
    """Shift angles by whole periods. One that is already in range is unchanged.

    Args:
        angle: in any unit.
        low, high: the ends of the period.

    Returns:
        The angle in `[low, high)`.

    Example:
        >>> round(float(jg.geometry.wrap(370, 0, 360)), 2)
        10.0
    """
    angle = real(angle)
    wrapped = low + jnp.mod(angle - low, jnp.subtract(high, low))
    # An angle just below `low` rounds to `high` itself. Move it to `low`, keeping its derivative.
    wrapped = jnp.where(wrapped >= high, low + (angle - stop_gradient(angle)), wrapped)
    return jnp.where((angle >= low) & (angle < high), angle, wrapped)


def circle_to_vector(angle: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = math.tau) -> Array:
    """Angles as points of the unit circle.

    Args:
        angle: in any unit.
        low, high: the ends of the period. `low` is at (1, 0).

    Returns:
        Vectors, `(..., 2)`.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.circle_to_vector(60, 0, 360)]
        [0.5, 0.87]
    """
    phase = (real(angle) - low) * (math.tau / jnp.subtract(high, low))
    return jnp.stack([jnp.cos(phase), jnp.sin(phase)], axis=-1)


def vector_to_circle(vector: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = math.tau) -> Array:
    """The inverse of `circle_to_vector`.

    Args:
        vector: `(..., 2)`, of any length.
        low, high: the ends of the period.

    Returns:
        The angle in `[low, high)`. A zero vector gives `low`.

    Raises:
        ValueError: if the last axis has another length.

    Example:
        >>> round(float(jg.geometry.vector_to_circle([0, -2], 0, 360)), 2)
        270.0
    """
    x, y = components(vector, 2)
    return wrap(low + arctan2(y, x) * (jnp.subtract(high, low) / math.tau), low, high)


def torus_to_vector(
    angles: ArrayLike, major_radius: ArrayLike = 2.0, minor_radius: ArrayLike = 1.0
) -> Array:
    """Pairs of angles as points of a ring torus about the z axis.

    Args:
        angles: `(..., 2)`. The first goes round the axis, and the second round the tube, from
            its outer equator.
        major_radius, minor_radius: of the ring, and of its tube.

    Returns:
        Points, `(..., 3)`.

    Raises:
        ValueError: if the last axis has another length.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.torus_to_vector([0, 0])]
        [3.0, 0.0, 0.0]
    """
    toroidal, poloidal = components(angles, 2)
    radius = major_radius + minor_radius * jnp.cos(poloidal)
    point = radius * jnp.cos(toroidal), radius * jnp.sin(toroidal), minor_radius * jnp.sin(poloidal)
    return jnp.stack(jnp.broadcast_arrays(*point), axis=-1)


def vector_to_torus(vector: ArrayLike, major_radius: ArrayLike = 2.0) -> Array:
    """The inverse of `torus_to_vector`, whatever the minor radius.

    Args:
        vector: `(..., 3)`.
        major_radius: of the ring.

    Returns:
        The angles of the nearest point of the torus, `(..., 2)`.

    Raises:
        ValueError: if the last axis has another length.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.vector_to_torus([2, 0, 1])]
        [0.0, 1.57]
    """
    x, y, z = components(vector, 3)
    outward = norm(jnp.stack([x, y], axis=-1)) - major_radius
    return wrap(jnp.stack(jnp.broadcast_arrays(arctan2(y, x), arctan2(z, outward)), axis=-1))


def circle_distance(
    a: ArrayLike, b: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = math.tau
) -> Array:
    """The shorter arc between two angles.

    Args:
        a, b: the angles.
        low, high: the ends of the period.

    Returns:
        The arc in their own unit, which is at most half of the period.

    Example:
        >>> round(float(jg.geometry.circle_distance(350, 10, 0, 360)), 2)
        20.0
    """
    period = jnp.subtract(high, low)
    difference = real(a) - real(b)
    return jnp.abs(difference - period * jnp.round(difference / period))


def circle_mean(
    angles: ArrayLike,
    weights: ArrayLike | None = None,
    low: ArrayLike = 0.0,
    high: ArrayLike = math.tau,
) -> Array:
    """The mean of angles (Mardia & Jupp, 2000).

    Args:
        angles: along the leading axis.
        weights: one for each. They need not sum to one.
        low, high: the ends of the period.

    Returns:
        The angle of their resultant, in `[low, high)`.

    Raises:
        ValueError: if `weights` has another length.

    Example:
        >>> round(float(jg.geometry.circle_mean([350, 30], low=0, high=360)), 2)
        10.0
    """
    return vector_to_circle(average(circle_to_vector(angles, low, high), weights), low, high)
