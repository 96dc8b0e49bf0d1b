"""Many small fits of a direction and a concentration, whose evidences need one integral each."""

import jax.numpy as jnp
import numpy as np

import jaxns_geo as jg

LOW, HIGH = 1.0, 1000.0
PRIOR = {"mean": jg.Sphere(), "kappa": jg.LogUniform(LOW, HIGH)}


def log_likelihood(params, directions):
    """Fisher's (1953) distribution."""
    kappa = params["kappa"]
    log_norm = jnp.log(kappa / (2 * jnp.pi)) - jnp.log1p(-jnp.exp(-2 * kappa))
    return jnp.sum(log_norm + kappa * (directions @ params["mean"] - 1))


def simulate(count, size=20, seed=0):
    """(count, size, 3) unit vectors. Each data set has its own direction and scatter."""
    generator = np.random.default_rng(seed)
    means = generator.normal(size=(count, 1, 3))
    means /= np.linalg.norm(means, axis=-1, keepdims=True)
    kappa = np.exp(generator.uniform(np.log(5), np.log(200), (count, 1, 1)))
    vectors = means + generator.normal(size=(count, size, 3)) / np.sqrt(kappa)
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def true_log_z(directions):
    """The direction integrates in closed form, and ln κ by the midpoint rule."""
    size, resultant = len(directions), np.linalg.norm(directions.sum(axis=0))
    kappa = LOW * (HIGH / LOW) ** ((np.arange(4000) + 0.5) / 4000)
    log_norm = np.log(kappa / (2 * np.pi)) - np.log1p(-np.exp(-2 * kappa))
    pull = kappa * resultant
    terms = size * (log_norm - kappa) + pull + np.log(-np.expm1(-2 * pull) / (2 * pull))
    return np.logaddexp.reduce(terms) - np.log(len(kappa))
