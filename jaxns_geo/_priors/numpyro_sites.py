"""The latent sites of a NumPyro model: the space of each, and its coordinates there."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from .._core import random
from .._core.extras import require
from .._core.random import Key, Shape
from .._core.tree import PyTree, is_concrete
from ..spaces import Circle, Integers, Line, Space, Sphere
from .base import LOG_TAU, Domain, bounds, positive
from .stretched import Beta, Gamma

Message = dict[str, Any]  # NumPyro's record of one statement of a model


@dataclass(frozen=True, repr=False)
class Site:
    """A real site, in NumPyro's unconstrained coordinates. Subclasses serve the other spaces."""

    distribution: str
    shape: Shape
    coordinate_shape: Shape
    space: Space
    domain: Domain
    simplex: ClassVar[str | None] = None  # the kind of coordinates, for weights that sum to one

    def __repr__(self) -> str:
        return f"{self.distribution}(shape={self.shape})"

    def decode(self, message: Message, x: Array) -> Array:
        return bijection(message)(x)

    def encode(self, message: Message, key: Key) -> Array:
        x = bijection(message).inv(message["value"])
        # A draw can round to the very edge of its support.
        far = -math.log(jnp.finfo(x.dtype).eps) - 1
        return jnp.nan_to_num(x, posinf=far, neginf=-far)

    def log_jacobian(self, message: Message, x: Array) -> Array | float:
        """ln |d value / d coordinates|, or -inf for coordinates that stand for no value."""
        return jnp.sum(bijection(message).log_abs_det_jacobian(x, message["value"]))

    def log_density(self, message: Message, x: Array) -> Array:
        """Of the coordinates. It is NaN or +inf only where a value has rounded to an edge."""
        total = log_prob(message) + self.log_jacobian(message, x)
        return jnp.where(jnp.isfinite(total), total, -jnp.inf).astype(x.dtype)


class _Gamma(Site):
    """A gamma variate or its inverse. Like the next two, it keeps the mass that rounds to a bound.

    NumPyro's draws are kept, but for those so near the bound that the density is a power law.
    """

    def _parts(self, message: Message) -> tuple[Gamma, int]:
        core = core_of(message["fn"])
        sign = -1 if type(core).__name__ == "InverseGamma" else 1
        return Gamma(core.concentration, core.rate, shape=jnp.shape(message["value"])), sign

    def decode(self, message: Message, x: Array) -> Array:
        return positive(x)

    def encode(self, message: Message, key: Key) -> Array:
        (gamma, sign), value = self._parts(message), message["value"]
        floor = 1e3 * np.finfo(value.dtype).tiny * jnp.maximum(1, 1 / gamma.rate)
        return sign * _log_with_tail(key, value**sign, floor, gamma.concentration)

    def log_density(self, message: Message, x: Array) -> Array:
        gamma, sign = self._parts(message)
        return jnp.nan_to_num(gamma.log_density(sign * x), nan=-jnp.inf, neginf=-jnp.inf)


class _Beta(Site):
    def _prior(self, message: Message) -> Beta:
        core, shape = core_of(message["fn"]), jnp.shape(message["value"])
        return Beta(core.concentration1, core.concentration0, shape=shape)

    def decode(self, message: Message, x: Array) -> Array:
        return Beta(1, 1).decode(x)

    def encode(self, message: Message, key: Key) -> Array:
        beta, value = self._prior(message), message["value"]
        tiny, eps = np.finfo(value.dtype).tiny, np.finfo(value.dtype).eps
        ceiling = jnp.clip(0.01 / beta.a, 2 * eps, 1e3 * eps)
        low = _log_with_tail(key, value, 1e3 * tiny, beta.a)
        return low - _log_with_tail(key, 1 - value, ceiling, beta.b)

    def log_density(self, message: Message, x: Array) -> Array:
        return self._prior(message).log_density(x)


class _Dirichlet(Site):
    """NumPyro's stick-breaking coordinates, worked in logarithms."""

    simplex = "stick"

    def _offsets(self, x: Array) -> Array:
        return jnp.broadcast_to(jnp.log(jnp.arange(x.shape[-1], 0, -1, x.dtype)), x.shape)

    def _log_weights(self, x: Array) -> Array:
        y, zero = x - self._offsets(x), jnp.zeros_like(x[..., :1])
        left = jnp.concatenate([zero, jax.nn.log_sigmoid(-y).cumsum(axis=-1)], axis=-1)
        return left + jnp.concatenate([jax.nn.log_sigmoid(y), zero], axis=-1)

    def decode(self, message: Message, x: Array) -> Array:
        return positive(self._log_weights(x))

    def encode(self, message: Message, key: Key) -> Array:
        value = message["value"]
        alpha = jnp.broadcast_to(core_of(message["fn"]).concentration, value.shape)
        logs = _log_with_tail(key, value, 1e3 * np.finfo(value.dtype).tiny, alpha)
        x = logs[..., :-1] - jax.lax.cumlogsumexp(logs[..., 1:], value.ndim - 1, reverse=True)
        return x + self._offsets(x)

    def log_density(self, message: Message, x: Array) -> Array:
        alpha = jnp.broadcast_to(core_of(message["fn"]).concentration, message["value"].shape)
        return jnp.sum(alpha * self._log_weights(x) - gammaln(alpha)) + gammaln(alpha.sum(-1)).sum()


