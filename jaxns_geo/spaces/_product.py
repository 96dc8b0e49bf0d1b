"""The space of a whole prior."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jax import Array

from .._core.arrays import barrier, namespace, total
from ._curved import Axis, Rotation, Sphere
from ._flat import Circle, Embedded, Integers, Line, Space
from ._symmetric import SymmetricRotation

# In the order in which their coordinates lie. Files name them, so the names are fixed.
BUILT_IN = (Line, Integers, Circle, Sphere, Rotation, Axis, SymmetricRotation, Embedded)


def rank(space: Space) -> tuple[int, str]:
    """A sorting key that brings spaces of one kind together."""
    kind = repr(replace(space, count=0))
    if type(space) in BUILT_IN:
        return BUILT_IN.index(type(space)), f"{space.dim:9} {kind}"
    return len(BUILT_IN), kind


@dataclass(frozen=True)
class Product:
    """Spaces side by side. It has their methods, for (..., size, lanes) arrays of whole points.

    Args:
        factors: the spaces.

    Example:
        >>> both = jg.spaces.Product((jg.spaces.Line(2), jg.spaces.Sphere(1, 2)))
        >>> both.dim, both.size
        (4, 5)
    """

    factors: tuple[Space, ...]

    @classmethod
    def _of(cls, spaces: Iterable[Space]) -> "Product":
        """Spaces in the order of `rank`, with those of one kind made one factor."""
        counts: dict[Space, int] = {}
        for space in spaces:
            kind = replace(space, count=0)
            counts[kind] = counts.get(kind, 0) + space.count
        return cls(tuple(replace(kind, count=count) for kind, count in counts.items()))

    @cached_property
    def size(self) -> int:
        """The number of stored coordinates."""
        return sum(factor.count * factor.width for factor in self.factors)

    @cached_property
    def dim(self) -> int:
        return sum(factor.count * factor.dim for factor in self.factors)

    @cached_property
    def num_blocks(self) -> int:
        return sum(factor.count for factor in self.factors)

    def block_of(self, rows: str = "width") -> np.ndarray:
        """The block of each stored (`"width"`), flat (`"dim"`) or embedded coordinate."""
        widths = [getattr(f, rows) for f in self.factors for _ in range(f.count)]
        return np.repeat(np.arange(self.num_blocks), widths)

    def _rows_of(self, blocks: Iterable[int]) -> np.ndarray:
        """The stored coordinates of some blocks."""
        return np.flatnonzero(np.isin(self.block_of(), list(blocks)))

    def _part(self, blocks: Iterable[int]) -> "Product":
        """The space of some blocks, which are in rising order."""
        kinds = [replace(factor, count=1) for factor in self.factors for _ in range(factor.count)]
        return Product._of(kinds[block] for block in blocks)

    def _rows(self, holds: Callable[[Space], bool]) -> np.ndarray:
        """(size, 1): whether each stored coordinate belongs to such a factor."""
        sizes = [factor.count * factor.width for factor in self.factors]
        return np.repeat([holds(factor) for factor in self.factors], sizes)[:, None]

    @cached_property
    def _is_smooth(self) -> np.ndarray:
        return self._rows(lambda factor: factor.is_smooth)

    @cached_property
    def _has_copies(self) -> bool:
        return any(factor._num_copies > 1 for factor in self.factors)

    def _one_integer(self, u: Array) -> Array:
        """(size, lanes): marks one of the integer coordinates in each lane, by its uniform `u`."""
        is_integer = ~self._is_smooth
        chosen = (u * int(is_integer.sum())).astype(np.int32)
        return is_integer & (is_integer.cumsum(dtype=np.int32)[:, None] == 1 + chosen[None])

    @cached_property
    def _num_lines(self) -> int:
        """The coordinates that are real numbers. They come first."""
        return sum(f.count * f.dim for f in self.factors if type(f) is Line)

    def _pooled(self, values: Array) -> Array:
        """(size, 1) to the same: each block's sum, for each of its degrees of freedom."""

        def pool(factor: Space, part: Array) -> Array:
            return 0 * part + part.sum(axis=-2, keepdims=True) / factor.dim

        return self._map(pool, self._split(values))

    def _split(self, x: Array, rows: str | None = "width") -> list[Array]:
        """One (..., count, rows, lanes) array for each factor. `rows=None` is one row a block."""
        parts, start = [], 0
        for factor in self.factors:
            height = getattr(factor, rows) if rows else 1
            stop = start + factor.count * height
            shape = *x.shape[:-2], factor.count, height, x.shape[-1]
            parts.append(x[..., start:stop, :].reshape(shape))
            start = stop
        return parts

    def _map(self, fn: Callable[..., Array], *parts: list[Array]) -> Array:
        """Join the results of `fn(factor, *its parts)`, in the namespace of the parts."""
        return _join([fn(*each) for each in zip(self.factors, *parts, strict=True)], *parts)

    def _each(self, method: str, *points: Array) -> Array:
        return self._map(lambda f, *p: getattr(f, method)(*p), *map(self._split, points))

    def difference(self, a: Array, b: Array) -> Array:
        return self._each("difference", a, b)

    def distance(self, a: Array, b: Array) -> Array:
        """(..., num_blocks, lanes)."""
        return self._each("distance", a, b)

    def project(self, x: Array) -> Array:
        return self._each("project", x)

    def embed(self, x: Array) -> Array:
        return self._each("embed", x)

    def unembed(self, average: Array) -> Array:
        return self._map(lambda f, e: f.unembed(e), self._split(average, "embedded_width"))

    def displace(self, x: Array, a: Array, b: Array, fraction: Array) -> Array:
        """`fraction` is (num_blocks, lanes); a block whose fraction is 0 stays where it is."""
        points = map(self._split, (x, a, b))
        return self._map(lambda f, *p: f.displace(*p), *points, self._split(fraction, None))

    def chart(self, centre: Array, x: Array) -> tuple[Array, Array]:
        """Flat coordinates (..., dim, lanes), and ln |d flat / d x| (..., lanes)."""
        parts = self._split(centre), self._split(x)
        each = (f.chart(c, p) for f, c, p in zip(self.factors, *parts, strict=True))
        flat, log_jacobian = (_join(results, *parts) for results in zip(*each, strict=True))
        # Fused into one sum, so many logarithms are too long a loop for the compiler to vectorise.
        return flat, total(barrier(log_jacobian), axis=-2)

    def unchart(self, centre: Array, flat: Array) -> Array:
        parts = self._split(centre), self._split(flat, "dim")
        return self._map(lambda f, c, v: f.unchart(c, v), *parts)

    def tangent(self, x: Array, vector: Array) -> Array:
        return self._each("tangent", x, vector)

    def geodesic(self, x: Array, step: Array) -> Array:
        return self._each("geodesic", x, step)

    def transport(self, x: Array, step: Array, vector: Array) -> Array:
        return self._each("transport", x, step, vector)

    def heading(self, x: Array, wanted: Array, noise: Array) -> Array:
        return self._each("heading", x, wanted, noise)

    def _facing(self, reference: Array, x: Array) -> Array:
        return self._each("_facing", reference, x)

    def _perturb(self, x: Array, noise: Array) -> Array:
        parts = self._split(x), self._split(noise, "_cartesian_width")
        return self._map(lambda f, *p: f._perturb(*p), *parts)

    def _span(self, x: Array, cartesian: bool) -> Array:
        """(num_blocks,)."""
        return self._map(lambda f, p: f._span(p, cartesian), self._split(x))[:, 0]

    def _to_box(self, x: Array) -> Array:
        return self._each("_to_box", x)

    def _from_box(self, box: Array) -> tuple[Array, Array]:
        """Points (size, lanes), and ln of the volume element (lanes,)."""
        parts = self._split(box, "dim")
        each = (f._from_box(p) for f, p in zip(self.factors, parts, strict=True))
        x, log_volume = (_join(results, parts) for results in zip(*each, strict=True))
        return x, total(log_volume)


def _join(parts: Sequence[Array], *inputs: list[Array]) -> Array:
    xp = namespace(*(each[0] for each in inputs))
    rows = [p.reshape(*p.shape[:-3], math.prod(p.shape[-3:-1]), p.shape[-1]) for p in parts]
    return xp.asarray(rows[0]) if len(rows) == 1 else xp.concatenate(rows, axis=-2)
