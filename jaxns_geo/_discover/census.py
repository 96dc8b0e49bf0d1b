"""The search on the host: rounds of climbs, and when another is due."""

import dataclasses
import math

import jax
import numpy as np
import scipy

from .._core.random import Key, fold
from .._core.record import Record
from .._core.tree import PyTree
from .._density import regression
from .._density.peaks import MATTERS
from .._modes.neighbours import spaced
from .._modes.peaks import DEPTH
from .._sets.relocation import Relocation
from . import effort, finds, starts
from .best_fits import MOST_TOPS, Search, best_fits
from .choices import Choices, Known
from .climb import FINE_GAIN, MOST_STEPS, Ends, Starts, climb
from .curvature import MOST_DENSE
from .effort import Effort
from .following import follow_valleys
from .laplace import MOST_SHAPED, laplace
from .starts import Landmarks
from .stock import Stock
from .summits import MOST_LANDMARKS, Summits
from .surface import Ruler, Surface

MOST_PEAKS = 2048
_MOST_SUMMITS = 2 * MOST_PEAKS  # on a rough surface, every climb has its own
_FEW_PEAKS = 8  # among more, a light descent has too few live points for each to be sure of it
_SCREENED_ROUNDS = 3  # later ones only add to the depth
_RELOCATED_SUMMITS, _MOST_NEW_OF_SETS = 4, 16  # in a round
_LEGS = 3  # times that a climb may go on from a new summit
_JOINED = 1024  # ends that are told apart at once
_PRIOR_DRAWS = 1024  # that show the prior's shape
_LANDING_LEVEL = 0.02  # a quantile of the posterior's heights
_MOST_LANDINGS = 2048


