"""A user's model, and its tracing into what the sampler runs."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._compiled import is_accelerated
from .._priors.joint import Joint
from .._tree import Params, PyTree, float_type
from .external import BoundExternal, External
from .program import Program
from .target import BatchedPrior

LogLikelihood = Callable[..., PyTree]  # of (params, *args)
Derived = Callable[..., Params]
PriorDict = Mapping[str, PyTree]  # priors, and values that are held fixed

# The largest intermediate array of a batch. Beyond the CPU's cache, wider batches are slower.
_CPU_BATCH_BYTES, _ACCELERATOR_BATCH_BYTES = 2**23, 2**29
_SAMPLE_ROWS = 8192

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Model(NamedTuple):
    """One entry of a model file's `models`."""

    log_likelihood: LogLikelihood
    prior: PriorDict
    args: tuple = ()
    derived: Derived | None = None


def point_of(prior: Joint) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct((prior.space.size,), float_type())


def trace_prior(prior: Joint) -> BatchedPrior:
    key = jax.ShapeDtypeStruct((2,), np.uint32)
    draw = Program(lambda prior, key: prior.draw(key).astype(float_type()), (prior,), key)
    log_density = Program(type(prior).log_density, (prior,), point_of(prior))
    return BatchedPrior(prior.space, draw, log_density, prior.has_free_parameters)


def trace_likelihood(fn: LogLikelihood, prior: Joint, args: tuple) -> Program | BoundExternal:
    """ln L as a function of one point's coordinates. Its last bound value is `args`."""
    if isinstance(fn, External):
        names: list[str] = []

        def decode(prior: Joint, x: Array) -> tuple[Params, Array]:
            names.extend(params := prior.params(x))  # a pytree would forget their order
            return params, jnp.asarray(prior.log_shift(x), x.dtype)

        return BoundExternal(fn, args, Program(decode, (prior,), point_of(prior)), names)

    def log_likelihood(prior: Joint, args: tuple, x: Array) -> Array:
        value = _one_number(_called("log_likelihood", fn, prior.params(x), args))
        return value.astype(x.dtype) + prior.log_shift(x)

    return Program(log_likelihood, (prior, args), point_of(prior))


def trace_samples(derived: Derived | None, prior: Joint, args: tuple) -> Program:
    """The free parameters of one point, and the derived ones. `args` is bound last."""

    def values(prior: Joint, args: tuple, x: Array) -> Params:
        recorded = prior.recorded(x)
        more = {} if derived is None else _called("derived", derived, prior.params(x), args)
        if not (isinstance(more, dict) and all(isinstance(name, str) for name in more)):
            raise TypeError("derived must return a dict from name to value.")
        if taken := set(more) & set(recorded):
            raise ValueError(f"derived must not reuse the names of parameters: {sorted(taken)}.")
        return {name: x for name, x in recorded.items() if name not in prior.fixed} | more

    return Program(values, (prior, args), point_of(prior))


def samples_at(program: Program, prior: Joint, position: np.ndarray, most: int | None) -> Params:
    """The named samples for the rows of `position`, at most `most` in a call."""
    domains, count = prior.domains(), len(position)
    samples = program.map(position, min(_SAMPLE_ROWS, most or _SAMPLE_ROWS, fitting(program)))
    for name, value in prior.fixed.items():  # one value stands for all the rows
        array = np.array(value, jnp.result_type(value))
        samples[name] = np.broadcast_to(array, (count, *array.shape))
    return {name: samples[name] for name in {**domains, **samples}}


def fitting(program: Program) -> int:
    """The most points that one call should take."""
    room = _ACCELERATOR_BATCH_BYTES if is_accelerated() else _CPU_BATCH_BYTES
    return max(room // program.largest_bytes, 1)


def _called(name: str, fn: Callable[..., PyTree], params: Params, args: tuple) -> PyTree:
    if not callable(fn):
        raise TypeError(f"{name} must be a function of (params, *args), not {fn!r}.")
    try:
        return fn(params, *args)
    except _NOT_TRACEABLE as error:
        raise TypeError(
            f"{name} can't be compiled: it calls NumPy or `math` on a parameter, or branches on "
            "one with `if`. Use jax.numpy, and jnp.where for branches, or wrap a likelihood that "
            f"isn't JAX in jg.external. JAX says: {str(error).splitlines()[0]}"
        ) from error


def _one_number(value: object) -> Array:
    rule = "log_likelihood must return one real number"
    if not isinstance(value, Array | np.ndarray | np.generic | int | float | complex):
        got = "None" if value is None else f"a {type(value).__name__}"
        raise TypeError(f"{rule}, but it returned {got}.")
    array = jnp.asarray(value)
    if array.shape != ():
        cure = "Sum over the data with jnp.sum."
        raise TypeError(f"{rule}, but it returned shape {array.shape}. {cure}")
    if array.dtype.kind in "bc":
        raise TypeError(f"{rule}, not {array.dtype}.")
    return array
