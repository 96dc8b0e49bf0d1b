"""The host loop: compiled chunks of iterations, whose dead points move to the host."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _engine
from .._analysis.run import same_values
from .._engine import Live, State, Status
from .._limits import MAX_RECORD_BYTES
from .._record import INVALID, Record
from .._target import Calls, Target
from .compiled import compiled
from .setup import Setup

CHUNK_ITERATIONS = 32
_CHUNK_SECONDS = 0.5  # how long Ctrl-C, the bar and the budget of time may have to wait
_CHUNK_BYTES = 2**25
_CHECKED_POINTS = 8

HISTORY = ("contour", "num_steps", "acceptance", "position_memory", "rank_memory", "unmoved")


class NoEvidence(ValueError):
    """The likelihood is +inf somewhere, or finite nowhere."""


@dataclass
class Budget:
    max_calls: float = np.inf
    max_time: float = np.inf
    started: float = field(default_factory=time.monotonic)

    def is_out_of_time(self) -> bool:
        return agreed(time.monotonic() - self.started >= self.max_time)


def agreed(value: Any) -> Any:
    """The first process's value. Whatever follows a clock must be the same on every host."""
    if jax.process_count() == 1:
        return value
    from jax.experimental import multihost_utils

    return multihost_utils.broadcast_one_to_all(np.asarray(value)).item()


@dataclass
class Tally:
    """Likelihood calls and their faults, summed exactly on the host."""

    calls: int = 0
    gradients: int = 0
    nans: int = 0
    nan_point: str = ""
    notes: tuple[str, ...] = ()  # for `Run.notes`

    def add(self, target: Target, calls: Calls) -> None:
        """`calls` is on the host, with or without a leading axis. Raises if ln L was +inf."""
        target.raise_host_failure()
        culprits = np.reshape(calls.culprit, (-1, target.space.size))
        if np.any(calls.infinite):
            raise NoEvidence(
                f"log_likelihood is +inf at {describe(target, culprits[np.argmax(calls.infinite)])}"
                ", so there is no evidence. Mend it there, or narrow the prior."
            )
        if np.any(calls.nans) and not self.nans:
            self.nan_point = describe(target, culprits[np.argmax(calls.nans)])
        self.calls += int(np.sum(calls.count))
        self.gradients += int(np.sum(calls.gradients))
        self.nans += int(np.sum(calls.nans))


def describe(target: Target, point: np.ndarray) -> str:
    params = jax.device_get(_params(target, point))
    return str(jax.tree.map(lambda value: np.asarray(value).tolist(), params))[:1000]


@dataclass
class Course:
    """A run of the engine so far."""

    state: State
    tally: Tally
    dead: list[Record] = field(default_factory=list)
    history: list[np.ndarray] = field(default_factory=list)  # (iterations, len(HISTORY)) each

    def open(self) -> None:
        """Count the calls that drew the first points, some of which must be valid."""
        self.tally.add(self.state._target, jax.device_get(self.state._calls))
        if status(self.state) == Status.NO_VALID_POINT:
            raise NoEvidence(
                f"log_likelihood was -inf or NaN at all {self.tally.calls:,} points tried. "
                "Check it at a plausible point, or narrow the prior to where it is valid."
            )

    def extend(self, state: State, taken: int, logs: Any) -> None:
        """Take in what `run_chunk` returned, with the logs on the host."""
        dead, figures, calls = jax.tree.map(lambda log: log[:taken], logs)
        self.tally.add(state._target, calls)
        self.state = state
        self.dead.append(to_record(dead))
        self.history.append(np.column_stack([widen(figures[:, 0]), figures[:, 1:]]))

    @property
    def is_too_large(self) -> bool:
        return sum(part.position.nbytes for part in self.dead) > MAX_RECORD_BYTES

    def record(self) -> Record:
        """The dead points and then the live ones."""
        return Record.join([*self.dead, to_record(jax.device_get(self.state._live))])

    def history_columns(self) -> dict[str, np.ndarray]:
        rows = np.concatenate([np.zeros((0, len(HISTORY))), *self.history])
        return dict(zip(HISTORY, rows.T, strict=True))


def begin(setup: Setup) -> tuple[Course, np.ndarray]:
    """The first live points, and the probes of the likelihood.

    This is `_engine.init` in two programs, so that most runs never compile the search.
    """
    target, kernel, stream, num_live, tolerance = setup
    if target.on_host and target.mesh:
        raise ValueError("devices can't run an external likelihood. Give jg.external an executor.")
    state, probes = _first(target, kernel, stream, num_live, tolerance)
    if _engine.starts_on_plateau(target, jax.device_get(state._live).points.log_likelihood):
        state = _search(state, stream)
    course = Course(state, Tally())
    course.open()
    if target.on_host and not repeats(state, course.tally):
        course.tally.notes = (
            "The log-likelihood isn't repeatable: it gave two values at one point. Nested sampling "
            "climbs such noise, which biases the evidence. Fix the seed of its random numbers.",
        )
        probes = np.zeros(probes.shape)  # noise would make its own checkpoint look like another's
    return course, widen(probes)


