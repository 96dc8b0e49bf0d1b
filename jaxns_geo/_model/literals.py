"""The floats that are written into a trace, taken out of it so that new ones compile nothing.

JAX hands us the arrays that a function closes over, but writes its Python floats into the
operations. Here a trace is keyed without them, and run with others in their place.
"""

import itertools
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import lax

from .._core.tree import PyTree
from . import jaxprs
from .jaxprs import ClosedJaxpr, Jaxpr, JaxprEqn, Var, inner_programs, is_literal

After = Callable[..., PyTree]


def floats_in(program: Jaxpr) -> Iterator[np.ndarray]:
    """Those that can be replaced, in the order in which `evaluate` takes them."""
    for equation in program.eqns:
        for place, atom in enumerate(equation.invars):
            if _is_replaced(atom, equation, place):
                yield np.asarray(atom.val, atom.aval.dtype)
        for inner in inner_programs(equation) if _is_opened(equation) else ():
            yield from floats_in(inner)
    yield from (np.asarray(v.val, v.aval.dtype) for v in program.outvars if _is_float(v))


def fingerprint(program: Jaxpr, is_opened: bool = True) -> Hashable:
    """Equal for two traces only if they compute the same, given the same `floats_in`."""
    numbers: dict[Var, int] = {}

    def name(atom: Var, is_replaced: bool = False) -> Hashable:
        if not is_literal(atom):
            return numbers.setdefault(atom, len(numbers))
        is_blank = is_opened and is_replaced
        return atom.aval, None if is_blank else jaxprs.key_of(np.asarray(atom.val))

    def key(setting: object, opens: bool) -> Hashable:
        if hasattr(inner := getattr(setting, "jaxpr", setting), "eqns"):
            return fingerprint(inner, opens), key(getattr(setting, "consts", ()), opens)
        if isinstance(setting, tuple | list):
            return tuple(key(each, opens) for each in setting)
        return jaxprs.key_of(setting)

    def line(equation: JaxprEqn) -> Hashable:
        opens = is_opened and _is_opened(equation)
        settings = [(k, key(value, opens)) for k, value in jaxprs.settings_of(equation)]
        inputs = [name(v, _is_replaced(v, equation, i)) for i, v in enumerate(equation.invars)]
        return equation.primitive, opens, *settings, *inputs, *map(name, equation.outvars)

    inputs = tuple((name(v), v.aval) for v in (*program.constvars, *program.invars))
    body = tuple(map(line, program.eqns))
    return inputs, body, tuple(name(v, _is_float(v)) for v in program.outvars)


def evaluate(
    program: Jaxpr, floats: Sequence[PyTree], inputs: Sequence[PyTree], after: After | None = None
) -> list[PyTree]:
    """Its outputs, with these floats for its own. `inputs` begins with its constants.

    `after(equation, inputs, output)` stands in for each output, in libraries' functions too.
    Within a loop or a branch it is told `is_inner=True`. A loop that decides its own length is
    left alone, as it might never end.
    """
    known = dict(zip([*program.constvars, *program.invars], inputs, strict=True))
    unused = iter(floats)

    def read(atom: Var, is_replaced: bool) -> PyTree:
        if not is_literal(atom):
            return known[atom]
        return next(unused) if is_replaced else atom.val

    def function(equation: JaxprEqn, inner: ClosedJaxpr) -> Callable[..., list[PyTree]]:
        own: list[PyTree] = list(floats_in(inner.jaxpr))
        own = list(itertools.islice(unused, len(own))) if _is_opened(equation) else own
        name = equation.primitive.name
        within = None if name == jaxprs.WHILE else after
        if within and name != jaxprs.JIT:
            within = partial(within, is_inner=True)
        return lambda *values: evaluate(inner.jaxpr, own, [*inner.consts, *values], within)

    for equation in program.eqns:
        values = [read(v, _is_replaced(v, equation, i)) for i, v in enumerate(equation.invars)]
        primitive = equation.primitive
        with equation.ctx.manager:
            if _is_opened(equation) or (after and _can_open(equation)):
                outputs = _OPENERS[primitive.name](equation, partial(function, equation), values)
            else:
                outputs = primitive.bind(*values, **primitive.get_bind_params(equation.params))
        if after and not primitive.multiple_results:
            outputs = after(equation, values, outputs)
        outputs = outputs if primitive.multiple_results else [outputs]
        known.update(zip(equation.outvars, outputs, strict=True))
    return [read(v, _is_float(v)) for v in program.outvars]


