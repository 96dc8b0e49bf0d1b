"""Nested sampling as a pure state machine of fixed shape.

Each iteration replaces the lower half of the live points. A status code stands in for
exceptions, so that a run can sit under `jit`, `vmap` and `lax.scan`.
"""

import enum
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import _random
from ._arithmetic import module_of, sums
from ._limits import MAX_ITERATIONS, fewest_live
from ._random import Stream, fold
from ._target import Calls, Points, Target
from ._tree import Tree, replaced
from .kernels._protocol import Kernel, Report, Survivors

# How many prior draws, for each live point, may go to getting off a plateau that covers most of
# the prior: while nothing else has been seen, and in all. A costly likelihood gets a tenth.
_BLIND_DRAWS, _SEARCH_DRAWS = 200, 2000
_PROBES = 8


class Status(enum.IntEnum):
    """Why a run has ended, if it has."""

    RUNNING = 0
    CONVERGED = 1
    NO_VALID_POINT = 2
    INFINITE_LIKELIHOOD = 3
    UNRESOLVED = 4  # the live points are as close together as the precision allows
    STALLED = 5  # the kernel can't find new points
    ITERATION_LIMIT = 6


class Live(NamedTuple):
    """Points with their history, one to a row, so that one gather moves them all."""

    table: Any  # (..., points, size + 6), a JAX or NumPy array

    @classmethod
    def of(cls, points: Points, log_birth: Any, count: Any, thread: Any, log_mass: Any) -> "Live":
        like = points.log_prior
        xp = module_of(like)
        columns = [xp.full_like(like, c) for c in (*points[1:], log_birth, count, thread, log_mass)]
        return cls(xp.concatenate([points.position, xp.stack(columns)]).T)

    def take(self, rows: Any) -> "Live":
        return Live(self.table[rows])

    @property
    def points(self) -> Points:
        return Points(self.table[..., :-6].mT, self.table[..., -6], self.table[..., -5])

    @property
    def log_birth(self) -> Array:
        return self.table[..., -4]

    @property
    def count(self) -> Array:  # type: ignore[override]
        """The prior draws that a row stands for; 0 for a row borrowed from another run."""
        return self.table[..., -3]

    @property
    def thread(self) -> Array:
        return self.table[..., -2]

    @property
    def log_mass(self) -> Array:
        """The prior mass that each of a row's draws stands for."""
        return self.table[..., -1]

    @property
    def log_evidence(self) -> Array:
        """Each row's term of the evidence."""
        return self.points.log_likelihood + self.log_mass + jnp.log(self.count)


class State(Tree):
    """A run between two iterations.

    Attributes:
        log_z: the evidence so far, the live points' remainder included.
        done: whether the run has ended.
        status: why it has ended: 0 running, 1 converged, and higher for a failure.
        iteration: the number of steps taken.
        num_calls: the likelihood calls so far, as a float.
    """

    _static = ("_kernel",)

    _kernel: Kernel
    _target: Target
    _tuning: Any
    _stream: Stream
    _live: Live  # by rising likelihood
    _calls: Calls  # of the latest iteration
    _log_z_dead: Array
    _tolerance: Array
    _ceiling: Array  # the run also ends once the contour passes this
    log_z: Array
    status: Array
    iteration: Array
    num_calls: Array

    @property
    def done(self) -> Array:
        return self.status != Status.RUNNING

    @property
    def _lanes(self) -> int:
        return (self._live.count.shape[-1] + 1) // 2

    def _replace(self, **changes: Any) -> "State":
        return replaced(self, **changes)


def first_points(target: Target, stream: Stream, num_live: int) -> tuple[Live, Calls, Array]:
    """Draws from the prior, and ln L at a few points that are the same for every key.

    Those probes tell later whether two runs were of the same likelihood.
    """
    probes = _random.split(np.zeros(2, np.uint32), _PROBES)
    streams = jnp.concatenate([_random.split(fold(stream, 0), num_live), probes])
    x = jax.vmap(target.prior.draw, out_axes=1)(streams)
    points, calls = _evaluate(target, x, Calls.none(len(x)))
    probed = points.log_likelihood[num_live:]
    points = jax.tree.map(lambda column: column[..., :num_live], points)
    live = Live.of(points, -jnp.inf, 1, jnp.arange(num_live), -math.log(num_live + 0.5))
    return _sorted(live), calls, probed


