"""Posteriors that are thin, curved valleys: a family of curve fits, and a latent process."""

import math

import jax.numpy as jnp
import numpy as np
import scipy

import jaxns_geo as jg
from bench.problems.curves import Separable, log_gaussian
from bench.problems.problem import Problem

# kind: the range of x, the shapes, and typical values of their parameters and of the coefficients
_CURVES = {
    "arrhenius": ((50, 125), lambda xp, p, x: [xp.exp(p[0] / (x + p[1]))], (5000, 300), (0.01,)),
    "power": ((7, 13), lambda xp, p, x: [(p[0] + x) ** (-1 / p[1])], (30, 1), (2000,)),
    "growth": ((0, 8), lambda xp, p, x: [xp.exp(-p[0] * xp.exp(-p[1] * x))], (6, 0.12), (500,)),
    "rational": (
        (0.1, 3),
        lambda xp, p, x: [x**k / (1 + p[0] * x + p[1] * x**2) for k in range(3)],
        (0.8, 0.3),
        (1, 3, 2),
    ),
    "kinetics": ((0.1, 2), lambda xp, p, x: [x / (p[0] + x + x**2 / p[1])], (6, 10), (40,)),
    "two_decays": ((0, 1.2), lambda xp, p, x: [xp.exp(-k * x) for k in p], (1, 3.5), (1, 1.5)),
    "three_decays": ((0, 1.5), lambda xp, p, x: [xp.exp(-k * x) for k in p], (0.8, 3, 9), (1,) * 3),
}
KINDS = (*_CURVES, "arc")
_NOISE_RANGE = 1e10


