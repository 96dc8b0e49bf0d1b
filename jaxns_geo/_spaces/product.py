"""The space of a whole prior."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax import Array, lax

from .._arithmetic import module_of, total
from .flat import Space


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
        # Fused into one sum, so many logarithms are too long a loop for the compiler to vectorise.
        return _join(flat), total(lax.optimization_barrier(_join(log_jacobian)))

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
    rows = [part.reshape(math.prod(part.shape[:-1]), part.shape[-1]) for part in parts]
    return module_of(*rows).concatenate(rows)
