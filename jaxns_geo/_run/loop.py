"""The loop of a run: explore, freeze and measure, until nothing calls for more.

Each action keeps all that the others have learnt. Further descents join the record, summits stay
summits, and old draws train the next mixture. A budget only stops it.
"""

import dataclasses
import math
from collections.abc import Callable

from .._core.random import fold
from .._core.record import resample
from .._core.status import Status
from .._discover.census import Known
from .._evidence import verdict
from .._evidence.measurement import Measurement
from .._evidence.sampler import Goal, Sampler
from .._nested import dynamic
from .._nested.budget import OutOfBudget
from .._nested.descent import Descent
from .._nested.diffusion import Diffusion
from .._nested.meter import Meter
from .._nested.setup import Setup
from .._result.diagnostics import grave_doubts
from .._result.run import Run
from . import annealed, labels, streams
from .progress import Progress
from .request import Request
from .searcher import Searcher

Action = Callable[[], None]

_FAIR_ERROR = 0.05  # beyond this, the measurement gives way to annealing or to a larger descent
_MOST_EXTENSIONS = 20
_KNOWN_SAMPLES = 1024
# The doubts that more live points and longer chains may dispel.
_CURABLE = {
    Status.SHORT_CHAINS,
    Status.INSERTION_ORDER,
    Status.DISAGREEMENT,
    Status.MORE_MODES,
    Status.UNMEASURED_MODE,
    Status.UNSETTLED_CHAINS,
}


