"""Hamiltonian trajectories under the prior, which reflect wherever they are below the contour.

The reflection is at the point outside, as in Skilling (2012). That depends on the position alone,
so the path is reversible and keeps volume, and only its end need be above the contour. In many
dimensions every step ends outside, and the path follows the contour to third order. It then keeps
its likelihood, so short random hops change that (Ludkin & Sherlock 2023).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import barrier, namespace, total
from .._core.compiled import staged
from .._core.random import Key, fold
from .._core.tree import float_type
from .._model.slopes import slopes_at, why_no_gradient
from .._model.target import GRADIENT_COST, BatchedPrior, Calls, Move, Points, Proposal, Target
from ..spaces import Product
from ._base import Report, Survivors
from ._chains import ChainKernel, Chains, Length, above, metropolis
from ._halves import Pairs, spread
from ._metric import Metric

_FIRST_STEPS = 16
_MOST_PATHS, _SHORTEST_PATH = 4, 3  # a longer chain has longer paths, which go further than more do
_IDEAL = np.array([0.65, 0.4])  # acceptances, of paths and of hops
_LONGEST = np.array([1.0, 2.5])  # strides, in the metric's units
_ADAPTATION = 1.0
_NUDGE = 0.5  # the step over which the curvature is measured
_MEMORY_NOISE = 1.2  # of one block's measured memory, times the root of the lanes


class _Tuning(NamedTuple):
    length: Length
    strides: Array  # of a path's steps, and of hops
    metric: Metric


class _Flight(NamedTuple):
    position: Array  # opened
    velocity: Array  # whitened
    stride: Array  # (1, lanes)
    bar: Array  # what ln of the joint density must end above


class _Paths(Move):
    """Each path takes `length` steps, and one more call at its end."""

    def __init__(self, metric: Metric, stride: Array, paths: Array, length: Array, contour: Array):
        self.metric, self.stride, self.contour = metric, stride, contour
        self.length, self.num_steps = length, paths * (length + 1)

    def propose(self, chains: Chains, step: Array, key: Key, prior: BatchedPrior) -> Proposal:
        """The next point of the path, which may be the first of a new one."""
        space, box, start = prior.space, prior._box, chains.points
        normals, uniforms = random.split(key, 2)
        place, y = step % (self.length + 1), box.opened(start.position)
        test, jitter = random.uniform(uniforms, (2, y.shape[1]))
        velocity = space.tangent(y, random.normal(normals, y.shape)) * space._is_smooth
        bar = _log_joint(prior, start, velocity) + jnp.log(test)
        fresh = y, velocity, self.stride * (0.5 + jitter[None]), bar
        y, velocity, stride, bar = (
            jnp.where(place == 0, *pair) for pair in zip(fresh, chains.extra, strict=True)
        )
        is_half = (place == 0) | (place == self.length)
        ahead = jnp.where(is_half, stride / 2, stride) * self.metric.step(velocity)
        flight = _Flight(space.geodesic(y, ahead), space.transport(y, ahead, velocity), stride, bar)
        flight = barrier(flight)
        return Proposal(box.closed(flight.position), bar, place == self.length, flight)

    def accept(self, chains: Chains, step: Array, proposal: Proposal, heights: Array) -> Chains:
        points, accepted = above(self.contour, chains.points, proposal, heights)
        return chains.moved(points, step < self.num_steps // 2, accepted, proposal.notes)

    def _step(
        self, chains: Chains, step: Array, key: Key, target: Target, calls: Calls
    ) -> tuple[Chains, Calls]:
        x, _, is_end, flight = self.propose(chains, step, key, target.prior)
        points, normal, force, more = slopes_at.fn(target, chains.points.position, x)
        passes = is_end & (_log_joint(target.prior, points, flight.velocity) > flight.bar)

        normal, force = jnp.split(self.metric.force(jnp.hstack([normal, force])), 2, axis=1)
        kick, is_outside = flight.stride / 2 * force, points.log_likelihood <= self.contour
        velocity = _reflect(flight.velocity + kick, jnp.where(is_outside[None], normal, 0)) + kick
        end = Proposal(x, points.log_prior, passes, flight._replace(velocity=velocity))
        heights = jnp.where(passes, points.log_likelihood, -np.inf)
        # A path that diverges goes where no model need be valid, so its faults aren't reported.
        more = more._replace(nans=0 * more.nans, infinite=more.infinite & (heights == np.inf).any())
        return self.accept(chains, step, end, heights), calls + more


def _log_joint(prior: BatchedPrior, points: Points, velocity: Array) -> Array:
    return points.log_prior + prior._box.log_jacobian(points.position) - total(velocity**2) / 2


def _reflect(velocity: Array, normal: Array) -> Array:
    """The mirror image of `velocity`, or itself where there is no usable normal."""
    normal = barrier(normal / jnp.max(jnp.abs(normal), axis=0, keepdims=True))  # lest it overflow
    along = (total(velocity * normal) / total(normal**2))[None]
    return jnp.where(jnp.isfinite(along), velocity - 2 * along * normal, velocity)


class _Hops(Move):
    """A random walk. If there are integers, every other step moves one by a differential move."""

    def __init__(self, metric: Metric, stride: Array, num_steps: Array, survivors: Survivors):
        self.metric, self.stride, self.num_steps = metric, stride, num_steps
        self.pairs, self.contour = Pairs.of(survivors.pool), survivors.contour

    def propose(self, chains: Chains, step: Array, key: Key, prior: BatchedPrior) -> Proposal:
        space, box, x = prior.space, prior._box, chains.points.position
        normals, uniforms, offsets = random.split(key, 3)
        test, jitter, choice = random.uniform(uniforms, (3, x.shape[1]))
        new = _stepped(prior, self.metric, x, self.stride * (0.5 + jitter[None]), normals)
        is_hop = jnp.bool_(True)
        if not space._is_smooth.all():
            # One more or less frees an integer on which all the survivors agree.
            jump = jnp.subtract(*self.pairs.draw(offsets, len(test))) + jnp.sign(jitter - 0.5)[None]
            is_hop, is_chosen = step % 2 == 0, space._one_integer(choice)
            new = jnp.where(is_hop, new, jnp.where(is_chosen, x + jump, x))
        log_u = jnp.log(test) + box.log_jacobian(x) - box.log_jacobian(new)
        return metropolis(prior, chains.points, new, log_u, is_hop)

    def accept(self, chains: Chains, step: Array, proposal: Proposal, heights: Array) -> Chains:
        points, accepted = above(self.contour, chains.points, proposal, heights)
        return chains._replace(points=points, tally=chains.tally + (accepted & proposal.notes))


@dataclass(frozen=True)
class Hamiltonian(ChainKernel):
    """Trajectories that reflect off the contour: the kernel for many dimensions.

    They follow the geodesics of each space, and tune their own stride, length and metric.
    Integers move by other steps, in turn. It needs no more live points as the dimension grows.

    Args:
        num_steps: the gradients along each chain. By default their number adapts. Each counts as
            three calls, and the chain takes about as many short hops of one call.

    Raises:
        ValueError: when a run starts, if the model has no gradient.

    Example:
        >>> jg.sample(log_likelihood, prior, key=0, kernel=jg.kernels.Hamiltonian()).converged
        True
    """

    def check(self, target: Target) -> None:
        if reason := why_no_gradient(target):
            raise ValueError(
                f'kernel="{type(self).__name__.lower()}" needs a gradient, but {reason}. '
                'Use kernel="auto" or kernel="slice", which need none.'
            )

    def init(self, space: Product, lanes: int) -> _Tuning:
        strides = np.array([0.5 * space.dim**-0.25, space.dim**-0.5], float_type())
        return _Tuning._make(
            [self._first_length(space, _FIRST_STEPS), strides, Metric.first(space)]
        )

    def planned_calls(self, tuning: _Tuning) -> Array:
        steps = tuning.length.num_steps
        return (1 + GRADIENT_COST) * (steps + _MOST_PATHS + 2) + 2 * steps

    def advance(
        self, tuning: _Tuning, key: Key, target: Target, survivors: Survivors
    ) -> tuple[Points, _Tuning, Report]:
        xp, space, (length, strides, metric) = namespace(key), target.space, tuning
        metric, learning = _learnt(metric, fold(key, 2), target, survivors)
        x, zero = survivors.starts.position, xp.zeros_like(survivors.starts.log_prior)
        paths = xp.clip(length.num_steps // _SHORTEST_PATH, 1, _MOST_PATHS)
        move = _Paths(metric, strides[0], paths, length.num_steps // paths, survivors.contour)
        start = Chains(survivors.starts, x, zero, _Flight(x, x, zero[None], zero))
        flown, flying = target.run(move, start, fold(key, 0))

        turns = 1 if space._is_smooth.all() else 2
        hops = _Hops(metric, strides[1], turns * length.num_steps, survivors)
        chains, hopping = target.run(hops, flown._replace(tally=zero, extra=()), fold(key, 1))
        rates = xp.stack([flown.tally.mean() / paths, chains.tally.mean() / length.num_steps])
        strides = xp.minimum(
            strides * xp.exp(_ADAPTATION * (rates - _IDEAL.astype(x.dtype))),
            _LONGEST.astype(x.dtype),
        )
        calls = learning + flying + hopping
        length, report = self._next_length(length, space, survivors, chains, rates[0], calls)
        return chains.points, _Tuning(length, strides, metric), report

    def _slowest(self, memory: Array, survivors: Survivors) -> Array:
        """Of many blocks, seen by few lanes, some look slow by chance."""
        noise = _MEMORY_NOISE * math.sqrt(2 * math.log(len(memory)) / len(survivors.levels))
        return namespace(memory).maximum(memory - noise, memory.mean())


def _learnt(metric: Metric, key: Key, target: Target, survivors: Survivors) -> tuple[Metric, Calls]:
    """From steps away from the points that have just died: no chain is tuned on its own start.

    The contour acts as a tempered likelihood would, with one nat of ln L for each nat of ln X.
    """
    xp, space, dead = namespace(key), target.space, survivors.dead
    apart = spread(space, target.prior._box.opened(dead))[:, None]
    metric = metric.begun(apart)
    here, there = (
        slopes_at(target, dead, x) for x in (dead, _nudged(target.prior, metric, dead, key))
    )
    power = xp.nan_to_num(1 / (survivors.levels - survivors.contour).mean(), posinf=0)
    change = power * (there.of_likelihood - here.of_likelihood) + there.of_prior - here.of_prior
    change = xp.where((there.points.log_prior > -np.inf)[None], change / _NUDGE, 0)
    calls = (here.calls + there.calls)._replace(
        nans=0 * here.calls.nans, infinite=here.calls.infinite
    )
    return metric.updated(space, change, apart), calls


@staged
def _nudged(prior: BatchedPrior, metric: Metric, x: Array, key: Key) -> Array:
    return _stepped(prior, metric, x, _NUDGE, key)


def _stepped(
    prior: BatchedPrior, metric: Metric, x: Array, stride: Array | float, key: Key
) -> Array:
    """After a random step of the smooth coordinates."""
    space, y = prior.space, prior._box.opened(x)
    noise = space.tangent(y, random.normal(key, x.shape)) * space._is_smooth
    return barrier(prior._box.closed(space.geodesic(y, stride * metric.step(noise))))
