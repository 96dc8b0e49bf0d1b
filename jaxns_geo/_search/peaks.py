"""From the summits to the peaks that matter."""

import math
from dataclasses import dataclass, field, replace

import jax
import numpy as np

from .._measure import errors
from .._measure.bridge import DISAGREEMENT
from .._measure.claim import Claim, peaks_of, taken
from .._measure.densities import Factored
from .._measure.found import MATTERS, stands_apart
from .._mixture import Density
from .._modes.peaks import DEPTH
from .._random import Key, fold
from .._record import resample
from .._result.run import Run
from .._tree import PyTree, float_type
from . import weigh
from .laplace import laplace
from .summits import Summits
from .surface import Surface

MOST_PEAKS = 384
_GROUP = 8  # peaks that get Laplace's estimate at once. Lower ones follow only if one matters.
_POSTERIOR_POINTS, _NEAREST = 2048, 32
UNFITTED = 2.0  # a lone summit is examined if it is this many times higher than the fit
_UNDRAWN = 6.0  # and any summit, beside refinement, whose draws measure those with a smaller ratio
# The live points are short of a peak if their estimate is this many nats too low, and this many
# errors. With under a quarter of its evidence, they have missed it.
_SHORTFALL, _ERRORS, _MISSED = 0.4, 3.0, math.log(4)
_SURELY_SEEN, _WEIGHTY = 6, 0.005  # samples that a mode should have had; its share of the evidence
_TRUSTED = 0.05  # the efficiency below which an estimate is discounted
_ROUGHNESS = 0.05  # of a first estimate from the draws
_TWIN = 3.0  # nats: one fit this close to another's top is of the same peak


