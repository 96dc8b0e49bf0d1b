"""Metropolis–Hastings with proposals that don't depend on the chain.

A point's *excess* is ln(π / q), for the density q of the proposals. A chain takes an offer that is
above the contour, with the chance that the ratio of the two excesses gives.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import namespace
from .._core.compiled import staged
from .._core.random import Key, fold
from .._core.tree import PyTree
from .._model.target import BatchedPrior, Calls, Move, Points, Proposal, Target
from ._base import Survivors
from ._chains import above
from ._halves import joined, own_halves

_IN_CACHE = 2**16  # coordinates that NumPy draws at once


class Densities(Protocol):
    """A pytree with one density for each half of the lanes, along a leading axis."""

    def draw(self, key: Key, lanes: int) -> Array: ...
    def log_density(self, x: Array) -> Array: ...


class _Offers(NamedTuple):
    """The proposals of some steps. The last two axes of each are (steps, lanes)."""

    position: Array
    log_prior: Array
    excess: Array
    score: Array  # it passes the test of a chain whose excess is lower than this

    @classmethod
    def drawn(
        cls, densities: Densities, prior: BatchedPrior, key: Key, steps: int, lanes: int
    ) -> "_Offers":
        draws, tests = random.split(key, 2)
        halves = densities.draw(draws, steps * ((lanes + 1) // 2))

        def by_step(both: Array) -> Array:
            return joined(both.reshape(*both.shape[:-1], steps, -1), lanes)

        x, log_q = by_step(halves), by_step(densities.log_density(halves))
        log_prior = prior.log_density(x.reshape(len(x), -1)).reshape(log_q.shape)
        excess = log_prior - log_q
        return cls(x, log_prior, excess, excess - random.log_uniform(tests, excess.shape))


class _Chains(NamedTuple):
    points: Points
    excess: Array
    accepted: Array

    def acceptance(self, num_steps: Array) -> Array:
        return self.accepted.mean() / num_steps.astype(self.accepted.dtype)


def _first(densities: Densities, starts: Points) -> _Chains:
    log_q = joined(densities.log_density(own_halves(starts.position)), len(starts.log_prior))
    return _Chains(starts, starts.log_prior - log_q, namespace(log_q).zeros_like(starts.log_prior))


_staged_first = staged(_first)


class _Independent(Move):
    def __init__(self, densities: Densities, contour: Array, num_steps: Array) -> None:
        self.densities = densities
        self.contour = contour
        self.num_steps = num_steps

    def propose(self, chains: _Chains, step: Array, key: Key, prior: BatchedPrior) -> Proposal:
        here, lanes = chains.points.position, len(chains.excess)
        offers = _Offers.drawn(self.densities, prior, key, 1, lanes)
        active = offers.score[0] > chains.excess
        x = jnp.where(active[None], offers.position[:, 0], here)
        return Proposal(x, offers.log_prior[0], active, offers.excess[0])

    def accept(self, chains: _Chains, step: Array, proposal: Proposal, heights: Array) -> _Chains:
        points, accepted = above(self.contour, chains.points, proposal, heights)
        excess = jnp.where(accepted, proposal.notes, chains.excess)
        return _Chains(points, excess, chains.accepted + accepted)


def independent(
    densities: Densities, key: Key, target: Target, survivors: Survivors, num_steps: Array
) -> tuple[Points, Array, Calls]:
    """The ends of the chains, their acceptance, and the calls."""
    move = _Independent(densities, survivors.contour, num_steps)
    chains, calls = target.run(move, _staged_first(densities, survivors.starts), key)
    return chains.points, chains.acceptance(num_steps), calls


def independent_in_numpy(
    densities: Densities, key: Key, target: Target, survivors: Survivors, num_steps: Array
) -> tuple[Points, Array, Calls]:
    """The same, with many steps drawn at once. It compiles nothing, and makes few dispatches."""
    size, lanes = survivors.starts.position.shape
    chains = _first(densities, survivors.starts)
    calls = Calls.none(size)
    at_once = max(_IN_CACHE // (size * lanes), 1)
    for first in range(0, int(num_steps), at_once):
        steps = min(at_once, int(num_steps) - first)
        offers = _Offers.drawn(densities, target.prior, fold(key, first), steps, lanes)
        chains, more = _tested(chains, offers, target, survivors.contour)
        calls += more
    return chains.points, chains.acceptance(num_steps), calls


def _tested(
    chains: PyTree, offers: PyTree, target: Target, contour: Array
) -> tuple[_Chains, Calls]:
    """Where calls are dear, each waits for its chain to show that the offer could pass."""
    size, steps, lanes = offers.position.shape
    is_waiting = target._batching.packs
    could_pass = np.isfinite(offers.log_prior).ravel() & (not is_waiting)
    heights: PyTree
    heights, calls = target.evaluate(offers.position.reshape(size, -1), could_pass)
    heights = heights.reshape(steps, lanes)
    excess, accepted, latest = chains.excess, chains.accepted, np.full(lanes, -1)
    for step in range(steps):
        passes = offers.score[step] > excess
        if is_waiting and not calls.infinite:
            heights[step], more = target.evaluate(offers.position[:, step], passes)
            calls += more
        passes &= heights[step] > contour
        excess = np.where(passes, offers.excess[step], excess)
        accepted = accepted + passes
        latest[passes] = step
    offered = offers.position, heights, offers.log_prior
    ends = (
        np.where(latest >= 0, new[..., latest, np.arange(lanes)], old)
        for new, old in zip(offered, chains.points, strict=True)
    )
    return _Chains(Points._make(ends), excess, accepted), calls