def start_from(setup: Setup, live: Live) -> State:
    """A run whose first live points are given, in rising order."""
    calls = Calls.none(setup.target.space.size)
    return _start(setup.target, setup.kernel, setup.stream, live, calls, setup.tolerance)


def compile_ahead(setup: Setup) -> None:
    _chunk.ahead(_first.ahead(*setup)[0], 1, 0.0)


def repeats(state: State, tally: Tally) -> bool:
    """Whether the likelihood still gives the values that the best live points hold."""
    best = jax.device_get(state._live).take(slice(-_CHECKED_POINTS, None)).points
    again, calls = jax.device_get(_evaluate(state._target, best.position))
    tally.add(state._target, calls)
    return same_values(widen(again), widen(best.log_likelihood), 8 * again.itemsize)


def status(state: State) -> Status:
    return Status(int(np.asarray(state.status)))


def proceed(course: Course, budget: Budget, after_chunk: Callable[[Course], None]) -> str:
    """Run until the engine or the budget says stop, and return the ending.

    The clock decides only where chunks end, which has no effect on the run.
    """
    iterations = 1
    while (code := status(course.state)) == Status.RUNNING:
        if budget.is_out_of_time():
            return "max_time"
        began = time.monotonic()
        room = float(min(budget.max_calls - course.tally.calls, 1e30))
        state, *outputs = _chunk(course.state, iterations, room)
        taken, logs = jax.device_get(outputs)
        if not taken:
            return "max_calls"
        course.extend(state, taken, logs)
        each = (time.monotonic() - began) / taken
        iterations = agreed(int(np.clip(_CHUNK_SECONDS / each, 1, CHUNK_ITERATIONS)))
        after_chunk(course)
        if course.is_too_large:
            return "size_limit"
    return code.name.lower()


def widen(log_likelihood: Any) -> np.ndarray:
    """To float64, keeping the mark of an invalid point."""
    narrow = np.ravel(log_likelihood)
    return np.where(narrow == np.finfo(narrow.dtype).min, INVALID, narrow.astype(np.float64))


def to_record(live: Live) -> Record:
    """Host copies of `live`, with or without a leading axis, less any borrowed points."""
    rows: Any = Live(live.table.reshape(-1, live.table.shape[-1]))
    record = Record(
        rows.points.position.T.copy(),  # lets go of the chunk's buffer, most of which may be unused
        widen(rows.points.log_likelihood),
        rows.points.log_prior.astype(np.float64),
        widen(rows.log_birth),
        rows.count.astype(np.int64),
        rows.thread.astype(np.int32),
    )
    return record if record.count.all() else record.take(record.count > 0)


def _first_state(target: Target, kernel: Any, stream: Any, num_live: int, tolerance: Any) -> Any:
    live, calls, probes = _engine.first_points(target, stream, num_live)
    return _engine.start(target, kernel, stream, live, calls, tolerance), probes


def _searched_state(state: State, stream: Any) -> State:
    live, calls = _engine.search(state._target, stream, state._live, state._calls)
    return _engine.start(state._target, state._kernel, stream, live, calls, state._tolerance)


def _values_at(target: Target, x: Array) -> tuple[Array, Calls]:
    return target.evaluate(x, jnp.ones(x.shape[1], bool), Calls.none(len(x)))


def run_chunk(state: State, iterations: Array, room: Array) -> tuple[State, Array, Any]:
    """Up to `iterations` steps, within `room` calls. Returns how many, and a log of each."""
    blank = jax.eval_shape(lambda live: live.take(slice(state._lanes)), state._live)
    entry = (blank, jax.ShapeDtypeStruct((len(HISTORY),), state.log_z.dtype), state._calls)
    length = int(np.clip(_CHUNK_BYTES // (8 * blank.table.size), 1, CHUNK_ITERATIONS))
    logs = jax.tree.map(lambda x: jnp.zeros((length, *x.shape), x.dtype), entry)

    def going(carry: tuple[State, Array, Array, Any]) -> Array:
        state, taken, room, _ = carry
        affordable = state._kernel._planned_steps(state._tuning) <= room / state._lanes
        return ~state.done & (taken < jnp.minimum(iterations, length)) & affordable

    def advance(carry: tuple[State, Array, Array, Any]) -> tuple[State, Array, Array, Any]:
        state, taken, room, logs = carry
        state, dead, report = _engine.step(state)
        figures = [dead.points.log_likelihood[-1], *(getattr(report, k) for k in HISTORY[1:])]
        logs = jax.tree.map(
            lambda log, x: lax.dynamic_update_index_in_dim(log, x, taken, 0),
            logs,
            (dead, jnp.stack(figures), state._calls),
        )
        return state, taken + 1, room - state._calls.count, logs

    start = (state, jnp.int32(0), jnp.asarray(room, state.log_z.dtype), logs)
    state, taken, _, logs = lax.while_loop(going, advance, start)
    return state, taken, logs


_first = compiled(_first_state, "kernel", "num_live")
_start = compiled(_engine.start, "kernel")
_search = compiled(_searched_state)
_chunk = compiled(run_chunk)
_evaluate = compiled(_values_at)
_params = compiled(lambda target, point: target.prior.params(point))