def starts_on_plateau(target: Target, log_likelihood: Any) -> Any:
    """Whether more than half of the sorted first points are tied."""
    n = len(log_likelihood)
    tied = (log_likelihood == log_likelihood[n // 2]).sum()
    return (tied > n // 2) & target.prior.has_free_parameters


def search(target: Target, stream: Stream, live: Live, calls: Calls) -> tuple[Live, Calls]:
    """Draw from the prior until half of the points are off the plateau that most of them are on.

    Draws that land on the plateau measure its share of the prior, so they are counted.
    """
    n = len(live.count)
    level, lanes = live.points.log_likelihood[n // 2], n // 2
    thrift = 10 if target.on_host else 1

    def unfinished(state: tuple[Array, Points, Array, Calls]) -> Array:
        rounds, _, found, calls = state
        limit = jnp.where(found > 0, _SEARCH_DRAWS, _BLIND_DRAWS) // thrift
        return (found < lanes) & (rounds < 2 * limit) & ~calls.infinite

    def draw_more(state: tuple[Array, Points, Array, Calls]) -> tuple[Array, Points, Array, Calls]:
        rounds, points, found, calls = state
        new, calls = _evaluate(target, target.draw(fold(fold(stream, 1), rounds), lanes), calls)
        off = new.log_likelihood != level
        slots = jnp.where(off, found + jnp.cumsum(off, dtype=jnp.int32) - 1, n)
        points = jax.tree.map(lambda old, x: old.at[..., slots].set(x, mode="drop"), points, new)
        return rounds + 1, points, found + jnp.sum(off, dtype=jnp.int32), calls

    tied = live.points.log_likelihood == level
    live = live.take(jnp.argsort(tied))
    start = (jnp.int32(0), live.points, jnp.sum(~tied, dtype=jnp.int32), calls)
    rounds, points, found, calls = lax.while_loop(unfinished, draw_more, start)
    drawn, row = n + rounds * lanes, jnp.arange(n, dtype=jnp.int32) - found
    count = jnp.where(row < 0, 1, (drawn - found + row) // (n - found)).astype(level.dtype)
    log_mass = -jnp.log(drawn.astype(level.dtype) + 0.5)
    return _sorted(Live.of(points, -jnp.inf, count, live.thread, log_mass)), calls


def start(
    target: Target, kernel: Kernel, stream: Stream, live: Live, calls: Calls, tolerance: Any
) -> State:
    """The state of a run whose live points, sorted, are `live`."""
    zero = jnp.zeros((), live.count.dtype)
    state = object.__new__(State)._replace(
        _kernel=kernel,
        _target=target,
        _tuning=kernel._init(target, (len(live.count) + 1) // 2),
        _stream=fold(stream, 2),
        _live=live,
        _calls=calls,
        _log_z_dead=zero - jnp.inf,
        _tolerance=zero + tolerance,
        _ceiling=zero + jnp.inf,
        iteration=jnp.int32(0),
        num_calls=zero + calls.count,
    )
    return assess(state)


def init(target: Target, kernel: Kernel, stream: Stream, num_live: int, tolerance: Any) -> State:
    live, calls, _ = first_points(target, stream, num_live)
    live, calls = lax.cond(
        starts_on_plateau(target, live.points.log_likelihood),
        lambda: search(target, stream, live, calls),
        lambda: (live, calls),
    )
    return start(target, kernel, stream, live, calls, tolerance)


def step(state: State) -> tuple[State, Live, Report]:
    """One iteration of a running state. Returns the points that left the live set, too.

    Points tied with the contour die with it, but only half of the rows leave. The others wait,
    with their mass fixed, for the next iteration.
    """
    live, lanes, target = state._live, state._lanes, state._target
    n, stream = len(live.count), fold(state._stream, state.iteration)
    contour = live.points.log_likelihood[lanes - 1]
    alive = live.points.log_likelihood > contour
    draws = jnp.where(alive, jnp.maximum(live.count, 1), 0)
    num_alive, draws_alive = sums(alive.astype(jnp.int32), draws)
    log_volume = live.log_mass[-1] + jnp.log(draws_alive + 0.5)

    # Every survivor starts one chain. Where there are too few, they take turns.
    fallen, rows = _by_thread(live, np.stack([np.arange(lanes), np.arange(n - lanes, n)]))
    rows = rows[_shuffle_halves(lanes)]
    turn = n - 1 - (rows + _random.integers(stream, (), n)) % jnp.maximum(num_alive, 1)
    parents = live.take(jnp.where(rows >= n - num_alive, rows, turn))
    # A handful of survivors can't show the shape of their region; the points tied below them help.
    is_handful = num_alive < fewest_live(target.space.dim)
    pool = jnp.where(is_handful, live.take(rows).points.position, parents.points.position)
    dead = live.take(slice(lanes))
    levels = live.points.log_likelihood[-lanes:]
    fallen = live.take(fallen).points.position
    survivors = Survivors(parents.points, pool, levels, contour, log_volume, fallen)
    points, tuning, report, calls = state._kernel._advance(
        state._tuning, fold(stream, 0), target, survivors, Calls.none(target.space.size)
    )

    log_mass = log_volume - jnp.log(draws_alive + lanes + 0.5)
    born = Live.of(points, contour, 1, parents.thread, log_mass)
    is_mass = np.arange(live.table.shape[1]) == live.table.shape[1] - 1
    kept = jnp.where(alive[lanes:, None] & is_mass[None], log_mass, live.table[lanes:])
    state = state._replace(
        _live=_sorted(Live(jnp.concatenate([kept, born.table]))),
        _tuning=tuning,
        _calls=calls,
        _log_z_dead=jnp.logaddexp(state._log_z_dead, _log_evidence(dead)),
        iteration=state.iteration + 1,
        num_calls=state.num_calls + calls.count,
    )
    report = Report(*(jnp.asarray(figure).astype(contour.dtype) for figure in report))
    return assess(state, report.stalled > 0), dead, report


def assess(state: State, stalled: Any = False) -> State:
    """Bring the evidence and the status up to date."""
    live, lanes = state._live, state._lanes
    log_likelihood, x = live.points.log_likelihood, live.points.position[:, -lanes:]
    best, contour = log_likelihood[-1], log_likelihood[lanes - 1]
    # The best point also takes the half share that is left above it.
    log_rest = _log_evidence(live, beyond=0.5)
    log_z = jnp.logaddexp(state._log_z_dead, log_rest)

    space, precision = state._target.space, jnp.finfo(x.dtype)
    spread = jnp.max(space.distance(x, x[:, -1:]), axis=1)[space.block_of()]
    resolution = 16 * precision.eps * jnp.abs(x[:, -1]) + 1e6 * precision.tiny
    endings = {
        Status.INFINITE_LIKELIHOOD: state._calls.infinite,
        Status.NO_VALID_POINT: best == precision.min,
        Status.STALLED: stalled,
        Status.CONVERGED: (log_rest - log_z < jnp.log(state._tolerance))
        | (contour > state._ceiling),
        Status.UNRESOLVED: jnp.any(spread < resolution),
        Status.ITERATION_LIMIT: state.iteration >= MAX_ITERATIONS,
    }
    # With nothing above the contour, the live points' remainder is the whole of a flat top.
    status = jnp.where(contour == best, jnp.int32(Status.CONVERGED), jnp.int32(Status.RUNNING))
    for code, holds in reversed(endings.items()):
        status = jnp.where(holds, jnp.int32(code), status)
    return state._replace(log_z=log_z, status=status)


def _log_evidence(rows: Live, beyond: float = 0.0) -> Array:
    """The evidence of sorted rows, and of `beyond` more draws like the last."""
    log_terms = rows.points.log_likelihood + rows.log_mass
    terms = rows.count * jnp.exp(log_terms - log_terms[-1])
    return log_terms[-1] + jnp.log(jnp.sum(terms) + beyond)


def _by_thread(live: Live, rows: np.ndarray) -> Array:
    """Each set of `rows`, in an order that puts relatives side by side."""
    threads = live.thread[rows].astype(jnp.int32)
    return lax.sort((threads, jnp.asarray(rows, jnp.int32)), num_keys=1, is_stable=False)[1]


def _shuffle_halves(lanes: int) -> np.ndarray:
    """A fixed order that scatters relatives within their half, so they don't all jump together."""
    return np.argsort((np.arange(lanes) >= lanes // 2) + np.random.default_rng(0).random(lanes))


def _evaluate(target: Target, x: Array, calls: Calls) -> tuple[Points, Calls]:
    log_likelihood, calls = target.evaluate(x, jnp.ones(x.shape[1], bool), calls)
    return Points(x, log_likelihood, target.log_prior(x)), calls


def _sorted(live: Live) -> Live:
    """By rising likelihood. Floats are sorted as integers, which is three times faster."""
    values = live.points.log_likelihood
    kind = jnp.int64 if values.dtype == jnp.float64 else jnp.int32
    pattern = lax.bitcast_convert_type(values, kind)
    keys = jnp.where(pattern < 0, pattern ^ jnp.iinfo(kind).max, pattern)
    order = lax.sort((keys, lax.iota(jnp.int32, len(keys))), num_keys=1, is_stable=False)[1]
    return live.take(order)
