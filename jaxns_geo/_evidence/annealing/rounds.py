"""Annealed importance sampling (Neal 2001), there and back. For NumPy's arrays or JAX's."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._core.arrays import fori_loop, namespace, while_loop, with_row
from ..._core.random import Key, fold
from ..._core.record import resample
from ..._core.tree import PyTree
from ..._model.target import GRADIENT_COST
from ..verdict import DEFAULT_ERROR
from .chains import Chains, Trace, spread_of
from .estimate import UNSEEN, Estimates, estimated
from .path import STRETCHES, Path, first_guess, planned, staying
from .runner import Runner
from .settle import Settled, at_rest

_OVERLAP = 2.5  # the dissipation up to which a round counts
_EVEN = 0.8  # and at which its forward paths make a good posterior
_GROWTH = 6  # of the moves, from one round to the next
_MOST_ROUNDS = 12
_MOST_BATCHES = 256  # of draws, to measure the share of the reference that a cut leaves
_HOPELESS, _HOPELESSLY_STUCK = 8, 0.8  # times the budget; a share of the variance
_FAIR_ERROR = 0.08
_SPARE_GRADIENTS, _MOST_GRADIENTS = 2**11, 2**18  # in each lane
_WORST_ERROR = 0.3


class Aim(NamedTuple):
    """Work goes on to `error` within `gradients`, and to `fair_error` within `most`."""

    error: ArrayLike
    gradients: ArrayLike
    fair_error: ArrayLike
    most: ArrayLike
    floor: ArrayLike = -np.inf  # a ln Z below which it is of no interest

    @classmethod
    def after(cls, calls: PyTree, lanes: int) -> "Aim":
        """By default, a small error may cost as much again as the calls so far."""
        spare = lanes * _SPARE_GRADIENTS + calls / (1 + GRADIENT_COST)
        return cls(DEFAULT_ERROR, spare, _FAIR_ERROR, float(lanes * _MOST_GRADIENTS))


class Annealed(NamedTuple):
    log_z: Array
    error: Array
    forward: Array  # the estimates of the two directions alone
    reverse: Array
    tension: Array  # between those, in standard errors
    dissipation: Array  # the gap between the bounds, in the last round
    moves: Array  # along each of its paths
    settled: Settled
    ends: Array  # (size, lanes): of its forward paths
    log_weights: Array

    def is_below(self, log_z: ArrayLike) -> Array:
        return self.log_z + 2 * self.error + 1 < log_z

    def is_sound(self, disagreement: float) -> Array:
        return (self.error < _WORST_ERROR) & (abs(self.tension) < disagreement)


class _Rounds(NamedTuple):
    latest: Annealed
    path: Path
    estimates: Estimates
    rounds: Array
    gradients: Array
    wanted: Array  # moves in the next round


def anneal(runner: Runner, key: Key, settled: Settled, aim: Aim) -> Annealed:
    """In rounds of more and more moves. Each round's path is planned from the one before."""
    xp, zero = namespace(key), 0 * settled.stride
    share, of_share = _valid_share(runner, fold(key, _MOST_ROUNDS), settled, aim)
    # The paths get what that leaves of the error.
    fair_variance = xp.square(aim.fair_error)
    aim = aim._replace(fair_error=xp.sqrt(xp.maximum(fair_variance - of_share, fair_variance / 4)))

    def one_round(state: _Rounds) -> _Rounds:
        path, moves, before = state.path, state.wanted, state.latest
        inputs = runner, fold(key, state.rounds), before.settled, path, moves
        ends, there, back, now, figures = _there_and_back(*inputs)
        new, dissipation = estimated(there, back, zero + moves.astype(zero.dtype))
        counts = xp.maximum(dissipation, before.dissipation) < _OVERLAP
        estimates = new.pooled(state.estimates._replace(moves=counts * state.estimates.moves))
        error = xp.maximum(estimates.error, (dissipation >= _OVERLAP) * dissipation / 2)
        log_z, *directions = settled.offset + estimates.log_z + xp.log(share)
        checks = *directions, estimates.tension, dissipation, moves
        latest = Annealed._make([log_z, xp.sqrt(error**2 + of_share), *checks, now, ends, there])

        gradients = state.gradients + new.moves * _gradients_a_move(path, len(there))
        path = planned(path, figures)
        wanted = _wanted(latest, error**2, aim, gradients, _gradients_a_move(path, len(there)))
        return _Rounds(latest, path, estimates, state.rounds + 1, gradients, wanted)

    count, x, none = xp.zeros((), np.int32), settled.position, xp.zeros(3, zero.dtype)
    blank = Annealed._make([*[zero + np.inf] * 6, count, settled, x, 0 * x[0]])
    estimates = Estimates(none, none, zero)
    first = _Rounds(blank, first_guess(settled.stride), estimates, count, zero, count + STRETCHES)
    return while_loop(
        xp,
        lambda s: (s.wanted > 0) & (s.rounds < _MOST_ROUNDS),
        runner.as_block(key, one_round),
        first,
    )[0]


def _gradients_a_move(path: Path, lanes: int) -> Array:
    return 2 * lanes * path.steps.astype(path.strides.dtype).mean()


