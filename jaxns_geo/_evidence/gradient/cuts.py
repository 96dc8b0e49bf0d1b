"""Where a model branches on both the point and a value that is being differentiated.

A *cut* is a comparison of a few numbers, whose place can be followed. Any other such step, as a
rounding, a comparison of all the data or one inside a loop, can only be looked for.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.tree import PyTree
from ..._model import jaxprs
from ..._model.jaxprs import Jaxpr, JaxprEqn, Var, inner_programs, is_literal

# What a variable depends on: these marks, and the numbers of cuts.
Marks = frozenset[str | int]
_POINT, _MOVING, _JUMP, _KINK = "point", "moving", "jump", "kink"


class Branches(NamedTuple):
    """Those that reach a program's first output."""

    has_cuts: bool
    has_other_jumps: bool
    has_kinks: bool


def branches(program: Jaxpr, moving: Sequence[bool]) -> Branches:
    """`moving` is for each constant of `program`, which is a function of the point."""
    marks = _follow(program, _first_marks(moving), [], None)[0][0]
    return Branches(any(isinstance(mark, int) for mark in marks), _JUMP in marks, _KINK in marks)


def gaps(program: Jaxpr, moving: Sequence[bool], constants: Sequence[PyTree], x: Array) -> Array:
    """One side of each cut less the other, as a vector. It changes sign on a cut."""
    found: list[PyTree] = []
    marks = _follow(program, _first_marks(moving), found, [*constants, x])[0][0]
    reaching = [jnp.ravel(gap).astype(x.dtype) for i, gap in enumerate(found) if i in marks]
    return jnp.concatenate([x[:0], *reaching])


def _first_marks(moving: Sequence[bool]) -> list[Marks]:
    return [*(frozenset([_MOVING] * is_moving) for is_moving in moving), frozenset([_POINT])]


def _follow(
    program: Jaxpr, inputs: list[Marks], found: list | None, values: list | None, most: int = 0
) -> tuple[list[Marks], list]:
    """The marks of each output and, if the inputs' `values` are given, its value.

    Cuts of up to `most` numbers, by default as many as the point has, are added to `found`.
    """
    variables = [*program.constvars, *program.invars][::-1]
    marks = dict(zip(variables, inputs[::-1], strict=False))
    known = dict(zip(variables, (values or [])[::-1], strict=False))
    most = most or (found is not None and program.invars[-1].aval.size)

    def marks_of(atom: Var) -> Marks:
        return frozenset() if is_literal(atom) else marks.get(atom, frozenset())

    def value_of(atom: Var) -> PyTree:
        return atom.val if is_literal(atom) else known.get(atom)

    for equation in program.eqns:
        primitive, each = equation.primitive, list(map(marks_of, equation.invars))
        given = list(map(value_of, equation.invars))
        if primitive.name == jaxprs.JIT:
            inner = equation.params["jaxpr"]
            own = values and [*inner.consts, *given]
            after, outputs = _follow(inner.jaxpr, each, found, own, most)
        else:
            joined = _joined(equation, frozenset().union(*each))
            if _JUMP in joined and found is not None and _is_cut(equation, each, most):
                joined = frozenset().union(*each, [len(found)])
                found.append(values and jnp.subtract(*given))
            after, outputs = [joined] * len(equation.outvars), []
            if values:
                with equation.ctx.manager:
                    bound = primitive.bind(*given, **primitive.get_bind_params(equation.params))
                outputs = bound if primitive.multiple_results else [bound]
        marks.update(zip(equation.outvars, after, strict=True))
        known.update(zip(equation.outvars, outputs, strict=False))
    return list(map(marks_of, program.outvars)), list(map(value_of, program.outvars))


def _joined(equation: JaxprEqn, marks: Marks) -> Marks:
    """The marks of an operation's outputs, from all those of its inputs."""
    name, inner = equation.primitive.name, inner_programs(equation)
    if name == jaxprs.STOP_GRADIENT:
        return marks - {_MOVING}
    is_solver = name == jaxprs.WHILE and all(jaxprs.is_from(j, jaxprs.LIBRARIES) for j in inner)
    if is_solver or name in jaxprs.WITH_RULES | jaxprs.SOLVES:  # their authors have seen to it
        return marks
    for body in inner:  # in loops and branches, anything may reach anything
        marks = marks.union(*_follow(body, [marks] * len(body.invars), None, None)[0])
    if not (marks >= {_POINT, _MOVING} and _is_real_step(equation)):
        return marks
    if name == jaxprs.CONVERSION:
        return marks | {_JUMP} if equation.params["new_dtype"].kind in "iu" else marks
    return marks.union([_JUMP] * (name in jaxprs.JUMPS), [_KINK] * (name in jaxprs.KINKS))


def _is_real_step(equation: JaxprEqn) -> bool:
    """A comparison with a tiny constant only guards against underflow, as in `geometry`."""
    is_guard = any(is_literal(v) and np.all((v.val > 0) & (v.val < 1e-20)) for v in equation.invars)
    return jax.dtypes.issubdtype(equation.invars[0].aval.dtype, np.floating) and not is_guard


def _is_cut(equation: JaxprEqn, inputs: list[Marks], most: int) -> bool:
    is_moving = frozenset().union(*inputs) >= {_POINT, _MOVING}
    is_small = equation.outvars[0].aval.size <= most
    is_comparison = equation.primitive.name in jaxprs.COMPARISONS
    return is_comparison and is_moving and is_small and _is_real_step(equation)
