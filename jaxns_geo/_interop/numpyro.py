"""A NumPyro model as a log-likelihood and a prior."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import random
from .._core.extras import require
from .._core.limits import check_dim
from .._core.random import Key
from .._core.tree import ByIdentity, Params, PyTree, float_type
from .._io.arviz import Labels
from .._model.jaxprs import reaches_output
from .._priors.base import Domain
from .._priors.frames import AsWritten, Standardised
from .._priors.from_numpyro import frame_of
from .._priors.joint import Coordinates, Joint
from .._priors.numpyro_sites import Message, Site, check, is_latent, log_probs, site_of
from ..spaces import Product
from ..spaces._product import rank

Model = Callable[[], Any]
Part = Callable[[Array], Array]


def from_numpyro(
    model: Callable[..., Any], /, *args: Any, **kwargs: Any
) -> tuple["ModelLikelihood", Mapping[str, Any]]:
    """The `(log_likelihood, prior)` of `model(*args, **kwargs)`, for `sample`.

    Latent sites make the prior, and observed sites and factors make the likelihood. Deterministic
    sites are added to the samples. Needs the `numpyro` extra.

    Args:
        model: a NumPyro model.
        *args: its arguments.
        **kwargs: those by keyword.

    Returns:
        The first two arguments of `sample` or `log_evidence`.

    Raises:
        ValueError: if the model has no evidence, as with an improper prior or a subsampled
            plate.
        ImportError: without NumPyro.

    Example:
        >>> import numpyro, numpyro.distributions as dist
        >>> def model(y):
        ...     numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal())), obs=y)
        >>> log_likelihood, prior = jg.from_numpyro(model, 0.5)
        >>> list(prior)
        ['mean']
    """
    require("numpyro", "numpyro")
    if not callable(model):
        raise TypeError(f"model must be a NumPyro model, which is a function, not {model!r}.")
    prior = ModelPrior(partial(model, *args, **kwargs))
    return ModelLikelihood(prior), prior


class ModelLikelihood:
    """ln L of a model's observed sites and factors. Its methods are the arguments of `to_arviz`."""

    def __init__(self, prior: "ModelPrior", labels: Labels | None = None) -> None:
        self._prior = prior
        self.labels = labels or Labels({}, {})

    def __call__(self, params: Params) -> Array:
        return sum(map(jnp.sum, self.pointwise(params).values()), jnp.zeros(()))

    def pointwise(self, params: Params) -> Params:
        return {name: log_probs(site) for name, site in self._observed_sites(params).items()}

    def predictive(self, params: Params, key: Array) -> Params:
        """Each site that has a sampler is drawn given the data before it, as its own ln L is."""
        drawn = {}
        for index, (name, site) in enumerate(self._data_sites(params).items()):
            with contextlib.suppress(NotImplementedError):
                distribution = site["fn"].expand(log_probs(site).shape)
                drawn[name] = distribution.sample(jax.random.fold_in(key, index))
        return drawn

    def observed(self) -> Params:
        params = self._prior.params(self._prior.draw(random.raw_key(0)))
        return {name: site["value"] for name, site in self._data_sites(params).items()}

    def _observed_sites(self, params: Params) -> dict[str, Message]:
        trace = self._prior._trace_at(params)
        return {k: m for k, m in trace.items() if m["type"] == "sample" and m["is_observed"]}

    def _data_sites(self, params: Params) -> dict[str, Message]:
        """A factor has no data."""
        return {k: m for k, m in self._observed_sites(params).items() if np.size(m["value"])}


@dataclass(frozen=True)
class _Plan:
    model: Model
    sites: dict[str, Site]  # in the model's order
    slices: dict[str, slice]  # in the order of the coordinates
    backwards: set[str]  # the sites of reversed scans
    params: Params  # the initial values of `numpyro.param`


