"""The importance sampler on the host: when to draw more, and when to begin a new epoch."""

import math
from typing import NamedTuple

import jax
import numpy as np

from .._core.random import Key, fold
from .._core.record import Record
from .._density.mixture import Mixture
from .._density.opened import Opened
from .._density.peaks import MATTERS, Peaks, taken
from .._density.protocol import Density
from .._density.sets import SetDensity
from .._discover.census import Census
from .._discover.effort import LOG_UNCOVERED
from .._nested import checks
from .._nested.division import Division, first_fit
from .._nested.meter import Meter
from .._nested.posterior import HELD_OUT
from .._sets.quotient import Quotient
from . import training, verdict
from .bridge import NESTED_WORTH, OPEN_TAIL, Bridge
from .epoch import Epoch
from .measurement import Measurement
from .pool import Pool

_WORTH_A_FIT = 3  # an epoch that would need this many times its draws gives way to a new one
# An epoch has this many times the draws of the last, while fits improve by a quarter, and after.
_GROWTH, _STALE_GROWTH, _IMPROVED = 2, 6, 0.75
_CLOSE = 0.4  # a variance of the weights that is not worth the time of a fit
_NEAR_THE_CAP = 1 / 8  # typical weights this high were scaled by far too low a guess of ln Z
_NECK_LAG = 9.0  # chains lag in a funnel's neck though they mix well on average
_MOST_CHASED = 2**16  # draws, for the sake of an open tail alone
_MOST_DRAWS = 2**25


class Goal(NamedTuple):
    error: float
    ess: float
    least: float  # draws in the last epoch
    most: float  # in all the epochs since the record or the search last showed more
    is_binding: bool  # whether the user asked for it. Then `most` holds only if draws can't help.


