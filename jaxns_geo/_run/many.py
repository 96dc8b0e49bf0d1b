"""From a batch of finished descents to their runs.

One compiled program searches and measures them all. A data set that needs more, such as one with a
lost mode or a poor fit, goes on in the loop of `sample`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._core.random import Key, fold
from .._core.record import Record
from .._core.status import Status
from .._core.tree import PyTree
from .._discover import effort
from .._discover import fixed as searching
from .._discover.best_fits import Search
from .._discover.fixed import Found
from .._evidence import verdict
from .._evidence.bridge import SETS
from .._evidence.measurement import Measurement, handed_weights
from .._io.batch import Fit
from .._io.checkpoint import Checkpoint
from .._model.identity import program_of
from .._model.target import Target
from .._nested import checks
from .._nested.batch import Batches, Job
from .._nested.budget import NoEvidence, OutOfBudget, Tally
from .._nested.division import Division
from .._nested.meter import Meter
from .._result.diagnostics import grave_doubts
from .._result.run import Run
from . import fixed, streams, symmetry
from .fit import fit
from .fixed import Capacity, Limits, Outcome
from .loop import Loop
from .progress import Progress
from .request import Request
from .searcher import Searcher

DRAWN_LANES = 1024  # in a block of draws. The last joins the samples, or all if they are thinned.
_LEAST_DRAWS, _MOST_DRAWS = 4096, 2**16
_CHEAP_DRAWS = 2**14  # they take a cheap likelihood less time than the fit and the checks do
_SPARE = 4  # draws are made for each one that thinning keeps, at least


Later = Callable[[], Run | Fit]  # a `Fit` here is always a failure


def measure_many(
    batches: Batches, jobs: list[Job], request: Request, num_draws: int
) -> dict[int, Run | Fit | Later]:
    """By index. The loop takes seconds, so a data set that needs it is left for later.

    The runs will be thinned to `num_draws`, unless that is 0.
    """
    descents = {
        job.index: Run.of(job.descent, job.descent.setup.problem(job.probes), job.ending)
        for job in jobs
        if job.descent and not isinstance(job.ending, NoEvidence)
    }
    setup = batches.setup
    starts = effort.default_starts(setup) if request.search is None else request.search
    least = max(_LEAST_DRAWS if setup.plan.sizes.saves_calls else _CHEAP_DRAWS, _SPARE * num_draws)
    blocks = math.ceil(least / DRAWN_LANES) if num_draws and request.refine else 1
    capacity = Capacity(setup.num_live, starts, 0, DRAWN_LANES, request.refine, blocks)
    is_batched = (request.refine or starts) and not (setup.anneals or setup.target.sets)
    batch = [job for job in jobs if is_batched and _can_be_measured(descents.get(job.index))]
    inputs = {job.index: _inputs(batches, job, descents[job.index].record, least) for job in batch}
    outputs = batches.each(_Measure(capacity), batch, [*inputs.values()]) if batch else []
    outcomes = dict(zip(inputs, outputs, strict=True))

    def finished(job: Job) -> Run | Fit | Later:
        if not (job.descent and job.index in descents):
            return Fit.failure(str(job.ending), job.tally.calls)
        run, meter = descents[job.index], Meter(job.descent.setup, job.tally, batches.budget)
        settled, found = run if run.ending == Status.MAX_CALLS else None, None
        if outcome := outcomes.get(job.index):
            found = outcome.found
            try:
                settled = _settled(run, meter, inputs[job.index].division, outcome, capacity)
            except NoEvidence as error:
                return Fit.failure(str(error), job.tally.calls)
        if settled:
            return settled.finished(meter.setup, meter.tally)
        looped = functools.partial(_looped, run.uncached(), meter, request, found)
        return looped if outcome else looped()

    return {job.index: finished(job) for job in jobs}


def measure_again(batches: Batches, index: int, run: Run, request: Request) -> Run | Fit:
    """A stored run whose points fit the model, which may yet differ elsewhere."""
    setup = batches.setup_of(index)
    tally = Tally(run.num_calls, run.num_gradients, run.num_nans, run.nan_point)
    problem = dataclasses.replace(run.problem, program=program_of(setup.target))
    run = dataclasses.replace(run, problem=problem, measurement=None, search=None, peaks=None)
    return _looped(run, Meter(setup, tally), request)


def _looped(run: Run, meter: Meter, request: Request, found: Found | None = None) -> Run | Fit:
    setup = meter.setup
    loop = Loop(run, request, meter, Searcher(setup, request), Progress(False))
    if loop.census and found and found.is_overfull:
        loop.census.hints = found.unplaced
    try:
        return loop.finish().finished(meter.setup, meter.tally)
    except NoEvidence as error:
        return Fit.failure(str(error), meter.tally.calls)
    except symmetry.Broken as broken:  # it was found in the first data set
        inputs = request, broken.tally, Checkpoint(None), meter.budget, Progress(False)
        return fit(setup.without_symmetries(), *inputs)


def _can_be_measured(run: Run | None) -> bool:
    return bool(run and run.ending == Status.CONVERGED and run.record.log_height[0])


def _settled(
    run: Run, meter: Meter, division: Division, outcome: Outcome, capacity: Capacity
) -> Run | None:
    """The finished run, or None if it needs the loop."""
    record, estimate = run.record, outcome.estimate
    meter.tally.add(meter.setup, outcome.calls)
    if found := outcome.found:
        meter.tally.calls += int(found.calls)
        meter.tally.gradients += int(found.gradients)
        run = dataclasses.replace(run, search=_search(found, capacity.starts, record))
    if estimate.draws:
        sets = np.arange(capacity.blocks * capacity.lanes) * SETS // capacity.lanes
        draws = Record.of_draws(outcome.points, sets), np.asarray(outcome.log_weights)
        handed = handed_weights(outcome.bridge, record)
        measurement = Measurement.of_draws(outcome.bridge, estimate, division, handed, *draws)
        run = dataclasses.replace(run, measurement=measurement)
    if outcome.is_cut_short:
        return dataclasses.replace(run, ending=Status.MAX_CALLS)
    # One epoch can't follow a valley or a neck.
    is_poor = estimate.draws and (
        verdict.is_poor(estimate) or checks.has_neck(record, run.space.dim)
    )
    if outcome.has_more_modes or is_poor or grave_doubts(run):
        return None
    try:
        return run.with_rounding(meter).with_pressure(meter)
    except OutOfBudget as stop:
        return dataclasses.replace(run, ending=stop.args[0])


def _search(found: PyTree, starts: int, record: Record) -> Search:
    rows = np.flatnonzero([found.best.height > -np.inf])
    origin_height = (record.log_likelihood + record.log_prior)[-1:]
    return Search(
        starts=starts * int(found.rounds) // searching.FIRST_ROUNDS,
        found=0,
        smallest_basin=effort.depth(int(found.unscreened)),
        best=found.best.position[None][rows],
        best_log_likelihood=np.array([found.best.height], float)[rows],
        origin=record.position[-1:][rows],
        origin_height=origin_height[rows],
    )


class _Inputs(NamedTuple):
    key: Key
    division: Division
    limits: Limits


@dataclass(frozen=True)
class _Measure:
    capacity: Capacity

    def __call__(self, target: Target, inputs: _Inputs) -> Outcome:
        return fixed.measure(target, inputs.key, inputs.division, self.capacity, inputs.limits)


def _inputs(batches: Batches, job: Job, record: Record, least: int) -> _Inputs:
    setup = batches.setup_of(job.index)
    limits = Limits(
        least=float(least),
        most=float(max(job.tally.calls, _MOST_DRAWS, least)),
        room=float(min(batches.budget.max_calls - job.tally.calls, fixed.AMPLE)),
    )
    division = Division.of(record, setup.num_live, setup.target.space.dim)
    return _Inputs(fold(setup.key, streams.DRAWS), division, limits)
