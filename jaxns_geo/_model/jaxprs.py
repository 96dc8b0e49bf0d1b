"""Reading JAX's traces. Every operation that we know by its name is named here."""

import hashlib
import math
import os
from collections.abc import Hashable, Iterator, Sequence
from typing import TypeAlias

import jax
import numpy as np

from .._core.plan import Workload
from .._core.tree import ByIdentity, PyTree

# Their module, `jax.extend.core`, changes JAX's settings when it is imported.
ClosedJaxpr: TypeAlias = PyTree
Jaxpr: TypeAlias = PyTree
JaxprEqn: TypeAlias = PyTree
Var: TypeAlias = PyTree

# A test fails if JAX renames one of these.
JIT, SCAN, WHILE, COND, POWER, PRODUCT = "jit", "scan", "while", "cond", "pow", "dot_general"
FACTORISATIONS = frozenset({"cholesky", "lu", "eigh", "svd", "qr"})
CALLBACKS = frozenset({"pure_callback", "io_callback", "debug_callback", "debug_print"})
WITH_RULES = frozenset({"custom_jvp_call", "custom_vjp_call"})
SOLVES = frozenset({"custom_linear_solve"})
STOP_GRADIENT, CONVERSION = "stop_gradient", "convert_element_type"
COMPARISONS = frozenset({"lt", "le", "gt", "ge"})
JUMPS = COMPARISONS | {"sign", "floor", "ceil", "round", "rem", "argmax", "argmin"}
KINKS = frozenset({"abs", "max", "min", "clamp", "reduce_max", "reduce_min", "sort"})
# Arithmetic that can overflow an integer, and the rest of that which rounds a float.
GROWING = frozenset({"add", "sub", "mul", "square", "integer_pow", "reduce_sum", "cumsum", PRODUCT})
INEXACT = frozenset({"div", "sqrt", "exp", "log", "lgamma", "sin", "cos", POWER, CONVERSION})

JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
LIBRARIES = os.path.dirname(os.path.dirname(JAX_FOLDER)) + os.sep
OUR_FOLDER = os.path.dirname(os.path.dirname(__file__)) + os.sep
_GUESSED_TURNS, _CALLBACK_COST = 100, 10**6  # of a loop that decides its own length; operations


def settings_with_programs(equation: JaxprEqn) -> list[Jaxpr | ClosedJaxpr]:
    values = [v for p in equation.params.values() for v in (p if isinstance(p, tuple) else (p,))]
    return [v for v in values if hasattr(getattr(v, "jaxpr", v), "eqns")]


def inner_programs(equation: JaxprEqn) -> list[Jaxpr]:
    return [getattr(each, "jaxpr", each) for each in settings_with_programs(equation)]


def is_literal(atom: Var) -> bool:
    return hasattr(atom, "val")


def is_from(program: Jaxpr, *folders: str) -> bool:
    """Whether the function that was traced lies in one of these."""
    return any(folder in str(program.debug_info.func_src_info) for folder in folders)


def equations(program: Jaxpr) -> Iterator[JaxprEqn]:
    """Those of inner programs too."""
    for equation in program.eqns:
        yield equation
        for inner in inner_programs(equation):
            yield from equations(inner)


def has_loop(program: Jaxpr) -> bool:
    """Of a length that it decides for itself."""
    return any(each.primitive.name == WHILE for each in equations(program))


def has_callback(program: Jaxpr) -> bool:
    return any(map(_is_callback, equations(program)))


def reaches_output(program: Jaxpr, inputs: Sequence[bool] | None = None) -> list[int]:
    """The outputs that depend on these inputs, or on the last. It looks into calls, not loops."""
    marks = inputs or [var is program.invars[-1] for var in program.invars]
    reached = {var for var, mark in zip(program.invars, marks, strict=True) if mark}
    for equation in program.eqns:
        given = [not is_literal(var) and var in reached for var in equation.invars]
        inner = inner_programs(equation)
        if any(given) and equation.primitive.name == JIT and len(inner) == 1:
            reached.update(equation.outvars[i] for i in reaches_output(inner[0], given))
        elif any(given):
            reached.update(equation.outvars)
    return [i for i, var in enumerate(program.outvars) if not is_literal(var) and var in reached]


def workload(program: Jaxpr) -> Workload:
    """Of a function whose last input is the point."""
    sizes = [1, *_sizes_of_a_point(program)]
    return Workload(
        cost=max(_cost(program), 1),
        num_operations=sum(1 for _ in equations(program)),
        largest_bytes=8 * max(sizes),
        total_bytes=8 * sum(sizes),
        is_serial=has_callback(program),
    )


def _size(atom: Var) -> int:
    return math.prod(getattr(atom.aval, "shape", ()))


def _sizes_of_a_point(program: Jaxpr) -> Iterator[int]:
    """Of the arrays that depend on the last input. Inner programs count whole."""
    batched = set(program.invars[-1:])
    for outer in program.eqns:
        if any(not is_literal(v) and v in batched for v in outer.invars):
            batched.update(outer.outvars)
            inner = (each for j in inner_programs(outer) for each in equations(j))
            yield from (_size(v) for equation in (outer, *inner) for v in equation.outvars)


def _cost(program: Jaxpr) -> int:
    total = 0
    for equation in program.eqns:
        name = equation.primitive.name
        sizes = [_size(v) for v in (*equation.invars, *equation.outvars)]
        if inner := inner_programs(equation):
            turns = _GUESSED_TURNS if name == WHILE else equation.params.get("length", 1)
            total += turns * sum(map(_cost, inner))
        elif name == PRODUCT:
            total += math.isqrt(math.prod(sizes))
        elif name in FACTORISATIONS:
            total += int(max(sizes) ** 1.5)
        else:
            total += _CALLBACK_COST if _is_callback(equation) else max(sizes, default=0)
    return total


def _is_callback(equation: JaxprEqn) -> bool:
    is_named = equation.primitive.name in CALLBACKS
    return is_named and not _error_raiser(equation.params.get("callback"))


def _error_raiser(setting: object) -> object:
    """The function, if this is the callback by which Diffrax raises errors. It seldom runs."""
    callback = getattr(setting, "callback_func", None)
    return callback if getattr(callback, "__module__", "").startswith("equinox.") else None


def settings_of(equation: JaxprEqn) -> Iterator[tuple[str, PyTree]]:
    """Those that decide what it computes."""
    # Derivative rules are new closures in each trace. Kernels use them only to steer.
    has_rules = equation.primitive.name in WITH_RULES
    for name in ("call_jaxpr", "num_consts") if has_rules else sorted(equation.params):
        yield name, equation.params.get(name)


def key_of(value: object) -> Hashable:
    """Equal for two values of a setting only if they make an operation compute the same."""
    if hasattr(value, "__array__") and isinstance(getattr(value, "dtype", None), np.dtype):
        if isinstance(value, type):  # such as jnp.float32
            return value
        array = np.asarray(value)
        return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
    if raiser := _error_raiser(value):
        return getattr(raiser, "__code__", value)
    try:
        hash(value)
    except TypeError:
        return ByIdentity(value)
    return value
