"""Hierarchies that are written centred, with dependent priors.

Each has two parents, `a` and `b`. The groups integrate out in closed form or on a grid, and
quadrature does the rest. Seeds give weak, strong and mixed data in turn.
"""

import math

import jax.numpy as jnp
import numpy as np
import scipy
from jax.scipy.stats import binom, norm, poisson

import jaxns_geo as jg
from bench.problems.integrals import gauss_legendre
from bench.problems.problem import Problem

STRENGTHS = {"weak": (0.3, 0.6), "strong": (-2.3, -2), "mixed": (-2, 1)}  # log10 of noise / spread


def member(family, count, seed):
    rng = np.random.default_rng([seed, count])
    noise = 10 ** rng.uniform(*list(STRENGTHS.values())[seed % 3], count)
    parents, dependent, log_likelihood, log_marginal = FAMILIES[family](rng, noise)
    prior = {name: ours for name, (ours, _) in zip("ab", parents, strict=True)} | dependent
    dim = 2 + count + ("upper" in prior) * math.ceil(count / 4)
    log_z = _over_parents(log_marginal, [law for _, law in parents])
    return Problem(f"{family}{count}_{seed}", log_likelihood, prior, log_z, dim=dim)


def _over_parents(log_marginal, laws):
    """Over the normal scores of their quantiles. Each grid is densest where the last found mass."""
    places = [(0.0, 1.0)] * 2
    for panels in (3, 3, 3, 10):
        (u, log_u), (v, log_v) = (_nodes(*place, panels) for place in places)
        a, b = (law.ppf(scipy.special.ndtr(x)) for law, x in zip(laws, (u, v), strict=True))
        terms = np.array([[log_marginal(first, second) for second in b] for first in a])
        terms += np.add.outer(log_u, log_v)
        weights = scipy.special.softmax(terms)
        places = [_place(u, weights.sum(axis=1)), _place(v, weights.sum(axis=0))]
    return float(scipy.special.logsumexp(terms))


def _nodes(centre, width, panels):
    t, log_weights = gauss_legendre(*np.arcsinh((np.array([-7, 7]) - centre) / width), panels)
    scores = centre + width * np.sinh(t)
    return scores, log_weights + np.log(width * np.cosh(t)) + _log_normal(scores, 0, 1)


def _place(nodes, weights):
    low, centre, high = np.interp([0.25, 0.5, 0.75], weights.cumsum() - weights / 2, nodes)
    return centre, (high - low) / 2


def _log_normal(x, loc, scale):
    return -(((x - loc) / scale) ** 2) / 2 - np.log(scale * math.sqrt(math.tau))


def _mean():
    return jg.Normal(0, 5), scipy.stats.norm(0, 5)


def _spread():
    return jg.HalfNormal(3), scipy.stats.halfnorm(scale=3)


def _positive(median):
    return jg.LogNormal(math.log(median), 1.5), scipy.stats.lognorm(1.5, scale=median)


def _measured(data, noise):
    return lambda params: norm.logpdf(data, params["x"], noise).sum()


def _log_gaussian(data, covariance):
    root = np.linalg.cholesky(covariance)
    white = scipy.linalg.solve_triangular(root, data, lower=True)
    return _log_normal(white, 0, 1).sum() - np.log(root.diagonal()).sum()


def normal(rng, noise):
    data = rng.normal(2, np.hypot(1, noise))
    prior = {"x": lambda p: jg.Normal(p["a"], p["b"], shape=len(data))}

    def log_marginal(a, b):
        return _log_normal(data, a, np.hypot(b, noise)).sum()

    return (_mean(), _spread()), prior, _measured(data, noise), log_marginal


