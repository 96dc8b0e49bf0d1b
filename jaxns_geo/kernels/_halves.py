"""What each lane may know of the survivors.

A chain's proposal must not depend on its own start, so each half of the lanes looks at the other.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arrays import matmul, namespace
from .._core.random import Key
from .._core.tree import PyTree
from .._density import students
from ..spaces import Line, Product


def other_halves(x: Array) -> Array:
    """(..., lanes) to (2, ..., half): for each half of the lanes, the other half."""
    half = x.shape[-1] // 2
    return namespace(x).stack([x[..., -half:], x[..., :half]])


def own_halves(x: Array) -> Array:
    """(..., lanes) to (2, ..., half). An odd lane is repeated."""
    xp, half = namespace(x), (x.shape[-1] + 1) // 2
    return xp.stack([x[..., :half], xp.concatenate([x, x[..., -1:]], -1)[..., half : 2 * half]])


def joined(halves: Array, lanes: int) -> Array:
    """The inverse of `own_halves`."""
    return namespace(halves).concatenate([halves[0], halves[1]], axis=-1)[..., :lanes]


class Pairs(NamedTuple):
    """Two survivors for each lane, from the other half.

    A pair that held a relative of the start would point inwards or outwards, and only the inward
    move would be accepted. In a hundred dimensions that biases ln Z by several errors.
    """

    ring: Array  # (size, 2, twice the half): for each half, the other one twice over

    @classmethod
    def of(cls, pool: Array) -> "Pairs":
        return cls(namespace(pool).tile(other_halves(pool).swapaxes(0, 1), 2))

    def draw(self, key: Key, lanes: int) -> tuple[Array, Array]:
        """All lanes share two different offsets, since slices cost less than gathers."""
        size, _, twice = self.ring.shape
        half, width = twice // 2, (lanes + 1) // 2
        first, gap = key % np.array([half, half - 1], np.uint32)
        a, b = (
            lax.dynamic_slice_in_dim(self.ring, offset, width, axis=2).reshape(size, -1)
            for offset in (first, (first + 1 + gap) % half)
        )
        return a[:, :lanes], b[:, :lanes]


def from_other_half(measure: Callable[[Array], PyTree], pool: Array) -> PyTree:
    """`measure(points)` of the half that each lane is not in, with a last axis of lanes."""
    xp, lanes = namespace(pool), pool.shape[1]
    in_first = np.arange(lanes) < (lanes + 1) // 2

    def for_lanes(first: Array, second: Array) -> Array:
        return xp.where(in_first[*[None] * first.ndim], first[..., None], second[..., None])

    return jax.tree.map(for_lanes, *map(measure, other_halves(pool)))


def _chords(space: Product, x: Array) -> Array:
    return space.difference(x, namespace(x).roll(x, max(x.shape[-1] // 3, 1), axis=-1))


def spread(space: Product, x: Array) -> Array:
    """For each coordinate, (..., size): its share of the mean distance between points."""
    xp, blocks = namespace(x), space.block_of()
    apart = space.distance(x, xp.roll(x, max(x.shape[-1] // 3, 1), axis=-1)).mean(axis=-1)
    return (apart[..., blocks] / np.sqrt(np.bincount(blocks))[blocks]).astype(x.dtype)


def shapes(space: Product, pool: Array) -> Array:
    """For `stretch`, (2, size, size): roots of the covariance of differences between points.

    A curved block has no axes that hold everywhere, so it gets one scale and no correlations.
    """
    xp, x = namespace(pool), other_halves(pool)
    is_flat = np.array([f.is_flat for f in space.factors for _ in range(f.count)])[space.block_of()]
    eye = np.eye(space.size, dtype=x.dtype)
    root = spread(space, x)[..., None] * (eye * ~is_flat)[None]
    if not is_flat.any():
        return root
    lines = Product((Line(int(is_flat.sum())),))
    chords = _chords(space, x)[:, np.flatnonzero(is_flat)]
    fitted = students.fit_one(lines, chords, xp.ones_like(x[:, 0]))[0].components.root[:, 0]
    return root + matmul(eye[:, is_flat], matmul(fitted, eye[is_flat]))


def stretch(matrices: Array, vectors: Array) -> Array:
    """Multiply each half of the lanes of `vectors` by its own one of the two `matrices`."""
    first, second = jnp.split(vectors, [(vectors.shape[1] + 1) // 2], axis=1)
    return jnp.concatenate([matmul(matrices[0], first), matmul(matrices[1], second)], axis=1)
