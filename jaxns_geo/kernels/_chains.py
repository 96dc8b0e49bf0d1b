"""What all Markov chain kernels share: the Metropolis test, and the choice of chain length."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arithmetic import sums, total
from .._checks import is_count
from .._spaces import Product
from .._target import Calls, Points, Target
from .._tree import float_type
from ._protocol import Kernel, Report, Survivors

# Chains are made just long enough to get down to these. The evidence depends on ranks directly,
# and on positions only through later ranks, by which time further chains have moved them.
POSITION_MEMORY = 0.35
RANK_MEMORY = 0.1
UNMOVED = 0.04

# Once ln L spans less than this above the contour, longer chains can't change the evidence much.
# In a thin shell they would otherwise grow without end, just when they no longer matter.
_NEARLY_FLAT = 0.5
_FEWEST_STEPS = 3
_SMOOTHING = 0.4  # the weight of the latest iteration: one measurement is noisy

Carry = TypeVar("Carry")


class Chains(NamedTuple):
    points: Points
    calls: Calls


def metropolis(
    target: Target, chains: Chains, proposal: Array, log_u: Array, contour: Array
) -> tuple[Chains, Array]:
    """Accept where the prior ratio beats `log_u` and the likelihood is above the contour.

    This is eq. 15 of Javid (2019). An asymmetric proposal adds ln q(new)/q(old) to `log_u`.
    """
    new, calls = trial(target, chains, proposal, log_u)
    accepted = new.log_likelihood > contour
    return Chains(choose(accepted, new, chains.points), calls), accepted


def trial(target: Target, chains: Chains, proposal: Array, log_u: Array) -> Chains:
    """The proposals, evaluated. One that fails the prior's test gets the lowest likelihood."""
    log_prior = target.log_prior(proposal)
    allowed = log_u < log_prior - chains.points.log_prior
    proposal = jnp.where(allowed[None], proposal, chains.points.position)
    log_likelihood, calls = target.evaluate(proposal, allowed, chains.calls)
    return Chains(Points(proposal, log_likelihood, log_prior), calls)


def choose(accepted: Array, new: Points, old: Points) -> Points:
    position = jnp.where(accepted[None], new.position, old.position)
    return Points(position, *(jnp.where(accepted, a, b) for a, b in zip(new[1:], old[1:])))  # noqa: B905


