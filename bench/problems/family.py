"""A generated family of problems with narrow modes, whose evidences and basins are known.

Each is a mixture of normalised modes on a product of lines, circles and spheres. On the lines a
mode is a turned product of Gaussian, Gumbel or logistic factors, so it may be skewed. A third of the
problems put their second mode inside the first, as a spike on or off its centre.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from scipy import special, stats

import jaxns_geo as jg

# (lines, circles, spheres). Problems of one shape share their compiled programs.
SHAPES = [(2, 0, 0), (1, 2, 0), (4, 0, 0), (0, 2, 2), (8, 0, 0), (6, 2, 2), (16, 0, 0), (30, 0, 0)]
MODES = 3


class Member(NamedTuple):
    prior: dict
    args: tuple
    log_z: float
    weights: np.ndarray  # of the modes
    basins: np.ndarray  # the share of the prior in which each outweighs the others
    is_spike: bool
    dim: int


def log_terms(params, log_weight, centre, whiten, kind, phase, kappa_circle, pole, kappa_sphere):
    """ln of each mode's term."""
    terms = log_weight
    if "x" in params:
        y = jnp.sum(whiten * (params["x"][None] - centre)[:, None], axis=2)
        gumbel, logistic = (
            -y - jnp.exp(jnp.minimum(-y, 50)),
            -abs(y) - 2 * jnp.log1p(jnp.exp(-abs(y))),
        )
        normal = -(y**2) / 2 - math.log(math.tau) / 2
        terms += jnp.where(kind == 0, normal, jnp.where(kind == 1, gumbel, logistic)).sum(axis=1)
    if "angle" in params:
        terms += (kappa_circle * (jnp.cos(params["angle"][None] - phase) - 1)).sum(axis=1)
    if "n" in params:
        terms += (kappa_sphere * ((pole * params["n"][None]).sum(axis=2) - 1)).sum(axis=1)
    return terms


def log_likelihood(params, *args):
    return logsumexp(log_terms(params, *args))


def member(index):
    rng, (lines, circles, spheres) = np.random.default_rng(index), SHAPES[index % len(SHAPES)]
    dim, is_spike = lines + circles + 2 * spheres, index // len(SHAPES) % 3 == 0
    # Ratios of width that give basins from about 1e-5 to 1e-1 in every dimension.
    ratios = np.exp(np.append(0, rng.uniform(0.1, 1, MODES - 1)) * (0.55 + 8.5 / dim))
    widths = rng.uniform(0.02, 0.035) / ratios
    weights = rng.dirichlet(np.ones(MODES)) * 0.94 + 0.02
    centre, phase = rng.uniform(-0.55, 0.55, (MODES, lines)), rng.uniform(0, 7, (MODES, circles))
    pole = rng.normal(size=(MODES, spheres, 3))
    if is_spike:
        widths[1] = widths[0] / rng.uniform(4, 15)
        shift = widths[0] * rng.choice([0, 0.2])
        for each in (centre, phase, pole):
            each[1] = each[0] + shift * rng.normal(size=each[0].shape)
    pole /= np.linalg.norm(pole, axis=2, keepdims=True)
    scales = widths[:, None] * np.exp(rng.uniform(-0.8, 0.2, (MODES, lines)))
    turns = [
        stats.ortho_group.rvs(lines, random_state=rng) if lines > 1 else np.eye(lines)
        for _ in widths
    ]
    kind = rng.integers(3, size=(MODES, 1)) * (rng.random((MODES, lines)) < 0.3)
    kappa_circle, kappa_sphere = (
        (3 * widths[:, None]) ** -2 * np.ones(n) for n in (circles, spheres)
    )
    log_weight = np.log(weights) - np.log(scales).sum(axis=1)
    log_weight -= np.log(math.tau * special.i0e(kappa_circle)).sum(axis=1)
    log_weight -= np.log(math.tau / kappa_sphere).sum(axis=1)
    whiten = np.array(turns) / scales[:, :, None]
    args = log_weight, centre, whiten, kind, phase, kappa_circle, pole, kappa_sphere

    priors = {"x": jg.Uniform(-1, 1, shape=lines or 1), "angle": jg.Torus(circles or 1)}
    priors["n"] = jg.Sphere(shape=spheres or 1)
    prior = {k: p for (k, p), n in zip(priors.items(), (lines, circles, spheres), strict=True) if n}
    # Every centre is over ten widths from the walls, which cut off less than 1e-4 of a mode.
    log_z = -lines * math.log(2) - circles * math.log(math.tau) - spheres * math.log(4 * math.pi)
    count = 200_000
    draws = {
        "x": rng.uniform(-1, 1, (count, lines)),
        "angle": rng.uniform(0, math.tau, (count, circles)),
    }
    draws["n"] = rng.normal(size=(count, spheres, 3))
    draws["n"] /= np.linalg.norm(draws["n"], axis=2, keepdims=True)
    basins = np.bincount(owners({k: draws[k] for k in prior}, args), minlength=MODES) / count
    return Member(prior, args, log_z, weights, basins, is_spike, dim)


def owners(samples, args):
    """The mode with the greatest term at each sample."""
    count = len(next(iter(samples.values())))
    rows = np.arange(count + -count % 4096).clip(max=count - 1).reshape(-1, 4096)
    return np.concatenate([_owners({k: x[r] for k, x in samples.items()}, args) for r in rows])[
        :count
    ]


_owners = jax.jit(jax.vmap(lambda params, args: log_terms(params, *args).argmax(), (0, None)))
