"""A NumPyro model as a log-likelihood and a prior."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .. import _random
from .._extras import require
from .._priors.base import Domain
from .._priors.joint import Joint
from .._random import Key
from .._tree import ByIdentity, Params, float_type
from ..spaces import Product
from ..spaces._product import rank
from .numpyro_sites import Message, Site, check, is_latent, site_of

Model = Callable[[], Any]


def from_numpyro(
    model: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> tuple[Callable[[Params], Array], Mapping[str, Any]]:
    """The `(log_likelihood, prior)` of `model(*args, **kwargs)`, for `sample`.

    Latent sites make the prior, and observed sites and factors make the likelihood. Deterministic
    sites are added to the samples. Needs the `numpyro` extra.

    Example:
        >>> import numpyro, numpyro.distributions as dist, jaxns_geo as jg
        >>> def model(y):
        ...     numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=y)
        >>> log_likelihood, prior = jg.from_numpyro(model, 0.5)
        >>> list(prior)
        ['mean']
    """
    require("numpyro", "numpyro")
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model, which is a function, not {model!r}.")
    bound = partial(model, *args, **kwargs)
    prior = ModelPrior(bound)

    def log_likelihood(params: Params) -> Array:
        trace = _trace(bound, data={name: params[name] for name in prior})
        observed = (m for m in trace.values() if m["type"] == "sample" and not is_latent(m))
        return sum(map(_log_prob, observed), jnp.zeros(()))

    return log_likelihood, prior


@dataclass(frozen=True)
class _Plan:
    model: Model
    sites: dict[str, Site]  # in the model's order
    slices: dict[str, slice]  # in the order of the coordinates


class ModelPrior(Joint, Mapping[str, Site]):
    """The joint prior of a model's latent sites, and a read-only mapping that describes them."""

    static = ("space", "_plan")

    def __init__(self, model: Model) -> None:
        sites = _find_sites(model)
        slices, start = {}, 0
        for name in sorted(sites, key=lambda name: rank(sites[name].space)):
            space = sites[name].space
            slices[name] = slice(start, start := start + space.count * space.width)
        self.space = Product._of(sites[name].space for name in slices)
        self._plan = ByIdentity(_Plan(model, sites, slices))

    def __getitem__(self, name: str) -> Site:
        return self._plan.value.sites[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._plan.value.sites)

    def __len__(self) -> int:
        return len(self._plan.value.sites)

    def __repr__(self) -> str:
        return f"<Prior of a NumPyro model: {dict(self)}>"

    def draw(self, key: Key) -> Array:
        plan = self._plan.value
        trace = _trace(_seeded(plan.model, _random.fold(key, 0)), data={})
        parts = [
            self[name].encode(trace[name], _random.fold(key, 1 + i)).ravel()
            for i, name in enumerate(plan.slices)
        ]
        return jnp.concatenate(parts).astype(float_type())

    def log_density(self, x: Array) -> Array:
        trace = self._run(x)
        total = sum(
            _log_prob(trace[name]) + site.log_jacobian(trace[name], self._coordinates(name, x))
            for name, site in self.items()
        )
        # A density is NaN or +inf only where a value has rounded to the edge of its support.
        return jnp.where(jnp.isfinite(total), total, -jnp.inf).astype(x.dtype)

    def params(self, x: Array) -> Params:
        trace = self._run(x)
        return {name: trace[name]["value"] for name in self}

    def recorded(self, x: Array) -> Params:
        messages = self._run(x).items()
        return {k: m["value"] for k, m in messages if k in self or m["type"] == "deterministic"}

    def domains(self) -> dict[str, Domain]:
        return {name: site.domain for name, site in self.items()}

    def _coordinates(self, name: str, x: Array) -> Array:
        return x[self._plan.value.slices[name]].reshape(self[name].coordinate_shape)

    def _run(self, x: Array) -> dict[str, Message]:
        """The model's trace at `x`. Each site is decoded in turn, as its support may vary."""

        def value(message: Message) -> Array | None:
            if not is_latent(message):
                return None
            coordinates = self._coordinates(message["name"], x)
            step = message["infer"].get("_scan_current_index")
            part = coordinates if step is None else coordinates[step]
            return self[message["name"]].decode(message, part)

        return _trace(self._plan.value.model, substitute_fn=value)


def _find_sites(model: Model) -> dict[str, Site]:
    sites: dict[str, Site] = {}

    def look() -> None:
        trace = _trace(_seeded(model, _random.raw_key(0)), substitute_fn=check)
        sites.update({name: site_of(m) for name, m in trace.items() if is_latent(m)})

    jax.eval_shape(look)
    if not sum(math.prod(site.coordinate_shape) for site in sites.values()):
        raise ValueError("model has no latent site: it needs a numpyro.sample without `obs`.")
    return sites


def _seeded(model: Model, key: Key) -> Model:
    return require("numpyro", "numpyro").handlers.seed(model, _random.typed_key(key))


def _trace(model: Model, **substitution: Any) -> dict[str, Message]:
    numpyro = require("numpyro", "numpyro")
    with numpyro.validation_enabled():
        substituted = numpyro.handlers.substitute(model, **substitution)
        return numpyro.handlers.trace(substituted).get_trace()


def _log_prob(message: Message) -> Array:
    # Without validation, NumPyro gives a finite density outside the support.
    with require("numpyro", "numpyro").validation_enabled():
        log_prob = message["fn"].log_prob(jnp.asarray(message["value"]))
    return jnp.sum(log_prob if message["scale"] is None else message["scale"] * log_prob)