class ModelPrior(Joint, Mapping[str, Site]):
    """The joint prior of a model's latent sites, and a read-only mapping that describes them."""

    static = ("space", "_plan", "_dependent")
    _dependent: tuple[str, ...] = ()  # the sites whose frames move with other sites

    def __init__(self, model: Model) -> None:
        sites, backwards, params = _find_sites(model)
        slices, start = {}, 0
        for name in sorted(sites, key=lambda name: rank(sites[name].space)):
            space = sites[name].space
            slices[name] = slice(start, start := start + space.count * space.width)
        self.space = Product._of(sites[name].space for name in slices)
        check_dim(self.space.dim)
        self._plan = ByIdentity(_Plan(model, sites, slices, backwards, params))
        if dependent := self._find_dependent():
            self._dependent = dependent
            self.form = np.zeros((2, self.space.size))

    def _find_dependent(self) -> tuple[str, ...]:
        names: list[str] = []

        def frames(x: Array) -> list[Array]:
            trace = self._run(x)
            found = {name: frame_of(trace[name], site.shape) for name, site in self.items()}
            names.extend(name for name, frame in found.items() if frame)
            return [jnp.add(frame.loc, frame.scale) for frame in found.values() if frame]

        program = jax.make_jaxpr(frames)(np.zeros(self.space.size, float_type()))
        return tuple(names[index] for index in reaches_output(program.jaxpr))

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
        trace = _trace(_seeded(plan.model, random.fold(key, 0)), data=plan.params)
        parts = []
        for index, name in enumerate(plan.slices):
            own = random.fold(key, 1 + index)
            plain = self[name].encode(trace[name], own)
            parts.append(self._map(trace[name]).drawn(plain, random.fold(own, 1)).ravel())
        return jnp.concatenate(parts).astype(float_type())

    def log_density(self, x: Array) -> Array:
        terms = (
            self._map(message).log_density(u, partial(site.log_density, message))
            for site, message, u in self._steps(x)
        )
        return jnp.asarray(sum(terms), x.dtype)

    def log_densities(self, params: Params) -> Params:
        """Of the values of each site."""
        trace = self._trace_at(params)
        return {name: log_probs(trace[name]) for name in self}

    def log_jacobian(self, x: Array) -> Array:
        total = jnp.zeros((), x.dtype)
        for site, message, u in self._steps(x):
            own = self._map(message)
            total += site.log_jacobian(message, own.plain(u)) + own.log_slope()
        return total.astype(x.dtype)

    def standardised_rows(self) -> np.ndarray:
        rows = np.arange(self.space.size)
        return np.concatenate([rows[self._plan.value.slices[name]] for name in self._dependent])

    def conditionals(self, x: Array) -> Array:
        found = jnp.zeros((3, len(x)), x.dtype)
        for _, message, u in self._steps(x):
            own = self._map(message).conditionals(u).reshape(3, -1).astype(x.dtype)
            found = found.at[:, self._plan.value.slices[message["name"]]].set(own)
        return found

    def matched(self, x: Array, values: Params) -> Array:
        trace = self._trace_at(values)
        for name in self._dependent:
            plain = self[name].encode(trace[name], random.raw_key(0))
            u = self._map(trace[name]).coordinates(plain, self._coordinates(name, x))
            x = x.at[self._plan.value.slices[name]].set(u.ravel().astype(x.dtype))
        return x

    def _steps(self, x: Array) -> Iterator[tuple[Site, Message, Array]]:
        """Each site, with its message and its coordinates at `x`."""
        trace = self._run(x)
        return ((site, trace[name], self._coordinates(name, x)) for name, site in self.items())

    def _map(self, message: Message, part: Part = lambda whole: whole) -> AsWritten:
        """Between our coordinates of a site and its plain ones."""
        name = message["name"]
        if self.form is None or name not in self._dependent:
            return AsWritten()
        form = jnp.stack([part(self._coordinates(name, row)) for row in self.form])
        frame = frame_of(message, form.shape[1:])
        assert frame
        return Standardised(frame, form)

    def params(self, x: Array) -> Params:
        trace = self._run(x)
        return {name: trace[name]["value"] for name in self}

    def recorded(self, x: Array) -> Params:
        messages = self._run(x).items()
        return {k: m["value"] for k, m in messages if k in self or m["type"] == "deterministic"}

    def domains(self) -> dict[str, Domain]:
        return {name: site.domain for name, site in self.items()}

    def arrays(self) -> dict[str, Coordinates]:
        rows: PyTree = np.arange(self.space.size)
        return {
            name: Coordinates(np.asarray(self._coordinates(name, rows)), site.simplex)
            for name, site in self.items()
        }

    def _coordinates(self, name: str, x: Array) -> Array:
        return x[self._plan.value.slices[name]].reshape(self[name].coordinate_shape)

    def _run(self, x: Array) -> dict[str, Message]:
        """The model's trace at `x`. Each site is decoded in turn, as its support may vary."""

        def value(message: Message, part: Part) -> Array:
            u = part(self._coordinates(message["name"], x))
            return self[message["name"]].decode(message, self._map(message, part).plain(u))

        return self._trace(value)

    def _trace_at(self, params: Params) -> dict[str, Message]:
        return self._trace(lambda message, part: part(params[message["name"]]))

    def _trace(self, value: Callable[[Message, Part], Array]) -> dict[str, Message]:
        """With `value(message, part)` at each latent site. `part` picks out the step of a scan."""
        plan = self._plan.value

        def substitute(message: Message) -> Array | None:
            name = message.get("name", "")
            if message["type"] == "param" or name not in plan.sites:
                return plan.params.get(name) if message["type"] == "param" else None
            if (step := message["infer"].get("_scan_current_index")) is None:
                return value(message, lambda whole: whole)
            row = -1 - step if name in plan.backwards else step
            return value(message, lambda whole: jnp.asarray(whole)[row])

        return _trace(plan.model, substitute_fn=substitute)


