"""Differential moves (ter Braak 2006) as random isometries, in lock step.

Take two unrelated survivors a and b, and apply a fraction of the motion that carries b to a.
Swapping them gives the inverse, and isometries keep the measure, so the proposal is symmetric.
Scale and correlation come with the pair. Moves of one block at a time keep the chains from being
confined to the span of the live points.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _random
from .._arithmetic import sums
from .._random import Stream, fold
from .._spaces import Product
from .._target import Calls, Points, Target
from .._tree import float_type
from ._chains import ChainKernel, Chains, Pace, metropolis, run_chains
from ._protocol import Pairs, Report, Survivors

_JUMP_CHANCE = 1 / 8  # the whole motion carries a point from the mode of b to the mode of a
_ADAPTATION = 3.0  # about one Newton step: acceptance falls by a third for each e-fold of size
_LEAST_SHARE = 0.15  # kept for whole moves and for block moves, so that both stay measured


class Moves(NamedTuple):
    """Entry 0 is the move of all blocks, and entry 1 + j moves block j alone."""

    fraction: Array
    reach: Array  # the mean squared move for each call, in units of the distance between points

    @classmethod
    def first(cls, space: Product) -> "Moves":
        fraction = np.array([1 / math.sqrt(space.dim)] + [0.7] * space.num_blocks, float_type())
        return cls(jnp.asarray(fraction), jnp.asarray(0.3 * fraction**2))

    def shares(self) -> Array:
        """How often to make each move. Slow blocks get more, and the slowest sets their worth."""
        blocks = lax.rsqrt(self.reach[1:])
        blocks /= jnp.sum(blocks)
        ratio = jnp.min(blocks * self.reach[1:]) / self.reach[0]
        whole = jnp.clip(1 / (1 + ratio**2), _LEAST_SHARE, 1 - _LEAST_SHARE)
        return jnp.concatenate([whole[None], (1 - whole) * blocks])


def walk(
    moves: Moves,
    stream: Stream,
    target: Target,
    survivors: Survivors,
    chains: Chains,
    num_steps: Array,
) -> tuple[Chains, Moves, Array, Array]:
    """Returns the chains, the adapted moves, the positions half way and the acceptance."""
    space, lanes = target.space, survivors.pool.shape[1]
    pairs = Pairs.of(survivors.pool)
    edges = jnp.cumsum(moves.shares())[:-1]
    phase = _random.uniform(stream)
    kinds = np.arange(space.num_blocks + 1)[:, None]

    def move(step: Array, chains: Chains, tally: Array) -> tuple[Chains, Array]:
        offsets, sizes, tests = _random.split(fold(stream, step), 3)
        a, b = pairs.draw(offsets)
        # The golden sequence visits each move as evenly as its share allows.
        kind = jnp.sum((phase + _random.GOLDEN * step.astype(phase.dtype)) % 1 > edges)
        u = _random.uniform(sizes, (lanes,))
        # Jumps wait for the second half, where they can't be mistaken for slow diffusion.
        chance = jnp.where(step < num_steps // 2, 0, _JUMP_CHANCE).astype(u.dtype)
        jump, u = u > 1 - chance, u / (1 - chance)
        fraction = jnp.where(jump, 1.0, moves.fraction[kind] * (0.15 + 2.55 * u**2))
        fractions = jnp.where((kind == 0) | (kind == kinds[1:]), fraction[None], 0.0)
        proposal = space.carry(chains.points.position, a, b, fractions)
        log_u = _random.log_uniform(tests, (lanes,))
        chains, accepted = metropolis(target, chains, proposal, log_u, survivors.contour)
        reach = lax.optimization_barrier(
            jnp.where(accepted & ~jump, jnp.minimum(fraction, 1) ** 2, 0)
        )
        seen = jnp.stack([lanes * (1 - chance), *sums(jnp.sign(reach), reach)]) / lanes
        return chains, tally + jnp.where(kinds == kind, seen[None], 0)

    blank = jnp.zeros((space.num_blocks + 1, 3), float_type())
    chains, tally, middle = run_chains(move, chains, blank, num_steps)
    made, accepted, reach = tally.T
    acceptance = accepted / jnp.maximum(made, 0.5)
    dims = np.array([space.dim, *np.bincount(space.block_of("dim"))])
    ideal = (0.24 + 0.2 / dims).astype(tally.dtype)  # Gelman, Roberts & Gilks (1996)
    adapted = Moves(
        jnp.minimum(moves.fraction * jnp.exp(_ADAPTATION * (acceptance - ideal)), 2.0),
        (moves.reach + reach / jnp.maximum(made, 0.5)) / 2 + 1e-12,
    )
    moves = Moves(*(jnp.where(made > 0, new, old) for new, old in zip(adapted, moves, strict=True)))
    return chains, moves, middle, jnp.sum(accepted) / jnp.maximum(jnp.sum(made), 1)


class _Tuning(NamedTuple):
    pace: Pace
    moves: Moves


@dataclass(frozen=True)
class Differential(ChainKernel):
    """Metropolis chains that move by the differences between live points. It serves every prior.

    Args:
        num_steps: the chain length. By default it adapts.
    """

    def _init(self, target: Target, lanes: int) -> _Tuning:
        return _Tuning(self._first_pace(target.space), Moves.first(target.space))

    def _advance(
        self, tuning: _Tuning, stream: Stream, target: Target, survivors: Survivors, calls: Calls
    ) -> tuple[Points, _Tuning, Report, Calls]:
        chains = Chains(survivors.starts, calls)
        (end, calls), moves, middle, acceptance = walk(
            tuning.moves, stream, target, survivors, chains, tuning.pace.num_steps
        )
        pace, report = self._next_pace(
            tuning.pace, target.space, survivors, end, middle, acceptance
        )
        return end, _Tuning(pace, moves), report, calls
