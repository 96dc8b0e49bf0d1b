"""Climbs reach the summit, on every space, with gradients and without."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from jaxns_geo._core.random import raw_key
from jaxns_geo._discover import curvature, starts
from jaxns_geo._discover.climb import FINE_GAIN, Starts, climb
from jaxns_geo._discover.surface import Surface
from jaxns_geo._nested.budget import Tally
from jaxns_geo._nested.meter import Meter
from tests.support import setup_of

TURN = np.linalg.qr(np.random.default_rng(0).normal(size=(5, 5)))[0]
WIDTHS = np.geomspace(1e-4, 0.3, 5)


def thin(p):
    return -jnp.sum((TURN @ (p["x"] - 0.2) / WIDTHS) ** 2) / 2


def curved(p):
    return 50 * (jnp.cos(p["angle"]) + p["n"][2] + jnp.trace(p["pose"]) - 5)


def cornered(p):
    """Its top is outside the box, and the best point inside is on one face."""
    x, y = p["x"]
    return -100 * ((x - 1.5) ** 2 + 10 * (y - x / 2) ** 2) + 25


def counted(p):
    return -((p["k"] - 37.0) ** 2) / 8 - 50 * (p["x"] - 0.3) ** 2


# Each likelihood is 0 at its best point.
MODELS = {
    "thin": (thin, {"x": jg.Uniform(-1, 1, shape=5)}),
    "curved": (curved, {"angle": jg.Circle(), "n": jg.Sphere(), "pose": jg.Rotation()}),
    "cornered": (cornered, {"x": jg.Uniform(-1, 1, shape=2)}),
    "counted": (counted, {"k": jg.Integer(0, 100), "x": jg.Uniform(-1, 1)}),
}


def prepared(name, gradient_width):
    setup = setup_of(*MODELS[name])
    meter = Meter(setup, Tally())
    x = Surface(setup.target, None).draw(raw_key(0), 64)
    surface = Surface(setup.target, x[:, :1], meter, gradient_width)
    return surface, Starts.at(x, starts.widths(surface.space, x), power=0, gain=FINE_GAIN)


@pytest.mark.parametrize(
    ("name", "gradient_width"),
    [(name, width) for name in MODELS for width in (0, 32) if not (width and name == "counted")],
)
def test_nearly_all_reach_the_top(name, gradient_width):
    with np.errstate(all="ignore"):
        ends = climb(*prepared(name, gradient_width))
    assert np.mean(ends.height > -0.2) >= 0.9 and ends.height.max() < 1e-6


def test_a_traced_climb_takes_the_same_way():
    surface, first = prepared("curved", 32)
    with np.errstate(all="ignore"):
        on_host = climb(surface, first)
    traced = jax.jit(lambda target, first: climb(Surface(target, surface.inside, None, 1), first))
    np.testing.assert_allclose(traced(surface.target, first).height, on_host.height, atol=1e-5)


def test_a_list_of_updates_takes_the_same_way_as_their_sum(monkeypatch):
    with np.errstate(all="ignore"):
        summed = climb(*prepared("curved", 32))
        monkeypatch.setattr(curvature, "MOST_DENSE", 0)
        listed = climb(*prepared("curved", 32))
    np.testing.assert_allclose(listed.height, summed.height, atol=1e-5)
    assert np.median(abs(listed.steps - summed.steps)) == 0
