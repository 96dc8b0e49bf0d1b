"""Mixture models, whose evidence is shared among the labellings of their components."""

import functools
import itertools
import math

import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import logsumexp

import jaxns_geo as jg
from bench.problems.problem import Problem, with_modes

# (components, axes of each), for 6 to 40 dimensions. Those of one shape share their programs.
SHAPES = [(3, 2), (4, 2), (5, 2), (3, 6), (4, 5), (5, 4), (3, 12), (5, 8)]


def log_likelihood(params, data, width):
    """Each datum has the sum of one normalised Gaussian about each mean."""
    squares = jnp.sum((data[:, None] - params["means"][None]) ** 2, axis=2) / width**2
    log_norm = data.shape[1] * jnp.log(width * math.sqrt(math.tau))
    return jnp.sum(logsumexp(-squares / 2, axis=1) - log_norm)


def log_term(data, width, prior, owners):
    """ln of the evidence that each datum is from the mean that `owners` gives. It is a Gaussian."""
    spread = float(np.ravel(prior.scale)[0])
    covariance = width**2 * np.eye(len(data)) + spread**2 * np.equal.outer(owners, owners)
    residuals = (data - np.asarray(prior.loc)[list(owners)]).T
    return scipy.stats.multivariate_normal(cov=covariance).logpdf(residuals).sum()


def gaussian_means(name, data, width, centres, spread):
    """With as many means as data, under normal priors."""
    count, axes = data.shape
    prior = {"means": jg.Normal(centres, spread)}
    term = functools.partial(log_term, data, width, prior["means"])
    log_z = scipy.special.logsumexp(list(map(term, itertools.product(range(count), repeat=count))))
    modes = tuple(sorted(map(term, itertools.permutations(range(count))), reverse=True))

    def local_log_z(mean):
        return term(scipy.spatial.distance.cdist(data, mean["means"]).argmin(axis=1))

    known = {"dim": count * axes, "mode_log_z": modes, "local_log_z": local_log_z}
    return Problem(name, log_likelihood, prior, log_z, (data, np.float64(width)), **known)


def compass(axes, shift=0.0):
    """Four data at the points of a compass. With a `shift`, no two means have the same prior."""
    data = np.pad([[10.0, 0], [-10, 0], [0, 10], [0, -10]], ((0, 0), (0, axes - 2)))
    centres = np.outer(shift * np.arange(4), np.ones(axes))
    return gaussian_means(f"compass{axes}" + "_shifted" * bool(shift), data, 0.5, centres, 10.0)


def member(index):
    """Of a generated family of nearly symmetric mixtures."""
    rng, (count, axes) = np.random.default_rng(index), SHAPES[index % len(SHAPES)]
    spread, width = rng.uniform(6, 12), rng.uniform(0.2, 0.6)
    data = rng.normal(0, 0.7 * spread, (count, axes))
    while scipy.spatial.distance.pdist(data).min() < 12 * width:
        data = rng.normal(0, 0.7 * spread, (count, axes))
    centres = rng.normal(0, 0.3 * spread / math.sqrt(axes), (count, axes))
    return gaussian_means(f"mixture{index}", data, width, centres, spread)


def boxed_means():
    """Three means with eleven axes each, under a flat prior."""
    data, width = np.random.default_rng(0).normal(0, 2.5, (3, 11)), 0.3
    log_norm = 33 * math.log(width * math.sqrt(math.tau))

    def unnormalised(params):
        return log_likelihood(params, data, width) + log_norm

    prior = {"means": jg.Uniform(-10, 10, shape=(3, 11))}
    return with_modes(
        "boxed_means", unnormalised, prior, [log_norm - 33 * math.log(20)] * 6, dim=33
    )