def _is_float(atom: Var) -> bool:
    return is_literal(atom) and not atom.aval.shape and jnp.issubdtype(atom.aval.dtype, np.inexact)


def _is_replaced(atom: Var, equation: JaxprEqn, place: int) -> bool:
    """XLA turns a power of 2 or 1/2, say, into far faster code if it can see the exponent."""
    is_exponent = equation.primitive.name == jaxprs.POWER and place == 1
    return _is_float(atom) and not (is_exponent and np.real(2 * atom.val) % 1 == 0)


def _can_open(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _OPENERS and not equation.params.get("branches_platforms")


def _is_opened(equation: JaxprEqn) -> bool:
    """Users' loops, branches and helpers are. A library's helper gets its floats as arguments."""
    if not _can_open(equation):
        return False
    folders = [jaxprs.OUR_FOLDER] + [jaxprs.LIBRARIES] * (equation.primitive.name == jaxprs.JIT)
    return not all(jaxprs.is_from(inner, *folders) for inner in inner_programs(equation))


Opener = Callable[[ClosedJaxpr], Callable[..., list[PyTree]]]


def _jit(equation: JaxprEqn, function: Opener, values: list[PyTree]) -> list[PyTree]:
    return function(equation.params["jaxpr"])(*values)


def _cond(equation: JaxprEqn, function: Opener, values: list[PyTree]) -> list[PyTree]:
    return lax.switch(values[0], list(map(function, equation.params["branches"])), *values[1:])


def _while(equation: JaxprEqn, function: Opener, values: list[PyTree]) -> list[PyTree]:
    # In the order of the settings, which is that of `floats_in`.
    parts = {k: function(x) for k, x in equation.params.items() if k.endswith("_jaxpr")}
    first = equation.params["cond_nconsts"]
    last = first + equation.params["body_nconsts"]

    def goes_on(carry: list[PyTree]) -> PyTree:
        return parts["cond_jaxpr"](*values[:first], *carry)[0]

    def step(carry: list[PyTree]) -> list[PyTree]:
        stepped = parts["body_jaxpr"](*values[first:last], *carry)
        if not equation.params["cond_jaxpr"].out_avals[0].shape:
            return stepped
        # A loop that was under vmap has a condition for each lane, along the leading axes.
        lanes = goes_on(carry)
        return [
            lax.select(lax.broadcast_in_dim(lanes, new.shape, range(lanes.ndim)), new, old)
            for new, old in zip(stepped, carry, strict=True)
        ]

    return lax.while_loop(lambda carry: jnp.any(goes_on(carry)), step, values[last:])


def _scan(equation: JaxprEqn, function: Opener, values: list[PyTree]) -> list[PyTree]:
    # The settings that count its inputs vary with JAX's version, but shapes tell the same.
    inner = equation.params["jaxpr"]
    body = function(inner)
    num_unsliced = _count_alike(equation.invars, inner.jaxpr.invars)
    num_carried = _count_alike(equation.outvars, inner.jaxpr.outvars)
    num_fixed = num_unsliced - num_carried

    def step(carry: list[PyTree], rows: list[PyTree]) -> tuple[list[PyTree], list[PyTree]]:
        outputs = body(*values[:num_fixed], *carry, *rows)
        return outputs[:num_carried], outputs[num_carried:]

    options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
    carry, stacks = lax.scan(step, values[num_fixed:num_unsliced], values[num_unsliced:], **options)
    return [*carry, *stacks]


def _count_alike(outer: Sequence[Var], inner: Sequence[Var]) -> int:
    return sum(a.aval.shape == b.aval.shape for a, b in zip(outer, inner, strict=True))


_OPENERS = {jaxprs.JIT: _jit, jaxprs.COND: _cond, jaxprs.WHILE: _while, jaxprs.SCAN: _scan}
