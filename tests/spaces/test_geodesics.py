"""Geodesic motion on spaces, and the angles that stand in for it when geometry is off."""

import numpy as np
import pytest

from jaxns_geo.spaces import Circle, Line, Product, Rotation, Sphere

SPACE = Product((Line(1), Circle(2), Sphere(1, 1), Sphere(2, 2), Sphere(1, 4), Rotation(1)))


def test_a_great_circle_runs_over_the_pole():
    sphere, (x, y, z) = Sphere(1, 2), np.eye(3)[:, None, :, None]
    np.testing.assert_allclose(
        sphere.geodesic(x, 0.75 * np.pi * z), (z - x) / np.sqrt(2), atol=1e-15
    )
    np.testing.assert_allclose(sphere.transport(x, np.pi / 2 * z, y + z), y - x, atol=1e-15)


def test_a_geodesic_can_be_retraced():
    points, steps = np.random.default_rng(0).normal(size=(2, SPACE.size, 20))
    x = SPACE.project(points)
    step = SPACE.tangent(x, steps)
    back = SPACE.geodesic(SPACE.geodesic(x, step), -SPACE.transport(x, step, step))
    np.testing.assert_allclose(back, x, atol=1e-12)
    np.testing.assert_allclose(SPACE.geodesic(x, 0 * step), x, atol=1e-15)


@pytest.mark.parametrize(("dim", "area"), [(1, 2 * np.pi), (2, 4 * np.pi), (3, 2 * np.pi**2)])
def test_the_box_of_angles_covers_the_sphere_once(dim, area):
    space, count = Product((Sphere(1, dim),)), 40_000
    box = np.random.default_rng(0).uniform(-1, 7, (dim, count))
    x, log_volume = space._from_box(box)
    volumes, inside = 8**dim * np.exp(log_volume), np.isfinite(log_volume)
    assert abs(volumes.mean() - area) < 4 * volumes.std() / np.sqrt(count)
    np.testing.assert_allclose(np.asarray(space._to_box(x))[:, inside], box[:, inside], atol=1e-9)
