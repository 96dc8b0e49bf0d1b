"""A metric that is learnt from gradients as the contour shrinks: diagonal, plus low rank.

A random step in the metric M changes the gradient by a vector whose covariance is H M⁻¹ H, for a
curvature H. So mixing those into M is Newton's iteration towards |H|. It finds stiff directions
from a few points, however closely they are related, at a cost in proportion to the dimension.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from .._core.arrays import matmul, namespace
from .._core.tree import float_type
from ..spaces import Product

_RANK = 32
_RATE = 0.25  # the weight of the latest gradients
_WIDEST = 2.0  # a scale, in distances between points, where nothing slopes
_STEEPEST = 9.0  # a squared gradient, over the median, beyond which it is cut back


class Metric(NamedTuple):
    """A curved block has no axes that hold everywhere, so it has a scale alone."""

    scale: Array  # (size, 1); zero before the first update
    axes: Array  # (lines, rank), orthonormal
    curvature: Array  # (rank, 1): along those, in scaled coordinates
    shrink: Array  # (rank, 1): what steps along them are multiplied by, less one

    @classmethod
    def first(cls, space: Product) -> "Metric":
        rank = min(space._num_lines, _RANK)
        axes = np.linalg.qr(np.random.default_rng(0).standard_normal((space._num_lines, rank)))[0]
        parts = np.zeros((space.size, 1)), axes, np.ones((rank, 1)), np.zeros((rank, 1))
        return cls._make(part.astype(float_type()) for part in parts)

    def step(self, velocity: Array) -> Array:
        """From whitened coordinates."""
        return self.scale * self._shrunk(velocity)

    def force(self, slope: Array) -> Array:
        """To whitened coordinates."""
        return self._shrunk(self.scale * slope)

    def _shrunk(self, v: Array) -> Array:
        if not (lines := len(self.axes)):
            return v
        change = matmul(self.axes, self.shrink * matmul(self.axes.T, v[:lines]))
        return namespace(v).concatenate([v[:lines] + change, v[lines:]])

    def begun(self, spread: Array) -> "Metric":
        """With a first scale, if it has none."""
        xp, tiny = namespace(spread), np.finfo(spread.dtype).tiny
        return self._replace(scale=xp.where(self.scale > 0, self.scale, spread + tiny))

    def updated(self, space: Product, slopes: Array, spread: Array) -> "Metric":
        """From such changes, (size, n), at points that lie `spread` apart, (size, 1)."""
        xp, count, lines, old = namespace(slopes), slopes.shape[1], len(self.axes), self
        spread = spread + np.finfo(spread.dtype).tiny
        squares = (old.force(slopes) ** 2).sum(axis=0)
        most = xp.minimum(_STEEPEST * xp.median(squares), 1e8)
        slopes = xp.nan_to_num(slopes * xp.sqrt(xp.fmin(most / squares, 1))[None])
        excess = space._pooled((old.force(slopes) ** 2).mean(axis=1, keepdims=True))
        excess = xp.minimum(excess + (old.scale / spread / _WIDEST) ** 2, 1e8)
        change = (1 - _RATE + _RATE * excess) ** -0.5
        new = old._replace(scale=old.scale * change)
        if not lines:
            return new

        # One step of subspace iteration, on the old curvature and the new gradients together.
        kept = change[:lines] * old.axes * ((1 - _RATE) * old.curvature.T) ** 0.5
        both = xp.hstack([kept, (new.scale * slopes)[:lines] * math.sqrt(_RATE / count)])
        basis = xp.linalg.qr(matmul(both, matmul(both.T, old.axes)) + 1e-3 * old.axes)[0]
        within = matmul(basis.T, both)
        curvature, turn = xp.linalg.eigh(matmul(within, within.T))
        curvature = xp.maximum(curvature[:, None], 0)
        chance = 1.5 * _RATE * lines / count  # so few gradients show this much in any direction
        shrink = xp.maximum(curvature - chance, 1) ** -0.5 - 1
        return Metric(new.scale, matmul(basis, turn), curvature, shrink)
