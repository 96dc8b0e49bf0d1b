"""The bands of a straight line through the origin, whose posterior is a known Gaussian."""

import functools
import runpy
import sys
from pathlib import Path

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxns_geo as jg
from bench.problems.real import example
from tests.support import SIGMAS

X, Y, NOISE = np.arange(4.0), np.array([0.1, 0.9, 2.2, 2.9]), 0.2
SLOPE, SPREAD = X @ Y / (X @ X), NOISE / np.sqrt(X @ X)
GRID = np.array([6.0, 1.0, 3.0])


def line(params, x):
    return params["slope"] * x


def numpy_line(params, x):
    return np.polyval([float(params["slope"]), 0], x)


@functools.cache
def fit():
    def log_likelihood(params):
        return -jnp.sum(((Y - line(params, X)) / NOISE) ** 2) / 2

    return jg.sample(log_likelihood, {"slope": jg.Uniform(-10, 10)}, key=0)


@pytest.fixture(autouse=True)
def closed_figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.mark.parametrize(("curve", "noise"), [(line, 0), (numpy_line, 0), (line, NOISE)])
def test_the_bands_are_the_true_quantiles(curve, noise):
    table = pd.DataFrame({"x": X, "y": Y})
    options = {"noise": lambda *_: noise} if noise else {}
    (ax,) = jg.plot.band(fit(), curve, GRID, data=(table.x, table.y, NOISE), **options).axes
    for shaded, share in zip(ax.collections, (0.95, 0.68), strict=False):
        corners, tail = shaded.get_paths()[0].vertices, (1 - share) / 2
        z = stats.norm.isf(tail)
        error = np.sqrt(tail * (1 - tail) / 2000) / stats.norm.pdf(z)  # of a sample's quantile
        for x in GRID:
            edges = (corners[corners[:, 0] == x, 1] - SLOPE * x) / np.hypot(SPREAD * x, noise)
            np.testing.assert_allclose([edges.min(), edges.max()], [-z, z], atol=SIGMAS * error)
    subject = "a new observation" if noise else "the curve"
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == [f"95% for {subject}", f"68% for {subject}", "median", "data"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": np.ones((2, 2))}, "x must be a vector"),
        ({"data": (X, Y[:2])}, "one length"),
        ({"data": pd.DataFrame({"x": X, "y": Y})}, r"\(x, y\)"),
        ({"curve": lambda params, x: x[:2]}, "one value for each x"),
        ({"curve": lambda params, x: jnp.log(x - 2)}, "isn't finite at x = 1"),
        ({"noise": 0.2}, "functions"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jg.plot.band(fit(), **{"curve": line, "x": GRID} | change)
    assert not plt.get_fignums()


def test_the_planet_example_draws_its_fit(tmp_path, monkeypatch):
    path = Path(example("k2_24").__file__)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [str(path.parent), *sys.path])
    runpy.run_path(str(path), run_name="__main__")
    assert plt.imread("k2_24.png").std() > 0
