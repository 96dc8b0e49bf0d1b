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
from .._arithmetic import total
from .._random import Stream, fold
from .._target import Calls, Points, Target
from .._tree import float_type, is_concrete
from . import _scales
from ._chains import ChainKernel, Chains, Pace, metropolis, run_chains
from ._protocol import Report, Survivors

_GRADIENT_COST = 2  # in likelihood calls: a sweep forward and a sweep back
# Only straight steps change the likelihood much, and turning back undoes progress. The stride is
# tuned so that the share of the first exceeds that of the second by this.
_IDEAL_LEAD = 0.45
_ADAPTATION = 1.5  # a little under one Newton step
_LONGEST_STRIDE = 2.0  # in distances between points
_REFRESHMENT = 0.6  # over √dim, which is about the number of flights that cross the contour
_PROBES = 64

_ADVICE = 'Use kernel="auto" or kernel="slice", which need no gradient.'


class _Tuning(NamedTuple):
    pace: Pace
    stride: Array


@dataclass(frozen=True)
class Galilean(ChainKernel):
    """Chains that reflect off the contour, for differentiable likelihoods of real parameters.

    Args:
        num_steps: the chain length. By default it adapts. A step takes two likelihood calls and a
            gradient, which is counted as two more.
    """

    def _check(self, target: Target) -> None:
        if target.on_host:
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

    def _init(self, target: Target, lanes: int) -> _Tuning:
        stride = jnp.asarray(0.5 / target.space.dim, float_type())
        return _Tuning(self._first_pace(target.space), stride)

    def _planned_steps(self, tuning: _Tuning) -> Array:
        return (2 + _GRADIENT_COST) * tuning.pace.num_steps

    def _advance(
        self, tuning: _Tuning, stream: Stream, target: Target, survivors: Survivors, calls: Calls
    ) -> tuple[Points, _Tuning, Report, Calls]:
        space, contour, num_steps = target.space, survivors.contour, tuning.pace.num_steps
        shapes, lanes = _scales.shapes(space, survivors.pool), survivors.pool.shape[1]
        box = _scales.from_other_half(lambda x: (x.min(axis=1), x.max(axis=1)), survivors.pool)
        renewal = _REFRESHMENT / math.sqrt(space.dim)

        def gust(stream: Stream, x: Array) -> Array:
            return space.tangent(x, _random.normal(stream, x.shape))

        def move(index: Array, chains: Chains, carry: tuple) -> tuple[Chains, tuple]:
            (velocity, tally), old = carry, chains.points
            gusts, uniforms = _random.split(fold(stream, index), 2)
            height, jitter = _random.uniform(uniforms, (2, lanes))
            log_u, stride = jnp.log(height), tuning.stride * (0.5 + jitter[None])
            # The velocity is whitened, so it is a standard normal vector along the space.
            velocity = math.sqrt(1 - renewal) * space.tangent(old.position, velocity)
            velocity += math.sqrt(renewal) * gust(gusts, old.position)

            def fly(x: Array, velocity: Array) -> tuple[Array, Array]:
                step = stride * _scales.stretch(shapes, velocity)
                return space.glide(x, step), space.transport(x, step, velocity)

            ahead, onward = fly(old.position, velocity)
            chains, straight = metropolis(target, chains, ahead, log_u, contour)
            normal, calls = _normal(target, old, ahead, log_u, box, chains.calls)
            normal = _scales.stretch(shapes.mT, space.tangent(ahead, normal))
            beyond, turned = fly(ahead, _reflect(onward, normal))
            bar = jnp.where(straight, jnp.inf, log_u)
            chains, bounced = metropolis(target, Chains(chains.points, calls), beyond, bar, contour)
            velocity = jnp.where(
                straight[None], onward, jnp.where(bounced[None], turned, -velocity)
            )
            return chains, (velocity, tally + jnp.stack([straight, bounced]))

        velocity = gust(stream, survivors.starts.position)
        start = velocity, jnp.zeros((2, lanes), velocity.dtype)
        chains = Chains(survivors.starts, calls)
        (end, calls), (_, tally), middle = run_chains(move, chains, start, num_steps)
        straight, bounced = jnp.mean(tally, axis=1) / num_steps.astype(tally.dtype)
        lead = straight - (1 - straight - bounced)
        stride = tuning.stride * jnp.exp(_ADAPTATION * (lead - _IDEAL_LEAD))
        pace, report = self._next_pace(
            tuning.pace, space, survivors, end, middle, straight + bounced
        )
        return end, _Tuning(pace, jnp.minimum(stride, _LONGEST_STRIDE)), report, calls


def _normal(
    target: Target, old: Points, x: Array, log_u: Array, box: tuple[Array, Array], calls: Calls
) -> tuple[Array, Calls]:
    """The normal of the wall that x is behind: the prior's edge, its slice, or the contour."""
    log_prior, prior_slope = jax.vmap(jax.value_and_grad(target.prior.log_density), 1, (0, 1))(x)
    allowed = (log_u < log_prior - old.log_prior)[None]
    slope, count = target.map(_slope, jnp.where(allowed, x, old.position))
    calls = calls._replace(
        count=calls.count + _GRADIENT_COST * count, gradients=calls.gradients + count
    )
    # An edge has no gradient. But survivors crowd up to it, so their bounding box shares it.
    low, high = box
    edge = (jnp.clip(x, low, high) - x) / (high - low) / (high - low)
    outside = jnp.where(log_prior[None] > -jnp.inf, prior_slope, edge)
    return jnp.where(allowed, slope.T, outside), calls


def _reflect(velocity: Array, normal: Array) -> Array:
    """The mirror image of `velocity`, or itself where there is no usable normal."""
    normal = normal / jnp.max(jnp.abs(normal), axis=0, keepdims=True)  # its square may overflow
    along = (total(velocity * normal) / total(normal**2))[None]
    return jnp.where(jnp.isfinite(along), velocity - 2 * along * normal, velocity)


def _slope(target: Target, point: Array) -> Array:
    return jax.grad(target.log_likelihood_at)(point)


@jax.jit
def _probe(target: Target) -> tuple[Array, Array]:
    """ln L and its gradient at draws from the prior, whose own gradient must exist too."""
    x = target.draw(jnp.zeros(2, jnp.uint32), _PROBES)
    jax.eval_shape(jax.grad(target.prior.log_density), x[:, 0])
    return target.map(lambda t, point: jax.value_and_grad(t.log_likelihood_at)(point), x)[0]


def _refuse(reason: str) -> None:
    raise ValueError(f'kernel="galilean" needs a gradient, but {reason}. {_ADVICE}')
