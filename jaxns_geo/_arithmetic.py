"""Arithmetic in the forms that XLA compiles and runs fastest.

On a CPU each kernel that XLA emits takes 10 ms or more to compile, and a plain sum over a thousand
lanes is three kernels. A kernel that calls a double-precision logarithm may not be vectorised.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def module_of(*arrays: Any) -> Any:
    """NumPy if all the arrays are NumPy's, so that work on the host compiles nothing."""
    return np if all(isinstance(x, np.ndarray | np.generic | int) for x in arrays) else jnp


def matmul(a: Array, b: Array) -> Array:
    """A product at full precision, which GPUs don't give by default."""
    return jnp.matmul(a, b, precision="highest")


def total(x: Array, axis: int = 0) -> Array:
    """A sum across lanes' coordinates. Written out, a short one fuses with its neighbours."""
    if x.shape[axis] > 32:
        return jnp.sum(x, axis=axis)
    return functools.reduce(jnp.add, jnp.unstack(x, axis=axis))


def sums(*terms: Array) -> tuple[Array, ...]:
    """The sums along the last axis of several arrays of one shape, in one kernel.

    That kernel isn't vectorised, so costly terms should come through `lax.optimization_barrier`.
    """
    zeros = tuple(np.zeros((), term.dtype) for term in terms)
    return lax.reduce(terms, zeros, lambda a, b: tuple(map(lax.add, a, b)), [terms[0].ndim - 1])


def rough_log(x: Array) -> Array:
    """ln x to single precision, which is ample for a chance or a density."""
    return jnp.log(x.astype(jnp.float32)).astype(x.dtype)


def rough_logaddexp(a: Array, b: Array) -> Array:
    """ln(exp a + exp b), to within 1e-7."""
    larger = jnp.maximum(a, b)
    gap = jnp.where(a == b, 0, jnp.minimum(a, b) - larger)  # both may be -inf
    return larger + rough_log(1 + jnp.exp(gap.astype(jnp.float32))).astype(larger.dtype)
