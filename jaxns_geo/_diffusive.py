"""`method="diffusive"`: from the descent that lays the levels to the run of the walkers."""

import dataclasses
from collections.abc import Callable

from ._descend.loop import Budget, Descent, Tally
from ._descend.setup import Setup
from ._descend.step import assess
from ._diffuse.diffusion import Diffusion
from ._limits import fewest_live
from ._result.resume import Resumable
from ._result.run import Run
from ._search.explore import highest_likelihood
from ._search.surface import OutOfBudget
from ._status import Status
from ._tree import Settings, float_type, replaced

METHODS = ("nested", "diffusive")


def laying_levels(setup: Setup) -> Setup:
    """The walkers revise the levels' masses, so the descent needs only a quarter as many points."""
    fewest = min(4 * fewest_live(setup.target.space.dim), setup.num_live)
    return setup._replace(num_live=max(setup.num_live // 4, fewest))


def diffuse(
    setup: Setup, kept: Resumable, run: Run, budget: Budget, show: Callable[[Settings], None]
) -> tuple[Run, Tally, Diffusion | None]:
    """`run` is the descent that `kept` has finished. It comes back if the walkers take no step."""
    descent, tally = kept.descent, dataclasses.replace(kept.descent.tally)
    if run.ending != Status.CONVERGED or run.record.log_height[0] == 0:
        return run, tally, None
    # The levels go on up while the best peak in sight could still hold `tolerance` of the evidence.
    try:
        summit = highest_likelihood(setup, run.record, tally, budget)
    except OutOfBudget as stop:
        return dataclasses.replace(run, ending=stop.args[0]), tally, None
    state = replaced(descent.state, _summit=float_type().type(summit))
    descent = Descent(descent.setup, assess(state), tally, [*descent.dead], [*descent.history])
    ending = descent.run(budget, lambda _: None)
    run = Run.of(descent, run.problem, ending)
    if ending != Status.CONVERGED:
        return run, tally, None

    shaping = {"tolerance": setup.tolerance, "walkers": setup.num_live}  # of the stored epoch
    stored = (
        kept.diffusion if kept.diffusion and shaping.items() <= kept.diffusion.items() else None
    )
    diffusion = Diffusion(setup, run.record, run.history["contour"], stored and stored["epoch"])
    tally = Tally(**stored["tally"]) if stored else tally

    def after_snapshot() -> None:
        kept.diffusion = {"epoch": diffusion.stored(), "tally": dataclasses.asdict(tally)} | shaping
        kept.save()
        show({"num_calls": tally.calls, "epoch": diffusion.now.number})

    with kept.file.holding_signals():
        ending = diffusion.settle(tally, budget, after_snapshot)
    if diffusion.num_snapshots >= diffusion.SNAPSHOTS:
        run = dataclasses.replace(run, record=diffusion.record())
        run = dataclasses.replace(run, settings=run.settings | {"walkers": setup.num_live})
    return dataclasses.replace(run, ending=ending), tally, diffusion
