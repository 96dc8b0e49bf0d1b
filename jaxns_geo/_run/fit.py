"""One run of `sample`, from its checkpoint or its first draws to its end."""

import dataclasses
from collections.abc import Callable

from .._core.status import Status
from .._evidence import rounding
from .._io.checkpoint import Checkpoint
from .._io.resume import Resumable
from .._model.learnt import has_learnt, tail_warnings
from .._model.repartition import suggest_repartition
from .._nested.budget import Budget, Tally
from .._nested.memory import within_memory
from .._nested.setup import Setup
from .._result.run import Run
from . import form, symmetry
from .diffusive import diffuse, laying_levels
from .loop import Loop
from .progress import Progress
from .request import Request
from .searcher import Searcher


def fit_with_symmetries(
    setup: Setup,
    sized: Callable[[Setup], Setup],
    request: Request,
    tally: Tally,
    file: Checkpoint,
    budget: Budget,
    shown: Progress,
) -> Run:
    """With any that it finds or, if one of those fails, again without. `setup` is in full."""

    def run(setup: Setup, tally: Tally) -> Run:
        formed = form.chosen(sized(setup), tally, budget, file.settings)
        return fit(formed, request, tally, file, budget, shown)

    try:
        return run(setup.with_sets(symmetry.found(sized(setup), tally, file.settings)), tally)
    except symmetry.Broken as broken:
        file.stored = None
        return run(setup, broken.tally)


def fit(
    setup: Setup, request: Request, tally: Tally, file: Checkpoint, budget: Budget, shown: Progress
) -> Run:
    asked = vars(request) | {"tolerance": setup.tolerance}
    kept: Resumable | None = None

    def attempt(setup: Setup) -> Run:
        """A second attempt goes on from the last iteration of the first."""
        nonlocal kept
        symmetry.check_declared(setup, tally)
        descending = laying_levels(setup) if request.method == "diffusive" else setup
        kept = kept or Resumable(descending, tally, file, asked)
        kept.descent.use(descending)
        return kept.finished or _complete(setup, request, kept, budget, shown)

    run, notes = within_memory(attempt, setup)
    return dataclasses.replace(run, notes=tuple(dict.fromkeys(run.notes + notes)))


def _complete(
    setup: Setup, request: Request, kept: Resumable, budget: Budget, shown: Progress
) -> Run:
    is_diffusive = request.method == "diffusive"
    searcher = Searcher(setup, request, is_needed=is_diffusive)
    rounding.prepare(setup)
    diffusion = None
    with kept.file.in_use():
        run = kept.descend(budget, shown.of_descent)
        meter = kept.meter(setup, budget, shown.of_later_stage)
        if is_diffusive:
            run, diffusion = diffuse(run, kept, meter, searcher, shown.of_later_stage)
        if run.ending not in (Status.MAX_CALLS, Status.MAX_TIME):
            run = Loop(run, request, meter, searcher, shown, diffusion).finish()
        notes = suggest_repartition(setup.prior, run.record)
        if has_learnt(setup.prior):
            notes += tuple(tail_warnings(setup.prior, run.posterior.points, run.posterior.weights))
        return kept.finish(dataclasses.replace(run, notes=run.notes + notes), meter.tally)
