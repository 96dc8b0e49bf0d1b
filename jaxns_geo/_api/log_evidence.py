"""`log_evidence`: a whole run as a JAX function."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from .._core.arguments import check_flag
from .._core.compiled import bounded_jit
from .._core.random import Key, Seed, fold
from .._core.record import resample
from .._core.status import SamplingWarning, Status
from .._core.tree import PyTree, float_type, is_concrete, replaced
from .._discover.effort import check_search, default_starts
from .._evidence import borders, rounding, verdict
from .._evidence.annealing.starts import Starts
from .._evidence.gradient.change import log_z_change
from .._model.data import find_nan
from .._model.external import refuse_external
from .._model.model import LogLikelihood, Model, PriorDict
from .._model.target import Target
from .._nested import checks, reservoir
from .._nested.descent import no_valid_point
from .._nested.division import Division, fitted_size
from .._nested.memory import within_memory
from .._nested.precision import in_precision
from .._nested.setup import TOLERANCE, Setup, prepare
from .._nested.step import init
from .._run import fixed, form, streams, symmetry
from .._run.fixed import Capacity, Limits
from ..kernels import Kernel

# A false alarm is a NaN amid an optimisation over thousands of runs, so the statistical tests ask
# for this many more standard errors than those of `sample` do.
_MARGIN = 2.0
_PLACES = 32  # for peaks
_MOST_NARROWED = 2**12  # float32 holds a smaller ln Z to 0.0001


def log_evidence(
    log_likelihood: LogLikelihood,
    prior: PriorDict,
    *,
    key: Seed,
    args: tuple = (),
    num_live: int | None = None,
    kernel: str | Kernel = "auto",
    num_steps: int | None = None,
    tolerance: float = TOLERANCE,
    refine: bool = True,
    search: int | None = None,
    batch_size: int | None = None,
    return_status: bool = False,
    dtype: DTypeLike | None = None,
) -> PyTree:
    """ln Z as a pure function, for `jit`, `vmap` and `grad`. It is NaN for a run that failed.

    Derivatives reach `args`, the values that the likelihood closes over, and the arguments of the
    priors, bounds included. They are posterior means, with a Monte Carlo error of their own.

    Args:
        log_likelihood, prior, key, args, kernel, num_steps, tolerance, refine: as in `sample`.
        num_live, batch_size: the same, but the descent is in full unless it takes gradients.
        search: as in `sample`. Up to 32 lost modes join the evidence, and more give NaN. With 0
            there is no search, which compiles sooner.
        return_status: return `(log_z, status)`. The status is the code of a `Status`: 1 for a sound
            run. Otherwise `jg.Status(status).message` says what to change.
        dtype: as in `sample`. Under `jit`, `vmap` or `grad`, the run has its caller's precision.

    Returns:
        ln Z, as a scalar array. It has JAX's usual precision, unless it is too large for that.

    Raises:
        TypeError: for an external likelihood.
        ValueError: for a wrong argument that isn't traced. A traced one gives NaN.

    Example:
        >>> def log_z(loc):
        ...     return jg.log_evidence(lambda p: -p["x"] ** 2 / 2, {"x": jg.Normal(loc, 1)}, key=0)
        >>> round(float(jax.grad(log_z)(2.0)), 1)
        -1.0
    """
    refuse_external(log_likelihood, "log_evidence")
    check_flag(refine=refine, return_status=return_status)
    model = Model(log_likelihood, prior, args)
    options = num_live, kernel, num_steps, tolerance, batch_size
    make = functools.partial(prepare, model, key, *options, may_anneal=refine)
    with in_precision(make, dtype) as setup:
        log_z, status = _evidence(setup, refine, search, return_status)
    if (
        dtype is None
        and log_z.dtype.itemsize > float_type().itemsize
        and not abs(float(log_z)) > _MOST_NARROWED
    ):
        log_z = jnp.asarray(float(log_z), float_type())  # or JAX would warn at each use of it
    return (log_z, status) if return_status else log_z


def _evidence(
    setup: Setup, refine: bool, search: int | None, is_quiet: bool
) -> tuple[Array, Array]:
    """ln Z and the status. Unless it `is_quiet`, it raises for data that spoil every call."""
    anneals = setup.anneals and refine
    setup = setup.lightened() if anneals else setup
    check_search(search, setup.target.space.size)
    starts = default_starts(setup) if search is None else search
    # Like components have a summit in every labelling, so only the descent relocates those.
    starts *= setup.prior.has_free_parameters and not setup.target.sets
    setup = form.traced(setup)
    setup = setup._replace(target=lax.stop_gradient(given := setup.target))

    def attempt(setup: Setup) -> tuple[Setup, tuple[Array, ...]]:
        outputs = _outputs(setup, anneals, refine, starts)
        return setup, jax.block_until_ready(outputs) if is_concrete(outputs) else outputs

    (setup, (log_z, status, position, weights, calls)), notes = within_memory(attempt, setup)
    for note in notes:
        warnings.warn(note, SamplingWarning, stacklevel=3)
    status = _unless_nan(setup.target, setup.key, status, position, weights)
    if symmetry.is_promised(setup.target):
        checked = symmetry.status_at(setup.target, setup.key, _evenly(position, weights))
        status = jnp.where(status == Status.CONVERGED, checked, status)
    if rounding.is_needed(setup.target._likelihood):
        status = _unless_rounded(setup, status, position, weights)
    is_invalid = is_concrete(status) and int(status) == Status.NO_VALID_POINT
    if is_invalid and not is_quiet and find_nan(setup.model.args):
        raise no_valid_point(setup, int(calls), True)
    if not is_concrete(given):
        change, is_refused = log_z_change(setup, position, weights, status != Status.CONVERGED)
        log_z, status = log_z + change, _first_fault(status, {Status.MOVING_JUMP: is_refused})
    return log_z + jnp.where(status != Status.CONVERGED, jnp.nan, 0), status


def _outputs(setup: Setup, anneals: bool, refine: bool, starts: int) -> tuple[Array, ...]:
    def run(target: Target, key: Key) -> tuple[Array, ...]:
        inputs = target, setup.kernel, key, setup.num_live, setup.tolerance
        if anneals:
            return _annealed(*inputs, starts, setup.plan.sizes.paths, setup.may_collapse)
        return _run(*inputs, refine, starts)

    target = setup.target
    if not setup.plan.fuses:  # the program calls the likelihood in a dozen places
        target = replaced(target, _batching=target._batching.uniform())
    if setup.plan.stays_on_device or is_concrete((target, setup.key)):
        return run(target, setup.key)
    # Under `vmap` runs take turns, as in `sample_many`. None waits, and far less is compiled.
    return jax.custom_batching.sequential_vmap(run)(target, setup.key)


@functools.partial(bounded_jit, static=("kernel", "num_live", "refine", "starts"))
def _run(
    target: Target,
    kernel: Kernel,
    key: Key,
    num_live: int,
    tolerance: float,
    refine: bool,
    starts: int,
) -> tuple[Array, ...]:
    """ln Z, the status, a weighted sample of the posterior, and the calls of the descent."""
    first = init(target, kernel, key, num_live, tolerance)
    state, posterior, error, figures = reservoir.descend(first, fold(key, streams.RESERVOIR))
    log_z, size = state.log_z, fitted_size(num_live, target.space.dim)
    position, _, weights, *_ = posterior.thinned(2 * size)
    faults = checks.faults(figures, False, _MARGIN)

    if refine or starts:
        lanes = min(8 << num_live.bit_length() - 1, 8192)
        is_converged = state.status == Status.CONVERGED
        most = jnp.where(is_converged, jnp.maximum(state.num_calls, 8 * lanes), 0)
        limits = Limits(least=lanes, most=most, room=jnp.where(is_converged, fixed.AMPLE, 0))
        capacity = Capacity(num_live, starts, _PLACES, lanes, refine)
        within, samples = fixed.in_one_labelling(target, posterior)
        division = Division(log_z, error, *samples.divided(size), state._live.log_likelihood[-1])
        outcome = fixed.measure(within, fold(key, streams.DRAWS), division, capacity, limits)

        has_lost, estimate = outcome.has_lost, outcome.estimate
        fault = verdict.fault(estimate, outcome.bridge, division, has_lost, _MARGIN)
        is_used = (fault == verdict.SOUND) & (estimate.draws > 0)
        faults = checks.faults(figures, (fault == verdict.DISPUTED) & (estimate.draws > 0), _MARGIN)
        faults[Status.INFINITE_LIKELIHOOD] = outcome.calls.infinite
        faults[Status.MORE_MODES] = outcome.has_more_modes
        faults[Status.UNMEASURED_MODE] = has_lost & ~is_used
        drawn, drawn_weights = outcome.posterior(division)
        position, _, weights, *_ = posterior.thinned(len(drawn_weights))
        log_z = jnp.where(is_used, estimate.log_z, log_z)
        weights = jnp.where(is_used, drawn_weights, weights)
        position = jnp.where(is_used, drawn, position)

    # The model's derivatives are taken at every point, so those of no weight repeat the heaviest.
    position = jnp.where((weights > 0)[None], position, position[:, jnp.argmax(weights), None])
    return log_z, _first_fault(state.status, faults), position, weights, state.num_calls


@functools.partial(bounded_jit, static=("kernel", "num_live", "starts", "paths"))
def _annealed(
    target: Target,
    kernel: Kernel,
    key: Key,
    num_live: int,
    tolerance: float,
    starts: int,
    paths: int,
    may_collapse: bool,
) -> tuple[Array, ...]:
    """The same, where annealing measures what the descent has reached."""
    first = init(target, kernel, key, num_live, tolerance)
    state, posterior, _, figures = reservoir.descend(first, fold(key, streams.RESERVOIR))
    inputs = fold(key, streams.ANNEALING), Starts.of(posterior, state.log_z, paths), state.num_calls
    log_z, faults, position = fixed.anneal(target, *inputs, starts, verdict.DISAGREEMENT + _MARGIN)
    is_coarse = checks.faults(figures, False)[Status.COARSE_LIKELIHOOD]
    has_collapsed = may_collapse & (state.status == Status.UNRESOLVED)
    status = jnp.where(has_collapsed, np.int32(Status.CONVERGED), state.status)
    status = _first_fault(status, {Status.COARSE_LIKELIHOOD: is_coarse, **faults})
    return (
        log_z,
        status,
        position,
        jnp.full_like(position[0], 1 / position.shape[1]),
        state.num_calls,
    )


def _first_fault(status: Array, faults: dict[Status, PyTree]) -> Array:
    for fault, holds in faults.items():
        status = jnp.where((status == Status.CONVERGED) & holds, np.int32(fault), status)
    return status


@bounded_jit
def _unless_nan(target: Target, key: Key, status: Array, position: Array, weights: Array) -> Array:
    x = position[:, resample(weights, borders.POINTS)]
    pressure, _ = borders.measure(target, fold(key, 6), x, status == Status.CONVERGED)
    return _first_fault(status, {Status.NAN_AT_POSTERIOR: pressure.nan > borders.PRESSING})


def _unless_rounded(setup: Setup, status: Array, position: Array, weights: Array) -> Array:
    x = _evenly(position, weights)
    holds = checks.is_rounded(*rounding.of_setup(setup, x))
    return _first_fault(status, {Status.ROUNDING: holds})


@bounded_jit
def _evenly(position: Array, weights: Array) -> Array:
    return position[:, resample(weights, rounding.POINTS)]
