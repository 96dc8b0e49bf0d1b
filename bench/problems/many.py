"""Problems of tens to a thousand dimensions."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy

import jaxns_geo as jg
from bench.problems.integrals import log_integral, log_normal
from bench.problems.problem import Problem, unimodal


def ionosphere(path):
    """Logistic regression on the radar returns of Sigillito et al. (1989), which we don't ship."""
    table = np.loadtxt(path, delimiter=",", dtype=str)
    x, signs = table[:, :-1].astype(float), np.where(table[:, -1] == "g", 1.0, -1.0)
    x = (x - x.mean(axis=0)) / np.where(x.std(axis=0) > 0, x.std(axis=0), 1)
    design = signs[:, None] * np.column_stack([np.ones(len(x)), x])

    def log_likelihood(params, design):
        return jnp.sum(jax.nn.log_sigmoid(design @ params["weights"]))

    prior = {"weights": jg.Normal(0, 1, shape=35)}
    return unimodal(
        "ionosphere35", log_likelihood, prior, -111.611, dim=35, args=(design,), log_z_err=0.002
    )


def xy(count=128, coupling=4.0):
    """A ring of coupled angles, which may wind round the circle any number of times."""

    def log_likelihood(params):
        return coupling * jnp.sum(jnp.cos(params["angle"] - jnp.roll(params["angle"], 1)))

    log_z = scipy.special.logsumexp(count * np.log(scipy.special.iv(np.arange(-9, 10), coupling)))
    return Problem(f"xy{count}", log_likelihood, {"angle": jg.Torus(count)}, log_z, dim=count)


def frames(count=50):
    """An open chain of rotations, whose links are independent."""

    def log_likelihood(params):
        return 10 * jnp.sum(params["frame"][1:] * params["frame"][:-1])

    link = log_integral(
        lambda t: 10 + 20 * np.cos(t) + np.log((1 - np.cos(t)) / math.pi), 0, math.pi
    )
    prior = {"frame": jg.Rotation(shape=count)}
    return Problem(f"frames{count}", log_likelihood, prior, (count - 1) * link, dim=3 * count)


def school_data(count=200, spread=5.0):
    """Effects and their errors, like those of Rubin's (1981) eight schools."""
    rng = np.random.default_rng(0)
    errors = rng.uniform(9, 18, count)
    return rng.normal(4, np.hypot(spread, errors)), errors


def schools(count=200, is_centred=False, spread=5.0):
    """The mean is N(0, 5), and the spread is half-Cauchy with a scale of 5."""
    effects, errors = school_data(count, spread)

    def plain(params):
        return jnp.sum(log_normal(params["mean"] + params["spread"] * params["z"], effects, errors))

    def centred(params):
        return jnp.sum(log_normal(params["theta"], effects, errors))

    def log_marginal(spreads):
        variance = errors**2 + spreads[:, None] ** 2
        precision, pull = 1 / 25 + np.sum(1 / variance, 1), np.sum(effects / variance, 1)
        fit = np.sum(log_normal(effects, 0, np.sqrt(variance)), 1) + pull**2 / precision / 2
        return fit - np.log(25 * precision) / 2 + scipy.stats.halfcauchy.logpdf(spreads, scale=5)

    prior = {"mean": jg.Normal(0, 5), "spread": scipy.stats.halfcauchy(scale=5)}
    prior |= (
        {"theta": lambda p: jg.Normal(p["mean"], p["spread"], shape=count)}
        if is_centred
        else {"z": jg.Normal(0, 1, shape=count)}
    )
    name, log_z = (
        ("centred" if is_centred else "schools") + str(count),
        log_integral(log_marginal, 0, 10 * spread),
    )
    return unimodal(name, centred if is_centred else plain, prior, log_z, dim=count + 2)


def _linear(name, design, noise):
    """Standard normal coefficients, seen through `design` and Gaussian noise."""
    rng, (rows, dim) = np.random.default_rng(1), design.shape
    data = design @ rng.standard_normal(dim) + noise * rng.standard_normal(rows)

    def log_likelihood(params, design, data):
        return jnp.sum(log_normal(design @ params["x"], data, noise))

    root = np.linalg.cholesky(design @ design.T + noise**2 * np.eye(rows))
    white = scipy.linalg.solve_triangular(root, data, lower=True)
    log_z = float(np.sum(log_normal(white, 0, 1.0)) - np.log(root.diagonal()).sum())
    prior = {"x": jg.Normal(0, 1, shape=dim)}
    return unimodal(name, log_likelihood, prior, log_z, dim=dim, args=(design, data))


def regression(dim=500):
    """Four rows for each coefficient. Neighbouring columns have a correlation of 0.7."""
    root = np.linalg.cholesky(scipy.linalg.toeplitz(0.7 ** np.arange(dim)))
    design = np.random.default_rng(0).standard_normal((4 * dim, dim)) @ root.T
    return _linear(f"regression{dim}", design, math.sqrt(dim) / 4)


def field(dim=1000):
    """A Matérn-3/2 process on the unit interval, whitened, and seen at every point."""
    gaps = math.sqrt(3) * scipy.linalg.toeplitz(np.linspace(0, 1, dim)) / 0.1
    root = np.linalg.cholesky((1 + gaps) * np.exp(-gaps) + 1e-9 * np.eye(dim))
    return _linear(f"field{dim}", root, 0.3)


def independent(dim=1000):
    """Gaussians of unequal widths: the same problem in any dimension."""
    widths = np.geomspace(0.05, 0.5, dim)

    def log_likelihood(params):
        return jnp.sum(log_normal(params["x"], 0.5, widths))

    log_z = float(np.sum(log_normal(0.5, 0, np.hypot(1, widths))))
    return unimodal(
        f"independent{dim}", log_likelihood, {"x": jg.Normal(0, 1, shape=dim)}, log_z, dim=dim
    )


def _turned(name, log_factor, dim):
    """A product of factors along random axes. The prior is round, so Z is a product too."""
    axes, widths = scipy.stats.ortho_group.rvs(dim, random_state=0), np.geomspace(0.1, 0.4, dim)

    def log_likelihood(params, axes):
        return jnp.sum(log_factor(axes @ params["x"] / widths, jnp))

    def log_term(width):
        return log_integral(lambda x: log_factor(x / width, np) + log_normal(x, 0, 1.0), -8, 8)

    prior, log_z = {"x": jg.Normal(0, 1, shape=dim)}, sum(map(log_term, widths))
    return unimodal(f"{name}{dim}", log_likelihood, prior, log_z, dim=dim, args=(axes,))


def skewed(dim=300):
    """Gumbel factors."""
    return _turned("skewed", lambda u, xp: u - xp.exp(u), dim)


def heavy(dim=300):
    """Student's t with three degrees of freedom."""
    return _turned("heavy", lambda u, xp: -2 * xp.log(1 + u**2 / 3), dim)
