"""Priors on integers. The coordinate is a real number, and the value is its floor."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core import random
from .._core.random import Key, Shape, fold
from .._core.tree import PyTree
from ..spaces import Integers, Space
from .base import Domain, Prior, bounds, broadcast, within


class Discrete(Prior):
    @property
    def spaces(self) -> tuple[Space, ...]:
        return (Integers(math.prod(self.shape)),)

    def decode(self, x: Array) -> Array:
        return jnp.floor(x).astype(int)

    def encode(self, value: Array) -> Array:
        return jnp.where(value == jnp.floor(value), value + 0.5, jnp.nan)

    def _within_cell(self, key: Key, cell: Array) -> Array:
        x = cell + random.uniform(key, self.shape)
        return jnp.where(x < cell + 1, x, cell + 0.5)


class Integer(Discrete):
    """A uniform integer k with low ≤ k < high.

    Args:
        low, high: the least value, and one more than the greatest.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless they are integers, and `low` is below `high`.

    Example:
        >>> round(float(jnp.exp(jg.Integer(0, 4).log_prob(3))), 3)
        0.25
    """

    low: Array
    high: Array

    def __init__(self, low: ArrayLike, high: ArrayLike, *, shape: Shape | int = ()) -> None:
        self._set(shape, low=low, high=high)
        whole = (self.low % 1 == 0) & (self.high % 1 == 0)
        self._require(whole, "low and high must be integers", low=low, high=high)
        self._require(self.low < self.high, "low must be below high", low=low, high=high)

    def draw_coordinates(self, key: Key) -> Array:
        offset = jnp.floor((self.high - self.low) * random.uniform(fold(key, 0), self.shape))
        return self._within_cell(fold(key, 1), jnp.minimum(self.low + offset, self.high - 1))

    def log_density(self, x: Array) -> Array:
        return within((self.low <= x) & (x < self.high), -jnp.log(self.high - self.low))

    def domain(self) -> Domain:
        return bounds("integer", self.low, self.high - 1)

    def _box(self) -> tuple[Array, Array]:
        return self.low, self.high

    def _resolution(self) -> tuple[PyTree, PyTree]:
        # Each integer needs only a few representable coordinates of its own.
        return np.maximum(abs(self.low), abs(self.high)), 256.0


class Categorical(Discrete):
    """The index k with probability `probs[..., k]`. The probabilities are normalised.

    Args:
        probs: the weight of each index, along the last axis.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless they are at least 0, and not all 0.

    Example:
        >>> round(float(jnp.exp(jg.Categorical([1, 3]).log_prob(1))), 3)
        0.75
    """

    def __init__(self, probs: ArrayLike, *, shape: Shape | int = ()) -> None:
        weights = self._numeric("probs", probs)
        self._require(weights.ndim > 0, "probs must be a vector", probs=probs)
        total = weights.sum(axis=-1, keepdims=True)
        rule = "probs must be at least 0, and not all 0"
        self._require((weights >= 0) & (total > 0), rule, probs=probs)
        self.shape = self._broadcast(shape, probs=weights.shape[:-1])
        self.probs = broadcast(weights / total, (*self.shape, weights.shape[-1]))

    def draw_coordinates(self, key: Key) -> Array:
        below = jnp.cumsum(self.probs, axis=-1)
        level = random.uniform(fold(key, 0), (*self.shape, 1)) * below[..., -1:]
        cell = jnp.sum(level > below[..., :-1], axis=-1).astype(level.dtype)
        return self._within_cell(fold(key, 1), cell)

    def log_density(self, x: Array) -> Array:
        index = self.decode(x)[..., None]
        chosen = jnp.take_along_axis(self.probs, index, axis=-1, mode="clip")[..., 0]
        return within((x >= 0) & (x < self.probs.shape[-1]), jnp.log(chosen))

    def domain(self) -> Domain:
        return bounds("integer", 0, self.probs.shape[-1] - 1)

    def _box(self) -> tuple[int, int]:
        return 0, self.probs.shape[-1]
