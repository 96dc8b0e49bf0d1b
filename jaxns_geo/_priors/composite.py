"""Weights that sum to one, and priors that users define."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln
from jax.typing import ArrayLike

from .. import spaces
from .._core import random
from .._core.random import Key, Shape
from .._core.tree import ByIdentity, PyTree, float_type
from ..spaces import Line, Space
from .base import Domain, Prior, broadcast, positive, within
from .line import Normal


class Dirichlet(Prior):
    """Weights that sum to one. The coordinates are their log ratios to the last weight.

    Args:
        concentration: one for each weight, along the last axis.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless there are two or more, all above 0.

    Example:
        >>> round(float(jg.Dirichlet([1, 2, 3]).draw(0).sum()), 3)
        1.0
    """

    _simplex = "ratios"

    def __init__(self, concentration: ArrayLike, *, shape: Shape | int = ()) -> None:
        alpha = self._numeric("concentration", concentration)
        self._require(alpha.shape[-1:] > (1,), "concentration must have 2 or more entries")
        self._require(alpha > 0, "concentration must be above 0", concentration=alpha)
        self.shape = self._broadcast(shape, concentration=alpha.shape[:-1])
        self.concentration = broadcast(alpha, (*self.shape, alpha.shape[-1]))

    @property
    def coordinate_shape(self) -> Shape:
        return (*self.shape, self.concentration.shape[-1] - 1)

    @property
    def value_shape(self) -> Shape:
        return (*self.shape, self.concentration.shape[-1])

    def _log_weights(self, x: Array) -> Array:
        return jax.nn.log_softmax(jnp.concatenate([x, jnp.zeros_like(x[..., :1])], axis=-1))

    def draw_coordinates(self, key: Key) -> Array:
        log_gamma = random.log_gamma(key, self.concentration)
        return log_gamma[..., :-1] - log_gamma[..., -1:]

    def log_density(self, x: Array) -> Array:
        alpha = self.concentration
        terms = alpha * self._log_weights(x) - gammaln(alpha)
        return jnp.sum(terms) + jnp.sum(gammaln(jnp.sum(alpha, axis=-1)))

    def decode(self, x: Array) -> Array:
        return positive(self._log_weights(x))

    def encode(self, value: Array) -> Array:
        on_simplex = jnp.abs(jnp.sum(value, axis=-1, keepdims=True) - 1) < 1e-4
        return jnp.where(on_simplex, jnp.log(value[..., :-1]) - jnp.log(value[..., -1:]), jnp.nan)

    def log_jacobian(self, x: Array) -> Array:
        return jnp.sum(self._log_weights(x))

    def domain(self) -> Domain:
        return Domain("line", 0.0, 1.0)


class Transformed(Prior):
    """`fn(u)` for `u` uniform on the unit cube: the `prior_transform` of other samplers.

    It has no `log_prob`.

    Args:
        fn: a JAX function, which may return any pytree of arrays.
        shape: of `u`.
        periodic: the entries of the flattened `u` whose ends are joined.

    Raises:
        TypeError: if `fn` is not a function.
        ValueError: if `periodic` names no such entry.

    Example:
        >>> masses = jg.Transformed(lambda u: {"m1": 50 * u[0], "m2": 50 * u[0] * u[1]}, shape=2)
        >>> sorted(masses.draw(0))
        ['m1', 'm2']
    """

    static = ("shape", "_fn", "periodic")

    def __init__(
        self, fn: Callable[[Array], PyTree], shape: Shape | int = (), periodic: Sequence[int] = ()
    ) -> None:
        if not callable(fn):
            raise TypeError(f"Transformed: fn must be a function of the unit cube, not {fn!r}.")
        self._fn, self.shape = ByIdentity(fn), self._broadcast(shape)
        size, axes = math.prod(self.shape), np.ravel(periodic)
        valid = not axes.size or (axes.dtype.kind == "i" and all((-size <= axes) & (axes < size)))
        self._require(valid, f"periodic must list axes from 0 to {size - 1}", periodic=periodic)
        self.periodic = tuple(sorted({int(axis) % size for axis in axes}))

    @property
    def spaces(self) -> tuple[Space, ...]:
        wrapped = len(self.periodic)
        return Line(math.prod(self.shape) - wrapped), spaces.Circle(wrapped)

    @property
    def coordinate_shape(self) -> Shape:
        return (math.prod(self.shape),)

    def log_prob(self, value: ArrayLike) -> Array:
        raise TypeError("A Transformed prior has no log_prob. Use Custom if you know the density.")

    def draw_coordinates(self, key: Key) -> Array:
        return random.uniform(key, self.coordinate_shape)

    def log_density(self, x: Array) -> Array:
        return within((x > 0) & (x < 1), jnp.zeros_like(x))

    def _box(self) -> tuple[int, int]:
        return 0, 1

    def decode(self, x: Array) -> PyTree:
        if self.periodic:
            stored = [axis for axis in range(x.size) if axis not in self.periodic]
            x = x[np.argsort([*stored, *self.periodic])]
        return self._fn.value(x.reshape(self.shape))


class Custom(Prior):
    """A prior from your own density and draw.

    Args:
        log_prob: `log_prob(value)`, with respect to the same measure as that of `like`. A run
            measures any constant that it lacks.
        draw: `draw(key)` gives one value from a JAX key.
        like: a prior whose space it shares, such as `Sphere()`. The default is the real line.
        shape: of an array of independent copies.

    Raises:
        TypeError: unless the first two are functions.
        ValueError: if the draws aren't like those of `like`.

    Example:
        >>> prior = jg.Custom(jax.scipy.stats.expon.logpdf, jax.random.exponential)
        >>> float(prior.log_prob(2.0))
        -2.0
    """

    static = ("shape", "_given_log_prob", "_given_draw", "_drawn_shape")

    def __init__(
        self,
        log_prob: Callable[[Array], ArrayLike],
        draw: Callable[[Array], ArrayLike],
        like: Prior | None = None,
        *,
        shape: Shape | int = (),
    ) -> None:
        if not (callable(log_prob) and callable(draw)):
            raise TypeError("Custom: log_prob and draw must be functions.")
        self._given_log_prob, self._given_draw = ByIdentity(log_prob), ByIdentity(draw)
        drawn = jax.eval_shape(lambda: jnp.asarray(draw(jax.random.key(0))))
        if like is None:
            rule = "draw must return real numbers; for integers pass like=Integer(low, high)"
            self._require(jnp.issubdtype(drawn.dtype, jnp.floating), rule)
            like = _REAL
        usable = isinstance(like, Prior) and not isinstance(like, Transformed)
        self._require(usable, "like must be a prior with a log_prob, such as Sphere()")
        tail = drawn.shape[max(drawn.ndim - len(like.value_shape), 0) :]
        rule = f"draw must return values like those of {type(like).__name__}, {like.value_shape}"
        self._require(tail == like.value_shape, rule, shape=drawn.shape)
        self.like, self.shape, self._drawn_shape = like, self._broadcast(shape), drawn.shape

    @property
    def value_shape(self) -> Shape:
        return (*self.shape, *self._drawn_shape)

    @property
    def coordinate_shape(self) -> Shape:
        copies = math.prod(self.value_shape) // math.prod(self.like.value_shape)
        return (copies, *self.like.coordinate_shape)

    @property
    def spaces(self) -> tuple[Space, ...]:
        (space,) = self.like.spaces
        return (replace(space, count=space.count * self.coordinate_shape[0]),)

    def draw_coordinates(self, key: Key) -> Array:
        def one(key: Key) -> Array:
            return jnp.asarray(self._given_draw.value(random.typed_key(key)), float_type())

        return self.encode(jax.vmap(one)(random.split(key, math.prod(self.shape))))

    def log_density(self, x: Array) -> Array:
        values = self.decode(x).reshape(-1, *self._drawn_shape)
        given = jnp.sum(jax.vmap(self._given_log_prob.value)(values)).astype(x.dtype)
        return jnp.where(jnp.isnan(given), -jnp.inf, given + self.log_jacobian(x))

    def decode(self, x: Array) -> Array:
        return jax.vmap(self.like.decode)(x).reshape(self.value_shape)

    def encode(self, value: Array) -> Array:
        return jax.vmap(self.like.encode)(value.reshape(-1, *self.like.value_shape))

    def log_jacobian(self, x: Array) -> Array:
        return jnp.sum(jax.vmap(self.like.log_jacobian)(x))

    def domain(self) -> Domain:
        return self.like.domain().unbounded()


_REAL = Normal(0, 1)  # only its space is used
