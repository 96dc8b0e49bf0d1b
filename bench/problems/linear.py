"""A regression with precise data, which is wrong if matrix products lose any precision."""

import jax.numpy as jnp
import numpy as np

import jaxns_geo as jg
from bench.problems.integrals import LOG_TWO_PI
from bench.problems.problem import unimodal

WEIGHTS = 4


def log_likelihood(params, design, data, noise):
    misfit = jnp.sum(((data - design @ params["weights"]) / noise) ** 2)
    return -(misfit + len(data) * (2 * jnp.log(noise) + LOG_TWO_PI)) / 2


def simulate(noise=0.01, rows=200, seed=0):
    """The likelihood's arguments. Float32 holds the arrays exactly."""
    generator = np.random.default_rng(seed)
    design = generator.normal(size=(rows, WEIGHTS))
    data = design @ generator.normal(size=WEIGHTS) + noise * generator.normal(size=rows)
    return *(x.astype(np.float32).astype(float) for x in (design, data)), noise


def true_log_z(design, data, noise, prior_scale=1.0):
    precision = design.T @ design / noise**2 + np.eye(WEIGHTS) / prior_scale**2
    mean = np.linalg.solve(precision, design.T @ data / noise**2)
    misfit = np.sum((data - design @ mean) ** 2) / noise**2 + mean @ mean / prior_scale**2
    log_volume = np.linalg.slogdet(precision * prior_scale**2)[1]
    return -(misfit + log_volume + len(data) * (2 * np.log(noise) + LOG_TWO_PI)) / 2


def linear(noise=0.01):
    args, prior = simulate(noise), {"weights": jg.Normal(0, 1, shape=WEIGHTS)}
    return unimodal("linear", log_likelihood, prior, true_log_z(*args), dim=WEIGHTS, args=args)
