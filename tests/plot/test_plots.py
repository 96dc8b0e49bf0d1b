"""What the plots draw, against distributions whose regions are known."""

import functools
import math
import re

import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from jaxns_geo._priors.base import Domain
from jaxns_geo.plot import _inputs, _maps, _scale, _sky, _smooth

matplotlib = pytest.importorskip("matplotlib")
matplotlib.use("agg")
plt = pytest.importorskip("matplotlib.pyplot")

NAMES = ["θ 1", "a/b", "$x_1$", "m*", "<b>", "=1+1", "$\\bad{$"]
AXIS, KAPPA = np.array([0.6, 0.0, 0.8]), 400


@pytest.fixture(autouse=True)
def closed_and_unchanged():
    before = dict(matplotlib.rcParams)
    yield
    plt.close("all")
    assert dict(matplotlib.rcParams) == before


def log_likelihood(params):
    seams = 30 * jnp.cos(params["$x_1$"]) + 5 * jnp.cos(params["a/b"])
    return seams + KAPPA * params["../$\\bad{$"] @ AXIS


@functools.cache
def result(key=0):
    prior = {name: jg.Uniform(0, 1) for name in NAMES}
    prior |= {"$x_1$": jg.Circle(), "a/b": jg.Circle(), "../$\\bad{$": jg.Sphere(), "held": 1.0}
    return jg.sample(log_likelihood, prior, key=key, refine=False)


def texts(fig):
    """What the figure says, once drawn, outside mathematics."""
    fig.canvas.draw()
    found = [text.get_text() for text in fig.findobj(matplotlib.text.Text)]
    return {t.replace(r"\$", "$") for t in found if not matplotlib.cbook.is_math_text(t)}


def test_names_stay_text():
    assert set(NAMES) <= texts(jg.plot.corner(result(), NAMES))
    assert {"$x_1$", "a/b"} <= texts(jg.plot.torus(result()))
    assert "../$\\bad{$" in texts(jg.plot.sphere(result()))
    assert {"$x_1$", "_b"} <= texts(jg.plot.run({"$x_1$": result(), "_b": result(1)}))


def test_a_peak_on_the_seam_is_one_peak_with_its_truth():
    fig = jg.plot.corner(
        result(), "$x_1$", truths={"$x_1$": math.tau - 0.1}, labels={"$x_1$": "$y$"}
    )
    (ax,) = fig.axes
    curve, truth = ax.lines
    x, y = curve.get_data()
    exact = np.exp(30 * (np.cos(x) - 1))
    assert np.ptp(x) < 2
    assert np.abs(y / y.sum() - exact / exact.sum()).sum() < 0.1
    assert truth.get_xdata()[0] == pytest.approx(-0.1)
    assert ax.get_xlabel() == "$y$"
    assert re.fullmatch(r"\$-?0\.0\d\^{\+0\.1\d}_{-0\.1\d}\$", ax.get_title())


def test_overlays_go_into_the_given_figure_and_axes():
    fig = plt.figure(figsize=(10, 5))
    left, right = fig.subfigures(1, 2)
    both, truths = [result(), result(1)], {"$x_1$": 0.0, "a/b": 0.0}
    assert jg.plot.corner(both, ["m*", "a/b"], fig=left) is fig
    assert jg.plot.torus([both[0], both[1].modes[0]], truths=truths, ax=right.add_subplot()) is fig
    assert len(fig.axes) == 4
    assert len(right.axes[0].collections) == 4  # a fill and an outline for each
    assert {"run 1", "run 2", "mode 1"} <= texts(fig)


def test_the_stated_area_is_that_of_a_fisher_distribution():
    fig = jg.plot.sphere(result(), levels=[0.9])
    area = float(re.search(r"90%: (\d+) deg²", " ".join(texts(fig)))[1])
    assert area == pytest.approx(math.tau * math.log(10) / KAPPA * _sky.SQUARE_DEGREES, rel=0.12)
    assert fig.axes[0].get_xlim()[1] < 0.5  # it has zoomed in


