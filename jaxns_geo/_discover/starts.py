"""Where climbs start, beside plain draws of the prior. For NumPy's arrays or JAX's.

The *screen* takes one step from a point towards a known summit, and compares the rise with what a
straight way there would give. On that summit's own flank the ratio hardly varies: it is about 2 for
any Gaussian. In another basin it can be anything. So points are chosen evenly over the values of
the ratio, which takes all of those with a rare one.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import in_chunks, matmul, namespace
from .._core.random import Key
from .._core.tree import PyTree
from .._density.protocol import Density
from ..kernels._halves import spread
from ..spaces import Product
from .surface import Ruler, Surface

_BIN, _BINS = 0.05, 400  # of asinh(ratio). One more bin holds the points that have no ratio.
FEW_DIMENSIONS = 3
_LONG_STEP, _SHORT_STEP = 0.15, 0.01
_LEAP_PROBE = 1e-4  # of the prior's width
_FAR_PROBES, _FAR_STEP = 8, 0.05
_COMPARED = 1024  # points that NumPy compares with all the summits at once
_COMMON = 1 / 16  # a ratio that this share of the points has is that of a known summit


def widths(space: Product, x: PyTree) -> Array:
    """(size,): the typical distance between the points, along each axis."""
    return spread(space, x) + np.finfo(x.dtype).tiny ** 0.5


class Landmarks(NamedTuple):
    """Known summits, each with a round parabola that guesses which points are on its flanks."""

    ruler: Ruler
    position: Array  # (size, summits)
    height: Array
    curvature: Array

    @classmethod
    def of(cls, surface: Surface, x: PyTree, height: PyTree, draws: PyTree) -> "Landmarks":
        """`draws` are of the prior."""
        space, xp = surface.space, namespace(x)
        ruler = Ruler.of(space, draws)
        if x.shape[1] == 1:
            return cls(ruler, x, height, xp.ones_like(height))
        near = _towards(space, x[None], draws[:, :_FAR_PROBES].T[:, :, None], _FAR_STEP)
        squares = ((ruler(space, near) - ruler(space, x)[None]) ** 2).sum(axis=1)
        falls = xp.median((height[None] - surface.heights(near)) / squares, axis=0)
        return cls(ruler, x, height, xp.nan_to_num(falls, posinf=1e20).clip(0, 1e20))

    def likeliest(self, space: Product, x: PyTree, rank: int = 0) -> Array:
        """For each point, the summit that best explains it, or the next best, and so on."""
        xp = namespace(x)

        if len(self.height) == 1:
            return xp.zeros(x.shape[1], np.int32)
        # Each parabola is linear in a point, its square and one.
        tops, curvature = self.ruler(space, self.position), self.curvature[None]
        constant = curvature * (tops * tops).sum(axis=0, keepdims=True) - self.height[None]
        parabolas = xp.concatenate([-2 * curvature * tops, curvature, constant])

        def among(x: PyTree) -> Array:
            x = self.ruler(space, x)
            square = (x * x).sum(axis=0, keepdims=True)
            falls = matmul(xp.concatenate([x, square, xp.ones_like(square)]).T, parabolas)
            for _ in range(rank):
                falls = xp.where(falls.argmin(axis=1)[:, None] == places, np.inf, falls)
            return falls.argmin(axis=1)

        places = np.arange(len(self.height))[None]
        return in_chunks(among, x, _COMPARED)


class Screened(NamedTuple):
    position: Array  # the end of each step that stands out: the one that is higher than expected
    height: Array  # of the points themselves
    bins: Array

    @property
    def crowd(self) -> Array:
        """For each, how many share its ratio. One that has none counts as commoner than any."""
        return _counts(self.bins)[self.bins]

    @property
    def is_downhill(self) -> Array:
        return self.bins < _BINS // 2


def step_share(dim: int) -> float:
    """Of the way to the summit.

    A step that is longer than a small basin is a second chance to land in one. In more than three
    dimensions no basin is so narrow, and only a short step shows the slope within it.
    """
    return _LONG_STEP if dim <= FEW_DIMENSIONS else _SHORT_STEP


def screen(
    surface: Surface, landmarks: Landmarks, x: PyTree, height: PyTree = None, rank: int = 0
) -> Screened:
    """It takes two calls for each point, or one if the `height` is known."""
    space, xp = surface.space, namespace(x)
    summit = landmarks.likeliest(space, x, rank)
    share = step_share(space.dim)
    # On a sphere this shortens the chord by that share, so a Fisher density is like a Gaussian.
    shares = xp.full((space.num_blocks, x.shape[1]), share, x.dtype)
    ahead = xp.asarray(space.displace(x, landmarks.position[:, summit], x, shares))
    if height is None:
        height, there = surface.heights(xp.stack([x, ahead]))
    else:
        there = surface.heights(ahead)
    ratio = (there - height) / (share * abs(landmarks.height[summit] - height))
    # The ratio of a Gaussian lies in the middle of a bin.
    place = (xp.arcsinh(ratio) - math.asinh(2 - share)) / _BIN + _BINS // 2 + 28.5
    bins = xp.where(xp.isfinite(ratio), place.clip(0, _BINS - 1), _BINS).astype(np.int32)
    is_steeper = bins > _counts(bins)[:_BINS].argmax()
    return Screened(xp.where(is_steeper[None], ahead, x), height, bins)


def screened_again(surface: Surface, landmarks: Landmarks, x: PyTree, first: Screened) -> Screened:
    """On the host: the points with rare ratios are tried against the next likeliest summits."""
    position, bins = np.array(first.position), np.array(first.bins)
    for rank in range(1, min(len(landmarks.height), 3)):
        counts = np.asarray(_counts(bins))
        rows = np.flatnonzero(counts[bins] < _COMMON * len(bins))
        sharers = counts[bins][rows]
        rarest = np.argsort(sharers, stable=True)[: len(bins) >> rank + 1]
        rows = rows[rarest]
        other = np.asarray(screen(surface, landmarks, x[:, rows], first.height[rows], rank).bins)
        is_commoner = (counts[other] > counts[bins[rows]]) & (other < _BINS)
        bins[rows[is_commoner]] = other[is_commoner]
    return Screened._make([position, first.height, bins])


def rarest(key: Key, crowd: PyTree, count: int) -> Array:
    """`count` rows. Each has a chance in inverse proportion to its `crowd`, or is certain."""
    priority = random.uniform(key, crowd.shape) * crowd.astype(np.float32)
    return namespace(priority).argpartition(priority, min(count, len(crowd) - 1))[:count]


def leaps(surface: Surface, x: PyTree, scale: PyTree) -> Array:
    """Where each point's own curvature puts the summit: a full step of Newton's method.

    A Gaussian's tail points straight at its summit, even if another mode hides the way there.
    """
    space, xp, (size, count) = surface.space, namespace(x), x.shape
    steps = np.eye(size + 1, size, -1, x.dtype)[:, :, None] * (_LEAP_PROBE * scale)[None, :, None]
    probes = xp.asarray(space.project(x[None] + space.tangent(x[None], steps + 0 * x[None])))
    columns = xp.moveaxis(probes, 1, 0).reshape(size, -1)
    gradient = surface.gradients(columns, 1 + 0 * columns[0])[1]
    slopes = xp.nan_to_num(space.tangent(columns, gradient) * scale[:, None], posinf=0, neginf=0)
    slopes = slopes.reshape(size, size + 1, count).transpose(2, 0, 1)
    slopes /= abs(slopes).max(axis=(1, 2), keepdims=True) + np.finfo(x.dtype).tiny
    curvature = (slopes[..., :1] - slopes[..., 1:]) / _LEAP_PROBE
    step = matmul(xp.linalg.pinv(curvature), slopes[..., :1])[..., 0].T * scale[:, None]
    return xp.asarray(space.project(x + space.tangent(x, step)))


def in_cores(
    surface: Surface, landmarks: Landmarks, density: Density, key: Key, count: int
) -> tuple[Array, Array]:
    """Points about one width from the summits, and how far each is above its summit.

    A posterior in d dimensions lies √d widths from its summit, so no sample would show a spike
    that stands nearer. These are draws of its `density`, pulled in by that factor.
    """
    space = surface.space
    x = density.draw(key, count, 0)
    summit = landmarks.likeliest(space, x)
    x = _towards(space, landmarks.position[:, summit], x, space.dim**-0.5)
    return x, surface.heights(x) - landmarks.height[summit]


def crossings(space: Product, ruler: Ruler, summits: PyTree, key: Key, count: int) -> Array:
    """On the host: the fourth corners of `count` parallelograms at each of the summits.

    Where modes are the combinations of a few choices, as the labellings of a mixture or the cells
    of a lattice are, that is often another, however small its basin. Near neighbours are apt to
    differ in one choice alone, so their ranks are drawn evenly in the logarithm.
    """
    num_summits = summits.shape[1]
    by_distance = np.argsort(ruler.squares(space, summits, summits), axis=1)
    corner = np.repeat(np.arange(num_summits), count)
    ranks = (num_summits ** np.asarray(random.uniform(key, (2, len(corner))))).astype(int)
    one, other = by_distance[corner, ranks.clip(max=num_summits - 1)]
    corner, one, other = np.unique(np.stack([corner, one, other])[:, one != other], axis=1)
    whole: PyTree = np.ones((space.num_blocks, len(corner)), summits.dtype)
    return space.displace(summits[:, one], summits[:, other], summits[:, corner], whole)


def _towards(space: Product, x: PyTree, goal: PyTree, share: float) -> Array:
    return namespace(x).asarray(space.project(x + share * space.difference(goal, x)))


def _counts(bins: PyTree) -> Array:
    xp = namespace(bins)
    counts = jnp.bincount(bins, length=_BINS) if xp is jnp else np.bincount(bins, minlength=_BINS)
    return xp.append(counts[:_BINS], 2**30)
