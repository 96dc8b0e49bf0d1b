"""A Gaussian population of objects, each with one number that is seen with Gaussian noise."""

import jax
import numpy as np
from scipy import special, stats

import jaxns_geo as jg

MEAN, SPREAD, NOISE = 2.0, 1.0, 0.5
INTERIM = {"x": jg.Uniform(-10, 10)}
HYPERPRIOR = {"mean": jg.Uniform(0, 4), "spread": jg.Uniform(0.5, 2)}
_CELLS = 600  # along each side of the hyperprior: a cell is under a width for 10,000 objects


def log_likelihood(params, seen):
    return jax.scipy.stats.norm.logpdf(seen, params["x"], NOISE)


def normal(params):
    return {"x": jg.Normal(params["mean"], params["spread"])}


def simulate(count):
    return np.random.default_rng(0).normal(MEAN, np.hypot(SPREAD, NOISE), count)


def exact(seen, mean, spread):
    """The population's ln L, for arrays of its parameters."""
    width = np.hypot(spread, NOISE)
    return len(seen) * (stats.norm.logpdf(seen.mean(), mean, width) - seen.var() / width**2 / 2)


def posterior(seen, log_detected=lambda mean, spread: 0):
    """ln Z, and each parameter's mean and standard deviation, by the midpoint rule."""
    middles = (np.arange(_CELLS) + 0.5) / _CELLS
    grids = np.meshgrid(*(p.low + (p.high - p.low) * middles for p in HYPERPRIOR.values()))
    heights = exact(seen, *grids) - len(seen) * log_detected(*grids)
    weights, moments = special.softmax(heights), {}
    for name, grid in zip(HYPERPRIOR, grids, strict=True):
        centre = np.sum(weights * grid)
        moments[name] = centre, np.sqrt(np.sum(weights * (grid - centre) ** 2))
    return special.logsumexp(heights) - 2 * np.log(_CELLS), moments
