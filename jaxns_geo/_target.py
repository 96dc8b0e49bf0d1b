"""The prior and the likelihood together, evaluated on batches of points."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from . import _random
from ._arithmetic import sums
from ._host import HostCall, HostLikelihood
from ._priors.joint import Joint
from ._random import Stream
from ._spaces import Product
from ._tree import Traced, Tree, float_type


class Points(NamedTuple):
    position: Array  # (size, lanes)
    log_likelihood: Array  # (lanes,)
    log_prior: Array  # (lanes,)


class Calls(NamedTuple):
    """A count of likelihood calls, and of what went wrong in them."""

    count: Array  # type: ignore[assignment]
    gradients: Array
    nans: Array
    infinite: Array  # whether ln L was ever +inf
    culprit: Array  # (size,): a point that gave +inf or, failing that, NaN

    @classmethod
    def none(cls, size: int) -> "Calls":
        zero = jnp.zeros((), jnp.int32)
        return cls(zero, zero, zero, jnp.zeros((), bool), jnp.zeros(size, float_type()))


class Target(Tree):
    """What a kernel samples: `prior`, restricted to where the likelihood is above a contour."""

    _static = ("likelihood", "batch_size", "mesh")

    def __init__(
        self,
        likelihood: Any,
        prior: Joint,
        args: Traced,
        batch_size: int | None = None,
        mesh: Mesh | None = None,
    ) -> None:
        if likelihood is not None and isinstance(likelihood.value, HostLikelihood):
            likelihood, args = None, HostCall(likelihood.value, args)
        self.likelihood = likelihood  # a cache key whose `value` is the user's JAX function
        self.prior, self.args, self.batch_size, self.mesh = prior, args, batch_size, mesh

    @property
    def space(self) -> Product:
        return self.prior.space

    @property
    def on_host(self) -> bool:
        return isinstance(self.args, HostCall)

    def raise_host_failure(self) -> None:
        """Raise what an external likelihood has raised inside a compiled program, if anything."""
        if isinstance(self.args, HostCall):
            self.args.raise_failure()

    def draw(self, stream: Stream, lanes: int) -> Array:
        return jax.vmap(self.prior.draw, out_axes=1)(_random.split(stream, lanes))

    def log_prior(self, x: Array) -> Array:
        return jax.vmap(self.prior.log_density, in_axes=1)(x)

    def log_likelihood_at(self, point: Array) -> Array:
        """ln L of one point, (size,), as the user's function gives it."""
        value = self.likelihood.value(self.prior.params(point), *self.args.get())
        return jnp.asarray(value).astype(point.dtype) + self.prior.log_shift(point)

    def evaluate(self, x: Array, active: Array, calls: Calls) -> tuple[Array, Calls]:
        """ln L of each lane. Every lane must hold a point inside the prior, active or not.

        NaN, -inf and inactive lanes give the lowest finite number. That leaves -inf to mean
        "born from the whole prior", so a point's birth is always strictly below its likelihood.
        """
        if isinstance(self.args, HostCall):
            raw, count = self._on_host(self.args, x, active), jnp.sum(active, dtype=jnp.int32)
        else:
            raw, padded = self.map(Target.log_likelihood_at, x)
            count = jnp.int32(padded)
        lowest = jnp.finfo(raw.dtype).min
        # Without the barrier, XLA computes a short likelihood again for each of its readers.
        raw = lax.optimization_barrier(jnp.where(active, raw, lowest))
        return jnp.where(raw > lowest, raw, lowest), _note(calls, x, raw, count)

    def map(self, fn: Callable[["Target", Array], Any], x: Array) -> tuple[Any, int]:
        """`fn(self, point)` for each lane, within `batch_size` and over the devices.

        Returns the results, with lanes first, and the number of lanes computed, padding included.
        """
        lanes, devices = x.shape[1], self.mesh.size if self.mesh else 1
        rounds = math.ceil(lanes / devices / (self.batch_size or lanes))
        padded = rounds * devices * math.ceil(lanes / devices / rounds)

        def on_device(target: Target, x: Array) -> Any:
            batch = jax.vmap(lambda point: fn(target, point), in_axes=1)
            if rounds == 1:
                return batch(x)
            results = lax.map(batch, x.reshape(len(x), rounds, -1).swapaxes(0, 1))
            return jax.tree.map(lambda r: r.reshape(x.shape[1], *r.shape[2:]), results)

        x = jnp.pad(x, ((0, 0), (0, padded - lanes)), mode="edge") if padded > lanes else x
        results = spread(on_device, self.mesh, axis=1)(self, x)
        return jax.tree.map(lambda r: r[:lanes], results), padded

    def _on_host(self, call: HostCall, x: Array, active: Array) -> Array:
        params = jax.vmap(self.prior.params, in_axes=1)(x)
        shift = jax.vmap(lambda point: jnp.asarray(self.prior.log_shift(point)), in_axes=1)(x)
        return call.evaluate(params, active, self.batch_size) + shift


def spread(fn: Callable[[Any, Any], Any], mesh: Mesh | None, axis: int) -> Callable[..., Any]:
    """`fn(common, shared)`, with each device given a part of `shared` along `axis`.

    Every device gets all of the results, joined along their first axis. Parts are cut inside, so
    that no array outside is ever sharded, and every process can read all of them.
    """
    if mesh is None:
        return fn
    (name,) = mesh.axis_names

    def part(x: Array) -> Array:
        length = x.shape[axis] // mesh.size
        return lax.dynamic_slice_in_dim(x, lax.axis_index(name) * length, length, axis)

    def gathered(common: Any, shared: Any) -> Any:
        return lax.all_gather(fn(common, jax.tree.map(part, shared)), name, tiled=True)

    whole = PartitionSpec()
    return jax.shard_map(gathered, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)


def _note(calls: Calls, x: Array, raw: Array, count: Array) -> Calls:
    is_nan, is_infinite = jnp.isnan(raw), raw == jnp.inf
    nans, infinities = sums(is_nan.astype(jnp.int32), is_infinite.astype(jnp.int32))
    culprit = lax.cond(
        (nans + infinities > 0) & ~calls.infinite,
        lambda: x[:, jnp.argmax(is_nan + 2 * is_infinite)],
        lambda: calls.culprit,
    )
    infinite = calls.infinite | (infinities > 0)
    return Calls(calls.count + count, calls.gradients, calls.nans + nans, infinite, culprit)
