"""Hamiltonian Monte Carlo on the densities between the reference and the posterior.

At the power β the density is q (L π / q)^β. The reference's Gaussian is integrated exactly, as a
rotation, so where it fits well one step gives a new point (Shahbaba et al. 2014).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import random
from ..._core.arrays import barrier, matmul, namespace, with_row
from ..._core.compiled import staged
from ..._core.random import Key, fold
from ..._model.slopes import slopes_at
from ..._model.target import Points, Target
from ...spaces._vectors import cos_and_sin
from .path import IDEAL_ACCEPTANCE, STRETCHES, TURN, Path
from .reference import Reference


class Chains(NamedTuple):
    position: Array  # (size, lanes)
    log_weight: Array
    pace: Array  # each lane's factor on the stride


class Leg(NamedTuple):
    """Which of the `total` moves along a path to make."""

    first: Array
    last: Array
    total: Array
    is_reversed: Array
    offset: Array  # taken from ln(L π / q), so that the sums stay small
    adaptation: Array  # of the pace. It spoils the balance, so it is 0 while measuring.


class Trace(NamedTuple):
    """What a leg saw. All but `figures` have a leading axis of its last STRETCHES moves."""

    points: Points
    slopes: Array  # of ln posterior, in opened coordinates
    log_ratio: Array  # ln(L π / q), less the offset
    figures: Array  # (STRETCHES, 3): moves, and sums of acceptance and of ln of log_ratio's spread
    gradients: Array


class _Place(NamedTuple):
    place: Array  # (size, lanes): whitened real numbers, and then the other coordinates
    points: Points
    slopes: Array


@staged
def advance(
    target: Target, reference: Reference, path: Path, leg: Leg, key: Key, chains: Chains
) -> tuple[Chains, Trace]:
    """A reversed path makes the same moves as a forward one, in the opposite order."""
    space, box, x = target.space, target.prior._box, chains.position
    lines, has_integers = space._num_lines, not space._is_smooth.all()

    def visit(place: Array, inside: Array) -> _Place:
        y = jnp.concatenate([reference.mean + matmul(reference.root, place[:lines]), place[lines:]])
        found = slopes_at.fn(target, inside, barrier(box.closed(y)))
        return _Place(place, found.points, found.of_likelihood + found.of_prior)

    def log_ratio(at: _Place) -> Array:
        x, log_likelihood, log_prior = at.points
        value = log_likelihood + log_prior - reference.log_density(box, x, at.place[:lines])
        is_valid = jnp.isfinite(value) & (log_likelihood > np.finfo(x.dtype).min)
        return jnp.where(is_valid, value - leg.offset, -np.inf)

    def accepted(key: Key, gain: Array, new: _Place, old: _Place) -> tuple[_Place, Array]:
        chance = jnp.where(jnp.isnan(gain), 0, jnp.exp(jnp.minimum(gain, 0)))
        takes = random.uniform(key, gain.shape) < chance
        pick = jax.vmap(jnp.where, (0, -1, -1), -1)
        return jax.tree.map(lambda a, b: pick(takes, a, b), new, old), chance

    def fly(key: Key, start: _Place, power: Array, stride: Array, steps: Array) -> tuple:
        scales, inside = reference.scales(space, power), start.points.position
        stride = (stride * (0.6 + 0.6 * random.uniform(fold(key, 0), stride.shape)))[None]
        cos, sin = cos_and_sin(stride)

        def kick(at: _Place) -> Array:
            force = [matmul(reference.root.T, at.slopes[:lines]) + at.place[:lines]]
            return stride / 2 * power * jnp.concatenate([*force, (scales * at.slopes)[lines:]])

        def leapfrog(_: Array, state: tuple[_Place, Array, Array]) -> tuple[_Place, Array, Array]:
            place, velocity = state[0].place, state[1] + state[2]
            z, v, step = place[:lines], velocity[:lines], stride * scales * velocity
            place, velocity = (
                jnp.concatenate([turned, curved[lines:]])
                for turned, curved in (
                    (cos * z + sin * v, space.geodesic(place, step)),
                    (cos * v - sin * z, space.transport(place, step, velocity)),
                )
            )
            half = kick(at := visit(barrier(place), inside))
            return at, velocity + half, half

        def energy(at: _Place, velocity: Array) -> Array:
            squares = (at.place[:lines] ** 2).sum(0) + (velocity**2).sum(0)
            return squares / 2 - power * log_ratio(at)

        velocity = space.tangent(inside, random.normal(fold(key, 1), x.shape)) * space._is_smooth
        end, last, _ = lax.fori_loop(0, steps, leapfrog, (start, velocity, kick(start)))
        return accepted(fold(key, 2), energy(start, velocity) - energy(end, last), end, start)

    def jump(key: Key, start: _Place, power: Array) -> _Place:
        """One integer, by a step of any size from 1 to its range."""
        assert box.bounds is not None
        choice, size = random.uniform(key, (2, x.shape[1]))
        reach = (box.bounds[1] - box.bounds[0])[:, None] ** size[None]
        step = reach * random.normal(fold(key, 0), size.shape)[None]
        step = jnp.where(space._one_integer(choice), step, 0)
        end = visit(start.place + step, start.points.position)
        return accepted(fold(key, 1), power * (log_ratio(end) - log_ratio(start)), end, start)[0]

    def move(index: Array, state: tuple[_Place, Chains, Trace]) -> tuple[_Place, Chains, Trace]:
        (at, chains, trace), before = state, log_ratio(state[0])
        step = jnp.where(leg.is_reversed, leg.total - 1 - index, index)
        places = (step + jnp.arange(2, dtype=step.dtype)).astype(x.dtype)
        knots = np.linspace(0, 1, len(path.powers), dtype=x.dtype)
        low, power = jnp.interp(places / leg.total.astype(x.dtype), knots, path.powers)
        stretch, own = step * STRETCHES // leg.total, fold(key, index)
        stride = jnp.minimum(path.strides[stretch] * chains.pace, TURN)
        at, chance = fly(fold(own, 0), at, power, stride, path.steps[stretch])
        at = jump(fold(own, 1), at, power) if has_integers else at
        ratio = log_ratio(at)
        chains = Chains(
            at.points.position,
            chains.log_weight + (power - low) * jnp.where(leg.is_reversed, ratio, before),
            stride / path.strides[stretch] * jnp.exp(leg.adaptation * (chance - IDEAL_ACCEPTANCE)),
        )
        seen = jnp.stack([jnp.ones_like(power), chance.mean(), jnp.log(spread_of(ratio))])
        kept = jax.tree.map(
            lambda rows, row: with_row(rows, index % STRETCHES, row),
            tuple(trace[:3]),
            (at.points, at.slopes, ratio),
        )
        figures = with_row(trace.figures, stretch, trace.figures[stretch] + seen)
        gradients = trace.gradients + path.steps[stretch] + has_integers
        return at, chains, Trace._make([*kept, figures, gradients])

    at = visit(jnp.concatenate([reference.whitened(box.opened(x)), x[lines:]]), x)
    blank = jax.tree.map(lambda a: jnp.zeros((STRETCHES, *a.shape), a.dtype), (*at[1:], x[0]))
    trace = Trace._make([*blank, jnp.zeros((STRETCHES, 3), x.dtype), jnp.int32(1)])
    return lax.fori_loop(leg.first, leg.last, move, (at, chains, trace))[1:]


def spread_of(values: Array) -> Array:
    """The standard deviation of those that are finite."""
    xp = namespace(values)
    is_finite = xp.isfinite(values)
    count = xp.maximum(is_finite.sum(dtype=values.dtype), 1)
    gaps = xp.where(is_finite, values - xp.where(is_finite, values, 0).sum() / count, 0)
    return xp.sqrt((gaps.clip(-1e15, 1e15) ** 2).sum() / count) + 1e-12


def stuck_share(points: Points) -> Array:
    """Of the variance of ln posterior over (moves, lanes): the share that lies between chains."""
    heights = points.log_likelihood + points.log_prior
    return heights.mean(axis=0).var() / (heights.var() + 1e-6)


@staged
def fresh(target: Target, reference: Reference, inside: Array, key: Key) -> tuple[Array, Array]:
    """Draws of the reference where the model is valid, and the share of all draws that are."""
    lanes = inside.shape[1]
    x = reference.draw(target.prior._box, key, STRETCHES * lanes)
    is_inside = jnp.isfinite(target.prior.log_density(x))
    values = target.evaluate(jnp.where(is_inside[None], x, inside[:, :1]), is_inside)[0]
    is_valid = values > np.finfo(x.dtype).min
    # Too few valid draws are repeated, and their share is then too small to be trusted.
    rows = jnp.argsort(~is_valid, stable=True)[jnp.arange(lanes) % jnp.maximum(is_valid.sum(), 1)]
    return jnp.where(is_valid.any(), x[:, rows], inside), is_valid.mean(dtype=x.dtype)
