"""Priors on real numbers."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import log_ndtr
from jax.typing import ArrayLike

from .._core import random
from .._core.arrays import namespace
from .._core.random import Key, Shape
from .._core.tree import PyTree, is_concrete, replaced
from .base import LOG_TAU, Domain, Prior, bounds, broadcast, within


class _Interval(Prior):
    low: Array
    high: Array

    def _ends(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _check_order(self) -> None:
        rule = "low must be below high"
        self._require(self.low < self.high, rule, low=self.low, high=self.high)

    def domain(self) -> Domain:
        return bounds("line", self.low, self.high)

    def _resolution(self) -> tuple[PyTree, PyTree]:
        return np.maximum(abs(self.low), abs(self.high)), self.high - self.low


class Uniform(_Interval):
    """Uniform between `low` and `high`.

    Args:
        low, high: the bounds.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless `low` is below `high`.

    Example:
        >>> jg.Uniform([0, 10], [1, 20], shape=(3, 2)).draw(0).shape
        (3, 2)
    """

    def __init__(self, low: ArrayLike, high: ArrayLike, *, shape: Shape | int = ()) -> None:
        self._set(shape, low=low, high=high)
        self._check_order()

    def draw_coordinates(self, key: Key) -> Array:
        low, high = self._ends()
        x = low + (high - low) * random.uniform(key, self.shape)
        return jnp.where((low < x) & (x < high), x, (low + high) / 2)

    def log_density(self, x: Array) -> Array:
        # The ends are left out, because likelihoods are often singular there.
        low, high = self._ends()
        return within((low < x) & (x < high), -jnp.log(high - low))

    def _log_prob(self, value: Array) -> Array:
        low, high = self._ends()
        inside = (self.low <= value) & (value <= self.high)
        log_jacobian = self.log_jacobian(self.encode(jnp.where(inside, value, self.high)))
        return within(inside, -jnp.log(high - low)) - log_jacobian


class LogUniform(Uniform):
    """Uniform in the logarithm, between `low` > 0 and `high`.

    Args:
        low, high: the bounds.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless 0 < `low` < `high`.

    Example:
        >>> round(float(jnp.exp(jg.LogUniform(1, np.e).log_prob(2.0))), 3)
        0.5
    """

    def __init__(self, low: ArrayLike, high: ArrayLike, *, shape: Shape | int = ()) -> None:
        super().__init__(low, high, shape=shape)
        self._require(self.low > 0, "low must be above 0", low=self.low)

    def _ends(self) -> tuple[Array, Array]:
        xp = namespace(self.low, self.high)
        return xp.log(self.low), xp.log(self.high)

    def decode(self, x: Array) -> Array:
        return jnp.exp(x)

    def encode(self, value: Array) -> Array:
        return jnp.log(value)

    def log_jacobian(self, x: Array) -> Array:
        return jnp.sum(x)


class _Scaled(Prior):
    loc: Array
    scale: Array

    def __init__(self, loc: ArrayLike, scale: ArrayLike, *, shape: Shape | int = ()) -> None:
        self._set(shape, loc=loc, scale=scale)
        self._require_positive("scale")

    def _resolution(self) -> tuple[PyTree, PyTree]:
        return abs(self.loc) + self.scale, self.scale


class Normal(_Scaled):
    """Gaussian, with mean `loc` and standard deviation `scale`.

    Args:
        loc, scale: the mean and the standard deviation.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless `scale` is above 0.

    Example:
        >>> round(float(jnp.exp(jg.Normal(0, 1).log_prob(0.0))), 3)
        0.399
    """

    def draw_coordinates(self, key: Key) -> Array:
        return self.loc + self.scale * random.normal(key, self.shape)

    def _tempered(self, beta: Array) -> Prior:
        """The prior whose density is in proportion to this one's to the power `beta`."""
        return replaced(self, scale=self.scale / jnp.sqrt(beta))

    def log_density(self, x: Array) -> Array:
        return -jnp.sum((((x - self.loc) / self.scale) ** 2 + LOG_TAU) / 2 + jnp.log(self.scale))