def _valid_share(runner: Runner, key: Key, settled: Settled, aim: Aim) -> tuple[Array, Array]:
    """Of the reference, where a cut or an ordering leaves it; and the variance of its logarithm."""
    xp, zero = namespace(key), 0 * settled.stride
    each = STRETCHES * settled.position.shape[1]  # draws in a batch

    def variance(batches: Array, shares: Array) -> Array:
        return (1 - shares / batches) / (each * shares + 1)

    def is_rough(state: tuple[Array, Array]) -> Array:
        is_wanted = ~(variance(*state) <= xp.square(aim.error) / 2)
        return is_wanted & (state[0] < xp.minimum(_MOST_BATCHES, 1 + aim.most / each))

    def draw(state: tuple[Array, Array]) -> tuple[Array, Array]:
        share = runner.fresh(settled.reference, settled.position, fold(key, state[0]))[1]
        return state[0] + 1, state[1] + share

    batches, shares = while_loop(xp, is_rough, draw, (zero, zero))
    return xp.maximum(shares / batches, 1e-9), variance(batches, shares)


def _there_and_back(
    runner: Runner, key: Key, settled: Settled, path: Path, moves: Array
) -> tuple[Array, Array, Array, Settled, Array]:
    """The forward ends, the ln weights of both ways, the posterior's chains, and the figures."""
    xp, (reference, x, *_), stride = namespace(key), settled, path.strides[-1]

    def leg(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Forward; on at the posterior, for new starts; and back from those."""
        (x, log_weights, figures), is_resting = state, index == 1
        which = jax.tree.map(lambda a, b: xp.where(is_resting, a, b), staying(stride), path)
        count = xp.where(is_resting, STRETCHES * (1 + moves // STRETCHES**2), moves)
        inputs = fold(key, 1 + index), at_rest(x[xp.minimum(index, 1)]), count, index == 2
        chains, trace = runner.run(reference, which, *inputs, settled.offset)
        if runner.target.space._num_lines < runner.target.space.size:
            x = with_row(x, 1, xp.where(index == 0, _in_proportion(chains, trace, x[1]), x[1]))
        return (
            with_row(x, index, chains.position),
            with_row(log_weights, index, chains.log_weight),
            figures + xp.where(is_resting, 0, trace.figures),
        )

    starts = xp.stack([runner.fresh(reference, x, fold(key, 0))[0], x, x])
    blank = starts, xp.zeros((3, x.shape[1]), x.dtype), xp.zeros((STRETCHES, 3), x.dtype)
    (ends, x, _), (there, _, back), figures = fori_loop(xp, 3, leg, blank)
    return ends, there, back, settled._replace(position=x, stride=stride), figures


def _in_proportion(forward: Chains, trace: Trace, own: Array) -> Array:
    """Starts for the way back: the forward ends by their weights, unless those fall short.

    A uniform reference leads to every mode, such as each winding of a ring of angles, while the
    posterior's `own` chains are in one. If that one is higher, the two ways must disagree.
    """
    xp, ratios = namespace(own), trace.log_ratio[-1]
    rows = resample(xp.exp(forward.log_weight - forward.log_weight.max()), len(ratios))
    return xp.where(ratios[rows].mean() > -spread_of(ratios), forward.position[:, rows], own)


def _wanted(latest: Annealed, variance: Array, aim: Aim, spent: Array, each: Array) -> Array:
    """The moves of the next round, or 0. One move takes `each` gradients."""
    xp, dissipation = namespace(variance), latest.dissipation
    moves = latest.moves.astype(variance.dtype)
    precision = xp.where(dissipation < _OVERLAP, 1 / variance, 0)

    def to_reach(error: ArrayLike) -> Array:
        # A round's variance is its dissipation over its paths, and that falls as 1 / moves.
        lacking = xp.maximum(1 / xp.square(error) - precision, 0)
        in_all = 1.2 * xp.maximum(moves * dissipation * lacking / 2, UNSEEN * xp.sqrt(lacking))
        return in_all / len(latest.log_weights)

    even = moves * dissipation / _EVEN
    needed = xp.maximum(to_reach(aim.fair_error), xp.where(dissipation > 1.5 * _EVEN, even, 0))
    needed = xp.where(abs(latest.tension) > 3, xp.maximum(needed, 3 * moves), needed)
    spare = xp.minimum(to_reach(aim.error), (aim.gradients - spent) / each)
    is_worth = spare > xp.minimum(moves, to_reach(aim.error)) / 2
    wanted = xp.maximum(needed, xp.where(is_worth, spare, 0))
    wanted = xp.where(wanted > 0, xp.maximum(wanted, xp.maximum(even, moves / 2)), 0)
    wanted = xp.minimum(xp.minimum(wanted, _GROWTH * moves), (aim.most - spent) / each)
    is_hopeless = (moves > _GROWTH**2 * STRETCHES / 2) & (even * each > _HOPELESS * aim.most)
    is_hopeless |= latest.settled.stuck > _HOPELESSLY_STUCK
    is_futile = is_hopeless | (wanted < moves / 2) | latest.is_below(aim.floor)
    wanted = xp.where(is_futile | xp.isnan(wanted), 0, wanted)
    return STRETCHES * xp.ceil(wanted / STRETCHES).astype(np.int32)
