"""`log_evidence`: a whole run as a JAX function."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from ._anneal import traced as annealing
from ._anneal.chains import LANES
from ._checks import check_flag
from ._compiled import bounded_jit
from ._descend.loop import no_valid_point
from ._descend.memory import within_memory
from ._descend.precision import in_precision
from ._descend.setup import TOLERANCE, Setup, prepare
from ._descend.step import init
from ._measure import borders, checks, reservoir, rounding
from ._measure.bridge import DISAGREEMENT, FALLBACKS
from ._measure.first_fit import Division, first_fit, fitted_size
from ._measure.gradient import log_z_change
from ._measure.one_round import refine_once
from ._model.data import find_nan
from ._model.external import refuse_external
from ._model.model import LogLikelihood, Model, PriorDict
from ._model.target import Target
from ._random import Key, Seed, fold
from ._record import resample
from ._search import traced
from ._search.explore import check_search
from ._status import SamplingWarning, Status
from ._tree import PyTree, float_type, is_concrete
from .kernels import Kernel

# A false alarm is a NaN amid an optimisation over thousands of runs, so the statistical tests ask
# for this many more standard errors than those of `sample` do.
_MARGIN = 2.0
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
    search: int = 0,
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
        search: by default there is none, so a mode that the live points miss is lost. With some
            starts, up to four such modes join the evidence, and more give NaN. From 32 dimensions
            on, the default looks for such modes from 64 draws of the prior.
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
    may_anneal = refine and not search
    make = functools.partial(prepare, model, key, *options, may_anneal=may_anneal)
    with in_precision(make, dtype) as setup:
        log_z, status = _evidence(setup, refine, search, return_status)
    if (
        dtype is None
        and log_z.dtype.itemsize > float_type().itemsize
        and not abs(float(log_z)) > _MOST_NARROWED
    ):
        log_z = jnp.asarray(float(log_z), float_type())  # or JAX would warn at each use of it
    return (log_z, status) if return_status else log_z


def _evidence(setup: Setup, refine: bool, search: int, is_quiet: bool) -> tuple[Array, Array]:
    """ln Z and the status. Unless it `is_quiet`, it raises for data that spoil every call."""
    anneals = setup.anneals and refine and not search
    setup = setup.lightened() if anneals else setup
    check_search(search, setup.target.space.size)
    setup = setup._replace(target=lax.stop_gradient(given := setup.target))

    def attempt(setup: Setup) -> tuple[Setup, tuple[Array, ...]]:
        inputs = setup.target, setup.kernel, setup.key, setup.num_live, setup.tolerance
        outputs = _annealed(*inputs) if anneals else _run(*inputs, refine, search or 0)
        return setup, jax.block_until_ready(outputs) if is_concrete(outputs) else outputs

    (setup, (log_z, status, position, weights, calls)), notes = within_memory(attempt, setup)
    for note in notes:
        warnings.warn(note, SamplingWarning, stacklevel=3)
    status = _unless_nan(setup.target, setup.key, status, position, weights)
    if rounding.is_needed(setup.target._likelihood):
        status = _unless_rounded(setup, status, position, weights)
    is_invalid = is_concrete(status) and int(status) == Status.NO_VALID_POINT
    if is_invalid and not is_quiet and find_nan(setup.model.args):
        raise no_valid_point(setup, int(calls), True)
    if not is_concrete(given):
        change, is_refused = log_z_change(setup, position, weights, status != Status.CONVERGED)
        log_z, status = log_z + change, _first_fault(status, {Status.MOVING_JUMP: is_refused})
    return log_z + jnp.where(status != Status.CONVERGED, jnp.nan, 0), status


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
    state, posterior, error, figures = reservoir.descend(first, fold(key, 3))
    log_z, status, dim = state.log_z, state.status, target.space.dim
    size, lanes = fitted_size(num_live, dim), min(8 << num_live.bit_length() - 1, 8192)
    found = None
    if starts:
        even = posterior.thinned(size)
        rest = first_fit(target.space, num_live, fold(key, 97), even)
        found = traced.search(target, fold(key, 98), starts, even, log_z, rest)
        kept = found.claim.kept(posterior.position, posterior.log_density + log_z)
        posterior, log_share = posterior.unclaimed(kept)
        log_z += log_share
    position, _, weights, *_ = posterior.thinned(2 * size)
    faults = checks.faults(figures, False, _MARGIN)

    if refine:
        most = jnp.where(status == Status.CONVERGED, jnp.maximum(state.num_calls, 8 * lanes), 0)
        division = Division(log_z, error, *posterior.divided(size), state._live.log_likelihood[-1])
        inputs = target, fold(key, 100), division, num_live, lanes, (lanes, most)
        refined = refine_once(*inputs, DISAGREEMENT + _MARGIN, found.claim if found else None)
        drawn = jnp.concatenate([refined.points.position, division.held.position], axis=1)
        is_used, spare = refined.fallback < 0, len(refined.weights) - len(weights)
        faults = checks.faults(
            figures, refined.fallback == FALLBACKS.index("disagreement"), _MARGIN
        )
        faults[Status.INFINITE_LIKELIHOOD] = refined.calls.infinite
        log_z += jnp.where(is_used, refined.shift, 0)
        weights = jnp.where(is_used, refined.weights, jnp.pad(weights, (0, spare)))
        position = jnp.where(is_used, drawn, jnp.pad(position, ((0, 0), (0, spare))))

    if found:
        log_terms = jnp.concatenate([log_z + jnp.log(weights), found.log_terms])
        whole = jax.nn.logsumexp(log_terms)
        if refine:  # of a remainder that hardly counts, the two estimates may well differ
            faults[Status.DISAGREEMENT] &= log_z > whole + np.log(checks.LEAST_BEARING)
        log_z, weights, faults = whole, jnp.exp(log_terms - whole), {**faults, **found.faults}
        position = jnp.concatenate([position, found.position], axis=1)

    status = _first_fault(status, faults)
    # The model's derivatives are taken at every point, so those of no weight repeat the heaviest.
    position = jnp.where((weights > 0)[None], position, position[:, jnp.argmax(weights), None])
    return log_z, status, position, weights, state.num_calls


@functools.partial(bounded_jit, static=("kernel", "num_live"))
def _annealed(
    target: Target, kernel: Kernel, key: Key, num_live: int, tolerance: float
) -> tuple[Array, ...]:
    """The same, where annealing measures what the descent has reached."""
    first = init(target, kernel, key, num_live, tolerance)
    state, posterior, _, figures = reservoir.descend(first, fold(key, 3))
    inputs = fold(key, 96), posterior.thinned(LANES).position, state.num_calls
    log_z, faults, position = annealing.measure(target, *inputs, DISAGREEMENT + _MARGIN)
    is_coarse = checks.faults(figures, False)[Status.COARSE_LIKELIHOOD]
    status = _first_fault(state.status, {Status.COARSE_LIKELIHOOD: is_coarse, **faults})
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
