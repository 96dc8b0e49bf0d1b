"""A correlated Gaussian in any dimension, to measure how kernels scale."""

import math

import jax.numpy as jnp
import numpy as np

import jaxns_geo as jg
from bench.problems.integrals import LOG_TWO_PI
from bench.problems.problem import unimodal


def correlated(dim):
    """A normalised Gaussian with correlations of 0.9 and widths from 0.01 to 0.1."""
    widths = np.geomspace(0.01, 0.1, dim)
    covariance = (0.9 + 0.1 * np.eye(dim)) * np.outer(widths, widths)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    log_norm = float(np.sum(np.log(np.diag(whiten))) - dim / 2 * LOG_TWO_PI)

    def log_likelihood(params):
        return log_norm - 0.5 * jnp.sum((params["x"] @ whiten.T) ** 2)

    prior = {"x": jg.Uniform(-1, 1, shape=(dim,))}
    return unimodal(f"corr{dim}", log_likelihood, prior, -dim * math.log(2), dim=dim)
