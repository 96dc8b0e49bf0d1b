"""Walkers that move within their level's contour, and up and down the levels, in lock step.

Together the two moves keep a mixture of the constrained priors, with equal weights if the levels'
masses are right. Whether or not they are, a walker is a fair draw from within its own contour.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import rough_log
from .._core.random import Key
from .._model.target import BatchedPrior, Move, Points, Proposal
from ..kernels._chains import above, metropolis
from ..kernels._differential import JUMP_CHANCE, stride


class Levels(NamedTuple):
    """Two kinds of move are tuned for each: of all blocks, and of one."""

    contour: Array  # rising, from -inf. Spare places have +inf.
    log_mass: Array
    pool: Array  # (size, levels, points): fixed points within each, for differential moves
    fraction: Array  # (2, levels)
    whole_share: Array


class Walkers(NamedTuple):
    points: Points
    level: Array
    tally: Array  # (3, 2, walkers): tried, accepted and reach, for each kind of move


class Diffuse(Move):
    def __init__(self, levels: Levels, num_steps: Array) -> None:
        self.levels, self.num_steps = levels, num_steps

    def propose(self, walkers: Walkers, step: Array, key: Key, prior: BatchedPrior) -> Proposal:
        levels, level, space = self.levels, walkers.level, prior.space
        (size, _, count), keys = levels.pool.shape, random.split(key, 3)
        u, kind, test, hop, climb = random.uniform(keys[0], (5, len(level)))
        pairs = level[None] * count + random.integers(keys[1], (2, len(level)), count)
        a, b = (levels.pool.reshape(size, -1)[:, rows] for rows in pairs)
        is_whole, is_jump = kind < levels.whole_share[level], u > 1 - JUMP_CHANCE
        tuned = jnp.where(is_whole, levels.fraction[0, level], levels.fraction[1, level])
        fraction = jnp.where(is_jump, 1.0, tuned * stride(u / (1 - JUMP_CHANCE)))
        block = random.integers(keys[2], (1, len(level)), space.num_blocks)
        moves = is_whole[None] | (block == np.arange(space.num_blocks, dtype=np.int32)[:, None])
        x = space.displace(walkers.points.position, a, b, jnp.where(moves, fraction[None], 0.0))
        tried = jnp.stack([is_whole, ~is_whole]) & ~is_jump[None]
        notes = tried, jnp.minimum(fraction, 1) ** 2, hop, climb
        return metropolis(prior, walkers.points, x, rough_log(test), notes)

    def accept(self, walkers: Walkers, step: Array, proposal: Proposal, heights: Array) -> Walkers:
        (contour, log_mass, *_), level = self.levels, walkers.level
        heights = jnp.where(proposal.active, heights, -jnp.inf)  # level 0 takes invalid points too
        points, accepted = above(contour[level], walkers.points, proposal, heights)
        tried, reach, hop, climb = proposal.notes
        other = jnp.clip(
            level + jnp.where(hop < 0.5, -1, 1).astype(level.dtype), 0, len(contour) - 1
        )
        is_fit = rough_log(climb) < log_mass[level] - log_mass[other]
        level = jnp.where(is_fit & (points.log_likelihood > contour[other]), other, level)
        seen = jnp.stack([jnp.ones_like(reach), accepted.astype(reach.dtype), accepted * reach])
        return Walkers(points, level, walkers.tally + jnp.where(tried[None], seen[:, None], 0))
