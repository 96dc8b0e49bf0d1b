"""The densities of refinement must be exact, however well they fit."""

import math

import numpy as np
import pytest

import jaxns_geo as jg
from jaxns_geo._core.placement import placed
from jaxns_geo._core.random import lattices, raw_key
from jaxns_geo._density import factored, students
from jaxns_geo._density.mixture import Mixture
from jaxns_geo._density.spins import Spins
from tests.support import SIGMAS, setup_of

N = 4096


def fitted(prior, x):
    target = setup_of(lambda params: 0.0, prior).target
    weights = np.full(x.shape[1], 1 / x.shape[1])
    first = students.fit_one(target.space, x, weights)[0]
    with np.errstate(all="ignore"):
        inputs = x, np.zeros(len(weights)), weights, len(weights)
        return target, factored.fit(target.prior._box, raw_key(0), *inputs, first)


def assert_exact(target, density):
    """As E_q[π / q] = 1 shows, its draws follow its density, in NumPy and compiled."""
    mixture = Mixture(density)
    for is_device in (False, True):
        with np.errstate(all="ignore"):
            with placed(is_device):
                x = mixture.draw(raw_key(1), 16 * N, 256)
                log_prior, log_q = target.prior.log_density(x), mixture.log_density(x)
            inside = np.isfinite(log_prior)
            np.testing.assert_allclose(log_q[inside], mixture.log_density(x)[inside], atol=1e-4)
            ratios = np.exp(np.where(inside, log_prior - log_q, -np.inf))
        assert abs(ratios.mean() - 1) < SIGMAS * ratios.std() / math.sqrt(len(ratios)) < 0.1


def test_independent_groups_are_found_and_bounds_are_opened():
    rng = np.random.default_rng(0)
    u = rng.normal(size=N)
    curved = [u, 0.5 * u**2 + rng.normal(size=N)]
    x = np.array([*curved, rng.beta(0.5, 0.7, N), rng.exponential(size=N), rng.random(N)])
    prior = {
        "curved": jg.Normal(0, 0.7, shape=2),
        "edges": jg.Uniform(0, 1),
        "half": jg.TruncatedNormal(0, 1, 0, np.inf),
        "turn": jg.Circle(),
    }
    target, density = fitted(prior, x)
    assert [rows.tolist() for rows in density.rows] == [[0, 1], [2], [3], [4]]
    assert [bool(factor.opening) for factor in density.factors] == [False, True, True, False]
    assert_exact(target, density)


def test_small_integers_get_a_density_that_sums_to_one_and_holds_their_coupling():
    rng = np.random.default_rng(0)
    first = rng.integers(0, 3, N)
    values = np.array([first, np.where(rng.random(N) < 0.8, first, rng.integers(0, 3, N))])
    target, density = fitted({"k": jg.Integer(0, 3, shape=2)}, values + rng.random((2, N)))
    assert [type(factor) for factor in density.factors] == [Spins]
    cells = np.mgrid[:3, :3].reshape(2, -1) + 0.5
    chances = np.exp(density.log_density(cells)).reshape(3, 3)
    assert chances.sum() == pytest.approx(1)
    assert np.trace(chances) > 0.8  # the truth is 0.87, less the defensive share
    assert density.log_density(np.array([[3.5], [0.5]])) == -np.inf
    assert_exact(target, density)


def test_each_lattice_fills_every_stratum_once_and_its_points_are_uniform():
    u = np.asarray(lattices(raw_key(0), 5, 400, 64)).reshape(5, 400, 64)
    assert np.all(np.sort((64 * u).astype(int), axis=2) == np.arange(64))
    # One point of each set: those are independent, in all coordinates.
    pulls = np.corrcoef(u[:, :, 7])[np.triu_indices(5, 1)] * math.sqrt(400)
    assert np.all(abs(pulls) < SIGMAS)
    assert np.all(abs(u[:, :, 7].mean(axis=1) - 0.5) < SIGMAS / math.sqrt(12 * 400))


def test_a_poor_fit_gives_way_to_one_that_is_better_by_more_than_its_overfitting():
    points = factored._Points(None, None, np.full(100, 0.01), 100, None)
    for level in (0, 3, 20):  # of ln w. Overfitting adds 2 to it.
        latest = points.loss(np.full(100, level + 3.0), 0)
        fair, overfitted = (points.loss(np.full(100, level), count) for count in (100, 200))
        assert fair < latest < overfitted
