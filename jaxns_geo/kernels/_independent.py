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
    def at(
        cls, halves: Array, densities: Densities, prior: BatchedPrior, key: Key, lanes: int
    ) -> "_Offers":
        """`halves` is (2, size, steps × half)."""

        def by_step(both: Array) -> Array:
            return joined(both.reshape(*both.shape[:-1], -1, (lanes + 1) // 2), lanes)

        x, log_q = by_step(halves), by_step(densities.log_density(halves))
        log_prior = prior.log_density(x.reshape(len(x), -1)).reshape(log_q.shape)
        excess = log_prior - log_q
        return cls(x, log_prior, excess, excess - random.log_uniform(key, excess.shape))


class _Chains(NamedTuple):
    points: Points
    excess: Array
    accepted: Array


class _Independent(Move):
    _fuses = False  # it is slow to compile, and its steps are few and long

    def __init__(self, densities: Densities, contour: Array, num_steps: Array) -> None:
        self.densities = densities
        self.contour = contour
        self.num_steps = num_steps

    def propose(self, chains: _Chains, step: Array, key: Key, prior: BatchedPrior) -> Proposal:
        here, lanes = chains.points.position, len(chains.excess)
        draws, tests = random.split(key, 2)
        halves = self.densities.draw(draws, (lanes + 1) // 2)
        # Step -1 weighs the starts, which spares the host another program.
        halves = jnp.where(step < 0, own_halves(here), halves)
        offers = _Offers.at(halves, self.densities, prior, tests, lanes)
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
    xp, starts = namespace(key), survivors.starts
    move = _Independent(densities, survivors.contour, num_steps)
    zero = xp.zeros_like(starts.log_prior)
    first = target._propose(move, _Chains(starts, zero, zero), xp.asarray(-1, np.int32), key)
    chains, calls = target.run(move, _Chains(starts, xp.asarray(first.notes), zero), key)
    return chains.points, chains.accepted.mean() / num_steps.astype(zero.dtype), calls


def independent_in_numpy(
    densities: Densities, key: Key, target: Target, survivors: Survivors, num_steps: Array
) -> tuple[Points, Array, Calls]:
    """The same, with many steps drawn at once. It compiles nothing, and makes few dispatches."""
    points = survivors.starts
    size, lanes = points.position.shape
    log_q = joined(densities.log_density(own_halves(points.position)), lanes)
    chains = _Chains(points, points.log_prior - log_q, np.zeros_like(log_q))  # type: ignore[arg-type]
    calls = Calls.none(size)
    at_once = max(_IN_CACHE // (size * lanes), 1)
    for first in range(0, int(num_steps), at_once):
        draws, tests = random.split(fold(key, first), 2)
        halves = densities.draw(draws, min(at_once, int(num_steps) - first) * ((lanes + 1) // 2))
        offers = _Offers.at(halves, densities, target.prior, tests, lanes)
        chains, more = _tested(chains, offers, target, survivors.contour)
        calls += more
    return chains.points, chains.accepted.mean() / num_steps.astype(log_q.dtype), calls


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
