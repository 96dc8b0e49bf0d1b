"""A straightening is a bijection with a known Jacobian, and is no more complex than it need be."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from jaxns_geo._core.placement import placed
from jaxns_geo._core.random import raw_key
from jaxns_geo._density import regression, students
from jaxns_geo._density.mixture import Mixture, Patched
from jaxns_geo._density.straightening import Bent
from tests.support import SIGMAS, setup_of

N = 1024
LINES = {"x": jg.Uniform(-50, 50, shape=3)}
POSITIVE = {"x": jg.Uniform(0, 1000, shape=3)}
MIXED = {"a": jg.Uniform(0, 20), "b": jg.Uniform(-20, 0), "n": jg.Sphere(), "turn": jg.Circle()}


def box_of(prior):
    return setup_of(lambda params: 0.0, prior).target.prior._box


def fitted(prior, x, least_gain=0.4):
    with np.errstate(all="ignore"):
        return regression.fit(box_of(prior), x, np.ones(x.shape[1]), least_gain)


def parabola(u):
    return np.array([u[0], u[0] ** 2 + 1e-3 * u[1], u[0] ** 3 + 1e-2 * u[2]])


def product(u):
    return np.exp([u[0], u[1], -u[0] - u[1] + 1e-4 * u[2]])


def horn(u):
    return np.array([u[0], 0.01 * np.exp(u[0]) * u[1], u[0] ** 2 + 0.1 * u[2]])


def on_every_space(u):
    direction = np.array([0.2 * u[0], 0.05 * (u[0] ** 2 + u[3]), 1 + 0 * u[0]])
    lines = np.exp(0.5 * u[0]), -np.exp(0.1 * u[1] - 0.5 * u[0])
    turn = (0.02 * (u[0] ** 2 + u[2]) - 0.03) % 1  # across the seam
    return np.array([*lines, turn, *direction / np.linalg.norm(direction, axis=0)])


def normal(seed, dim=3):
    return np.random.default_rng(seed).normal(size=(dim, N))


def test_it_is_fitted_though_a_first_glance_would_see_too_few_points():
    x, weights = parabola(np.hstack([normal(0), normal(1)])), np.ones(2 * N)
    weights[20::2] = 1e-9
    with np.errstate(all="ignore"):
        assert regression.fit(box_of(LINES), x, weights, 0.4)


@pytest.mark.parametrize(
    ("prior", "shape"), [(LINES, parabola), (POSITIVE, product), (LINES, horn)]
)
def test_fresh_points_of_a_valley_become_standard_normal(prior, shape):
    """Its density at them is that which they were made with, to within a twentieth of a nat."""
    straightening, u = fitted(prior, shape(normal(0))), normal(1)
    z, log_jacobian = straightening.straight(shape(u))
    slopes = np.stack([(shape(u + 1e-6 * axis[:, None]) - shape(u)) / 1e-6 for axis in np.eye(3)])
    true = -(u**2).sum(axis=0) / 2 - np.linalg.slogdet(slopes.T)[1]
    assert np.median(abs(log_jacobian - (z**2).sum(axis=0) / 2 - true)) < 0.15
    assert np.mean(true - log_jacobian + (z**2).sum(axis=0) / 2) < 0.05
    assert straightening.sign.all() == (shape is product)


@pytest.mark.parametrize("dim", [2, 6, 20])
def test_a_gaussian_gets_none(dim):
    root = np.random.default_rng(1).normal(size=(dim, dim)) * np.geomspace(1e-3, 1, dim)
    assert fitted({"x": jg.Uniform(0, 100, shape=dim)}, 50 + root @ normal(0, dim)) is None


def test_it_comes_back_on_every_space_in_numpy_and_compiled():
    x = on_every_space(normal(0, 4))
    x[3:] += 0.01 * normal(1)
    x[3:] /= np.linalg.norm(x[3:], axis=0)
    straightening = fitted(MIXED, x)
    assert straightening.sign.ravel()[:2].tolist() == [1, -1]

    def there_and_back(straightening, x):
        z, log_jacobian = straightening.straight(x)
        return log_jacobian, *straightening.curved(z)

    with np.errstate(all="ignore"):
        found = there_and_back(straightening, x), jax.jit(there_and_back)(straightening, x)
    for log_jacobian, back, again in found:
        np.testing.assert_allclose(back, x, atol=1e-8)
        np.testing.assert_allclose(again, log_jacobian, atol=1e-7)


@pytest.mark.parametrize("shape", [product, horn])
def test_its_jacobian_is_that_of_its_derivatives(shape):
    x = shape(normal(0))
    straightening = fitted(POSITIVE if shape is product else LINES, x)
    slopes = jax.vmap(jax.jacfwd(lambda z: straightening.curved(z[:, None])[0][:, 0]))
    z, log_jacobian = straightening.straight(x[:, :16])
    log_volumes = jnp.linalg.slogdet(jax.jit(slopes)(z.T))[1]
    np.testing.assert_allclose(-log_volumes, log_jacobian, atol=1e-6)


@pytest.mark.parametrize("is_device", [False, True])
def test_a_patched_valley_has_the_density_that_it_is_drawn_with(is_device):
    """Either part, weighed by the whole, sums to one. They hardly overlap, so shares must agree."""

    def bent(x):
        straightening = fitted(LINES, x)
        z = straightening.straight(x)[0]
        return Bent(straightening, students.fit_one(straightening.lines, z, np.ones(N))[0])

    parts = bent(horn(normal(0))), bent(2 + parabola(normal(1)))
    mixture = Mixture(Patched(*parts))
    with np.errstate(all="ignore"), placed(is_device):
        x = mixture.draw(raw_key(0), 8 * N, 32)
        for part in parts:
            ratios = np.nan_to_num(np.exp(part.log_density(x) - mixture.log_density(x)))
            assert abs(ratios.mean() - 1) < SIGMAS * ratios.std() / math.sqrt(len(ratios)) < 0.1