def _find_sites(model: Model) -> tuple[dict[str, Site], set[str], Params]:
    """The latent sites, those among them that a scan visits backwards, and the `param`s."""
    sites: dict[str, Site] = {}
    unset: set[str] = set()
    backwards: set[str] = set()

    class Watcher(require("numpyro", "numpyro").primitives.Messenger):  # type: ignore[misc]
        def postprocess_message(self, message: Message) -> None:
            if message["type"] == "control_flow" and message["fn"].__name__ == "scan_wrapper":
                steps, (*_, is_reversed) = message["value"][1][0].trace, message["args"]
                _check_rows(steps, message["kwargs"]["substitute_stack"])
                backwards.update(steps if is_reversed else ())

    def look(message: Message) -> None:
        # A site that has a value already was fixed by a handler within the model.
        if message["type"] != "sample" or message["value"] is None:
            unset.add(message.get("name", ""))
            check(message)

    def run() -> Params:
        trace = _trace(Watcher(_seeded(model, random.raw_key(0))), substitute_fn=look)
        sites.update({k: site_of(m) for k, m in trace.items() if is_latent(m) and k in unset})
        return {name: m["value"] for name, m in trace.items() if m["type"] == "param"}

    has_params = jax.eval_shape(run)
    if not sum(math.prod(site.coordinate_shape) for site in sites.values()):
        raise ValueError("model has no latent site: it needs a numpyro.sample without `obs`.")
    return sites, backwards, jax.jit(run)() if has_params else {}


def _check_rows(steps: dict[str, Message], substitutions: list[tuple[str, PyTree]]) -> None:
    """Where the data of a scan run out, NumPyro draws the rest, which makes ln L random."""
    for data in (each for _, each in substitutions if isinstance(each, dict)):
        for name in set(data) & set(steps):
            given, needed = jnp.shape(data[name]), jnp.shape(steps[name]["value"])
            if len(given) == len(needed) and given[:1] < needed[:1]:
                raise ValueError(
                    f"The site {name!r} has data for {given[0]} of its scan's {needed[0]} steps. "
                    "Fit with as many steps as rows, and forecast afterwards with Predictive."
                )


def _seeded(model: Model, key: Key) -> Model:
    return require("numpyro", "numpyro").handlers.seed(model, random.typed_key(key))


def _trace(model: Model, **substitution: Any) -> dict[str, Message]:
    numpyro = require("numpyro", "numpyro")
    with numpyro.validation_enabled():
        substituted = numpyro.handlers.substitute(model, **substitution)
        return numpyro.handlers.trace(substituted).get_trace()
