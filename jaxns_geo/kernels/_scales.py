"""The size and shape of the survivors, as each lane may see them.

A chain's proposal must not depend on its own start, so each half of the lanes measures the other.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _density
from .._arithmetic import matmul
from .._spaces import Line, Product
from ._protocol import other_halves


def from_other_half(measure: Callable[[Array], Any], pool: Array) -> Any:
    """`measure(points)` of the half that each lane is not in, with a last axis of lanes."""
    lanes = pool.shape[1]
    in_first = np.arange(lanes) < (lanes + 1) // 2

    def for_lanes(pair: Array) -> Array:
        chosen = in_first.reshape((1,) * (pair.ndim - 1) + (lanes,))
        return jnp.where(chosen, pair[0][..., None], pair[1][..., None])

    return jax.tree.map(for_lanes, jax.vmap(measure)(other_halves(pool)))


def _strangers(x: Array) -> Array:
    return jnp.roll(x, max(x.shape[1] // 3, 1), axis=1)


def spread(space: Product, x: Array) -> Array:
    """For each coordinate, (size,): its share of the mean distance between points in its block."""
    blocks = space.block_of()
    apart = jnp.mean(space.distance(x, _strangers(x)), axis=1)
    return apart[blocks] / np.sqrt(np.bincount(blocks))[blocks].astype(x.dtype)


def shapes(space: Product, pool: Array) -> Array:
    """For `stretch`, (2, size, size): roots of the covariance of differences between points.

    A curved block has no axes that hold everywhere, so it gets one scale and no correlations.
    """
    is_flat = np.array([f.is_flat for f in space.factors for _ in range(f.count)])
    flat = np.flatnonzero(is_flat[space.block_of()])

    def shape(x: Array) -> Array:
        root = jnp.diag(spread(space, x))
        if not flat.size:
            return root
        chords, lines = space.difference(x, _strangers(x))[flat], Product((Line(flat.size),))
        unused = np.zeros(2, np.uint32)  # one component takes no random numbers
        fitted = _density.fit(unused, lines, chords, jnp.ones_like(x[0]), components=1)
        return root.at[np.ix_(flat, flat)].set(fitted.components.root[0])

    return jax.vmap(shape)(other_halves(pool))


def stretch(matrices: Array, vectors: Array) -> Array:
    """Multiply each half of the lanes of `vectors` by its own one of the two `matrices`."""
    first, second = jnp.split(vectors, [(vectors.shape[1] + 1) // 2], axis=1)
    halves = matmul(matrices[0], first), matmul(matrices[1], second)
    return jnp.concatenate(halves, axis=1)
