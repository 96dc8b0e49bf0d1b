"""A generated family of problems with narrow modes, whose evidences and basins are known.

Each is a mixture of normalised modes on a product of lines, circles and spheres. On the lines a
mode is a turned product of Gaussian, Gumbel or logistic factors, so it may be skewed. A third of
the problems put their second mode inside the first, as a spike on or off its centre.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from scipy import special

import jaxns_geo as jg
from bench.problems.problem import Problem

# (lines, circles, spheres). Problems of one shape share their compiled programs.
SHAPES = [(2, 0, 0), (1, 2, 0), (4, 0, 0), (0, 2, 2), (8, 0, 0), (6, 2, 2), (16, 0, 0), (30, 0, 0)]
MODES = 3
_BASINS, _DRAWS = (4e-5, 1e-2), 2**17


class Member(NamedTuple):
    prior: dict
    args: tuple
    log_z: float
    weights: np.ndarray  # of the modes
    basins: np.ndarray  # the share of the prior in which each outweighs the others
    is_spike: bool
    dim: int


def log_terms(params, log_weight, centre, whiten, kind, phase, kappa, pole):
    """ln of each mode's term."""
    terms = log_weight
    if "x" in params:
        y = whiten @ params["x"] - jnp.sum(whiten * centre[:, None], axis=2)
        gumbel, logistic = (
            -y - jnp.exp(jnp.minimum(-y, 50)),
            -abs(y) - 2 * jnp.log1p(jnp.exp(-abs(y))),
        )
        normal = -(y**2) / 2 - math.log(math.tau) / 2
        terms += jnp.where(kind == 0, normal, jnp.where(kind == 1, gumbel, logistic)).sum(axis=1)
    if "angle" in params:
        terms += (kappa * (jnp.cos(params["angle"][None] - phase) - 1)).sum(axis=1)
    if "n" in params:
        terms += (kappa * ((pole * params["n"][None]).sum(axis=2) - 1)).sum(axis=1)
    return terms


def log_likelihood(params, *args):
    return logsumexp(log_terms(params, *args))


def member(index):
    rng, (lines, circles, spheres) = np.random.default_rng(index), SHAPES[index % len(SHAPES)]
    dim, is_spike = lines + circles + 2 * spheres, index // len(SHAPES) % 3 == 0
    widths = rng.uniform(0.025, 0.04) / np.array([1.0, 1.5, 1.5])
    weights = rng.dirichlet(np.ones(MODES)) * 0.94 + 0.02
    centre, phase = rng.uniform(-0.5, 0.5, (MODES, lines)), rng.uniform(0, 7, (MODES, circles))
    pole = rng.normal(size=(MODES, spheres, 3))
    if is_spike:
        widths[1] = widths[0] / rng.uniform(4, 15)
        shift = widths[0] * rng.choice([0, 0.2])
        for each in (centre, phase, pole):
            each[1] = each[0] + shift * rng.normal(size=each[0].shape)
    pole /= np.linalg.norm(pole, axis=2, keepdims=True)
    shape = np.exp(rng.uniform(-0.8, 0, (MODES, lines)))
    turns = np.linalg.qr(rng.normal(size=(MODES, lines, lines)))[0]
    kind = rng.integers(3, size=(MODES, 1)) * (rng.random((MODES, lines)) < 0.3)

    def args_of(widths):
        scales, kappa = widths[:, None] * shape, (3 * widths[:, None]) ** -2
        log_weight = np.log(weights) - np.log(scales).sum(axis=1)
        log_weight -= circles * np.log(math.tau * special.i0e(kappa[:, 0]))
        log_weight -= spheres * np.log(math.tau / kappa[:, 0])
        return log_weight, centre, turns / scales[:, :, None], kind, phase, kappa, pole

    priors = {"x": jg.Uniform(-1, 1, shape=lines or 1), "angle": jg.Torus(circles or 1)}
    priors["n"] = jg.Sphere(shape=spheres or 1)
    prior = {k: p for (k, p), n in zip(priors.items(), (lines, circles, spheres), strict=True) if n}
    # Every centre is over twelve widths from the walls, which cut off less than 1e-4 of a mode.
    log_z = -lines * math.log(2) - circles * math.log(math.tau) - spheres * math.log(4 * math.pi)
    draws = {"x": rng.uniform(-1, 1, (_DRAWS, lines)), "n": rng.normal(size=(_DRAWS, spheres, 3))}
    draws["n"] /= np.linalg.norm(draws["n"], axis=2, keepdims=True)
    draws["angle"] = rng.uniform(0, math.tau, (_DRAWS, circles))
    draws = {name: draws[name] for name in prior}

    # Each narrow mode gets the width that gives it about the basin that was drawn for it.
    wanted = np.exp(rng.uniform(*np.log(_BASINS), MODES))
    for _ in range(3):
        terms = terms_at(draws, args_of(widths))
        top = terms.max() + 10 * dim
        for mode in range(1 + is_spike, MODES):
            ratio = (top - terms[:, mode]) / (top - np.delete(terms, mode, axis=1).max(axis=1))
            widths[mode] *= np.quantile(ratio, wanted[mode]) ** 0.5
            widths[mode] = np.clip(widths[mode], widths[0] * math.exp(-1 - 9 / dim), widths[0])
    basins = np.bincount(owners(draws, args_of(widths)), minlength=MODES) / _DRAWS
    return Member(prior, args_of(widths), log_z, weights, basins, is_spike, dim)


def owners(samples, args):
    """The mode with the greatest term at each sample."""
    return terms_at(samples, args).argmax(axis=1)


def terms_at(samples, args):
    count = len(next(iter(samples.values())))
    rows = np.arange(count + -count % 4096).clip(max=count - 1).reshape(-1, 4096)
    parts = [_terms({name: x[each] for name, x in samples.items()}, args) for each in rows]
    return np.concatenate(parts)[:count]


_terms = jax.jit(jax.vmap(lambda params, args: log_terms(params, *args), (0, None)))


def as_problem(index):
    found = member(index)
    return Problem(
        f"member{index}", log_likelihood, found.prior, found.log_z, found.args, dim=found.dim
    )
