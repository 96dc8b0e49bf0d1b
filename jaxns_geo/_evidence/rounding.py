"""What 32 bits cost: how far rounding and overflow move ln L where the posterior is.

The likelihood is evaluated again with its narrow floats moved by their last bit, inputs and results
alike (Monte Carlo arithmetic: Parker 1997). Integers are watched for overflow.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arrays import namespace
from .._core.compiled import bounded_jit, staged
from .._core.tree import PyTree, float_type, is_concrete, is_narrow, replaced, to_host
from .._model import jaxprs
from .._model.batching import Batching
from .._model.jaxprs import JaxprEqn
from .._model.model import trace_likelihood
from .._model.program import Program
from .._nested.setup import Setup

POINTS, _DITHERS = 32, 6
CALLS = POINTS * (_DITHERS + 1)
_EXACT = 2**24  # float32 holds every whole number below this
_SMALL = 2**12  # an int64 holds the fifth power of this
_ODD = np.uint32(2654435761)


class Rounding(NamedTuple):
    shift: PyTree  # the likely change of ln Z
    spread: PyTree  # of the change of ln L over the posterior, which distorts it


def is_needed(program: PyTree) -> bool:
    """In float64 too, if data came in 32 bits or are large integers, or the model narrows them."""
    if not isinstance(program, Program):
        return False
    arrays = _inputs(program)
    if program.code.has_narrow_floats or any(is_narrow(x.dtype) for x in arrays):
        return True
    integers = (np.asarray(x) for x in arrays if x.dtype.kind in "iu" and is_concrete(x))
    return any(np.any(abs(x) > _SMALL) for x in integers)


def measure(program: PyTree, batch_size: int | None, x: PyTree) -> Rounding:
    """From equally weighted posterior points, (size, POINTS)."""
    values = _dithered(program, Batching(batch_size), x)
    return _summary(to_host(values) if is_concrete(values) else values)


def prepare(setup: Setup) -> None:
    """If it will be needed, it starts to compile meanwhile."""
    if is_needed(program := setup.target._likelihood):
        x = np.zeros((setup.target.space.size, POINTS), float_type())
        _dithered.compile_ahead(program, Batching(setup.plan.batch_size), x)


def of_setup(setup: Setup, x: PyTree) -> Rounding:
    """The same. The shift is infinite if the data have wrapped."""
    rounding = measure(setup.target._likelihood, setup.plan.batch_size, x)
    return rounding._replace(shift=np.inf) if has_wrapped_data(setup) else rounding


def _inputs(program: Program) -> list[PyTree]:
    arrays = program.constants, program.bound
    return [x for x in jax.tree.leaves(arrays) if isinstance(getattr(x, "dtype", None), np.dtype)]


def has_wrapped_data(setup: Setup) -> bool:
    """JAX wraps NumPy's large integers as it narrows them. A trace in 64 bits shows them whole."""
    program: PyTree = setup.target._likelihood
    has_integers = any(x.dtype.kind in "iu" for x in _inputs(program))
    if float_type() == np.float64 or not has_integers:
        return False
    try:
        with jax.enable_x64(True):
            whole = trace_likelihood(setup.model.log_likelihood, setup.prior, setup.model.args)
        assert isinstance(whole, Program)
        arrays, limit = _inputs(whole), np.iinfo(np.int32).max
    except TypeError:  # the model fixes its types. What has wrapped is nearly always large.
        arrays, limit = _inputs(program) + jax.tree.leaves(setup.model.args), _EXACT
    known = (np.asarray(x) for x in arrays if is_concrete(x) and hasattr(x, "dtype"))
    return any(np.any(abs(x) > limit) for x in known if x.dtype.kind == "i" or x.dtype == np.uint64)


def _summary(values: Array) -> Rounding:
    """`values` is (trials, points), the plain one first."""
    xp = namespace(values)
    is_valid = xp.isfinite(values) & (values > -1e30)
    # A point that fell over a cut says nothing. A rounding error is uniform over one last bit.
    counts = is_valid[1:] & is_valid[:1]
    values = xp.where(is_valid, values, 0)
    changes = xp.where(counts, values[1:] - values[:1], 0) / 12**0.5
    n = xp.maximum(counts.sum(axis=1), 1).astype(values.dtype)
    mean = changes.sum(axis=1) / n
    variance = (xp.where(counts, changes - mean[:, None], 0) ** 2).sum(axis=1) / n
    shift = xp.sqrt((mean**2).mean()) + variance.mean() / 2
    has_run = 2 * counts.sum() >= counts.size
    return Rounding(xp.where(has_run, shift, np.inf), xp.sqrt(variance.mean()))


def _trials(program: Program, batching: Batching, x: Array) -> Array:
    def at(common: tuple[Program, Array], point: Array) -> Array:
        program, trial = common
        inputs = program.constants, program.bound[-1], program.floats, point
        constants, data, floats, point = jax.tree.map(lambda x: _moved(trial, x, [x]), inputs)
        moved = replaced(program, constants=constants, floats=floats)
        moved.bound = [*program.bound[:-1], data]
        overflows = [jnp.bool_(False)]
        value = moved(point, after=functools.partial(_perturbed, trial, overflows))
        return jnp.where((trial > 0) & jnp.stack(overflows).any(), np.nan, value)

    trials = jnp.arange(_DITHERS + 1, dtype=np.uint32)
    return lax.map(lambda trial: batching.map(at, (program, trial), x), trials)


_dithered = staged(bounded_jit(_trials, static=("batching",)), "batching")


def _perturbed(
    trial: Array,
    overflows: list[Array],
    equation: JaxprEqn,
    inputs: list[Array],
    output: Array,
    is_inner: bool = False,
) -> Array:
    """An overflow is noted in `overflows`. Nothing can be noted from inside a loop, and hashes are
    meant to wrap, so there it shows only by its effect."""
    name = equation.primitive.name
    if not (jnp.issubdtype(output.dtype, np.integer) and name in jaxprs.GROWING):
        return _moved(trial, output, inputs) if name in jaxprs.GROWING | jaxprs.INEXACT else output
    settings = {k: None if k == "preferred_element_type" else x for k, x in equation.params.items()}
    rough = equation.primitive.bind(*(jnp.asarray(x, np.float32) for x in inputs), **settings)
    limits = np.iinfo(output.dtype)
    is_over = (rough > float(limits.max)) | (rough < float(limits.min))
    if not is_inner and output.dtype != np.uint32:
        overflows.append(is_over.any())
    return jnp.where((trial > 0) & is_over, np.array(limits.max, output.dtype), output)


def _moved(trial: Array, array: PyTree, sources: list[PyTree]) -> Array:
    """Each float32 one last bit up or down. Short fractions are exact, as are small whole numbers
    that come from whole `sources`."""
    array = jnp.asarray(array)
    if array.dtype != np.float32:
        return array
    is_whole = jnp.all(abs(array) < _EXACT)
    for each in (array, *sources):
        is_whole &= jnp.all(jnp.real(each).astype(np.float32) % 1 == 0)
    bits = lax.bitcast_convert_type(array, np.uint32)
    is_short = (bits % 256 == 0) & (abs(array) < _EXACT)
    # Equal numbers move alike, as they would round alike.
    mixed = (bits + trial * _ODD) * _ODD
    is_up = ((mixed ^ (mixed >> 15)) * _ODD) >> 31 == 1
    moved = lax.bitcast_convert_type(jnp.where(is_up, bits + 1, bits - 1), np.float32)
    return jnp.where((trial > 0) & ~is_whole & ~is_short & jnp.isfinite(array), moved, array)
