"""Slice moves (Neal 2003) along geodesics, as a state machine with one call per lane and step.

A move lays a bracket at random over the point, and shrinks it until a trial lands in the slice.
The bracket's width is tuned between iterations, which saves the calls of stepping out. A lane
starts its next move as soon as one ends, and stops after a fixed number of *moves*: stopping after
a fixed number of calls would favour the points from which moves take long.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import barrier, namespace, rough_log
from .._core.random import Key, fold
from .._model.target import BatchedPrior, Move, Points, Proposal, Target
from ..spaces import Product
from . import _halves
from ._base import Report, Survivors
from ._chains import ChainKernel, Chains, Length, above, metropolis
from ._differential import Moves

_DIRECTIONS = ("blend", "axes", "whitened", "differences")

_IDEAL_TRIALS = 2.2  # a bracket about twice as wide as its slice goes farthest for each call
_ADAPTATION = 0.7  # about one Newton step: each e-fold of width costs a trial and a half
_FIRST_WIDENING, _WIDEST = 4.0, 8.0  # over a Metropolis step; in distances between points
# A move gives up here and stays put. Its reverse takes as many trials, so balance holds.
_MOST_TRIALS = 20
_JUMP_CHANCE = 1 / 8  # one trial of a whole difference, which carries points between modes


class _Tuning(NamedTuple):
    length: Length
    moves: Moves  # `fraction` is the width of the bracket
    calls_per_move: Array


class _Bracket(NamedTuple):
    """Each lane's move in progress. Its trials are at `low` < t < `high` times `step`."""

    step: Array
    low: Array
    high: Array
    log_u: Array  # the height of the slice under the prior's density
    trials_left: Array
    moves_made: Array


