"""Annealed importance sampling (Neal 2001), there and back. For NumPy's arrays or JAX's.

Paths from the reference underestimate ln Z on average, and paths back from the posterior
overestimate it (Grosse et al. 2015). Bennett's (1976) ratio joins the two, and their gap checks it.
"""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._arrays import fori_loop, namespace, while_loop, with_row
from .._measure.bridge import DEFAULT_ERROR
from .._model.target import GRADIENT_COST
from .._random import Key, fold
from .._tree import PyTree
from .chains import IDEAL_ACCEPTANCE, LANES, STRETCHES, TURN, Path
from .runner import Runner
from .settle import TABLE, Settled, at_rest, leaps_for, staying

_OVERLAP = 2.5  # nats between the two directions' mean ln weights, up to which a round counts
_EVEN = 0.8  # and up to which the forward paths make a good posterior
_GROWTH = 6  # of the moves, from one round to the next
_MOST_ROUNDS = 12
_HOPELESS, _HOPELESSLY_STUCK = 8, 0.8  # times the budget; a share of the variance
_LOGITS = np.linspace(-32, 14, 461)  # of the powers on which a path's length is summed
_FAIR_ERROR, _SPARE_GRADIENTS, _MOST_GRADIENTS = 0.08, 2**17, 2**23


class Aim(NamedTuple):
    """Work goes on to `error` within `gradients`, and to `fair_error` within `most`."""

    error: ArrayLike
    gradients: ArrayLike
    fair_error: ArrayLike
    most: ArrayLike
    floor: ArrayLike = -np.inf  # a ln Z below which it is of no interest

    @classmethod
    def after(cls, calls: PyTree) -> "Aim":
        """By default, a small error may cost as much again as the calls so far."""
        spare = _SPARE_GRADIENTS + calls / (1 + GRADIENT_COST)
        return cls(DEFAULT_ERROR, spare, _FAIR_ERROR, float(_MOST_GRADIENTS))


class Annealed(NamedTuple):
    log_z: Array
    error: Array
    forward: Array  # the estimates of the two directions alone
    reverse: Array
    tension: Array  # between those, in standard errors
    dissipation: Array  # the gap between the bounds, in the last round
    moves: Array  # along each of its paths
    settled: Settled
    ends: Array  # (size, LANES): of its forward paths
    log_weights: Array

    def is_below(self, log_z: ArrayLike) -> Array:
        return self.log_z + 2 * self.error + 1 < log_z

    def is_sound(self, disagreement: float) -> Array:
        return (self.dissipation < _OVERLAP) & (abs(self.tension) < disagreement)


class _Rounds(NamedTuple):
    latest: Annealed
    path: Path
    pooled: Array  # (2, 4): precisions, and those times estimates; joint, forward, reverse, share
    rounds: Array
    gradients: Array
    wanted: Array  # moves in the next round


