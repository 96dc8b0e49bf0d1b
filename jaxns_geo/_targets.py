"""Working on, after the descent, until the error and the number of samples are as asked."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from ._descend import dynamic
from ._descend.loop import Budget, Descent, Tally
from ._descend.setup import Setup
from ._diffuse.diffusion import Diffusion
from ._limits import MAX_LIVE
from ._measure.bridge import DEFAULT_ERROR
from ._measure.claim import Claim
from ._measure.refine import Fit, refine
from ._random import fold
from ._record import Record
from ._result.run import Run
from ._status import Status

_MOST_ROUNDS = 20


@dataclass(frozen=True)
class Targets:
    refine: bool
    target_error: float | None
    target_ess: float | None

    def meet(
        self,
        setup: Setup,
        run: Run,
        fitted: Fit | None,
        claim: Claim | None,
        tally: Tally,
        budget: Budget,
        show: Callable[[Descent], None],
        diffusion: Diffusion | None = None,
    ) -> Run:
        """Add importance samples and live points to a run that has converged.

        `fitted` is the fit to what `claim` leaves of its posterior, if that is known.
        """
        for round_ in range(_MOST_ROUNDS):
            key, record = fold(setup.key, 100 + round_), run.record
            if run.ending != Status.CONVERGED:
                return run
            if self.target_ess and run.posterior.ess < self.target_ess:
                factor = 1.05 * self.target_ess / run.posterior.ess
                plan = dynamic.plan_for_ess(record, factor)
            else:
                if self.refine and (goal := self._goal_for_rest(run)):
                    fitted = fitted or Fit.of(setup, record, fold(key, 0), claim)
                    inputs = setup, fitted, fold(key, 0), tally, budget, self.target_error and goal
                    run = replace(run, refinement=refine(*inputs))
                if not self.target_error or run.estimate[1] <= self.target_error:
                    return run
                if run.rounding[0] > self.target_error / 2:
                    return replace(run, ending=Status.ROUNDING)
                factor = 1.05 * (run.estimate[1] / self.target_error) ** 2
                factor = min(factor, 4) if self.refine else factor
                plan = dynamic.plan_for_error(record, factor)
            fitted = None
            if diffusion:
                count = math.ceil(diffusion.num_snapshots * factor)
                ending = diffusion.extend(count, tally, budget, lambda: None)
                run = replace(run.with_record(diffusion.record(), claim), ending=ending)
                continue
            low, high, wanted = plan
            if wanted > MAX_LIVE:
                break
            more = setup.with_num_live(dynamic.round_live(wanted, run.space.dim))
            more = more._replace(key=fold(key, 1))
            if tally.calls + more.num_live + setup.num_live > budget.max_calls:
                return replace(run, ending=Status.MAX_CALLS)
            added, ending = dynamic.add_points(more, record, low, high, tally, budget, show)
            run = replace(run.with_record(Record.join([record, added]), claim), ending=ending)
        return replace(run, ending=Status.SIZE_LIMIT)

    def _goal_for_rest(self, run: Run) -> float | None:
        """The error wanted of what the found peaks leave, or None if that hardly matters."""
        goal = self.target_error or DEFAULT_ERROR
        if not run.found:
            return goal
        log_z, error = run.rest(is_refined=False)
        share = math.exp(log_z - run.nested_estimate[0])
        return 0.8 * goal / share if share * error > goal / 4 else None
