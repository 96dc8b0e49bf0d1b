"""Nested runs for many data sets, a batch at a time in one compiled program.

Runs wait in a queue, and each turn gives the foremost a chunk of iterations. One that ends makes
room for the next data set, so a long run holds one place and keeps no other from finishing.
"""

import copy
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jax.sharding import Mesh

from .. import _engine
from .._engine import Status
from .._limits import MAX_LIVE
from .._random import fold
from .._target import Target, spread
from ..kernels._protocol import Kernel
from . import loop
from .compiled import compiled
from .loop import Course, NoEvidence
from .setup import Setup

_CPU_RUNS = 16  # enough to hide the cost of a dispatch
_ACCELERATOR_LOG_BYTES = 2**28  # for the dead points of a chunk, on each device


class Plan(NamedTuple):
    """How a batch is laid over the devices."""

    width: int  # runs in a batch, over all devices
    lock_step: bool  # whether a device's runs share each operation, or take turns
    mesh: Mesh | None

    @classmethod
    def of(cls, setup: Setup, count: int) -> "Plan":
        target, mesh = setup.target, setup.target.mesh
        devices = mesh.size if mesh else 1
        if not is_accelerated(mesh):
            # One run's lanes already fill a CPU's vectors, and in turns no run waits for another.
            return cls(_CPU_RUNS * devices, False, mesh)
        log_bytes = 4 * loop.CHUNK_ITERATIONS * setup.num_live * (target.space.size + 6)
        fitting = (target.batch_size or MAX_LIVE) // (setup.num_live + _engine._PROBES)
        each = min(math.ceil(count / devices), fitting, _ACCELERATOR_LOG_BYTES // log_bytes)
        return cls(max(each, 1) * devices, True, mesh)

    def map(self, fn: Callable[..., Any], *stacks: Any) -> Any:
        def on_device(_: None, stacks: Any) -> Any:
            return jax.vmap(fn)(*stacks) if self.lock_step else lax.map(lambda s: fn(*s), stacks)

        return spread(on_device, self.mesh, axis=0)(None, stacks)


def is_accelerated(mesh: Mesh | None) -> bool:
    return (mesh.devices.flat[0].platform if mesh else jax.default_backend()) != "cpu"


@dataclass
class Job:
    """One data set's nested run."""

    index: int
    setup: Setup
    probes: np.ndarray
    course: Course
    ending: str | NoEvidence | None = None


@dataclass
class Batches:
    setup: Setup  # of the first data set
    arrays: list[Any]  # like its `args.arrays`, with a leading axis
    plan: Plan
    max_calls: float

    def setup_of(self, index: int) -> Setup:
        target = copy.copy(self.setup.target)
        target.args = copy.copy(target.args)
        target.args.arrays = jax.tree.map(lambda array: array[index], self.arrays)
        return self.setup._replace(target=target, stream=fold(self.setup.stream, index))

    def begin(self, indices: list[int]) -> list[Job]:
        """The first live points of at most one batch."""
        setups = [self.setup_of(index) for index in indices]
        inputs = self._stack([(_unspread(each.target), each.stream) for each in setups])
        _, kernel, _, num_live, tolerance = self.setup
        outputs = _unstack(_begin(self.plan, kernel, num_live, tolerance, *inputs))
        jobs = []
        for index, setup, (state, probes) in zip(indices, setups, outputs, strict=False):
            jobs.append(job := Job(index, setup, loop.widen(probes), Course(state, loop.Tally())))
            try:
                job.course.open()
            except NoEvidence as error:
                job.ending = error
        return jobs

    def turns(self, indices: Iterable[int]) -> Iterator[tuple[list[Job], list[Job]]]:
        """After each turn, the jobs that have just ended and those that are under way."""
        waiting, width = list(indices), self.plan.width
        queue: deque[Job] = deque()
        while waiting or queue:
            if waiting and len(queue) < width:
                turn, waiting = self.begin(waiting[:width]), waiting[width:]
            else:
                turn = [queue.popleft() for _ in range(min(width, len(queue)))]
                self._advance(turn)
            queue.extend(job for job in turn if job.ending is None)
            yield [job for job in turn if job.ending is not None], list(queue)

    def _advance(self, jobs: list[Job]) -> None:
        states = self._stack([job.course.state for job in jobs])
        rooms = self._stack([min(self.max_calls - job.course.tally.calls, 1e30) for job in jobs])
        iterations = np.where(np.arange(self.plan.width) < len(jobs), loop.CHUNK_ITERATIONS, 0)
        outputs = _unstack(_chunks(self.plan, states, iterations, rooms.astype(float)))
        for job, (state, taken, logs) in zip(jobs, outputs, strict=False):
            try:
                job.course.extend(state, taken, logs)
            except NoEvidence as error:
                job.ending = error
                continue
            if (code := loop.status(state)) != Status.RUNNING:
                job.ending = code.name.lower()
            elif not taken:
                job.ending = "max_calls"
            elif job.course.is_too_large:
                job.ending = "size_limit"

    def _stack(self, trees: list[Any]) -> Any:
        padded = trees + trees[-1:] * (self.plan.width - len(trees))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *padded)


def _unspread(target: Target) -> Target:
    """Whole runs are spread over the devices, so the lanes of one are not."""
    target = copy.copy(target)
    target.mesh = None
    return target


def _unstack(tree: Any) -> list[Any]:
    leaves, structure = jax.tree.flatten(jax.device_get(tree))
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]


def _first_states(plan: Plan, kernel: Kernel, num_live: int, tolerance: Any, *stacks: Any) -> Any:
    def first(target: Target, stream: Any) -> Any:
        probes = _engine.first_points(target, stream, num_live)[2]  # the compiler shares this work
        return _engine.init(target, kernel, stream, num_live, tolerance), probes

    return plan.map(first, *stacks)


def _run_chunks(plan: Plan, *stacks: Any) -> Any:
    return plan.map(loop.run_chunk, *stacks)


_begin = compiled(_first_states, "plan", "kernel", "num_live")
_chunks = compiled(_run_chunks, "plan")