def _log_with_tail(key: Key, value: Array, floor: PyTree, power: Array) -> Array:
    """ln `value`, drawn again below `floor` from a density in proportion to value^(power - 1)."""
    again = jnp.log(floor) + jnp.log(random.uniform(key, value.shape)) / power
    return jnp.where(value > floor, jnp.log(value), again)


_EXACT: dict[str, type[Site]] = {
    "Gamma": _Gamma,
    "Chi2": _Gamma,
    "InverseGamma": _Gamma,
    "Beta": _Beta,
}
_EXACT |= {"BetaProportion": _Beta, "Dirichlet": _Dirichlet}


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
        x = cell + random.uniform(key, self.shape)
        return jnp.where(x < cell + 1, x, cell + 0.5)

    def log_jacobian(self, message: Message, x: Array) -> Array:
        return jnp.where(jnp.all(message["fn"].support(message["value"])), 0.0, -jnp.inf)


def log_prob(message: Message) -> Array:
    return jnp.sum(log_probs(message))


def log_probs(message: Message) -> Array:
    fn = message["fn"] if message["is_observed"] else _unmasked(message)
    # Without validation, NumPyro gives a finite density outside the support.
    with require("numpyro", "numpyro").validation_enabled():
        terms = fn.log_prob(jnp.asarray(message["value"]))
    return terms if message["scale"] is None else message["scale"] * terms


def sample(message: Message, key: Array) -> Array:
    try:
        return message["fn"].sample(key)
    except NotImplementedError:
        raise ValueError(_NO_DRAWS.format(message["name"])) from None


_NO_DRAWS = "NumPyro can't draw from the prior of the site {!r}, and nested sampling starts there."


def _unmasked(message: Message) -> PyTree:
    """`obs_mask` masks the entries that were observed. They are unused, so any prior will do."""
    fn = message["fn"]
    is_spare = message["name"].endswith("_unobserved")
    return fn.base_dist if is_spare and isinstance(fn, _distributions().MaskedDistribution) else fn


def core_of(distribution: PyTree) -> PyTree:
    """The distribution that one merely expands, masks or regroups."""
    transformed = _distributions().TransformedDistribution
    layers = _layers(distribution)
    return next((each for each in layers if isinstance(each, transformed)), layers[-1])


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
        free = tuple(bijection(message).inverse_shape(shape))
    except NotImplementedError:
        raise ValueError(
            f"The site {message['name']!r} has the support {support}, which can't be sampled. "
            "Build it from real, integer, circular or spherical sites."
        ) from None
    core = type(core_of(message["fn"]))
    kind = _EXACT.get(core.__name__, Site) if core.__module__.startswith("numpyro.") else Site
    return kind(name, shape, free, Line(math.prod(free)), bounds("line", low, high))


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
    for layer in _layers(_unmasked(message)):
        is_masked = isinstance(layer, distributions.MaskedDistribution) and layer._mask is not True
        if is_masked or isinstance(layer, distributions.ImproperUniform):
            raise ValueError(
                f"The site {name!r} has an improper prior ({type(layer).__name__}), so the model "
                "has no evidence: Z is the likelihood's average over the prior, and a prior that "
                "doesn't integrate to one leaves it an arbitrary factor. Give it a proper prior, "
                "and remove any CircularReparam, which angles don't need here."
            )
        if "Censored" in type(layer).__name__:
            raise ValueError(
                f"The site {name!r} is censored, which describes data, and is no density of a "
                "parameter. Use a truncated distribution."
            )
        if type(layer).__name__ == "TruncatedPolyaGamma":
            raise ValueError(f"NumPyro's draws of the site {name!r} only approximate its density.")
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


def _layers(distribution: PyTree) -> list[PyTree]:
    """A distribution, and those that it merely expands, masks or regroups."""
    kinds = _distributions()
    wrappers = (kinds.ExpandedDistribution, kinds.Independent, kinds.MaskedDistribution)
    if isinstance(distribution, wrappers) or type(distribution) is kinds.TransformedDistribution:
        return [distribution, *_layers(distribution.base_dist)]
    return [distribution]


def bijection(message: Message) -> PyTree:
    constraints, support = _distributions().constraints, message["fn"].support
    inner = getattr(support, "base_constraint", support)
    if isinstance(inner, constraints.interval):
        # A truncation at infinity still calls itself an interval.
        low, high = ends = inner.lower_bound, inner.upper_bound
        no_low, no_high = (is_concrete(end) and bool(np.isinf(end).all()) for end in ends)
        if no_low or no_high:
            one_sided = constraints.less_than(high) if no_low else constraints.greater_than(low)
            support = constraints.real if no_low and no_high else one_sided
    return _distributions().biject_to(support)


def _distributions() -> PyTree:
    return require("numpyro.distributions", "numpyro")
