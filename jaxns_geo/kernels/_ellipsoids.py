"""Multimodal ellipsoidal sampling (Feroz & Hobson 2008, section 5).

Clusters are halved again and again, at a gap if they have one. Of all the ways to cut the tree
that results, the one of least volume is used. That finds modes, and sub-clusters along curves.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import entr

from .._core.arguments import is_count
from .._core.arrays import matmul, total
from .._core.random import Key
from .._core.tree import float_type
from ..spaces import Product
from ._base import Survivors
from ._enclosure import Clusters, Ellipses, axis_scale, enclose
from ._regions import REPRIEVE, RegionKernel, Union, thinned

_MOST_POINTS = 4096  # more would make the ellipsoids hardly any tighter
_MOST_ELLIPSOIDS = 1024
_LEVELS = 12
_CUTS = (-3.0, -2.0, -1.3, -0.8, -0.4, 0.0, 0.4, 0.8, 1.3, 2.0, 3.0, 4.0)  # standard deviations
_CLEARANCE = 0.1  # cuts avoid points this near, as the slivers of a mode are costly to enclose
_GAP = 4.0  # nats by which two clusters must fit better than one, to count as having a gap
_SMALLEST_PIECE = 4  # times dim + 1 points, for a cut where there is no gap
_THIN = 0.2  # an axis shorter than this share of a cluster's longest is seldom cut
_SLACK = 1.5  # an ellipsoid within this factor of the volume that its points fill is left whole
_SAVING = 0.7  # pieces must have at most this share of the volume, as points escape at their seams


class _Learnt(NamedTuple):
    ellipses: Ellipses
    vacant: Array  # for how many iterations each has held no survivor
    usual_shape: Array


class _Level(NamedTuple):
    label: Array
    ellipses: Ellipses
    shape: Array


@dataclass(frozen=True, kw_only=True)
class Ellipsoids(RegionKernel):
    """Independent draws from ellipsoids round clusters of live points (Feroz & Hobson 2008).

    It needs few calls in up to about ten dimensions, and serves real numbers, integers and angles.

    Args:
        enlargement: a factor on each ellipsoid's volume, beyond the margin that adapts to its
            points. Raise it to check that no part of a contour is being cut off.
        max_ellipsoids: the most ellipsoids; 1 turns clustering off.
        min_acceptance: the run stops, with a warning, if a smaller share of calls succeeds.

    Raises:
        ValueError: if a setting is out of range or, when a run starts, for a sphere or a
            rotation.

    Example:
        >>> kernel = jg.kernels.Ellipsoids(enlargement=2)
        >>> jg.sample(log_likelihood, prior, key=0, kernel=kernel).converged
        True
    """

    enlargement: float = 1.25
    max_ellipsoids: int = 64

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_number("enlargement", 1, math.inf)
        if not (is_count(self.max_ellipsoids) and self.max_ellipsoids <= _MOST_ELLIPSOIDS):
            raise ValueError(
                f"max_ellipsoids must be an integer from 1 to {_MOST_ELLIPSOIDS:,}, "
                f"not {self.max_ellipsoids!r}."
            )
        object.__setattr__(self, "max_ellipsoids", int(self.max_ellipsoids))

    def _first_learnt(self, space: Product, lanes: int) -> _Learnt:
        rows, dim, dtype = min(self.max_ellipsoids, lanes // 2), space.dim, float_type()
        blank = np.zeros((rows, dim, dim), dtype)
        none = Ellipses._make([blank[:, 0], blank, blank, np.full(rows, -np.inf, dtype)])
        return _Learnt._make([none, np.zeros(rows, np.int32), np.eye(dim, dtype=dtype)])

    def _bound(
        self, learnt: _Learnt, key: Key, space: Product, survivors: Survivors
    ) -> tuple[tuple[Union, ...], _Learnt]:
        x, log_cell = thinned(survivors, _MOST_POINTS)
        rows, scale = len(learnt.vacant), axis_scale(space, x)

        def deepen(state: tuple[Array, Array, Array, _Level]) -> tuple[Array, Array, Array, _Level]:
            depth, _, label, tree = state
            ellipses, clusters = enclose(
                space, x, log_cell, label, rows, scale, learnt.usual_shape, self.enlargement
            )
            level = _Level(label, ellipses, clusters.shape)
            tree = jax.tree.map(lambda old, new: old.at[depth].set(new), tree, level)
            finer = _halve(label, clusters)
            return depth + 1, jnp.any(finer != label), finer, tree

        label = jnp.zeros(x.shape[1], jnp.int32)
        like = _Level(label, learnt.ellipses, learnt.ellipses.root)
        tree = jax.tree.map(lambda leaf: jnp.zeros((_LEVELS, *leaf.shape), leaf.dtype), like)
        depth, _, _, tree = lax.while_loop(
            lambda state: state[1] & (state[0] < _LEVELS),
            deepen,
            (jnp.int32(0), jnp.array(True), label, tree),
        )
        ellipses, usual_shape = _prune(tree, depth)
        ellipses, vacant = _reprieve(space, x, ellipses, learnt)
        return (ellipses,), _Learnt(ellipses, vacant, usual_shape)


def _halve(label: Array, clusters: Clusters) -> Array:
    """Labels after cutting each loose cluster across an axis or the way to its farthest point."""
    (dim, points), rows = clusters.white.shape, len(clusters.shape)
    member = jax.nn.one_hot(label, rows, dtype=clusters.white.dtype)
    population = jnp.sum(member, axis=0)
    n = jnp.maximum(population, 1)[None]
    farthest = jnp.argmax(member * total(clusters.white**2)[:, None], axis=0)
    outward = total(clusters.white * clusters.white[:, farthest[label]])
    z = jnp.concatenate([clusters.offset, outward[None]])
    variance = matmul(z**2, member) / n + jnp.finfo(z.dtype).tiny
    z *= lax.rsqrt(variance)[:, label]

    past = z[:, None] - jnp.array(_CUTS, z.dtype)[None, :, None]
    beyond, near = (past > 0).astype(z.dtype), (jnp.abs(past) < _CLEARANCE).astype(z.dtype)
    sums = matmul(jnp.stack([beyond, beyond * z[:, None], near]).reshape(3, -1, points), member)
    (share, moment, crowding), smaller = sums / n[None], jnp.minimum(sums[0], n - sums[0])
    # The share of the variance that a cut explains. A few points can't vouch for a perfect one.
    explained = jnp.minimum(moment**2 / (share * (1 - share) + 1e-9), 1) * (1 - 1 / n**2)
    gain = -n * (jnp.log1p(-jnp.minimum(explained, 1 - 1e-6)) / 2 + entr(share) + entr(1 - share))
    is_large = smaller >= max(_SMALLEST_PIECE * (dim + 1), points / rows)
    is_large &= jnp.arange(len(gain))[:, None] < dim * len(_CUTS)  # outward cuts are for gaps only
    merit = jnp.where((gain > _GAP) & (smaller > 0), gain, jnp.where(is_large, explained, 0))
    # A row of modes must not be cut lengthwise, however well chance makes that look.
    length = variance[:dim] / (variance[:dim] + _THIN**2 * jnp.max(variance[:dim], axis=0)[None])
    length = jnp.pad(length, ((0, 1), (0, 0)), constant_values=1)
    merit *= jnp.repeat(length, len(_CUTS), axis=0) / (1 + crowding / _CLEARANCE)

    is_cut = (jnp.max(merit, axis=0) > 0) & (clusters.log_slack > math.log(_SLACK))
    new_label = jnp.max(label) + jnp.cumsum(is_cut, dtype=label.dtype)
    best = jnp.argmax(merit, axis=0)[label]
    moves = jnp.take_along_axis(beyond.reshape(-1, points), best[None], axis=0)[0] > 0
    return jnp.where(moves & (is_cut & (new_label < rows))[label], new_label[label], label)


def _prune(tree: _Level, depth: Array) -> tuple[Ellipses, Array]:
    """The clusters of least total volume, and their mean shape. A piece may keep its row."""
    log_volume = tree.ellipses.log_volume
    rows, points = log_volume.shape[1], tree.label.shape[1]

    def merge(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        cost, chosen = state  # each point's share of its ellipsoid's volume, and that one's level
        level = depth - 1 - step
        label = tree.label[level]
        member = jax.nn.one_hot(label, rows, dtype=cost.dtype)
        whole = jnp.exp(jnp.minimum(log_volume[level] - log_volume[0, 0], 10))
        is_whole = ((step == 0) | ~(matmul(cost, member) < _SAVING * whole))[label]
        each = (whole / jnp.maximum(jnp.sum(member, axis=0), 1))[label]
        return jnp.where(is_whole, each, cost), jnp.where(is_whole, level, chosen)

    start = jnp.zeros(points, log_volume.dtype), jnp.zeros(points, jnp.int32)
    chosen = lax.fori_loop(jnp.int32(0), depth, merge, start)[1]
    member = jax.nn.one_hot(tree.label[chosen, jnp.arange(points)], rows, dtype=jnp.int32)
    level, share = jnp.max(member * chosen[:, None], axis=0), jnp.mean(member > 0, axis=0)
    ellipses, shape = jax.tree.map(lambda leaf: leaf[level, jnp.arange(rows)], tree[1:])
    usual_shape = jnp.sum(share.astype(shape.dtype)[:, None, None] * shape, axis=0)
    log_volume = jnp.where(share > 0, ellipses.log_volume, -jnp.inf)
    return ellipses._replace(log_volume=log_volume), usual_shape


def _reprieve(space: Product, x: Array, new: Ellipses, learnt: _Learnt) -> tuple[Ellipses, Array]:
    """The new ellipsoids, then any old ones that have just lost their points, then unused rows."""
    old, rows = learnt.ellipses, len(learnt.vacant)
    stays = lax.fori_loop(
        jnp.int32(0),
        jnp.sum(old.log_volume > -jnp.inf, dtype=jnp.int32),
        lambda row, stays: stays.at[row].set(~jnp.any(old.holds(space, row, x))),
        jnp.zeros(rows, bool),
    )
    stays &= learnt.vacant < REPRIEVE
    old = old._replace(log_volume=jnp.where(stays, old.log_volume, -jnp.inf))
    both = jax.tree.map(
        lambda *leaves: jnp.concatenate(leaves),
        (new, jnp.zeros_like(learnt.vacant)),
        (old, learnt.vacant + 1),
    )
    order = jnp.argsort(both[0].log_volume == -jnp.inf, stable=True)[:rows]
    return jax.tree.map(lambda leaf: leaf[order], both)
