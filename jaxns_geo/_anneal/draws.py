"""The posterior that annealing leaves, for NumPy's arrays or JAX's."""

import math
from typing import NamedTuple

import jax
from jax import Array

from .._arrays import namespace
from .._model.target import Points
from .._random import Key, fold
from .anneal import Annealed
from .chains import LANES, STRETCHES
from .runner import Runner
from .settle import at_rest, staying

NUM_DRAWS = 2048  # by default, before the loss to uneven weights
_STUCK = 0.5  # of the variance of ln posterior: what may lie between chains, not within them


class Draws(NamedTuple):
    """The forward paths, carried on at the posterior. Each keeps its weight."""

    points: Points  # lane by lane within each move
    weights: Array  # they sum to one
    log_ratio: Array  # ln(L π / (Z q))
    stuck: Array  # the share of the variance of ln posterior that lies between the chains

    @property
    def is_stuck(self) -> Array:
        return self.stuck > _STUCK


def draws_of(runner: Runner, key: Key, annealed: Annealed, count: int) -> Draws:
    """At least `count` of them."""
    xp, (reference, _, stride, *_), traces = namespace(key), annealed.settled, []
    chains = at_rest(annealed.ends)
    for index in range(math.ceil(count / (STRETCHES * LANES))):
        chains, trace = runner.run(
            reference, staying(stride), fold(key, index), chains, offset=annealed.log_z
        )
        traces.append((trace.points, trace.log_ratio))
    points, ratios = jax.tree.map(lambda *x: xp.concatenate(x), *traces)
    heights = (points.log_likelihood + points.log_prior)[: 2 * STRETCHES]
    stuck = heights.mean(axis=0).var() / (heights.var() + 1e-6)
    weights = xp.tile(xp.exp(annealed.log_weights - annealed.log_weights.max()), len(ratios))
    points = Points(xp.hstack(list(points.position)), *(each.ravel() for each in points[1:]))
    return Draws(points, weights / weights.sum(), ratios.ravel(), stuck)
