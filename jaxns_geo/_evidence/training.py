"""The next mixture, from all that earlier epochs and the record have shown. On the host."""

import math

import jax
import numpy as np
import scipy

from .._core.random import Key, fold
from .._core.record import effective_size
from .._core.tree import PyTree
from .._density import factored
from .._density.mixture import LEAST_SHARE, Mixture, Patched
from .._density.peaks import Peaks, Valley, refitted, taken
from .._density.protocol import Density
from .._density.sets import SetDensity
from .._density.straightening import Bent
from ..spaces._box import Box
from . import set_training
from .epoch import Epoch
from .pool import Pool

_FIT_POINTS = 4096  # for each 16 dimensions
_EXAMINED_POINTS = 2**16  # for the mass that a straightened density misses
_LOG_MISSED = math.log(16)  # the weight from which a point counts as missed
_WORTH_A_PATCH, _WORTH_A_PATCH_IF_BENT = 0.05, 1e-3  # of the mass
_SHARE_ROUNDS = 8  # of expectation–maximisation


def trained_bulk(box: Box, key: Key, pool: Pool, mixture: Mixture, log_z: float) -> Density:
    """It is fitted to the share of the posterior that the peaks leave to it.

    The peaks of like components differ in one or two of those, and are alike in the rest. So their
    bulk is fitted to them all: what any one shows of the rest then covers the flanks of each.
    """
    if isinstance(mixture.bulk, SetDensity):
        return set_training.fitted(box, key, pool, log_z, mixture.bulk, _fitted)
    if mixture.bulk_share <= LEAST_SHARE:
        return mixture.bulk
    if mixture.peaks:
        pool = pool.thinned(4 * _fit_points(box))
        pool = pool.part(np.asarray(mixture.account(pool.position).bulk_share))
    return _fitted(box, key, pool, log_z, mixture.bulk)


def _fit_points(box: Box) -> int:
    return _FIT_POINTS * math.ceil(box.space.dim / 16)


def _fitted(box: Box, key: Key, pool: Pool, log_z: float, latest: Density) -> Density:
    """With a patch, if it misses much. A valley's is worth having for far less.

    Polynomials fail abruptly where their points thin out, so no stray draw would show its ends.
    """
    main, patch = latest if isinstance(latest, Patched) else (latest, latest)
    main = _chosen(box, key, pool, log_z, main)
    is_bent = isinstance(main, Bent)
    pool = pool.thinned(_EXAMINED_POINTS if is_bent else _FIT_POINTS // 2)
    log_weights = pool.height - log_z - main.log_density(pool.position)
    missed = scipy.special.expit(2 * (log_weights - _LOG_MISSED))
    if pool.weights @ missed < (_WORTH_A_PATCH_IF_BENT if is_bent else _WORTH_A_PATCH):
        return main
    pool = pool.part(missed).thinned(_FIT_POINTS // 2)
    return Patched(main, _chosen(box, fold(key, 1 << 16), pool, log_z, patch))


def _chosen(box: Box, key: Key, pool: Pool, log_z: float, latest: Density) -> Density:
    # A straightening has many coefficients.
    pool = pool.thinned(_fit_points(box) * (2 if isinstance(latest, Bent) else 1)).levelled()
    ess = min(pool.independent, effective_size(pool.weights))
    return factored.fit(box, key, pool.position, pool.height - log_z, pool.weights, ess, latest)


def trained_peaks(box: Box, key: Key, epoch: Epoch) -> Peaks | None:
    """Each with the evidence that its rim held, and moved towards the draws that it explains."""
    mixture = epoch.bridge.mixture
    if not (peaks := mixture.peaks):
        return None
    draws, log_weights = epoch.draws
    x = draws.position.T
    account: PyTree = mixture.account(x)
    order = np.argsort(account.owner, stable=True)
    groups = np.split(order, np.searchsorted(account.owner[order], range(1, len(peaks.log_z))))
    log_z: PyTree = np.array(peaks.log_z)
    each, valleys = [], dict(peaks.valleys)
    for index, rows in enumerate(groups):
        peak = taken(peaks.students, [index])
        inside = rows[account.is_inside[rows]]
        rows = inside if peaks.is_faint[index] else rows
        if len(inside) > 2 * len(x):
            log_sum = np.logaddexp.reduce(log_weights[inside])
            log_z[index] = log_sum + epoch.bridge.log_scale - math.log(epoch.count)
            log_own = log_weights[rows] + np.log1p(-account.bulk_share[rows].clip(max=1 - 1e-6))
            own_x = peaks.entered(index, x[:, rows])
            if index in valleys:
                weights = np.exp(log_own - np.logaddexp.reduce(log_own))
                heights = (draws.log_likelihood + draws.log_prior)[rows]
                own = Pool(own_x, heights, weights, len(rows))
                density = _fitted(box, key, own, log_z[index], valleys[index].density)
                valleys[index] = Valley.of(density, own.thinned(_FIT_POINTS).position)
            else:
                peak = refitted(peak, own_x, log_own)
        each.append(peak)
    shapes = jax.tree.map(lambda *x: np.concatenate(x), *each)
    return peaks._replace(students=shapes, log_z=log_z, valleys=valleys)


def with_new_peaks(pool: Pool, peaks: Peaks, is_new: np.ndarray, log_z: float) -> float:
    """A guess of the whole, to which each new peak adds what the pool lacks of it."""
    pool = pool.thinned(_FIT_POINTS // 4)
    pooled = peaks.at(pool.position)
    shares = np.bincount(pooled.owner, pooled.is_inside * pool.weights, len(is_new))
    had = np.exp(np.log(shares) + log_z - peaks.log_z).clip(max=1)
    return float(np.logaddexp.reduce((peaks.log_z + np.log1p(-had))[is_new], initial=log_z))


def bulk_share(pool: Pool, bulk: Density, peaks: Peaks, log_pooled: float, log_z: float) -> float:
    """The one that fits the pool best, whose evidence is `log_pooled` of the whole `log_z`.

    The pool's dead points lack the lost peaks, so those get no less than they weigh, unless the
    bulk is fitted to them too.
    """
    pool = pool.thinned(_FIT_POINTS // 4)
    log_ratio = peaks.at(pool.position).log_density - bulk.log_density(pool.position)
    ratio, share = np.exp(np.nan_to_num(log_ratio).clip(max=30)), 0.5
    for _ in range(_SHARE_ROUNDS):
        share = pool.weights @ (share / (share + (1 - share) * ratio + 1e-30))
    lost = np.exp(peaks.log_z - log_z) @ peaks.is_lost
    room = max(1 - lost, isinstance(bulk, SetDensity) / 2)
    share = min(share * math.exp(log_pooled - log_z), room)
    return float(np.clip(share, LEAST_SHARE, 1 - LEAST_SHARE))
