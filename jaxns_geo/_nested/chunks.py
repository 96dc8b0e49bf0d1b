"""Iterations that run on the device with no word from the host, and what they hand back."""

from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import with_row
from .._core.compiled import compiled
from .._core.tree import PyTree, float_type, replaced
from .._density.straightening import Straightening
from .._model.devices import on_every_device
from .._model.target import Calls, Target
from .live import Live
from .step import HISTORY, State, step

_AMPLE = 1e30  # calls. It stands for no budget, and fits in a float32.


class Log(NamedTuple):
    """Of one iteration, or of several along a leading axis."""

    dead: Live
    history: Array
    calls: Calls


class Chunk(NamedTuple):
    state: State  # with no target
    room: Array  # the calls that the budget has left
    taken: Array  # iterations
    logs: Log  # of which the first `taken` are filled

    @property
    def log(self) -> Log:
        return jax.tree.map(lambda rows: rows[: self.taken], self.logs)


def as_room(calls: float) -> PyTree:
    return float_type().type(min(calls, _AMPLE))


def advance(
    target: Target,
    state: State,
    room: Array,
    most: Array,
    length: int,
    straightening: Straightening | None = None,
) -> Chunk:
    """Up to `length` iterations, while the next fits in the `room` and takes at `most` calls."""

    def is_going(chunk: Chunk) -> Array:
        has_room = chunk.state._planned_calls <= jnp.minimum(chunk.room, most)
        return ~chunk.state.done & (chunk.taken < length) & has_room

    def iterate(chunk: Chunk) -> Chunk:
        # Under `vmap` a run that has stopped is stepped in vain, and none should wait for that.
        own = replaced(target, _is_wanted=is_going(chunk))
        state, dead, history = step(replaced(chunk.state, _target=own), straightening)
        log = Log(dead, history, state._calls)
        return Chunk(
            state=replaced(state, _target=None),
            room=chunk.room - state._calls.total,
            taken=chunk.taken + 1,
            logs=jax.tree.map(lambda rows, row: with_row(rows, chunk.taken, row), chunk.logs, log),
        )

    dead = state._live.take(slice(state._lanes))
    like = Log(dead, jnp.zeros(len(HISTORY), dead.table.dtype), state._calls)
    blank = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), like)
    return lax.while_loop(is_going, iterate, Chunk(state, room, jnp.int32(0), blank))


@compiled
def _advance_once(
    target: Target, state: State, room: Array, straightening: Straightening | None
) -> Chunk:
    return advance(target, state, room, room, 1, straightening)


def iterations(
    state: State, room: float, may_go_on: Callable[[], bool], straightening: Straightening | None
) -> Iterator[tuple]:
    """Each `State` and `Log` of one run. Its live points and tuning never leave the device.

    The next iteration is launched before the last is read, so the device doesn't wait for the host.
    A GPU's launch returns only once its loops have ended, so another thread does the reading.
    """
    target = state._target
    inputs = replaced(state, _target=None), as_room(room), straightening
    state, first_room, straightening = on_every_device(inputs, target._batching.mesh)
    chunk: Chunk | None = _advance_once(target, state, first_room, straightening)
    with ThreadPoolExecutor(1) as reader:
        while chunk:
            reading = reader.submit(_read, chunk)
            inputs = chunk.state, chunk.room, straightening
            chunk = _advance_once(target, *inputs) if may_go_on() else None
            read = reading.result()
            if read.taken:
                yield replaced(read.state, _target=target), read.log
            if read.state.done or not read.taken:
                return


def _read(chunk: Chunk) -> Chunk:
    staying = {"_live": chunk.state._live, "_tuning": chunk.state._tuning}
    read = jax.device_get(chunk._replace(state=replaced(chunk.state, **dict.fromkeys(staying))))
    return read._replace(state=replaced(read.state, **staying))
