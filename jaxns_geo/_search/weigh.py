"""Importance sampling of the peaks that claim their own mass: fitting them, and then measuring."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._arrays import namespace
from .._measure.bridge import OPEN_TAIL, has_light_tail, pareto_k
from .._measure.claim import Claim, refitted, taken
from .._measure.found import MATTERS
from .._mixture import Density
from .._model.target import Points
from .._random import Key, fold
from .._record import Record
from .._tree import PyTree
from .surface import Surface, height_of

LANES = 256  # draws in a batch, all from one peak
_BATCHES = 32  # that are drawn at once
_FITTING_ROUNDS, EFFICIENT = 5, 0.3
_EACH_ERROR = 0.03  # the most for any one peak, however light
# With an open tail, the mean weight is usually too low by up to this many of its own errors.
_UNSEEN = 3
_MOST_DRAWS, _ATTEMPTS = 2**19, 3


class Draws(NamedTuple):
    """Batches along the leading axis. A weight is 0 outside what the batch's peak claims."""

    points: Points  # flat, as the surface gives them
    position: Array  # (batches, size, LANES)
    log_weights: Array  # capped
    log_uncapped: Array


def draw(surface: Surface, claim: Claim, key: Key, peaks: PyTree) -> Draws:
    """One batch for each entry of `peaks`."""
    xp, count = namespace(key), len(peaks)
    groups = (peaks[start : start + _BATCHES] for start in range(0, count, _BATCHES))
    parts = [taken(claim.peaks, rows).draw(fold(key, i), LANES) for i, rows in enumerate(groups)]
    x = xp.concatenate(parts)
    points = surface.points(xp.concatenate(list(x), axis=1))
    weights = claim.log_weights(points.position, height_of(points), np.repeat(peaks, LANES))
    return Draws(points, x, *(each.reshape(count, LANES) for each in weights))


def mean_and_efficiency(log_weights: PyTree) -> tuple[Array, Array]:
    """For each row: ln of the mean weight, and the effective share of the draws."""
    xp = namespace(log_weights)
    top = log_weights.max(axis=1).clip(np.finfo(log_weights.dtype).min)
    weights = xp.exp(log_weights - top[:, None])
    mean = weights.mean(axis=1)
    return top + xp.log(mean), mean**2 / (weights**2).mean(axis=1).clip(1e-30)


def try_out(
    surface: Surface, claim: Claim, key: Key, peaks: np.ndarray
) -> tuple[Array, Array, Density]:
    """The evidence of each of `peaks`, the efficiency of its draws, and a better fit."""
    xp, space = namespace(key), surface.space
    batches = 1 + space.dim // 8
    draws = draw(surface, claim, key, np.repeat(peaks, batches))
    log_weights = draws.log_uncapped.reshape(len(peaks), -1)
    x = xp.moveaxis(draws.position.reshape(len(peaks), batches, space.size, LANES), 1, 2)
    better = refitted(taken(claim.peaks, peaks), x.reshape(len(peaks), space.size, -1), log_weights)
    return *mean_and_efficiency(log_weights), better


def fit(surface: Surface, claim: Claim, key: Key, peaks: np.ndarray) -> tuple[Claim, np.ndarray]:
    """The claim with `peaks` refitted until their draws are efficient, and how efficient."""
    efficiency, claim = np.ones(len(claim.log_z)), jax.tree.map(np.array, claim)
    for round_ in range(_FITTING_ROUNDS):
        log_z, found, better = try_out(surface, claim, fold(key, round_), peaks)
        claim.log_z[peaks], efficiency[peaks] = log_z, found  # type: ignore[index]
        is_poor = (found < EFFICIENT) & (log_z > -np.inf)
        if not is_poor.any() or round_ == _FITTING_ROUNDS - 1:
            break
        peaks = peaks[is_poor]
        for old, new in zip(claim.peaks.components, better.components, strict=True):
            old[peaks] = new[is_poor]  # type: ignore[index]
    return claim, efficiency


def measure(
    surface: Surface,
    claim: Claim,
    key: Key,
    efficiency: np.ndarray,
    shares: np.ndarray,
    error: float,
    ess: float,
) -> tuple[Record, np.ndarray, np.ndarray, np.ndarray]:
    """Fresh draws, enough for `error` and `ess` in the whole, of which the peaks hold `shares`.

    Returns:
        The draws that have weight, with their peak for a thread, and their ln evidence. Then, for
        each peak, the number drawn, and the share that its cap or its draws left out: inf if it
        can't be told.
    """
    spread = np.sqrt(1 / efficiency.clip(1e-4) - 0.9)
    counts = np.maximum(shares * spread * (shares @ spread) / error**2, (spread / _EACH_ERROR) ** 2)
    counts = np.maximum(counts, ess * shares * (1 + spread**2))
    most = _MOST_DRAWS + 4 * ess + 4 / error**2
    for attempt in range(_ATTEMPTS):
        counts *= min(most / counts.sum(), 1)
        peaks = np.repeat(np.arange(len(counts)), np.ceil(counts / LANES).astype(int).clip(2))
        draws = draw(surface, claim, fold(key, attempt), peaks)
        cut = np.array([_cut(*(w[peaks == k] for w in draws[2:])) for k in range(len(counts))])
        # A tail that looks heavy in a few draws may be seen to its end in more.
        is_doubtful = (cut == np.inf) & (shares > MATTERS)
        if not is_doubtful.any():
            break
        counts[is_doubtful] *= 6
    counts = LANES * np.bincount(peaks)
    log_terms = np.ravel(draws.log_weights - np.log(counts[peaks])[:, None])
    rows = np.flatnonzero(log_terms > -np.inf)
    return (
        Record.of_draws(draws.points, np.repeat(peaks, LANES)).take(rows),
        log_terms[rows],
        counts,
        cut,
    )


def _cut(capped: PyTree, whole: PyTree) -> float:
    log_z, efficiency = mean_and_efficiency(np.stack([capped.ravel(), whole.ravel()]))
    k = pareto_k(np.exp(whole.ravel() - whole.max()))
    is_sound = has_light_tail(k, efficiency[1] * whole.size)
    unseen = _UNSEEN * (k > OPEN_TAIL) * np.sqrt(max(1 / efficiency[1] - 1, 0) / whole.size)
    return float(np.expm1(log_z[1] - log_z[0]) + unseen) if is_sound else np.inf
