"""The posterior that annealing leaves, for NumPy's arrays or JAX's."""

import math
from typing import NamedTuple

import jax
from jax import Array

from ..._core.arrays import namespace
from ..._core.random import Key, fold
from ..._model.target import Points
from .chains import stuck_share
from .path import STRETCHES, staying
from .rounds import Annealed
from .runner import Runner
from .settle import at_rest

NUM_DRAWS = 2048  # by default, before the loss to uneven weights
_STUCK = 0.5  # of the variance of ln posterior: what may lie between chains, not within them
# ln posterior varies this many times more in a funnel than in a Gaussian. In centred hierarchies,
# the evidence that is missed stays below this multiple of the square of the stuck share.
_FUNNEL_VARIANCE, _NECK = 2.0, 0.4


class Draws(NamedTuple):
    """The forward paths, carried on at the posterior. Each keeps its weight."""

    points: Points  # lane by lane within each move
    weights: Array  # they sum to one
    log_ratio: Array  # ln(L π / (Z q))
    stuck: Array  # the share of the variance of ln posterior that lies between the chains
    unseen: Array  # the share of the evidence that may lie in a neck that they don't enter

    @property
    def is_stuck(self) -> Array:
        return self.stuck > _STUCK


def draws_of(runner: Runner, key: Key, annealed: Annealed, count: int) -> Draws:
    """At least `count` of them."""
    xp, (reference, _, stride, *_), traces = namespace(key), annealed.settled, []
    chains = at_rest(annealed.ends)
    for index in range(math.ceil(count / (STRETCHES * len(chains.pace)))):
        chains, trace = runner.run(
            reference, staying(stride), fold(key, index), chains, offset=annealed.log_z
        )
        traces.append((trace.points, trace.log_ratio))
    points, ratios = jax.tree.map(lambda *x: xp.concatenate(x), *traces)
    first = jax.tree.map(lambda x: x[: 2 * STRETCHES], points)
    stuck, variance = stuck_share(first), (first.log_likelihood + first.log_prior).var()
    is_funnel = variance > _FUNNEL_VARIANCE * runner.target.space.dim / 2
    weights = xp.tile(xp.exp(annealed.log_weights - annealed.log_weights.max()), len(ratios))
    points = Points(xp.hstack(list(points.position)), *(each.ravel() for each in points[1:]))
    return Draws(
        points, weights / weights.sum(), ratios.ravel(), stuck, is_funnel * _NECK * stuck**2
    )