class Sampler:
    """It keeps every epoch, and the peaks as they have been fitted so far."""

    def __init__(
        self, meter: Meter, key: Key, record: Record, lag: float, may_lag: bool, quotient: Quotient
    ) -> None:
        self._meter, self._key = meter, key
        self._quotient = quotient
        self.epochs: list[Epoch] = []
        self._names = np.zeros(0, int)  # of the mixture's peaks
        self._is_patch = np.zeros(0, bool)  # whether each is on a ridge
        self._was_poor = self._was_open = False
        self._first_pooled = 0
        self._highest = -math.inf  # ln L, at the peaks and the draws
        self._rounds = 0  # of the search, when the latest epoch was frozen
        self.take_record(record, meter.setup.num_live, lag, may_lag)

    def take_record(self, record: Record, num_live: int, lag: float, may_lag: bool) -> None:
        """A record that has grown may know modes that the mixture doesn't, so it starts again.

        `lag` is how many times too short its chains were.
        """
        space = self._meter.setup.target.space
        self.record = record
        self.division = Division.of(record, num_live, space.dim, may_lag)
        self._num_live = num_live
        self._first_on_record = len(self.epochs)
        self._first_charged = len(self.epochs)  # to the goal's most draws
        self._has_neck = checks.has_neck(record, space.dim)
        self._was_poor |= self._has_neck
        self._lag = max(lag, _NECK_LAG * self._has_neck)
        self._first_bulk: Density | None = None

    @property
    def own_epochs(self) -> list[Epoch]:
        """Those on the present record."""
        return self.epochs[self._first_on_record :]

    @property
    def mixture(self) -> Mixture:
        if self.own_epochs:
            return self.epochs[-1].bridge.mixture
        if not self._first_bulk:
            self._first_bulk = self._first_fit()
        return Mixture(self._first_bulk)

    def _first_fit(self) -> Density:
        box = self._meter.setup.target.prior._box
        if not self._quotient.labellings:
            return Opened(first_fit(box.space, self._num_live, self._key, self.division.seen))
        blank = Mixture(SetDensity(self._quotient.labellings, self._quotient.parkings, []))
        pool = Pool.of([], self.division)
        return training.trained_bulk(box, self._key, pool, blank, self.record.log_z)

    @property
    def log_z(self) -> float:
        """The best guess."""
        for epoch in self.own_epochs[-1:]:
            if epoch.estimate.error < 1:
                return float(epoch.estimate.log_z)
        return self.record.log_z

    @property
    def error(self) -> float:
        """That of the latest draws."""
        return float(self.epochs[-1].estimate.error)

    @property
    def num_lost(self) -> int:
        """The peaks that matter, and that the record has lost."""
        peaks = self.mixture.peaks
        return int(peaks.lost_that_matter(self.log_z).sum()) if peaks else 0

    @property
    def is_stale(self) -> bool:
        """Whether the latest fit was hardly better than the one before."""
        spreads = [float(epoch.estimate.spread) for epoch in self.own_epochs[-2:]]
        return len(spreads) == 2 and 1 + spreads[1] > _IMPROVED * (1 + spreads[0])

    def pool(self) -> Pool:
        return Pool.of(
            [each for each in self.epochs[self._first_pooled :] if each.count], self.division
        )

    def is_behind(self, census: Census | None) -> bool:
        """Whether the latest epoch was frozen before something that has been learnt since."""
        names = census.finds.name if census and census.finds else self._names[:0]
        if not (self.own_epochs and np.array_equal(self._names, names)):
            return True
        bridge = self.epochs[-1].bridge
        if self.log_z - bridge.log_scale > math.log(_NEAR_THE_CAP * bridge.cap):
            return True
        return bool(census and census.rounds > self._rounds and self._has_strays(census))

    def leaves_a_gap(self, census: Census | None) -> bool:
        """Whether climbs have shown mass that the draws don't reach, though the fit seems good.

        One that was poor has been widened, and its tail has been watched.
        """
        return bool(self.own_epochs) and not self._was_poor and self._has_strays(census)

    def is_short_of(self, goal: Goal) -> bool:
        """Whether more draws are wanted, and allowed."""
        return min(self._needed(goal) - self.epochs[-1].count, self._room(goal)) > 0

    def wants_a_fit(self, goal: Goal) -> bool:
        """Whether a better mixture may save more than the latest epoch's draws are worth."""
        latest = self.epochs[-1]
        is_short = min(self._needed(goal), self._room(goal)) > _WORTH_A_FIT * latest.count
        is_close = latest.estimate.spread < _CLOSE and latest.estimate.error < 2 * goal.error
        return is_short and (self._is_open() or not is_close)

    def draw_more(self, goal: Goal, census: Census | None) -> None:
        latest = self.epochs[-1]
        needed, room = self._needed(goal), self._room(goal)
        if not self.wants_a_fit(goal):
            return latest.draw(self._meter, self._in_blocks(min(needed, latest.count + room)))
        planned = min(needed, room, (_STALE_GROWTH if self.is_stale else _GROWTH) * latest.count)
        self.begin_epoch(goal, census, planned)

    def begin_epoch(self, goal: Goal, census: Census | None, planned: float = 0) -> None:
        """Fit the mixture again, freeze it, and draw."""
        key = fold(self._key, 1 + len(self.epochs))
        mixture, log_z = self._trained(fold(key, 0), census)
        if census:
            if self.is_behind(census):  # or a late find might be left with too few draws
                self._first_charged = len(self.epochs)
            self._take_note(census, mixture, log_z)
        for epoch in self.epochs[-1:]:
            self._highest = epoch.draws[0].log_likelihood.max(initial=self._highest)
        highest = max(self._highest, self.record.log_likelihood[-1])
        block = self._meter.setup.plan.sizes.block_draws
        count = self._in_blocks(max(planned, 2 * block, 32 * len(self._names)))
        bridge = Bridge.frozen(mixture, self.division, log_z, max(count, goal.least), highest)
        epoch = Epoch(bridge, self.division, self.record, fold(key, 1), count, 4 * goal.ess)
        self.epochs.append(epoch)
        epoch.draw(self._meter, count)
        self._was_open |= self._is_open()
        self._was_poor |= mixture.is_curved or epoch.is_poor
        # Among like components a gap is watched by the draws, as a full descent is so much dearer.
        self._was_poor |= bool(self._quotient.labellings) and self._has_strays(census)

    def fault(self) -> int:
        epoch = self.epochs[-1]
        return int(verdict.fault(epoch.estimate, epoch.bridge, self.division, self.num_lost > 0))

    def measurement(self, is_needed: bool) -> Measurement | None:
        """From the latest epoch that has any draws."""
        if not (drawn := [epoch for epoch in self.own_epochs if epoch.count]):
            return None
        epoch = drawn[-1]
        estimate = epoch.estimate
        if self._was_open or self._has_lost_ridge(epoch.bridge.mixture, self.log_z):
            # A piece at a valley's end may have had no nested sample, and so no draw either.
            rarest = self._lag * HELD_OUT / (NESTED_WORTH * self.division.held_ess)
            estimate = estimate._replace(from_unseen=estimate.from_unseen + rarest**2)
        parts = epoch.bridge, estimate, epoch.division, epoch.dead_weights, *epoch.draws
        has_lost = self.num_lost > 0
        return Measurement.of_draws(*parts, has_lost, is_needed or has_lost)

    def _needed(self, goal: Goal) -> float:
        """Draws in all, were they like those of the latest epoch."""
        latest = self.epochs[-1]
        estimate = latest.estimate
        if not goal.is_binding:  # draws hardly reduce the allowance, so it may be twice the goal
            estimate = estimate._replace(from_unseen=estimate.from_unseen / 4)
        needed = [goal.least, float(verdict.draws_needed(estimate, goal.error))]
        needed += [1.02 * latest.count * goal.ess / max(latest.ess, 1)] * (latest.ess < goal.ess)
        # Only a better fit, or a higher cap, cures the other parts of the error.
        is_rough = estimate.error > goal.error and estimate.from_draws < estimate.error**2 / 2
        is_open = self._is_open() or verdict.has_a_hole(latest.estimate)
        if is_rough or (is_open and latest.count < _MOST_CHASED):
            needed.append((_WORTH_A_FIT + 1) * latest.count)
        return max(needed)

    def _is_open(self) -> bool:
        """After a poor fit, an open tail means that the posterior goes on beyond the draws."""
        return bool(self._was_poor and self.epochs[-1].estimate.pareto_k > OPEN_TAIL)

    def _room(self, goal: Goal) -> float:
        estimate = self.epochs[-1].estimate
        can_help = self.fault() == verdict.SOUND and estimate.from_record < goal.error**2 / 2
        most = _MOST_DRAWS if goal.is_binding and can_help else goal.most
        return most - sum(epoch.count for epoch in self.epochs[self._first_charged :])

    def _has_strays(self, census: Census | None) -> bool:
        """Draws would measure one that is lighter than the cap."""
        return len(self._strays(census, math.log(self.epochs[-1].bridge.cap))[1]) > 0

    def _strays(self, census: Census | None, log_weight: float) -> tuple[np.ndarray, np.ndarray]:
        """The climbs' landings that would weigh more than this, with any new peaks drawn too."""
        if not (census and len(census.landings[1])):
            return np.zeros((self._meter.setup.target.space.size, 0)), np.zeros(0)
        x, height = census.landings
        expected = self.log_z + self.mixture.log_density(x)
        if census.finds:
            expected = np.logaddexp(expected, census.log_z + census.peaks.at(x).log_density)
        is_stray = height > expected + log_weight
        return x[:, is_stray], height[is_stray]

    def _in_blocks(self, count: float) -> int:
        block = self._meter.setup.plan.sizes.block_draws
        return block * math.ceil(count / block)

    def _trained(self, key: Key, census: Census | None) -> tuple[Mixture, float]:
        """The next mixture, and a guess of ln Z."""
        finds = census.finds if census else None
        if not (self.epochs or finds):
            return self.mixture, self.log_z
        pool, bulk = self.pool(), self.mixture.bulk
        x, height = self._strays(census, LOG_UNCOVERED)
        has_new_peaks = finds and not np.isin(finds.name, self._names).all()
        # New peaks may be all that was lacking, and a fit takes longer than the draws that tell.
        if self.epochs and (len(height) or not has_new_peaks or not self.own_epochs):
            wide = pool.widened(self.record, self.division) if self._was_poor else pool
            wide = wide.joined(x, height, np.ones(len(height)))
            box = self._meter.setup.target.prior._box
            bulk = training.trained_bulk(box, key, wide, self.mixture, self.log_z)
        if not (census and finds):
            return Mixture(bulk), self.log_z

        is_new = ~np.isin(finds.name, self._names)
        students, local, valleys = self._latest_peaks(key, census, is_new)
        peaks = Peaks.of(students, local, self.log_z, valleys, census.frames)
        whole = training.with_new_peaks(pool, peaks, is_new, self.log_z)
        peaks = Peaks.of(students, local, whole, valleys, census.frames)
        peaks = peaks.beside_record(self.record, whole)
        share = training.bulk_share(pool, bulk, peaks, self.log_z, whole)
        share = min(share, 0.5) if census.wants_faint else share
        return Mixture(bulk, peaks, share), whole

    def _has_lost_ridge(self, mixture: Mixture, log_z: float) -> bool:
        """Whether the record lacks a piece of one. Its patches may not cover all of that.

        Laplace's method overrates a patch, so this is asked again once draws have weighed it.
        """
        peaks = mixture.peaks
        return bool(peaks and np.any(peaks.lost_that_matter(log_z) & self._is_patch))

    def _take_note(self, census: Census, mixture: Mixture, log_z: float) -> None:
        """Of what the search has found, once a mixture has it."""
        names = census.finds.name if census.finds else self._names[:0]
        self._is_patch = ~census.finds.is_peaked if census.finds else self._is_patch[:0]
        is_new = ~np.isin(names, self._names)
        if is_new.any():  # earlier draws may lack them
            self._first_pooled = len(self.epochs)
        if census.shares[is_new].sum() > MATTERS:  # and so have seemed poor
            self._was_open = False
            self._was_poor = self._has_neck or self._has_lost_ridge(mixture, log_z)
        self._names, self._rounds = names, census.rounds
        summits = census.summit_of_finds()
        tops = summits.height - self._meter.setup.target.prior.log_density(summits.position)
        self._highest = tops[np.isfinite(tops)].max(initial=self._highest)

    def _latest_peaks(self, key: Key, census: Census, is_new: np.ndarray) -> tuple:
        """The shape and the evidence of each: Laplace's for a new one, and else as trained."""
        finds = census.finds
        assert finds
        box = self._meter.setup.target.prior._box
        if is_new.all() or not (trained := training.trained_peaks(box, key, self.epochs[-1])):
            return finds.shapes, finds.log_z, census.valleys
        order = np.argsort(self._names)
        rows = order[np.searchsorted(self._names[order], finds.name).clip(max=len(order) - 1)]
        old = taken(trained.students, rows), trained.log_z[rows]
        new = finds.shapes, finds.log_z
        valleys = {
            row: valley if is_new[row] else trained.valleys.get(rows[row], valley)
            for row, valley in census.valleys.items()
        }
        return *jax.tree.map(lambda a, b: np.where(is_new, a.T, b.T).T, new, old), valleys
