"""A user's function of the parameters, at draws of the posterior."""

from collections.abc import Callable

import jax
import numpy as np

from .._core.compiled import usual_rules
from .._core.tree import PyTree

_BATCH = 128


def at_draws(function: Callable[..., PyTree], *inputs: PyTree) -> PyTree:
    """Its values for each row of the inputs, in float64, so that dates keep their digits."""
    with jax.enable_x64(True), usual_rules():
        try:
            values = jax.lax.map(lambda row: function(*row), inputs, batch_size=_BATCH)
        except Exception:  # it isn't JAX. If it is at fault, it fails again, and more clearly.
            count = len(jax.tree.leaves(inputs)[0])
            rows = (jax.tree.map(lambda x, i=i: x[i], inputs) for i in range(count))
            return jax.tree.map(lambda *x: np.stack(x), *(function(*row) for row in rows))
        return jax.tree.map(np.asarray, values)
