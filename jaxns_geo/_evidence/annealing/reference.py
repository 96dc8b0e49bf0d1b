"""The density that annealing starts from, for NumPy's arrays or JAX's.

It is a Gaussian in the opened real numbers, and uniform on all else. A chain of angles or frames
has slow collective turns that no run explores, so a fit to those would be too narrow.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import random
from ..._core.arrays import cholesky, invert_lower, matmul, namespace
from ..._core.placement import portable
from ..._core.random import Key, fold
from ..._core.tree import float_type
from ...spaces import Line, Product, Rotation, Space, Sphere
from ...spaces._box import Box


class Moments(NamedTuple):
    """Sums over posterior points, in the whitened coordinates of a reference."""

    count: Array  # type: ignore[assignment]
    first: Array  # (2, lines, 1): of the positions, and of the gradients
    second: Array  # (2, lines, lines)
    squares: Array  # (size, 1): of the gradients, as they are


class Reference(NamedTuple):
    mean: Array  # (lines, 1)
    root: Array  # (lines, lines), of the covariance
    whiten: Array  # its inverse
    log_determinant: Array  # of the root
    curvature: Array  # (size, 1): the posterior's, in each curved block

    @classmethod
    def first(cls, box: Box, x: Array) -> "Reference":
        """From the spread of some points along each axis."""
        xp, lines, y = namespace(x), box.space._num_lines, box.opened(x)
        spread = xp.maximum(y[:lines].std(axis=1), 100 * np.finfo(x.dtype).eps * abs(y[:lines, 0]))
        spread = xp.where(spread > 0, spread, 1)
        parts = xp.diag(spread), xp.diag(1 / spread), xp.log(spread).sum(), xp.zeros_like(x[:, :1])
        return cls(y[:lines].mean(axis=1, keepdims=True), *parts)

    def moved(self, box: Box, x: Array, factor: Array) -> "Reference":
        """To the first of some points, and wider by a factor."""
        lines, log_factor = len(self.mean), namespace(factor).log(factor)
        parts = self.root * factor, self.whiten / factor, self.log_determinant + lines * log_factor
        return Reference(box.opened(x)[:lines, :1], *parts, self.curvature / factor**2)

    def whitened(self, y: Array) -> Array:
        return matmul(self.whiten, y[: len(self.mean)] - self.mean)

    @portable()
    def moments(self, y: Array, slopes: Array) -> Moments:
        """Of opened points, and the gradients of ln posterior there."""
        xp = namespace(y)
        both = xp.stack([self.whitened(y), matmul(self.root.T, slopes[: len(self.mean)])])
        count, squares = xp.asarray(y.shape[1], y.dtype), (slopes**2).sum(axis=1, keepdims=True)
        return Moments(count, both.sum(axis=2, keepdims=True), matmul(both, both.mT), squares)

    @portable("space")
    def refitted(self, space: Product, moments: Moments) -> "Reference":
        """The Gaussian whose gradients are nearest to the posterior's (Cai et al. 2024).

        Its covariance is the geometric mean of that of the positions and the inverse of that of
        the gradients. A Gaussian posterior is found exactly, even by chains that haven't mixed.
        """
        xp, dtype, count = namespace(moments.first), self.mean.dtype, moments.count
        new = self._replace(curvature=space._pooled(moments.squares / count))
        if not (lines := len(self.mean)):
            return new
        wide = np.float64 if xp is np else dtype
        means, second = (each.astype(wide) / count for each in moments[1:3])
        ridge = 1000 * np.finfo(dtype).eps * xp.maximum(second.diagonal(axis1=1, axis2=2), 1)
        eye = np.eye(lines, dtype=wide)
        of_x, of_slopes = second - matmul(means, means.mT) + ridge[:, None] * eye[None]
        lower = cholesky(of_slopes)
        between = xp.nan_to_num(matmul(lower.T, matmul(of_x, lower)))
        values, axes = xp.linalg.eigh(between)
        scales = xp.maximum(values, np.finfo(wide).eps * values[-1])[None] ** 0.25
        root = matmul(invert_lower(xp.where(xp.isnan(lower).any(), eye, lower)).T, axes) * scales
        parts = (
            self.mean + matmul(self.root, means[0] + matmul(root, matmul(root.T, means[1]))),
            matmul(self.root, root),
            matmul(matmul(lower, axes / scales).T, self.whiten),
            self.log_determinant + xp.log(scales).sum() - xp.log(lower.diagonal()).sum(),
        )
        is_sound = xp.isfinite(parts[-1]) & xp.isfinite(parts[0]).all()
        kept = (xp.where(is_sound, a, b).astype(dtype) for a, b in zip(parts, self, strict=False))
        return Reference._make([*kept, new.curvature])

    def log_density(self, box: Box, x: Array, z: Array | None = None) -> Array:
        """In the prior's coordinates. `z` is x, opened and whitened."""
        xp, z = namespace(x), self.whitened(box.opened(x)) if z is None else z
        log_volume = sum(factor.count * _log_volume(factor) for factor in box.space.factors)
        if box.bounds is not None:
            widths = xp.where(box.space._is_smooth[:, 0], 1, box.bounds[1] - box.bounds[0])
            log_volume += xp.log(widths).sum()
        return -(z**2).sum(axis=0) / 2 - self.log_determinant - log_volume - box.log_jacobian(x)

    def draw(self, box: Box, key: Key, lanes: int) -> Array:
        space, lines, shape = box.space, len(self.mean), (box.space.size, lanes)
        normal, u = random.normal(fold(key, 0), shape), random.uniform(fold(key, 1), shape)
        if box.bounds is not None:
            low, high = box.bounds[..., None]
            u = jnp.where(space._is_smooth, u, low + u * (high - low))
        rest = space.project(jnp.where(space._rows(lambda f: f.is_flat), u, normal))[lines:]
        return box.closed(jnp.concatenate([self.mean + matmul(self.root, normal[:lines]), rest]))

    def scales(self, space: Product, power: Array) -> Array:
        """(size, 1): the width of each curved block, with the posterior at this power."""
        flattest = np.where(space._rows(lambda f: f.is_flat), 12, 2).astype(float_type())
        return space._is_smooth / jnp.sqrt(flattest + power * self.curvature)


def _log_volume(factor: Space) -> float:
    """Of one block, or the constant of a standard normal."""
    if type(factor) is Line:
        return factor.dim * math.log(math.tau) / 2
    if not isinstance(factor, Sphere):
        return 0.0
    half = factor.width / 2
    return (
        math.log(1 if type(factor) is Rotation else 2)
        + half * math.log(math.pi)
        - math.lgamma(half)
    )
