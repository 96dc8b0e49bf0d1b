"""The search for what the live points missed: screen many starts, climb, and measure the peaks."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._descend.loop import Budget, Tally
from .._descend.setup import Setup
from .._limits import MAX_SEARCH_NUMBERS
from .._measure.bridge import DEFAULT_ERROR
from .._measure.claim import Claim
from .._measure.densities import Factored
from .._measure.found import MATTERS, Found, Search
from .._measure.refine import Refiner
from .._mixture import Density, fit_one
from .._model.changed import unchanged
from .._modes.neighbours import spaced
from .._random import Key, fold
from .._record import Record, resample
from .._result.run import Run
from .._status import Status
from .._tree import PyTree, Settings
from . import weigh
from .climb import Climber, prepare_to_climb
from .courses import Courses
from .peaks import MOST_PEAKS, Peaks
from .starts import Starts, known_peaks, with_lowlands
from .summits import Summits
from .surface import OutOfBudget, Ruler, Surface

_STARTS_A_LIVE = 15  # of a full descent: by default enough for a basin of 1e-4 of the prior
# A costly likelihood gets one start for this many calls of the descent. A cheap one may spend this
# many operations, which take a CPU less than a second.
_CALLS_A_START, _FREE_OPERATIONS = 16, 2**28
_FULL_LIVE = 2048  # fewer live points than this ask for a quick run, and get a shallower search
_MOST_NUMBERS = 2**22  # coordinates of the default starts
_STARTS_A_CLIMB = 1024
_MOST_DUE, _DUE_CALLS = 128, 2**15  # climbs that a crowd of modes can call for, and their calls
_SAFE_LIVE = 40  # live points that keep a mode alive
_QUIET_ROUNDS, _MOST_ROUNDS = 3, 12  # with no peak to measure, and in all
_SENSITIVE = 0.5  # a screen that would pass this share of an unknown basin needs no further round
_GRAVE = 0.01  # a lighter peak that can't be measured just adds its whole share to the error
_CROWD = 3  # climbs that end on one new summit have kept other starts from their turn
_TOO_MANY = (
    f"There are more than {MOST_PEAKS} faint modes, and the rest were not measured. Narrow the "
    "`prior`, and search its parts one at a time."
)


def check_search(search: int | None, size: int) -> None:
    most = MAX_SEARCH_NUMBERS // size
    is_whole = isinstance(search, int | np.integer) and not isinstance(search, bool)
    if search is not None and not (is_whole and 0 <= search <= most):
        raise ValueError(f"search must be a number of starts from 0 to {most:,}, not {search!r}.")


@dataclass
class Explorer:
    """Made before the descent, so that its climb compiles meanwhile.

    Attributes:
        starts: None for the default.
        claim: after `explore`, what the peaks that it measured leave to the live points.
    """

    setup: Setup
    starts: int | None
    wants_faint: bool = False
    target_error: float | None = None
    target_ess: float | None = None
    claim: Claim | None = None

    def __post_init__(self) -> None:
        if self.starts == 0 and not self.wants_faint or not self.setup.prior.has_free_parameters:
            self._lanes = 0
            return
        # A change of model keeps L π, but the starts and the best fit are those of the user's own.
        self._own = self.setup.with_prior(unchanged(self.setup.prior))
        self._lanes = _lanes(self.setup)
        self._has_gradient = prepare_to_climb(self._own.target, self._lanes)

    @property
    def is_on(self) -> bool:
        return bool(self._lanes)

    def explore(
        self,
        run: Run,
        refiner: Refiner,
        tally: Tally,
        budget: Budget,
        show: Callable[[Settings], None],
    ) -> Run:
        """The run with what was found. `refiner` is that of its record."""
        setup, key = self.setup, fold(self.setup.key, 98)
        try:
            inputs = refiner.first, refiner.latest, tally, budget, show
            peaks, _, search, ending = self._explored(run, *inputs)
            run = dataclasses.replace(run, search=search)
            if self.wants_faint and len(peaks) >= MOST_PEAKS:
                tally.notes += (_TOO_MANY,)
            if peaks.claim:
                surface = dataclasses.replace(peaks.surface, target=setup.target, _seen={})
                run, ending = self._measure(run, surface, peaks, fold(key, 1), ending)
        except OutOfBudget as stop:
            ending = stop.args[0]
        if setup.by_products:
            setup.by_products.keep(run.position)
        return dataclasses.replace(run, ending=ending)

    def summits(
        self, run: Run, tally: Tally, budget: Budget, show: Callable[[Settings], None]
    ) -> tuple[Run, Summits]:
        """The run with its search, and the summits. None of them is measured."""
        samples = run.posterior
        rows = np.unique(resample(samples.weights, 2048))
        x: PyTree = samples.points.position[rows].T
        rest = fit_one(run.space, x, np.ones_like(x[0]))[0]
        _, summits, search, _ = self._explored(run, rest, None, tally, budget, show)
        return dataclasses.replace(run, search=search), summits

    def _explored(
        self,
        run: Run,
        rest: Density,
        latest: Factored | None,
        tally: Tally,
        budget: Budget,
        show: Callable[[Settings], None],
    ) -> tuple[Peaks, Summits, Search, Status]:
        record, key = run.record, fold(self.setup.key, 98)
        best: PyTree = record.position[record.weights.argmax(), :, None]
        surface = Surface(self._own.target, best, tally, budget)
        if self._own is self.setup:
            surface.remember(run.posterior.points.position, run.posterior.points.log_likelihood)
        peaks: Peaks | None = None
        surface.report = lambda: show({"num_calls": tally.calls, "peaks": len(peaks or ())})
        count = self._default_starts(tally, budget) if self.starts is None else self.starts
        draws = surface.draw(fold(key, 0), max(count, 64))
        courses = Courses.of(surface.space, draws.position, record.position, rest)
        peaks = Peaks(surface, run, rest, latest, courses.scale, self.wants_faint)
        starts = with_lowlands(surface, fold(key, 2), draws, count)
        return peaks, *self._search(peaks, starts, count, courses, draws.position[:, :1024], key)

    def _default_starts(self, tally: Tally, budget: Budget) -> int:
        target, live = self.setup.target, self.setup.full_live
        live = max(live, _FULL_LIVE) if self.setup.anneals else live
        affordable = tally.calls // _CALLS_A_START
        full = _STARTS_A_LIVE * live
        if not self.setup.plan.sizes.saves_calls:
            free = min(_FREE_OPERATIONS / target._workload.cost, full * live / _FULL_LIVE)
            affordable = max(affordable, int(free))
        room = (budget.max_calls - tally.calls) / 8
        most = min(full, affordable, _MOST_NUMBERS // target.space.size, room)
        return 256 * max(int(most) // 256, 1)

    def _search(
        self, peaks: Peaks, starts: Starts, count: int, courses: Courses, draws: PyTree, key: Key
    ) -> tuple[Summits, Search, Status]:
        surface, record = peaks.surface, peaks.run.record
        climber = Climber(surface, self._lanes, self._has_gradient)
        ruler, climbs = Ruler.of(surface.space, draws), max(self._lanes, count // _STARTS_A_CLIMB)
        summits = Summits(surface, ruler, draws[:, :0], starts.height[:0], np.zeros(0, int))
        rows = spaced(np.arange(len(record)), len(record) if self.wants_faint else count // 4 + 256)
        dead = Starts(surface, record.position[rows].T.copy(), _heights(record)[rows])
        level = (-record.log_volume[rows]).astype(int)
        usual, climbed, chance, quiet, has_grown = climbs, 0, 0.0, 0, True

        def climb_from(x: PyTree, course: PyTree, key: Key) -> np.ndarray:
            """Returns the hits of each new summit."""
            new = summits.climb(climber, x, course)
            peaks.examine(summits, new, key)
            return summits.hits[new]

        for round_ in range(_MOST_ROUNDS):
            keys = [fold(key, 10 * (round_ + 1) + i) for i in range(5)]
            before, lost = len(peaks), peaks.is_lost.sum()
            if has_grown:
                climb_from(_unclaimed(peaks, self._lanes, round_), courses.near, keys[0])
            known = known_peaks(summits, draws)
            starts.compare(known, summits, quiet)
            dead.compare(known, summits, quiet)
            suspects, chance = starts.suspects(keys[1], climbs)
            hits = climb_from(starts.position[:, suspects], courses.far, keys[2])
            cut_off = dead.cut_off(keys[3], usual if self.wants_faint else self._lanes, level)
            more = climb_from(dead.position[:, cut_off], courses.between, keys[4])
            climbed, has_grown = climbed + len(suspects), len(peaks) > before
            quiet = 0 if has_grown else quiet + 1
            is_crowded = chance < _SENSITIVE and hits.max(initial=0) >= _CROWD
            is_crowded |= self.wants_faint and len(more) > 0
            due = self._due(summits, peaks, count) - climbed
            climbs = max(usual, min(due, 2 * climbs))
            is_done = quiet >= _QUIET_ROUNDS or not (has_grown or is_crowded)
            if (is_done and (due <= 0 or not len(suspects))) or len(peaks) >= MOST_PEAKS:
                break

        # Good & Turing: modes that a single start found stand for others that none did.
        nearest = ruler.squares(surface.space, summits.position, _columns(peaks)).argmin(axis=0)
        is_single = peaks.is_lost & (summits.hits[nearest] == 1) & (climbed >= count)
        is_unfinished = peaks.is_lost.sum() > lost or is_single.sum() > 1
        seen = max(count * chance, climbed, 1)
        figures = count, int(peaks.is_missed.sum()), -math.expm1(math.log(0.05) / seen)
        search = Search(*figures, *_best_fits(climber, courses, summits, peaks))
        return summits, search, Status.MORE_MODES if is_unfinished else Status.CONVERGED

    def _due(self, summits: Summits, peaks: Peaks, count: int) -> int:
        """The climbs that many modes call for: some die by chance, and they look alike."""
        modes, tally = int(np.sum(summits.height > peaks.lowest)), peaks.surface.tally or Tally()
        has_room = tally.searched - 3 * count < max(_DUE_CALLS, tally.calls / 8)
        is_crowded = modes * _SAFE_LIVE > self.setup.num_live
        return min(2 * modes**2, _MOST_DUE, count) if is_crowded and has_room else 0

    def _measure(
        self, run: Run, surface: Surface, peaks: Peaks, key: Key, ending: Status
    ) -> tuple[Run, Status]:
        claim, shares, is_missed = peaks.claim, np.exp(peaks.log_shares), peaks.is_missed
        assert claim
        goals = (
            peaks.efficiency,
            shares,
            (self.target_error or DEFAULT_ERROR) / 2,
            self.target_ess or self.setup.default_ess(run.record),
        )
        draws, log_terms, counts, cut = weigh.measure(surface, claim, key, *goals)
        # What the cap cuts off is left to the live points, which is a loss if they aren't there.
        is_faint = shares < MATTERS
        if np.any(is_missed & (cut == np.inf) & (shares > _GRAVE)):
            ending = Status.UNMEASURED_MODE
        if peaks.is_disputed:
            ending = Status.DISAGREEMENT
        cut = np.where(is_missed | is_faint, np.minimum(cut, 1), 0)
        places = peaks.summits(), np.array(peaks.neighbour), is_faint
        found = Found(draws, log_terms, counts, cut, *places, np.zeros(0))
        self.claim = claim
        return dataclasses.replace(run, found=found).with_record(run.record, claim), ending


def highest_likelihood(setup: Setup, record: Record, tally: Tally, budget: Budget) -> float:
    """The highest ln L on the climbs from a record's best points."""
    lanes, key = _lanes(setup), fold(setup.key, 97)
    x: PyTree = record.position[-lanes:].T
    rest: PyTree = Refiner(setup, record, key).first
    surface, draws = Surface(setup.target, x[:, -1:], tally, budget), record.log_birth == -np.inf
    courses = Courses.of(surface.space, record.position[draws].T, record.position, rest)
    ends = Climber(surface, lanes, prepare_to_climb(setup.target, lanes))(x, courses.near)[0]
    return float(surface.points(ends).log_likelihood.max())


