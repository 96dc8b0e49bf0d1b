"""Posteriors that no single mixture fits well."""

import math

import jax.numpy as jnp
import numpy as np
import scipy

import jaxns_geo as jg
from bench.problems.integrals import log_integral, log_normal
from bench.problems.problem import Problem, with_modes


def edges():
    """Ten beta densities. Those with an exponent below 1 are infinite at a bound."""
    a = np.array([0.5, 0.5, 2.0, 0.7, 5.0, 0.4, 1.0, 3.0, 0.8, 10.0])
    b = np.array([0.5, 3.0, 0.6, 0.7, 2.0, 1.5, 4.0, 3.0, 8.0, 0.5])

    def log_likelihood(params):
        x = params["x"]
        return jnp.sum((a - 1) * jnp.log(x) + (b - 1) * jnp.log1p(-x) - scipy.special.betaln(a, b))

    return Problem("edges", log_likelihood, {"x": jg.Uniform(0, 1, shape=10)}, 0.0, dim=10)


def wells(count=12):
    """Independent double wells, each a little tilted, so 2**count modes."""

    def log_factor(x):
        return -8 * (x**2 - 1) ** 2 + 0.2 * x

    log_z = count * (log_integral(log_factor, -3, 3) - math.log(6))
    prior = {"x": jg.Uniform(-3, 3, shape=count)}
    name = "wells" + str(count) * (count != 12)
    return Problem(name, lambda params: jnp.sum(log_factor(params["x"])), prior, log_z, dim=count)


def log_gamma(dim=10):
    """The four skewed modes of Beaujean & Caldwell (2013)."""
    skewed = (dim + 2) // 2

    def log_skewed(x):
        return x - jnp.exp(x)

    def log_likelihood(params):
        x = params["x"]
        first = jnp.logaddexp(log_skewed(x[0] - 10), log_skewed(x[0] + 10))
        second = jnp.logaddexp(log_normal(x[1], 10, 1.0), log_normal(x[1], -10, 1.0))
        rest = jnp.sum(log_skewed(x[2:skewed] - 10)) + jnp.sum(log_normal(x[skewed:], 10, 1.0))
        return first + second + rest - math.log(4)

    modes = [-dim * math.log(60) - math.log(4)] * 4
    prior = {"x": jg.Uniform(-30, 30, shape=dim)}
    return with_modes(f"log_gamma{dim}", log_likelihood, prior, modes, dim=dim)


def spare_tone(low=1e-4, high=0.5, scale=2.0):
    """Two sinusoids, fitted to data that hold one. The other settles on any peak of the noise."""
    rng = np.random.default_rng(0)
    time = np.sort(rng.uniform(-15, 15, 40))
    data = 3 * np.sin(math.tau * 0.3 * time + 1) + rng.normal(size=len(time))

    def log_likelihood(params):
        tones = zip(math.tau * params["frequency"], params["amplitudes"], strict=True)
        model = sum(a * jnp.sin(rate * time) + b * jnp.cos(rate * time) for rate, (a, b) in tones)
        return -jnp.sum((data - model) ** 2) / 2

    def waves(frequencies):
        phases = math.tau * frequencies[:, None] * time
        return np.stack([np.sin(phases), np.cos(phases)], axis=-1)

    # The amplitudes integrate in closed form. One frequency is within 20 widths of the signal's,
    # and the other is anywhere. Swapping them counts twice, unless both are that near.
    near, anywhere = np.linspace(0.27, 0.33, 121), np.geomspace(low, high, 6001)
    spare, is_near, terms = waves(anywhere), (anywhere > near[0]) & (anywhere < near[-1]), []
    for frequency, wave in zip(near, waves(near), strict=True):
        design = scale * np.concatenate([np.broadcast_to(wave, spare.shape), spare], axis=-1)
        precision, pull = design.mT @ design + np.eye(4), (data @ design)[..., None]
        fitted = (pull.mT @ np.linalg.solve(precision, pull)).ravel()
        log_marginal = (fitted - np.linalg.slogdet(precision)[1] - data @ data) / 2
        terms.append(log_marginal + np.log((2 - is_near) / frequency))
    cell = (near[1] - near[0]) / math.log(high / low) / (len(anywhere) - 1)
    log_z = scipy.special.logsumexp(terms) + math.log(cell)
    prior = {"frequency": jg.Ordered(jg.LogUniform(low, high), 2)}
    prior["amplitudes"] = jg.Normal(0, scale, shape=(2, 2))
    return Problem("spare_tone", log_likelihood, prior, log_z, log_z_err=0.001, dim=6)


def twisted_ridge():
    """One mode along a twisted cubic, whose crest dips by 0.7 nats."""
    width = 0.03

    def log_likelihood(params):
        x, y, z = params["x"], params["y"], params["z"]
        return -((y - x**2) ** 2 + (z - x**3) ** 2) / (2 * width**2) - 0.35 * jnp.cos(math.pi * x)

    log_z = math.log(scipy.special.i0(0.35) * math.tau * width**2 / (6 * 18))
    prior = {"x": jg.Uniform(-2, 2), "y": jg.Uniform(-1, 5), "z": jg.Uniform(-9, 9)}
    return with_modes("twisted_ridge", log_likelihood, prior, [log_z], dim=3)


def grid(waves):
    """(waves + 1)² peaks on a square, for an even number. Its edges cut those on them in half."""

    def log_likelihood(params):
        return 20 * jnp.sum(jnp.cos(math.tau * waves * params["x"]) - 1)

    along = np.log(scipy.special.i0e(20) / waves * np.array([0.5, *[1] * (waves - 1), 0.5]))
    prior = {"x": jg.Uniform(-0.5, 0.5, shape=2)}
    return with_modes(
        f"grid{waves}", log_likelihood, prior, np.add.outer(along, along).ravel(), dim=2
    )


def table_row(rows=20_000):
    """One axis picks a row of an unsorted table, so the likelihood is rough at every scale."""
    table = np.random.default_rng(0).normal(0, 1, rows)

    def log_likelihood(params):
        entry = jnp.asarray(table)[(params["u"] * rows).astype(int).clip(0, rows - 1)]
        return -(((entry - 1.5) / 0.2) ** 2) / 2 + log_normal(params["x"], 0.5, 0.3)

    log_z = scipy.special.logsumexp(-(((table - 1.5) / 0.2) ** 2) / 2) - math.log(rows)
    log_z += scipy.stats.norm.logpdf(0.5, 0, math.hypot(1, 0.3))
    return Problem(
        "table_row", log_likelihood, {"u": jg.Uniform(0, 1), "x": jg.Normal(0, 1)}, log_z, dim=2
    )