class Laplace(_Scaled):
    """Double exponential: the density is `exp(-|x - loc| / scale) / (2 scale)`.

    Args:
        loc, scale: the centre, and the mean distance from it.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless `scale` is above 0.

    Example:
        >>> round(float(jnp.exp(jg.Laplace(0, 2).log_prob(0.0))), 3)
        0.25
    """

    def draw_coordinates(self, key: Key) -> Array:
        centred = 2 * random.uniform(key, self.shape) - 1
        return self.loc - self.scale * jnp.sign(centred) * jnp.log1p(-jnp.abs(centred))

    def _tempered(self, beta: Array) -> Prior:
        return replaced(self, scale=self.scale / beta)

    def log_density(self, x: Array) -> Array:
        return -jnp.sum(jnp.abs(x - self.loc) / self.scale + jnp.log(2 * self.scale))


class HalfNormal(Prior):
    """The size of a Gaussian with mean 0 and standard deviation `scale`.

    Args:
        scale: that of the Gaussian.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless `scale` is above 0.

    Example:
        >>> round(float(jnp.exp(jg.HalfNormal(1).log_prob(1.0))), 3)
        0.484
    """

    scale: Array

    def __init__(self, scale: ArrayLike = 1.0, *, shape: Shape | int = ()) -> None:
        self._set(shape, scale=scale)
        self._require_positive("scale")

    def draw_coordinates(self, key: Key) -> Array:
        return self.scale * abs(random.normal(key, self.shape))

    _tempered = Normal._tempered

    def log_density(self, x: Array) -> Array:
        return within(x > 0, -((x / self.scale) ** 2 + LOG_TAU) / 2 - jnp.log(self.scale / 2))

    def domain(self) -> Domain:
        return Domain("line", 0.0, None)

    def _box(self) -> tuple[float, float]:
        return 0.0, np.inf

    def _resolution(self) -> tuple[PyTree, PyTree]:
        return self.scale, self.scale


class Exponential(Prior):
    """A positive number with the density `rate` exp(-`rate` x).

    Args:
        rate: one over the mean.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless `rate` is above 0.

    Example:
        >>> round(float(jnp.exp(jg.Exponential(2).log_prob(0.5))), 3)
        0.736
    """

    rate: Array

    def __init__(self, rate: ArrayLike = 1.0, *, shape: Shape | int = ()) -> None:
        self._set(shape, rate=rate)
        self._require_positive("rate")

    def draw_coordinates(self, key: Key) -> Array:
        return -jnp.log(random.uniform(key, self.shape)) / self.rate

    def _tempered(self, beta: Array) -> Prior:
        return replaced(self, rate=self.rate * beta)

    def log_density(self, x: Array) -> Array:
        return within(x > 0, jnp.log(self.rate) - self.rate * x)

    domain, _box = HalfNormal.domain, HalfNormal._box

    def _resolution(self) -> tuple[PyTree, PyTree]:
        return 1 / self.rate, 1 / self.rate


class TruncatedNormal(_Interval):
    """A Gaussian cut to lie between `low` and `high`, either of which may be infinite.

    Args:
        loc, scale: those of the Gaussian before it is cut.
        low, high: the bounds, in the units of the value.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless `scale` is above 0, and `low` below `high`.

    Example:
        >>> round(float(jnp.exp(jg.TruncatedNormal(0, 1, 0, np.inf).log_prob(1.0))), 3)
        0.484
    """

    loc: Array
    scale: Array

    def __init__(
        self,
        loc: ArrayLike,
        scale: ArrayLike,
        low: ArrayLike,
        high: ArrayLike,
        *,
        shape: Shape | int = (),
    ) -> None:
        self._set(shape, ("low", "high"), loc=loc, scale=scale, low=low, high=high)
        self._require_positive("scale")
        self._check_order()

    _tempered = Normal._tempered

    def _standard_ends(self) -> tuple[Array, Array, Array]:
        """The standardised ends, mirrored into the lower tail where that is more accurate."""

        def standard(end: Array) -> Array:
            # A far, finite stand-in keeps the gradients of an infinite end finite.
            z = (jnp.where(jnp.isinf(end), self.loc, end) - self.loc) / self.scale
            return jnp.where(jnp.isinf(end), jnp.sign(end) * 1e4, z)

        a, b = standard(self.low), standard(self.high)
        sign = jnp.where(a + b > 0, -1.0, 1.0)
        return jnp.minimum(sign * a, sign * b), jnp.maximum(sign * a, sign * b), sign

    def _log_mass(self) -> Array:
        a, b, _ = self._standard_ends()
        return log_ndtr(b) + jnp.log(-jnp.expm1(log_ndtr(a) - log_ndtr(b)))

    def draw_coordinates(self, key: Key) -> Array:
        # Bisection on the log CDF stays accurate however far out the interval lies.
        a, b, sign = self._standard_ends()
        log_u = jnp.log(random.uniform(key, self.shape))
        level = jnp.logaddexp(log_ndtr(a), log_u + self._log_mass())

        def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            below = log_ndtr(middle) < level
            return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

        start = jnp.maximum(a, jnp.minimum(b, 0) - 8), jnp.minimum(b, 8)
        z = sum(lax.fori_loop(0, 40, halve, start)) / 2
        return jnp.clip(self.loc + self.scale * sign * z, self.low, self.high)

    def log_density(self, x: Array) -> Array:
        gaussian = -(((x - self.loc) / self.scale) ** 2 + LOG_TAU) / 2 - jnp.log(self.scale)
        return within((self.low <= x) & (x <= self.high), gaussian - self._log_mass())

    def _resolution(self) -> tuple[PyTree, PyTree]:
        width = np.minimum(self.scale, self.high - self.low)
        return abs(np.clip(self.loc, self.low, self.high)) + width, width


