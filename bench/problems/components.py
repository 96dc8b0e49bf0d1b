"""Models of like components, written as ordinary arrays, with evidences that owe nothing to us.

A member of a family has strong components that are well apart. Its evidence is that of the mode at
the true values, by importance sampling from Laplace's fit, times the K! labellings.
"""

import functools
import itertools
import math

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import scipy

import jaxns_geo as jg
from bench.problems.integrals import LOG_TWO_PI
from bench.problems.problem import Problem

CLUSTERED = np.array([-6.1, -5.2, -4.9, -0.4, 0.1, 0.3, 0.9, 1.2, 5.0, 5.8, 6.1, 7.3])
_DRAWS, _DOF = 2**15, 30


def _apart(rng, count, low, high, gap):
    """Uniform points, of which no two are within `gap`."""
    points = []
    while len(points) < count:
        point = rng.uniform(low, high)
        if all(np.linalg.norm(point - other) > gap for other in points):
            points.append(point)
    return np.array(points)


def _gaussian(model, data):
    return -0.5 * jnp.sum((data - model) ** 2 + LOG_TWO_PI)


def _tones(params, time):
    amplitude, frequency, decay, phase = (
        params[name][:, None] for name in ("amplitude", "frequency", "decay", "phase")
    )
    return jnp.sum(amplitude * jnp.exp(-decay * time) * jnp.cos(frequency * time + phase), axis=0)


def _lines(params, axis):
    place, height, width = (params[name][:, None] for name in ("place", "height", "width"))
    return jnp.sum(height * jnp.exp(-0.5 * ((axis - place) / width) ** 2), axis=0)


def _stars(params, pixels):
    across, down = (jnp.exp(-0.5 * ((pixels - params[k][:, None]) / 1.2) ** 2) for k in "xy")
    return jnp.matmul(across.T * params["flux"][None], down, precision="highest")


def tones_likelihood(params, time, data):
    return _gaussian(_tones(params, time[None]), data)


def lines_likelihood(params, axis, data):
    return _gaussian(_lines(params, axis[None]), data)


def stars_likelihood(params, pixels, data):
    return _gaussian(_stars(params, pixels[None]), data)


def means_likelihood(params, data):
    squares = jnp.sum((data[:, None] - params["mean"][None]) ** 2 + LOG_TWO_PI, axis=-1)
    return jnp.sum(jax.nn.logsumexp(-squares / 2, axis=1) - math.log(squares.shape[1]))


def sky_likelihood(params, data):
    concentration = params["concentration"][None]
    cosines = jnp.sum(data[:, None] * params["direction"][None], axis=-1)
    log_norm = jnp.log(concentration / math.tau) - jnp.log1p(-jnp.exp(-2 * concentration))
    terms = concentration * (cosines - 1) + log_norm
    return jnp.sum(jax.nn.logsumexp(terms, axis=1) - math.log(terms.shape[1]))


def _with_noise(rng, signal, truth, grid):
    with jax.enable_x64(True):
        clean = np.asarray(signal(truth, grid[None]))
    return grid, clean + rng.normal(size=clean.shape)


def tones(count, seed):
    rng = np.random.default_rng([1, count, seed])
    prior = {
        "amplitude": jg.Uniform(0, 10, shape=count),
        "frequency": jg.Uniform(0.1, 3, shape=count),
        "decay": jg.Uniform(0, 0.1, shape=count),
        "phase": jg.Circle(shape=count),
    }
    truth = {
        "amplitude": rng.uniform(3, 7, count),
        "frequency": _apart(rng, count, 0.3, 2.8, 0.25),
        "decay": rng.uniform(0.015, 0.04, count),
        "phase": rng.uniform(0, math.tau, count),
    }
    return tones_likelihood, prior, _with_noise(rng, _tones, truth, np.arange(128.0)), truth


def lines(count, seed):
    rng = np.random.default_rng([2, count, seed])
    prior = {
        "place": jg.Uniform(0, 100, shape=count),
        "height": jg.Uniform(0, 20, shape=count),
        "width": jg.Uniform(0.3, 3, shape=count),
    }
    truth = {
        "place": _apart(rng, count, 5, 95, 6),
        "height": rng.uniform(6, 15, count),
        "width": rng.uniform(0.7, 1.5, count),
    }
    axis = np.linspace(0, 100, 300)
    return lines_likelihood, prior, _with_noise(rng, _lines, truth, axis), truth


def stars(count, seed):
    rng = np.random.default_rng([3, count, seed])
    side = 8 * math.ceil(math.sqrt(count))
    prior = {
        "x": jg.Uniform(0, side, shape=count),
        "y": jg.Uniform(0, side, shape=count),
        "flux": jg.LogUniform(1, 50, shape=count),
    }
    x, y = _apart(rng, count, np.full(2, 2.0), np.full(2, side - 2.0), 4).T
    truth = {"x": x, "y": y, "flux": rng.uniform(6, 20, count)}
    return stars_likelihood, prior, _with_noise(rng, _stars, truth, np.arange(side) + 0.5), truth


def means(count, seed):
    rng = np.random.default_rng([4, count, seed])
    truth = {"mean": rng.normal(0, 3, (count, 10))}
    data = np.repeat(truth["mean"], 25, axis=0) + rng.normal(size=(25 * count, 10))
    return means_likelihood, {"mean": jg.Normal(0, 5, shape=(count, 10))}, (data,), truth