class Census(Stock):
    """Its `surface` is that of the user's own prior, whatever the change of model.

    Attributes:
        hints: points, (size, n), from which the first round also climbs.
        landings: where climbs first got as high as the posterior, and their heights. They fall on
            a valley's floor all along it, so they show ends that the live points never reached.
    """

    def __init__(
        self, surface: Surface, key: Key, num_starts: int, wants_faint: bool, relocation: Relocation
    ) -> None:
        super().__init__(surface, relocation.quotient, wants_faint)
        self._relocation = relocation
        self._key = key
        self._box = surface.target.prior._box
        self._num_starts = num_starts
        self._draws = surface.draw(fold(key, 0), _PRIOR_DRAWS)
        self._ruler = Ruler.of(surface.space, self._draws)
        self._widths = starts.widths(surface.space, self._draws)
        none = np.zeros(0, int)
        self.hints: PyTree = self._draws[:, :0]
        self.landings: PyTree = self.hints, self._draws[0, :0]
        self.rounds = self.screened = self.unscreened = 0
        self._is_lost = self._needed_climbs = none > 0  # for each peak
        self._examined = none  # names
        self._next_name = 0
        self._last_find = 0  # the unscreened climbs that it took
        self._has_too_many = False
        self._has_run_out = False  # whether any climb has, of steps
        self._is_winding = False  # whether any has needed several times the usual number

    @property
    def _num_high(self) -> float:
        """With those that no climb has hit yet."""
        return len(self.high.hits) + float(effort.num_unseen(self.high.hits))

    def unseen_share(self, measured_weight: float) -> float:
        """Of the evidence, in modes like those found that neither climbs nor draws have reached.

        The draws have measured modes of up to `measured_weight`, found or not.
        """
        if not self.finds:
            return 0.0
        rows = self._needed_climbs & (self.finds.log_weight > math.log(measured_weight))
        return float(effort.unseen_share(self.summit_of_finds().hits[rows], self.shares[rows]))

    @property
    def is_due(self) -> bool:
        """Whether another round may well find something."""
        if not self.rounds:
            return True
        telling, shares = self._telling()
        is_wanted = effort.are_seldom_hit(telling.hits, shares) or self.wants_faint
        has_patience = self.unscreened < effort.PATIENCE * self._last_find
        return bool(is_wanted and has_patience and self._has_room)

    def _weighed(self) -> tuple[Summits, np.ndarray]:
        """The summits that hold the evidence, with their shares of it.

        Those of like components are alike in volume, and too many and too skewed for Laplace's
        method to rank them. So their heights do.
        """
        if self.quotient.labellings and len((high := self.high).name):
            return high, scipy.special.softmax(high.height)
        return self.summit_of_finds(), self.shares

    def _telling(self) -> tuple[Summits, np.ndarray]:
        """The same, with no share for one whose like could not have been lost."""
        summits, shares = self._weighed()
        if self.quotient.labellings or not self.finds:
            return summits, shares
        # Live points keep a few heavy peaks surely, but many only by luck, and so too a small one
        # in a light descent.
        # A ridge has no end of patches, and they are one mode.
        is_peaked = self.finds.is_peaked | np.isin(self.finds.name, self.valley_names)
        is_light = bool(self.surface.meter and self.surface.meter.setup.stands_for)
        is_by_luck = (is_peaked.sum() > _FEW_PEAKS) | (is_light & (shares < 1 / _FEW_PEAKS))
        return summits, shares * (is_peaked & (self._needed_climbs | is_by_luck))

    @property
    def _has_room(self) -> bool:
        return len(self.shares) < MOST_PEAKS and self._num_high < _MOST_SUMMITS

    @property
    def has_lost_peaks(self) -> bool:
        """Whether the record lacks any that are to be reported, by Laplace's estimate."""
        return bool(np.any(np.where(self.shares > MATTERS, self._is_lost, self.wants_faint)))

    def explore(self, known: Known) -> None:
        """One more round. It makes as many unscreened climbs as all those before it."""
        if not self.rounds:
            self._check_gradients(known)
        surface, first_name = self.surface, self._next_name
        first = Effort.of(self._num_starts, surface.space.dim, surface.slope_cost)
        choices = Choices(
            surface, known, self._widths, fold(self._key, 1 + self.rounds), self.rounds
        )
        self.take_stock(known)

        count = max(self.unscreened, first.unscreened)
        hints = Starts.at(self.hints[:, : 0 if self.rounds else None], choices.posterior_widths)
        self._climb(choices, hints, choices.from_posterior(first.chosen), choices.unscreened(count))
        self.unscreened += count
        if self.rounds < _SCREENED_ROUNDS or self.wants_faint:
            self._climb(choices, *self._screened(choices, first))
        if self._relocation.sets:
            self._relocate(choices, first, count)
        if self.rounds and len(self.shares) > 2:
            self._climb(choices, choices.crossed(self._ruler, self.summit_of_finds()))
        self._examine(known)
        if regression.suits(surface.space):
            follow_valleys(self, known, fold(self._key, 0), self._is_winding)
        self._drop_a_useless_list()
        self._compare_with(known.record)

        summits, shares = self._weighed()
        is_new = summits.name >= first_name
        if self.rounds:  # one that the draws measure anyway is no reason to go on
            is_new &= np.isin(summits.name, self.summit_of_finds().name)
        if shares[is_new].sum() > MATTERS or (self.wants_faint and is_new.any()):
            self._last_find = self.unscreened
        self.rounds += 1

    def so_far(self, found: int) -> Search:
        """With no best fits."""
        x, heights = self.summits.position.T[:0], np.zeros(0)
        depth = effort.depth(self.unscreened)
        return Search(self.screened, found, depth, x, heights, x, heights, self._has_too_many)

    def best_fits(self, record: Record, found: int) -> Search:
        names = np.union1d(self.high.name[:MOST_TOPS], self.summit_of_finds().name)
        log_prior = self.surface.target.prior.log_density(self.summits.position)
        likeliest = self.summits.name[np.argsort(log_prior - self.summits.height)[:1]]
        tops = self.summits.take(np.isin(self.summits.name, np.append(names, likeliest)))
        fits = best_fits(self.surface, record, tops, self._has_run_out)
        return dataclasses.replace(self.so_far(found), **fits)

    def _compare_with(self, record: Record) -> None:
        """Only a peak that nothing but climbs has reached says that its like may be missing."""
        self._is_lost = self._needed_climbs = np.zeros(0, bool)
        if self.finds:
            self._is_lost = np.asarray(self.peaks.beside_record(record, self.log_z).is_lost)
            is_high = self.summit_of_finds().height > self.floor
            was_uncovered = self.finds.log_weight >= effort.LOG_UNCOVERED
            self._needed_climbs = self._is_lost & is_high & was_uncovered

    def _check_gradients(self, known: Known) -> None:
        """A likelihood with steps has no slope across them, and NaN hides a slope."""
        if not (half := self.surface.gradient_width // 2):
            return
        x = np.hstack([self._draws[:, :half], known.position[:, -half:]])
        gradient = np.asarray(self.surface.gradients(x, 0 * x[0])[1])
        is_felt = (np.isfinite(gradient) & (gradient != 0)).any(axis=1)
        for of in self.quotient.sets:  # some slots are off, and no climb is to change the count
            is_felt[of.rows] = is_felt[of.rows].any(axis=0)
            is_felt |= of.is_count_row[:, 0]
        if not np.bincount(self.surface.space.block_of(), is_felt).all():
            self.surface = dataclasses.replace(self.surface, gradient_width=0)

    def _screened(self, choices: Choices, first: Effort) -> tuple[Starts, ...]:
        tops = self.summits.take(self.summits.landmarks())
        landmarks = Landmarks.of(self.surface, tops.position, tops.height, self._draws)
        growth = 2 if self.rounds > 1 else 1  # so that the totals double
        draws, count = growth * first.screened, growth * first.chosen
        self.screened += draws
        dead = (len(choices.known.record), max(self.unscreened, count))
        return (
            choices.screened(landmarks, draws, 2 * count, self.floor),
            choices.cut_off(landmarks, *dead if self.wants_faint else (draws // 8 + 256, count)),
            choices.spikes(landmarks, first.cores, first.chosen // 2),
        )

    def _relocate(self, choices: Choices, first: Effort, count: int) -> None:
        """Climbs from the best summits with one component changed, for as long as that gains."""
        for turn in range(sum(each.num_slots for each in self._relocation.sets)):
            tops = self.summits.take(slice(_RELOCATED_SUMMITS))
            tops = tops.take(tops.height >= min(self.floor, tops.height[0]))
            # The draws grow as the unscreened climbs do.
            draws = first.screened * count // first.unscreened
            moved = choices.relocated(self._relocation, tops, turn, draws, count)
            # With the rest at their summit, one would land far beyond where the posterior ends.
            self._climb(choices, moved, keeps_landings=False)
            if not self.summits.height[0] > tops.height[0] + DEPTH:
                return

    def _climb(self, choices: Choices, *starts: Starts, keeps_landings: bool = True) -> None:
        """A climb may stall in a narrow valley, so each new summit is climbed from again."""
        level = float(np.quantile(choices.known.height, _LANDING_LEVEL))
        level = level if keeps_landings else math.inf
        ends = climb(self.surface, Starts.joined(*starts), level)
        rows = np.flatnonzero(ends.landing_height > level)
        self._add_landings(self.quotient.aligned(ends.landing[:, rows]), ends.landing_height[rows])

        first_name = self._next_name
        self._add(*self._finished(ends, choices))
        for leg in range(_LEGS):
            new = self.high.take(self.high.name >= first_name)
            new = new.take(slice(max(len(ends.height) // 8, 1)))
            first_name = self._next_name
            again = Starts.at(new.position, choices.posterior_widths, gain=FINE_GAIN)
            if leg:  # they have stalled twice
                again = again.patient(self._box)
            higher = climb(self.surface, again)
            has_risen = higher.height > new.height + DEPTH / 2
            if not has_risen.any():
                return
            # Each takes its hits with it.
            self.summits = self.summits.take(~np.isin(self.summits.name, new.name[has_risen]))
            self._add(higher.position[:, has_risen], higher.height[has_risen], new.hits[has_risen])
            self._is_winding |= leg > 0

    def _add_landings(self, x: PyTree, height: PyTree) -> None:
        room = _MOST_LANDINGS - len(self.landings[1])
        landed = x[:, :room], height[:room]
        self.landings = jax.tree.map(lambda *x: np.concatenate(x, axis=-1), self.landings, landed)

    def _finished(self, ends: Ends, choices: Choices) -> tuple[PyTree, PyTree, PyTree]:
        """Of climbs that ran out of steps, the highest go on. The others count as no hit."""
        x, height, is_over = np.array(ends.position), np.array(ends.height), ends.steps < MOST_STEPS
        rows = np.flatnonzero(~is_over)
        rows = rows[np.argsort(-height[rows])[: len(height) // 8]]
        if len(x) > MOST_DENSE or not len(rows):
            return x, height, 1
        self._has_run_out = True
        again = Starts.at(x[:, rows], choices.posterior_widths)
        higher = climb(self.surface, again.patient(self._box))
        is_long = higher.steps > 2 * MOST_STEPS
        self._is_winding |= bool(np.any(is_long & (higher.height > self.floor)))
        x[:, rows], height[rows], is_over[rows] = higher.position, higher.height, True
        return x, height, is_over

    def _add(self, x: PyTree, height: PyTree, hits: PyTree) -> None:
        """Summits below the floor are kept only as landmarks."""
        names = self._next_name + np.arange(len(height))
        ends = Summits(self.quotient.aligned(x), height, hits + 0 * names, names)
        self._next_name += len(height)
        for first in range(0, len(height), _JOINED):
            some = ends.take(slice(first, first + _JOINED))
            if len(self.summits.name) >= MOST_LANDMARKS:
                some = some.take(some.height > self.floor)
            joined = self.summits.joined(some, self.surface, self._ruler)
            is_kept = np.isin(joined.name, self.finds.name if self.finds else [])
            is_kept[joined.landmarks()] = True
            self.summits = joined.take(is_kept | (joined.height > self.floor))
        self.drop_orphans()

    def _examine(self, known: Known) -> None:
        """Make peaks of the summits that need them, and of those that stand for modes."""
        high = self.high
        new = high.take(~np.isin(high.name, self._examined))
        if self.surface.space.dim > MOST_SHAPED or not len(new.name):
            return
        is_covered = known.log_weight(new.position, new.height) < effort.LOG_UNCOVERED
        uncovered = new.take(~is_covered)
        if self.quotient.labellings and not self.wants_faint:
            # Their summits are the combinations of a few choices, which the bulk can learn from
            # the highest. The rest wait for the next round, and meanwhile show where it must reach.
            waiting = uncovered.take(slice(_MOST_NEW_OF_SETS, None))
            self._add_landings(waiting.position, waiting.height)
            uncovered = uncovered.take(slice(_MOST_NEW_OF_SETS))
        self._adopt(uncovered, known)
        if self.quotient.parkings and not self.wants_faint:
            return  # each way to add spares has a summit, and none is a mode by itself
        can_be_listed = self._num_high < MOST_PEAKS
        if (len(high.name) > 1 and can_be_listed) or self.wants_faint:
            self._adopt(new.take(is_covered), known)
        elif not (can_be_listed or self._has_too_many):
            # A ridge has summits without end too, and is one mode.
            some = high.take(spaced(np.arange(len(high.name)), 2))
            shapes = laplace(self.surface, some.position, some.height, self._widths)
            self._has_too_many = bool(shapes.is_peaked.all())

    def _drop_a_useless_list(self) -> None:
        """A full list with under half of the evidence can't halve the variance, and slows draws."""
        is_full = self._has_too_many and not self._has_room
        if self.finds and is_full and self.shares.sum() < 1 / 2 and not self.wants_faint:
            self.finds = self.finds.take(np.flatnonzero(self.shares > MATTERS))

    def _adopt(self, summits: Summits, known: Known) -> None:
        summits = summits.take(slice(MOST_PEAKS - len(self.shares)))
        inputs = self._widths, self.log_z, known, self.wants_faint, self.quotient
        more, count = finds.examine(self.surface, summits, *inputs)
        self.add_finds(more)
        self._examined = np.append(self._examined, summits.name[:count])
        self.take_stock(known)
