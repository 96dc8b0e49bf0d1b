"""Problems with modes that live points lose: narrow ones, spikes, and phase changes."""

import math

import jax.numpy as jnp
import numpy as np

import jaxns_geo as jg
from bench.problems.integrals import gaussian_peaks, log_normal_mass
from bench.problems.problem import Problem, unimodal, with_modes


def narrow_twin(dim, ratio):
    """Two Gaussians of equal weight, of which one is `ratio` times narrower."""
    centres, widths = np.outer([-0.4, 0.4], np.ones(dim)), np.array([[0.06], [0.06 / ratio]])
    log_likelihood = gaussian_peaks(centres, widths, np.log([0.5, 0.5]))
    modes = [-(dim + 1) * math.log(2)] * 2
    prior = {"x": jg.Uniform(-1, 1, shape=dim)}
    return with_modes(f"narrow_twin{dim}", log_likelihood, prior, modes, dim=dim)


def poles():
    """Four directions, all near the north pole or all much nearer the south pole."""
    kappa, sign = np.array([50.0, 1000.0]), np.array([1.0, -1.0])

    def log_likelihood(params):
        heights = kappa * (sign * params["n"][:, 2].sum() - 4) + 4 * np.log(kappa / math.tau)
        return jnp.logaddexp(*heights) - math.log(2)

    modes = [-4 * math.log(4 * math.pi) - math.log(2)] * 2
    return with_modes("poles", log_likelihood, {"n": jg.Sphere(shape=4)}, modes, dim=8)


def spike(dim, shift=0.0):
    """Skilling's (2006) spike, ten times narrower than its slab and a hundred times heavier."""
    widths, log_masses, centres = np.array([0.1, 0.01]), np.log([1, 100]), np.array([0, shift])
    log_likelihood = gaussian_peaks(np.outer(centres, np.ones(dim)), widths[:, None], log_masses)
    log_z = np.logaddexp.reduce(log_masses + dim * log_normal_mass(-0.5, 0.5, centres, widths))
    prior = {"x": jg.Uniform(-0.5, 0.5, shape=dim)}
    return unimodal(f"spike{dim}" + "_moved" * bool(shift), log_likelihood, prior, log_z, dim=dim)


def sixty_peaks():
    centres = np.random.RandomState(0).uniform(-8, 8, (60, 8))
    log_likelihood = gaussian_peaks(centres, np.full((60, 1), 0.2), np.full(60, -math.log(60)))
    modes = [-8 * math.log(20) - math.log(60)] * 60
    return with_modes(
        "sixty_peaks", log_likelihood, {"x": jg.Uniform(-10, 10, shape=8)}, modes, dim=8
    )


def lattice(side=8, coupling=0.44):
    """The Ising model on a periodic square lattice, near its critical coupling."""

    def log_likelihood(params):
        spin = 2.0 * params["spin"] - 1
        return coupling * jnp.sum(spin * (jnp.roll(spin, 1, 0) + jnp.roll(spin, 1, 1)))

    rows = 2 * (np.arange(2**side)[:, None] >> np.arange(side) & 1) - 1
    within = (rows * np.roll(rows, 1, 1)).sum(axis=1)
    transfer = np.exp(coupling * (rows @ rows.T + (within[:, None] + within) / 2))
    log_z = math.log((np.linalg.eigvalsh(transfer) ** side).sum()) - side**2 * math.log(2)
    prior = {"spin": jg.Integer(0, 2, shape=(side, side))}
    return Problem("lattice" + str(side) * (side != 8), log_likelihood, prior, log_z, dim=side**2)


def far_needle():
    """A broad Gaussian, and twenty times as much in a narrow one far out on its flank."""
    centres, widths = np.outer([0, 2.4], np.ones(3)), np.array([[0.5], [0.03]])
    log_likelihood = gaussian_peaks(centres, widths, np.log([1, 20]))
    prior = {"x": jg.Uniform(-5, 5, shape=3)}
    return with_modes("far_needle", log_likelihood, prior, np.log([1e-3, 2e-2]), dim=3)
