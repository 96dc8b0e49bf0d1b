"""The results of `sample_many`, and its checkpoint."""

import dataclasses
import math
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

import jax
import numpy as np

from .._descend.batch import Batches
from .._descend.setup import Setup
from .._model.identity import Problem, digest
from .._result import storage
from .._result.checkpoint import Checkpoint
from .._result.resume import require_same
from .._result.run import Run
from .._status import Status
from .._tree import Params, PyTree, Settings, float_type, is_traced, replaced
from .result import Result

_KIND = "batch of runs"


class Failure(NamedTuple):
    """A data set that has no evidence."""

    reason: str
    num_calls: int


class Survey:
    """The finished `runs` by index, starting from those that the checkpoint holds.

    Those of which it can't be sure that the model is the same are `unsure`, until measured again.
    """

    def __init__(
        self, batches: Batches, asked: Settings, file: Checkpoint, stored: Settings | None
    ) -> None:
        setup, data = batches.setup, iter(batches.data)
        self.runs: dict[int, Run | Failure] = {}
        self.unsure: dict[int, Run] = {}
        if not file.path:
            return
        first = setup.problem(batches.begin([0])[0].probes)
        stacks = [next(data) if is_traced(x) else None for x in jax.tree.leaves(setup.model.args)]
        self.problem = dataclasses.replace(first, data=digest([first.data, stacks]))
        self.settings = setup.settings() | asked
        if not stored:
            return
        problem, kept = Problem(**stored["problem"]), stored["settings"]
        file.refuse_if_other(self.problem, problem, self.settings, kept)
        require_same(file, batches.setup_of(0), problem.probed)
        for name in ("tolerance", "refine", "search"):
            if kept.get(name, 0) != self.settings[name]:
                raise file.refusal(f"was run with {name}={kept.get(name, 0)}")
        self.runs = {index: Failure(*each) for index, each in stored["failures"].items()}
        for index, tree in stored["runs"].items():
            run, own = storage.run_from_tree(tree), batches.setup_of(index)
            # The budget may have been raised. A space of the user's own isn't stored.
            if run.ending != Status.MAX_CALLS and run.space == own.target.space:
                require_same(file, own, run.record)
                samples = own.samples_at(run.position)[0]
                self.runs[index] = dataclasses.replace(run, samples=samples)
                self.unsure |= {} if run.problem.is_surely_of(own.target) else {index: run}

    @staticmethod
    def read(file: Checkpoint) -> Settings | None:
        return storage.read_tree(file.path, _KIND) if file.path and file.exists() else None

    def write(self, path: storage.PathLike) -> None:
        runs, failures = {}, {}
        for index, run in self.runs.items():
            if isinstance(run, Failure):
                failures[index] = run
            else:
                runs[index] = storage.run_to_tree(dataclasses.replace(run, samples={}))
        content = {"problem": vars(self.problem), "settings": self.settings}
        storage.write_tree(path, _KIND, content | {"runs": runs, "failures": failures})


class Results(Sequence[Result]):
    """Each result is made when it is asked for, which halves the memory of a large batch."""

    def __init__(self, runs: list[Run | Failure], setup: Setup) -> None:
        one = setup.samples_at(np.ones((1, setup.target.space.size), float_type()))[0]
        self._blank = {k: jax.tree.map(lambda x: x[:0].copy(), value) for k, value in one.items()}
        self._runs = runs
        self._priors = setup.plain_priors

    def __len__(self) -> int:
        return len(self._runs)

    def __getitem__(self, index: PyTree) -> PyTree:
        if isinstance(index, slice):
            return replaced(self, _runs=self._runs[index])
        run = self._runs[index]
        if isinstance(run, Failure):
            return _Failed(run, self._blank)
        return Result(dataclasses.replace(run.uncached(), priors=self._priors))

    def __repr__(self) -> str:
        return f"<{len(self):,} results>"


class _Failed(Result):
    """The result of a data set with no evidence. Its figures are NaN, and it has no samples."""

    def __init__(self, failure: Failure, blank: Params) -> None:
        self.log_z = self.log_z_err = self.log_z_nested = self.log_z_nested_err = math.nan
        self.information, self.ess, self.num_calls = math.nan, 0.0, failure.num_calls
        self.log_weights = self.log_likelihood = self.log_likelihood_birth = np.zeros(0)
        self.samples, self.modes = dict(blank), ()
        self.converged, self.warnings = False, (failure.reason,)
        self.diagnostics = {"ending": "no_evidence"}

    @property
    def _run(self) -> Run:  # type: ignore[override]
        raise ValueError(f"This data set has no posterior: {self.warnings[0]}")

    def mean(self) -> Params:
        return jax.tree.map(lambda x: np.full(x.shape[1:], np.nan)[()], self.samples)

    mean_err = best_fit = mean

    def summary(self) -> str:
        return f"No evidence: {self.warnings[0]}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(self.summary())}</p>"

    def __repr__(self) -> str:
        return "<Result: no evidence, not converged>"
