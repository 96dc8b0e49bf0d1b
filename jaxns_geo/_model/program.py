"""Users' functions as programs that are keyed by what they compute.

A function is traced on every call of ours, so whatever it reads is fresh. Its arrays and floats
become arguments, and the rest of the trace is the key under which JAX keeps compiled code. So new
data of the same shape compile nothing, and any other change is noticed.
"""

import functools
import gc
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import vectorised
from .._core.compiled import compiled, full_precision, release_programs
from .._core.plan import Workload
from .._core.tree import PyTree, Tree, is_concrete, is_narrow, is_traced, replaced, to_host
from . import copies, jaxprs, literals
from .jaxprs import ClosedJaxpr, Jaxpr

# JAX keeps the traces of its own functions for ever: about 0.3 MB for each new trace of ours.
_MOST_NEW_TRACES = 512


class _Tracer:
    """Keeps JAX from reusing its traces of inner functions: `jit` helpers, the bodies of loops."""

    def __init__(self) -> None:
        self.context = jax.make_user_context(0)
        self.generation = 1
        self.has_rounded = False
        self.new_traces = 0  # since JAX's caches were cleared

    def __call__(self, fn: Callable[..., PyTree], *inputs: PyTree) -> tuple[ClosedJaxpr, PyTree]:
        with self.context(self.generation), full_precision():
            program, shapes = jax.make_jaxpr(lambda *x: fn(*x), return_shape=True)(*inputs)
        # JAX's functions and ours read nothing that changes, and tracing them again is slow.
        inner = (j for each in jaxprs.equations(program.jaxpr) for j in jaxprs.inner_programs(each))
        if not all(jaxprs.is_from(j, jaxprs.JAX_FOLDER, jaxprs.OUR_FOLDER) for j in inner):
            self.generation += 1
            self.new_traces += 1
        return program, shapes


_tracer = functools.cache(_Tracer)  # made on first use, since it registers itself with JAX


def trace(fn: Callable[..., PyTree], *inputs: PyTree) -> tuple[ClosedJaxpr, PyTree]:
    """What `fn` computes now, and the shapes of its outputs."""
    try:
        program, shapes = _tracer()(fn, *inputs)
    except TypeError as error:
        if not copies.is_mix_up(error):
            raise
        clear_caches()
        program, shapes = _tracer()(fn, *inputs)
    if copies.forget(program):
        program, shapes = _tracer()(fn, *inputs)
        copies.forget(program)
    held = {i: x[...] for i, x in enumerate(program.consts) if isinstance(x, jax.Ref)}
    if not held:
        return program, shapes

    def with_copies(*values: PyTree) -> list[PyTree]:
        """A mutable array can't be an argument of ours, but what it now holds can."""
        constants = [jax.new_ref(held[i]) if i in held else x for i, x in enumerate(program.consts)]
        return jax.core.eval_jaxpr(program.jaxpr, constants, *jax.tree.leaves(values))

    return _tracer()(with_copies, *inputs)[0], shapes


def bound_caches() -> None:
    """Called between runs, so that memory levels off however many models there are."""
    release_programs()
    if _tracer().new_traces > _MOST_NEW_TRACES:
        clear_caches()


def clear_caches() -> None:
    _tracer().new_traces = 0
    _first_seen.cache_clear()
    jax.clear_caches()
    gc.collect()


@dataclass(frozen=True, eq=False)
class _Code:
    jaxpr: Jaxpr
    outputs: PyTree  # its structure

    @functools.cached_property
    def workload(self) -> Workload:
        return jaxprs.workload(self.jaxpr)

    @functools.cached_property
    def has_narrow_floats(self) -> bool:
        results = (v.aval for each in jaxprs.equations(self.jaxpr) for v in each.outvars)
        types: PyTree = {getattr(each, "dtype", None) for each in results}
        return any(is_narrow(each) and each.kind in "fc" for each in types)

    @functools.cached_property
    def names(self) -> set[str]:
        """Of its inner functions, and of the values that were given one."""
        return {str(each.params.get("name")) for each in jaxprs.equations(self.jaxpr)}

    @functools.cached_property
    def text(self) -> str | None:
        """The same in every process. There is none if it calls a function that we can't read."""
        text = repr(literals.fingerprint(self.jaxpr))
        return None if self.workload.is_serial or " at 0x" in text else text

    @functools.cached_property
    def has_batching_rules(self) -> bool:
        """Whether `vmap` knows all its operations. Some that call C++ are unknown to it."""

        def batched(constants: list[PyTree], *inputs: PyTree) -> PyTree:
            one = functools.partial(jax.core.eval_jaxpr, self.jaxpr, constants, *inputs[:-1])
            return jax.vmap(one)(jnp.stack([inputs[-1]] * 2))

        constants, inputs = (
            [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in each]
            for each in (self.jaxpr.constvars, self.jaxpr.invars)
        )
        try:
            jax.eval_shape(batched, constants, *inputs)
        except NotImplementedError:
            return False
        return True