class Loop:
    """It goes on from a first descent that has converged."""

    def __init__(
        self,
        run: Run,
        request: Request,
        meter: Meter,
        searcher: Searcher,
        progress: Progress,
        diffusion: Diffusion | None = None,
    ) -> None:
        self.run, self.request, self.meter = run, request, meter
        self.setup = meter.setup  # of the latest descent
        self.sampler = Sampler(meter, fold(self.setup.key, streams.DRAWS), run.record, run.lag)
        self.census = searcher.census(run.record, meter)
        self.annealed: annealed.Outcome | None = None
        self._first = self.setup, run.record
        self._searcher, self._progress, self._diffusion = searcher, progress, diffusion
        self._extensions = 0

    def finish(self) -> Run:
        try:
            self.run = self.run.with_rounding(self.meter)
            while action := self._next_action():
                action()
            return self._completed(self._so_far())
        except OutOfBudget as stop:
            return dataclasses.replace(self._so_far(), ending=stop.args[0])

    def _next_action(self) -> Action | None:
        """The first that applies."""
        if self.run.ending != Status.CONVERGED:
            return None
        if self._wants_climbs():
            return self._climb
        if self._draws_are_used() and self.sampler.is_behind(self.census):
            return lambda: self.sampler.begin_epoch(self._goal(), self.census)
        if self._wants_draws():
            return lambda: self.sampler.draw_more(self._goal(), self.census)
        if self._wants_annealing():
            return self._anneal
        run = self._so_far()
        if (larger := self.setup.larger()) and self._is_in_doubt(run):
            return lambda: self._descend_again(larger)
        if not self.annealed and self._extensions < _MOST_EXTENSIONS and self._shortfall(run):
            return lambda: self._extend(run)
        return None

    # Exploring

    def _wants_climbs(self) -> bool:
        """They wait for a fair fit, or a second one, which shows what is missing and what isn't."""
        if not (self.census and self._searcher.goes_on(self.census)):
            return False
        if self.census.rounds or not self._draws_are_used():
            return True
        epochs = len(self.sampler.epochs)
        return epochs > 1 or (epochs == 1 and not self.sampler.wants_a_fit(self._goal()))

    def _climb(self) -> None:
        assert self.census
        pool = self.sampler.pool()
        rows = resample(pool.weights, _KNOWN_SAMPLES)
        samples = pool.position[:, rows], pool.height[rows]
        known = Known(self.run.record, *samples, self.sampler.log_z, self.sampler.mixture)
        self._searcher.explore(self.census, known)
        self._progress.of_later_stage({"peaks": len(self.census.shares)})

    def _is_in_doubt(self, run: Run) -> bool:
        if self.annealed and self.annealed.is_funnel:
            return False  # no other kernel does better in its neck, and it might not say so
        doubts = {doubt.status for doubt in grave_doubts(run)}
        is_rough = self.request.refine and not self.annealed and run.estimate[1] > self._fair_error
        return bool(doubts or is_rough) and doubts <= _CURABLE

    def _descend_again(self, larger: Setup) -> None:
        larger = larger._replace(key=fold(self.setup.key, streams.LARGER))
        descent, ending = self._descended(larger, lambda: Descent.begin(larger, self.meter.tally))
        self.setup, self.annealed = larger, None
        self.meter.setup = larger._replace(key=self.meter.setup.key)
        self._take(self.run.with_descent(descent, ending))
        if self.census:
            self._searcher.start_again()

    def _shortfall(self, run: Run) -> dynamic.Extension | None:
        """The dynamic run that a target calls for, if draws haven't met it."""
        error, ess = run.estimate[1], run.posterior.ess
        if self.request.target_ess and ess < self.request.target_ess:
            return dynamic.plan_for_ess(run.record, 1.05 * self.request.target_ess / ess)
        target = self.request.target_error
        if not target or error <= target or run.rounding[0] > target / 2:
            return None
        factor = 1.05 * (error / target) ** 2
        return dynamic.plan_for_error(run.record, min(factor, 4) if self.request.refine else factor)

    def _extend(self, run: Run) -> None:
        plan, record = self._shortfall(run), run.record
        assert plan
        self._extensions += 1
        if self._diffusion:
            record, ending = self._diffusion.grown(plan.factor, self.meter.tally, self.meter.budget)
        elif setup := dynamic.setup_for(self.setup, plan):
            setup = setup._replace(key=fold(fold(setup.key, streams.DYNAMIC), self._extensions))
            begin = lambda: dynamic.begin(setup, record, plan, self.meter.tally)  # noqa: E731
            descent, ending = self._descended(setup, begin)
            record = dynamic.joined(record, descent.record())
        else:
            ending = Status.SIZE_LIMIT
        self._take(dataclasses.replace(self.run, record=record, ending=ending))

    def _descended(self, setup: Setup, begin: Callable[[], Descent]) -> tuple[Descent, Status]:
        return self.meter.descend(setup, begin, self._progress.of_descent)

    def _take(self, run: Run) -> None:
        self.run = run
        self.sampler.take_record(run.record, self.setup.num_live, run.lag)

    # Measuring

    @property
    def _fair_error(self) -> float:
        return max(_FAIR_ERROR, self.request.target_error or 0)

    def _goal(self) -> Goal:
        drawn = sum(epoch.count for epoch in self.sampler.epochs)
        goal = self.request.goal(*self._first, self.meter.tally.calls - drawn, self.census)
        if not self.sampler.own_epochs:
            return goal
        latest = self.sampler.epochs[-1]
        is_rough = latest.estimate.error > (self.request.target_error or math.inf)
        return goal._replace(is_binding=is_rough or latest.ess < (self.request.target_ess or 0))

    def _draws_are_used(self) -> bool:
        """Annealing takes one mode at a time, so where there are several, draws go first."""
        peaks = len(self.census.shares) if self.census else 0
        if self.setup.anneals:
            return peaks > 1
        is_flat = self.run.record.log_height[0] == 0
        return bool(self.request.refine and not is_flat) or self._needs_its_peaks()

    def _needs_its_peaks(self) -> bool:
        """Whether the search has found what the record has no weight for."""
        return bool(self.census and self.census.has_lost_peaks(self.run.record))

    def _wants_draws(self) -> bool:
        if not (self._draws_are_used() and self.sampler.own_epochs):
            return False
        latest, goal = self.sampler.epochs[-1], self._goal()
        is_met = (
            latest.estimate.error <= (self.request.target_error or 0) and latest.ess >= goal.ess
        )
        if is_met and self.sampler.fault() == verdict.SOUND:
            return False
        return self.sampler.is_short_of(goal)

    def _wants_annealing(self) -> bool:
        if not self.setup.anneals or self.annealed:
            return False
        if self._draws_are_used():
            is_sound = self.sampler.fault() in (verdict.SOUND, verdict.DISPUTED)
            return not (is_sound and self.sampler.epochs[-1].estimate.error < self._fair_error)
        return self.request.refine or bool(self.census and len(self.census.high.name) > 1)

    def _anneal(self) -> None:
        self.annealed = annealed.measure(self.meter, self.run.record, self.census, self.request)

    # What has been learnt

    def _so_far(self) -> Run:
        """With the best measurement that there is."""
        run, found, ending = self.run, 0, self.run.ending
        measurement: Measurement | None = None
        if self.annealed:
            measurement, found = self.annealed.measurement, self.annealed.found
            ending = max(ending, self.annealed.ending)
            run = dataclasses.replace(run, notes=run.notes + self.annealed.notes)
        elif self._draws_are_used() and any(epoch.count for epoch in self.sampler.own_epochs):
            is_needed = self.setup.anneals or self._needs_its_peaks()
            measurement, found = self.sampler.measurement(is_needed), self.sampler.num_lost
            if is_needed or found:
                ending = max(ending, self._fault_of_draws())
        if self.census and self.census.rounds:
            run = dataclasses.replace(run, search=self.census.so_far(found))
            error = measurement.log_z_err if measurement else math.inf
            if not self.annealed and self.census.unseen_share > min(error, verdict.DEFAULT_ERROR):
                ending = max(ending, Status.MORE_MODES)
        return dataclasses.replace(run, measurement=measurement, ending=ending)

    def _fault_of_draws(self) -> Status:
        """Where the nested estimate can't stand in for them."""
        fault = self.sampler.fault()
        if fault == verdict.DISPUTED:
            return Status.CONVERGED if self.setup.anneals else Status.DISAGREEMENT
        return (
            Status.UNMEASURED_MODE if verdict.SOUND < fault < verdict.DISPUTED else Status.CONVERGED
        )

    def _completed(self, run: Run) -> Run:
        """With its best fits and the labels of its peaks, and with its last checks made."""
        if self.census and run.search:
            search = self.census.best_fits(run.record, run.search.found)
            self._searcher.keep_by_products(search.best, self.meter)
            run = dataclasses.replace(run, search=search)
            if not self.annealed:
                run = labels.with_peaks(
                    run, self.census, self.sampler.mixture.peaks, self.request.faint_modes
                )
        if run.ending == Status.CONVERGED and self._is_short_of_targets(run):
            is_rounded = (
                run.rounding[0] > min(run.estimate[1] / 3, (self.request.target_error or 0) / 2) > 0
            )
            run = dataclasses.replace(
                run, ending=Status.ROUNDING if is_rounded else Status.SIZE_LIMIT
            )
        return run.with_pressure(self.meter)

    def _is_short_of_targets(self, run: Run) -> bool:
        is_rough = run.estimate[1] > (self.request.target_error or math.inf)
        return is_rough or run.posterior.ess < (self.request.target_ess or 0)