def _lanes(setup: Setup) -> int:
    if setup.stands_for and setup.target.is_external:
        return 4  # each step of a climb takes a call for every axis
    return 16 if setup.plan.sizes.saves_calls or setup.num_live < _FULL_LIVE / 2 else 64


def _heights(record: Record) -> np.ndarray:
    is_valid = record.log_likelihood > np.finfo(record.position.dtype).min
    heights = np.where(is_valid, record.log_likelihood + record.log_prior, -np.inf)
    return heights.astype(record.position.dtype)


def _columns(peaks: Peaks) -> PyTree:
    return peaks.summits().T if peaks.claim else peaks.run.record.position[:0].T


def _unclaimed(peaks: Peaks, count: int, round_: int) -> np.ndarray:
    """Posterior samples to climb from: the best, a fair few, and the worst fitted."""
    record, weights = peaks.run.posterior.points, peaks.run.posterior.weights
    rows = np.unique(resample(weights, 32 * count, 1 / (round_ + 2)))
    x: PyTree = record.position[rows].T
    heights: PyTree = _heights(record)[rows]
    if peaks.claim:
        is_open = peaks.claim.kept(x, heights) > 0.5
        rows, x, heights = rows[is_open], x[:, is_open], heights[is_open]
    worst = rows[np.argsort(peaks.rest.log_density(x) - heights)[: count // 4]]
    best = np.arange(len(record))[-max(count // 8, 1) :] if round_ == 0 else rows[:0]
    fair = spaced(rows, count - len(worst) - len(best))
    return record.position[np.concatenate([best, worst, fair])].T


def _best_fits(
    climber: Climber, courses: Courses, summits: Summits, peaks: Peaks
) -> tuple[np.ndarray, ...]:
    """Climb the likelihood alone, from the best sample and from the top of each mode."""
    record, surface = peaks.run.record, peaks.surface
    lowest = _heights(record)[resample(record.weights, 1, MATTERS)[0]]
    rows = np.flatnonzero(summits.height >= lowest)[: climber.lanes - 1]
    x: PyTree = np.hstack([record.position[-1:].T, summits.position[:, rows], _columns(peaks)])
    best, log_likelihood = climber(x, courses.fit)
    parts = best.T, log_likelihood.astype(float), x.T, surface.heights(x).astype(float)
    return tuple(np.asarray(part)[log_likelihood > -np.inf] for part in parts)
