"""Problems on circles, tori, spheres and rotations."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.nn import logsumexp

import jaxns_geo as jg
from bench.problems.integrals import LOG_TWO_PI, gauss_legendre, log_integral
from bench.problems.problem import Problem, unimodal, with_modes

# ln c(κ = 100, β = 50), which normalises each Kent density of the flower (Javid 2019, eq. 26).
_LOG_KENT_NORM = 98.234165


def _seam_peak(name, prior, dim):
    """Normalised von Mises densities with κ = 4, cut in half by the seam (Javid 2019)."""
    log_norm = dim * (LOG_TWO_PI + math.log(np.i0(4)))

    def log_likelihood(params):
        return 4 * jnp.sum(jnp.cos(params["angle"])) - log_norm

    return unimodal(name, log_likelihood, {"angle": prior}, -dim * LOG_TWO_PI, dim=dim)


def circle():
    """One angle, with its peak at the seam."""
    return _seam_peak("circle", jg.Circle(), 1)


def torus6():
    """Six angles, with the peak in the corner of their box: 64 pieces to a flat sampler."""
    return _seam_peak("torus6", jg.Torus(6), 6)


def flowers(count):
    """On each sphere, four Kent densities make eight petals around the pole (Javid 2019)."""

    def log_likelihood(params):
        x, y, z = (params["direction"][..., axis] for axis in range(3))
        a, b = 50 * jnp.abs(y * y - x * x), 100 * jnp.abs(x * y)
        # 2 cosh a + 2 cosh b, factored so that nothing overflows and all spheres share one log.
        factors = (1 + jnp.exp(-jnp.abs(a - b))) * (1 + jnp.exp(-a - b))
        return jnp.sum(100 * z + jnp.maximum(a, b) - _LOG_KENT_NORM) + jnp.log(jnp.prod(factors))

    prior = {"direction": jg.Sphere(shape=(count,) if count > 1 else ())}
    return Problem(
        f"flower{count}", log_likelihood, prior, -count * math.log(math.pi), dim=2 * count
    )


def xy_ring():
    """Sixteen coupled angles in a ring. Z sums the transfer operator's eigenvalues I_k(8)^16."""

    def log_likelihood(params):
        return 8 * jnp.sum(jnp.cos(params["angle"] - jnp.roll(params["angle"], 1)))

    log_z = math.log(np.sum(scipy.special.iv(np.arange(-40, 41), 8) ** 16))
    return Problem("xy_ring", log_likelihood, {"angle": jg.Torus(16)}, log_z, dim=16)


def heisenberg_ring(count=8, coupling=10.0):
    """Coupled unit vectors in a ring. Z = Σ (2l + 1) i_l(J)^N (Joyce, 1967)."""

    def log_likelihood(params):
        return coupling * jnp.sum(params["spin"] * jnp.roll(params["spin"], 1, axis=0))

    degree = np.arange(40)
    log_z = np.log(np.sum((2 * degree + 1) * scipy.special.spherical_in(degree, coupling) ** count))
    prior = {"spin": jg.Sphere(shape=(count,))}
    return unimodal("heisenberg_ring", log_likelihood, prior, log_z, dim=2 * count)


def rotation_ring(count=4, coupling=6.0):
    """Coupled rotations in a ring. Z follows from expanding one bond in SO(3)'s characters."""

    def log_likelihood(params):
        return coupling * jnp.sum(params["frame"] * jnp.roll(params["frame"], 1, axis=0))

    angle, log_weights = gauss_legendre(0, math.pi)
    haar = np.exp(log_weights) * (1 - np.cos(angle)) / math.pi
    size = 2 * np.arange(40) + 1
    characters = np.sin(size[:, None] * angle / 2) / np.sin(angle / 2)
    eigenvalues = characters @ (haar * np.exp(coupling * (1 + 2 * np.cos(angle)))) / size
    log_z = math.log(np.sum(size**2 * eigenvalues**count))
    prior = {"frame": jg.Rotation(shape=(count,))}
    return Problem("rotation_ring", log_likelihood, prior, log_z, dim=3 * count)


