"""Spaces: how to move, measure distance, average and flatten.

A space holds `count` blocks of one kind. A block is one number, angle, direction or rotation,
stored in `width` coordinates with `dim` degrees of freedom. Methods take (count, width, lanes)
arrays. Lanes come last throughout the package, where they fill the processor's vector units.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def total(x: Array, axis: int = 0) -> Array:
    """A sum across lanes' coordinates. Written out, a short one fuses with its neighbours."""
    if x.shape[axis] > 8:
        return jnp.sum(x, axis=axis)
    return functools.reduce(jnp.add, jnp.unstack(x, axis=axis))


def dot(a: Array, b: Array) -> Array:
    """The inner product of each pair of blocks, (count, 1, lanes)."""
    return total(a * b, axis=1)[:, None]


def unit(x: Array) -> Array:
    return x / jnp.sqrt(dot(x, x))


@dataclass(frozen=True)
class Space:
    """Flat space. Curved spaces override what differs."""

    count: int
    dim: int = 1

    is_flat = True  # a velocity means the same at every point
    is_smooth = True  # values vary smoothly with the coordinates

    @property
    def width(self) -> int:
        return self.dim

    @property
    def embedded_width(self) -> int:
        return self.width

    @property
    def cartesian_width(self) -> int:
        return self.width

    def difference(self, a: Array, b: Array) -> Array:
        """The shortest chord from b to a, in stored coordinates."""
        return a - b

    def distance(self, a: Array, b: Array) -> Array:
        """The length of that chord, (count, 1, lanes)."""
        chord = self.difference(a, b)
        return jnp.abs(chord) if self.width == 1 else jnp.sqrt(dot(chord, chord))

    def project(self, x: Array) -> Array:
        """The point of the space that stray coordinates stand for."""
        return x

    def carry(self, x: Array, a: Array, b: Array, fraction: Array) -> Array:
        """Move x by a fraction of the isometry that takes b to a. Swapping a and b undoes it."""
        return self.project(x + fraction * self.difference(a, b))

    def embed(self, x: Array) -> Array:
        """Euclidean coordinates with no seam, in which points can be averaged and clustered."""
        return x

    def unembed(self, average: Array) -> Array:
        """The point nearest to an average of embedded points."""
        return average

    def chart(self, centre: Array, x: Array) -> tuple[Array, Array]:
        """A bijection onto all of R^dim that takes `centre` to 0, and ln of its Jacobian."""
        return x - centre, jnp.zeros_like(x)

    def unchart(self, centre: Array, flat: Array) -> Array:
        return centre + flat

    def tangent(self, x: Array, vector: Array) -> Array:
        """The part of `vector` that lies along the space at x."""
        return vector

    def glide(self, x: Array, step: Array) -> Array:
        """Follow the geodesic from x along the tangent `step`, for its length."""
        return self.project(x + step)

    def transport(self, x: Array, step: Array, vector: Array) -> Array:
        """What a tangent `vector` at x becomes when it is carried along that geodesic."""
        return vector

    def heading(self, x: Array, wanted: Array, noise: Array) -> Array:
        """A tangent step as like `wanted` as can be equally likely all along its geodesic."""
        return wanted

    def shake(self, x: Array, noise: Array) -> Array:
        """Add `noise`, of `cartesian_width` rows, in Cartesian coordinates, and project back."""
        return self.project(x + noise)

    def span(self, x: Array, cartesian: bool) -> Array:
        """The range of the points as Javid (2019) takes it, blind to seams: (count, 1, 1)."""
        return jnp.ptp(x, axis=2, keepdims=True)

    def to_box(self, x: Array) -> Array:
        """The `dim` coordinates that a sampler with no geometry would use, with walls for seams."""
        return x

    def from_box(self, box: Array) -> tuple[Array, Array]:
        """The point, and ln of the volume element there, which is -inf beyond the walls."""
        return box, jnp.zeros_like(box)


@dataclass(frozen=True)
class Line(Space):
    """Real numbers."""


@dataclass(frozen=True)
class Integers(Space):
    """Integers. Each owns the unit interval above it, so that moves on the line serve them."""

    is_smooth = False


