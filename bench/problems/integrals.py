"""Deterministic quadrature and Gaussian densities, from which the problems are built."""

import math

import jax.numpy as jnp
import numpy as np
import scipy  # loads its subpackages on first use, which keeps the speed problems' start short
from jax.nn import logsumexp

LOG_TWO_PI = math.log(2 * math.pi)


def gauss_legendre(low, high, panels=200):
    """Nodes and log weights of the composite 10-point Gauss-Legendre rule."""
    nodes, weights = np.polynomial.legendre.leggauss(10)
    width = (high - low) / panels
    points = low + width * (np.arange(panels)[:, None] + (nodes + 1) / 2)
    return points.ravel(), np.tile(np.log(width * weights / 2), panels)


def log_integral(log_integrand, low, high):
    """The logarithm of a one-dimensional integral of exp(`log_integrand`)."""
    points, log_weights = gauss_legendre(low, high)
    return float(np.logaddexp.reduce(log_integrand(points) + log_weights))


def log_sphere_area(size):
    """The log area of the unit sphere among vectors of `size` entries."""
    return math.log(2) + size / 2 * math.log(math.pi) - math.lgamma(size / 2)


def log_normal_mass(low, high, loc, scale):
    """The log probability that a normal variable lies between `low` and `high`."""
    cdf = scipy.special.ndtr
    return np.log(cdf((high - loc) / scale) - cdf((low - loc) / scale))


def log_normal(x, loc, scale):
    """The elementwise normal log density, for NumPy or JAX `x` and a constant `scale`."""
    return -0.5 * ((x - loc) * (1 / scale)) ** 2 - (np.log(scale) + LOG_TWO_PI / 2)


def gaussian_peaks(centres, scales, log_masses):
    """The likelihood of `x` that sums axis-aligned Gaussians with the given integrals."""
    centres = np.asarray(centres, float)
    scales = np.broadcast_to(scales, centres.shape)

    def log_likelihood(params):
        peaks = [
            jnp.sum(log_normal(params["x"], *pair)) for pair in zip(centres, scales, strict=True)
        ]
        return logsumexp(jnp.stack(peaks) + np.asarray(log_masses))

    return log_likelihood
