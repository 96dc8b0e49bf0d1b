"""Slice moves (Neal 2003) along geodesics, as a state machine with one call per lane and step.

A move lays a bracket at random over the point, and shrinks it until a trial lands in the slice.
The bracket's width is tuned between iterations, which saves the calls of stepping out. A lane
starts its next move as soon as one ends, and stops after a fixed number of *moves*: stopping after
a fixed number of calls would favour the points from which moves take long.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _random
from .._random import Stream, fold
from .._target import Calls, Points, Target
from . import _scales
from ._chains import ChainKernel, Chains, Pace, metropolis
from ._differential import Moves
from ._protocol import Pairs, Report, Survivors

_DIRECTIONS = ("blend", "axes", "whitened", "differences")

_IDEAL_TRIALS = 2.2  # a bracket about twice as wide as its slice goes farthest for each call
_ADAPTATION = 0.7  # about one Newton step: each e-fold of width costs a trial and a half
_FIRST_WIDENING, _WIDEST = 4.0, 8.0  # over a Metropolis step; in distances between points
# A move gives up here and stays put. Its reverse takes as many trials, so balance holds.
_MOST_TRIALS = 20
_JUMP_CHANCE = 1 / 8  # one trial of a whole difference, which carries points between modes


class _Tuning(NamedTuple):
    pace: Pace
    moves: Moves  # `fraction` is the width of the bracket
    calls_per_move: Array


class _Move(NamedTuple):
    """Each lane's move in progress. Its trials are at `low` < t < `high` times `step`."""

    step: Array
    low: Array
    high: Array
    log_u: Array  # the height of the slice under the prior's density
    trials_left: Array


class _Loop(NamedTuple):
    calls_made: Array
    chains: Chains
    move: _Move
    moves_made: Array
    middle: Array
    tallies: tuple[Array, ...]  # (kinds, lanes) each: the moves that ended, trials, and reach


