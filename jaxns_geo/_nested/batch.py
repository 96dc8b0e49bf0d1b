"""Descents for many data sets, a batch at a time in one compiled program.

They wait in a queue, and each turn gives the foremost a chunk of iterations. One that ends makes
room for the next data set. In lock step all would wait for the longest chains, so a run whose
chains grow far longer than the others' is set aside, until it has the company of its like.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh

from .._core.compiled import compiled
from .._core.limits import MAX_LIVE
from .._core.placement import spread
from .._core.plan import easy_steps
from .._core.random import Key, fold
from .._core.status import Status
from .._core.tree import PyTree, float_type, replaced
from .._model import identity
from .._model.target import Target
from ..kernels import Kernel
from . import chunks
from .budget import Budget, NoEvidence, Tally
from .data_sets import DataSets, Own
from .descent import Descent
from .live import COLUMNS
from .setup import Setup
from .step import State, init

_CHUNK = 32  # iterations
_SLOW = 4  # times the calls of the quickest iteration in a batch


class Lineup(NamedTuple):
    """How a batch of runs is laid over the devices."""

    width: int  # runs in a batch, over all devices
    lock_step: bool  # whether a device's runs share each operation, or take turns
    batch_size: int | None  # each run's share of a call
    mesh: Mesh | None

    @classmethod
    def of(cls, setup: Setup, count: int) -> "Lineup":
        plan, devices = setup.plan, setup.mesh.size if setup.mesh else 1
        row_bytes = float_type().itemsize * (setup.target.space.size + len(COLUMNS))
        dead_bytes = _CHUNK * setup.num_live // 2 * row_bytes
        each = plan.runs_in_a_batch(math.ceil(count / devices), setup.num_live, dead_bytes)
        share = (plan.batch_size or MAX_LIVE) // each if plan.stays_on_device else plan.batch_size
        return cls(each * devices, plan.stays_on_device, share, setup.mesh)

    def map(self, fn: Callable[..., PyTree], target: Target, own: Own, *rest: PyTree) -> PyTree:
        """`fn(target with one data set, *its entries of the rest)`, for each of a stack."""

        def on_device(target: Target, stacks: PyTree) -> PyTree:
            def one(own: Own, *rest: PyTree) -> PyTree:
                return fn(own.target(target), *rest)

            return jax.vmap(one)(*stacks) if self.lock_step else lax.map(lambda s: one(*s), stacks)

        # Whole runs are spread over the devices, so the lanes of one are not.
        batching = replaced(target._batching, mesh=None, batch_size=self.batch_size)
        return spread(on_device, self.mesh, axis=0)(
            replaced(target, _batching=batching), (own, *rest)
        )


@dataclass
class Job:
    """One data set's descent. There is none if its first draws had no evidence."""

    index: int
    tally: Tally
    probes: np.ndarray
    descent: Descent | None = None
    ending: Status | NoEvidence = Status.RUNNING

    @property
    def planned_calls(self) -> float:
        """Of its next iteration."""
        assert self.descent
        return float(self.descent.state._planned_calls)


