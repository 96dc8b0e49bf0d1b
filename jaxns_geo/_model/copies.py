"""JAX's copies of users' NumPy arrays.

JAX hands out one copy of an array for as long as any trace holds that copy, even after the array
is filled in place or the precision changes. `jax.clear_caches` is its only public cure, and would
make every run compile again. So we drop its note of each copy that a trace of ours shows.
"""

import weakref
from collections.abc import Iterator

import numpy as np

from .._core.tree import float_type, is_narrow
from . import jaxprs
from .jaxprs import ClosedJaxpr


def forget(program: ClosedJaxpr) -> bool:
    """Returns whether any may have been stale. In 64 bits, a fresh one is a view of the array."""
    copies = [x for x in _constants(program) if hasattr(x, "aval") and isinstance(x, np.ndarray)]
    for copy in copies:
        for note in weakref.getweakrefs(copy):
            if note.__callback__:
                note.__callback__(note)  # as if the copy were gone
    return any(float_type() == np.float32 or is_narrow(copy.dtype) for copy in copies)


def is_mix_up(error: TypeError) -> bool:
    """Whether a copy in the other precision could have caused it."""
    return "same dtypes" in str(error) or ("int32" in str(error) and "int64" in str(error))


def _constants(program: ClosedJaxpr) -> Iterator[object]:
    yield from program.consts
    for equation in jaxprs.equations(program.jaxpr):
        yield from (atom.val for atom in equation.invars if jaxprs.is_literal(atom))
        for inner in jaxprs.settings_with_programs(equation):
            yield from getattr(inner, "consts", ())
