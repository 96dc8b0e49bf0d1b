"""What all Markov chain kernels share: the Metropolis test, and the choice of chain length."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arguments import is_count
from .._core.arrays import namespace, sums, total
from .._core.tree import PyTree, float_type
from .._model.target import BatchedPrior, Calls, Points, Proposal
from ..spaces import Product
from ._base import Kernel, Report, Survivors

# Chains are made just long enough to get down to these. The evidence depends on ranks directly,
# and on positions only through later ranks, by which time further chains have moved them.
POSITION_MEMORY = 0.35
RANK_MEMORY = 0.1
UNMOVED = 0.04

# Once ln L spans less than this above the contour, longer chains can't change the evidence much.
# In a thin shell they would otherwise grow without end, just when they no longer matter.
# The memory of ranks counts for that much less, too.
_NEARLY_FLAT = 0.5
_FEWEST_STEPS = 3
_LIGHT_CALLS = 2**11  # an iteration of a light descent takes more steps only within so many calls
_SMOOTHING = 0.4  # the weight of the latest iteration: one measurement is noisy


class Chains(NamedTuple):
    points: Points
    middle: Array  # the positions half way along
    tally: Array  # what the move counts, for its tuning
    extra: PyTree = ()

    def moved(self, points: Points, is_early: Array, tally: Array, extra: PyTree = ()) -> "Chains":
        middle = jnp.where(jnp.atleast_2d(is_early), points.position, self.middle)
        return Chains(points, middle, self.tally + tally.astype(self.tally.dtype), extra)


def metropolis(
    prior: BatchedPrior, old: Points, position: Array, log_u: Array, notes: PyTree = ()
) -> Proposal:
    """A proposal that is active where the prior ratio beats `log_u` (Javid 2019, eq. 15).

    An asymmetric one adds ln q(new)/q(old) to `log_u`.
    """
    log_prior = prior.log_density(position)
    active = log_u < log_prior - old.log_prior
    return Proposal(jnp.where(active[None], position, old.position), log_prior, active, notes)


def above(
    contour: Array, old: Points, new: Proposal, log_likelihood: Array
) -> tuple[Points, Array]:
    """The points after taking the proposals that lie above the contour, and which those are."""
    accepted = log_likelihood > contour
    points = Points(
        jnp.where(accepted[None], new.position, old.position),
        jnp.where(accepted, log_likelihood, old.log_likelihood),
        jnp.where(accepted, new.log_prior, old.log_prior),
    )
    return points, accepted


class Length(NamedTuple):
    """The tuning of the chain length."""

    num_steps: Array
    log_needed: Array  # the smoothed length that each block asks for, then ranks, then movement
    weight: Array  # of the next measurement


@dataclass(frozen=True)
class ChainKernel(Kernel):
    """A kernel whose tuning has a `length`. With `num_steps=None` that adapts."""

    num_steps: int | None = None

    def __post_init__(self) -> None:
        if self.num_steps is not None and not (is_count(self.num_steps) and self.num_steps < 1e6):
            raise ValueError(
                f"num_steps must be None or an integer from 1 to 999,999, not {self.num_steps!r}."
            )

    def planned_calls(self, tuning: PyTree) -> Array:
        return tuning.length.num_steps

    def _slowest(self, memory: Array, survivors: Survivors) -> Array:
        """What to take each block's measured memory for."""
        return memory

    def _first_length(self, space: Product, usual: int = 0) -> Length:
        steps, blank = self.num_steps or usual or 6 + 2 * space.dim, np.zeros(space.num_blocks + 2)
        return Length._make([np.int32(steps), blank.astype(float_type()), float_type().type(1)])

    def _next_length(
        self,
        length: Length,
        space: Product,
        survivors: Survivors,
        chains: Chains,
        acceptance: Array,
        calls: Calls,
        begin: Array | None = None,
    ) -> tuple[Length, Report]:
        """Measure how far the chains forgot their starts, and set the next length from that.

        The chains' `middle` is half way from `begin`, by default the starts, to their ends.
        """
        starts, end, xp = survivors.starts, chains.points, namespace(chains.middle)
        position = self._slowest(
            position_memory(space, survivors, starts.position, chains, begin), survivors
        )
        is_unmoved = total(space.distance(end.position, starts.position)) == 0
        a, b = (_depth(survivors.levels, each.log_likelihood) for each in (starts, end))
        terms = a, b, a * b, a * a, b * b, is_unmoved.astype(a.dtype)
        mean_a, mean_b, ab, aa, bb, unmoved = (each / len(a) for each in sums(*terms))
        variances = (aa - mean_a**2) * (bb - mean_b**2)
        rank = (ab - mean_a * mean_b) / xp.sqrt(xp.maximum(variances, 1e-6))

        # Memory decays exponentially, so the length needed is in proportion to its logarithm.
        goals = np.array([POSITION_MEMORY] * space.num_blocks + [RANK_MEMORY, UNMOVED], a.dtype)
        measured = xp.clip(xp.concatenate([position, rank[None], unmoved[None]]), goals**2.5, 0.98)
        steps = length.num_steps.astype(a.dtype)
        needed = xp.log(steps * np.log(goals) / xp.log(measured))
        log_needed = length.log_needed + length.weight * (needed - length.log_needed)
        slowest = xp.exp(math.log(POSITION_MEMORY) * steps / xp.exp(log_needed[:-2].max()))
        bearing = xp.minimum((end.log_likelihood.max() - survivors.contour) / _NEARLY_FLAT, 1)
        wanted = xp.minimum(xp.ceil(xp.exp(log_needed.max())), xp.where(bearing < 1, 1, 2) * steps)
        wanted = xp.fmin(xp.fmax(wanted, _FEWEST_STEPS), 200 + 40 * space.dim)
        # A little too few steps cost a light descent nothing. Far too few lose a valley's ends.
        needed = xp.minimum(
            xp.exp(log_needed.max()), _LIGHT_CALLS // len(a) + 3 * survivors.light_steps
        )
        cut = xp.fmax(survivors.light_steps, xp.floor(needed - 3 * survivors.light_steps))
        wanted = xp.minimum(wanted, cut)
        adapted = Length._make([self.num_steps or wanted, log_needed, _SMOOTHING])
        return adapted, Report(
            calls, length.num_steps, acceptance, slowest, bearing * rank, unmoved
        )


