"""Differential moves (ter Braak 2006) as random isometries, in lock step.

Take two unrelated survivors a and b, and apply a fraction of the motion that carries b to a.
Swapping them gives the inverse, and isometries keep the measure, so the proposal is symmetric.
Scale and correlation come with the pair. Moves of one block at a time keep the chains from being
confined to the span of the live points.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import barrier, namespace, rough_log, sums
from .._core.random import Key, fold
from .._core.tree import PyTree, float_type
from .._model.target import BatchedPrior, Calls, Move, Points, Proposal, Target
from ..spaces import Product
from ._base import Report, Survivors
from ._chains import ChainKernel, Chains, Length, above, metropolis
from ._halves import Pairs

JUMP_CHANCE = 1 / 8  # the whole motion carries a point from the mode of b to the mode of a
_ADAPTATION = 3.0  # about one Newton step: acceptance falls by a third for each e-fold of size
_LEAST_SHARE = 0.15  # kept for whole moves and for block moves, so that both stay measured


class Moves(NamedTuple):
    """Entry 0 is the move of all blocks, and entry 1 + j moves block j alone."""

    fraction: Array
    reach: Array  # the mean squared move for each call, in units of the distance between points

    @classmethod
    def first(cls, space: Product) -> "Moves":
        fraction = np.array([1 / math.sqrt(space.dim)] + [0.7] * space.num_blocks, float_type())
        return cls._make([fraction, 0.3 * fraction**2])

    def shares(self) -> Array:
        """How often to make each move. Slow blocks get more, and the slowest sets their worth."""
        xp, blocks = namespace(self.reach), self.reach[1:] ** -0.5
        blocks = blocks / blocks.sum()
        ratio = (blocks * self.reach[1:]).min() / self.reach[0]
        whole = xp.clip(1 / (1 + ratio**2), _LEAST_SHARE, 1 - _LEAST_SHARE)
        return xp.concatenate([whole[None], (1 - whole) * blocks])


def stride(u: Array) -> Array:
    """From a uniform number to the factor on a move's size. Most are short, and a few long."""
    return 0.15 + 2.55 * u**2


