"""A prior that was fitted to an earlier posterior."""

import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import random
from .._core.random import Key, Shape
from .._core.record import Record
from .._core.tree import Params, PyTree, float_type, part_named
from .._density.students import Students
from .._priors.base import LOG_TAU, Domain, Nested, Prior, bounds
from .._priors.joint import Joint, Layout
from ..spaces import Line, Product, Space
from ..spaces._box import Box
from .changed import unchanged

_MOSTLY = 0.25  # of a later posterior, in the tail, is worth a warning


class Opened(Prior):
    """Gives real or whole numbers within bounds a coordinate without any. Its density is unused."""

    static = ("shape", "is_whole")

    def __init__(self, domain: Domain, shape: Shape, is_whole: bool) -> None:
        self.shape, self.is_whole = shape, is_whole
        low = -np.inf if domain.low is None else np.array(domain.low, float)
        high = np.inf if domain.high is None else np.array(domain.high, float) + is_whole
        self.ends = np.array([np.broadcast_to(end, shape).ravel() for end in (low, high)])

    @property
    def _opening(self) -> Box:
        return Box(Product((Line(math.prod(self.shape)),)), jnp.asarray(self.ends, float_type()))

    def draw_coordinates(self, key: Key) -> Array:
        return random.normal(key, self.shape)

    def log_density(self, x: Array) -> Array:
        return -jnp.sum(x**2 + LOG_TAU) / 2

    def decode(self, x: Array) -> Array:
        values = self._opening.closed(x.reshape(-1, 1))[:, 0]
        if self.is_whole:
            values = jnp.minimum(jnp.floor(values), self.ends[1] - 1).astype(int)
        return values.reshape(self.shape)

    def encode(self, value: Array) -> Array:
        return self._opening.opened(value.reshape(-1, 1)).reshape(self.shape)

    def log_jacobian(self, x: Array) -> Array:
        return self._opening.log_jacobian(self._opening.closed(x.reshape(-1, 1)))[0]

    def domain(self) -> Domain:
        low, high = self.ends.reshape(2, *self.shape)
        return bounds("integer", low, high - 1) if self.is_whole else bounds("line", low, high)


class Learnt(Prior):
    """What `Result.as_prior` returns: a mixture of Gaussians, on the spaces of its parameters.

    Attributes:
        misfit: the most by which it and the posterior differ in the chance of a half-space.
    """

    def __init__(self, carriers: Layout, density: Students, rim: float, misfit: float) -> None:
        """The `carriers` turn coordinates into values. Below ln density `rim` lies the tail."""
        self._carriers = carriers
        self._density = density
        self._rim = rim
        self.misfit = misfit

    def __repr__(self) -> str:
        count = len(self._density.components.log_share)
        return (
            f"<Prior of {', '.join(self._carriers.names)}, fitted to a posterior by {count} "
            f"Gaussian{'s' * (count > 1)}. Its probabilities are within {self.misfit:.3f} of that.>"
        )

    @property
    def spaces(self) -> tuple[Space, ...]:
        return self._carriers.space.factors

    @property
    def coordinate_shape(self) -> Shape:
        return (self._carriers.space.size,)

    def draw_coordinates(self, key: Key) -> Array:
        return self._density.draw(key, 1)[:, 0].astype(float_type())

    def log_density(self, x: Array) -> Array:
        return self._density.log_density(x[:, None])[0].astype(x.dtype)

    def decode(self, x: Array) -> Params:
        return self._carriers.params(x)

    def log_jacobian(self, x: Array) -> Array:
        return jnp.asarray(self._carriers.log_jacobian(x), x.dtype)

    def log_prob(self, value: PyTree) -> Array:
        """Of a dict like the likelihood's, with any leading axes."""
        priors = self._carriers.priors()
        if any(isinstance(each, Opened) and each.is_whole for each in priors.values()):
            raise TypeError("A prior that was fitted to whole numbers has no log_prob.")
        values = {name: jnp.asarray(part_named(value, name), float_type()) for name in priors}
        name, first = next(iter(priors.items()))
        leading = values[name].shape[: values[name].ndim - len(first.value_shape)]
        rows = {k: x.reshape(-1, *priors[k].value_shape) for k, x in values.items()}
        x = jax.vmap(self._carriers.encoded)(rows)
        found = jax.vmap(self.log_density)(x) - jax.vmap(self.log_jacobian)(x)
        return jnp.where(jnp.isfinite(x).all(axis=1), found, -jnp.inf).reshape(leading)

    def domain(self) -> Domain:
        return Nested("structure", parts=self._carriers.domains())


def has_learnt(prior: Joint) -> bool:
    plain = unchanged(prior)
    return isinstance(plain, Layout) and any(isinstance(each, Learnt) for each in plain.stacks)


def tail_warnings(prior: Joint, posterior: Record, weights: np.ndarray) -> Iterator[str]:
    """One for each fitted prior that the posterior has left, for where few samples were."""
    plain = unchanged(prior)
    assert isinstance(plain, Layout)
    arrays = plain.arrays()
    for name, each in plain.priors().items():
        if not isinstance(each, Learnt):
            continue
        x: PyTree = posterior.position[:, arrays[name].rows.ravel()].T
        if (share := weights @ (each._density.log_density(x) < each._rim)) > _MOSTLY:
            yield (
                f"{share:.0%} of the posterior lies in the tail of the prior of {name!r}, "
                "where the earlier fit had too few samples to tell its shape. The evidence "
                "may be far off. Fit both data sets together instead."
            )
