"""One run, from its descent to its end. It is made again if it was light and can't be trusted."""

import dataclasses

from ._descend.loop import Budget, Tally
from ._descend.memory import within_memory
from ._descend.setup import Setup
from ._diffusive import diffuse, laying_levels
from ._model.repartition import suggest_repartition
from ._progress import Progress
from ._result.checkpoint import Checkpoint
from ._result.diagnostics import needs_more_points
from ._result.resume import Resumable
from ._result.run import Run
from ._search.explore import Explorer
from ._status import Status
from ._targets import Targets


def fit(
    setup: Setup,
    tally: Tally,
    file: Checkpoint,
    targets: Targets,
    budget: Budget,
    shown: Progress,
    search: int | None,
    faint_modes: bool = False,
    method: str = "nested",
    resumes: bool = True,
) -> Run:
    """Descend, measure and search."""
    asked = vars(targets) | {"faint_modes": faint_modes, "search": search}
    asked |= {"tolerance": setup.tolerance, "method": method}
    kept: Resumable | None = None

    def attempt(setup: Setup) -> Run:
        """A second attempt goes on from the last iteration of the first."""
        nonlocal kept
        descending = laying_levels(setup) if method == "diffusive" else setup
        kept = kept or Resumable(descending, tally, file, asked, resumes)
        kept.descent.use(descending)
        return kept.finished or _complete(setup, kept, targets, budget, shown)

    run, notes = within_memory(attempt, setup)
    return dataclasses.replace(run, notes=tuple(dict.fromkeys(run.notes + notes)))


def _complete(
    setup: Setup, kept: Resumable, targets: Targets, budget: Budget, shown: Progress
) -> Run:
    search, faint_modes, method = (kept.asked[k] for k in ("search", "faint_modes", "method"))
    explorer = Explorer(setup, search, faint_modes, targets.target_error, targets.target_ess)
    run = kept.descend(budget, shown.of_descent)
    tally, diffusion = dataclasses.replace(kept.descent.tally), None
    if method == "diffusive":
        run, tally, diffusion = diffuse(setup, kept, run, budget, shown.of_later_stage)
    if run.ending not in (Status.MAX_CALLS, Status.MAX_TIME):
        run = run.with_rounding(setup, tally)
    run = targets.meet(run, explorer, tally, budget, shown, diffusion)
    run = run.with_pressure(setup, tally, budget)
    run = dataclasses.replace(run, notes=run.notes + suggest_repartition(setup.prior, run.record))
    full = setup.in_full()
    has_room = full and tally.calls * (1 + full.num_live / setup.num_live) < budget.max_calls
    if full and has_room and not budget.is_out_of_time() and needs_more_points(run):
        inputs = targets, budget, shown, search, faint_modes, method
        again = fit(full, tally, kept.file, *inputs, resumes=False)
        return unless_cut_short(again, run, setup, tally)
    return kept.finish(run, tally)


def unless_cut_short(again: Run, first: Run, setup: Setup, tally: Tally) -> Run:
    """The second run, unless the budget left it behind the first, which then counts as stopped."""
    is_cut_short = again.ending in (Status.MAX_CALLS, Status.MAX_TIME) and not again.refinement
    if not is_cut_short or again.estimate[0] > first.estimate[0]:
        return again
    # A doubtful answer is worth more than half a descent, which a checkpoint keeps.
    spent: dict = {"num_calls": again.num_calls, "num_gradients": again.num_gradients}
    return dataclasses.replace(first.finished(setup, tally), ending=again.ending, **spent)