@dataclass(frozen=True)
class Circle(Space):
    """Angles, stored in turns: 0 ≤ x ≤ 1."""

    @property
    def embedded_width(self) -> int:
        return 2

    @property
    def cartesian_width(self) -> int:
        return 2

    def difference(self, a: Array, b: Array) -> Array:
        return a - b - jnp.round(a - b)

    def project(self, x: Array) -> Array:
        return x - jnp.floor(x)

    def embed(self, x: Array) -> Array:
        return jnp.concatenate([jnp.cos(math.tau * x), jnp.sin(math.tau * x)], axis=1)

    def unembed(self, average: Array) -> Array:
        return self.project(jnp.arctan2(average[:, 1:], average[:, :1]) / math.tau)

    def chart(self, centre: Array, x: Array) -> tuple[Array, Array]:
        return _open_ball(self.difference(x, centre), 0.5)

    def unchart(self, centre: Array, flat: Array) -> Array:
        return self.project(centre + _close_ball(flat, 0.5))

    def shake(self, x: Array, noise: Array) -> Array:
        return self.unembed(self.embed(x) + math.tau * noise)

    def span(self, x: Array, cartesian: bool) -> Array:
        return jnp.full_like(x[..., :1], 2 / math.tau) if cartesian else super().span(x, cartesian)

    def from_box(self, box: Array) -> tuple[Array, Array]:
        return box, jnp.where((box >= 0) & (box <= 1), jnp.zeros_like(box), -jnp.inf)


@dataclass(frozen=True)
class Sphere(Space):
    """Unit vectors with `dim + 1` entries. Densities are per unit area."""

    is_flat = False
    _chart_radius = 2.0

    @property
    def width(self) -> int:
        return self.dim + 1

    def project(self, x: Array) -> Array:
        return unit(x)

    def carry(self, x: Array, a: Array, b: Array, fraction: Array) -> Array:
        # The Cayley form of the rotation in the plane of a and b needs no trigonometry.
        chord, middle = a - b, a + b
        inverse = fraction / (dot(middle, middle) + jnp.finfo(x.dtype).eps)
        along, across = dot(middle, x) * inverse, dot(chord, x) * inverse
        opening = dot(chord, chord) * inverse
        turn = chord * (along - fraction * across) - middle * (across + opening * along)
        return unit(x + 2 * turn / (1 + fraction * opening))

    def unembed(self, average: Array) -> Array:
        return unit(average + math.sqrt(jnp.finfo(average.dtype).tiny) * 4)

    def chart(self, centre: Array, x: Array) -> tuple[Array, Array]:
        # Lambert's projection onto a ball, which is then opened out.
        half_cosine = jnp.sqrt(dot(x + centre, x + centre) + jnp.finfo(x.dtype).tiny) / 2
        ball = _reflect(centre, x - centre)[:, :-1] / half_cosine
        flat, log_jacobian = _open_ball(ball, self._chart_radius)
        if self.dim != 2:
            log_jacobian -= (self.dim - 2) * jnp.log(half_cosine)
        return flat, log_jacobian

    def unchart(self, centre: Array, flat: Array) -> Array:
        ball = _close_ball(flat, self._chart_radius)
        radius2 = dot(ball, ball)
        side = ball * jnp.sqrt(jnp.maximum(1 - radius2 / 4, 0))
        height = _pole_sign(centre) * (radius2 / 2 - 1)
        return unit(_reflect(centre, jnp.concatenate([side, height], axis=1)))

    def tangent(self, x: Array, vector: Array) -> Array:
        return vector - x * dot(x, vector)

    def glide(self, x: Array, step: Array) -> Array:
        angle, along = _polar(step)
        return jnp.where(angle > 0, unit(x * jnp.cos(angle) + along * jnp.sin(angle)), x)

    def transport(self, x: Array, step: Array, vector: Array) -> Array:
        angle, along = _polar(step)
        return vector + dot(along, vector) * (along * (jnp.cos(angle) - 1) - x * jnp.sin(angle))

    def heading(self, x: Array, wanted: Array, noise: Array) -> Array:
        # A great circle turns as it goes, so only an isotropic direction will do.
        return _length(wanted) * _polar(self.tangent(x, noise))[1]

    def span(self, x: Array, cartesian: bool) -> Array:
        return jnp.full_like(x[:, :1, :1], 2)

    def to_box(self, x: Array) -> Array:
        # The azimuth, then each polar angle.
        azimuth = jnp.arctan2(x[:, 1:2], x[:, :1]) % math.tau
        polar = jnp.arctan2(jnp.sqrt(jnp.cumsum(x**2, axis=1))[:, 1:-1], x[:, 2:])
        return jnp.concatenate([azimuth, polar], axis=1)

    def from_box(self, box: Array) -> tuple[Array, Array]:
        azimuth, *polars = jnp.split(box, self.dim, axis=1)
        x = jnp.concatenate([jnp.cos(azimuth), jnp.sin(azimuth)], axis=1)
        inside, log_volume = (azimuth >= 0) & (azimuth <= math.tau), jnp.zeros_like(azimuth)
        for power, polar in enumerate(polars, start=1):
            x = jnp.concatenate([x * jnp.sin(polar), jnp.cos(polar)], axis=1)
            inside &= (polar > 0) & (polar < math.pi)
            log_volume += power * jnp.log(jnp.sin(polar))
        return x, jnp.where(inside, log_volume, -jnp.inf)