@dataclass
class Peaks:
    """Those that are to have draws of their own. Each list has an entry for each."""

    surface: Surface
    run: Run  # with the best posterior so far
    rest: Density  # fitted to the record's posterior
    latest: Factored | None  # that refinement drew from. With none, no summit is examined.
    scale: PyTree  # (dim,): the width of the prior
    wants_faint: bool
    claim: Claim | None = None
    efficiency: np.ndarray = field(default_factory=lambda: np.zeros(0))
    live_log_z: np.ndarray = field(default_factory=lambda: np.zeros(0))  # what the record has there
    neighbour: list[np.ndarray] = field(default_factory=list)
    _is_short: bool = False  # whether the live points are, of any peak

    def __post_init__(self) -> None:
        self._compare_with(self.run)
        self._matters = min(MATTERS, max(self._error / 2, MATTERS / 4))

    def _compare_with(self, run: Run) -> None:
        samples, (self.log_z, self._error) = run.posterior, run.estimate
        self._compared = run
        # A mode that refinement knows only from dead points is measured no better than they can.
        weights = samples.weights * (~samples.is_dead if run.has_draws else 1)
        self._posterior = samples.points.take(resample(weights, _POSTERIOR_POINTS))
        self._seen = min(samples.ess, _POSTERIOR_POINTS)
        # Whatever is lower than nearly all of the posterior can hold no more than that does.
        self.lowest = (self._posterior.log_likelihood + self._posterior.log_prior).min()
        if not run.has_draws:
            # The bootstrap's error grows with the very drift of the modes that is looked for here.
            self._error = errors.log_z_errors(run.record)["shrinkage"]

    def __len__(self) -> int:
        return len(self.efficiency)

    @property
    def log_shares(self) -> np.ndarray:
        """Of the whole evidence, roughly."""
        return np.asarray(self.claim.log_z) - self._log_z() if self.claim else np.zeros(0)

    @property
    def is_missed(self) -> np.ndarray:
        log_shares = self.log_shares
        is_missed = self.live_log_z < log_shares + self._log_z() - _MISSED
        return is_missed & (log_shares > math.log(MATTERS))

    @property
    def is_lost(self) -> np.ndarray:
        """Missed by more than chance. Of hundreds of light modes, a few get no sample anyway."""
        expected = np.exp(self.log_shares) * self._seen
        return self.is_missed & ((expected > _SURELY_SEEN) | (self.log_shares > math.log(_WEIGHTY)))

    @property
    def is_disputed(self) -> bool:
        """Whether the draws and the live points differ on nearly all the peaks that both have.

        Losing some modes leaves the others a little too heavy, so that way the limit is wider.
        """
        assert self.claim
        gaps, shares = self.claim.log_z - self.live_log_z, np.exp(self.live_log_z - self.log_z)
        if shares.sum() < 0.5:
            return False
        order = np.argsort(gaps)
        low, *_, high = gaps[order[resample(shares[order], 5)]]
        limit = DISAGREEMENT * math.hypot(errors.log_z_error(self.run.record), _ROUGHNESS)
        return bool(low > limit or high < -limit - 1)

    def _log_z(self) -> float:
        if not self.claim:
            return self.log_z
        unclaimed = max(1 - np.exp(self.live_log_z - self.log_z).sum(), 1e-9)
        return np.logaddexp.reduce(self.claim.log_z, initial=self.log_z + math.log(unclaimed))

    def examine(self, summits: Summits, new: np.ndarray, key: Key) -> None:
        """Adopt those of the `new` summits that need draws of their own.

        Once the live points are short of one, all that suit importance sampling are adopted. To
        leave them only the modes in which they had been lucky would bias their estimate.
        """
        was_short = self._is_short
        self._examine_down(summits, new, fold(key, 0))
        if self.claim and self._compared.has_draws:
            # Refinement starts again beside found peaks, and may not find by luck what it had.
            self._compare_with(replace(self.run, refinement=None))
            self.claim = self.claim._replace(log_z_rest=float_type().type(self.log_z))
            self._is_wanted(len(self), is_rough=False)
        if self._is_short and not was_short:
            self._examine_down(summits, np.arange(len(summits.height)), fold(key, 1))

    def _examine_down(self, summits: Summits, rows: np.ndarray, key: Key) -> None:
        if not (len(rows) and self.latest):
            return
        x: PyTree = summits.position[:, rows]
        if not self.wants_faint:
            is_wanted = summits.height[rows] > self.lowest
            if self._compared.has_draws:
                excess = summits.height[rows] - self.log_z - self.latest.log_density(x)
                is_wanted &= ~(excess < math.log(_UNDRAWN))
            elif np.sum(summits.height > self.lowest) == 1:
                excess = summits.height[rows] - self.log_z - self.rest.log_density(x)
                is_wanted &= excess > math.log(UNFITTED)
            x = x[:, is_wanted]
        if self.claim:
            x = x[:, ~(x.T[:, None] == self.summits()[None]).all(axis=2).any(axis=1)]
        for start in range(0, x.shape[1], _GROUP):
            if len(self) >= MOST_PEAKS:
                break
            matters = self._examine(x[:, start : start + _GROUP], fold(key, start))
            if not (matters or self.wants_faint):
                break

    def _examine(self, x: PyTree, key: Key) -> bool:
        """Returns whether any of these summits matters."""
        shapes = laplace(self.surface, x, self.scale)
        is_sound = np.isfinite(shapes.log_z) & np.isfinite(shapes.root).all(axis=(1, 2))
        is_heavy = is_sound & (shapes.log_z > self._log_z() + self._least(is_rough=True))
        rows = np.flatnonzero(is_heavy | (is_sound & self.wants_faint))
        if not len(rows):
            return False
        new, log_z = (
            peaks_of(self.surface.space, *(p[rows] for p in shapes[:3])),
            shapes.log_z[rows],
        )
        first = len(self)
        if self.claim:
            new, log_z = jax.tree.map(lambda *p: np.concatenate(p), self.claim[:2], (new, log_z))
        self.claim = Claim(new, log_z, self.rest, float_type().type(self.log_z))
        self.efficiency = np.append(self.efficiency, np.ones(len(rows)))
        self.neighbour += list(self._neighbours(np.arange(first, len(self))))
        self._keep(self._is_wanted(first, is_rough=True) & ~self._is_twin(first))
        if len(self) > first:
            self.claim, found = weigh.fit(
                self.surface, self.claim, key, np.arange(first, len(self))
            )
            self.efficiency[first:] = found[first:]
            self._keep(self._is_wanted(first, is_rough=False))
        return bool(np.any(shapes.log_z[is_sound] > self._log_z() + math.log(MATTERS)))

    def _least(self, is_rough: bool) -> float:
        """ln of the share that matters. Laplace's estimate may fall well short, on every axis."""
        return math.log(self._matters) - is_rough * (1 + self.surface.space.dim / 2)

    def _is_wanted(self, first: int, is_rough: bool) -> np.ndarray:
        """Which of the peaks from `first` on to keep, by Laplace's estimate or a better one."""
        assert self.claim
        log_z = np.asarray(self.claim.log_z)
        x: PyTree = self._posterior.position.T
        peak, is_claimed, _ = self.claim.owned(x)
        share = np.bincount(peak[is_claimed], minlength=len(self)) / _POSTERIOR_POINTS
        self.live_log_z = np.log(share) + self.log_z
        # On a ridge, a few huge weights can inflate the estimate of a piece that isn't missed.
        log_sure = np.log(np.minimum(self.efficiency / _TRUSTED, 1))
        expected = np.exp(log_z + log_sure - self.log_z) * self._seen
        error = np.sqrt(1 / expected + self._error**2)
        gap = -np.logaddexp(self.live_log_z - log_z - log_sure, -np.log(expected))
        is_short = gap > np.maximum(_SHORTFALL, _ERRORS * error) / (1 + is_rough)
        # Of hundreds of light modes, a few get no sample by chance, and the others make up for it.
        # They don't in refinement, which measures each of those that it has for what it is.
        is_apart = stands_apart(self.summits(), np.array(self.neighbour))
        refines = self.run.has_draws
        is_weighty = self.log_shares + log_sure > math.log(self._matters if refines else _WEIGHTY)
        is_short |= is_apart & (share == 0) & (is_weighty | is_rough)
        matters, is_new = self.log_shares > self._least(is_rough), np.arange(len(self)) >= first
        self._is_short |= not is_rough and bool(np.any(is_new & is_short & matters))
        # Nor can refinement be left a mode that it would know from a sample or two.
        is_scarce = refines & is_apart & (share * self._seen < _SURELY_SEEN)
        is_suited = self._is_short & ((self.efficiency > weigh.EFFICIENT) | is_scarce)
        is_wanted = (matters & (is_short | is_suited)) | (self.wants_faint & is_apart & ~matters)
        return ~is_new | (is_wanted & (log_z > -np.inf))

    def _is_twin(self, first: int) -> np.ndarray:
        assert self.claim
        peaks, parts = self.claim.peaks, self.claim.peaks.components
        tops = peaks.space.unchart(parts.centre[:, 0], parts.offset[:, 0])[..., 0].T
        log_q = peaks.log_density(tops[None])
        is_close = np.triu(log_q > log_q.diagonal()[None] - _TWIN - peaks.space.dim / 4, 1)
        return is_close.any(axis=0) & (np.arange(len(self)) >= first)

    def summits(self) -> np.ndarray:
        assert self.claim
        return np.asarray(self.claim.peaks.components.centre[:, 0, :, 0])

    def _neighbours(self, peaks: np.ndarray) -> np.ndarray:
        """For each, a good point of the record that no valley parts from it, or else its summit."""
        assert self.claim
        posterior, summits = self._posterior, self.summits()[peaks]
        x: PyTree = posterior.position.T
        near = taken(self.claim.peaks, peaks).log_density(x[None]).argsort(axis=1)[:, -_NEAREST:]
        heights, each = posterior.log_likelihood + posterior.log_prior, np.arange(len(peaks))
        best_near = near[each, heights[near].argmax(axis=1)]
        rows = np.stack([best_near, np.full(len(peaks), heights.argmax())])
        own: PyTree = summits.T
        lower = np.minimum(heights[rows], self.surface.heights(own)).ravel()
        dips = self.surface.dips(own[:, np.tile(each, 2)], x[:, rows.ravel()], lower).reshape(2, -1)
        is_joined = dips.min(axis=0) < DEPTH
        return np.where(is_joined[:, None], x.T[rows[dips.argmin(axis=0), each]], summits)

    def _keep(self, is_kept: np.ndarray) -> None:
        assert self.claim
        rows = np.flatnonzero(is_kept)
        claim = self.claim._replace(
            peaks=taken(self.claim.peaks, rows), log_z=self.claim.log_z[rows]
        )
        self.claim = claim if len(rows) else None
        self.efficiency, self.live_log_z = self.efficiency[rows], self.live_log_z[rows]
        self.neighbour = [self.neighbour[row] for row in rows]
