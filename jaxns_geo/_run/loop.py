"""The loop of a run: explore, freeze and measure, until nothing calls for more.

Each action keeps all that the others have learnt. Further descents join the record, summits stay
summits, and old draws train the next mixture. A budget only stops it.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

from .._core.placement import placed
from .._core.random import fold
from .._core.record import resample
from .._core.status import Status
from .._discover.choices import Known
from .._evidence import verdict
from .._evidence.sampler import Goal, Sampler
from .._evidence.tails import has_light_tail
from .._nested import dynamic
from .._nested.budget import OutOfBudget
from .._nested.descent import Descent
from .._nested.diffusion import Diffusion
from .._nested.meter import Meter
from .._result.diagnostics import grave_doubts
from .._result.run import Run
from . import annealed, outcome, streams, symmetry
from .progress import Progress
from .request import Request
from .searcher import Searcher

_FAIR_ERROR = 0.05  # beyond this, draws give way to annealing or to a larger descent
_FAIR_ERROR_IF_LABELLED = 0.1  # a full descent of like components can take hours
_MOST_EXTENSIONS = 20
# Aligning a draw takes far longer than a cheap call, so a larger descent is soon the quicker way.
_MOST_LABELLED_DRAWS = 2**18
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
    """It goes on from a first descent."""

    def __init__(
        self,
        run: Run,
        request: Request,
        meter: Meter,
        searcher: Searcher,
        progress: Progress,
        diffusion: Diffusion | None = None,
    ) -> None:
        if run.ending == Status.UNRESOLVED and meter.setup.may_collapse:
            run = dataclasses.replace(run, ending=Status.CONVERGED)
        self.run = run  # the descents alone, in the plain model
        self.request = request
        self.meter = meter
        self.setup = meter.setup  # of the latest descent
        self._labels_key = fold(self.setup.key, streams.LABELS)
        self.quotient = searcher.quotient.fitted(run.record, fold(self._labels_key, 0))
        self.record = self.quotient.entered(run.record, fold(self._labels_key, 1))
        meter.setup = self.setup._replace(target=self.quotient.target)
        key = fold(self.setup.key, streams.DRAWS)
        self.sampler = Sampler(meter, key, self.record, run.lag, run.may_lag, self.quotient)
        self.census = searcher.census(self.record, meter, self.quotient)
        self.annealed: annealed.Outcome | None = None
        self._first_descent = self.setup, run.record
        self._searcher = searcher
        self._progress = progress
        self._diffusion = diffusion
        self._extensions = self._epochs_when_searched = 0
        self._standing: Run | None = None

    def finish(self) -> Run:
        with placed(self.setup.plan.stays_on_device, self.setup.mesh):
            run = self._finish()
        self.meter.setup = self.meter.setup._replace(target=self.quotient.plain)
        return symmetry.left(run, self.run.record, self.quotient, self.meter, self._labels_key)

    def _finish(self) -> Run:
        try:
            self.run = self.run.with_rounding(self.meter)
            symmetry.check_record(self.quotient, self.meter, self.run)
            while self.run.ending == Status.CONVERGED and (action := self._next_action()):
                self._standing = None
                action()
            peaks = None if self.annealed else self.sampler.mixture.peaks
            run = outcome.completed(self._so_far(), self.request, self.meter, self.census, peaks)
            symmetry.check_finds(self.quotient, self.meter, run)
            return run
        except OutOfBudget as stop:
            return dataclasses.replace(self._so_far(), ending=stop.args[0])

    def _next_action(self) -> Callable[[], None] | None:
        """The first that applies."""
        actions = (
            (self._wants_climbs, self._climb),
            (self._wants_new_mixture, self._begin_epoch),
            (self._wants_draws, self._draw),
            (self._wants_annealing, self._anneal),
            (self._is_in_doubt, self._descend_again),
            (self._is_short_of_a_target, self._extend),
        )
        return next((action for applies, action in actions if applies()), None)

    def _wants_climbs(self) -> bool:
        """The first wait for a fair fit, or a second one, which shows what is really missing.

        So do all the rounds among like components, where a fit covers many summits at once.
        """
        if not (self.census and self._searcher.goes_on(self.census)):
            return False
        if (self.census.rounds and not self.quotient.labellings) or not self._measures_by_draws():
            return True
        epochs = len(self.sampler.epochs) - self._epochs_when_searched
        is_learning = self._wants_new_mixture() or (epochs and self._wants_draws())
        if self.census.rounds and not is_learning:
            return True
        return epochs > 1 or (epochs == 1 and not self.sampler.wants_a_fit(self._goal()))

    def _climb(self) -> None:
        assert self.census
        pool = self.sampler.pool()
        rows = resample(pool.weights, _KNOWN_SAMPLES)
        known = Known(
            record=self.record,
            position=pool.position[:, rows],
            height=pool.height[rows],
            log_z=self.sampler.log_z,
            density=self.sampler.mixture,
        )
        self._searcher.explore(self.census, known)
        self._epochs_when_searched = len(self.sampler.epochs)
        self._progress.of_search(len(self.census.shares))

    def _wants_new_mixture(self) -> bool:
        return self._measures_by_draws() and self.sampler.is_behind(self.census)

    def _begin_epoch(self) -> None:
        self.sampler.begin_epoch(self._goal(), self.census)

    def _wants_draws(self) -> bool:
        if not self._measures_by_draws():
            return False
        latest, goal = self.sampler.epochs[-1], self._goal()
        is_precise = latest.estimate.error <= (self.request.target_error or 0)
        if is_precise and latest.ess >= goal.ess and self.sampler.fault() == verdict.SOUND:
            return False
        if self.sampler.is_stale and self.setup.anneals and not self._are_draws_sound():
            return False  # in so many dimensions, more of them cure nothing
        return self.sampler.is_short_of(goal)

    def _draw(self) -> None:
        self.sampler.draw_more(self._goal(), self.census)

    def _wants_annealing(self) -> bool:
        if not self.setup.anneals or self.annealed:
            return False
        if not self._measures_by_draws():
            return self.request.refine or bool(self.census and len(self.census.high.name) > 1)
        return not (self._are_draws_sound() and self.sampler.error < self._fair_error)

    def _are_draws_sound(self) -> bool:
        return self.sampler.fault() in (verdict.SOUND, verdict.DISPUTED)

    def _anneal(self) -> None:
        self.annealed = annealed.measure(self.meter, self.run.record, self.census, self.request)

    def _is_in_doubt(self) -> bool:
        # No other kernel does better in a funnel's neck than annealing, and it might not say so.
        if not self.setup.larger() or (self.annealed and self.annealed.is_funnel):
            return False
        run = self._so_far()
        doubts = {doubt.status for doubt in grave_doubts(run)}
        is_drawn = self.request.refine and not self.annealed
        # The allowance for a sparse record is no reason if a larger one may lose the peaks too.
        error = self.sampler.error if self.sampler.num_lost else run.estimate[1]
        is_rough = error > self._fair_error or self.sampler.leaves_a_gap(self.census)
        return bool(doubts or (is_drawn and is_rough)) and doubts <= _CURABLE

    def _descend_again(self) -> None:
        larger = self.setup.larger()
        assert larger
        setup = larger._replace(key=fold(self.setup.key, streams.LARGER))
        begin = functools.partial(Descent.begin, setup, self.meter.tally)
        descent, ending = self.meter.descend(setup, begin, self._progress.of_descent)
        self.setup = setup
        self.quotient = dataclasses.replace(self.quotient, plain=larger.target)
        self.meter.setup = larger._replace(key=self.meter.setup.key, target=self.quotient.target)
        self.annealed = None
        self._searcher.start_again()
        self._take(self.run.with_descent(descent, ending))

    def _is_short_of_a_target(self) -> bool:
        """Annealing works towards the targets itself."""
        may_extend = not self.annealed and self._extensions < _MOST_EXTENSIONS
        return may_extend and self.request.extension(self._so_far()) is not None

    def _extend(self) -> None:
        plan, record = self.request.extension(self._so_far()), self.run.record
        assert plan
        self._extensions += 1
        if self._diffusion:
            record, ending = self._diffusion.grown(plan.factor, self.meter.tally, self.meter.budget)
        elif setup := dynamic.setup_for(self.setup, plan):
            setup = setup._replace(key=fold(fold(setup.key, streams.DYNAMIC), self._extensions))
            begin = functools.partial(dynamic.begin, setup, record, plan, self.meter.tally)
            descent, ending = self.meter.descend(setup, begin, self._progress.of_descent)
            record = dynamic.joined(record, descent.record())
        else:
            ending = Status.SIZE_LIMIT
        self._take(dataclasses.replace(self.run, record=record, ending=ending))

    def _take(self, run: Run) -> None:
        self.run = run
        self._standing = None
        self.record = self.quotient.entered(run.record, fold(self._labels_key, 1))
        self.sampler.take_record(self.record, self.setup.num_live, run.lag, run.may_lag)

    @property
    def _fair_error(self) -> float:
        usual = _FAIR_ERROR_IF_LABELLED if self.quotient.labellings else _FAIR_ERROR
        return max(usual, self.request.target_error or 0)

    def _goal(self) -> Goal:
        calls = self.meter.tally.calls - sum(epoch.count for epoch in self.sampler.epochs)
        peaks = len(self.census.shares) if self.census else 0
        goal = self.request.goal(*self._first_descent, calls, peaks)
        if not self.sampler.own_epochs:
            return goal
        latest = self.sampler.epochs[-1]
        error = self.sampler.error
        is_rough = error > (self.request.target_error or math.inf)
        most = goal.most
        is_unsettled = not has_light_tail(latest.estimate.pareto_k, latest.estimate.ess)
        if is_unsettled or (error > 2 * goal.error and not self.setup.plan.sizes.saves_calls):
            most *= 2  # a heavy weight may have come at the very end
        if error > self._fair_error:  # these cost less than the larger descent that would follow
            most = max(most, 2 * calls)
        if (
            self.quotient.labellings
            and self.setup.larger()
            and not self.setup.plan.sizes.saves_calls
        ):
            most = min(most, _MOST_LABELLED_DRAWS)
        return goal._replace(
            most=most, is_binding=is_rough or latest.ess < (self.request.target_ess or 0)
        )

    def _measures_by_draws(self) -> bool:
        """Annealing takes one mode at a time, so where there are several, draws go first."""
        if self.annealed:
            return False
        if self.setup.anneals:
            return bool(self.census and len(self.census.shares) > 1)
        is_flat = self.run.record.log_height[0] == 0
        return bool(self.request.refine and not is_flat) or self._has_lost_peaks()

    def _has_lost_peaks(self) -> bool:
        return bool(self.census and self.census.has_lost_peaks)

    def _so_far(self) -> Run:
        """With the best measurement that there is."""
        if self._standing is None:
            if self.annealed:
                self._standing = outcome.of_annealing(self.run, self.annealed, self.census)
            else:
                sampler = self.sampler if self._measures_by_draws() else None
                is_needed = self.setup.anneals or self._has_lost_peaks()
                run = dataclasses.replace(self.run, record=self.record)
                self._standing = outcome.of_draws(run, sampler, self.census, is_needed)
        return self._standing