@dataclass(frozen=True)
class _Keyed:
    fingerprint: Hashable
    code: _Code = field(compare=False)


@functools.lru_cache(maxsize=256)
def _first_seen(keyed: _Keyed) -> _Code:
    """One object for equal traces, so that JAX can compare them by identity."""
    _tracer().new_traces += 1
    return keyed.code


class Program(Tree):
    """`fn(*bound, *inputs)` as a function of inputs like `examples`.

    Attributes:
        bound: for each bound value, its arrays and floats. Others may be put in their place.
    """

    static = ("code",)

    def __init__(self, fn: Callable[..., PyTree], bound: tuple, *examples: PyTree) -> None:
        flattened = [jax.tree.flatten(value) for value in bound]
        self.bound = [[x for x in leaves if is_traced(x)] for leaves, _ in flattened]

        def flat(arrays: PyTree, *inputs: PyTree) -> PyTree:
            given = iter(jax.tree.leaves(arrays))
            values = [
                jax.tree.unflatten(structure, [next(given) if is_traced(x) else x for x in leaves])
                for leaves, structure in flattened
            ]
            return fn(*values, *inputs)

        program, shapes = trace(flat, self.bound, *examples)
        self.constants = [x if isinstance(x, jax.Array) else np.array(x) for x in program.consts]
        self.floats = list(literals.floats_in(program.jaxpr))
        code = _Code(program.jaxpr, jax.tree.structure(shapes))
        self.code = _first_seen(_Keyed((literals.fingerprint(program.jaxpr), code.outputs), code))

    def __call__(self, *inputs: PyTree, after: literals.After | None = None) -> PyTree:
        arrays = [*self.constants, *jax.tree.leaves((self.bound, inputs))]
        outputs = literals.evaluate(self.code.jaxpr, self.floats, arrays, after)
        return self.code.outputs.unflatten(outputs)

    def with_array(self, place: int, array: PyTree) -> "Program":
        """With another for one of the arrays of its first bound value."""
        first, *rest = self.bound
        return replaced(self, bound=[[*first[:place], array, *first[place + 1 :]], *rest])

    @property
    def shapes(self) -> PyTree:
        return self.code.outputs.unflatten([v.aval for v in self.code.jaxpr.outvars])

    @property
    def workload(self) -> Workload:
        return self.code.workload

    def map(self, rows: PyTree, batch_size: int) -> PyTree:
        """The outputs for each of the rows, on the host. Any number of them share one program."""
        count, batches = len(jax.tree.leaves(rows)[0]), []
        for start in range(0, count, batch_size):
            chosen = np.minimum(np.arange(start, start + batch_size), count - 1)
            batches.append(_map(self, jax.tree.map(lambda x, i=chosen: x[i], rows)))
        rest = count - (len(batches) - 1) * batch_size
        return jax.tree.map(
            lambda *parts: np.concatenate([*parts[:-1], parts[-1][:rest]]), *to_host(batches)
        )


_map = compiled(lambda program, rows: vectorised(program, rows))
_call = compiled(lambda program: program())


def call(fn: Callable[..., PyTree], *values: PyTree) -> PyTree:
    """`fn(*values)`, traced afresh and compiled, on the host."""
    if not is_concrete(values):
        raise TypeError("sample can't run under jit, vmap or grad. Use jg.log_evidence there.")
    return to_host(_call(Program(fn, values)))


_call_ours = compiled(lambda fn, *values: fn(*values), "fn")


def call_ours(fn: Callable[..., PyTree], *values: PyTree) -> PyTree:
    """The same, if it runs none of a user's code. Ours never changes, so it is traced only once."""
    with full_precision():
        return to_host(_call_ours(fn, *values))
