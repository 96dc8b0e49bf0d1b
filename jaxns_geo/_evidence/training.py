"""The next mixture, from all that earlier epochs and the record have shown. On the host."""

import math
from typing import NamedTuple

import jax
import numpy as np
import scipy

from .._core.random import Key, fold
from .._core.record import Record, effective_size, resample
from .._core.tree import PyTree
from .._density import factored
from .._density.mixture import LEAST_SHARE, Mixture, Patched
from .._density.peaks import Peaks, Valley, refitted, taken
from .._density.protocol import Density
from .._density.straightening import Bent
from .._nested.division import Division
from .._nested.posterior import Posterior
from ..spaces._box import Box
from .epoch import Epoch

_FIT_POINTS = 4096  # for each 16 dimensions
# Tails of a plain form miss the ends of a curved valley, and the neck of a funnel. Earlier and
# later contours had points there, so a share of what is fitted has this power of their weights.
_FLATTENING, _WIDER_SHARE = 0.25, 0.15
_HEAVIEST = 4  # times the mean weight of the points that are fitted
_EXAMINED_POINTS = 2**16  # for the mass that a straightened density misses
_LOG_MISSED = math.log(16)  # the weight from which a point counts as missed
_WORTH_A_PATCH, _WORTH_A_PATCH_IF_BENT = 0.05, 1e-3  # of the mass
_SHARE_ROUNDS = 8  # of expectation–maximisation


class Pool(NamedTuple):
    """Weighted samples of the posterior."""

    position: np.ndarray  # (size, samples)
    height: np.ndarray  # ln(L π)
    weights: np.ndarray  # they sum to one
    independent: float  # points among them, at most

    @classmethod
    def of(cls, epochs: list[Epoch], division: Division) -> "Pool":
        """Each epoch counts by its effective draws. The held-out dead points stay out."""
        seen: PyTree = division.seen
        fresh = np.nan_to_num([float(epoch.estimate.ess) for epoch in epochs])
        nested = 2 * float(division.held_ess)
        trust = fresh / (fresh.sum() + nested)
        dead_weights = seen.weights * (1 - trust.sum())
        parts = []
        for epoch, share in zip(epochs, trust, strict=True):
            draws, log_weights = epoch.draws
            weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))
            weights *= share * float(epoch.estimate.covered)
            parts.append((draws.position.T, draws.log_likelihood + draws.log_prior, weights))
        if epochs:
            handed = epochs[-1].bridge.at_record(seen, division.log_z).handed
            dead_weights += seen.weights * trust.sum() * handed
        parts.append((seen.position, seen.log_density.astype(float) + division.log_z, dead_weights))
        x, height, weights = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        return cls(
            x,
            height,
            weights / weights.sum(),
            sum(len(epoch.draws[1]) for epoch in epochs) + nested / 2,
        )

    def widened(self, record: Record, division: Division) -> "Pool":
        dead: PyTree = Posterior.of(record)
        wider = dead.weights**_FLATTENING * (dead.thread >= division.held.thread.max())
        return self.joined(dead.position, dead.log_density + record.log_z, wider)

    def joined(self, x: np.ndarray, height: np.ndarray, weights: np.ndarray) -> "Pool":
        """With points that show where more mass may be, and not how much."""
        if not len(weights):
            return self
        weights = np.append(self.weights, _WIDER_SHARE * weights / weights.sum())
        x, height = np.hstack([self.position, x]), np.append(self.height, height)
        return Pool(x, height, weights / weights.sum(), self.independent)

    def thinned(self, size: int) -> "Pool":
        rows, counts = np.unique(resample(self.weights, size), return_counts=True)
        return Pool(self.position[:, rows], self.height[rows], counts / size, self.independent)

    def part(self, shares: np.ndarray) -> "Pool":
        """With these shares of each point's mass, as a posterior of the same evidence."""
        shares = (shares + 1e-12) / (self.weights @ shares + 1e-12)
        return self._replace(height=self.height + np.log(shares), weights=self.weights * shares)

    def levelled(self) -> "Pool":
        """A few heavy points would leave too few effective ones for any but the plainest fit.

        With them cut down, a poor fit still moves towards them, in stages (Koblents & Míguez 2015).
        """
        weights = np.minimum(self.weights, _HEAVIEST / len(self.weights))
        return self._replace(weights=weights / weights.sum())


def trained_bulk(box: Box, key: Key, pool: Pool, mixture: Mixture, log_z: float) -> Density:
    """It is fitted to the share of the posterior that the peaks leave to it."""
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
            if index in valleys:
                weights = np.exp(log_own - np.logaddexp.reduce(log_own))
                heights = (draws.log_likelihood + draws.log_prior)[rows]
                own = Pool(x[:, rows], heights, weights, len(rows))
                density = _fitted(box, key, own, log_z[index], valleys[index].density)
                valleys[index] = Valley.of(density, own.thinned(_FIT_POINTS).position)
            else:
                peak = refitted(peak, x[:, rows], log_own)
        each.append(peak)
    students = jax.tree.map(lambda *x: np.concatenate(x), *each)
    return peaks._replace(students=students, log_z=log_z, valleys=valleys)


def with_new_peaks(pool: Pool, peaks: Peaks, is_new: np.ndarray, log_z: float) -> float:
    """A guess of the whole, to which each new peak adds what the pool lacks of it."""
    pool = pool.thinned(_FIT_POINTS // 4)
    pooled = peaks.at(pool.position)
    shares = np.bincount(pooled.owner, pooled.is_inside * pool.weights, len(is_new))
    had = np.exp(np.log(shares) + log_z - peaks.log_z).clip(max=1)
    return float(np.logaddexp.reduce((peaks.log_z + np.log1p(-had))[is_new], initial=log_z))


def bulk_share(pool: Pool, bulk: Density, peaks: Peaks, log_pooled: float, log_z: float) -> float:
    """The one that fits the pool best, whose evidence is `log_pooled` of the whole `log_z`.

    The pool's dead points lack the lost peaks, so those get no less than they weigh.
    """
    pool = pool.thinned(_FIT_POINTS // 4)
    log_ratio = peaks.at(pool.position).log_density - bulk.log_density(pool.position)
    ratio, share = np.exp(np.nan_to_num(log_ratio).clip(max=30)), 0.5
    for _ in range(_SHARE_ROUNDS):
        share = pool.weights @ (share / (share + (1 - share) * ratio + 1e-30))
    lost = np.exp(peaks.log_z - log_z) @ peaks.is_lost
    share = min(share * math.exp(log_pooled - log_z), 1 - lost)
    return float(np.clip(share, LEAST_SHARE, 1 - LEAST_SHARE))