def run_chains(
    move: Callable[[Array, Chains, Carry], tuple[Chains, Carry]],
    chains: Chains,
    carry: Carry,
    num_steps: Array,
) -> tuple[Chains, Carry, Array]:
    """Apply `move(step, chains, carry)` in lock step. Also returns the positions half way."""

    def half(state: Any, ends: Array) -> tuple[Any, Array]:
        state = lax.fori_loop(ends[0], ends[1], lambda step, state: move(step, *state), state)
        return state, state[0].points.position

    ends = jnp.stack([0 * num_steps, num_steps // 2, num_steps // 2, num_steps]).reshape(2, 2)
    (chains, carry), positions = lax.scan(half, (chains, carry), ends)
    return chains, carry, positions[0]


class Pace(NamedTuple):
    num_steps: Array
    log_needed: Array  # the smoothed length that each block asks for, then ranks, then movement
    weight: Array  # of the next measurement


@dataclass(frozen=True)
class ChainKernel(Kernel):
    """A kernel whose tuning has a `pace`. With `num_steps=None` the chain length adapts."""

    num_steps: int | None = None

    def __post_init__(self) -> None:
        if self.num_steps is not None and not (is_count(self.num_steps) and self.num_steps < 1e6):
            raise ValueError(
                f"num_steps must be None or an integer from 1 to 999,999, not {self.num_steps!r}."
            )

    def _longest(self, space: Product) -> int:
        return 200 + 40 * space.dim

    def _first_pace(self, space: Product) -> Pace:
        steps = jnp.int32(self.num_steps or 6 + 2 * space.dim)
        blank = jnp.zeros(space.num_blocks + 2, float_type())
        return Pace(steps, blank, jnp.ones((), blank.dtype))

    def _planned_steps(self, tuning: Any) -> Array:
        return tuning.pace.num_steps

    def _next_pace(
        self,
        pace: Pace,
        space: Product,
        survivors: Survivors,
        end: Points,
        middle: Array,
        acceptance: Array,
        begin: Array | None = None,
    ) -> tuple[Pace, Report]:
        """Measure how far the chains forgot their starts, and set the next length from that.

        `middle` is half way from `begin`, by default the starts, to `end`.
        """
        starts = survivors.starts
        position = position_memory(space, survivors, starts.position, middle, end.position, begin)
        is_unmoved = total(space.distance(end.position, starts.position)) == 0
        a, b = (_depth(survivors.levels, each.log_likelihood) for each in (starts, end))
        terms = a, b, a * b, a * a, b * b, is_unmoved.astype(a.dtype)
        mean_a, mean_b, ab, aa, bb, unmoved = (each / len(a) for each in sums(*terms))
        variances = (aa - mean_a**2) * (bb - mean_b**2)
        rank = (ab - mean_a * mean_b) * lax.rsqrt(jnp.maximum(variances, 1e-6))

        # Memory decays exponentially, so the length needed is in proportion to its logarithm.
        goals = jnp.array([POSITION_MEMORY] * space.num_blocks + [RANK_MEMORY, UNMOVED])
        measured = jnp.clip(
            jnp.concatenate([position, rank[None], unmoved[None]]), goals**2.5, 0.98
        )
        steps = pace.num_steps.astype(goals.dtype)
        needed = jnp.log(steps * jnp.log(goals) / jnp.log(measured))
        log_needed = pace.log_needed + pace.weight * (needed - pace.log_needed)
        slowest = jnp.exp(math.log(POSITION_MEMORY) * steps / jnp.exp(jnp.max(log_needed[:-2])))
        report = Report(pace.num_steps, acceptance, slowest, rank, unmoved)
        is_flat = jnp.max(end.log_likelihood) - survivors.contour < _NEARLY_FLAT
        wanted = jnp.minimum(
            jnp.ceil(jnp.exp(jnp.max(log_needed))), jnp.where(is_flat, 1, 2) * steps
        )
        wanted = jnp.clip(wanted, _FEWEST_STEPS, self._longest(space)).astype(jnp.int32)
        num_steps = pace.num_steps if self.num_steps else wanted
        return Pace(num_steps, log_needed, jnp.full_like(pace.weight, _SMOOTHING)), report


def position_memory(
    space: Product,
    survivors: Survivors,
    start: Array,
    middle: Array,
    end: Array,
    begin: Array | None = None,
) -> Array:
    """How much of `start` each block of `end` remembers.

    A chain that has filled its own mode has done all it can, however far off the others are.
    """
    strangers = jnp.roll(survivors.pool, survivors.pool.shape[1] // 2, axis=1)
    overall = _memory(space.distance(end, start), space.distance(strangers, survivors.pool))
    whole = space.distance(end, start if begin is None else begin)
    return jnp.minimum(overall, _unsaturated(whole, space.distance(end, middle)))


def _memory(moved: Array, apart: Array) -> Array:
    """Each block's correlation, from the distances moved and those between unrelated points."""
    unit = 1 / (jnp.mean(apart, axis=1, keepdims=True) + jnp.finfo(apart.dtype).tiny)
    moved2, apart2 = sums((moved * unit) ** 2, (apart * unit) ** 2)
    return 1 - moved2 / (apart2 + 1e-9)


def _unsaturated(whole: Array, half: Array) -> Array:
    """Each block's correlation within its mode, from how the distance grows with time.

    For Gaussian steps with correlation ρ over the whole chain, the whole variance is 1 + √ρ times
    that of a half. The bounded contrast keeps rare jumps between modes from drowning the rest.
    """
    ratio2 = (half / (whole + jnp.finfo(whole.dtype).tiny)) ** 2
    contrast = jnp.mean(2 / (1 + ratio2) - 1, axis=1)
    growth = ((1 + contrast) / (1.001 - contrast)) ** 2
    return jnp.clip(growth - 1, 0, 1) ** 2


def _depth(levels: Array, log_likelihood: Array) -> Array:
    """-ln X of each point within the contour, read against levels of geometrically spaced ranks.

    The logarithm stresses the best points, which are the ancestors of all later ones.
    """
    from_top = np.unique(np.geomspace(2, 0.8 * len(levels), 20).astype(int))
    widths = np.diff(np.log(from_top), append=math.log(len(levels))).astype(levels.dtype)
    passed = log_likelihood[None] > levels[-from_top, None]
    return jnp.sum(jnp.where(passed, widths[:, None], 0), axis=0)
