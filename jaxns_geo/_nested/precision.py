"""The precision of a run: float64 in a scope of our own, wherever the model and device allow."""

import contextlib
from collections.abc import Callable, Iterator

import jax
import numpy as np
from jax.typing import DTypeLike

from .._core.compiled import usual_rules
from .._core.device import find_device
from .._core.tree import PyTree, float_type
from .._model.devices import mesh_of
from .setup import Setup


@contextlib.contextmanager
def in_precision(
    make: Callable[[], Setup], dtype: DTypeLike | None, devices: PyTree = None
) -> Iterator[Setup]:
    """The setup that `make` gives, within the scope that it must run in."""
    *wished, last = _choices(dtype, devices)
    for bits in wished:
        with _scope(bits):
            try:
                setup = make()
            except TypeError:  # such as a loop whose state was made in float32
                continue
            # JAX makes a callback on another thread, outside our scope.
            if setup.target.is_external or not setup.target._workload.is_serial:
                yield setup
                return
    with _scope(last):
        yield make()


def _choices(dtype: DTypeLike | None, devices: PyTree) -> tuple[int, ...]:
    """In bits, best first."""
    callers = np.finfo(float_type()).bits
    if dtype is None:
        can_widen = find_device(mesh_of(devices)).has_float64 and not _is_transformed()
        return (64, 32) if callers == 32 and can_widen else (callers,)
    if not any(dtype == name or np.dtype(name) == dtype for name in ("float32", "float64")):
        raise ValueError(f"dtype must be jnp.float32, jnp.float64 or None, not {dtype!r}.")
    bits = np.finfo(dtype).bits
    if bits != callers and _is_transformed():
        raise ValueError(
            f"dtype can't be float{bits} here: under jit, vmap or grad a run has its caller's "
            f"float{callers}. Put `with jax.enable_x64({bits == 64}):` round the outermost call."
        )
    return (bits,)


@contextlib.contextmanager
def _scope(bits: int) -> Iterator[None]:
    with jax.enable_x64(bits == 64), usual_rules():
        yield


def _is_transformed() -> bool:
    """Whether we are under `jit`, `vmap` or `grad`."""
    from jax.extend.core import get_opaque_trace_state  # importing it adds to JAX's settings

    now = get_opaque_trace_state()
    with jax.core.eval_context():
        return now != get_opaque_trace_state()