class _Trial(Move):
    """`num_steps` counts moves. The tally is (3, kinds, lanes): moves that ended, trials, reach."""

    static = ("jumps",)

    def __init__(
        self, directions: str, tuning: _Tuning, key: Key, space: Product, survivors: Survivors
    ) -> None:
        pool, shares = survivors.pool, tuning.moves.shares()
        if directions != "blend":
            is_whole = np.arange(len(shares)) == 0
            shares = shares * (~is_whole if directions == "axes" else is_whole)
        self.edges, self.widths = (shares / shares.sum()).cumsum()[:-1], tuning.moves.fraction
        self.pairs, self.phase = _halves.Pairs.of(pool), random.uniform(key, pool.shape[1:])
        self.axes = _halves.from_other_half(lambda x: _halves.spread(space, x), pool)
        self.shapes = _halves.shapes(space, pool) if directions == "whitened" else None
        self.jumps, self.contour = directions == "blend", survivors.contour
        self.num_steps = tuning.length.num_steps

    def is_running(self, chains: Chains, step: Array) -> Array:
        return namespace(step).asarray(chains.extra.moves_made).min() < self.num_steps

    def propose(self, chains: Chains, step: Array, key: Key, prior: BatchedPrior) -> Proposal:
        # Lanes begin moves at times that depend on their past, so all that a new move takes from
        # the step's number is drawn afresh. Its kind follows the lane's own count of moves.
        space, x, old = prior.space, chains.points.position, chains.extra
        chords, headings, uniforms = random.split(key, 3)
        offset, height, luck, place = barrier(random.uniform(uniforms, (4, x.shape[1])))
        turn = self.phase + random.GOLDEN * old.moves_made.astype(x.dtype)
        kind = jnp.sum((turn - jnp.floor(turn))[None] >= self.edges[:, None], axis=0)
        # Jumps wait for the second half, where they can't be mistaken for slow diffusion.
        jump = (luck < _JUMP_CHANCE) & (old.moves_made >= self.num_steps // 2) & self.jumps
        if self.shapes is None:
            chord = space.difference(*self.pairs.draw(chords, x.shape[1]))
        else:
            chord = _halves.stretch(self.shapes, random.normal(chords, x.shape))
        wanted = jnp.where(((kind == 0) | jump)[None], chord, self.axes)
        is_moved = (kind == 0)[None] | (kind[None] == 1 + space.block_of()[:, None])
        low = jnp.where(jump, 1, -offset * self.widths[kind])
        new = (
            space.heading(x, jnp.where(is_moved, wanted, 0), random.normal(headings, x.shape)),
            low,
            jnp.where(jump, 1, low + self.widths[kind]),
            rough_log(height),
            jnp.where(jump, 1, _MOST_TRIALS),
        )
        is_new = old.trials_left == 0
        kept = (jnp.where(is_new[*[None] * (b.ndim - 1)], a, b) for a, b in zip(new, old))  # noqa: B905
        bracket = _Bracket._make([*kept, old.moves_made])
        t = bracket.low + (bracket.high - bracket.low) * place
        log_u = jnp.where(old.moves_made < self.num_steps, bracket.log_u, jnp.inf)
        position = space.geodesic(x, t[None] * bracket.step)
        return metropolis(prior, chains.points, position, log_u, (bracket, t, kind))

    def accept(self, chains: Chains, step: Array, proposal: Proposal, heights: Array) -> Chains:
        points, accepted = above(self.contour, chains.points, proposal, heights)
        (along, low, high, log_u, left, made), t, kind = proposal.notes
        left, busy = jnp.where(accepted, 0, left - 1).astype(np.int32), made < self.num_steps
        counted = (np.arange(len(self.widths))[:, None] == kind[None]) & (busy & (low < high))[None]
        seen = jnp.stack([left == 0, busy, jnp.where(accepted, jnp.minimum(t**2, 1), 0)])
        ends = jnp.where(t < 0, t, low), jnp.where(t < 0, high, t)
        bracket = _Bracket(along, *ends, log_u, left, made + (busy & (left == 0)))
        tally = jnp.where(counted[None], seen[:, None], 0)
        return chains.moved(points, made < self.num_steps // 2, tally, bracket)


@dataclass(frozen=True)
class Slice(ChainKernel):
    """Slice sampling along lines, round circles and on great circles. It serves every prior.

    Args:
        num_steps: the slice moves in a chain, of about three calls each. By default it adapts.
        directions: `"axes"` moves one number, angle or direction at a time. `"whitened"` is
            hit-and-run under the live points' covariance, and `"differences"` follows the line
            between two of them. `"blend"` shares the moves between axes and differences by how
            far each goes, and adds jumps between modes.

    Raises:
        ValueError: if a setting is out of range.

    Example:
        >>> kernel = jg.kernels.Slice(directions="axes")
        >>> jg.sample(log_likelihood, prior, key=0, kernel=kernel).converged
        True
    """

    directions: str = "blend"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.directions, str) and self.directions in _DIRECTIONS):
            raise ValueError(f"directions must be one of {_DIRECTIONS}, not {self.directions!r}.")

    def init(self, space: Product, lanes: int) -> _Tuning:
        fraction, reach = Moves.first(space)
        moves = Moves(_FIRST_WIDENING * fraction, reach)
        return _Tuning(self._first_length(space), moves, reach.dtype.type(2 * _IDEAL_TRIALS))

    def planned_calls(self, tuning: _Tuning) -> Array:
        return tuning.calls_per_move * tuning.length.num_steps

    def advance(
        self, tuning: _Tuning, key: Key, target: Target, survivors: Survivors
    ) -> tuple[Points, _Tuning, Report]:
        xp, x, (length, old, _) = namespace(key), survivors.starts.position, tuning
        zero, none = xp.zeros_like(x[0]), xp.zeros(x.shape[1], np.int32)
        idle = _Bracket(xp.zeros_like(x), zero, zero, zero, none, none)
        tally = xp.zeros((3, len(old.reach), len(zero)), np.float32)
        move = _Trial(self.directions, tuning, key, target.space, survivors)
        chains, calls = target.run(move, Chains(survivors.starts, x, tally, idle), fold(key, 0))

        made, trials, reach = chains.tally.sum(axis=-1, dtype=x.dtype)
        excess = xp.minimum(trials / xp.maximum(made, 1) - _IDEAL_TRIALS, 3)
        width = xp.minimum(old.fraction * xp.exp(-_ADAPTATION * excess), _WIDEST)
        reach = (old.reach + reach / xp.maximum(trials, 1)) / 2 + 1e-12
        moves = Moves(xp.where(made > 0, width, old.fraction), xp.where(made > 0, reach, old.reach))
        acceptance = made.sum() / xp.maximum(trials.sum(), 1)
        calls_per_move = calls.total / len(zero) / length.num_steps
        length, report = self._next_length(
            length, target.space, survivors, chains, acceptance, calls
        )
        return chains.points, _Tuning(length, moves, calls_per_move), report
