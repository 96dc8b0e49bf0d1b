"""Nested sampling as a pure state machine of fixed shape, for NumPy's arrays or JAX's.

Each iteration replaces the lower half of the live points. A status code stands in for
exceptions, so that a run can sit under `jit`, `vmap` and `lax.scan`.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core import random
from .._core.arrays import argsort, cast_like, namespace, sums
from .._core.limits import MAX_ITERATIONS, fewest_live
from .._core.random import Key, fold
from .._core.status import Status
from .._core.tree import PyTree, Tree, replaced
from .._density.straightening import Straightening
from .._model.program import Program
from .._model.target import Calls, Points, Target
from .._sets import moves
from ..kernels import Kernel, Report, Survivors
from .live import Live, first_live

HISTORY = ("contour", "num_steps", "acceptance", "position_memory", "rank_memory", "unmoved")


class State(Tree):
    """A run between two iterations, as `init` and `step` give it.

    Attributes:
        log_z: the evidence so far, the live points' remainder included.
        done: whether the run has ended.
        status: why it has ended, as the code of a `Status`.
        iteration: the number of steps taken.
        num_calls: the likelihood calls so far, as a float.

    Example:
        >>> state = jg.init(lambda p: -p["x"] ** 2 / 2, {"x": jg.Uniform(-10, 10)}, key=0)
        >>> jg.Status(int(state.status)).name
        'RUNNING'
    """

    static = ("_kernel", "_set_steps")

    _kernel: Kernel
    _target: Target
    _samples: Program  # only for the public `step`, which names its dead points
    _log_nan: Array  # only for that too: ln of the evidence that presses on NaN
    _tuning: PyTree
    _key: Key
    _live: Live  # by rising likelihood
    _calls: Calls  # of the latest iteration
    _log_z_dead: Array
    _tolerance: Array
    _ceiling: Array  # the run also ends once the contour passes this
    _summit: Array  # a known ln L: the run goes on while a peak so high could matter
    _light_steps: Array
    _set_steps: int  # that each chain takes among like components
    log_z: Array
    status: Array
    iteration: Array
    num_calls: Array

    @property
    def done(self) -> Array:
        return self.status != Status.RUNNING

    @property
    def _lanes(self) -> int:
        return (self._live.table.shape[-2] + 1) // 2

    @property
    def _planned_calls(self) -> PyTree:
        return (self._kernel.planned_calls(self._tuning) + self._set_steps) * np.float32(
            self._lanes
        )


def init(target: Target, kernel: Kernel, key: Key, num_live: int, tolerance: ArrayLike) -> State:
    live, calls = first_live(target, key, num_live)
    state, xp = start(target, kernel, key, live, calls, tolerance), namespace(key)
    # A prior whose draws pile up on one number has lost that mass to rounding, or has an atom.
    is_smooth = np.array([f.is_smooth for f in target.space.factors for _ in range(f.count)])
    x, gap = (
        live.points.position[np.flatnonzero(is_smooth[target.space.block_of()])],
        8 + num_live // 100,
    )
    x = xp.take_along_axis(x, argsort(x), axis=1)
    is_invalid = (x[:, gap:] == x[:, :-gap]).any() | ~xp.isfinite(live.points.log_prior).any()
    return replaced(
        state, status=xp.where(is_invalid, np.int32(Status.INVALID_PRIOR), state.status)
    )


def start(
    target: Target, kernel: Kernel, key: Key, live: Live, calls: Calls, tolerance: ArrayLike
) -> State:
    """The state of a run whose live points, sorted, are `live`."""
    xp = namespace(key)
    zero = xp.zeros((), live.table.dtype)
    tuning = kernel.init(target.space, (len(live.table) + 1) // 2)
    state = replaced(
        object.__new__(State),
        _kernel=kernel,
        _set_steps=sum(map(moves.num_steps, target.sets)),
        _target=target,
        _tuning=jax.tree.map(lambda x: xp.asarray(x, jnp.result_type(x)), tuning),
        _key=fold(key, 2),
        _live=live,
        _calls=calls,
        _log_z_dead=zero - np.inf,
        _tolerance=zero + xp.asarray(tolerance, zero.dtype),
        _ceiling=zero + np.inf,
        _summit=zero - np.inf,
        _light_steps=zero + np.inf,
        iteration=xp.zeros((), np.int32),
        num_calls=zero + calls.total.astype(zero.dtype),
    )
    return assess(state)


def step(state: State, straightening: Straightening | None = None) -> tuple[State, Live, Array]:
    """One iteration of a running state, the points that left the live set, and its `HISTORY`.

    Points tied with the contour die with it, but only half of the rows leave. The others wait,
    with their mass fixed, for the next iteration.
    """
    live, lanes, key = state._live, state._lanes, fold(state._key, state.iteration)
    xp, dead = namespace(key), live.take(slice(lanes))
    contour = dead.log_likelihood[-1]
    alive = live.log_likelihood > contour
    num_alive, draws = sums(alive.astype(np.int32), xp.where(alive, xp.maximum(live.count, 1), 0))
    log_volume = live.log_mass[-1] + xp.log(draws + 0.5)

    parents, pool, dead_halves = _starts(live, num_alive, key, state._target.space.dim)
    levels = live.log_likelihood[-lanes:]
    given = parents.points, pool, levels, contour, log_volume, dead_halves
    survivors = Survivors(*given, state._light_steps, straightening)
    inputs = state._tuning, fold(key, 0), state._target, survivors
    if state._target.sets:
        points, tuning, report = moves.advance(state._kernel, *inputs)
    else:
        points, tuning, report = state._kernel.advance(*inputs)

    log_mass = log_volume - xp.log(draws + lanes + 0.5)
    points = cast_like(Points(*map(xp.asarray, points)), survivors.starts)
    born = Live.of(points, contour, 1, parents.thread, log_mass)
    is_mass = np.arange(live.table.shape[1]) == live.table.shape[1] - 1
    kept = xp.where(alive[lanes:, None] & is_mass[None], log_mass, live.table[lanes:])
    state = replaced(
        state,
        _live=Live(xp.concatenate([kept, born.table])).sorted(),
        _tuning=cast_like(tuning, state._tuning),
        _calls=report.calls,
        _log_z_dead=xp.logaddexp(state._log_z_dead, _log_evidence(dead)),
        iteration=state.iteration + 1,
        num_calls=state.num_calls + report.calls.total.astype(contour.dtype),
    )
    return assess(state, report.stalled), dead, _history(contour, report)


def _starts(live: Live, num_alive: Array, key: Key, dim: int) -> tuple[Live, Array, Array]:
    """The start of each chain, the kernel's pool, and the dead, with relatives in one half."""
    xp, n = namespace(key), len(live.table)
    lanes = (n + 1) // 2
    mixed, within_halves = _shuffles(lanes)
    rows = xp.asarray(np.stack([mixed, n - lanes + mixed]))
    dead, rows = xp.take_along_axis(rows, argsort(live.thread[rows].astype(np.int32)), axis=1)
    rows = rows[within_halves]
    # Every survivor starts one chain. Where there are too few, they take turns.
    turn = n - 1 - (rows + random.integers(key, (), n)) % xp.maximum(num_alive, 1)
    parents = xp.where(rows >= n - num_alive, rows, turn)
    # A handful of survivors can't show the shape of their region; the points tied below them help.
    pool = xp.where(num_alive < fewest_live(dim), rows, parents)
    return live.take(parents), live.take(pool).points.position, live.take(dead).points.position


