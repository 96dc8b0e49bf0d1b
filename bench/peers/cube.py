"""A problem on the unit cube, which is how every peer takes it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

import jaxns_geo as jg


class Cube:
    """The likelihood as a function of `dim` uniform numbers; `periodic` marks those that wrap."""

    def __init__(self, problem):
        self._problem = problem
        self._charts = {name: _chart(prior) for name, prior in problem.prior.items()}
        self.periodic = np.concatenate([wraps.ravel() for _, wraps in self._charts.values()])
        self.dim = self.periodic.size

    def log_likelihood(self, u):
        """One point in, one scalar out."""
        params, start = {}, 0
        for name, (transform, wraps) in self._charts.items():
            params[name] = transform(u[start : start + wraps.size].reshape(wraps.shape))
            start += wraps.size
        return self._problem.log_likelihood(params, *self._problem.args)

    def vectorised(self):
        """A compiled likelihood from NumPy rows to a NumPy vector."""
        compiled = jax.jit(jax.vmap(self.log_likelihood))

        def log_likelihood(points):
            # Batches vary in length. Padding to a power of two compiles only a few programs.
            padded = np.full((1 << (len(points) - 1).bit_length(), self.dim), 0.5)
            padded[: len(points)] = points
            return np.array(compiled(padded))[: len(points)]

        return log_likelihood


def _chart(prior):
    """A prior's transform from uniform numbers, and a mask in their shape of those that wrap."""
    if isinstance(prior, jg.Transformed):
        wraps = np.zeros(prior.shape, bool)
        wraps.flat[list(prior.periodic)] = True
        return prior._fn.value, wraps
    if getattr(getattr(prior, "dist", None), "name", "") == "halfcauchy":  # SciPy's
        scale = prior.median()
        return lambda u: scale * jnp.tan(math.pi / 2 * u), np.zeros((), bool)
    shape = jax.eval_shape(prior.draw, jax.random.key(0)).shape
    flat, wrapped = np.zeros(shape, bool), np.ones(shape, bool)
    kind = type(prior).__name__
    if kind == "Uniform":
        return lambda u: prior.low + (prior.high - prior.low) * u, flat
    if kind == "LogUniform":
        return lambda u: prior.low * jnp.exp(np.log(prior.high / prior.low) * u), flat
    if kind == "Normal":
        return lambda u: prior.loc + prior.scale * ndtri(u), flat
    if kind == "Circle":
        return lambda u: prior.low + (prior.high - prior.low) * u, wrapped
    if kind == "Torus":
        return lambda u: 2 * math.pi * u, wrapped
    if kind == "Sphere" and shape[-1] == 3:
        return _equal_area, np.broadcast_to([True, False], (*shape[:-1], 2))
    raise ValueError(f"The benchmark has no map from the unit cube for this {kind} prior.")


def _equal_area(u):
    azimuth, z = 2 * math.pi * u[..., 0], 2 * u[..., 1] - 1
    radius = jnp.sqrt(jnp.maximum(1 - z * z, 0))
    return jnp.stack([radius * jnp.cos(azimuth), radius * jnp.sin(azimuth), z], axis=-1)
