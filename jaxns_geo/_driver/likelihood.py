"""Looking at the user's functions before any long work: their output, memory and freshness."""

import math
import types
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._target import Target
from .._tree import ByIdentity, cache_key, float_type

# The largest intermediate array of a batch. Beyond the CPU's cache, wider batches are slower.
_BATCH_BYTES = {"cpu": 2**23}
_ACCELERATOR_BATCH_BYTES = 2**29

_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


@dataclass(frozen=True)
class Function:
    """A user's function as a key of the compilation cache.

    JAX bakes in the global and enclosing values that a function reads. Rebinding one, as when a
    notebook cell loads new data, must not give the evidence of the old data.
    """

    key: Any
    reads: tuple[Any, ...]

    @classmethod
    def of(cls, fn: Any, name: str) -> "Function":
        if not callable(fn):
            raise TypeError(f"{name} must be a function of (params, *args), not {fn!r}.")
        return cls(cache_key(fn), tuple(_values_read(fn, set())))

    @property
    def value(self) -> Any:
        return self.key.value


def _values_read(value: Any, seen: set[int]) -> Iterator[Any]:
    if isinstance(value, np.ndarray | jax.Array):
        yield ByIdentity(value)
    elif isinstance(value, float):
        yield value.hex()
    elif isinstance(value, types.FunctionType) and id(value) not in seen:
        seen.add(id(value))
        yield ByIdentity(value)
        for read in _names_read(value):
            # Only the user's own module is followed; libraries don't change under a run.
            if getattr(read, "__module__", value.__module__) == value.__module__ or not callable(
                read
            ):
                yield from _values_read(read, seen)
    elif isinstance(value, dict | list | tuple) and len(value) < 100 and id(value) not in seen:
        seen.add(id(value))
        for item in value.values() if isinstance(value, dict) else value:
            if isinstance(item, np.ndarray):
                yield ByIdentity(item)


def _names_read(fn: types.FunctionType) -> Iterator[Any]:
    codes = [fn.__code__]
    for code in codes:
        codes.extend(c for c in code.co_consts if isinstance(c, types.CodeType))
        yield from (fn.__globals__[name] for name in code.co_names if name in fn.__globals__)
    for cell in fn.__closure__ or ():
        if cell != types.CellType():  # a cell may be empty
            yield cell.cell_contents


def trace(name: str, fn: Callable[..., Any], target: Target) -> tuple[Any, int]:
    """The shapes that `fn(params, *args)` returns, and a batch size that fits in memory."""
    point = jax.ShapeDtypeStruct((target.space.size,), float_type())
    try:
        program, output = jax.make_jaxpr(
            lambda target, x: fn(target.prior.params(x), *target.args.get()), return_shape=True
        )(target, point)
    except _NOT_TRACEABLE as error:
        raise TypeError(
            f"{name} can't be compiled: it calls NumPy or `math` on a parameter, or branches on "
            "one with `if`. Use jax.numpy, and jnp.where for branches, or wrap a likelihood that "
            f"isn't JAX in jg.external. JAX says: {str(error).splitlines()[0]}"
        ) from error
    room = _BATCH_BYTES.get(jax.default_backend(), _ACCELERATOR_BATCH_BYTES)
    batched = set(program.jaxpr.invars[-1:])
    return output, max(room // _largest_bytes(program.jaxpr, batched), 1)


def _largest_bytes(program: Any, batched: set[Any] | None = None) -> int:
    """The largest array that depends on the point. Inner programs count whole."""
    largest = 8
    for equation in program.eqns:
        if batched is not None:
            if not any(not hasattr(v, "val") and v in batched for v in equation.invars):
                continue
            batched.update(equation.outvars)
        sizes = [8 * math.prod(getattr(v.aval, "shape", ())) for v in equation.outvars]
        inner = [getattr(p, "jaxpr", p) for p in equation.params.values()]
        largest = max(largest, *sizes, *(_largest_bytes(p) for p in inner if hasattr(p, "eqns")))
    return largest


def once_per_shape(check: Callable[..., Any]) -> Callable[..., Any]:
    """Remember `check(target, *keys)` for as long as the compiled programs would be reused."""

    @lru_cache(maxsize=64)
    def cached(structure: Any, shapes: Any, precision: Any, *keys: Any) -> Any:
        return check(structure.unflatten(shapes), *keys)

    def call(target: Target, *keys: Any) -> Any:
        leaves, structure = jax.tree.flatten(target)
        shapes = tuple(
            jax.ShapeDtypeStruct(t.shape, t.dtype, weak_type=t.weak_type)
            for t in map(jax.typeof, leaves)
        )
        return cached(structure, shapes, float_type(), *keys)

    return call


@once_per_shape
def check_likelihood(target: Target) -> int:
    """Refuse a likelihood that isn't one real number. Returns a batch size that fits in memory."""
    output, batch_size = trace("log_likelihood", target.likelihood.value, target)
    if not hasattr(output, "shape"):
        got = "None" if output is None else f"a {type(output).__name__}"
        raise TypeError(f"log_likelihood must return one real number, but it returned {got}.")
    if output.shape != ():
        raise TypeError(
            f"log_likelihood must return one real number, but it returned shape {output.shape}. "
            "Sum over the data with jnp.sum."
        )
    if jnp.issubdtype(output.dtype, jnp.complexfloating) or output.dtype == bool:
        raise TypeError(f"log_likelihood must return one real number, not {output.dtype}.")
    return batch_size


@once_per_shape
def check_derived(target: Target, derived: Function) -> int:
    output, batch_size = trace("derived", derived.value, target)
    if not (isinstance(output, dict) and all(isinstance(name, str) for name in output)):
        raise TypeError("derived must return a dict from name to value.")
    point = jax.ShapeDtypeStruct((target.space.size,), float_type())
    if taken := set(output) & set(jax.eval_shape(lambda t, x: t.prior.recorded(x), target, point)):
        raise ValueError(f"derived must not reuse the names of parameters: {sorted(taken)}.")
    return batch_size