def noisy(rng, noise):
    """Three readings of each group, whose noise is unknown."""
    data = rng.normal(size=(len(noise), 1)) + noise[0] * rng.normal(size=(len(noise), 3))
    means = data.mean(axis=1)
    prior = {"x": lambda p: jg.Normal(0, p["a"], shape=len(data))}

    def log_likelihood(params):
        return norm.logpdf(data, params["x"][:, None], params["b"]).sum()

    def log_marginal(a, b):
        within = _log_normal(data, means[:, None], b).sum(axis=1) - _log_normal(0, 0, b / 3**0.5)
        return np.sum(within + _log_normal(means, 0, np.hypot(a, b / 3**0.5)))

    return (_spread(), _positive(1)), prior, log_likelihood, log_marginal


def nested(rng, noise):
    """Four groups in each of some larger ones."""
    owner = np.arange(len(noise)) // 4
    data = rng.normal(rng.normal(size=owner[-1] + 1)[owner], np.hypot(1, noise))
    prior = {
        "upper": lambda p: jg.Normal(0, p["a"], shape=int(owner[-1]) + 1),
        "x": lambda p: jg.Normal(p["upper"][owner], p["b"]),
    }

    def log_marginal(a, b):
        return _log_gaussian(data, a**2 * (owner[:, None] == owner) + np.diag(b**2 + noise**2))

    return (_spread(), _spread()), prior, _measured(data, noise), log_marginal


def ridge(rng, noise):
    """A regression with half as many rows as coefficients, which share a prior."""
    count, noise = len(noise), noise[::2]
    design = rng.normal(size=(len(noise), count)) / count**0.5
    data = rng.normal(design @ rng.normal(1, 1, count), noise)
    prior = {"x": lambda p: jg.Normal(p["a"], p["b"], shape=count)}

    def log_likelihood(params):
        return norm.logpdf(data, design @ params["x"], noise).sum()

    def log_marginal(a, b):
        covariance = b**2 * design @ design.T + np.diag(noise**2)
        return _log_gaussian(data - a * design.sum(axis=1), covariance)

    return (_mean(), _spread()), prior, log_likelihood, log_marginal


def slopes(rng, noise):
    """Each group is a pair, such as an intercept and a slope, with an unknown correlation."""
    noise = noise.reshape(-1, 2)
    data = rng.normal(rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], len(noise)), noise)

    def covariance(a, b):
        return b**2 * (np.eye(2) + a * (1 - np.eye(2)))

    def pairs(p):
        return jg.MultivariateNormal(np.zeros(2), covariance(p["a"], p["b"]), shape=len(data))

    def log_marginal(a, b):
        total = covariance(a, b) + noise[:, None] ** 2 * np.eye(2)
        squares = np.sum(data[..., None] * np.linalg.solve(total, data[..., None]))
        return -(squares + np.linalg.slogdet(math.tau * total)[1].sum()) / 2

    correlation = jg.Uniform(-1, 1), scipy.stats.uniform(-1, 2)
    return (correlation, _spread()), {"x": pairs}, _measured(data, noise), log_marginal


def process(rng, noise):
    """A latent process whose correlation falls exponentially, over an unknown length."""
    gaps = scipy.linalg.toeplitz(np.arange(len(noise), dtype=float))
    data = rng.multivariate_normal(0 * noise, np.exp(-gaps / 5) + np.diag(noise**2))

    def latent(p):
        return jg.MultivariateNormal(0 * noise, p["b"] ** 2 * jnp.exp(-gaps / p["a"]))

    def log_marginal(a, b):
        return _log_gaussian(data, b**2 * np.exp(-gaps / a) + np.diag(noise**2))

    return (_positive(3), _spread()), {"x": latent}, _measured(data, noise), log_marginal


def laplace(rng, noise):
    data = rng.normal(rng.laplace(2, 1, len(noise)), noise)
    prior = {"x": lambda p: jg.Laplace(p["a"], p["b"], shape=len(data))}

    def log_marginal(a, b):
        sides = np.array([[1], [-1]]) * (data - a) / noise
        t = (noise / b - sides) / 2**0.5
        scaled = np.where(
            t > 0,
            np.log(scipy.special.erfcx(abs(t))),
            t**2 + np.log(scipy.special.erfc(t.clip(max=0))),
        )
        return np.sum(np.logaddexp(*(scaled - sides**2 / 2)) - np.log(4 * b))

    return (_mean(), _spread()), prior, _measured(data, noise), log_marginal


