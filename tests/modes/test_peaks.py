"""Peaks among exact draws, so that no sampler is involved."""

import numpy as np
import pytest

from jaxns_geo._modes.neighbours import embed
from jaxns_geo._modes.peaks import distinct, find_peaks
from jaxns_geo.spaces import Circle, Integers, Line, Product, Rotation, Sphere

N = 2000


def unit(x):
    return x / np.linalg.norm(x, axis=1, keepdims=True)


def gaussians(rng, centres, widths, shares):
    centres, widths = np.array(centres, float), np.array(widths, float)
    truth = rng.choice(len(shares), N, p=shares)
    x = centres[truth] + widths[truth, None] * rng.normal(size=(N, centres.shape[1]))
    terms = -0.5 * np.sum((x[:, None] - centres) ** 2, 2) / widths**2
    terms += np.log(shares) - x.shape[1] * np.log(widths)
    return Line(x.shape[1]), x, np.logaddexp.reduce(terms, 1), truth


def seam(rng):
    offsets = rng.normal(size=(N, 3))
    return Circle(3), 0.01 * offsets % 1, -0.5 * np.sum(offsets**2, 1), None


def pole(rng):
    x = unit([0, 0, 1] + 0.01 * rng.normal(size=(N, 3)))
    return Sphere(1, 2), x, 1e4 * x[:, 2], None


def both_quaternions(rng):
    q = unit([1, 0, 0, 0] + 0.05 * rng.normal(size=(N, 4))) * rng.choice([-1, 1], (N, 1))
    return Rotation(1), q, 200 * q[:, 0] ** 2, None


def antipodes(rng):
    _, q, height, _ = both_quaternions(rng)
    return Sphere(1, 3), q, height, (q[:, 0] > 0).astype(int)


def thin_ring(rng):
    across = rng.normal(size=N)
    x = unit(rng.normal(size=(N, 2))) * (1 + 1e-5 * across[:, None])
    return Line(2), x, -0.5 * across**2, None


def funnel(rng):
    z = rng.normal(size=(N, 6))
    x = np.column_stack([2 * z[:, 0], z[:, 1:] * np.exp(z[:, :1])])
    return Line(6), x, -0.5 * np.sum(z**2, 1) - 5 * z[:, 0], None


def heavy_tails(rng):
    x = rng.standard_cauchy((N, 3))
    return Line(3), x, -np.sum(np.log1p(x**2), 1), None


def plateau(rng):
    return Line(2), rng.random((N, 2)), np.zeros(N), None


def two_plateaus(rng):
    truth = rng.integers(2, size=N)
    return Line(2), rng.random((N, 2)) + 1.5 * truth[:, None], np.zeros(N), truth


def neighbouring_integers(rng):
    k = rng.binomial(12, 0.5, N)
    return Integers(1), (k + rng.random(N))[:, None], np.log(np.bincount(k)[k]), None


def shoulder(rng):
    return *gaussians(rng, [[0, 0], [2.5, 0]], [1, 1], [0.5, 0.5])[:3], None


def close_and_unlike(rng):
    return gaussians(rng, [[0, 0], [0.158, 0], [1, 1]], [0.01, 0.03, 0.01], [0.1, 0.88, 0.02])


def tiny_units(rng):
    space, x, height, truth = gaussians(rng, [[0, 0, 0], [12, 0, 0]], [1, 1], [0.3, 0.7])
    return space, x * [1e-9, 1, 1e6] + [1, 0, 0], height, truth


def shells_in_100_dimensions(rng):
    across, truth = rng.normal(size=N), rng.integers(2, size=N)
    x = unit(rng.normal(size=(N, 100))) * (2 + 0.1 * across[:, None])
    x[:, 0] += 7 * truth
    return Line(100), x, -0.5 * across**2, truth


ONE = seam, pole, both_quaternions, thin_ring, funnel, heavy_tails, plateau, neighbouring_integers
SEVERAL = antipodes, two_plateaus, close_and_unlike, tiny_units, shells_in_100_dimensions


@pytest.mark.parametrize("shape", [*ONE, shoulder])
def test_one_peak(shape):
    for seed in range(3):
        space, x, height, _ = shape(np.random.default_rng(seed))
        assert find_peaks(Product((space,)), x, height) is None


@pytest.mark.parametrize("shape", SEVERAL)
def test_several_peaks(shape):
    space, x, height, truth = shape(np.random.default_rng(0))
    labels = find_peaks(Product((space,)), x, height).labels
    assert labels.max() == truth.max()
    named = np.array([np.bincount(truth[labels == c]).argmax() for c in range(labels.max() + 1)])
    assert np.mean(named[labels] == truth) > 0.995


@pytest.mark.parametrize("curved", [Circle(1), Sphere(1, 2), Rotation(1)], ids=repr)
def test_tails_that_bend_round_stay_with_their_peaks(curved):
    """Two funnels, narrow at the top and spread round the space below, lie eight widths apart."""
    for seed in range(4):
        rng = np.random.default_rng(seed)
        z, truth = rng.normal(size=(N, 2 + curved.dim)), rng.integers(2, size=N)
        offset = 0.2 * np.exp(z[:, :1]) * z[:, 2:]
        turned = unit(np.column_stack([np.ones(N), offset]))
        turned = offset / (2 * np.pi) % 1 if isinstance(curved, Circle) else turned
        x = np.column_stack([z[:, 0], z[:, 1] + 8 * truth, turned])
        height = -0.5 * np.sum(z**2, 1) - curved.dim * z[:, 0]
        labels = find_peaks(Product((Line(2), curved)), x, height).labels
        assert labels.max() == 1
        # Points that change sides must weigh less than the scatter of a peak's share.
        assert min(np.mean(labels == truth), np.mean(labels != truth)) < 0.5 / np.sqrt(N)


def test_embedding_is_the_spaces_own():
    space = Product((Line(2), Integers(1), Circle(2), Sphere(2, 2), Rotation(2)))
    x = np.random.default_rng(0).random((5, space.size))
    np.testing.assert_allclose(embed(space, x), space.embed(x.T).T, atol=1e-12)


def test_repeats_are_dropped():
    position = np.array([[1.0, 2], [1, 3], [1, 2], [0, 0]])
    assert distinct(position, np.arange(4)).tolist() == [0, 1, 3]
