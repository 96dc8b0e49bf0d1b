"""The search as the host keeps it: all the summits and peaks so far, and rounds that add to them."""

import dataclasses
import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from .._core.random import Key, fold
from .._core.record import Record, resample
from .._core.tree import PyTree
from .._density.peaks import FAINT, MATTERS, Peaks, students_of, taken
from .._density.protocol import Density
from .._density.students import Students
from .._modes.neighbours import spaced
from .._modes.peaks import DEPTH
from . import effort, starts
from .climb import FINE_GAIN, Starts, climb
from .effort import Effort
from .laplace import laplace
from .starts import Landmarks
from .summits import Summits
from .surface import Ruler, Surface

MOST_PEAKS = 2048
_MOST_SHAPED = 128  # dimensions. Laplace's method takes the square of this in calls.
_SCREENED_ROUNDS = 3  # later ones only add to the depth
_LEGS = 3  # times that a climb may go on from a new summit
_JOINED = 1024  # ends that are told apart at once
_PRIOR_DRAWS = 1024  # that show the prior's shape
# Summits are examined from the highest down, until so many in a row are of no use. A summit that
# the mixture covers is measured anyway, and is only wanted for the list of modes.
_USELESS_IF_UNCOVERED, _USELESS_IF_COVERED = 8, 2
_LANDING_LEVEL, _MOST_LANDINGS = 0.02, 2048  # a quantile of the posterior's heights
_MOST_BEST_FITS = 16  # beside the peaks


class Known(NamedTuple):
    """What the run knows of the posterior when a round begins."""

    record: Record
    position: np.ndarray  # (size, samples), equally weighted
    height: np.ndarray
    log_z: float
    density: Density


class Finds(NamedTuple):
    """The summits that have become peaks, along the leading axis."""

    name: np.ndarray
    shapes: Students  # by Laplace's method
    log_z: np.ndarray  # the same
    was_covered: np.ndarray  # whether the mixture would have measured it anyway

    def take(self, rows: np.ndarray) -> "Finds":
        return Finds(
            self.name[rows], taken(self.shapes, rows), self.log_z[rows], self.was_covered[rows]
        )


@dataclass(frozen=True, eq=False)
class Search:
    """What a run keeps of its search: how deep it went, and the highest likelihoods."""

    starts: int
    found: int  # modes that the live points had missed
    smallest_basin: float
    best: np.ndarray  # (climbs, size): where each climb of the likelihood ended
    best_log_likelihood: np.ndarray  # the user's own, whatever the change of model
    origin: np.ndarray  # the summit at which it began
    origin_height: np.ndarray  # ln(L π) there
    has_too_many: bool = False  # modes, for all to be peaks


