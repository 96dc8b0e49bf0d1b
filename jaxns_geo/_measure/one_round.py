"""Refinement in one round of fixed shape, for `log_evidence` and `sample_many`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from .._arrays import while_loop
from .._mixture import Density
from .._model.target import Calls, Points, Target
from .._random import Key, fold
from . import bridge
from .claim import Claim
from .first_fit import Division, first_fit

_USUAL_DRAWS = 2**14  # the cap must be set before their number is known


class Outcome(NamedTuple):
    shift: Array  # from the nested ln Z
    error: Array
    fallback: Array  # an index into `FALLBACKS`, or -1
    figures: dict[str, Array]
    density: Density
    cap: Array
    points: Points  # the last batch of draws
    weights: Array  # of those, and then of the held-out samples, in the posterior
    calls: Calls


class _Draws(NamedTuple):
    batches: Array
    sums: Array
    calls: Calls
    points: Points
    weights: Array


def refine_once(
    target: Target,
    key: Key,
    division: Division,
    num_live: int,
    lanes: int,
    limits: tuple[ArrayLike, ArrayLike],
    disagreement: float = bridge.DISAGREEMENT,
    claim: Claim | None = None,
) -> Outcome:
    """Draw batches of `lanes` until the default error is reached, within `limits` on the draws."""
    _, nested_error, seen, held, ess, _ = division
    density, dtype = first_fit(target.space, num_live, key, seen), held.weights.dtype
    least, most = (jnp.asarray(each, dtype) for each in limits)
    cap = bridge.cap_for(jnp.clip(most, lanes, _USUAL_DRAWS), ess)
    missed = bridge.missed_share(held.log_density - density.log_density(held.position), cap)
    from_nested = held.variance_of_mean(missed[None])[0] / (1 - missed @ held.weights) ** 2
    foreseen, goal = bridge.foreseen(missed, cap, held), bridge.DEFAULT_ERROR**2

    def wanting(state: _Draws) -> Array:
        count = state.batches.astype(dtype) * lanes
        variance = bridge.spreads(count, state.sums, foreseen, held)[1]
        # More draws cure only their own part of the error.
        room = jnp.where(goal > from_nested, goal - from_nested, from_nested / 4)
        ess = state.sums[0] ** 2 / state.sums[1]
        is_wanted = (count < least) | ~(variance <= room)
        is_wanted |= ~bridge.has_light_tail(bridge.pareto_k(state.weights), ess)
        return is_wanted & (count + lanes <= most) & ~state.calls.infinite

    def draw(state: _Draws) -> _Draws:
        x = density.draw(fold(key, 1 + state.batches), lanes, bridge.SETS)
        points, log_w, calls = bridge.weighed(target, x, density.log_density(x), division, claim)
        weights = bridge.damped(log_w, cap).astype(dtype)
        sums = state.sums + bridge.sums_of(weights, lanes)
        return _Draws(state.batches + 1, sums, state.calls + calls, points, weights)

    zero = jnp.zeros(lanes, dtype)
    blank = Points(jnp.zeros((target.space.size, lanes), dtype), zero, zero)
    start = _Draws(jnp.int32(0), zero[:4], Calls.none(target.space.size), blank, zero)
    batches, sums, calls, points, weights = while_loop(jnp, wanting, draw, start)

    count = batches.astype(dtype) * lanes
    rounds = jax.tree.map(lambda x: x[None], bridge.Round(count, count, cap, sums, missed))
    found = bridge.estimate(rounds, held)
    judged = bridge.verdict(found, batches * lanes, weights, nested_error, disagreement)
    weights = jnp.concatenate([found.covered * weights / weights.sum(), held.weights * missed])
    return Outcome(found.shift, found.error, *judged, density, cap, points, weights, calls)
