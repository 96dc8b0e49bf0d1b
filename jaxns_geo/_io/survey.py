"""The checkpoint of `sample_many`."""

import dataclasses

import numpy as np

from .._core.record import Record
from .._core.status import Status
from .._core.tree import Settings, float_type
from .._model.identity import Problem, digest
from .._nested.batch import Batches
from .._result.run import Run
from .._result.thinning import thinned
from . import batch, storage
from .batch import Fit, Form
from .checkpoint import Checkpoint
from .resume import require_same


class Survey:
    """The finished `fits` by index, starting from those that the checkpoint holds.

    Those of which it can't be sure that the model is the same are `unsure`, until measured again.
    """

    def __init__(
        self,
        batches: Batches,
        asked: Settings,
        num_draws: int,
        file: Checkpoint,
        stored: Settings | None,
    ) -> None:
        """Each run is thinned to `num_draws`, unless that is 0."""
        setup = batches.setup
        self._batches, self._num_draws = batches, num_draws
        self.count = batches.data.size
        self.form = Form.like(
            setup.samples_at(np.ones((1, setup.target.space.size), float_type()))[0]
        )
        self.fits: dict[int, Fit] = {}
        self.num_calls = 0  # of those
        self.unsure: dict[int, Run] = {}
        if not file.path:
            return
        first = setup.problem(batches.begin([0])[0].probes)
        data = digest([first.data, *batches.data.stacks(setup.model.args)])
        self.problem = dataclasses.replace(first, data=data)
        self.settings = setup.settings() | asked
        if not stored:
            return
        problem, kept = Problem(**stored["problem"]), stored["settings"]
        file.refuse_if_other(self.problem, problem, self.settings, kept)
        require_same(file, batches.setup_of(0), problem.probed)
        for name in ("tolerance", "refine", "search", "keep"):
            if (kept.get(name) or 0) != (self.settings[name] or 0):
                raise file.refusal(f"was run with {name}={kept.get(name)}")
        is_searched_alike = kept.get("search") == asked["search"]
        for index, fit in batch.fits_in(stored).items():
            if fit.packed is None:
                self.keep(index, fit)
            else:
                self._restore(index, fit.run(None), file, is_searched_alike)

    def _restore(self, index: int, run: Run, file: Checkpoint, is_searched_alike: bool) -> None:
        own = self._batches.setup_of(index)
        # The budget may have been raised. A space of the user's own isn't stored.
        if run.ending == Status.MAX_CALLS or run.space != own.target.space:
            return
        require_same(file, own, Record.join([run.record, run.draws]) if run.thinned else run.record)
        if is_searched_alike and run.problem.is_surely_of(own.target):
            self.keep(index, run.with_samples(own))
        elif not run.thinned:  # a thinned one has no descent to measure, and starts again
            self.unsure[index] = run

    def keep(self, index: int, outcome: Run | Fit) -> None:
        """A run, which is thinned if need be, or a failure."""
        if isinstance(outcome, Run):
            run = dataclasses.replace(outcome, priors=self._batches.setup_of(index).plain_priors)
            is_due = self._num_draws and not run.thinned
            outcome = Fit.of(thinned(run, self._num_draws) if is_due else run)
        self.fits[index] = outcome
        self.num_calls += outcome.num_calls

    @staticmethod
    def read(file: Checkpoint) -> Settings | None:
        stored = storage.read_tree(file.path, batch.KIND) if file.path and file.exists() else None
        if stored and "problem" not in stored:
            raise file.refusal("is a saved batch, which `jg.load` opens")
        return stored

    def write(self, path: storage.PathLike) -> None:
        resume = {"problem": vars(self.problem), "settings": self.settings}
        batch.write(path, self.fits, self.count, self.form, resume)