@functools.cache
def _shuffles(lanes: int) -> tuple[np.ndarray, ...]:
    """Fixed orders: of all lanes, and within each half, so that relatives don't jump together."""
    noise = np.random.default_rng(0).random((2, lanes))
    noise[1] += np.arange(lanes) >= lanes // 2
    return tuple(noise.argsort().astype(np.int32))


def _history(contour: Array, report: Report) -> Array:
    xp, figures = namespace(contour), (getattr(report, name) for name in HISTORY[1:])
    return xp.stack([xp.asarray(x, contour.dtype) for x in (contour, *figures)])


def assess(state: State, stalled: ArrayLike = False) -> State:
    """Bring the evidence and the status up to date."""
    live, lanes, xp = state._live, state._lanes, namespace(state._key)
    x = live.take(slice(-lanes, None)).points.position
    best, contour = live.log_likelihood[-1], live.log_likelihood[lanes - 1]
    # The best point also takes the half share that is left above it.
    log_rest = _log_evidence(live, beyond=0.5)
    log_z = xp.logaddexp(state._log_z_dead, log_rest)

    space, precision = state._target.space, np.finfo(x.dtype)
    spread = space.distance(x, x[:, -1:]).max(axis=1)[space.block_of()]
    resolution = 16 * precision.eps * abs(x[:, -1]) + 1e6 * precision.tiny
    is_at_resolution = (spread < resolution).any()
    log_volume = live.log_mass[-1] + math.log(len(live.table))
    log_negligible = log_z + xp.log(state._tolerance)
    # Points that can't be told apart still measure what is left, if ln L is level among them.
    is_level = best + log_volume < xp.logaddexp(log_rest, log_negligible)
    is_measured = (log_rest < log_negligible) | (is_at_resolution & is_level)
    endings = {
        Status.INFINITE_LIKELIHOOD: state._calls.infinite,
        Status.NO_VALID_POINT: best == precision.min,
        Status.STALLED: stalled,
        Status.CONVERGED: is_measured | (contour > state._ceiling),
        Status.UNRESOLVED: is_at_resolution,
        Status.ITERATION_LIMIT: state.iteration >= MAX_ITERATIONS,
    }
    # With nothing above the contour, the live points' remainder is the whole of a flat top.
    status = xp.where(contour == best, np.int32(Status.CONVERGED), np.int32(Status.RUNNING))
    for code, holds in reversed(endings.items()):
        status = xp.where(holds, np.int32(code), status)
    is_short_of_summit = (contour < best) & (state._summit + log_volume > log_negligible)
    goes_on = (status == Status.CONVERGED) & is_short_of_summit
    return replaced(state, log_z=log_z, status=xp.where(goes_on, np.int32(Status.RUNNING), status))


def _log_evidence(rows: Live, beyond: float = 0.0) -> Array:
    """The evidence of sorted rows, and of `beyond` more draws like the last."""
    xp, log_terms = namespace(rows.table), rows.log_likelihood + rows.log_mass
    return log_terms[-1] + xp.log((rows.count * xp.exp(log_terms - log_terms[-1])).sum() + beyond)
