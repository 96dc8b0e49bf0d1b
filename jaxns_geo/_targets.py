"""After the descent: refinement, the search, and more points until the targets are met."""

import math
from dataclasses import dataclass, replace

from ._descend import dynamic
from ._descend.loop import Budget, Tally
from ._descend.setup import Setup
from ._diffuse.diffusion import Diffusion
from ._limits import MAX_RECORD_BYTES
from ._measure.bridge import DEFAULT_ERROR, DISAGREEMENT
from ._measure.refine import Goal, Refiner
from ._progress import Progress
from ._random import fold
from ._result.run import Run
from ._search.annealed import annealed
from ._search.explore import Explorer
from ._status import Status
from .kernels._chains import POSITION_MEMORY

_MOST_ROUNDS = 20
_MOST_DRAWS, _MOST_DEFAULT_DRAWS = 2**25, 2**20
_DRAWS_A_SAMPLE = 8  # the most that are spent on each effective sample, unless it is asked for
# For each live point of a full descent. They take a cheap likelihood less time than the descent.
_CHEAP_DRAWS = 8


@dataclass(frozen=True)
class Targets:
    refine: bool
    target_error: float | None
    target_ess: float | None

    def meet(
        self,
        run: Run,
        explorer: Explorer,
        tally: Tally,
        budget: Budget,
        progress: Progress,
        diffusion: Diffusion | None = None,
    ) -> Run:
        """Refine a run that has converged, search for what it missed, and add points to it.

        The search comes after the first refinement, whose posterior shows best what is missing.
        """
        setup = explorer.setup
        if run.ending != Status.CONVERGED:
            return run
        if setup.anneals:
            run = annealed(run, explorer, self.refine, tally, budget, progress.of_later_stage)
            if self.refine:
                return self._unless_short(run, budget)
        elif explorer.is_on:
            refiner = Refiner(setup, run.record, fold(fold(setup.key, 100), 0))
            run = self._refined(setup, run, refiner, tally, budget)
            before = run.estimate if run.refinement else (-math.inf, 0.0)
            run = explorer.explore(run, refiner, tally, budget, progress.of_later_stage)
        claim = explorer.claim
        for round_ in range(_MOST_ROUNDS):
            key = fold(setup.key, 100 + round_)
            if run.ending != Status.CONVERGED:
                return run
            if self.refine and (round_ or claim or not explorer.is_on):
                refiner = Refiner(setup, run.record, fold(key, 2 if claim else 0), claim)
                run = self._refined(setup, run, refiner, tally, budget)
            log_z, error = run.estimate
            # Found peaks can only add to what refinement had measured without them.
            if claim and before[0] - log_z > DISAGREEMENT * math.hypot(before[1], error):
                return replace(run, ending=Status.DISAGREEMENT)
            if self.target_ess and run.posterior.ess < self.target_ess:
                factor, plan = 1.05 * self.target_ess / run.posterior.ess, dynamic.plan_for_ess
            elif not self.target_error or error <= self.target_error:
                return run
            elif run.rounding[0] > self.target_error / 2:
                return replace(run, ending=Status.ROUNDING)
            else:
                factor, plan = 1.05 * (error / self.target_error) ** 2, dynamic.plan_for_error
                factor = min(factor, 4) if self.refine else factor
            if diffusion:
                count = math.ceil(diffusion.num_snapshots * factor)
                ending = diffusion.extend(count, tally, budget, lambda: None)
                record = diffusion.record()
            else:
                more = setup._replace(key=fold(key, 1), stands_for=0)
                inputs = run.record, plan(run.record, factor), tally, budget, progress.of_descent
                record, ending = dynamic.grown(more, *inputs)
            run = run if record is run.record else run.with_record(record, claim)
            run = replace(run, ending=ending)
        return replace(run, ending=Status.SIZE_LIMIT)

    def _unless_short(self, run: Run, budget: Budget) -> Run:
        """Annealing works towards the targets itself, so one that is unmet is beyond reach."""
        is_rough = run.estimate[1] > (self.target_error or math.inf)
        is_short = is_rough or run.posterior.ess < (self.target_ess or 0)
        if run.ending != Status.CONVERGED or not is_short:
            return run
        if is_rough and run.rounding[0] > run.estimate[1] / 3:
            return replace(run, ending=Status.ROUNDING)
        has_budget = budget.max_calls < math.inf
        return replace(run, ending=Status.MAX_CALLS if has_budget else Status.SIZE_LIMIT)

    def _refined(
        self, setup: Setup, run: Run, refiner: Refiner, tally: Tally, budget: Budget
    ) -> Run:
        if not (self.refine and (goal := self._goal_for_rest(setup, run, tally))):
            return run
        return replace(run, refinement=refiner.refine(goal, tally, budget))

    def _goal_for_rest(self, setup: Setup, run: Run, tally: Tally) -> Goal | None:
        """What is wanted of the part that found peaks leave, or None if that hardly matters."""
        error, ess = self.target_error or DEFAULT_ERROR, setup.default_ess(run.record)
        if (
            self.target_ess
            and self.target_ess * run.record.position[0].nbytes < MAX_RECORD_BYTES / 8
        ):
            ess = max(ess, self.target_ess)
        spent = tally.calls - tally.searched
        most = min(max(2 * spent, _DRAWS_A_SAMPLE * ess), _MOST_DEFAULT_DRAWS)
        least = 0 if setup.plan.sizes.saves_calls else _CHEAP_DRAWS * setup.full_live
        if self.target_error or self.target_ess:
            least, most = 0, _MOST_DRAWS
        memory = run.history["position_memory"].mean() if len(run.history["contour"]) else 0.0
        lag = max((1 - POSITION_MEMORY) / (1 - min(memory, 0.99)), 1.0)
        if not run.found:
            return Goal(error, ess, least, max(least, most), lag)
        log_z, nested_error = run.rest(is_refined=False)
        share = math.exp(log_z - run.nested_estimate[0])
        matters = share * nested_error > error / 4 or share**2 / run.record.ess > 0.1 / ess
        return Goal(0.8 * error / share, share * ess, 0, most, lag) if matters else None
