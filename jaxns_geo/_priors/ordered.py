"""Draws of one prior, in ascending order."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._core import random
from .._core.arguments import is_count
from .._core.random import Key, Shape
from .._core.tree import PyTree
from ..spaces import Line
from .base import Domain, Prior, within
from .composite import Transformed
from .foreign import as_prior


class Ordered(Prior):
    """`n` independent draws of a prior on one real number, in ascending order.

    Args:
        prior: one of ours, SciPy's or NumPyro's.
        n: the number of values.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless `prior` is on one real number, and has a density.

    Example:
        >>> round(float(jnp.exp(jg.Ordered(jg.Uniform(0, 1), 3).log_prob([0.1, 0.2, 0.3]))), 3)
        6.0
    """

    static = ("shape", "n")

    def __init__(self, prior: PyTree, n: int, *, shape: Shape | int = ()) -> None:
        prior = as_prior(prior, "Ordered")
        rule = "prior must be a prior on one real number, such as Uniform(0, 1)"
        simple = isinstance(prior, Prior) and not isinstance(prior, Transformed)
        self._require(simple and prior.spaces == (Line(1),) and not prior.value_shape, rule)
        self._require(is_count(n), "n must be a positive integer", n=n)
        self.prior, self.n, self.shape = prior, int(n), self._broadcast(shape)

    @property
    def coordinate_shape(self) -> Shape:
        return (*self.shape, self.n)

    def _each(self, method: Callable[[Array], Array], x: Array) -> Array:
        return jax.vmap(method)(x.reshape(-1, *self.prior.coordinate_shape)).reshape(x.shape)

    def draw_coordinates(self, key: Key) -> Array:
        keys = random.split(key, math.prod(self.coordinate_shape))
        return jnp.sort(jax.vmap(self.prior.draw_coordinates)(keys).reshape(self.coordinate_shape))

    def log_density(self, x: Array) -> Array:
        each = self._each(self.prior.log_density, x) + math.lgamma(self.n + 1) / self.n
        return within(jnp.all(x[..., 1:] >= x[..., :-1]), each)

    def decode(self, x: Array) -> Array:
        # A prior's values may fall as its coordinate rises.
        values = self._each(self.prior.decode, x)
        held = jax.lax.stop_gradient(values)  # the direction is fixed, so this is no moving cut
        return jnp.where(held[..., :1] <= held[..., -1:], values, values[..., ::-1])

    def encode(self, value: Array) -> Array:
        x = self._each(self.prior.encode, value)
        is_falling = (x[..., :1] > x[..., -1:]) & (value[..., :1] < value[..., -1:])
        return jnp.where(is_falling, x[..., ::-1], x)

    def log_jacobian(self, x: Array) -> Array:
        return jnp.sum(self._each(self.prior.log_jacobian, x))

    def _ends(self) -> tuple[Array, Array] | None:
        return self.prior._ends()

    def _box(self) -> tuple[PyTree, PyTree] | None:
        return self.prior._box()

    def domain(self) -> Domain:
        return self.prior.domain()

    def _resolution(self) -> tuple[PyTree, PyTree]:
        return self.prior._resolution()
