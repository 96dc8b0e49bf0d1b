"""Directions and rotations."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import barrier, namespace, rough_log
from ._flat import Circle, Space
from ._vectors import (
    close_ball,
    cos_and_sin,
    dot,
    join,
    length_and_direction,
    norm,
    open_ball,
    unit,
)


@dataclass(frozen=True)
class Sphere(Space):
    """Unit vectors with `dim + 1` entries. Densities are per unit area.

    Args:
        count: the number of blocks.
        dim: the degrees of freedom of each.

    Example:
        >>> jg.spaces.Sphere(1, 2).project(np.array([[0.0], [0.0], [2.0]])).ravel().tolist()
        [0.0, 0.0, 1.0]
    """

    is_flat = False
    _chart_radius = 2.0

    @property
    def width(self) -> int:
        return self.dim + 1

    def project(self, x: Array) -> Array:
        return unit(x)

    def displace(self, x: Array, a: Array, b: Array, fraction: Array) -> Array:
        # The Cayley form of the rotation in the plane of a and b needs no trigonometry.
        chord, middle = a - b, a + b
        inverse = fraction / (dot(middle, middle) + np.finfo(x.dtype).eps)
        along, across = dot(middle, x) * inverse, dot(chord, x) * inverse
        opening = dot(chord, chord) * inverse
        turn = chord * (along - fraction * across) - middle * (across + opening * along)
        return unit(x + 2 * turn / (1 + fraction * opening))

    def unembed(self, average: Array) -> Array:
        return unit(average + math.sqrt(np.finfo(average.dtype).tiny) * 4)

    def chart(self, centre: Array, x: Array) -> tuple[Array, Array]:
        # Lambert's projection onto a ball, which is then opened out.
        middle = x + centre
        half_secant = 2 / namespace(x).sqrt(dot(middle, middle) + np.finfo(x.dtype).tiny)
        ball = barrier(_reflect(centre, x - centre)[..., :-1, :] * half_secant)
        flat, log_jacobian = open_ball(ball, self._chart_radius)
        if self.dim != 2:
            log_jacobian += (self.dim - 2) * rough_log(half_secant)
        return flat, log_jacobian

    def unchart(self, centre: Array, flat: Array) -> Array:
        ball = close_ball(flat, self._chart_radius)
        radius2 = dot(ball, ball)
        side = ball * namespace(flat).sqrt((1 - radius2 / 4).clip(min=0))
        height = _pole_sign(centre) * (radius2 / 2 - 1)
        return unit(_reflect(centre, join(side, height)))

    def tangent(self, x: Array, vector: Array) -> Array:
        return vector - x * dot(x, vector)

    def geodesic(self, x: Array, step: Array) -> Array:
        angle, along = length_and_direction(step)
        cos, sin = cos_and_sin(angle)
        return jnp.where(angle > 0, unit(x * cos + along * sin), x)

    def transport(self, x: Array, step: Array, vector: Array) -> Array:
        angle, along = length_and_direction(step)
        cos, sin = cos_and_sin(angle)
        return vector + dot(along, vector) * (along * (cos - 1) - x * sin)

    def heading(self, x: Array, wanted: Array, noise: Array) -> Array:
        # A great circle turns as it goes, so only an isotropic direction will do.
        return norm(wanted) * length_and_direction(self.tangent(x, noise))[1]

    _normal_scatter = Circle._normal_scatter

    def _span(self, x: Array, cartesian: bool) -> Array:
        return jnp.full_like(x[..., :1, :1], 2)

    def _to_box(self, x: Array) -> Array:
        # The azimuth, then each polar angle.
        azimuth = jnp.arctan2(x[:, 1:2], x[..., :1, :]) % math.tau
        polar = jnp.arctan2(jnp.sqrt(jnp.cumsum(x**2, axis=1))[:, 1:-1], x[:, 2:])
        return jnp.concatenate([azimuth, polar], axis=1)

    def _from_box(self, box: Array) -> tuple[Array, Array]:
        azimuth, *polars = jnp.split(box, self.dim, axis=1)
        x = jnp.concatenate([jnp.cos(azimuth), jnp.sin(azimuth)], axis=1)
        inside, log_volume = (azimuth >= 0) & (azimuth <= math.tau), jnp.zeros_like(azimuth)
        for power, polar in enumerate(polars, start=1):
            x = jnp.concatenate([x * jnp.sin(polar), jnp.cos(polar)], axis=1)
            inside &= (polar > 0) & (polar < math.pi)
            log_volume += power * jnp.log(jnp.sin(polar))
        return x, jnp.where(inside, log_volume, -jnp.inf)


@dataclass(frozen=True)
class Axis(Sphere):
    """Unit vectors whose sign means nothing. Densities are per unit area of the whole sphere.

    Args:
        count: the number of axes.
        dim: the degrees of freedom of each.

    Example:
        >>> x = np.array([[0.6], [0.0], [0.8]])
        >>> jg.spaces.Axis(1, 2).distance(x, -x).item()
        0.0
    """

    _chart_radius = math.sqrt(2)
    _num_copies = 2
    _log_cover = math.log(2)  # of the area that densities refer to, over the area that a chart has

    @property
    def embedded_width(self) -> int:
        return self.width**2

    def difference(self, a: Array, b: Array) -> Array:
        return self._facing(b, a) - b

    def displace(self, x: Array, a: Array, b: Array, fraction: Array) -> Array:
        return super().displace(x, self._facing(b, a), b, fraction)

    def embed(self, x: Array) -> Array:
        outer = x[..., None, :] * x[..., None, :, :]
        return outer.reshape(*x.shape[:-2], self.width**2, x.shape[-1])

    def unembed(self, average: Array) -> Array:
        # The leading eigenvector of the mean of x xᵀ (Markley et al. 2007).
        matrices = average.mT.reshape(*average.shape[:-2], -1, self.width, self.width)
        return namespace(average).linalg.eigh(matrices)[1][..., -1].mT

    def _normal_scatter(self, embedded: np.ndarray, variance: np.ndarray) -> np.ndarray:
        # A tangent to x xᵀ pairs x with a vector across it. A normal pairs like with like.
        along = embedded.reshape(self.count, self.width, self.width, -1)
        both = np.stack([along, np.eye(self.width)[..., None] - along])
        scatter = np.einsum("scikn,scjln,cn->cijkl", both, both, variance[:, 0])
        return scatter.reshape(-1, self.width**2, self.width**2)

    def chart(self, centre: Array, x: Array) -> tuple[Array, Array]:
        flat, log_jacobian = super().chart(centre, self._facing(centre, x))
        return flat, log_jacobian - self._log_cover

    def _facing(self, reference: Array, x: Array) -> Array:
        return namespace(reference, x).where(dot(reference, x) < 0, -x, x)


@dataclass(frozen=True)
class Rotation(Axis):
    """Rotations, stored as unit quaternions. q and -q are the same point.

    Args:
        count: the number of rotations.
        dim: always 3.

    Example:
        >>> q = np.full((4, 1), 0.5)
        >>> jg.spaces.Rotation(1).distance(q, -q).item()
        0.0
    """

    dim: int = 3
    _num_copies = 1  # both signs give one matrix
    _log_cover = 0.0

    def displace(self, x: Array, a: Array, b: Array, fraction: Array) -> Array:
        motion = quaternion_product(self._facing(b, a), conjugate(b))
        motion = join(motion[..., :1, :] + np.finfo(x.dtype).eps, fraction * motion[..., 1:, :])
        return unit(quaternion_product(motion, x))


def quaternion_product(p: Array, q: Array) -> Array:
    """Hamilton's product of (..., 4, lanes) arrays."""
    (a, u), (b, v) = ((x[..., :1, :], x[..., 1:, :]) for x in (p, q))
    return join(a * b - dot(u, v), a * v + b * u + namespace(p, q).cross(u, v, axis=-2))


def conjugate(q: Array) -> Array:
    """The inverse of a unit quaternion."""
    return join(q[..., :1, :], -q[..., 1:, :])


def _pole_sign(centre: Array) -> Array:
    return namespace(centre).where(centre[..., -1:, :] < 0, -1.0, 1.0).astype(centre.dtype)


def _reflect(centre: Array, x: Array) -> Array:
    """Householder's reflection that swaps `centre` with the pole farther from it."""
    normal = join(centre[..., :-1, :], centre[..., -1:, :] + _pole_sign(centre))
    normal = barrier(unit(normal) * math.sqrt(2))
    return x - normal * barrier(dot(normal, x))
