"""Galilean Monte Carlo (Skilling 2012): go straight, and reflect off the contour.

A step that lands outside reflects about the normal there, and steps again. If that fails too, the
point stays and turns back. The reverse path meets the same outside point, so any normal that
depends on that point alone keeps the balance; a good one only makes the second step succeed.
A prior that isn't flat is sliced (Neal 2003), which makes it one more wall.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _random
from .._arrays import namespace, total
from .._model.target import GRADIENT_COST, BatchedPrior, Calls, Move, Points, Proposal, Target
from .._random import Key
from .._tree import PyTree, float_type, is_concrete
from ..spaces import Product
from . import _halves
from ._base import Report, Survivors
from ._chains import ChainKernel, Chains, Length, above, metropolis

# Only straight steps change the likelihood much, and turning back undoes progress. The stride is
# tuned so that the share of the first exceeds that of the second by this.
_IDEAL_LEAD = 0.45
_ADAPTATION = 1.5  # a little under one Newton step
_LONGEST_STRIDE = 2.0  # in distances between points
_REFRESHMENT = 0.6  # over √dim, which is about the number of flights that cross the contour
_PROBES = 64

_ADVICE = 'Use kernel="auto" or kernel="slice", which need no gradient.'


class _Tuning(NamedTuple):
    length: Length
    stride: Array


class _Flight(Move):
    """The chains keep a whitened velocity: a standard normal vector along the space.

    The tally counts each lane's straight steps, and those that came back from a reflection.
    """

    def __init__(self, space: Product, tuning: _Tuning, survivors: Survivors) -> None:
        pool, self.contour = survivors.pool, survivors.contour
        self.box = _halves.from_other_half(lambda x: (x.min(axis=1), x.max(axis=1)), pool)
        self.shapes, self.stride = _halves.shapes(space, pool), tuning.stride
        self.num_steps = tuning.length.num_steps

    def propose(self, chains: Chains, step: Array, key: Key, prior: BatchedPrior) -> Proposal:
        space, x, (normals, uniforms) = prior.space, chains.points.position, _random.split(key, 2)
        height, jitter = _random.uniform(uniforms, (2, x.shape[1]))
        log_u, stride = jnp.log(height), self.stride * (0.5 + jitter[None])
        renewal = jnp.where(step == 0, 1, _REFRESHMENT / math.sqrt(space.dim)).astype(x.dtype)
        noise = jnp.sqrt(renewal) * _random.normal(normals, x.shape)
        velocity = space.tangent(x, jnp.sqrt(1 - renewal) * chains.extra + noise)
        ahead, onward = self._fly(space, x, stride, velocity)
        notes = ahead, velocity, onward, stride, log_u
        return metropolis(prior, chains.points, ahead, log_u, notes)

    def accept(self, chains: Chains, step: Array, proposal: Proposal, heights: Array) -> Chains:
        """Takes the straight steps, and turns the other lanes back."""
        points, straight = above(self.contour, chains.points, proposal, heights)
        velocity = jnp.where(straight[None], proposal.notes[2], -proposal.notes[1])
        tally = jnp.stack([straight, jnp.zeros_like(straight)])
        return chains.moved(points, step < self.num_steps // 2, tally, velocity)

    def _step(
        self, chains: Chains, step: Array, key: Key, target: Target, calls: Calls
    ) -> tuple[Chains, Calls]:
        """A second call gives a lane that was turned back the chance of a reflection instead."""
        space, first = target.space, self.propose(chains, step, key, target.prior)
        heights, straight_calls = target.evaluate(first.position, first.active)
        chains, (ahead, _, onward, stride, log_u) = (
            self.accept(chains, step, first, heights),
            first.notes,
        )
        normal, gradient_calls = _normal(target, first, ahead, self.box)
        normal = _halves.stretch(self.shapes.mT, space.tangent(ahead, normal))
        beyond, turned = self._fly(space, ahead, stride, _reflect(onward, normal))
        bar = jnp.where(heights > self.contour, jnp.inf, log_u)
        second = metropolis(target.prior, chains.points, beyond, bar)
        heights, second_calls = target.evaluate(second.position, second.active)
        points, bounced = above(self.contour, chains.points, second, heights)
        velocity = jnp.where(bounced[None], turned, chains.extra)
        tally = jnp.stack([jnp.zeros_like(bounced), bounced])
        chains = chains.moved(points, step < self.num_steps // 2, tally, velocity)
        return chains, calls + straight_calls + gradient_calls + second_calls

    def _fly(self, space: Product, x: Array, stride: Array, velocity: Array) -> tuple[Array, Array]:
        step = stride * _halves.stretch(self.shapes, velocity)
        return space.geodesic(x, step), space.transport(x, step, velocity)


@dataclass(frozen=True)
class Galilean(ChainKernel):
    """Chains that reflect off the contour, for differentiable likelihoods of real parameters.

    Args:
        num_steps: the chain length. By default it adapts. A step takes two likelihood calls and a
            gradient, which is counted as two more.
    """

    def check(self, target: Target) -> None:
        if target.is_external:
            _refuse("an external likelihood has none")
        if not all(factor.is_smooth for factor in target.space.factors):
            _refuse("an integer parameter has none")
        try:
            probed = _probe(target)
        except (ValueError, TypeError, NotImplementedError) as error:
            _refuse(f"JAX can't differentiate this model ({str(error).splitlines()[0]})")
        if is_concrete(probed):
            values, slopes = jax.device_get(probed)
            usable = np.isfinite(slopes).all(axis=1) & slopes.any(axis=1)
            if np.isfinite(values).any() and not usable.any():
                _refuse(f"it was zero or not finite at all {_PROBES} points tried")

    def init(self, space: Product, lanes: int) -> _Tuning:
        return _Tuning(self._first_length(space), float_type().type(0.5 / space.dim))

    def planned_calls(self, tuning: _Tuning) -> Array:
        return (2 + GRADIENT_COST) * tuning.length.num_steps

    def advance(
        self, tuning: _Tuning, key: Key, target: Target, survivors: Survivors
    ) -> tuple[Points, _Tuning, Report]:
        xp, x, (length, stride) = namespace(key), survivors.starts.position, tuning
        chains = Chains(survivors.starts, x, xp.zeros((2, x.shape[1]), x.dtype), xp.zeros_like(x))
        chains, calls = target.run(_Flight(target.space, tuning, survivors), chains, key)
        straight, bounced = chains.tally.mean(axis=1) / length.num_steps.astype(x.dtype)
        lead = straight - (1 - straight - bounced)
        stride = xp.minimum(stride * xp.exp(_ADAPTATION * (lead - _IDEAL_LEAD)), _LONGEST_STRIDE)
        length, report = self._next_length(
            length, target.space, survivors, chains, straight + bounced, calls
        )
        return chains.points, _Tuning(length, stride), report


def _normal(
    target: Target, proposal: Proposal, x: Array, box: tuple[Array, Array]
) -> tuple[Array, Calls]:
    """The normal of the wall that x is behind: the prior's edge, its slice, or the contour."""
    prior_slope = jax.vmap(jax.grad(target.prior._log_density), 1, 1)(x)
    slope = _slopes(target, proposal.position)[1]
    count = jnp.int32(target._batching._rounds(x.shape[1])[1])
    calls = Calls.none(len(x))._replace(total=GRADIENT_COST * count, gradients=count)
    # An edge has no gradient. But survivors crowd up to it, so their bounding box shares it.
    low, high = box
    edge = (jnp.clip(x, low, high) - x) / (high - low) / (high - low)
    outside = jnp.where(proposal.log_prior[None] > -jnp.inf, prior_slope, edge)
    return jnp.where(proposal.active[None], slope.T, outside), calls


def _reflect(velocity: Array, normal: Array) -> Array:
    """The mirror image of `velocity`, or itself where there is no usable normal."""
    normal = normal / jnp.max(jnp.abs(normal), axis=0, keepdims=True)  # its square may overflow
    along = (total(velocity * normal) / total(normal**2))[None]
    return jnp.where(jnp.isfinite(along), velocity - 2 * along * normal, velocity)


def _slopes(target: Target, x: Array) -> PyTree:
    """ln L, and its gradient (lanes, size)."""
    return target._batching.map(lambda f, p: jax.value_and_grad(f)(p), target._likelihood, x)


@jax.jit
def _probe(target: Target) -> PyTree:
    """At draws from the prior, whose own gradient must exist too."""
    x = target.prior.draw(jnp.zeros(2, np.uint32), _PROBES)
    jax.eval_shape(jax.grad(target.prior._log_density), x[:, 0])
    return _slopes(target, x)


def _refuse(reason: str) -> None:
    raise ValueError(f'kernel="galilean" needs a gradient, but {reason}. {_ADVICE}')