class MultivariateNormal(Prior):
    """A Gaussian vector.

    Args:
        loc: the mean, (..., n).
        covariance: (..., n, n).
        shape: of an array of independent copies.

    Raises:
        ValueError: unless `covariance` is symmetric and positive definite.

    Example:
        >>> jg.MultivariateNormal([0, 0], [[1, 0.9], [0.9, 1]]).draw(0).shape
        (2,)
    """

    def __init__(self, loc: ArrayLike, covariance: ArrayLike, *, shape: Shape | int = ()) -> None:
        mean, matrix = self._numeric("loc", loc), self._numeric("covariance", covariance)
        n = matrix.shape[-1] if matrix.ndim > 1 else 0
        fits = matrix.shape[-2:] == (n, n) and mean.shape[-1:] in ((), (1,), (n,))
        rule = "covariance must be an n × n matrix, for a loc with n entries"
        self._require(fits, rule, loc=mean.shape, covariance=matrix.shape)
        self.shape = self._broadcast(shape, loc=mean.shape[:-1], covariance=matrix.shape[:-2])
        if is_concrete(matrix):
            self._check_covariance(matrix)
        xp = namespace(matrix)
        root = xp.linalg.cholesky(matrix)
        self.loc = broadcast(mean, (*self.shape, n))
        self._root = broadcast(root, (*self.shape, n, n))
        self._whiten = broadcast(xp.linalg.inv(root), (*self.shape, n, n))

    def _check_covariance(self, matrix: np.ndarray) -> None:
        rule = "covariance must be symmetric and positive definite"
        variance = np.diagonal(matrix, axis1=-2, axis2=-1)
        self._require(variance > 0, rule)
        products = variance[..., None] * variance[..., None, :]
        correlation = matrix / np.sqrt(products)
        self._require(abs(correlation - correlation.mT) < 1e-5, rule)
        self._require(np.linalg.eigvalsh(correlation) > 1e-15, rule)

    @property
    def coordinate_shape(self) -> Shape:
        return (*self.shape, self.loc.shape[-1])

    def draw_coordinates(self, key: Key) -> Array:
        return self.loc + _apply(self._root, random.normal(key, self.coordinate_shape))

    def _tempered(self, beta: Array) -> Prior:
        root = jnp.sqrt(beta)
        return replaced(self, _root=self._root / root, _whiten=self._whiten * root)

    def log_density(self, x: Array) -> Array:
        log_scale = jnp.log(jnp.diagonal(self._root, axis1=-2, axis2=-1))
        return -jnp.sum((_apply(self._whiten, x - self.loc) ** 2 + LOG_TAU) / 2 + log_scale)

    def _resolution(self) -> tuple[PyTree, PyTree]:
        scale = np.linalg.norm(self._root, axis=-1)
        return abs(self.loc) + scale, scale


def _apply(matrix: Array, vector: Array) -> Array:
    return jnp.einsum("...ij,...j->...i", matrix, vector, precision="highest")