def anneal(runner: Runner, key: Key, settled: Settled, aim: Aim) -> Annealed:
    """In rounds of more and more moves. Each round's path is planned from the one before."""
    xp, reference, offset = namespace(key), settled.reference, settled.offset
    zero = xp.zeros_like(offset)

    def one_round(state: _Rounds) -> _Rounds:
        own, path, moves = fold(key, state.rounds), state.path, state.wanted
        x, share = runner.fresh(reference, state.latest.settled.position, fold(own, 0))
        rest = staying(path.strides[-1])
        starts = xp.stack([x, state.latest.settled.position, state.latest.settled.position])

        def leg(index: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            """Forward; on at the posterior, for new starts; and back from those."""
            x, log_weights, figures = state
            which = jax.tree.map(lambda a, b: xp.where(index == 1, a, b), rest, path)
            count = xp.where(index == 1, STRETCHES * (1 + moves // (16 * STRETCHES)), moves)
            start = at_rest(x[xp.minimum(index, 1)])
            chains, trace = runner.run(
                reference, which, fold(own, 1 + index), start, count, index == 2, offset
            )
            return (
                with_row(x, index, chains.position),
                with_row(log_weights, index, chains.log_weight),
                figures + xp.where(index == 1, 0, trace.figures),
            )

        blank = starts, xp.zeros((3, LANES), zero.dtype), xp.zeros((STRETCHES, 3), zero.dtype)
        (ends, x, _), (there, _, back), figures = fori_loop(xp, 3, leg, blank)
        estimates, variances, dissipation = _estimates(there, back)
        # Mass that no move came near could still be there.
        variances = xp.append(variances + (LANES * (zero + moves)) ** -2, zero + 1)
        precision = (
            xp.where(dissipation < _OVERLAP, 1, xp.asarray([1e-6, 1e-6, 1e-6, 1], zero.dtype))
            / variances
        )
        is_first = state.latest.dissipation >= _OVERLAP
        pooled = xp.where(is_first, 0, state.pooled) + xp.stack(
            [precision, precision * xp.append(estimates, share)]
        )
        *estimates, share = pooled[1] / pooled[0]
        log_z, forward, reverse = (offset + each + xp.log(share) for each in estimates)
        variances = 1 / xp.where(dissipation < _OVERLAP, pooled[0], 1 / variances)
        noise, gap = variances[1] + variances[2], reverse - forward
        of_share = (1 - share) / (share * STRETCHES * LANES) * variances[3]
        # A gap that is more than noise may be bias, of which either direction may have all.
        error = xp.sqrt(variances[0] + of_share + xp.maximum(gap**2 - 4 * noise, 0) / 4)
        error = xp.where(dissipation < _OVERLAP, error, xp.maximum(error, dissipation / 2))
        figured = log_z, error, forward, reverse, gap / xp.sqrt(noise), dissipation, moves
        latest = Annealed(
            *figured, settled._replace(position=x, stride=path.strides[-1]), ends, there
        )

        gradients = state.gradients + 2 * LANES * moves * (zero + path.leaps.mean())
        path = _planned(path, figures)
        wanted = _wanted(
            latest, error**2 - of_share, aim, gradients, 2 * LANES * (zero + path.leaps.mean())
        )
        return _Rounds(latest, path, pooled, state.rounds + 1, gradients, wanted)

    strides, count = xp.full(STRETCHES, settled.stride), xp.zeros((), np.int32)
    path = Path(xp.linspace(0, 1, TABLE, dtype=zero.dtype) ** 2, strides, leaps_for(strides))
    blank = Annealed._make(
        [*[zero + np.inf] * 6, count, settled, settled.position, 0 * settled.position[0]]
    )
    first = _Rounds(blank, path, xp.zeros((2, 4), zero.dtype), count, zero, count + STRETCHES)
    return while_loop(xp, lambda s: (s.wanted > 0) & (s.rounds < _MOST_ROUNDS), one_round, first)[0]


def _estimates(there: Array, back: Array) -> tuple[Array, Array, Array]:
    """The joint, forward and reverse estimates, their variances, and the gap."""
    xp = namespace(there)
    there, back = (xp.nan_to_num(each, nan=-1e15).clip(-1e15, 1e15) for each in (there, back))

    def log_mean(log_terms: Array) -> tuple[Array, Array]:
        terms = xp.exp(log_terms - log_terms.max())
        return log_terms.max() + xp.log(terms.mean()), terms.var(ddof=1) / terms.mean() ** 2 / LANES

    def sides(log_z: Array) -> tuple[tuple[Array, Array], ...]:
        return log_mean(-xp.logaddexp(0, log_z - there)), log_mean(-xp.logaddexp(0, back - log_z))

    def improved(_: Array, log_z: Array) -> Array:
        up, down = sides(log_z)
        return log_z + 0.8 * (up[0] - down[0])

    log_z = fori_loop(xp, 20, improved, (xp.median(there) + xp.median(back)) / 2)
    (up, down), forward, reverse = sides(log_z), log_mean(there), log_mean(-back)
    # The scatter gives the same gap with less noise, if the chains are sound.
    dissipation = xp.maximum(back.mean() - there.mean(), (there.var() + back.var()) / 2)
    variances = xp.stack([up[1] + down[1], forward[1], reverse[1]])
    return xp.stack([log_z, forward[0], -reverse[0]]), variances, xp.minimum(dissipation, 1e15)


def _planned(path: Path, figures: Array) -> Path:
    """Steps of equal length, by the spread of ln(L π / q) (Syed et al. 2022), and their strides."""
    xp, dtype = namespace(figures), figures.dtype
    acceptance, log_spread = (figures[:, 1:] / figures[:, :1]).T
    middles = np.arange(1, 2 * STRETCHES, 2) * (TABLE - 1) // (2 * STRETCHES)

    def logit(power: Array) -> Array:
        return xp.log(power / xp.maximum(1 - power, 1e-6))

    powers, seen = (1 / (1 + np.exp(-_LOGITS))).astype(dtype), logit(path.powers[middles])
    spread = xp.exp(xp.interp(_LOGITS.astype(dtype), seen, log_spread))
    lengths = xp.append(0, (spread * np.diff(powers, prepend=0).astype(dtype)).cumsum()).astype(
        dtype
    )
    knots = np.concatenate([[0], powers[:-1], [1]]).astype(dtype)
    new = xp.interp(np.linspace(0, 1, TABLE, dtype=dtype), lengths / lengths[-1], knots)
    # The chance of refusal grows about as the square of the stride.
    refused = xp.clip(1 - acceptance, 0.03, 1) + 2 * xp.maximum(0.4 - acceptance, 0)
    log_strides = xp.log(path.strides) + xp.log((1 - IDEAL_ACCEPTANCE) / refused) / 2.5
    strides = xp.minimum(xp.exp(xp.interp(logit(new[middles]), seen, log_strides)), TURN)
    return Path(new.astype(dtype), strides.astype(dtype), leaps_for(strides))


def _wanted(latest: Annealed, variance: Array, aim: Aim, spent: Array, each: Array) -> Array:
    """The moves of the next round, or 0. One move takes `each` gradients."""
    xp, dissipation, moves = (
        namespace(variance),
        latest.dissipation,
        latest.moves.astype(variance.dtype),
    )
    precision = xp.where(dissipation < _OVERLAP, 1 / variance, 0)

    def to_reach(error: ArrayLike) -> Array:
        # A round's variance is its dissipation over its paths, and that falls as 1 / moves.
        lacking = xp.maximum(1 / xp.square(error) - precision, 0)
        return 1.2 * moves * dissipation * lacking / (2 * LANES)

    even = moves * dissipation / _EVEN
    needed = xp.maximum(to_reach(aim.fair_error), xp.where(dissipation > 1.5 * _EVEN, even, 0))
    needed = xp.where(abs(latest.tension) > 3, xp.maximum(needed, 3 * moves), needed)
    spare = xp.minimum(to_reach(aim.error), (aim.gradients - spent) / each)
    wanted = xp.maximum(
        needed, xp.where(spare > xp.minimum(moves / 2, to_reach(aim.error) / 2), spare, 0)
    )
    wanted = xp.where(wanted > 0, xp.maximum(wanted, xp.maximum(even, moves / 2)), 0)
    wanted = xp.minimum(xp.minimum(wanted, _GROWTH * moves), (aim.most - spent) / each)
    is_hopeless = (moves > _GROWTH**2 * STRETCHES / 2) & (even * each > _HOPELESS * aim.most)
    is_hopeless |= latest.settled.stuck > _HOPELESSLY_STUCK
    is_futile = is_hopeless | (wanted < moves / 2) | latest.is_below(aim.floor)
    return xp.where(
        is_futile | xp.isnan(wanted), 0, STRETCHES * xp.ceil(wanted / STRETCHES)
    ).astype(np.int32)