@dataclass(frozen=True)
class Rotation(Sphere):
    """Rotations, stored as unit quaternions. q and -q are the same point."""

    dim: int = 3
    _chart_radius = math.sqrt(2)

    @property
    def embedded_width(self) -> int:
        return 16

    def difference(self, a: Array, b: Array) -> Array:
        return _facing(b, a) - b

    def carry(self, x: Array, a: Array, b: Array, fraction: Array) -> Array:
        motion = quaternion_product(_facing(b, a), jnp.concatenate([b[:, :1], -b[:, 1:]], axis=1))
        motion = jnp.concatenate([motion[:, :1], fraction * motion[:, 1:]], axis=1)
        return unit(quaternion_product(motion.at[:, 0].add(jnp.finfo(x.dtype).eps), x))

    def embed(self, x: Array) -> Array:
        return (x[:, :, None] * x[:, None]).reshape(self.count, 16, -1)

    def unembed(self, average: Array) -> Array:
        # The leading eigenvector of the mean of q qᵀ (Markley et al. 2007).
        matrices = jnp.moveaxis(average, 1, 2).reshape(self.count, -1, 4, 4)
        return jnp.moveaxis(jnp.linalg.eigh(matrices)[1][..., -1], 2, 1)

    def chart(self, centre: Array, x: Array) -> tuple[Array, Array]:
        return super().chart(centre, _facing(centre, x))


def quaternion_product(p: Array, q: Array) -> Array:
    """Hamilton's product of (count, 4, lanes) arrays."""
    scalar = p[:, :1] * q[:, :1] - dot(p[:, 1:], q[:, 1:])
    vector = p[:, :1] * q[:, 1:] + q[:, :1] * p[:, 1:] + jnp.cross(p[:, 1:], q[:, 1:], axis=1)
    return jnp.concatenate([scalar, vector], axis=1)


def _facing(reference: Array, q: Array) -> Array:
    return jnp.where(dot(reference, q) < 0, -q, q)


def _pole_sign(centre: Array) -> Array:
    return jnp.where(centre[:, -1:] < 0, -1.0, 1.0).astype(centre.dtype)


def _reflect(centre: Array, x: Array) -> Array:
    """Householder's reflection that swaps `centre` with the pole farther from it."""
    normal = jnp.concatenate([centre[:, :-1], centre[:, -1:] + _pole_sign(centre)], axis=1)
    return x - 2 * normal * dot(normal, x) / dot(normal, normal)


def _length(v: Array) -> Array:
    return jnp.abs(v) if v.shape[1] == 1 else jnp.sqrt(dot(v, v))


def _polar(v: Array) -> tuple[Array, Array]:
    """The length and the direction, which is zero for a zero vector."""
    length = _length(v)
    return length, v / jnp.where(length > 0, length, 1)


def _open_ball(v: Array, radius: float) -> tuple[Array, Array]:
    """Stretch a ball over all of R^dim, so that a uniform density gets exponential tails."""
    eps = jnp.finfo(v.dtype).eps
    reach = jnp.clip(_length(v) / radius, eps, 1 - eps)
    stretch = jnp.log1p(2 * reach / (1 - reach)) / (2 * reach)
    log_jacobian = -jnp.log((1 - reach) * (1 + reach))
    if v.shape[1] > 1:
        log_jacobian += (v.shape[1] - 1) * jnp.log(stretch)
    return v * stretch, log_jacobian


def _close_ball(flat: Array, radius: float) -> Array:
    reach = jnp.maximum(_length(flat) / radius, jnp.finfo(flat.dtype).eps)
    return flat * (jnp.tanh(reach) / reach)


KINDS: dict[str, type[Space]] = {
    kind.__name__: kind for kind in (Line, Integers, Circle, Sphere, Rotation)
}


