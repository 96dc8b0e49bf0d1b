"""A part of the posterior: all that chains reach from one point. For NumPy's arrays or JAX's."""

from typing import NamedTuple

from jax import Array

from ..._core.arrays import namespace
from ..._core.random import Key, fold
from ...spaces._box import Box
from .chains import Chains
from .draws import NUM_DRAWS, Draws, draws_of
from .path import STRETCHES, staying
from .reference import Reference
from .rounds import Aim, Annealed, anneal
from .runner import Runner
from .settle import at_rest, settle

_MARGIN = 2.0  # nats, and standard deviations, beyond the highest ln(L π / q) of a chain
# A part accounts for what one chain in four reaches. The rare excursion of one measures nothing.
_REACH_QUANTILE = 0.75
_MOVES, _STEPS = 4 * STRETCHES, 8  # that carry a chain from anywhere to the bulk of its mode


class Seed(NamedTuple):
    point: Array  # (size, 1)
    reference: Reference  # a first guess

    @classmethod
    def among(cls, box: Box, samples: Array) -> "Seed":
        return cls(samples[:, samples.shape[1] // 2, None], Reference.first(box, samples))

    def annealed(self, runner: Runner, key: Key, aim: Aim, lanes: int) -> Annealed:
        x = namespace(self.point).repeat(self.point, lanes, axis=1)
        return anneal(runner, fold(key, 1), settle(runner, fold(key, 0), x, self.reference), aim)


class Part(NamedTuple):
    annealed: Annealed
    draws: Draws

    @classmethod
    def of(cls, runner: Runner, key: Key, annealed: Annealed, count: int = NUM_DRAWS) -> "Part":
        return cls(annealed, draws_of(runner, fold(key, 2), annealed, count))

    def is_sound(self, disagreement: float) -> Array:
        return self.annealed.is_sound(disagreement) & ~self.draws.is_stuck

    def log_model(self, box: Box, x: Array) -> Array:
        """What its reference takes ln(L π) to be."""
        return self.annealed.log_z + self.annealed.settled.reference.log_density(box, x)

    def excess(self, box: Box, x: Array, heights: Array) -> Array:
        """Positive where ln(L π) is higher than that by clearly more than its chains reach."""
        ratios = self.draws.log_ratio.reshape(-1, len(self.annealed.log_weights))
        reach = ratios.max(axis=0) + _MARGIN * (1 + ratios.std(axis=0))
        return heights - self.log_model(box, x) - namespace(x).quantile(reach, _REACH_QUANTILE)

    def released(self, runner: Runner, key: Key, x: Array) -> tuple[Chains, Array]:
        """Chains from the points x, each at its own pace, and ln(L π) at their ends."""
        xp, (reference, _, stride, *_) = namespace(key), self.annealed.settled
        path = staying(stride)
        path = path._replace(steps=xp.maximum(path.steps, _STEPS))
        chains, trace = runner.run(reference, path, key, at_rest(x), _MOVES, adaptation=1.0)
        return chains, trace.points.log_likelihood[-1] + trace.points.log_prior[-1]

    def seed(self, box: Box, released: Chains, lane: Array) -> Seed:
        point, reference = released.position[:, lane, None], self.annealed.settled.reference
        return Seed(point, reference.moved(box, point, released.pace[lane]))
