"""Warning of a likelihood whose jumps move with the value that is being differentiated.

A moving jump adds a boundary term to the gradient of ln Z, and a moving kink adds one to the
second derivative. Automatic differentiation sees neither. So the program is searched for a
comparison, or the like, that depends both on the point and on a differentiated value.
"""

import warnings
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from .._model import jaxprs
from .._model.jaxprs import Jaxpr, JaxprEqn, Var, inner_programs, is_literal
from .._status import SamplingWarning
from .._tree import PyTree

# What a variable depends on.
_POINT, _MOVING, _CUT = 1, 2, 4


def watched(program: Jaxpr, constants: Sequence[PyTree], order: int = 1) -> list[PyTree]:
    """The constants of `program`, a function of the point. Differentiating them checks it."""

    @jax.custom_jvp
    def same(*values: PyTree) -> list[PyTree]:
        return list(values)

    def rule(values: PyTree, tangents: PyTree) -> tuple[list[PyTree], list[PyTree]]:
        moving = [0 if isinstance(tangent, SymbolicZero) else _MOVING for tangent in tangents]
        sharp = jaxprs.JUMPS if order == 1 else jaxprs.JUMPS | jaxprs.KINKS
        if _follow(program, [*moving, _POINT], sharp)[0] & _CUT:
            flaw, what = (
                ("jumps", "gradient") if order == 1 else ("has a kink", "second derivative")
            )
            warnings.warn(
                "The model branches on a quantity that depends both on the parameters and on "
                f"what is being differentiated. If it {flaw} there, the {what} of ln Z lacks a "
                "boundary term: make the cut a bound of the prior, or smooth it.",
                SamplingWarning,
                stacklevel=2,
            )
        return watched(program, values, order + 1), list(tangents)

    same.defjvp(rule, symbolic_zeros=True)
    return same(*constants)


def _follow(program: Jaxpr, inputs: list[int], sharp: frozenset[str]) -> list[int]:
    """What each output depends on. `inputs` is for the last of the constants and arguments."""
    known = dict(zip([*program.constvars, *program.invars][::-1], inputs[::-1], strict=False))

    def read(variable: Var) -> int:
        return 0 if is_literal(variable) else known.get(variable, 0)

    for equation in program.eqns:
        name, each = equation.primitive.name, [read(v) for v in equation.invars]
        flags = int(np.bitwise_or.reduce([0, *each]))
        if name in jaxprs.CALLS:
            (inner,) = inner_programs(equation)
            known.update(zip(equation.outvars, _follow(inner, each, sharp), strict=True))
            continue
        if name == jaxprs.STOP_GRADIENT:
            flags &= _POINT
        elif flags == _POINT | _MOVING and _is_sharp(equation, sharp):
            flags |= _CUT
        elif name not in jaxprs.WITH_RULES | jaxprs.SOLVES:  # their authors have seen to it
            # In loops and branches, anything may reach anything.
            for body in inner_programs(equation):
                for output in _follow(body, [flags] * len(body.invars), sharp):
                    flags |= output
        known.update(dict.fromkeys(equation.outvars, flags))
    return [read(v) for v in program.outvars]


def _is_sharp(equation: JaxprEqn, sharp: frozenset[str]) -> bool:
    if not jnp.issubdtype(equation.invars[0].aval.dtype, jnp.floating):
        return False
    if equation.primitive.name == jaxprs.CONVERSION:
        return bool(jnp.issubdtype(equation.params["new_dtype"], jnp.integer))
    # A comparison with a tiny constant guards against underflow, as in `geometry`.
    is_guard = any(is_literal(v) and np.all(0 < v.val < 1e-30) for v in equation.invars)
    return equation.primitive.name in sharp and not is_guard