def _log_matrix_fisher_norm(first, second, third):
    """ln of the Haar mean of exp tr(diag(s) R), for s in falling order (Wood, 1993)."""

    def log_integrand(u):
        a, b = (first - second) * (1 - u) / 2, (first + second) * (1 + u) / 2
        return np.log(scipy.special.i0e(a) * scipy.special.i0e(b) / 2) + a + b + third * u

    return log_integral(log_integrand, -1, 1)


def attitude():
    """Wahba's (1965) problem: a half turn, far better known about two axes than the third."""
    strengths = np.array([200.0, 10.0, 2.0])
    half_turn = 2 * np.outer([2, 1, 2], [2, 1, 2]) / 9 - np.eye(3)

    def log_likelihood(params):
        return jnp.sum(half_turn * strengths * (params["frame"] - half_turn))

    log_z = _log_matrix_fisher_norm(*strengths) - strengths.sum()
    return unimodal("attitude", log_likelihood, {"frame": jg.Rotation()}, log_z, dim=3)


def twinned_crystal():
    """Four orientations of unequal weight, a half turn from one another."""
    signs = np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    log_weights = np.log([0.4, 0.3, 0.2, 0.1])

    def log_likelihood(params):
        return logsumexp(log_weights + 30 * (signs @ jnp.diagonal(params["frame"]) - 3))

    modes = log_weights + _log_matrix_fisher_norm(30, 30, 30) - 90
    return with_modes("twinned_crystal", log_likelihood, {"frame": jg.Rotation()}, modes, dim=3)


def _log_fisher_norm(size, kappa):
    """ln of the mean of exp(κ x₁) over unit vectors of `size` entries (Mardia & Jupp, 2000)."""
    order = size / 2 - 1
    log_bessel = math.log(scipy.special.ive(order, kappa)) + kappa
    return math.lgamma(size / 2) + order * math.log(2 / kappa) + log_bessel


def sphere9():
    """A tight von Mises-Fisher peak on the sphere of nine dimensions."""

    def log_likelihood(params):
        return 200 * (jnp.sum(params["direction"]) / math.sqrt(10) - 1)

    log_z = _log_fisher_norm(10, 200) - 200
    return unimodal("sphere9", log_likelihood, {"direction": jg.Sphere(9)}, log_z, dim=9)


def watson4():
    """Watson's (1965) axial density on the sphere of four dimensions: two antipodal modes."""

    def log_likelihood(params):
        return 50 * params["axis"][0] ** 2

    modes = [math.log(scipy.special.hyp1f1(0.5, 2.5, 50) / 2)] * 2
    return with_modes("watson4", log_likelihood, {"axis": jg.Sphere(4)}, modes, dim=4)


def directional_priors():
    """Von Mises and von Mises-Fisher priors that the data pull a long way round."""
    pole, pull = np.array([0.0, 0, 1]), np.array([24.0, 0, -18])

    def log_likelihood(params):
        return 20 * jnp.cos(params["angle"] + 0.3) + jnp.sum(pull * params["direction"])

    log_z = (
        _log_fisher_norm(2, abs(3 * np.exp(2j) + 20 * np.exp(-0.3j)))
        - _log_fisher_norm(2, 3)
        + _log_fisher_norm(3, np.linalg.norm(5 * pole + pull))
        - _log_fisher_norm(3, 5)
    )
    prior = {"angle": jg.VonMises(2.0, 3.0), "direction": jg.VonMisesFisher(pole, 5.0)}
    return unimodal("directional_priors", log_likelihood, prior, log_z, dim=3)


def custom_sphere():
    """A prior density of (1 + z) / 4π on the sphere, and a peak where that density vanishes."""

    def log_prob(direction):
        return jnp.log((1 + direction[2]) / (4 * math.pi))

    def draw(key):
        u, turn = jax.random.uniform(key, (2,))
        return jg.geometry.angles_to_vector(2 * math.pi * turn, jnp.arccos(2 * jnp.sqrt(u) - 1))

    def log_likelihood(params):
        return -20 * (1 + params["direction"][2])

    log_z = log_integral(lambda z: np.log((1 + z) / 2) - 20 * (1 + z), -1, 1)
    prior = {"direction": jg.Custom(log_prob, draw, like=jg.Sphere())}
    return unimodal("custom_sphere", log_likelihood, prior, log_z, dim=2)
