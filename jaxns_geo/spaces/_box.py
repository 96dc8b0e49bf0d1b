"""Coordinates without bounds, in which a trajectory never meets the prior's walls."""

import numpy as np
from jax import Array

from .._core.arrays import namespace
from .._core.tree import PyTree, Tree
from . import Line, Product
from ._product import BUILT_IN


class Box(Tree):
    """Opens each real number with two bounds by a logit, and one with one bound by a logarithm.

    Methods take (size, lanes) arrays. `x` is in the prior's coordinates, and `y` is opened.
    """

    static = ("space",)

    def __init__(self, space: Product, bounds: PyTree) -> None:
        """`bounds` is (2, size), with ∓inf for a missing one."""
        self.space, self.bounds = space, bounds

    @property
    def signs(self) -> np.ndarray:
        """(size, 1), on the host: the sign of a real number that has only one, and else 0."""
        low, high = (-np.inf, np.inf) if self.bounds is None else np.asarray(self.bounds)
        is_line = np.arange(self.space.size) < self.space._num_lines
        return (is_line * (1.0 * (low >= 0) - (high <= 0)))[:, None]

    @property
    def has_volume(self) -> bool:
        """Whether all but the real numbers range over a volume that is known."""
        kinds, is_integer = {type(f) for f in self.space.factors}, ~self.space._is_smooth[:, 0]
        is_bounded = (
            isinstance(self.bounds, np.ndarray) and np.isfinite(self.bounds[:, is_integer]).all()
        )
        return kinds <= set(BUILT_IN) and bool(is_bounded or not is_integer.any())

    def part(self, rows: np.ndarray) -> "Box":
        """Of some coordinates, which make up whole blocks."""
        space = self.space._part(np.unique(self.space.block_of()[rows]))
        return Box(space, None if self.bounds is None else self.bounds[:, rows])

    def opened(self, x: Array) -> Array:
        if self.bounds is None:
            return x
        xp, (_, _, has_low, has_high) = namespace(x), self._sides()
        above, below, _ = self._gaps(x)
        return xp.where(has_low | has_high, xp.log(above / below), x)

    def closed(self, y: Array) -> Array:
        if self.bounds is None:
            return y
        xp, (low, high, has_low, has_high) = namespace(y), self._sides()
        is_low = xp.where(has_low & has_high, y < 0, has_low)
        gap = xp.exp(xp.where(is_low, y, -y))
        gap = xp.where(has_low & has_high, (high - low) * gap / (1 + gap), gap)
        return xp.where(has_low | has_high, xp.where(is_low, low + gap, high - gap), y)

    def log_jacobian(self, x: Array) -> Array:
        """ln |dx / dy|, (lanes,)."""
        xp = namespace(x)
        return xp.zeros_like(x[0]) if self.bounds is None else xp.log(self.stretch(x)).sum(axis=0)

    def stretch(self, x: Array) -> Array | float:
        """dx / dy."""
        if self.bounds is None:
            return 1.0
        above, below, width = self._gaps(x)
        return above / width * below

    def push(self, x: Array) -> Array | float:
        """The gradient of `log_jacobian` along y."""
        if self.bounds is None:
            return 0.0
        xp, (_, _, has_low, has_high) = namespace(x), self._sides()
        above, below, width = self._gaps(x)
        return (xp.where(has_low, below, 0) - xp.where(has_high, above, 0)) / width

    def _sides(self) -> tuple[Array, ...]:
        """The bounds, and whether each exists. A missing one is 0: ∞ would spoil a gradient."""
        assert self.bounds is not None
        xp, bounds = namespace(self.bounds), self.bounds[..., None]
        exists = self.space._rows(lambda f: type(f) is Line)[None] & xp.isfinite(bounds)
        return *xp.where(exists, bounds, 0), *exists

    def _gaps(self, x: Array) -> tuple[Array, ...]:
        """From the lower bound, to the upper, and between them. A missing one is 1."""
        xp, (low, high, has_low, has_high) = namespace(x), self._sides()
        gaps = (has_low, x - low), (has_high, high - x), (has_low & has_high, high - low)
        return tuple(xp.where(exists, gap, 1) for exists, gap in gaps)
