"""NumPyro's distributions as priors."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from .._core import random
from .._core.random import Key, Shape
from .._core.tree import ByIdentity, PyTree, float_type
from ..spaces import Space
from . import numpyro_sites
from .base import Domain, Prior
from .composite import Dirichlet
from .frames import Frame
from .line import Exponential, HalfNormal, Laplace, LogUniform, Normal, Uniform
from .numpyro_sites import Message
from .stretched import Beta, Cauchy, Gamma, LogNormal, StudentT

# Ours have better coordinates, or derivatives, or can be repartitioned.
_OURS: dict[str, tuple[Callable[..., Prior], tuple[str, ...]]] = {
    "Uniform": (Uniform, ("low", "high")),
    "LogUniform": (LogUniform, ("low", "high")),
    "Normal": (Normal, ("loc", "scale")),
    "Laplace": (Laplace, ("loc", "scale")),
    "LogNormal": (LogNormal, ("loc", "scale")),
    "HalfNormal": (HalfNormal, ("scale",)),
    "Exponential": (Exponential, ("rate",)),
    "Gamma": (Gamma, ("concentration", "rate")),
    "Beta": (Beta, ("concentration1", "concentration0")),
    "BetaProportion": (Beta, ("concentration1", "concentration0")),
    "Cauchy": (Cauchy, ("loc", "scale")),
    "StudentT": (StudentT, ("df", "loc", "scale")),
    "Dirichlet": (Dirichlet, ("concentration",)),
}


def from_numpyro(distribution: PyTree, name: str) -> Prior:
    message = {"type": "sample", "name": name, "fn": distribution, "is_observed": False}
    numpyro_sites.check(message | {"scale": None, "value": None})
    core = numpyro_sites.core_of(distribution)
    return _twin(core, distribution.shape()) or Distribution(message | {"scale": None})


def _twin(core: PyTree, shape: Shape) -> Prior | None:
    """Our own prior, for values of this shape."""
    name = _name(core)
    if name not in _OURS:
        return None
    kind, arguments = _OURS[name]
    shape = shape[: len(shape) - core.event_dim]
    return kind(*(getattr(core, argument) for argument in arguments), shape=shape)


def _name(distribution: PyTree) -> str | None:
    """Of a class of NumPyro's own."""
    kind = type(distribution)
    return kind.__name__ if kind.__module__.startswith("numpyro.") else None


def frame_of(message: Message, shape: Shape) -> Frame | None:
    """Of a site whose values have this shape. Its own coordinates are the plain ones."""
    core = numpyro_sites.core_of(message["fn"])
    if _name(core) == "MultivariateNormal":
        return Frame.of_vector(jnp.broadcast_to(core.loc, shape), core.scale_tril)
    if "Truncated" in (_name(core) or "") and _name(getattr(core, "base_dist", 0)) == "Normal":
        ends = getattr(core, "low", -jnp.inf), getattr(core, "high", jnp.inf)
        numbers = (core.base_dist.loc, core.base_dist.scale, *ends)
        loc, scale, low, high = (jnp.broadcast_to(jnp.asarray(x, float), shape) for x in numbers)
        return Frame.of_truncated(loc, scale, low, high, numpyro_sites.bijection(message).inv)
    twin = _twin(core, shape)
    return Frame.of(twin) if twin else None


class Distribution(Prior):
    """Any other, in the coordinates that a site of a NumPyro model would have."""

    static = ("shape", "_message", "_site")

    def __init__(self, message: Message) -> None:
        value = jax.eval_shape(lambda: numpyro_sites.sample(message, jax.random.key(0)))
        self._message = ByIdentity(message)
        self._site = ByIdentity(site := numpyro_sites.site_of(message | {"value": value}))
        self.shape = site.shape

    def __repr__(self) -> str:
        return repr(self._site.value)

    @property
    def spaces(self) -> tuple[Space, ...]:
        return (self._site.value.space,)

    @property
    def coordinate_shape(self) -> Shape:
        return self._site.value.coordinate_shape

    @property
    def value_shape(self) -> Shape:
        return self.shape

    def _at(self, value: Array) -> Message:
        return self._message.value | {"value": value}

    def draw_coordinates(self, key: Key) -> Array:
        value = numpyro_sites.sample(self._message.value, random.typed_key(random.fold(key, 0)))
        return self._site.value.encode(self._at(value), random.fold(key, 1)).astype(float_type())

    def log_density(self, x: Array) -> Array:
        return self._site.value.log_density(self._at(self.decode(x)), x)

    def decode(self, x: Array) -> Array:
        return self._site.value.decode(self._message.value, x)

    def encode(self, value: Array) -> Array:
        return self._site.value.encode(self._at(value), jnp.zeros(2, jnp.uint32))

    def log_jacobian(self, x: Array) -> Array:
        return jnp.asarray(self._site.value.log_jacobian(self._at(self.decode(x)), x), x.dtype)

    def domain(self) -> Domain:
        return self._site.value.domain
