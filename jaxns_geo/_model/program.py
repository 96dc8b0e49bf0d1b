"""Users' functions as programs that are keyed by what they compute.

A function is traced on every call of ours, so whatever it reads is fresh. Its arrays become
arguments, and the rest of the trace is the key under which JAX keeps compiled code. So new data of
the same shape compile nothing, and any other change is noticed.
"""

import functools
import gc
import hashlib
import math
import os
import weakref
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import numpy as np

from .._compiled import compiled
from .._tree import ByIdentity, PyTree, Tree, float_type, is_concrete, is_traced, to_host

# Their module, `jax.extend.core`, changes JAX's settings when it is imported.
ClosedJaxpr: TypeAlias = PyTree
Jaxpr: TypeAlias = PyTree
JaxprEqn: TypeAlias = PyTree
Var: TypeAlias = PyTree
_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_GUESSED_TURNS, _CALLBACK_COST = 100, 10**6  # of a loop that decides its own length; operations


class _Tracer:
    """Keeps JAX from reusing its traces of inner functions: `jit` helpers, the bodies of loops."""

    def __init__(self) -> None:
        self.context, self.generation, self.has_rounded = jax.make_user_context(0), 1, False

    def __call__(self, fn: Callable[..., PyTree], *inputs: PyTree) -> tuple[ClosedJaxpr, PyTree]:
        with self.context(self.generation):
            program, shapes = jax.make_jaxpr(lambda *x: fn(*x), return_shape=True)(*inputs)
        # JAX's own functions read nothing that changes, and tracing them again is slow.
        inner = (j for equation in equations(program.jaxpr) for j in inner_programs(equation))
        if any(_JAX_FOLDER not in str(j.debug_info.func_src_info) for j in inner):
            self.generation += 1
        return program, shapes


_tracer = functools.cache(_Tracer)  # made on first use, since it registers itself with JAX


def trace(fn: Callable[..., PyTree], *inputs: PyTree) -> tuple[ClosedJaxpr, PyTree]:
    """What `fn` computes now, and the shapes of its outputs."""
    return _tracer()(fn, *inputs)


def refresh_copies() -> None:
    """JAX reuses its float32 copy of a NumPy array for as long as any trace holds that copy.

    It does so even after the array is filled in place, or float64 is turned on. The arrays that it
    has copied are those to which it holds weak references.
    """
    is_single = float_type() == np.float32
    objects = gc.get_objects() if is_single or _tracer().has_rounded else ()
    _tracer().has_rounded = is_single  # one pass in float64 clears all such copies
    referents = (each() for each in objects if type(each) is weakref.ref)
    has_other_precision = False
    for array in [x for x in referents if type(x) is np.ndarray and x.ndim and is_traced(x)]:
        for copy in map(np.asarray, jax.make_jaxpr(lambda x=array: jax.numpy.asarray(x))().consts):
            if copy.dtype != jax.dtypes.canonicalize_dtype(array.dtype):
                has_other_precision = True
            elif copy.dtype != array.dtype:
                copy.setflags(write=True)
                copy[...] = array
    if has_other_precision:
        del objects
        _first_seen.cache_clear()
        jax.clear_caches()
        gc.collect()


@dataclass(frozen=True, eq=False)
class _Code:
    jaxpr: Jaxpr
    outputs: PyTree  # its structure


@dataclass(frozen=True)
class _Keyed:
    fingerprint: Hashable
    code: _Code = field(compare=False)


