"""Priors that are given by tables: of a density, of quantiles, or of chances."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from .._core import random
from .._core.arrays import namespace
from .._core.random import Key, Shape, fold
from .._core.tree import PyTree
from .base import LOG_TAU, Domain, Prior, bounds, positive, within
from .discrete import Discrete

_RIM = 0.01  # in standard normal scores


def _cell(edges: Array, x: Array) -> Array:
    """The interval of rising `edges` that holds each x, with no loop."""
    found = jnp.searchsorted(edges, lax.stop_gradient(x), "right", method="scan_unrolled")
    return jnp.clip(found - 1, 0, len(edges) - 2)


class Tabulated(Prior):
    """A density that is linear between the points of a table, and zero beyond them.

    Args:
        x: the places, rising.
        density: its heights there. It is normalised for you.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless `x` rises, and `density` is at least 0 and not all 0.

    Example:
        >>> round(float(jnp.exp(jg.Tabulated([0, 1, 2], [0, 5, 0]).log_prob(0.5))), 3)
        0.5
    """

    def __init__(self, x: ArrayLike, density: ArrayLike, *, shape: Shape | int = ()) -> None:
        nodes, heights = self._numeric("x", x), self._numeric("density", density)
        fits = nodes.ndim == 1 and len(nodes) > 1 and nodes.shape == heights.shape
        rule = "x and density must be vectors of one length, at least 2"
        self._require(fits, rule, x=nodes.shape, density=heights.shape)
        self._require(nodes[1:] > nodes[:-1], "x must rise from each entry to the next")
        self._require((heights >= 0) & heights.any(), "density must be at least 0, and not all 0")
        xp = namespace(nodes, heights)
        below = xp.append(0, xp.diff(nodes) * (heights[1:] + heights[:-1]) / 2).cumsum()
        self.shape, self.x, self.density = self._broadcast(shape), nodes, heights / below[-1]
        self._below = below / below[-1]

    def _ends(self) -> tuple[Array, Array]:
        return self.x[..., 0], self.x[..., -1]

    def draw_coordinates(self, key: Key) -> Array:
        i = _cell(self._below, random.uniform(fold(key, 0), self.shape))
        a, b = (self.density[j] / (self.density[i] + self.density[i + 1]) for j in (i, i + 1))
        u = random.uniform(fold(key, 1), self.shape)
        return self.x[i] + (self.x[i + 1] - self.x[i]) * u / (a + jnp.sqrt(a**2 + u * (b - a)))

    def log_density(self, x: Array) -> Array:
        i = _cell(self.x, x)
        along = (x - self.x[i]) / (self.x[i + 1] - self.x[i])
        height = (1 - along) * self.density[i] + along * self.density[i + 1]
        inside = (self.x[0] <= x) & (x <= self.x[-1]) & (height > 0)
        return within(inside, jnp.log(jnp.where(inside, height, 1)))

    def domain(self) -> Domain:
        return bounds("line", self.x[0], self.x[-1])

    def _resolution(self) -> tuple[PyTree, PyTree]:
        return abs(self.x).max(), self.x[-1] - self.x[0]


class Quantiles(Prior):
    """Any continuous distribution, as a spline from a standard normal coordinate to its values.

    The spline gives a stretched value t. That is ln of the distance from a single bound, the log
    odds between two, or else arcsinh of the standardised value. The prior ends just beyond the
    table, after a rim where the value is NaN. A posterior that presses on the end meets the rim,
    and the run says so. A stray proposal far out in the tail seldom does.
    """

    static = ("shape", "bounded")

    def __init__(
        self, scores: PyTree, cubics: PyTree, frame: PyTree, bounded: tuple[bool, bool]
    ) -> None:
        """`cubics` is (4, cells, *shape). `frame` is the bounds, or else a centre and a width."""
        self.shape, self.bounded = cubics.shape[2:], bounded
        self._scores, self._cubics, self._frame = scores, cubics, frame

    def log_prob(self, value: ArrayLike) -> Array:
        raise TypeError("Ask the SciPy distribution itself for its density.")

    def draw_coordinates(self, key: Key) -> Array:
        return random.normal(key, self.shape)

    def log_density(self, x: Array) -> Array:
        inside = (self._scores[0] - _RIM <= x) & (x <= self._scores[-1] + _RIM)
        return within(inside, -(x**2 + LOG_TAU) / 2)

    def _stretched(self, x: Array) -> tuple[Array, Array]:
        """t, and its slope."""
        i = _cell(self._scores, x)
        a, b, c, d = jnp.take_along_axis(self._cubics, i[None, None], axis=1)[:, 0]
        h, is_known = x - self._scores[i], (self._scores[0] <= x) & (x <= self._scores[-1])
        t = jnp.where(is_known, d + h * (c + h * (b + h * a)), jnp.nan)
        return t, c + h * (2 * b + 3 * h * a)

    def decode(self, x: Array) -> Array:
        t, (low, high) = self._stretched(x)[0], self._frame
        if not any(self.bounded):
            return low + high * jnp.sinh(t)
        gap = (high - low) / (1 + positive(abs(t))) if all(self.bounded) else 0
        above, below = (gap, gap) if all(self.bounded) else (positive(t), positive(-t))
        is_above = t < 0 if all(self.bounded) else self.bounded[0]
        value = jnp.where(is_above, low + above, high - below)
        # Likelihoods are often singular at the bounds themselves.
        tiny, eps = np.finfo(x.dtype).tiny, np.finfo(x.dtype).eps
        inner = (
            end + sign * jnp.nan_to_num(tiny + eps * abs(end))
            for end, sign in ((low, 1), (high, -1))
        )
        return jnp.clip(value, *inner)

    def encode(self, value: Array) -> Array:
        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            is_low = self.decode(middle) < value
            return jnp.where(is_low, middle, ends[0]), jnp.where(is_low, ends[1], middle)

        start = (jnp.full_like(value, self._scores[i]) for i in (0, -1))
        return lax.fori_loop(0, 60, halve, tuple(start))[0]

    def log_jacobian(self, x: Array) -> Array:
        (t, slope), (low, high) = self._stretched(x), self._frame
        if all(self.bounded):
            stretch = jnp.log(high - low) - abs(t) - 2 * jnp.log1p(jnp.exp(-abs(t)))
        elif any(self.bounded):
            stretch = t if self.bounded[0] else -t
        else:
            stretch = jnp.log(high / 2) + jnp.logaddexp(t, -t)
        return jnp.sum(stretch + jnp.log(slope))

    def domain(self) -> Domain:
        return bounds("line", *self._frame) if any(self.bounded) else Domain()

    def _resolution(self) -> tuple[PyTree, PyTree]:
        low, high = self._frame
        if all(self.bounded):
            return np.maximum(abs(low), abs(high)), high - low
        return (1.0, 1.0) if any(self.bounded) else (abs(low) + high, high)


class Chances(Discrete):
    """Any discrete distribution, as rising `values` and their log chances, (n, *shape)."""

    def __init__(self, values: PyTree, log_chances: PyTree) -> None:
        self.shape, self._values, self._log_chances = log_chances.shape[1:], values, log_chances
        self._below = np.exp(log_chances).cumsum(axis=0)

    def draw_coordinates(self, key: Key) -> Array:
        level = random.uniform(fold(key, 0), self.shape) * self._below[-1]
        columns = self._below.reshape(len(self._below), -1).T
        cells = jnp.vectorize(jnp.searchsorted, signature="(n),()->()")(columns, level.ravel())
        return self._within_cell(fold(key, 1), cells.reshape(self.shape).astype(level.dtype))

    def log_density(self, x: Array) -> Array:
        index = super().decode(x)[None]
        chosen = jnp.take_along_axis(self._log_chances, index, axis=0, mode="clip")[0]
        return within((x >= 0) & (x < len(self._values)), chosen)

    def decode(self, x: Array) -> Array:
        return jnp.take(self._values, super().decode(x), mode="clip")

    def encode(self, value: Array) -> Array:
        index = jnp.searchsorted(self._values, value)
        return jnp.where(jnp.take(self._values, index, mode="clip") == value, index + 0.5, jnp.nan)

    def domain(self) -> Domain:
        return Domain("integer")

    def _box(self) -> tuple[int, int]:
        return 0, self._values.shape[-1]
