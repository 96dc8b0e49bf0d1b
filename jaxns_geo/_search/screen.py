"""Choosing the starts that are worth a climb, for one more call each.

Step from a start towards a known peak, and compare the slope with the mean slope of the whole
way there. On the peak's own flank that ratio hardly varies: it is 2 for any Gaussian. In another
basin it can be anything. So starts are chosen evenly over the values of the ratio, which takes
all of those with a rare one.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _random
from .._arrays import namespace
from .._random import Key
from .._tree import PyTree
from .surface import Ruler, Surface

_STEP = 0.01  # of the way to the peak
_BIN, _BINS = 0.05, 400  # of asinh(ratio)
FULL = 2**30
INVALID = _BINS  # the bin of a start with no ratio
_FAR_PROBES, _FAR_STEP = 8, 0.05
_BLOCK = 8192  # starts that are compared with all the peaks at once
# The ratios that are expected of starts in an unknown basin: a Cauchy distribution.
_UNKNOWN = 3.0, 2.0


class Known(NamedTuple):
    """Peaks, each with a round parabola that guesses which starts are on its flanks."""

    position: Array  # (size, peaks)
    height: Array
    curvature: Array

    @classmethod
    def of(
        cls, surface: Surface, ruler: Ruler, x: PyTree, height: PyTree, draws: PyTree
    ) -> "Known":
        space, xp = surface.space, namespace(x)
        if x.shape[1] == 1:
            return cls(x, height, xp.ones_like(height))
        far = draws[:, :_FAR_PROBES].T[:, :, None]
        near = space.project(x[None] + _FAR_STEP * space.difference(far, x[None]))
        squares = ((ruler(space, near) - ruler(space, x)[None]) ** 2).sum(axis=1)
        falls = (height[None] - surface.heights(near)) / squares
        return cls(x, height, xp.nan_to_num(xp.median(falls, axis=0), posinf=1e20).clip(0, 1e20))

    def likeliest(self, surface: Surface, ruler: Ruler, x: Array, tried: PyTree) -> Array:
        """For each start, the peak that best explains it, of those not `tried`, (times, starts)."""
        xp, peaks, found = namespace(x), np.arange(len(self.height))[:, None], []
        if len(peaks) == 1:
            return xp.zeros(x.shape[1], np.int32)
        for start in range(0, x.shape[1], _BLOCK):
            part = slice(start, start + _BLOCK)
            squares = ruler.squares(surface.space, self.position, x[:, part])
            guess = self.height[:, None] - self.curvature[:, None] * squares
            for earlier in tried[:, part]:
                guess = xp.where(peaks == earlier[None], -np.inf, guess)
            found.append(guess.argmax(axis=0))
        return xp.concatenate(found)


def ratio_bins(surface: Surface, x: Array, height: Array, peak: Array, top: Array) -> Array:
    """The bin of each start's ratio, towards its `peak`."""
    space, xp = surface.space, namespace(x)
    ahead = surface.heights(space.project(x + _STEP * space.difference(peak, x)))
    ratio = (ahead - height) / (_STEP * abs(top - height))
    # No common ratio lies on an edge.
    place = xp.clip(xp.arcsinh(ratio) / _BIN + _BINS / 2 + 0.6, 0, _BINS - 1)
    return xp.where(xp.isfinite(ratio), place, INVALID).astype(np.int32)


def crowding(bins: PyTree) -> PyTree:
    """How many starts are in each bin. `INVALID` counts as fuller than any."""
    if namespace(bins) is np:
        return np.append(np.bincount(bins, minlength=_BINS)[:_BINS], FULL)
    return jnp.append(jnp.bincount(bins, length=_BINS), FULL)


def is_downhill(bins: PyTree) -> Array:
    return bins < _BINS // 2


def chosen(key: Key, crowd: PyTree, count: int) -> tuple[PyTree, PyTree]:
    """`count` rows, and the number c such that each had the chance c / `crowd`, or was certain."""
    priority = _random.uniform(key, crowd.shape) * crowd.astype(np.float32)
    if count >= len(crowd):
        return np.arange(len(crowd)), np.inf
    order = namespace(priority).argpartition(priority, count)
    return order[:count], priority[order[count]]


def sensitivity(counts: np.ndarray, allowance: float) -> float:
    """The chance that a start in an unknown basin would have been chosen."""
    ratios = np.sinh((np.arange(1, _BINS) - _BINS / 2 - 0.6) * _BIN)
    below = np.arctan((ratios - _UNKNOWN[0]) / _UNKNOWN[1]) / math.pi + 0.5
    return float(np.diff(below, prepend=0, append=1) @ np.minimum(allowance / (counts[:-1] + 1), 1))
