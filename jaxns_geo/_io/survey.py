"""The checkpoint of `sample_many`."""

import dataclasses
from typing import NamedTuple

import jax

from .._core.status import Status
from .._core.tree import Settings, is_traced
from .._model.identity import Problem, digest
from .._nested.batch import Batches
from .._result.run import Run
from . import storage
from .checkpoint import Checkpoint
from .resume import require_same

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
            if (kept.get(name) or 0) != (self.settings[name] or 0):
                raise file.refusal(f"was run with {name}={kept.get(name)}")
        self.runs = {index: Failure(*each) for index, each in stored["failures"].items()}
        for index, tree in stored["runs"].items():
            run, own = storage.run_from_tree(tree), batches.setup_of(index)
            # The budget may have been raised. A space of the user's own isn't stored.
            if run.ending != Status.MAX_CALLS and run.space == own.target.space:
                require_same(file, own, run.record)
                samples = own.samples_at(run.position)[0]
                self.runs[index] = dataclasses.replace(run, samples=samples)
                is_sure = (
                    run.problem.is_surely_of(own.target) and kept.get("search") == asked["search"]
                )
                self.unsure |= {} if is_sure else {index: run}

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
