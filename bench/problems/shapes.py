"""Problems on the real line with one mode of an awkward shape, size or position."""

import math

import jax.numpy as jnp
import numpy as np
import scipy

import jaxns_geo as jg
from bench.problems.integrals import (
    LOG_TWO_PI,
    gauss_legendre,
    log_integral,
    log_normal,
    log_normal_mass,
    log_sphere_area,
)
from bench.problems.problem import unimodal


def _measurements(params, data, noise):
    return jnp.sum(log_normal(params["x"] / noise, data / noise, 1.0) - jnp.log(noise))


def gauss50():
    """Fifty unit normal parameters, each measured once, with errors from 0.1 to 1."""
    noise, data = np.geomspace(0.1, 1, 50), np.sin(np.arange(50))
    log_z = np.sum(log_normal(data, 0, np.hypot(1, noise)))
    prior = {"x": jg.Normal(0, 1, shape=(50,))}
    return unimodal("gauss50", _measurements, prior, log_z, dim=50, args=(data, noise))


def gauss100():
    """A first-order autoregressive prior on 100 values, each measured once."""
    steps = np.arange(100)
    covariance = 0.7 ** np.abs(steps[:, None] - steps)
    noise, data = np.full(100, 0.5), np.sin(steps / 4)
    log_z = scipy.stats.multivariate_normal.logpdf(data, cov=covariance + np.diag(noise**2))
    prior = {"x": jg.MultivariateNormal(np.zeros(100), covariance)}
    return unimodal("gauss100", _measurements, prior, log_z, dim=100, args=(data, noise))


def far_tail():
    """A measurement ten standard deviations into the prior's tail (Chen, Feroz & Hobson, 2023)."""
    data, noise = np.array(40.0), np.array(20**-0.5)
    log_z = log_normal(data, 0, np.hypot(4, noise))
    prior = {"x": jg.Normal(0, 4)}
    return unimodal("far_tail", _measurements, prior, log_z, dim=1, args=(data, noise))


def against_bounds():
    """Three truncated normal parameters, whose posteriors pile up at the ends of their range."""
    data, noise = np.array([-0.2, 0.0, 3.1]), np.full(3, 0.1)
    shrink = 1 / (1 + noise**2)
    log_z = np.sum(
        log_normal(data, 1, np.hypot(1, noise))
        + log_normal_mass(0, 3, 1 + shrink * (data - 1), noise * np.sqrt(shrink))
        - log_normal_mass(0, 3, 1, 1)
    )
    prior = {"x": jg.TruncatedNormal(1, 1, 0, 3, shape=(3,))}
    return unimodal("against_bounds", _measurements, prior, log_z, dim=3, args=(data, noise))


def funnel10():
    """Neal's (2003) funnel: nine normal values whose log variance `v` has a width of 1.5."""

    def log_likelihood(params):
        v, x = params["v"], params["x"]
        return log_normal(v, 0, 1.5) - 0.5 * (jnp.sum(x**2) * jnp.exp(-v) + 9 * (v + LOG_TWO_PI))

    def log_marginal(v):
        return log_normal(v, 0, 1.5) + 9 * log_normal_mass(-20, 20, 0, np.exp(v / 2))

    log_z = log_integral(log_marginal, -6, 6) - math.log(12) - 9 * math.log(40)
    prior = {"v": jg.Uniform(-6, 6), "x": jg.Uniform(-20, 20, shape=(9,))}
    return unimodal("funnel10", log_likelihood, prior, log_z, dim=10)


def cauchy5():
    """Five independent Cauchy densities, whose contours are stars with long thin arms."""

    def log_likelihood(params):
        return -jnp.log(jnp.prod(jnp.pi * (1 + params["x"] ** 2)))

    log_z = 5 * math.log(2 / math.pi * math.atan(100) / 200)
    prior = {"x": jg.Uniform(-100, 100, shape=(5,))}
    return unimodal("cauchy5", log_likelihood, prior, log_z, dim=5)


def student12():
    """A spherical Student t with three degrees of freedom, under a wide normal prior."""

    def log_likelihood(params):
        return -7.5 * jnp.log1p(jnp.sum(params["x"] ** 2) / 3)

    def log_radial(r):
        return 11 * np.log(r) - 7.5 * np.log1p(r**2 / 3) - 0.5 * (r / 10) ** 2

    log_z = log_integral(log_radial, 0, 100) + log_sphere_area(12) + 12 * log_normal(0, 0, 10)
    prior = {"x": jg.Normal(0, 10, shape=(12,))}
    return unimodal("student12", log_likelihood, prior, log_z, dim=12)


def rosenbrock(pairs):
    """Independent copies of Rosenbrock's (1960) curved valley, as a normalised density."""
    along, across = 0.5**0.5, 200**-0.5

    def log_likelihood(params):
        x, y = params["x"], params["y"]
        return jnp.sum(log_normal(x, 1, along) + log_normal(y, x**2, across))

    x, log_weights = gauss_legendre(-5, 5)
    inside = scipy.special.log_ndtr((15 - x**2) / across)  # the valley leaves through the top only
    log_z = pairs * (
        np.logaddexp.reduce(log_weights + log_normal(x, 1, along) + inside) - np.log(200)
    )
    prior = {"x": jg.Uniform(-5, 5, shape=(pairs,)), "y": jg.Uniform(-5, 15, shape=(pairs,))}
    return unimodal(f"rosenbrock{2 * pairs}", log_likelihood, prior, log_z, dim=2 * pairs)


def lighthouse(path=None):
    """Gull's (1988) lighthouse, on the flash positions in a CSV file or on 64 simulated ones.

    The file has a header and one column, such as the data of Sivia & Skilling (2006).
    """
    if path is None:
        flashes = 1 + np.tan(np.pi * (np.random.default_rng(1988).random(64) - 0.5))
    else:
        flashes = np.loadtxt(path, skiprows=1, ndmin=1)

    def log_likelihood(params, flashes):
        alpha, beta = params["alpha"], params["beta"]
        spread = jnp.sum(jnp.log(beta**2 + (flashes - alpha) ** 2))
        return len(flashes) * jnp.log(beta / jnp.pi) - spread

    (alpha, alpha_weights), (beta, beta_weights) = (
        gauss_legendre(-2, 2, 20),
        gauss_legendre(0, 2, 20),
    )
    grid = sum(np.log(beta / np.pi / (beta**2 + (x - alpha[:, None]) ** 2)) for x in flashes)
    log_z = scipy.special.logsumexp(grid + alpha_weights[:, None] + beta_weights) - math.log(8)
    prior = {"alpha": jg.Uniform(-2, 2), "beta": jg.Uniform(0, 2)}
    return unimodal("lighthouse", log_likelihood, prior, log_z, dim=2, args=(flashes,))
