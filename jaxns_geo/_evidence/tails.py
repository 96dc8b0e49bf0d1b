"""How heavy the upper tail of some weights is. For NumPy's arrays or JAX's."""

import math

import numpy as np
from jax import Array

from .._core.arrays import namespace
from .._core.tree import PyTree

TAIL = 192  # weights that an epoch judges it by
WORST_PARETO_K = 0.7  # Vehtari et al. (2024)
_AMPLE_ESS = 2000  # beyond this, the tail has been seen to its end


def has_light_tail(k: PyTree, ess: PyTree) -> PyTree:
    return (k < WORST_PARETO_K) | (ess > _AMPLE_ESS)


def pareto_k(weights: PyTree) -> Array:
    size = int(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    return tail_shape(namespace(weights).sort(weights)[-size - 1 :])


def tail_shape(tail: PyTree) -> Array:
    """Of a generalised Pareto fit to the largest weights, rising (Zhang & Stephens 2009)."""
    xp, size = namespace(tail), len(tail) - 1
    excess = tail[1:] - tail[0]
    quartile = excess[size // 4]
    grid = 30 + int(math.sqrt(size))
    spacing = (1 - np.sqrt(grid / (np.arange(grid) + 0.5))).astype(tail.dtype)
    theta = 1 / excess[-1] + spacing / (3 * quartile)
    k = xp.log1p(-theta[:, None] * excess[None]).mean(axis=1)
    profile = size * (xp.log(-theta / k) - k - 1)
    belief = xp.exp(profile - profile.max())
    found = xp.log1p(-(belief * theta).sum() / belief.sum() * excess).mean()
    return xp.where(quartile > 0, found, xp.where(tail[0] > 1e-30, 0, np.inf))