@functools.lru_cache(maxsize=256)
def _first_seen(keyed: _Keyed) -> _Code:
    """One object for equal traces, so that JAX can compare them by identity."""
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
        code = _Code(program.jaxpr, jax.tree.structure(shapes))
        self.code = _first_seen(_Keyed((_fingerprint(program.jaxpr), code.outputs), code))

    def __call__(self, *inputs: PyTree) -> PyTree:
        arrays = jax.tree.leaves((self.bound, inputs))
        outputs = jax.core.eval_jaxpr(self.code.jaxpr, self.constants, *arrays)
        return self.code.outputs.unflatten(outputs)

    @property
    def shapes(self) -> PyTree:
        return self.code.outputs.unflatten([v.aval for v in self.code.jaxpr.outvars])

    @property
    def num_operations(self) -> int:
        return sum(1 for _ in equations(self.code.jaxpr))

    @property
    def cost(self) -> int:
        """Roughly, the arithmetic operations of one call."""
        return max(_cost(self.code.jaxpr), 1)

    @property
    def largest_bytes(self) -> int:
        """The largest array that depends on the last input. Inner programs count whole."""
        largest, batched = 1, set(self.code.jaxpr.invars[-1:])
        for outer in self.code.jaxpr.eqns:
            if any(not is_literal(v) and v in batched for v in outer.invars):
                batched.update(outer.outvars)
                inner = (each for j in inner_programs(outer) for each in equations(j))
                made = (v.aval for equation in (outer, *inner) for v in equation.outvars)
                largest = max([largest, *(math.prod(getattr(x, "shape", ())) for x in made)])
        return 8 * largest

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


_map = compiled(lambda program, rows: jax.vmap(program)(rows))
_call = compiled(lambda program: program())


def call(fn: Callable[..., PyTree], *values: PyTree) -> PyTree:
    """`fn(*values)`, traced afresh and compiled, on the host."""
    if not is_concrete(values):
        raise TypeError("sample can't run under jit, vmap or grad. Use jg.log_evidence there.")
    return to_host(_call(Program(fn, values)))


def inner_programs(equation: JaxprEqn) -> list[Jaxpr]:
    values = [v for p in equation.params.values() for v in (p if isinstance(p, tuple) else (p,))]
    return [inner for v in values if hasattr(inner := getattr(v, "jaxpr", v), "eqns")]


def is_literal(atom: Var) -> bool:
    return hasattr(atom, "val")


def equations(program: Jaxpr) -> Iterator[JaxprEqn]:
    """Those of inner programs too."""
    for equation in program.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations(inner)


def _cost(program: Jaxpr) -> int:
    total = 0
    for equation in program.eqns:
        name, atoms = equation.primitive.name, (*equation.invars, *equation.outvars)
        sizes = [math.prod(getattr(v.aval, "shape", ())) for v in atoms]
        if inner := inner_programs(equation):
            turns = _GUESSED_TURNS if name == "while" else equation.params.get("length", 1)
            total += turns * sum(map(_cost, inner))
        elif name == "dot_general":
            total += math.isqrt(math.prod(sizes))
        elif name in ("cholesky", "lu", "eigh", "svd", "qr"):
            total += int(max(sizes) ** 1.5)
        else:
            total += _CALLBACK_COST if "callback" in name else max(sizes, default=0)
    return total


def _fingerprint(program: Jaxpr) -> Hashable:
    numbers: dict[Var, int] = {}

    def name(atom: Var) -> Hashable:
        if is_literal(atom):
            return atom.aval, _key(np.asarray(atom.val))
        return numbers.setdefault(atom, len(numbers))

    def settings(equation: JaxprEqn) -> Hashable:
        # Derivative rules are new closures in each trace. Kernels use them only to steer.
        has_rules = equation.primitive.name.startswith(("custom_jvp", "custom_vjp"))
        kept = ("call_jaxpr", "num_consts") if has_rules else sorted(equation.params)
        return tuple((key, _key(equation.params.get(key))) for key in kept)

    inputs = tuple((name(v), v.aval) for v in (*program.constvars, *program.invars))
    body = tuple(
        (each.primitive, settings(each), *map(name, (*each.invars, *each.outvars)))
        for each in program.eqns
    )
    return inputs, body, tuple(map(name, program.outvars))


def _key(value: object) -> Hashable:
    """Equal for two settings of an operation only if they make it compute the same."""
    if hasattr(inner := getattr(value, "jaxpr", value), "eqns"):
        constants = tuple(map(_key, getattr(value, "consts", ())))
        return _fingerprint(inner), constants
    if isinstance(value, tuple | list):
        return tuple(map(_key, value))
    if hasattr(value, "__array__") and isinstance(getattr(value, "dtype", None), np.dtype):
        if isinstance(value, type):  # such as jnp.float32
            return value
        array = np.asarray(value)
        return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
    callback = getattr(value, "callback_func", None)
    if getattr(callback, "__module__", "").startswith("equinox."):
        return getattr(callback, "__code__", value)  # Diffrax's way of raising an error
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value
