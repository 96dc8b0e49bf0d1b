"""Problems of kinds that the calibration suite lacks."""

import math

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxns_geo as jg
from bench.problems.integrals import gaussian_peaks, log_integral, log_normal
from bench.problems.problem import Problem, unimodal, with_modes


def collinear_regression():
    """A polynomial of 12 terms under normal priors: a badly conditioned Gaussian."""
    design = np.vander(np.linspace(0, 1, 40), 12)
    data = np.sin(5 * design[:, -2]) + 0.1 * np.random.default_rng(1).standard_normal(40)

    def log_likelihood(params):
        return jnp.sum(log_normal(design @ params["w"], data, 0.1))

    log_z = stats.multivariate_normal(cov=9 * design @ design.T + 0.01 * np.eye(40)).logpdf(data)
    prior = {"w": jg.Normal(0, 3, shape=12)}
    return unimodal("collinear_regression", log_likelihood, prior, log_z, dim=12)


def poisson_rates():
    """Six rates with log-uniform priors, from counts that include zeros: skewed and one-sided."""
    counts = np.array([0, 0, 1, 3, 20, 400])

    def log_likelihood(params):
        return jnp.sum(counts * jnp.log(params["rate"]) - params["rate"])

    ends = math.log(1e-2), math.log(1e3)
    log_z = sum(log_integral(lambda x, n=n: n * x - np.exp(x), *ends) for n in counts)
    prior = {"rate": jg.LogUniform(1e-2, 1e3, shape=6)}
    log_z -= 6 * math.log(ends[1] - ends[0])
    return unimodal("poisson_rates", log_likelihood, prior, log_z, dim=6)


def laplace_cusp():
    """Eight double exponentials: contours with corners, and a cusp at the peak."""
    scales = np.geomspace(0.01, 0.3, 8)

    def log_likelihood(params):
        return -jnp.sum(jnp.abs(params["x"]) / scales)

    log_z = np.sum(np.log(-scales * np.expm1(-2 / scales) / 2))
    return unimodal("laplace_cusp", log_likelihood, {"x": jg.Uniform(-2, 2, shape=8)}, log_z, dim=8)


def winding_stripe():
    """A thin stripe that winds five times round a 2-torus, and is brighter at one end."""

    def log_likelihood(params):
        a, b = params["angle"]
        return 300 * (jnp.cos(b - 5 * a) - 1) + 2 * jnp.cos(a)

    log_z = math.log(special.i0e(300) * special.i0(2))
    return Problem("winding_stripe", log_likelihood, {"angle": jg.Torus(2)}, log_z, dim=2)


def sphere_chain():
    """Four directions, the first tied to a pole and each other to the one before it."""
    kappas = np.array([5.0, 200.0, 20.0, 1000.0])

    def log_likelihood(params):
        v = params["direction"]
        closeness = jnp.concatenate([v[:1, 2], jnp.sum(v[1:] * v[:-1], axis=1)])
        return kappas @ (closeness - 1)

    log_z = np.sum(np.log(-np.expm1(-2 * kappas) / (2 * kappas)))
    return unimodal("sphere_chain", log_likelihood, {"direction": jg.Sphere(shape=4)}, log_z, dim=8)


def scattered_peaks():
    """Six modes in 5-D, at random places and of somewhat different widths and masses."""
    rng = np.random.default_rng(2)
    centres, scales = rng.uniform(-3, 3, (6, 5)), rng.uniform(0.1, 0.2, (6, 5))
    log_masses = np.log(rng.dirichlet(np.full(6, 4.0)))
    prior = {"x": jg.Uniform(-5, 5, shape=5)}
    log_likelihood = gaussian_peaks(centres, scales, log_masses)
    return with_modes("scattered_peaks", log_likelihood, prior, log_masses - 5 * np.log(10), dim=5)


SWITCH_DATA = np.array([0.1, 0.9, 1.6, -0.4, 2.5])


def switches():
    """Five on-off switches, each of which shifts the mean of its own noisy measurement."""
    data, shift = SWITCH_DATA, 2.0

    def log_likelihood(params):
        return jnp.sum(log_normal(params["x"] + shift * params["on"], data, 0.2))

    off, on = (log_normal(data, mean, math.hypot(0.7, 0.2)) for mean in (0, shift))
    log_z = np.sum(np.logaddexp(off + math.log(0.7), on + math.log(0.3)))
    prior = {"x": jg.Normal(0, 0.7, shape=5), "on": jg.Categorical([0.7, 0.3], shape=5)}
    return Problem("switches", log_likelihood, prior, log_z, dim=10)


def random_walk():
    """Thirty levels, each tied to the one before: every pair is correlated."""

    def log_likelihood(params):
        return jnp.sum(log_normal(jnp.diff(params["level"], prepend=0.0), 0, 0.1))

    prior = {"level": jg.Uniform(-4, 4, shape=30)}  # the walk ends 7 widths from a wall
    return unimodal("random_walk", log_likelihood, prior, -30 * math.log(8), dim=30)


BUILDERS = {
    build.__name__: build
    for build in (
        collinear_regression,
        poisson_rates,
        laplace_cusp,
        winding_stripe,
        sphere_chain,
        scattered_peaks,
        switches,
        random_walk,
    )
}