@dataclass
class Batches:
    setup: Setup  # of the first data set
    data: DataSets
    lineup: Lineup
    budget: Budget  # for each run
    spent: dict[int, Tally]  # by index: in checking, looking for symmetries and fitting forms

    def setup_of(self, index: int) -> Setup:
        return self.data.take(index).setup(self.setup, fold(self.setup.key, index))

    def turns(self, indices: Sequence[int]) -> Iterator[tuple[list[Job], list[Job]]]:
        """After each turn, the jobs that have just ended and those that are under way."""
        waiting, width = list(indices), self.lineup.width
        queue: list[Job] = []
        while waiting or queue:
            most = self._most_calls(queue)
            turn = [job for job in queue if job.planned_calls <= most][:width]
            if waiting and len(turn) < width:
                turn, waiting = self.begin(waiting[:width]), waiting[width:]
            else:
                self._advance(turn, most)
            taken = {job.index for job in turn}
            queue = [job for job in queue if job.index not in taken]
            queue += [job for job in turn if job.ending == Status.RUNNING]
            yield [job for job in turn if job.ending != Status.RUNNING], queue

    def _most_calls(self, queue: list[Job]) -> float:
        """That an iteration of the next turn may take."""
        if not self.lineup.lock_step:
            return math.inf
        usual = easy_steps(self.setup.target.space.dim) * self.setup.num_live / 2
        return _SLOW * max(min((job.planned_calls for job in queue), default=0), usual / 2)

    def begin(self, indices: list[int]) -> list[Job]:
        """The first live points of at most one batch."""
        setups, first = [self.setup_of(index) for index in indices], self.setup
        inputs = first.target, self._data(indices), self._stack([each.key for each in setups])
        outputs = _begin(self.lineup, first.kernel, first.num_live, first.tolerance, *inputs)
        jobs = []
        for index, setup, (state, probes) in zip(indices, setups, _unstack(outputs), strict=False):
            jobs.append(job := Job(index, replace(self.spent.get(index, Tally())), probes))
            try:
                job.descent = Descent.begin(setup, job.tally, state)
                job.ending = job.descent.ending(self.budget)
            except NoEvidence as error:
                job.ending = error
        return jobs

    def _advance(self, jobs: list[Job], most: float) -> None:
        descents = [job.descent for job in jobs if job.descent]
        rooms = [self.budget.max_calls - job.tally.calls for job in jobs]
        rooms += [0] * (self.lineup.width - len(jobs))
        data = self._data([job.index for job in jobs])
        states = self._stack([descent.state for descent in descents])
        room = np.array(list(map(chunks.as_room, rooms)))
        limits = room, np.full_like(room, chunks.as_room(most))
        outputs = _unstack(_chunks(self.lineup, self.setup.target, data, states, *limits))
        for job, descent, chunk in zip(jobs, descents, outputs, strict=False):
            try:
                descent.extend(chunk.state, chunk.log)
                job.ending = descent.ending(self.budget) if chunk.taken else Status.MAX_CALLS
            except NoEvidence as error:
                job.ending = error

    def each(
        self, fn: Callable[..., PyTree], jobs: list[Job], inputs: list[PyTree]
    ) -> list[PyTree]:
        """`fn(target, its input)` for at most one batch of jobs, in one program."""
        stacks = self._data([job.index for job in jobs]), self._stack(inputs)
        return _unstack(_each(self.lineup, fn, self.setup.target, *stacks))[: len(jobs)]

    def _data(self, indices: list[int]) -> Own:
        return self.data.take(self._stack(indices))

    def _stack(self, trees: list[PyTree]) -> PyTree:
        padded = trees + trees[-1:] * (self.lineup.width - len(trees))
        return jax.tree.map(lambda *leaves: np.stack(leaves), *padded)


def _unstack(tree: PyTree) -> list[PyTree]:
    leaves, structure = jax.tree.flatten(jax.device_get(tree))
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]


def _first_states(
    lineup: Lineup, kernel: Kernel, num_live: int, tolerance: float, *inputs: PyTree
) -> PyTree:
    def first(target: Target, key: Key) -> tuple[State, Array]:
        state = init(target, kernel, key, num_live, tolerance)
        probes, calls = identity.probe(target, jnp)
        return replaced(state, _target=None, _calls=state._calls + calls), probes

    return lineup.map(first, *inputs)


def _next_chunks(lineup: Lineup, *inputs: PyTree) -> chunks.Chunk:
    return lineup.map(functools.partial(chunks.advance, length=_CHUNK), *inputs)


_begin = compiled(_first_states, "lineup", "kernel", "num_live")
_each = compiled(lambda lineup, fn, *inputs: lineup.map(fn, *inputs), "lineup", "fn")
_chunks = compiled(_next_chunks, "lineup")