@dataclass(frozen=True)
class Slice(ChainKernel):
    """Slice sampling along lines, round circles and on great circles. It serves every prior.

    Args:
        num_steps: the slice moves in a chain, of about three calls each. By default it adapts.
        directions: `"axes"` moves one number, angle or direction at a time. `"whitened"` is
            hit-and-run under the live points' covariance, and `"differences"` follows the line
            between two of them. `"blend"` shares the moves between axes and differences by how
            far each goes, and adds jumps between modes.
    """

    directions: str = "blend"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.directions, str) and self.directions in _DIRECTIONS):
            raise ValueError(f"directions must be one of {_DIRECTIONS}, not {self.directions!r}.")

    def _init(self, target: Target, lanes: int) -> _Tuning:
        moves = Moves.first(target.space)
        moves = moves._replace(fraction=_FIRST_WIDENING * moves.fraction)
        calls_per_move = jnp.asarray(2 * _IDEAL_TRIALS, moves.fraction.dtype)
        return _Tuning(self._first_pace(target.space), moves, calls_per_move)

    def _planned_steps(self, tuning: _Tuning) -> Array:
        return tuning.calls_per_move * tuning.pace.num_steps

    def _advance(
        self, tuning: _Tuning, stream: Stream, target: Target, survivors: Survivors, calls: Calls
    ) -> tuple[Points, _Tuning, Report, Calls]:
        loop = self._run(tuning, stream, target, survivors, calls)
        (end, calls), old = loop.chains, tuning.moves
        made, trials, reach = (jnp.sum(t, axis=1, dtype=old.reach.dtype) for t in loop.tallies)
        excess = jnp.minimum(trials / jnp.maximum(made, 1) - _IDEAL_TRIALS, 3)
        width = jnp.minimum(old.fraction * jnp.exp(-_ADAPTATION * excess), _WIDEST)
        reach = (old.reach + reach / jnp.maximum(trials, 1)) / 2 + 1e-12
        moves = Moves(
            jnp.where(made > 0, width, old.fraction), jnp.where(made > 0, reach, old.reach)
        )
        acceptance = jnp.sum(made) / jnp.maximum(jnp.sum(trials), 1)
        pace, report = self._next_pace(
            tuning.pace, target.space, survivors, end, loop.middle, acceptance
        )
        calls_per_move = loop.calls_made.astype(made.dtype) / tuning.pace.num_steps
        return end, _Tuning(pace, moves, calls_per_move), report, calls

    def _shares(self, moves: Moves) -> Array:
        shares = moves.shares()
        if self.directions == "axes":
            return shares.at[0].set(0) / (1 - shares[0])
        return shares if self.directions == "blend" else jnp.zeros_like(shares).at[0].set(1)

    def _run(
        self, tuning: _Tuning, stream: Stream, target: Target, survivors: Survivors, calls: Calls
    ) -> _Loop:
        space, (size, lanes) = target.space, survivors.pool.shape
        num_moves, widths = tuning.pace.num_steps, tuning.moves.fraction
        pairs = Pairs.of(survivors.pool)
        axes = _scales.from_other_half(lambda x: _scales.spread(space, x), survivors.pool)
        shapes = _scales.shapes(space, survivors.pool) if self.directions == "whitened" else None
        edges = jnp.cumsum(self._shares(tuning.moves))[:-1, None]
        phase = _random.uniform(stream, (lanes,))
        blocks, kinds = 1 + space.block_of()[:, None], jnp.arange(len(widths))[:, None]

        def chord(stream: Stream) -> Array:
            """A step like the difference of two survivors."""
            if shapes is not None:
                return _scales.stretch(shapes, _random.normal(stream, (size, lanes)))
            return space.difference(*pairs.draw(stream))

        def trial(loop: _Loop) -> _Loop:
            # Lanes begin moves at times that depend on their past, so all that a new move takes
            # from the clock is drawn afresh. Its kind follows the lane's own count of moves.
            chords, headings, uniforms = _random.split(fold(stream, loop.calls_made), 3)
            draws = lax.optimization_barrier(_random.uniform(uniforms, (4, lanes)))
            offset, height, luck, place = draws
            x, made = loop.chains.points.position, loop.moves_made
            turn = phase + _random.GOLDEN * made.astype(phase.dtype)
            kind = jnp.sum((turn - jnp.floor(turn))[None] >= edges, axis=0, dtype=jnp.int32)
            # Jumps wait for the second half, where they can't be mistaken for slow diffusion.
            jump = (luck < _JUMP_CHANCE) & (made >= num_moves // 2) & (self.directions == "blend")
            wanted = jnp.where(((kind == 0) | jump)[None], chord(chords), axes)
            wanted = jnp.where((kind == 0)[None] | (kind[None] == blocks), wanted, 0)
            fresh = loop.move.trials_left == 0
            step = space.heading(x, wanted, _random.normal(headings, (size, lanes)))
            step = jnp.where(fresh[None], step, loop.move.step)
            low = jnp.where(fresh, jnp.where(jump, 1, -offset * widths[kind]), loop.move.low)
            high = jnp.where(fresh, jnp.where(jump, 1, low + widths[kind]), loop.move.high)
            log_u = jnp.where(fresh, jnp.log(height.astype(jnp.float32)), loop.move.log_u)
            left = jnp.where(fresh, jnp.where(jump, 1, _MOST_TRIALS), loop.move.trials_left)

            t, busy = low + (high - low) * place, made < num_moves
            proposal, bar = space.glide(x, t[None] * step), jnp.where(busy, log_u, jnp.inf)
            chains, accepted = metropolis(target, loop.chains, proposal, bar, survivors.contour)
            left = jnp.where(accepted, 0, left - 1)
            move = _Move(step, jnp.where(t < 0, t, low), jnp.where(t < 0, high, t), log_u, left)

            counted = (kinds == kind[None]) & (busy & (low < high))[None]
            reach = jnp.where(accepted, jnp.minimum(t**2, 1), 0)
            seen = [s.astype(jnp.float32)[None] for s in (left == 0, busy, reach)]
            return _Loop(
                loop.calls_made + 1,
                chains,
                move,
                made + (busy & (left == 0)),
                jnp.where((made < num_moves // 2)[None], chains.points.position, loop.middle),
                tuple(
                    jnp.where(counted, a + b, a) for a, b in zip(loop.tallies, seen, strict=True)
                ),
            )

        x, zero, none = survivors.starts.position, jnp.zeros_like(phase), jnp.zeros(lanes, "int32")
        idle = _Move(jnp.zeros_like(x), zero, zero, zero, none)
        tallies = (jnp.zeros((len(widths), lanes), jnp.float32),) * 3
        start = _Loop(jnp.int32(0), Chains(survivors.starts, calls), idle, none, x, tallies)
        return lax.while_loop(lambda loop: jnp.min(loop.moves_made) < num_moves, trial, start)
