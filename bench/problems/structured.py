"""Problems whose priors are discrete, constrained or dependent."""

import math

import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.special import ndtri

import jaxns_geo as jg
from bench.problems.integrals import log_integral, log_normal
from bench.problems.problem import Problem, unimodal


def change_point():
    """Forty Poisson counts, whose rate changes at an unknown integer time."""
    counts = np.random.default_rng(0).poisson(np.where(np.arange(40) < 25, 3, 7))
    totals = np.concatenate([[0.0], np.cumsum(counts)])
    low, high = 0.1, 100.0

    def log_likelihood(params, totals):
        switch, (early, late) = params["switch"], params["rate"]
        count = jnp.take(totals, switch)
        before = count * jnp.log(early) - switch * early
        return before + (totals[-1] - count) * jnp.log(late) - (40 - switch) * late

    def log_marginal(total, length):
        integral = log_integral(lambda t: total * t - length * np.exp(t), *np.log([low, high]))
        return integral - math.log(math.log(high / low))

    splits = [
        log_marginal(totals[k], k) + log_marginal(totals[-1] - totals[k], 40 - k)
        for k in range(1, 40)
    ]
    log_z = float(np.logaddexp.reduce(splits)) - math.log(39)
    prior = {"switch": jg.Integer(1, 40), "rate": jg.LogUniform(low, high, shape=(2,))}
    return Problem("change_point", log_likelihood, prior, log_z, (totals,), dim=3)


def model_choice():
    """A categorical label picks one of three Gaussians, each with its own centre and width."""
    probs, widths = np.array([0.6, 0.3, 0.1]), np.array([0.1, 0.2, 0.4])
    centres = np.array([[1.0, 1.0, -1.0], [0.8, 0.5, -0.5], [-0.5, 0.0, 0.0]])

    def log_likelihood(params):
        return jnp.sum(log_normal(params["x"][None], centres, widths[:, None]), 1)[params["label"]]

    each = np.sum(log_normal(centres, 0, np.hypot(1, widths[:, None])), axis=1)
    log_z = float(np.logaddexp.reduce(np.log(probs) + each))
    prior = {"label": jg.Categorical(probs), "x": jg.Normal(0, 1, shape=(3,))}
    return Problem("model_choice", log_likelihood, prior, log_z, dim=4)


def dirichlet6():
    """Multinomial counts, one of them zero, under a Dirichlet prior: a ratio of beta functions."""
    concentration = np.array([0.5, 1.0, 2.0, 1.0, 3.0, 1.0])
    counts = np.array([12.0, 40.0, 3.0, 0.0, 25.0, 7.0])

    def log_likelihood(params):
        return jnp.sum(counts[counts > 0] * jnp.log(params["weights"][counts > 0]))

    def log_beta(alpha):
        return sum(map(math.lgamma, alpha)) - math.lgamma(alpha.sum())

    log_z = log_beta(concentration + counts) - log_beta(concentration)
    prior = {"weights": jg.Dirichlet(concentration)}
    return unimodal("dirichlet6", log_likelihood, prior, log_z, dim=5)


def ordered5():
    """Five ascending values, measured so that two pairs press against their order."""
    data = np.array([0.2, 0.42, 0.38, 0.7, 0.7])

    def log_likelihood(params):
        return jnp.sum(log_normal(params["x"], data, 0.04))

    # Integrate the values out from the lowest up, each as far as the next.
    x, below = np.linspace(0, 1, 4001), 1.0
    for datum in data:
        integrand = below * np.exp(log_normal(x, datum, 0.04))
        below = scipy.integrate.cumulative_simpson(integrand, x=x, initial=0)
    log_z = math.log(math.factorial(5) * below[-1])
    return unimodal(
        "ordered5", log_likelihood, {"x": jg.Ordered(jg.Uniform(0, 1), 5)}, log_z, dim=5
    )


def eight_schools():
    """Rubin's (1981) hierarchical model, with its dependent prior as a transform of the cube."""
    effects = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    errors = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def transform(u):
        mean, spread = 10 * ndtri(u[0]), 30 * u[1]
        return {"mean": mean, "spread": spread, "effects": mean + spread * ndtri(u[2:])}

    def log_likelihood(params):
        return jnp.sum(log_normal(params["schools"]["effects"], effects, errors))

    def log_marginal(spreads):
        covariances = 10**2 + (errors**2 + spreads[:, None, None] ** 2) * np.eye(8)
        chi_square = np.linalg.solve(covariances, effects) @ effects
        return -0.5 * (chi_square + np.linalg.slogdet(2 * np.pi * covariances)[1])

    log_z = log_integral(log_marginal, 0, 30) - math.log(30)
    prior = {"schools": jg.Transformed(transform, shape=(10,))}
    return unimodal("eight_schools", log_likelihood, prior, log_z, dim=10)


def polar_disc():
    """A Gaussian on the unit disc, lying across the periodic axis of a polar transform."""

    def transform(u):
        return jnp.sqrt(u[0]) * jg.geometry.circle_to_vector(u[1], 0, 1)

    def log_likelihood(params):
        return jnp.sum(log_normal(params["x"], np.array([0.5, 0.0]), 0.05))

    prior = {"x": jg.Transformed(transform, shape=(2,), periodic=(1,))}
    return unimodal("polar_disc", log_likelihood, prior, -math.log(math.pi), dim=2)
