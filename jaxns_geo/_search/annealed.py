"""Measuring a run by annealing, with the modes that the search adds to it.

In many dimensions a summit says little of its mode's mass. So a chain starts from each, and one
that ends unlike any draw so far has its own part of the posterior annealed.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._anneal.anneal import Aim
from .._anneal.chains import LANES
from .._anneal.draws import NUM_DRAWS
from .._anneal.part import Seed
from .._anneal.parts import Parts
from .._anneal.runner import Runner
from .._descend.loop import Budget, Tally
from .._limits import MAX_RECORD_BYTES
from .._measure.bridge import DISAGREEMENT
from .._measure.found import MATTERS
from .._model.target import GRADIENT_COST
from .._random import Key, fold
from .._record import resample
from .._result.run import Run
from .._status import Status
from .._tree import PyTree, Settings
from .explore import Explorer
from .surface import OutOfBudget, Surface

_MOST_PARTS = 6
_NUMBERS, _MOST_USUAL = 3 * 2**19, 2**15  # coordinates of a part's default draws, and those draws
_NESTED = 16  # samples that are tried beside the summits
_ENOUGH_FAINT = 2  # once so many modes have proved faint, lower ones are left
_LEFT = (
    "The search found more modes than it measured. Those that it left are lower than some that "
    "hold next to nothing, but a very broad one could still matter. Narrow the `prior` to check."
)


def annealed(
    run: Run,
    explorer: Explorer,
    refines: bool,
    tally: Tally,
    budget: Budget,
    show: Callable[[Settings], None],
) -> Run:
    """Without `refines` the nested estimate stands, and is flagged if it lacks a mode."""
    setup, record, key = explorer.setup, run.record, fold(explorer.setup.key, 96)
    x: PyTree = record.position[resample(record.weights, LANES)].T.copy()

    def count(calls: int, gradients: int) -> None:
        tally.calls, tally.gradients = tally.calls + calls, tally.gradients + gradients
        show({"num_calls": tally.calls})

    def aim() -> Aim:
        goal = Aim.after(tally.calls)
        if explorer.target_error and refines:
            goal = Aim(explorer.target_error, 0, 0.9 * explorer.target_error, math.inf)
        room = 0.7 * (budget.max_calls - tally.calls) / (1 + GRADIENT_COST)
        return goal._replace(most=min(goal.most, room))  # type: ignore[type-var]

    usual = min(max(NUM_DRAWS, _NUMBERS // len(x)), _MOST_USUAL)
    wanted = max(usual, 1.05 * (explorer.target_ess or 0) * refines)
    num_draws = int(min(wanted, MAX_RECORD_BYTES / 32 / x[:, 0].nbytes))
    runner = Runner(setup.target, Surface(setup.target, x, tally, budget).reserve, count)
    parts = Parts(runner, num_draws, [])

    def measure_first() -> None:
        parts.add(fold(key, 0), Seed.among(setup.target.prior._box, x), aim())

    try:
        if refines:
            measure_first()
            run = replace(run, refinement=parts.refinement(parts.each, record))
            if not parts.each[0].is_sound(DISAGREEMENT):
                is_cut = aim().most < Aim.after(0).most / 4  # type: ignore[operator]
                return replace(run, ending=Status.MAX_CALLS if is_cut else Status.UNSETTLED_CHAINS)
        nested = record.take(resample(record.weights, _NESTED))
        tops, heights = nested.position.T, nested.log_likelihood + nested.log_prior
        is_doubtful = False
        if explorer.is_on:
            run, summits = explorer.summits(run, tally, budget, show)
            tops, heights = np.hstack([tops, summits.position]), np.append(heights, summits.height)
            is_doubtful = len(summits.height) > 1
        if is_doubtful or (refines and parts.are_unexplained(tops, heights).any()):
            if not refines:
                measure_first()
            run = _with_other_modes(run, parts, fold(key, 1), tops, aim, refines)
    except OutOfBudget as stop:
        return replace(run, ending=stop.args[0])
    return run


def _with_other_modes(
    run: Run, parts: Parts, key: Key, summits: PyTree, aim: Callable[[], Aim], refines: bool
) -> Run:
    first, box = parts.each[0], parts.runner.target.prior._box
    starts = summits[:, np.arange(LANES) % summits.shape[1]]
    chains, heights = first.released(parts.runner, key, starts)
    is_open, faint = np.ones(LANES, bool), 0
    while (is_unexplained := is_open & parts.are_unexplained(chains.position, heights)).any():
        if faint == _ENOUGH_FAINT:
            run = replace(run, notes=(*run.notes, _LEFT))
            break
        if len(parts.each) == _MOST_PARTS:
            run = replace(run, ending=Status.MORE_MODES)
            break
        lane: PyTree = np.where(is_unexplained, heights, -np.inf).argmax()
        floor, seed = parts.log_z + math.log(MATTERS), first.seed(box, chains, lane)
        part = parts.add(fold(key, len(parts.each)), seed, aim()._replace(floor=floor))
        faint += bool(part.annealed.is_below(floor))
        is_open[lane] = False

    floor = parts.log_z + math.log(MATTERS)
    kept = [part for part in parts.each if not part.annealed.is_below(floor)]
    if not any(part is not first for part in kept):
        return run
    found = len(kept) - len(parts.owners(kept, summits[:, :_NESTED]))
    run = replace(run, search=run.search and replace(run.search, found=found))
    if not refines:
        return replace(run, ending=Status.MORE_MODES) if found else run
    if not all(part.is_sound(DISAGREEMENT) for part in kept):
        run = replace(run, ending=Status.UNSETTLED_CHAINS)
    return replace(run, refinement=parts.refinement(kept, run.record))