def position_memory(
    space: Product, survivors: Survivors, start: Array, chains: Chains, begin: Array | None = None
) -> Array:
    """How much of `start` each block of the chains' ends remembers.

    A chain that has filled its own mode has done all it can, however far off the others are.
    """
    xp, end = namespace(chains.middle), chains.points.position
    moved = space.distance(end, start)
    overall = memory_of(space, moved, survivors.pool)
    whole = moved if begin is None else space.distance(end, begin)
    return xp.minimum(overall, _unsaturated(whole, space.distance(end, chains.middle)))


def memory_of(space: Product, moved: Array, pool: Array) -> Array:
    """Each block's correlation, from the distances moved and those between unrelated points."""
    apart = space.distance(namespace(pool).roll(pool, pool.shape[1] // 2, axis=1), pool)
    unit = 1 / (apart.mean(axis=1, keepdims=True) + np.finfo(apart.dtype).tiny)
    moved2, apart2 = sums((moved * unit) ** 2, (apart * unit) ** 2)
    return 1 - moved2 / (apart2 + 1e-9)


def _unsaturated(whole: Array, half: Array) -> Array:
    """Each block's correlation within its mode, from how the distance grows with time.

    For Gaussian steps with correlation ρ over the whole chain, the whole variance is 1 + √ρ times
    that of a half. The bounded contrast keeps rare jumps between modes from drowning the rest.
    """
    ratio2 = (half / (whole + np.finfo(whole.dtype).tiny)) ** 2
    contrast = (2 / (1 + ratio2) - 1).mean(axis=1)
    growth = ((1 + contrast) / (1.001 - contrast)) ** 2
    return (growth - 1).clip(0, 1) ** 2


def _depth(levels: Array, log_likelihood: Array) -> Array:
    """-ln X of each point within the contour, read against levels of geometrically spaced ranks.

    The logarithm stresses the best points, which are the ancestors of all later ones.
    """
    from_top, widths = _rungs(len(levels))
    passed = log_likelihood[None] > levels[-from_top, None]
    return (passed * widths[:, None].astype(levels.dtype)).sum(axis=0)


@functools.cache
def _rungs(count: int) -> tuple[np.ndarray, np.ndarray]:
    from_top = np.unique(np.geomspace(2, 0.8 * count, 20).astype(int))
    return from_top, np.diff(np.log(from_top), append=math.log(count))
