"""The earthquake's mechanism, against the textbook's formulae and a sum over a grid of angles."""

import runpy

import numpy as np
import pytest
from scipy import special

import jaxns_geo as jg
from bench.problems.real import example
from tests.support import SIGMAS, assert_right, assert_share


def normal_and_slip(strike, dip, rake):
    """Aki & Richards (2002), box 4.4."""
    angles = np.radians(np.broadcast_arrays(strike, dip, rake))
    (sin_s, sin_d, sin_r), (cos_s, cos_d, cos_r) = np.sin(angles), np.cos(angles)
    normal = [-sin_d * sin_s, sin_d * cos_s, -cos_d]
    slip = [
        cos_r * cos_s + cos_d * sin_r * sin_s,
        cos_r * sin_s - cos_d * sin_r * cos_s,
        -sin_r * sin_d,
    ]
    return np.stack(normal, axis=-1), np.stack(slip, axis=-1)


def log_masses(strike, dip, rake, rays, amplitudes):
    """Of cells of one cubic degree. The size and the noise are integrated out."""
    normal, slip = normal_and_slip(strike, dip, rake)
    pattern = 2 * (normal @ rays.T) * (slip @ rays.T)
    power, overlap, count = np.sum(pattern**2, axis=-1), pattern @ amplitudes, len(rays)
    sizes = np.geomspace(0.5, 2, 60)
    terms = [
        -count / 2 * np.log(amplitudes @ amplitudes - 2 * s * overlap + s * s * power)
        for s in sizes
    ]
    of_noise = special.gammaln(count / 2) - count / 2 * np.log(np.pi) - np.log(2 * np.log(1000))
    of_size = np.log(np.log(sizes[1] / sizes[0]) / np.log(100))
    # Haar's measure, for each of the four copies.
    cell = 4 * np.sin(np.radians(dip)) * np.radians(1) ** 3 / (8 * np.pi**2)
    return special.logsumexp(terms, axis=0) + of_noise + of_size + np.log(cell)


def test_it_is_one_mode_whose_strike_and_rake_are_right_across_their_seams():
    model = example("focal_mechanism")
    result = model.fit()
    steps = np.arange(-24, 25)
    axes = {"strike": 2 + steps, "dip": 57 + steps, "rake": -178 + steps}
    masses = log_masses(*np.meshgrid(*axes.values(), indexing="ij"), *model.args)
    assert_right(result, special.logsumexp(masses))
    assert len(result.modes) == 1
    shares, posterior = np.array([0.025, 0.5, 0.975]), special.softmax(masses)
    found = result.quantile(shares)
    for index, (name, centres) in enumerate(axes.items()):
        marginal = np.moveaxis(posterior, index, 0).sum(axis=(1, 2))
        below = np.interp(found[name][:, 0], centres + 0.5, np.cumsum(marginal))
        assert_share(below, shares, result.ess)
        miss = jg.geometry.circle_distance(found[name][1, 0], model.FAULT[name], 0, 360)
        assert miss < SIGMAS * np.ptp(found[name][:, 0]) / 4
    assert found["strike"][0, 0] < 0 < found["strike"][2, 0]
    assert found["rake"][0, 0] < -180 < found["rake"][2, 0]


@pytest.mark.long
def test_the_script_writes_its_table_and_figures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(example("focal_mechanism").__file__, run_name="__main__")
    written = {path.name for path in (tmp_path / "mechanism").iterdir()}
    assert written == {"table.tex", "plane.png", "axes.png", "beach_ball.png"}