def member(seed):
    """The noise is from 1e-2 to 1e-6 of the signal, and no more than 1e-4 for three decays."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    noise = 10 ** rng.uniform(-6, -4 if kind == "three_decays" else -2)
    curve, prior, separable = (_arc if kind == "arc" else _curve)(rng, kind, noise)
    size = separable.y.std()
    prior["noise"] = jg.LogUniform(100 * size / _NOISE_RANGE, 100 * size)

    def log_likelihood(params):
        return log_gaussian(separable.y - curve(params), params["noise"])

    dim = len(separable.bounds) + len(separable.shapes(np.ones(3)[: len(separable.bounds)])) + 1
    log_z, log_z_err = separable.log_z()
    return Problem(f"valley{seed}", log_likelihood, prior, log_z, log_z_err=log_z_err, dim=dim)


def _noisy(rng, signal, noise):
    return signal + noise * np.sqrt(np.mean(signal**2)) * rng.normal(size=len(signal))


def _curve(rng, kind, noise):
    """Each parameter is uniform from 0 to several times its true value."""
    span, shapes, *typical = _CURVES[kind]
    x = np.linspace(*span, rng.integers(16, 60))
    true, weights = (np.array(each) * rng.uniform(0.75, 1.3, len(each)) for each in typical)
    y = _noisy(rng, weights @ np.array(shapes(np, true, x)), noise)
    highs, tops = (each * 3 * 10 ** rng.uniform(0, 1, len(each)) for each in (true, weights))
    is_symmetric = kind.endswith("decays")
    if is_symmetric:
        highs, tops = (np.full_like(each, each.max()) for each in (highs, tops))

    def unfolded(p):
        """The labellings are alike, so one is integrated: by the gaps between rising rates."""
        return p.cumsum(axis=0) if is_symmetric else p

    def density(p, coefficients):
        is_inside = (highs > unfolded(p).T).all(axis=-1) & (
            (coefficients.T > 0) & (tops > coefficients.T)
        ).all(axis=-1)
        return is_inside.T * math.factorial(len(p)) ** is_symmetric

    def curve(params):
        return params["weights"] @ jnp.stack(shapes(jnp, params["shape"], x))

    bounds = [(1e-4 * high, high) for high in highs]
    if len(true) > 2:  # a grid in three dimensions would lose so thin a ridge in the whole prior
        bounds = [(gap / 8, 3 * gap) for gap in np.diff(true, prepend=0)]
    volume = highs.prod() * tops.prod()
    separable = Separable(
        lambda p: shapes(np, unfolded(p), x), y, bounds, density, volume, _NOISE_RANGE
    )
    return curve, {"shape": jg.Uniform(0, highs), "weights": jg.Uniform(0, tops)}, separable


def _arc(rng, kind, noise):
    """Radial velocities over a tenth to a third of a circular orbit."""
    time = np.sort(rng.uniform(0, rng.uniform(10, 33), rng.integers(16, 60)))
    y = _noisy(rng, 20 * np.sin(math.tau * time / 100 + rng.uniform(0, math.tau)) + 5, noise)

    def shapes(p):
        return [np.sin(math.tau * time / p[0]), np.cos(math.tau * time / p[0]), np.ones_like(time)]

    def density(p, coefficients):
        amplitude = np.hypot(*coefficients[:2])
        return (amplitude < 100) * (abs(coefficients[2]) < 100) / (math.tau * amplitude)

    def curve(params):
        phase = math.tau * time / params["period"] + params["phase"]
        return params["amplitude"] * jnp.sin(phase) + params["offset"]

    prior = {
        "period": jg.Uniform(30, 400),
        "phase": jg.Circle(),
        "amplitude": jg.Uniform(0, 100),
        "offset": jg.Uniform(-100, 100),
    }
    return curve, prior, Separable(shapes, y, [(30, 400)], density, 370 * 100 * 200, _NOISE_RANGE)


def latent_process(points=11):
    """Poisson counts of a Gaussian process, non-centred. Its scales trade against its values."""
    x = np.linspace(-10, 10, points)
    squares = (x[:, None] - x) ** 2
    log_rates = 3 + 1.3 * np.sin(0.33 * x)
    counts = np.random.default_rng(0).poisson(np.exp(log_rates))
    constant = scipy.special.gammaln(counts + 1).sum()

    def covariance(xp, amplitude, length):
        return amplitude**2 * (xp.exp(-squares / (2 * length**2)) + 1e-4 * np.eye(points))

    def log_likelihood(params):
        root = jnp.linalg.cholesky(covariance(jnp, params["amplitude"], params["length"]))
        values = root @ params["latent"]
        return jnp.sum(counts * values - jnp.exp(values)) - constant

    noise = scipy.special.ndtri(scipy.stats.qmc.Sobol(points, seed=0).random(4096))

    def log_marginal(amplitude, length):
        """By importance sampling from Laplace's fit."""
        root = np.linalg.cholesky(covariance(np, amplitude, length))
        values = np.log(counts)
        for _ in range(12):
            curvature = np.eye(points) + root.T * np.exp(values) @ root
            pull = root.T @ (counts - np.exp(values) * (1 - values))
            values = root @ (top := np.linalg.solve(curvature, pull))
        spread = 1.05 * np.linalg.cholesky(np.linalg.inv(curvature))
        latent = top + noise @ spread.T
        values = latent @ root.T
        terms = (counts * values - np.exp(values) + (noise**2 - latent**2) / 2).sum(axis=1)
        return scipy.special.logsumexp(terms, b=1 / len(terms)) + np.log(spread.diagonal()).sum()

    nodes, weights = np.polynomial.hermite_e.hermegauss(25)
    grid = [[log_marginal(2 * math.exp(a / 2), 6 * math.exp(b / 4)) for b in nodes] for a in nodes]
    log_z = scipy.special.logsumexp(grid, b=np.outer(weights, weights) / math.tau) - constant
    prior = {
        "amplitude": jg.LogNormal(math.log(2), 0.5),
        "length": jg.LogNormal(math.log(6), 0.25),
        "latent": jg.Normal(0, 1, shape=points),
    }
    return Problem("latent_process", log_likelihood, prior, log_z, log_z_err=0.001, dim=points + 2)