class Census:
    """Its `surface` is that of the user's own prior, whatever the change of model."""

    def __init__(self, surface: Surface, key: Key, num_starts: int, wants_faint: bool) -> None:
        self.surface, self._key = surface, key
        self._num_starts, self._wants_faint = num_starts, wants_faint
        self._draws = surface.draw(fold(key, 0), _PRIOR_DRAWS)
        self._ruler = Ruler.of(surface.space, self._draws)
        self._prior_widths = starts.widths(surface.space, self._draws)
        self._posterior_widths = self._prior_widths
        none = np.zeros(0, int)
        self.summits = Summits._make([self._draws[:, :0], self._draws[0, :0], none, none])
        self.finds: Finds | None = None
        # Where climbs first got as high as the posterior, with their heights. They fall on a
        # valley's floor all along it, so they show ends that the live points never reached.
        self.landings: PyTree = self.summits[:2]
        self.hints = self._draws[:, :0]  # further starts for the first round
        self.rounds = self.screened = self.unscreened = 0
        self.log_z = self.floor = -math.inf  # the whole, roughly; the lowest height that matters
        self._examined = none
        self._names = 0
        self._has_too_many = False
        self._last_find = 0  # the unscreened climbs that it took

    @property
    def hits(self) -> np.ndarray:
        return self.summit_of_finds().hits

    @property
    def shares(self) -> np.ndarray:
        return np.exp(self.finds.log_z - self.log_z) if self.finds else np.zeros(0)

    @property
    def high(self) -> Summits:
        """Those that could matter."""
        return self.summits.take(self.summits.height > self.floor)

    @property
    def unseen_share(self) -> float:
        """Of the evidence, in modes like those found that no climb has reached."""
        rows = ~self.finds.was_covered if self.finds else slice(0)
        return float(effort.unseen_share(self.hits[rows], self.shares[rows]))

    def has_lost_peaks(self, record: Record) -> bool:
        """Whether a record lacks any that are to be reported, by Laplace's estimate."""
        if not self.finds:
            return False
        peaks = Peaks.of(self.finds.shapes, self.finds.log_z, self.log_z)
        is_lost = peaks.beside_record(record, self.log_z).is_lost
        return bool(np.any(np.where(self.shares > MATTERS, is_lost, self._wants_faint)))

    @property
    def is_due(self) -> bool:
        """Whether another round may well find something."""
        if not self.rounds:
            return True
        has_patience = self.unscreened < effort.PATIENCE * self._last_find
        is_wanted = effort.are_seldom_hit(self.hits, self.shares) or self._wants_faint
        return bool(is_wanted and has_patience and len(self.shares) < MOST_PEAKS)

    def summit_of_finds(self) -> Summits:
        names = self.finds.name if self.finds else np.zeros(0, int)
        order = np.argsort(self.summits.name)
        return self.summits.take(order[np.searchsorted(self.summits.name[order], names)])

    def explore(self, known: Known) -> None:
        """One more round. It makes as many unscreened climbs as all those before it."""
        key = fold(self._key, 1 + self.rounds)
        space, record = self.surface.space, known.record
        self._posterior_widths = starts.widths(space, known.position)
        self._check_gradients(known)
        first = Effort.of(self._num_starts, space.dim, self.surface.slope_cost)
        self.log_z = max(known.log_z, self.log_z)
        self._lower_floor(record)
        names_before = self._names

        count = max(self.unscreened, first.unscreened)
        far = Starts.at(self.surface.draw(fold(key, 0), count), self._prior_widths)
        self._climb(Starts.joined(self._from_posterior(known, first.chosen), far), known)
        self.unscreened += count
        if self.rounds < _SCREENED_ROUNDS or self._wants_faint:
            self._climb(self._screened(known, first, fold(key, 1)), known)
        self._examine(known)
        self._lower_floor(record)

        is_new = self.finds.name >= names_before if self.finds else np.zeros(0, bool)
        if self.shares[is_new].sum() > MATTERS or (self._wants_faint and is_new.any()):
            self._last_find = self.unscreened
        self.rounds += 1

    def best_fits(self, record: Record, found: int) -> Search:
        """Climb the likelihood alone, from the best dead point and from the top of each mode."""
        high = self.high.take(slice(_MOST_BEST_FITS))
        names = np.union1d(high.name, self.summit_of_finds().name)
        tops = self.summits.take(np.isin(self.summits.name, names))
        x = np.hstack([record.position[-1:].T, tops.position])
        heights = np.append(record.log_likelihood[-1] + record.log_prior[-1], tops.height)
        ends = climb(self.surface, Starts.at(x, self._posterior_widths, power=0, gain=FINE_GAIN))
        rows = np.flatnonzero(ends.height > -np.inf)
        return dataclasses.replace(
            self.so_far(found),
            best=np.asarray(ends.position).T[rows],
            best_log_likelihood=np.asarray(ends.height, float)[rows],
            origin=x.T[rows],
            origin_height=heights[rows],
        )

    def so_far(self, found: int) -> Search:
        """With no best fits."""
        depth = effort.depth(self.unscreened)
        x, heights = self.summits.position.T[:0], np.zeros(0)
        return Search(self.screened, found, depth, x, heights, x, heights, self._has_too_many)

    def _lower_floor(self, record: Record) -> None:
        log_volume = record.log_z - record.weights @ _heights(record).clip(-1e300)
        lowest = effort.lowest_that_matters(self.log_z, log_volume)
        self.floor = -math.inf if self._wants_faint else lowest

    def _check_gradients(self, known: Known) -> None:
        """A likelihood with steps has no slope across them, and NaN hides a slope."""
        if self.rounds or not (width := self.surface.gradient_width):
            return
        x = np.hstack([self._draws[:, : width // 2], known.position[:, -(width // 2) :]])
        gradient = self.surface.gradients(x, 0 * x[0])[1]
        is_felt = (np.isfinite(gradient) & (gradient != 0)).any(axis=1)
        blocks = self.surface.space.block_of()
        if not np.bincount(blocks, is_felt).all():
            self.surface = dataclasses.replace(self.surface, gradient_width=0)

    def _from_posterior(self, known: Known, count: int) -> Starts:
        """The best dead point, the samples that the mixture fits worst, and a fair few."""
        misfit = known.height - known.density.log_density(known.position)
        worst = np.argsort(-misfit)[: count // 4]
        fair = spaced(np.arange(self.rounds, len(misfit)), count // 2)
        x = known.position[:, np.union1d(worst, fair)]
        first = [] if self.rounds else [known.record.position[-1:].T, self.hints]
        return Starts.at(np.hstack([*first, x]), self._posterior_widths)

    def _screened(self, known: Known, first: Effort, key: Key) -> Starts:
        """Draws of the prior that stand out, dead points beyond a valley, and tops of spikes."""
        surface, record = self.surface, known.record
        tops = self.summits.take(self.summits.landmarks())
        landmarks = Landmarks.of(surface, tops.position, tops.height, self._draws)
        growth = 2 ** min(max(self.rounds - 1, 0), 1)

        x = surface.draw(fold(key, 0), growth * first.screened)
        drawn = starts.screened_again(surface, landmarks, x, starts.screen(surface, landmarks, x))
        rare = starts.rarest(fold(key, 1), drawn.crowd, growth * first.chosen)
        self.screened += x.shape[1]

        most = len(record) if self._wants_faint else first.screened // 8 + 256
        rows = np.arange(self.rounds, len(record))
        rows = spaced(rows[record.log_prior[rows] > -np.inf], most)
        x = record.position[rows].T.copy()
        dead = starts.screen(surface, landmarks, x, _heights(record)[rows].astype(x.dtype))
        level = (-record.log_volume[rows]).astype(int)
        crowd = np.where(dead.is_downhill, np.bincount(level, dead.is_downhill)[level], np.inf)
        count = max(self.unscreened if self._wants_faint else 0, growth * first.chosen)
        cut_off = starts.rarest(fold(key, 2), crowd, count)
        cut_off = cut_off[np.asarray(dead.is_downhill)[cut_off]]

        cores, excess = starts.in_cores(
            surface, landmarks, known.density, fold(key, 3), first.cores
        )
        spikes = np.argsort(-excess)[: first.chosen // 2]
        spikes = spikes[excess[spikes] > DEPTH / 2]
        return Starts.joined(
            Starts.at(self._with_leaps(drawn.position[:, rare]), self._prior_widths),
            # A dead point's basin may be far smaller than the prior.
            Starts.at(x[:, cut_off], self._prior_widths / 10),
            Starts.at(cores[:, spikes], self._posterior_widths),
        )

    def _with_leaps(self, x: PyTree) -> PyTree:
        """And the points that they leap to, where those are high enough to matter."""
        if not self.surface.gradient_width or self.surface.space.dim > _MOST_SHAPED:
            return x
        landed = starts.leaps(self.surface, x, self._prior_widths)
        return np.hstack([x, landed[:, self.surface.heights(landed) > self.floor]])

    def _climb(self, starts: Starts, known: Known) -> None:
        """A climb may stall in a narrow valley, so new summits are climbed from until that fails."""
        first_name = self._names
        level = float(np.quantile(known.height, _LANDING_LEVEL))
        ends = climb(self.surface, starts, level)
        rows = np.flatnonzero(ends.landing_height > level)[: _MOST_LANDINGS - len(self.landings[1])]
        landed = ends.landing[:, rows], ends.landing_height[rows]
        self.landings = jax.tree.map(lambda *x: np.concatenate(x, axis=-1), self.landings, landed)
        self._add(ends.position, ends.height, hits=1)
        for _ in range(_LEGS):
            is_new = (self.summits.name >= first_name) & (self.summits.height > self.floor)
            rows = np.flatnonzero(is_new)[: max(len(ends.height) // 8, 1)]
            new, first_name = self.summits.take(rows), self._names
            again = Starts.at(new.position, self._posterior_widths, gain=FINE_GAIN)
            higher = climb(self.surface, again)
            has_risen = higher.height > new.height + DEPTH / 2
            if not has_risen.any():
                return
            # Each takes its hits with it.
            self.summits = self.summits.take(~np.isin(self.summits.name, new.name[has_risen]))
            self._add(higher.position[:, has_risen], higher.height[has_risen], new.hits[has_risen])

    def _add(self, x: PyTree, height: PyTree, hits: PyTree) -> None:
        names = self._names + np.arange(len(height))
        ends = Summits(x, height, hits + 0 * names, names)
        self._names += len(height)
        for first in range(0, len(height), _JOINED):
            some = ends.take(slice(first, first + _JOINED))
            if len(self.summits.height) > _JOINED // 16:  # there are landmarks enough
                some = some.take(some.height > self.floor)
            joined = self.summits.joined(some, self.surface, self._ruler)
            is_find = np.isin(joined.name, self.finds.name if self.finds else [])
            is_kept = is_find | np.isin(joined.name, joined.above(self.floor).name)
            self.summits = joined.take(is_kept)
        if self.finds:  # a peak goes with its summit, if that has joined a higher one
            is_there = np.isin(self.finds.name, self.summits.name)
            self.finds = self.finds.take(np.flatnonzero(is_there)) if is_there.any() else None

    def _examine(self, known: Known) -> None:
        """Make peaks of the summits that need them, and of those that stand for modes."""
        high = self.high
        new = high.take(~np.isin(high.name, self._examined))
        if self.surface.space.dim > _MOST_SHAPED or not len(new.name):
            return
        excess = new.height - known.log_z - known.density.log_density(new.position)
        is_covered = excess < effort.LOG_UNCOVERED
        self._shape(new.take(~is_covered), known.log_z, are_covered=False)
        can_be_listed = len(high.name) + effort.num_unseen(high.hits) < MOST_PEAKS
        if (len(high.name) > 1 and can_be_listed) or self._wants_faint:
            self._shape(new.take(is_covered), known.log_z, are_covered=True)
        elif not can_be_listed and self.rounds == 0:
            # A ridge has summits without end too, and is one mode.
            some = high.take(spaced(np.arange(len(high.name)), _USELESS_IF_COVERED))
            shapes = laplace(self.surface, some.position, some.height, self._prior_widths)
            self._has_too_many = bool(shapes.is_peaked.all())

    def _shape(self, summits: Summits, log_z_known: float, are_covered: bool) -> None:
        space = self.surface.space
        patience = _USELESS_IF_COVERED if are_covered else _USELESS_IF_UNCOVERED
        done, last_wanted = 0, 0
        while done < len(summits.name) and len(self.shares) < MOST_PEAKS:
            if done >= last_wanted + patience and not self._wants_faint:
                return
            some = summits.take(slice(done, done + max(patience, min(done // 2, 128))))
            shapes = laplace(self.surface, some.position, some.height, self._prior_widths)
            self._examined = np.append(self._examined, some.name)
            is_sound = np.isfinite(shapes.log_z) & np.isfinite(shapes.root).all(axis=(1, 2))
            # On every axis, Laplace's estimate of a skewed peak may fall short.
            slack = 0 if are_covered else space.dim / 4
            matters = shapes.log_z > self.log_z + math.log(FAINT) - slack
            is_wanted = matters & (shapes.is_peaked | (not are_covered))
            rows = np.flatnonzero(is_sound & (is_wanted | (self._wants_faint & ~matters)))
            if are_covered and not done and len(rows) < len(some.name) and not self._wants_faint:
                return  # a rough surface has the odd summit that looks like a peak
            if len(rows):
                students = students_of(space, *(part[rows] for part in shapes[:3]))
                log_z = np.asarray(shapes.log_z, float)[rows]
                finds = Finds(some.name[rows], students, log_z, np.full(len(rows), are_covered))
                parts = (self.finds, finds) if self.finds else (finds,)
                self.finds = all_finds = jax.tree.map(lambda *x: np.concatenate(x), *parts)
                self.log_z = max(log_z_known, np.logaddexp.reduce(all_finds.log_z))
                last_wanted = done + rows[-1] + 1
            done += len(some.name)


def highest_likelihood(surface: Surface, record: Record) -> float:
    """The highest ln L on the climbs from a record's best points."""
    posterior = record.position[resample(record.weights, 256)].T
    near = Starts.at(record.position[-_MOST_BEST_FITS:].T, starts.widths(surface.space, posterior))
    return float(surface.points(climb(surface, near).position).log_likelihood.max())


def _heights(record: Record) -> np.ndarray:
    is_valid = record.log_likelihood > np.finfo(record.position.dtype).min
    return np.where(is_valid, record.log_likelihood + record.log_prior, -np.inf)
