"""Importance sampling from a density fitted to the posterior: the compiled parts and the sums.

Plain importance sampling is only as good as its tails. Here each weight w = L π / q is damped by
f = 1 / (1 + w / cap), and the posterior mass that the damping removes is measured on nested
samples that the fit never saw: Z = E_q[w f] / E_posterior[f]. This is the bridge of Meng & Wong
(1996). The damped weights are bounded, and mass that the fit misses is still counted.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _density
from .._arithmetic import module_of
from .._random import Stream
from .._spaces import Product
from .._target import Calls, Target

DEFAULT_ERROR = 0.01
# A nested sample counts for this much against a fresh draw, as it leans on the chains' mixing.
NESTED_WORTH = 0.25
LEAST_COVERED = 0.5  # of the posterior, by the damped weights


def fit_posterior(
    stream: Stream, space: Product, x: Array, weights: Array, num_live: int
) -> _density.Density:
    """The proposal for weighted posterior points, (size, n), from a run of `num_live` points."""
    components = min(max(2 * num_live // (2 * space.dim * (space.dim + 4)), 2), 32)
    dof = 2 * (space.dim + 3)
    return _density.fit(stream, space, x, weights, components=components, dof=dof)


def propose(
    target: Target, density: _density.Density, stream: Stream, lanes: int, inside: Array
) -> tuple[Array, Array, Calls]:
    """Fresh points and ln(L π). `inside` is any point of the prior, to stand in idle lanes."""
    x = density.draw(stream, lanes)
    log_prior = target.log_prior(x)
    active = log_prior > -jnp.inf
    safe = jnp.where(active[None], x, inside[:, None])
    log_likelihood, calls = target.evaluate(safe, active, Calls.none(len(x)))
    return x, jnp.where(active, log_likelihood + log_prior, -jnp.inf), calls


def damp(log_w: Any, log_cap: Any) -> Any:
    """w f / cap, which is also 1 - f. It takes NumPy or JAX arrays."""
    xp = module_of(log_w)
    return 1 / (1 + xp.exp(xp.minimum(log_cap - log_w, 80.0)))


def pareto_k(weights: np.ndarray) -> float:
    """The shape of the weights' upper tail (Zhang & Stephens 2009; Vehtari et al. 2024)."""
    size = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    tail = np.sort(np.partition(weights, -size - 1)[-size - 1 :])
    excess = tail[1:] - tail[0]
    quartile = excess[size // 4]
    if quartile <= 0:
        return 0.0 if tail[0] > 1e-30 else np.inf
    grid = 30 + int(np.sqrt(size))
    theta = 1 / excess[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * quartile)
    k = np.log1p(-theta[:, None] * excess).mean(axis=1)
    profile = size * (np.log(-theta / k) - k - 1)
    posterior = np.exp(profile - profile.max())
    return float(np.log1p(-(posterior @ theta / posterior.sum()) * excess).mean())
