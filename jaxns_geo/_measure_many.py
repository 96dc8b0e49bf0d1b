"""From a batch of finished descents to their runs. One compiled program refines them all."""

from dataclasses import dataclass, replace

import numpy as np

from ._descend.batch import Batches, Job
from ._descend.loop import Budget, NoEvidence, Tally
from ._descend.setup import Setup
from ._fit import fit, unless_cut_short
from ._measure import bridge, checks
from ._measure.first_fit import Division
from ._measure.one_round import Outcome, refine_once
from ._measure.refinement import Refinement
from ._model.identity import program_of
from ._model.target import Target
from ._plan import easy_steps
from ._progress import Progress
from ._random import fold
from ._report.many import Failure
from ._result.checkpoint import Checkpoint
from ._result.run import Run
from ._search.explore import Explorer
from ._status import Status
from ._targets import Targets
from .kernels import Auto

# One batch of refinement's draws joins the samples.
REFINED_LANES, _LEAST_DRAWS, _MOST_DRAWS = 1024, 4096, 2**16
_CHEAP_DRAWS = 2**14  # they take a cheap likelihood less time than the fit and the checks do
_ANNEALED_STARTS = 256


def measure_many(
    batches: Batches, jobs: list[Job], refine: bool, search: int | None, alone: Setup
) -> dict[int, Run | Failure]:
    """By index. With a search or annealing, each run is measured on its own, as by `sample`.

    A hard data set is fitted again, with the setup that `sample` would give it `alone`.
    """
    runs: dict[int, Run | Failure] = {}
    # So few live points as annealing needs keep only one mode, however large the others are.
    starts = search or _ANNEALED_STARTS * batches.setup.anneals
    waiting: list[tuple[Job, Setup, Run]] = []
    targets, quiet = Targets(refine, None, None), Progress(False)

    def is_refitted(run: Run) -> bool:
        return search != 0 and _is_hard(run, batches.setup)

    def finish(job: Job, setup: Setup, run: Run, outcome: Outcome | None = None) -> None:
        try:
            if is_refitted(run):
                own = replace(batches, setup=alone).setup_of(job.index)
                inputs = Checkpoint(None), targets, batches.budget, quiet, search
                again = fit(own, job.tally, *inputs)
                runs[job.index] = unless_cut_short(again, run, setup, job.tally).uncached()
                return
            is_drawn = bool(outcome and outcome.figures["num_draws"])
            if outcome and is_drawn:
                job.tally.add(setup, outcome.calls)
            if outcome and is_drawn and _is_enough(outcome, run):
                run = replace(run, refinement=Refinement.of_one_round(outcome, run.record))
            elif search or setup.anneals or is_drawn:
                run = targets.meet(run, Explorer(setup, starts), job.tally, batches.budget, quiet)
            run = run.with_pressure(setup, job.tally, batches.budget)
            runs[job.index] = run.finished(setup, job.tally).uncached()
        except NoEvidence as error:
            runs[job.index] = Failure(str(error), job.tally.calls)

    for job in jobs:
        if isinstance(job.ending, NoEvidence) or not job.descent:
            runs[job.index] = Failure(str(job.ending), job.tally.calls)
            continue
        setup = job.descent.setup
        run = Run.of(job.descent, setup.problem(job.probes), job.ending)
        run = run.with_rounding(setup, job.tally)
        is_batched = refine and not (search or setup.anneals) and not is_refitted(run)
        if is_batched and run.ending == Status.CONVERGED and run.record.log_height[0]:
            waiting.append((job, setup, run))
        else:
            finish(job, setup, run)
    if waiting:
        requests = [_request(*each, batches.budget) for each in waiting]
        refined = _Refine(batches.setup.num_live), [job for job, _, _ in waiting], requests
        for each, outcome in zip(waiting, batches.each(*refined), strict=True):
            finish(*each, outcome)
    return runs


def measure_again(batches: Batches, index: int, run: Run, refine: bool, search: int | None) -> Run:
    """A stored run whose points fit the model, which may yet differ elsewhere."""
    setup = batches.setup_of(index)
    tally = Tally(run.num_calls, run.num_gradients, nans=run.num_nans, nan_point=run.nan_point)
    problem = replace(run.problem, program=program_of(setup.target))
    run = replace(run, problem=problem, refinement=None, search=None, found=None)
    inputs = Explorer(setup, search), tally, Budget(), Progress(False)
    run = Targets(refine, None, None).meet(run, *inputs).with_pressure(setup, tally, Budget())
    return run.finished(setup, tally).uncached()


def _is_hard(run: Run, setup: Setup) -> bool:
    """Chains grow long among many peaks, where few live points and one round lose evidence."""
    adapts = isinstance(setup.kernel, Auto) and not setup.kernel.num_steps
    excess = np.sum(run.history["num_steps"] - easy_steps(run.space.dim))
    return adapts and run.ending == Status.CONVERGED and bool(excess > 0)


def _is_enough(outcome: Outcome, run: Run) -> bool:
    """One round can't follow a valley or a neck. Such a run gets the rounds of `sample`."""
    figures = outcome.figures
    is_poor = bridge.is_poor(figures["num_draws"] / figures["ess"] - 1, figures["covered"])
    return not (is_poor or checks.has_neck(run.record, run.space.dim))


@dataclass(frozen=True)
class _Refine:
    num_live: int

    def __call__(self, target: Target, request: tuple) -> Outcome:
        key, division, limits = request
        return refine_once(target, key, division, self.num_live, REFINED_LANES, limits)


def _request(job: Job, setup: Setup, run: Run, budget: Budget) -> tuple:
    division = Division.of(run.record, setup.num_live, setup.target.space.dim)
    most = min(max(job.tally.calls, _MOST_DRAWS), budget.max_calls - job.tally.calls)
    least = _LEAST_DRAWS if setup.plan.sizes.saves_calls else _CHEAP_DRAWS
    return fold(setup.key, 100), division, (float(least), float(most))
