"""One call of `sample_many`: from ended nested runs to small finished ones, with a checkpoint."""

import dataclasses
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._analysis.run import Problem, Refinement, Run
from .._random import fold
from .._record import resample
from . import storage
from .batch import Batches, Job
from .checkpoint import Checkpoint
from .likelihood import Function
from .loop import Budget, NoEvidence
from .progress import Progress
from .refine import refine
from .session import counted, identify, with_samples
from .setup import digest

_KIND = "batch of runs"
_KEPT_DRAWS = 512  # of each refinement, for the modes' shares


class Failure(NamedTuple):
    """A data set that has no evidence."""

    reason: str
    num_calls: int


@dataclass
class Survey:
    batches: Batches
    count: int
    refine: bool
    derived: Function | None
    progress: Progress
    checkpoint: Checkpoint
    finished: dict[int, Run | Failure] = field(default_factory=dict)

    def run(self) -> list[Run | Failure]:
        path, setup = self.checkpoint.path, self.batches.setup
        stored = storage.read_tree(path, _KIND) if path and self.checkpoint.exists() else None
        problem = identify(setup.target, self.batches.begin([0])[0].probes)
        self.problem = dataclasses.replace(
            problem, data=digest([problem.data, self.batches.arrays])
        )
        self.settings = setup.settings() | {"refine": self.refine}
        if stored:
            self._resume(stored)

        calls = sum(run.num_calls for run in self.finished.values())
        waiting = [index for index in range(self.count) if index not in self.finished]
        with self.checkpoint.holding_signals():
            self.checkpoint.save(self._write, now=True)
            for ended, running in self.batches.turns(waiting):
                for job in ended:
                    self.finished[job.index] = self._finish(job)
                    calls += job.course.tally.calls
                self.checkpoint.save(self._write, now=len(self.finished) == self.count)
                spent = calls + sum(job.course.tally.calls for job in running)
                figures = {"finished": len(self.finished), "total": self.count}
                self.progress({"num_calls": spent, **figures})
        return [self.finished[index] for index in range(self.count)]

    def _finish(self, job: Job) -> Run | Failure:
        course, setup = job.course, job.setup
        if not isinstance(job.ending, str):
            return Failure(str(job.ending), course.tally.calls)
        record, refinement = course.record(), None
        if self.refine and job.ending == "converged":
            stream, budget = fold(setup.stream, 100), Budget(self.batches.max_calls)
            try:
                refinement = refine(setup, record, stream, course.tally, budget)
            except NoEvidence as error:
                return Failure(str(error), course.tally.calls)
        data = digest(setup.target.args.get())
        run = Run(
            record,
            setup.target.space,
            dataclasses.replace(self.problem, data=data, probes=job.probes),
            setup.settings(),
            course.history_columns(),
            job.ending,
            num_calls=0,
            refinement=refinement and _thinned(refinement),
        )
        return self._with_samples(job.index, uncached(counted(run, course.tally)))

    def _with_samples(self, index: int, run: Run) -> Run:
        run = with_samples(run, self.batches.setup_of(index).target, self.derived)
        # A copy lets go of the padded buffer. A fixed parameter is a view of one value already.
        samples = {
            name: jax.tree.map(lambda x: x.copy() if x.strides[0] else x, values)
            for name, values in run.samples.items()
        }
        return dataclasses.replace(run, samples=samples)

    def _write(self, path: Path) -> None:
        if jax.process_index() != 0:
            return
        content: dict[str, Any] = {"problem": vars(self.problem), "settings": self.settings}
        content["runs"], content["failures"] = {}, {}
        for index, run in self.finished.items():
            if isinstance(run, Failure):
                content["failures"][index] = run
            else:
                content["runs"][index] = storage.run_to_tree(dataclasses.replace(run, samples={}))
        storage.write_tree(path, _KIND, content)

    def _resume(self, stored: dict[str, Any]) -> None:
        problem, kept = Problem(**stored["problem"]), stored["settings"]
        self.checkpoint.refuse_if_other(self.problem, problem, self.settings, kept)
        for name in ("tolerance", "refine"):
            if kept[name] != self.settings[name]:
                raise self.checkpoint.refusal(f"was run with {name}={kept[name]}")
        self.finished = {index: Failure(*each) for index, each in stored["failures"].items()}
        for index, tree in stored["runs"].items():
            if tree["ending"] != "max_calls":  # the budget may have been raised
                self.finished[index] = self._with_samples(index, storage.run_from_tree(tree))


def uncached(run: Run) -> Run:
    """The same run, with a record that shares its columns but none of its derived arrays."""
    return dataclasses.replace(run, record=run.record.take(slice(None)))


def _thinned(refinement: Refinement) -> Refinement:
    rows, counts = np.unique(resample(refinement.weights, _KEPT_DRAWS), return_counts=True)
    position = refinement.position[rows]
    return dataclasses.replace(refinement, position=position, weights=counts / _KEPT_DRAWS)
