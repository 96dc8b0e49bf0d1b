"""A rotation with four modes: its angles, its axes, and plots of each mode."""

import functools
import math
import re

import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from scipy.spatial.transform import Rotation

import jaxns_geo as jg
from jaxns_geo.plot import _sky

plt = pytest.importorskip("matplotlib.pyplot")

POSES = Rotation.from_euler("ZYX", [40, -20, 70], degrees=True) * Rotation.create_group("D2")
WEIGHTS, KAPPA = np.array([0.4, 0.3, 0.2, 0.1]), 200


@pytest.fixture(autouse=True)
def closed():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def log_likelihood(params):
    closeness = jnp.sum(params["pose"][None] * POSES.as_matrix(), axis=(1, 2))
    return logsumexp(KAPPA * closeness + np.log(WEIGHTS))


@functools.cache
def fit():
    options = {
        "derived": lambda p: {"spine": p["pose"][:, 0]},
        "derived_spaces": {"spine": jg.Axis()},
    }
    return jg.sample(log_likelihood, {"pose": jg.Rotation()}, key=0, **options)


def legend(figure):
    figure.canvas.draw()
    (box,) = figure.legends or filter(None, (ax.get_legend() for ax in figure.axes))
    return [text.get_text() for text in box.get_texts()]


def test_each_mode_is_reported_in_angles():
    rows = re.findall(r"^\d .*yaw (\S+)°, pitch (\S+)°, roll (\S+)°", str(fit()), re.MULTILINE)
    np.testing.assert_allclose(np.array(rows, float), POSES.as_euler("ZYX", degrees=True), atol=0.5)
    assert re.search(r"pose & mean yaw \$\S+\$, .* within \$5\.\d\^", fit().modes[1].to_latex())


def test_the_axes_of_a_rotation_and_of_a_mode():
    # Each axis has a Fisher density, whose concentration is twice the rotation's.
    area = math.tau * math.log(10) / (2 * KAPPA) * _sky.SQUARE_DEGREES
    figure = jg.plot.sphere(fit().modes[0], levels=[0.9], labels={"pose": "$R$"})
    assert [text.splitlines()[0] for text in legend(figure)] == ["$R$ x", "$R$ y", "$R$ z"]
    areas = [float(re.search(r"(\d+) deg²", text)[1]) for text in legend(figure)]
    assert areas == pytest.approx([area] * 3, rel=0.15)
    # The modes put it at both ends of one line, which as an axis are one place.
    figure = jg.plot.sphere(
        fit(), "spine", levels=[0.9], truths={"spine": POSES[1].apply([1, 0, 0])}
    )
    assert float(re.search(r"(\d+) deg²", legend(figure)[0])[1]) == pytest.approx(area, rel=0.15)
    assert figure.axes[0].get_xlim()[1] < 0.5  # it has zoomed in


def test_a_truth_takes_the_copy_of_the_samples():
    for sign in (1, -1):
        figure = jg.plot.corner(
            fit(), "spine polar", truths={"spine": sign * POSES[0].apply([1, 0, 0])}
        )
        curve, truth = figure.axes[0].lines
        peak = curve.get_xdata()[curve.get_ydata().argmax()]
        assert truth.get_xdata()[0] == pytest.approx(peak, abs=0.02)


def test_every_plot_takes_a_mode():
    first, second = fit().modes[:2]
    title = jg.plot.corner(first, "pose yaw").axes[0].get_title()
    assert float(re.match(r"\$([\d.]+)", title)[1]) == pytest.approx(math.radians(40), abs=0.01)
    assert legend(jg.plot.corner([first, second], "pose pitch")) == ["mode 1", "mode 2"]
    band = jg.plot.band(second, lambda p, x: p["pose"][0, 2] * x, np.arange(2.0))
    assert band.axes[0].lines[0].get_ydata()[1] == pytest.approx(
        POSES[1].as_matrix()[0, 2], abs=0.01
    )
    whole, part = (line.get_ydata() for line in jg.plot.run([fit(), first]).axes[1].lines)
    assert np.all(part <= whole + 1e-12) and 0.2 < part.sum() / whole.sum() < 0.6