def cauchy(rng, noise):
    data = rng.normal(2 + rng.standard_cauchy(len(noise)), noise)
    prior = {"x": lambda p: jg.Cauchy(p["a"], p["b"], shape=len(data))}

    def log_marginal(a, b):
        return np.log(scipy.special.voigt_profile(data - a, noise, b)).sum()

    return (_mean(), _spread()), prior, _measured(data, noise), log_marginal


def truncated(rng, noise):
    data = rng.normal(abs(rng.normal(2, 1, len(noise))), noise)
    prior = {"x": lambda p: jg.TruncatedNormal(p["a"], p["b"], 0, np.inf, shape=len(data))}

    def log_marginal(a, b):
        width = np.hypot(b, noise)
        score = (a * noise**2 + data * b**2) / (width * b * noise)
        kept = scipy.special.log_ndtr(score) - scipy.special.log_ndtr(a / b)
        return np.sum(_log_normal(data, a, width) + kept)

    return (_positive(1), _spread()), prior, _measured(data, noise), log_marginal


def gamma(rng, noise):
    """Rates of events, with a mean of `a` and a concentration of `b`."""
    exposure = 4 / noise**2
    counts = rng.poisson(exposure * rng.gamma(4, 1 / 4, len(noise)))
    prior = {"x": lambda p: jg.Gamma(p["b"], p["b"] / p["a"], shape=len(counts))}

    def log_likelihood(params):
        return poisson.logpmf(counts, exposure * params["x"]).sum()

    def log_marginal(a, b):
        return scipy.stats.nbinom.logpmf(counts, b, b / (b + a * exposure)).sum()

    return (_positive(1), _positive(10)), prior, log_likelihood, log_marginal


def beta(rng, noise):
    """Chances of success, with a mean of `a` and a concentration of `b`."""
    trials = np.ceil(10 / noise**2).astype(int)
    counts = rng.binomial(trials, rng.beta(3, 7, len(noise)))
    prior = {"x": lambda p: jg.Beta(p["a"] * p["b"], (1 - p["a"]) * p["b"], shape=len(counts))}

    def log_likelihood(params):
        return binom.logpmf(counts, trials, params["x"]).sum()

    def log_marginal(a, b):
        return scipy.stats.betabinom.logpmf(counts, trials, a * b, (1 - a) * b).sum()

    chance = jg.Uniform(0, 1), scipy.stats.uniform()
    return (chance, _positive(10)), prior, log_likelihood, log_marginal


def rates(rng, noise):
    """Log-normal rates of events. Each group's integral is about its own summit."""
    exposure = 1 / noise**2
    counts = rng.poisson(exposure * rng.lognormal(0, 1, len(noise)))
    prior = {"x": lambda p: jg.LogNormal(p["a"], p["b"], shape=len(counts))}
    offsets, log_weights = (x[:, None] for x in gauss_legendre(-12, 8, 8))

    def log_likelihood(params):
        return poisson.logpmf(counts, exposure * params["x"].clip(max=1e100)).sum()

    def log_marginal(a, b):
        expected = scipy.special.wrightomega(np.log(exposure * b**2) + a + b**2 * counts) / b**2
        width = (expected + b**-2) ** -0.5
        x = a + b**2 * (counts - expected) + width * offsets
        terms = scipy.stats.poisson.logpmf(counts, exposure * np.exp(x.clip(max=300)))
        terms += _log_normal(x, a, b) + log_weights + np.log(width)
        return scipy.special.logsumexp(terms, axis=0).sum()

    return (_mean(), _spread()), prior, log_likelihood, log_marginal


FAMILIES = {
    each.__name__: each
    for each in (normal, noisy, nested, ridge, slopes, process)
    + (laplace, cauchy, truncated, gamma, beta, rates)
}
