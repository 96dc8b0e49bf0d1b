"""`method="diffusive"`: from the descent that lays the levels to the run of the walkers."""

import dataclasses
from collections.abc import Callable

from .._core.limits import fewest_live
from .._core.status import Status
from .._core.tree import Settings, float_type, replaced
from .._discover.best_fits import highest_likelihood
from .._io.resume import Resumable
from .._nested.budget import OutOfBudget
from .._nested.descent import Descent
from .._nested.diffusion import Diffusion
from .._nested.meter import Meter
from .._nested.setup import Setup
from .._nested.step import assess
from .._result.run import Run
from .searcher import Searcher

METHODS = ("nested", "diffusive")


def laying_levels(setup: Setup) -> Setup:
    """The walkers revise the levels' masses, so the descent needs only a quarter as many points."""
    fewest = min(4 * fewest_live(setup.target.space.dim), setup.num_live)
    return setup._replace(num_live=max(setup.num_live // 4, fewest))


def diffuse(
    run: Run, kept: Resumable, meter: Meter, searcher: Searcher, show: Callable[[Settings], None]
) -> tuple[Run, Diffusion | None]:
    """`run` is the descent that `kept` has finished. It comes back if the walkers take no step."""
    setup, tally, budget, descent = meter.setup, meter.tally, meter.budget, kept.descent
    if run.ending != Status.CONVERGED or run.record.log_height[0] == 0:
        return run, None
    # The levels go on up while the best peak in sight could still hold `tolerance` of the evidence.
    surface = dataclasses.replace(searcher.surface(run.record, meter), target=setup.target)
    try:
        summit = highest_likelihood(surface, run.record)
    except OutOfBudget as stop:
        return dataclasses.replace(run, ending=stop.args[0]), None
    state = replaced(descent.state, _summit=float_type().type(summit))
    descent = Descent(descent.setup, assess(state), tally, [*descent.dead], [*descent.history])
    ending = descent.run(budget, lambda _: None)
    run = Run.of(descent, run.problem, ending)
    if ending != Status.CONVERGED:
        return run, None

    shaping = {"tolerance": setup.tolerance, "walkers": setup.num_live}  # of the stored epoch
    stored = kept.diffusion or {}
    stored = stored if shaping.items() <= stored.items() else {}
    diffusion = Diffusion(setup, run.record, run.history["contour"], stored.get("epoch"))
    vars(tally).update(stored.get("tally", {}))

    def after_snapshot() -> None:
        kept.diffusion = {"epoch": diffusion.stored(), "tally": dataclasses.asdict(tally)} | shaping
        kept.save()
        show({"num_calls": tally.calls, "epoch": diffusion.now.number})

    ending = diffusion.settle(tally, budget, after_snapshot)
    if diffusion.num_snapshots >= diffusion.SNAPSHOTS:
        settings = run.settings | {"walkers": setup.num_live}
        run = dataclasses.replace(run, record=diffusion.record(), settings=settings)
    return dataclasses.replace(run, ending=ending), diffusion