@pytest.mark.parametrize("width", [1e-5, 0.05])
def test_areas_of_two_opposite_peaks(width):
    side = np.random.default_rng(0).normal(size=(3000, 2)) * width
    points = _sky.unit(np.column_stack([side, np.tile([1, -1], 1500)]))
    area = _sky.Sky(points, np.ones(3000)).regions([0.9])[1][0] / _sky.SQUARE_DEGREES
    assert area == pytest.approx(2 * math.tau * math.log(10) * width**2, rel=0.12)


@pytest.mark.parametrize("view", [_maps.Whole(60), _maps.Patch(30, 80, 1.0)])
def test_maps_keep_area(view):
    corners = _maps.vectors(np.array([70, 71, 70]), np.array([50, 50, 51]))
    flat = np.column_stack(view.project(corners))
    true = np.linalg.norm(np.cross(*(corners[1:] - corners[0])))
    assert abs(np.linalg.det(flat[1:] - flat[0])) == pytest.approx(true, rel=0.02)
    x, y, nodes = view.mesh()
    np.testing.assert_allclose(view.project(nodes[50, 70]), (x[50, 70], y[50, 70]), atol=1e-9)


def test_weighted_contours_wrap_and_hold_their_mass():
    points = np.random.default_rng(0).random((2, 100_000))
    weights = np.exp(-np.sum(((points + 0.5) % 1 - 0.5) ** 2, axis=0) / (2 * 0.08**2))
    grid, heights = _smooth.density(points, weights / weights.sum(), [True, True], 96)
    (height,) = _smooth.thresholds(heights, weights, [0.9])
    assert np.mean(grid > height) == pytest.approx(math.tau * math.log(10) * 0.08**2, rel=0.05)


def test_directions_and_rotations_become_their_angles():
    rotation = pytest.importorskip("scipy.spatial.transform").Rotation
    entries = {
        "r": (rotation.from_euler("ZYX", [[0.3, -0.4, 2.0]]).as_matrix(), Domain("rotation")),
        "n": (np.asarray(jg.geometry.angles_to_vector([5.0], [1.0])), Domain("sphere")),
    }
    numbers = _inputs.as_numbers({k: _inputs.Entry(*e, (k,)) for k, e in entries.items()})
    expected = {"r yaw": 0.3, "r pitch": -0.4, "r roll": 2.0, "n azimuth": 5.0, "n polar": 1.0}
    assert {k: entry.values[0] for k, entry in numbers.items()} == pytest.approx(expected)


def test_axes_of_huge_and_tiny_numbers():
    assert _scale.Scale(1126259462.417, 1126259462.423).units == (1126259462.42, 0)
    assert _scale.Scale(1e-23, 9e-23).units == (0, -23)


def test_write_all_stays_in_its_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxns_geo.plot._corner._MOST_PARAMETERS", 2)
    paths = jg.plot._write_all(result(), tmp_path / "plots")
    assert {path.stem for path in paths} == {"run", "corner", "torus", "sphere__bad_"}
    assert sorted(paths) == sorted(tmp_path.rglob("*.png"))
    assert not plt.get_fignums()


@pytest.mark.parametrize(
    ("plot", "options", "words"),
    [
        (jg.plot.corner, {"names": ["nothing"]}, "no parameter named 'nothing'"),
        (jg.plot.corner, {"levels": [68]}, "between 0 and 1"),
        (jg.plot.corner, {"truths": {"nothing": 1}}, "not a parameter"),
        (jg.plot.corner, {"truths": {"m*": np.ones(2)}}, "shape"),
        (jg.plot.corner, {"labels": {"a/c": "c"}}, "labels has 'a/c'.*Did you mean 'a/b'"),
        (jg.plot.torus, {"labels": {"a/c": "c"}}, "labels has 'a/c'"),
        (jg.plot.sphere, {"labels": {"a/c": "c"}}, "labels has 'a/c'"),
        (jg.plot.torus, {"names": "a/b"}, "two angles"),
        (jg.plot.sphere, {"name": "m*"}, "no direction"),
    ],
)
def test_wrong_arguments(plot, options, words):
    with pytest.raises(ValueError, match=words):
        plot(result(), **options)
    assert not plt.get_fignums()
