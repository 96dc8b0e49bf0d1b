"""Priors with heavy tails, or with spikes at a bound.

Their coordinates are logarithms or the like, in which the tails fall exponentially and no mass
rounds away. A value that would underflow or overflow is held at the last number that doesn't.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import log_sigmoid, sigmoid
from jax.scipy.special import betaln, gammaln
from jax.typing import ArrayLike

from .._core import random
from .._core.arrays import namespace
from .._core.random import Key, Shape, fold
from .._core.tree import PyTree
from .base import Domain, Prior, bounds, positive, within
from .line import Normal


class _Logarithmic(Prior):
    """The coordinate is ln of the value."""

    def decode(self, x: Array) -> Array:
        return positive(x)

    def encode(self, value: Array) -> Array:
        return jnp.log(value)

    def log_jacobian(self, x: Array) -> Array:
        return jnp.sum(x)

    def domain(self) -> Domain:
        return Domain("line", 0.0, None)


class LogNormal(_Logarithmic, Normal):
    """A positive number whose logarithm has mean `loc` and standard deviation `scale`.

    Args:
        loc, scale: those of the natural logarithm.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless `scale` is above 0.

    Example:
        >>> round(float(jnp.exp(jg.LogNormal(0, 1).log_prob(1.0))), 3)
        0.399
    """


class Gamma(_Logarithmic):
    """A density in proportion to x^(concentration - 1) exp(-rate x).

    Args:
        concentration, rate: as in NumPyro. The mean is their ratio.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless both are above 0.

    Example:
        >>> round(float(jnp.exp(jg.Gamma(2, 1).log_prob(1.0))), 3)
        0.368
    """

    concentration: Array
    rate: Array

    def __init__(
        self, concentration: ArrayLike, rate: ArrayLike = 1.0, *, shape: Shape | int = ()
    ) -> None:
        self._set(shape, concentration=concentration, rate=rate)
        self._require_positive("concentration", "rate")

    def draw_coordinates(self, key: Key) -> Array:
        return random.log_gamma(key, self.concentration) - jnp.log(self.rate)

    def log_density(self, x: Array) -> Array:
        # About the mode, so that a large concentration costs no precision.
        a, y = self.concentration, x + jnp.log(self.rate / self.concentration)
        return jnp.sum(a * (y - jnp.expm1(y)) - _stirling_gap(a))


def _stirling_gap(a: Array) -> Array:
    """ln Γ(a) - a ln a + a."""
    large = jnp.maximum(a, 30)
    series = (math.log(math.tau) - jnp.log(large)) / 2 + 1 / (12 * large) - 1 / (360 * large**3)
    return jnp.where(a > 30, series, gammaln(a) - a * jnp.log(a) + a)


class PowerLaw(_Logarithmic):
    """A density in proportion to x^index. `low` may be 0, or `high` infinite, if that converges.

    Args:
        index: the power.
        low, high: the bounds.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless 0 ≤ `low` < `high`, and the integral is finite.

    Example:
        >>> round(float(jnp.exp(jg.PowerLaw(-2, 1, np.inf).log_prob(2.0))), 3)
        0.25
    """

    index: Array
    low: Array
    high: Array

    def __init__(
        self, index: ArrayLike, low: ArrayLike, high: ArrayLike, *, shape: Shape | int = ()
    ) -> None:
        self._set(shape, ("high",), index=index, low=low, high=high)
        holds = (self.low >= 0) & (self.low < self.high)
        self._require(holds, "low must be at least 0, and below high", low=low, high=high)
        holds = ((self.low > 0) | (self.index > -1)) & ((self.high < np.inf) | (self.index < -1))
        rule = "it has no finite integral: low=0 needs index > -1, and high=inf needs index < -1"
        self._require(holds, rule, index=index, low=low, high=high)

    def _ends(self) -> tuple[Array, Array]:
        has_low, has_high = self.low > 0, self.high < np.inf  # so that gradients stay finite
        xp = namespace(self.low, self.high)
        low, high = xp.where(has_low, self.low, 1), xp.where(has_high, self.high, 1)
        return xp.where(has_low, xp.log(low), -np.inf), xp.where(has_high, xp.log(high), np.inf)

    def _decay(self) -> tuple[Array, Array, Array, Array]:
        """From the heavier end: that end, the way in, the rate, and the integral of the fall."""
        (low, high), rises = self._ends(), self.index > -1
        inward = jnp.where(rises, -1, 1).astype(low.dtype)
        rate, is_open = -inward * (self.index + 1), jnp.isinf(high - low)
        width = jnp.where(is_open, 1, high - low)
        is_flat = (rate * width < 1e-4) & ~is_open
        safe = jnp.where(is_flat, 1, rate)
        integral = jnp.where(is_open, 1, -jnp.expm1(-safe * width)) / safe
        integral = jnp.where(is_flat, width * (1 - rate * width / 2), integral)
        return jnp.where(rises, high, low), inward, rate, integral

    def draw_coordinates(self, key: Key) -> Array:
        end, inward, rate, integral = self._decay()
        mass = random.uniform(key, self.shape) * integral
        depth = jnp.where(rate > 0, -jnp.log1p(-rate * mass) / rate, mass)
        return jnp.clip(end + inward * depth, *self._ends())

    def log_density(self, x: Array) -> Array:
        (low, high), (end, inward, rate, integral) = self._ends(), self._decay()
        return within((low <= x) & (x <= high), -rate * inward * (x - end) - jnp.log(integral))

    def domain(self) -> Domain:
        return bounds("line", self.low, self.high)

    def _resolution(self) -> tuple[PyTree, PyTree]:
        return self.low, self.high - self.low


class Beta(Prior):
    """A density in proportion to x^(a - 1) (1 - x)^(b - 1). The coordinate is the log odds.

    Args:
        a, b: the two concentrations.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless both are above 0.

    Example:
        >>> round(float(jnp.exp(jg.Beta(2, 2).log_prob(0.5))), 3)
        1.5
    """

    a: Array
    b: Array

    def __init__(self, a: ArrayLike, b: ArrayLike, *, shape: Shape | int = ()) -> None:
        self._set(shape, a=a, b=b)
        self._require_positive("a", "b")

    def draw_coordinates(self, key: Key) -> Array:
        return jnp.subtract(*random.log_gamma(key, jnp.stack([self.a, self.b])))

    def log_density(self, x: Array) -> Array:
        # About the mode, as for Gamma. JAX's betaln takes a thousand operations.
        a, b = self.a, self.b
        fall = a * (log_sigmoid(x) + jnp.log1p(b / a)) + b * (log_sigmoid(-x) + jnp.log1p(a / b))
        return jnp.sum(fall - _stirling_gap(a) - _stirling_gap(b) + _stirling_gap(a + b))

    def decode(self, x: Array) -> Array:
        return jnp.clip(sigmoid(x), np.finfo(x.dtype).tiny, 1 - np.finfo(x.dtype).epsneg)

    def encode(self, value: Array) -> Array:
        return jnp.log(value) - jnp.log1p(-value)

    def log_jacobian(self, x: Array) -> Array:
        return jnp.sum(log_sigmoid(x) + log_sigmoid(-x))

    def domain(self) -> Domain:
        return Domain("line", 0.0, 1.0)


class StudentT(Prior):
    """Student's t with `df` degrees of freedom. The coordinate is arcsinh((x - loc) / scale).

    Args:
        df: the degrees of freedom.
        loc, scale: the centre and the width.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless `df` and `scale` are above 0.

    Example:
        >>> round(float(jnp.exp(jg.StudentT(2).log_prob(0.0))), 3)
        0.354
    """

    df: Array
    loc: Array
    scale: Array

    def __init__(
        self,
        df: ArrayLike,
        loc: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        *,
        shape: Shape | int = (),
    ) -> None:
        self._set(shape, df=df, loc=loc, scale=scale)
        self._require_positive("df", "scale")

    def draw_coordinates(self, key: Key) -> Array:
        normal, half = random.normal(fold(key, 0), self.shape), self.df / 2
        log_t = jnp.log(abs(normal)) + (jnp.log(half) - random.log_gamma(fold(key, 1), half)) / 2
        return jnp.sign(normal) * jnp.logaddexp(log_t, jnp.logaddexp(0, 2 * log_t) / 2)

    def log_density(self, x: Array) -> Array:
        # t / cosh x stays finite. The map to values is held fixed, so that derivatives by `loc` and
        # `scale` are those of this density, and not the noisier ones of the likelihood.
        loc, scale = lax.stop_gradient((self.loc, self.scale))
        log_cosh = _log_cosh(x)
        secant = jnp.exp(-log_cosh)
        t = (scale * jnp.tanh(x) + (loc - self.loc) * secant) / self.scale
        far = 2 * log_cosh + jnp.log(secant**2 + t**2 / self.df)
        near = jnp.log1p((t * jnp.exp(jnp.minimum(log_cosh, 10))) ** 2 / self.df)
        log_norm = betaln(self.df / 2, 0.5) + jnp.log(self.df) / 2 + jnp.log(self.scale / scale)
        return jnp.sum(
            log_cosh - (self.df + 1) / 2 * jnp.where(log_cosh < 10, near, far) - log_norm
        )

    def decode(self, x: Array) -> Array:
        loc, scale = lax.stop_gradient((self.loc, self.scale))
        return jnp.nan_to_num(loc + scale * jnp.sinh(x))

    def encode(self, value: Array) -> Array:
        loc, scale = lax.stop_gradient((self.loc, self.scale))
        return jnp.arcsinh((value - loc) / scale)

    def log_jacobian(self, x: Array) -> Array:
        return jnp.sum(_log_cosh(x) + jnp.log(lax.stop_gradient(self.scale)))

    def _resolution(self) -> tuple[PyTree, PyTree]:
        return abs(self.loc) + self.scale, self.scale


class Cauchy(StudentT):
    """Student's t with one degree of freedom.

    Args:
        loc, scale: the median, and the half width at half height.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless `scale` is above 0.

    Example:
        >>> round(float(jnp.exp(jg.Cauchy(0, 1).log_prob(0.0))), 3)
        0.318
    """

    def __init__(
        self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, *, shape: Shape | int = ()
    ) -> None:
        super().__init__(1.0, loc, scale, shape=shape)


def _log_cosh(x: Array) -> Array:
    return jnp.logaddexp(x, -x) - math.log(2)
