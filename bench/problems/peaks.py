"""Problems on the real line with several modes or phases."""

import math

import jax
import jax.numpy as jnp
import numpy as np

import jaxns_geo as jg
from bench.problems.integrals import (
    LOG_TWO_PI,
    gaussian_peaks,
    log_integral,
    log_normal,
    log_normal_mass,
    log_sphere_area,
)
from bench.problems.problem import Problem, unimodal, with_modes


def eggbox():
    """Eighteen equal peaks, ten of them cut by the prior's edge (Feroz, Hobson & Bridges, 2009)."""

    def log_likelihood(params):
        cosines = jnp.cos(params["x"] / 2)
        return (2 + cosines[0] * cosines[1]) ** 5

    # The box is 25 mirror images of this cell, and the cell holds two quarter peaks.
    cosines = np.cos(np.pi * (np.arange(128) + 0.5) / 128)
    log_z = np.log(np.mean(np.exp((2 + np.outer(cosines, cosines)) ** 5)))
    modes = log_z + np.log(np.repeat([1, 1 / 2, 1 / 4], [8, 8, 2]) / 12.5)
    prior = {"x": jg.Uniform(0, 10 * math.pi, shape=(2,))}
    return with_modes("eggbox", log_likelihood, prior, modes, dim=2)


def shells(dim):
    """Two thin Gaussian shells (Feroz & Hobson, 2008, eq. 19-20)."""
    radius, width, offset = 2.0, 0.1, 3.5

    def log_likelihood(params):
        x = params["x"]
        across = jnp.sum(x[1:] ** 2)
        left, right = (jnp.sqrt((x[0] + shift) ** 2 + across) for shift in (offset, -offset))
        return jnp.logaddexp(log_normal(left, radius, width), log_normal(right, radius, width))

    radial = log_integral(lambda r: (dim - 1) * np.log(r) + log_normal(r, radius, width), 0, 8)
    each = radial + log_sphere_area(dim) - dim * math.log(12)
    # On a line, each shell falls apart into two points.
    modes = [each] * 2 if dim > 1 else [each - math.log(2)] * 4
    prior = {"x": jg.Uniform(-6, 6, shape=(dim,))}
    return with_modes(f"shells{dim}", log_likelihood, prior, modes, dim=dim)


def toy1a():
    """Five Gaussians on the unit disc (Feroz & Hobson, 2008, Table 1)."""
    centres = [(-0.4, -0.4), (-0.35, 0.2), (-0.2, 0.15), (0.1, -0.15), (0.45, 0.1)]
    heights = np.array([0.5, 1.0, 0.8, 0.5, 0.6])
    widths = np.array([0.01, 0.01, 0.03, 0.02, 0.05])
    log_masses = np.log(2 * np.pi * heights * widths**2)

    def log_prob(x):
        return jnp.where(jnp.sum(x**2) < 1, -math.log(math.pi), -jnp.inf)

    def draw(key):
        area, turn = jax.random.uniform(key, (2,))
        return jnp.sqrt(area) * jg.geometry.circle_to_vector(turn, 0, 1)

    log_likelihood = gaussian_peaks(centres, widths[:, None], log_masses)
    prior = {"x": jg.Custom(log_prob, draw)}
    return with_modes("toy1a", log_likelihood, prior, log_masses - math.log(math.pi), dim=2)


def toy1b():
    """Three 10-D Gaussians, one elongated, with the local evidences of Feroz & Hobson (2008).

    Their Table 4 gives no positions or widths, so these are our own.
    """
    centres = [[0.3] * 10, [0.7] * 5 + [0.35] * 5, [0.4, 0.7] * 5]
    scales = np.full((3, 10), 0.03)
    scales[1, :2] = 0.05, 0.018
    log_masses = [4.61, 1.78, 0.0]
    prior = {"x": jg.Uniform(0, 1, shape=(10,))}
    return with_modes(
        "toy1b", gaussian_peaks(centres, scales, log_masses), prior, log_masses, dim=10
    )


def unequal_modes():
    """Three 4-D modes, of which the narrowest is the heaviest and the lightest holds 2%."""
    centres = [[-2, -2, 1, 0], [2, 1, -2, 1], [0, 2.5, 2, -2]]
    log_masses = np.log([0.8, 0.18, 0.02])
    log_likelihood = gaussian_peaks(centres, [[0.1], [0.3], [0.2]], log_masses)
    prior = {"x": jg.Uniform(-5, 5, shape=(4,))}
    return with_modes("unequal_modes", log_likelihood, prior, log_masses - 4 * np.log(10), dim=4)


def spike_and_slab():
    """A first-order phase transition in 8-D, after Skilling (2006): a spike inside a slab."""
    scales, log_masses = np.array([0.1, 0.02]), np.log([1, 10])
    log_likelihood = gaussian_peaks(np.zeros((2, 8)), scales[:, None], log_masses)
    log_z = np.logaddexp.reduce(log_masses + 8 * log_normal_mass(-0.5, 0.5, 0, scales))
    prior = {"x": jg.Uniform(-0.5, 0.5, shape=(8,))}
    return unimodal("spike_and_slab", log_likelihood, prior, log_z, dim=8)


def diamond_ring():
    """A small bright ring upon a ring of radius 1e-11 (Buchner, 2023, section 7)."""
    radii = np.array([1e-11, 1e-11 / 40])
    widths = 0.4 * radii
    centres = np.array([0, -radii[0]])
    log_heights = np.log([1, 100]) - (LOG_TWO_PI + np.log(widths)) / 2

    def log_likelihood(params):
        distances = jnp.sqrt((params["x"] - centres) ** 2 + params["y"] ** 2)
        rings = log_heights - 0.5 * ((distances - radii) / widths) ** 2
        return jnp.logaddexp(rings[0], rings[1])

    # In units of its radius, each ring has the same profile.
    profile = log_integral(lambda r: np.log(2 * np.pi * r) - 0.5 * ((r - 1) / 0.4) ** 2, 0, 6)
    log_z = float(np.logaddexp.reduce(log_heights + 2 * np.log(radii)) + profile - np.log(4))
    prior = {"x": jg.Uniform(-1, 1), "y": jg.Uniform(-1, 1)}
    return Problem("diamond_ring", log_likelihood, prior, log_z, dim=2)