@dataclass(frozen=True)
class Product:
    """Spaces side by side. It has their methods, for (size, lanes) arrays of whole points."""

    factors: tuple[Space, ...]

    @property
    def size(self) -> int:
        return sum(factor.count * factor.width for factor in self.factors)

    @property
    def dim(self) -> int:
        return sum(factor.count * factor.dim for factor in self.factors)

    @property
    def num_blocks(self) -> int:
        return sum(factor.count for factor in self.factors)

    def block_of(self, rows: str = "width") -> np.ndarray:
        """The block of each stored (`"width"`), flat (`"dim"`) or embedded coordinate."""
        widths = [getattr(f, rows) for f in self.factors for _ in range(f.count)]
        return np.repeat(np.arange(self.num_blocks), widths)

    def split(self, x: Array, rows: str | None = "width") -> list[Array]:
        """One (count, rows, lanes) array for each factor. `rows=None` is one row per block."""
        parts, start = [], 0
        for factor in self.factors:
            height = getattr(factor, rows) if rows else 1
            stop = start + factor.count * height
            parts.append(x[start:stop].reshape(factor.count, height, x.shape[-1]))
            start = stop
        return parts

    def map(self, fn: Callable[..., Array], *parts: list[Array]) -> Array:
        """Join the results of `fn(factor, *its parts)` into one (rows, lanes) array."""
        return _join([fn(*each) for each in zip(self.factors, *parts, strict=True)])

    def _each(self, method: str, *points: Array) -> Array:
        return self.map(lambda f, *p: getattr(f, method)(*p), *map(self.split, points))

    def difference(self, a: Array, b: Array) -> Array:
        return self._each("difference", a, b)

    def distance(self, a: Array, b: Array) -> Array:
        """(num_blocks, lanes)."""
        return self._each("distance", a, b)

    def project(self, x: Array) -> Array:
        return self._each("project", x)

    def embed(self, x: Array) -> Array:
        return self._each("embed", x)

    def unembed(self, average: Array) -> Array:
        return self.map(lambda f, e: f.unembed(e), self.split(average, "embedded_width"))

    def carry(self, x: Array, a: Array, b: Array, fraction: Array) -> Array:
        """`fraction` is (num_blocks, lanes); a block whose fraction is 0 stays where it is."""
        points = map(self.split, (x, a, b))
        return self.map(lambda f, *p: f.carry(*p), *points, self.split(fraction, None))

    def chart(self, centre: Array, x: Array) -> tuple[Array, Array]:
        """Flat coordinates (dim, lanes), and ln |d flat / d x| (lanes,)."""
        parts = zip(self.factors, self.split(centre), self.split(x), strict=True)
        flat, log_jacobian = zip(*(f.chart(c, p) for f, c, p in parts), strict=True)
        return _join(flat), total(_join(log_jacobian))

    def unchart(self, centre: Array, flat: Array) -> Array:
        parts = self.split(centre), self.split(flat, "dim")
        return self.map(lambda f, c, v: f.unchart(c, v), *parts)

    def tangent(self, x: Array, vector: Array) -> Array:
        return self._each("tangent", x, vector)

    def glide(self, x: Array, step: Array) -> Array:
        return self._each("glide", x, step)

    def transport(self, x: Array, step: Array, vector: Array) -> Array:
        return self._each("transport", x, step, vector)

    def heading(self, x: Array, wanted: Array, noise: Array) -> Array:
        return self._each("heading", x, wanted, noise)

    def shake(self, x: Array, noise: Array) -> Array:
        parts = self.split(x), self.split(noise, "cartesian_width")
        return self.map(lambda f, *p: f.shake(*p), *parts)

    def span(self, x: Array, cartesian: bool) -> Array:
        """(num_blocks,)."""
        return self.map(lambda f, p: f.span(p, cartesian), self.split(x))[:, 0]

    def to_box(self, x: Array) -> Array:
        return self._each("to_box", x)

    def from_box(self, box: Array) -> tuple[Array, Array]:
        """Points (size, lanes), and ln of the volume element (lanes,)."""
        parts = zip(self.factors, self.split(box, "dim"), strict=True)
        x, log_volume = zip(*(f.from_box(p) for f, p in parts), strict=True)
        return _join(x), total(_join(log_volume))


def _join(parts: Any) -> Array:
    return jnp.concatenate([part.reshape(-1, part.shape[-1]) for part in parts])
