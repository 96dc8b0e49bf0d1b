"""Annealing as one traced program, for `log_evidence`."""

from jax import Array

from .._model.target import Target
from .._random import Key, fold
from .anneal import Aim, anneal
from .draws import NUM_DRAWS, draws_of
from .reference import Reference
from .runner import Runner
from .settle import settle


def measure(target: Target, key: Key, x: Array, calls: Array, disagreement: float) -> tuple:
    """From the end of a descent: ln Z, whether it is sound, and draws with their weights."""
    runner = Runner(target)
    settled = settle(runner, fold(key, 0), x, Reference.first(target.prior._box, x))
    annealed = anneal(runner, fold(key, 1), settled, Aim.after(calls))
    draws = draws_of(runner, fold(key, 2), annealed, NUM_DRAWS)
    is_sound = annealed.is_sound(disagreement) & ~draws.is_stuck
    return annealed.log_z, is_sound, draws.points.position, draws.weights
