"""The latent sites of a NumPyro model: the space of each, and its coordinates there."""

import math
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _random
from .._extras import require
from .._priors.base import LOG_TAU, Domain, bounds
from .._random import Key, Shape
from .._tree import is_concrete
from ..spaces import Circle, Integers, Line, Space, Sphere

Message = dict[str, Any]  # NumPyro's record of one statement of a model


@dataclass(frozen=True, repr=False)
class Site:
    """A real site, in NumPyro's unconstrained coordinates. Subclasses serve the other spaces."""

    distribution: str
    shape: Shape
    coordinate_shape: Shape
    space: Space
    domain: Domain

    def __repr__(self) -> str:
        return f"{self.distribution}(shape={self.shape})"

    def decode(self, message: Message, x: Array) -> Array:
        return _bijection(message)(x)

    def encode(self, message: Message, key: Key) -> Array:
        x = _bijection(message).inv(message["value"])
        # A draw can round to the very edge of its support.
        far = -math.log(jnp.finfo(x.dtype).eps) - 1
        return jnp.nan_to_num(x, posinf=far, neginf=-far)

    def log_jacobian(self, message: Message, x: Array) -> Array | float:
        """ln |d value / d coordinates|, or -inf for coordinates that stand for no value."""
        return jnp.sum(_bijection(message).log_abs_det_jacobian(x, message["value"]))


class _Angle(Site):
    def decode(self, message: Message, x: Array) -> Array:
        return math.tau * (x - 0.5)

    def encode(self, message: Message, key: Key) -> Array:
        return (message["value"] / math.tau + 0.5) % 1

    def log_jacobian(self, message: Message, x: Array) -> float:
        return x.size * LOG_TAU


class _Direction(Site):
    def decode(self, message: Message, x: Array) -> Array:
        return x

    def encode(self, message: Message, key: Key) -> Array:
        return message["value"]

    def log_jacobian(self, message: Message, x: Array) -> float:
        return 0.0


class _Integer(Site):
    def decode(self, message: Message, x: Array) -> Array:
        return jnp.floor(x).astype(int)

    def encode(self, message: Message, key: Key) -> Array:
        cell = message["value"]
        x = cell + _random.uniform(key, self.shape)
        return jnp.where(x < cell + 1, x, cell + 0.5)

    def log_jacobian(self, message: Message, x: Array) -> Array:
        return jnp.where(jnp.all(message["fn"].support(message["value"])), 0.0, -jnp.inf)


def is_latent(message: Message) -> bool:
    return message["type"] == "sample" and not message["is_observed"]


def site_of(message: Message) -> Site:
    constraints = _distributions().constraints
    shape, support = jnp.shape(message["value"]), message["fn"].support
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    name, size = type(_layers(message["fn"])[-1]).__name__, math.prod(shape)
    if isinstance(support, type(constraints.circular)):
        return _Angle(name, shape, shape, Circle(size), Domain("circle", -math.pi, math.pi))
    if isinstance(support, type(constraints.sphere)):
        space = Sphere(size // shape[-1], shape[-1] - 1)
        return _Direction(name, shape, shape, space, Domain("sphere"))
    ends = [getattr(support, end, None) for end in ("lower_bound", "upper_bound")]
    # A bound that depends on another site is no bound of the marginal.
    low, high = (end if end is not None and is_concrete(end) else np.inf for end in ends)
    if support.is_discrete and not support.event_dim:
        return _Integer(name, shape, shape, Integers(size), bounds("integer", low, high))
    try:
        free = tuple(_bijection(message).inverse_shape(shape))
    except NotImplementedError:
        raise ValueError(
            f"The site {message['name']!r} has the support {support}, which can't be sampled. "
            "Build it from real, integer, circular or spherical sites."
        ) from None
    return Site(name, shape, free, Line(math.prod(free)), bounds("line", low, high))


def check(message: Message) -> None:
    """Refuse a statement that leaves the model without an evidence."""
    name, distributions = message.get("name"), _distributions()
    if message["type"] == "plate" and message["args"][1] not in (None, message["args"][0]):
        raise ValueError(
            f"The plate {name!r} subsamples, which makes the likelihood random. The evidence "
            "needs all of the data: remove subsample_size."
        )
    if not is_latent(message):
        return
    for layer in _layers(message["fn"]):
        is_masked = isinstance(layer, distributions.MaskedDistribution) and layer._mask is not True
        if is_masked or isinstance(layer, distributions.ImproperUniform):
            raise ValueError(
                f"The site {name!r} has an improper prior ({type(layer).__name__}), so the model "
                "has no evidence: Z is the likelihood's average over the prior, and a prior that "
                "doesn't integrate to one leaves it an arbitrary factor. Give it a proper prior, "
                "and remove any CircularReparam, which angles don't need here."
            )
        if isinstance(layer, distributions.Delta):
            raise ValueError(
                f"The site {name!r} is a Delta, which has no density. Use numpyro.deterministic."
            )
    scale = message["scale"]
    if scale is not None and not (is_concrete(scale) and np.all(np.asarray(scale) == 1)):
        raise ValueError(
            f"The prior of the site {name!r} is scaled, so it doesn't integrate to one and the "
            "model has no evidence. Scale only observed sites."
        )


def _layers(distribution: Any) -> list[Any]:
    """A distribution, and those that it merely expands, masks or regroups."""
    kinds = _distributions()
    wrappers = (kinds.ExpandedDistribution, kinds.Independent, kinds.MaskedDistribution)
    if isinstance(distribution, wrappers) or type(distribution) is kinds.TransformedDistribution:
        return [distribution, *_layers(distribution.base_dist)]
    return [distribution]


def _bijection(message: Message) -> Any:
    return _distributions().biject_to(message["fn"].support)


def _distributions() -> Any:
    return require("numpyro.distributions", "numpyro")