def sky(count, seed):
    rng = np.random.default_rng([5, count, seed])
    prior = {
        "direction": jg.Sphere(shape=count),
        "concentration": jg.LogUniform(5, 2000, shape=count),
    }
    angles = _apart(rng, count, np.array([0.6, 0]), np.array([2.5, 5.5]), 1.0)
    polar, azimuth = angles.T
    direction = np.stack([np.cos(azimuth), np.sin(azimuth), 1 / np.tan(polar)], axis=1)
    truth = {
        "direction": direction * np.sin(polar)[:, None],
        "concentration": rng.uniform(60, 200, count),
    }
    clusters = (scipy.stats.vonmises_fisher(*each) for each in zip(*truth.values(), strict=True))
    data = np.vstack([each.rvs(40, random_state=rng) for each in clusters])
    return sky_likelihood, prior, (data,), truth


FAMILIES = {each.__name__: each for each in (tones, lines, stars, means, sky)}


def member(family, count, seed):
    if family == "crowded":
        return crowded(count, seed)
    log_likelihood, prior, args, truth = FAMILIES[family](count, seed)
    with jax.enable_x64(True):
        log_z, error, dim = _of_one_mode(log_likelihood, prior, args, truth)
    log_z += math.lgamma(count + 1)
    return Problem(f"{family}{count}_{seed}", log_likelihood, prior, log_z, args, error, dim=dim)


def _of_one_mode(log_likelihood, prior, args, truth):
    """ln Z near the true values, its error, and the dimension."""
    first, unravel = jax.flatten_util.ravel_pytree(
        {k: np.zeros((len(x), 2)) if k == "direction" else x for k, x in truth.items()}
    )

    def height(flat):
        params, log_jacobian = unravel(flat), 0.0
        if "direction" in params:  # in the plane that touches the sphere
            axes = np.linalg.svd(truth["direction"][:, None])[2][:, 1:]
            raised = truth["direction"] + jnp.einsum("ka,kai->ki", params["direction"], axes)
            length = jnp.linalg.norm(raised, axis=1, keepdims=True)
            params["direction"], log_jacobian = raised / length, -3 * jnp.log(length).sum()
        if "phase" in params:
            params["phase"] %= math.tau
        log_prior = sum(prior[name].log_prob(value) for name, value in params.items())
        return log_likelihood(params, *args) + log_prior + log_jacobian

    slope, curvature = jax.jit(jax.grad(height)), jax.jit(jax.hessian(height))
    top = np.asarray(first)
    for _ in range(60):
        values, vectors = np.linalg.eigh(-curvature(top))
        top = top + 0.3 * vectors @ (vectors.T @ np.asarray(slope(top)) / abs(values))
    shape, heights = np.linalg.inv(-curvature(top)), jax.jit(jax.vmap(height))
    rng = np.random.default_rng(0)
    for _ in range(3):  # the later rounds are moved to the posterior's own moments
        density = scipy.stats.multivariate_t(top, 1.05 * shape, _DOF + len(top), seed=rng)
        x = density.rvs(_DRAWS)
        log_weights = np.concatenate([heights(part) for part in np.split(x, 32)])
        log_weights -= density.logpdf(x)
        weights = scipy.special.softmax(log_weights)
        top = weights @ x
        shape = (shape + np.cov(x.T, aweights=weights)) / 2 if len(top) < 50 else shape
    error = math.sqrt(weights @ weights - 1 / _DRAWS)
    return float(scipy.special.logsumexp(log_weights)) - math.log(_DRAWS), error, len(top)


def clusters_likelihood(params, data):
    clusters = params["clusters"]
    terms = -0.5 * ((data[:, None] - clusters["mean"][None]) ** 2 + LOG_TWO_PI)
    log_sums = jax.nn.logsumexp(terms, axis=1, where=clusters["is_on"][None])
    return jnp.sum(log_sums - jnp.log(clusters["count"].astype(log_sums.dtype)))


@functools.cache
def clusters_log_z(data=tuple(CLUSTERED), most=8, width=5.0):
    """ln Z for 1 to `most` unit Gaussians, by a sum over the subsets that each one could take."""
    data, subsets = np.array(data), np.arange(2 ** len(data))
    is_member = subsets[:, None] >> np.arange(len(data)) & 1
    size, total, squares = is_member.sum(axis=1), is_member @ data, is_member @ data**2
    spread = 1 + size * width**2
    of_one = np.exp(-(squares - width**2 * total**2 / spread + np.log(spread)) / 2)
    found, of_many = [], of_one
    for count in itertools.count(1):
        found.append(math.log(of_many[-1]) - len(data) * (math.log(count) + LOG_TWO_PI / 2))
        if count == most:
            return np.array(found)
        parts = (subsets[subsets & whole == subsets] for whole in subsets)
        of_many = np.array([of_one[p] @ of_many[p[-1] - p] for p in parts])


def unknown_count():
    """One to eight clusters in twelve data."""
    prior = {"clusters": jg.Components({"mean": jg.Normal(0, 5)}, jg.Integer(1, 9))}
    log_z = float(scipy.special.logsumexp(clusters_log_z())) - math.log(8)
    return Problem("unknown_count", clusters_likelihood, prior, log_z, (CLUSTERED,), dim=9)


def crowded(count, seed):
    """Lines that overlap, or are faint, and one more than the data hold. No truth is known."""
    rng = np.random.default_rng([6, count, seed])
    prior = {
        "place": jg.Uniform(0, 20, shape=count),
        "height": jg.Uniform(0, 8, shape=count),
        "width": jg.Uniform(0.3, 2, shape=count),
    }
    truth = {
        "place": 7 + np.cumsum(rng.uniform(1, 3, count - 1)),
        "height": rng.uniform(1.5, 6, count - 1),
        "width": rng.uniform(0.6, 1.2, count - 1),
    }
    args = _with_noise(rng, _lines, truth, np.linspace(0, 20, 60))
    return Problem(f"crowded{count}_{seed}", lines_likelihood, prior, math.nan, args, dim=3 * count)
