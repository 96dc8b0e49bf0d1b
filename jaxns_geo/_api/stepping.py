"""`init` and `step`: the pure state machine, for users' own loops."""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.compiled import bounded_jit, usual_rules
from .._core.random import Key, Seed, fold
from .._core.record import resample
from .._core.status import Status
from .._core.tree import Params, replaced
from .._evidence import borders, rounding
from .._model.external import refuse_external
from .._model.model import LogLikelihood, Model, PriorDict, point_of
from .._model.program import Program
from .._model.target import Target
from .._nested import checks
from .._nested import step as engine
from .._nested.setup import TOLERANCE, prepare
from .._nested.step import State
from .._run import form, symmetry
from ..kernels import Kernel


class Deaths(NamedTuple):
    """The points that one step retired: half of the live points, along the leading axis.

    `exp(log_weights)`, summed over all steps, is the evidence of the dead points. After the run
    has ended, steps retire nothing and their `log_weights` are -inf.
    """

    samples: Params
    log_likelihood: Array
    log_likelihood_birth: Array
    log_weights: Array


@usual_rules()
def init(
    log_likelihood: LogLikelihood,
    prior: PriorDict,
    *,
    key: Seed,
    args: tuple = (),
    num_live: int | None = None,
    kernel: str | Kernel = "auto",
    num_steps: int | None = None,
    tolerance: float = TOLERANCE,
    batch_size: int | None = None,
) -> State:
    """The first state of a run. It is pure.

    Args:
        log_likelihood, prior, key, args: as in `sample`.
        num_live, kernel, num_steps, tolerance, batch_size: the same.

    Returns:
        A `State`.

    Raises:
        TypeError: for an external likelihood.

    Example:
        >>> state = jg.init(lambda p: -p["x"] ** 2 / 2, {"x": jg.Uniform(-10, 10)}, key=0)
        >>> state, deaths = jax.lax.scan(lambda s, _: jg.step(s), state, length=20)
        >>> bool(state.done)
        True
    """
    refuse_external(log_likelihood, "init")
    model = Model(log_likelihood, prior, args)
    setup = form.traced(prepare(model, key, num_live, kernel, num_steps, tolerance, batch_size))
    recorded = Program(type(setup.prior).recorded, (setup.prior,), point_of(setup.prior))
    state = _init(setup.target, setup.kernel, setup.key, setup.num_live, setup.tolerance, recorded)
    if rounding.has_wrapped_data(setup):
        return replaced(state, status=jnp.full_like(state.status, Status.ROUNDING))
    return state


@functools.partial(bounded_jit, static=("kernel", "num_live"))
def _init(
    target: Target, kernel: Kernel, key: Key, num_live: int, tolerance: float, recorded: Program
) -> State:
    state = engine.init(target, kernel, key, num_live, tolerance)
    return replaced(state, _samples=recorded, _log_nan=jnp.full_like(state.log_z, -jnp.inf))


@bounded_jit
def step(state: State) -> tuple[State, Deaths]:
    """One iteration, pure and of fixed shape. A state that is `done` comes back unchanged.

    Args:
        state: from `init` or an earlier step.

    Returns:
        The next `State`, and the deaths. Those have `samples`, `log_likelihood`,
        `log_likelihood_birth` and `log_weights`, for half of the live points. The weights of
        all steps sum to the evidence of the dead points.

    Example:
        >>> state = jg.init(lambda p: -p["x"] ** 2 / 2, {"x": jg.Uniform(-10, 10)}, key=0)
        >>> state, deaths = jg.step(state)
        >>> int(state.iteration), list(deaths.samples)
        (1, ['x'])
    """
    lower = state._live.take(slice(state._lanes))
    lowest = jnp.finfo(lower.count.dtype).min
    levels = (lower.log_likelihood, lower.log_birth)
    log_likelihood, log_birth = (jnp.where(x > lowest, x, -jnp.inf) for x in levels)
    deaths = Deaths(
        jax.vmap(state._samples, in_axes=1)(lower.points.position),
        log_likelihood,
        log_birth,
        jnp.where(state.done | (log_likelihood == -jnp.inf), -jnp.inf, lower.log_evidence),
    )
    return lax.cond(state.done, lambda s: s, lambda s: _checked(_step(s)), state), deaths


def _step(state: State) -> State:
    """With no record to look back on, NaN is looked for beside the points as they die."""
    state, dead, _ = engine.step(state)
    weights = jax.nn.softmax(dead.log_evidence)
    x = dead.points.position[:, resample(weights, len(weights))]
    key = fold(fold(state._key, state.iteration), 6)
    pressure, _ = borders.measure(state._target, key, x, state._calls.nans > 0)
    log_nan = jnp.log(pressure.nan) + jax.nn.logsumexp(dead.log_evidence)
    log_nan = jnp.logaddexp(state._log_nan, log_nan)
    is_pressed = log_nan > state.log_z + math.log(borders.PRESSING)
    has_failed = (state.status == Status.CONVERGED) & is_pressed
    status = jnp.where(has_failed, np.int32(Status.NAN_AT_POSTERIOR), state.status)
    return replaced(state, _log_nan=log_nan, status=status)


def _checked(state: State) -> State:
    """A run that has converged may yet fail for its rounding, or for a symmetry that it lacks."""
    target, x = state._target, state._live.points.position[:, -rounding.POINTS :]

    def unless_rounded() -> Array:
        measured = rounding.measure(target._likelihood, target._batching.batch_size, x)
        is_rounded = checks.is_rounded(*measured)
        return jnp.where(is_rounded, np.int32(Status.ROUNDING), np.int32(Status.CONVERGED))

    def after(check: Callable[[], Array], status: Array) -> Array:
        return lax.cond(status == Status.CONVERGED, check, lambda: status)

    status = state.status
    if symmetry.is_promised(target):
        status = after(lambda: symmetry.status_at(target, state._key, x), status)
    if rounding.is_needed(target._likelihood):
        status = after(unless_rounded, status)
    return replaced(state, status=status)