class _Walk(Move):
    """Its tally has a row for each kind of move: the share of lanes tried, accepted, and reach."""

    def __init__(self, moves: Moves, key: Key, survivors: Survivors, num_steps: Array) -> None:
        self.fraction, self.edges = moves.fraction, moves.shares().cumsum()[:-1]
        self.pairs, self.phase = Pairs.of(survivors.pool), random.uniform(key)
        self.contour, self.num_steps = survivors.contour, num_steps

    def propose(self, chains: Chains, step: Array, key: Key, prior: BatchedPrior) -> Proposal:
        x, blocks = chains.points.position, np.arange(1, len(self.fraction))[:, None]
        offsets, uniforms = random.split(key, 2)
        u, test = random.uniform(uniforms, (2, x.shape[1]))
        # The golden sequence visits each move as evenly as its share allows.
        kind = jnp.sum((self.phase + random.GOLDEN * step.astype(u.dtype)) % 1 > self.edges)
        # Jumps wait for the second half, where they can't be mistaken for slow diffusion.
        chance = jnp.where(step < self.num_steps // 2, 0, JUMP_CHANCE).astype(u.dtype)
        jump, u = u > 1 - chance, u / (1 - chance)
        fraction = jnp.where(jump, 1.0, self.fraction[kind] * stride(u))
        fractions = jnp.where((kind == 0) | (kind == blocks), fraction[None], 0.0)
        pair = self.pairs.draw(offsets, len(u))
        position, log_bias, extra = self._displaced(prior.space, chains, pair, fractions)
        notes = kind, 1 - chance, jnp.where(jump, 0, jnp.minimum(fraction, 1) ** 2), extra
        return metropolis(prior, chains.points, position, rough_log(test) + log_bias, notes)

    def kept_at(self, x: Array) -> PyTree:
        """What the chains keep beside their points."""
        return ()

    def _displaced(self, space: Product, chains: Chains, pair: tuple, fractions: Array) -> tuple:
        """The new points, ln q(new) / q(old), and what the chains would keep beside them."""
        return space.displace(chains.points.position, pair[0], pair[1], fractions), 0, ()

    def accept(self, chains: Chains, step: Array, proposal: Proposal, heights: Array) -> Chains:
        points, accepted = above(self.contour, chains.points, proposal, heights)
        kind, tried, reach, extra = proposal.notes
        reach = barrier(jnp.where(accepted, reach, 0))
        seen = jnp.stack([tried, *(each / len(reach) for each in sums(jnp.sign(reach), reach))])
        tally = jnp.where(np.arange(len(self.fraction))[:, None] == kind, seen[None], 0)
        extra = jax.tree.map(lambda *x: jnp.where(accepted[None], *x), extra, chains.extra)
        return chains.moved(points, step < self.num_steps // 2, tally, extra)


class _StraightWalk(_Walk):
    """Chains also keep their straight coordinates and, as a last row, ln of the Jacobian."""

    def __init__(self, moves: Moves, key: Key, survivors: Survivors, num_steps: Array) -> None:
        assert survivors.straightening
        self.straightening = survivors.straightening
        pool = self.straightening.straight(survivors.pool)[0]
        super().__init__(moves, key, survivors._replace(pool=pool), num_steps)

    def kept_at(self, x: Array) -> Array:
        z, log_jacobian = self.straightening.straight(x)
        return namespace(z).concatenate([z, log_jacobian[None]])

    def _displaced(self, space: Product, chains: Chains, pair: tuple, fractions: Array) -> tuple:
        z = chains.extra[:-1] + fractions[space.block_of("dim")] * (pair[0] - pair[1])
        x, log_jacobian = self.straightening.curved(z)
        return x, log_jacobian - chains.extra[-1], jnp.concatenate([z, log_jacobian[None]])


def walk(
    moves: Moves, key: Key, target: Target, survivors: Survivors, starts: Points, num_steps: Array
) -> tuple[Chains, Moves, Array, Calls]:
    """Returns the chains, the adapted moves, the acceptance and the calls."""
    xp, space = namespace(key), target.space
    move = (_StraightWalk if survivors.straightening else _Walk)(moves, key, survivors, num_steps)
    tally = xp.zeros((space.num_blocks + 1, 3), float_type())
    chains = Chains(starts, starts.position, tally, move.kept_at(starts.position))
    chains, calls = target.run(move, chains, fold(key, 0))
    made, accepted, reach = chains.tally.T
    acceptance = accepted / xp.maximum(made, 0.5)
    dims = np.array([space.dim, *np.bincount(space.block_of("dim"))])
    ideal = (0.24 + 0.2 / dims).astype(made.dtype)  # Gelman, Roberts & Gilks (1996)
    adapted = Moves(
        xp.minimum(moves.fraction * xp.exp(_ADAPTATION * (acceptance - ideal)), 2.0),
        (moves.reach + reach / xp.maximum(made, 0.5)) / 2 + 1e-12,
    )
    moves = Moves(*(xp.where(made > 0, new, old) for new, old in zip(adapted, moves, strict=True)))
    return chains, moves, accepted.sum() / xp.maximum(made.sum(), 1), calls


class _Tuning(NamedTuple):
    length: Length
    moves: Moves


@dataclass(frozen=True)
class Differential(ChainKernel):
    """Metropolis chains that move by the differences between live points. It serves every prior.

    Args:
        num_steps: the chain length. By default it adapts.

    Raises:
        ValueError: unless `num_steps` is None or a positive integer.

    Example:
        >>> jg.sample(log_likelihood, prior, key=0, kernel=jg.kernels.Differential(30)).converged
        True
    """

    def init(self, space: Product, lanes: int) -> _Tuning:
        return _Tuning(self._first_length(space), Moves.first(space))

    def advance(
        self, tuning: _Tuning, key: Key, target: Target, survivors: Survivors
    ) -> tuple[Points, _Tuning, Report]:
        length, moves = tuning
        chains, moves, acceptance, calls = walk(
            moves, key, target, survivors, survivors.starts, length.num_steps
        )
        length, report = self._next_length(
            length, target.space, survivors, chains, acceptance, calls
        )
        return chains.points, _Tuning(length, moves), report
