"""An error that a compiled likelihood raises, as a solver may: where it happens, and the cure."""

import jax
import numpy as np

from .._core.random import fold
from .._core.tree import is_concrete
from .setup import Setup

_DRAWS = 2**14


def failure_of_callback(setup: Setup, error: Exception) -> RuntimeError:
    """JAX doesn't say which point of a batch it was, so we look among draws of the prior."""
    point = _failing_point(setup) if is_concrete(setup.target) else None
    where = "at some point" if point is None else f"at {setup.describe(point)}"
    said = [line for line in str(error).splitlines() if "Error: " in line] or [str(error)]
    return RuntimeError(
        f"log_likelihood raised an error {where}. Make it computable there, as by raising a "
        "solver's `max_steps`. Or return NaN where it fails (with Diffrax, pass `throw=False`), "
        f"and the run will tell whether that matters. It said: {said[-1].strip()}"
    )


def _failing_point(setup: Setup) -> np.ndarray | None:
    def fails(x: np.ndarray) -> bool:
        try:
            setup.target.evaluate(x, np.ones(x.shape[1], bool))
        except (jax.errors.JaxRuntimeError, ValueError):
            return True
        return False

    x = np.asarray(setup.target.prior.draw(fold(jax.device_get(setup.key), 7), _DRAWS))
    if not fails(x):
        return None
    while x.shape[1] > 1:
        first, second = np.array_split(x, 2, axis=1)
        x = first if fails(first) else second
    return x[:, 0]
