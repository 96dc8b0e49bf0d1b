import math
from unittest import mock

import numpy as np
import pytest

import jaxns_geo as jg
from jaxns_geo._model import identity
from jaxns_geo._model.target import Target
from tests.support import BOX_LOG_Z, PEAK, assert_right, peak, points_at, run_peak, warned


def test_runs_of_different_sizes_pool():
    results = [run_peak(key) for key in range(8)] + [run_peak(8, num_live=301, refine=False)]
    merged = jg.merge(results)
    assert_right(merged, BOX_LOG_Z)
    assert merged.log_z_err == pytest.approx(results[0].log_z_err / math.sqrt(8), rel=0.3)
    live = results[0].diagnostics["num_live"]
    shrunk = results[0].diagnostics["log_z_err_shrinkage"] * math.sqrt(live / (8 * live + 301))
    assert merged.diagnostics["log_z_err_shrinkage"] == pytest.approx(shrunk, rel=0.05)
    assert merged.num_calls == sum(result.num_calls for result in results)
    rows = slice(None, None, 5000)
    again = [peak({"x": x}, *PEAK) for x in merged.samples["x"][rows]]
    np.testing.assert_allclose(again, merged.log_likelihood[rows])


def test_runs_whose_probes_were_drawn_a_bit_apart_merge(monkeypatch):
    """Another device or release of JAX may draw them so."""
    first, draw = run_peak(), Target._draw

    def a_bit_apart(target, keys):
        points, calls = draw(target, keys)
        x = np.nextafter(points.position.astype(np.float32), np.inf).astype(float)
        return points_at(target, x), calls

    probe = identity.probe

    def probe_a_bit_apart(*inputs):
        with mock.patch.object(Target, "_draw", a_bit_apart):
            return probe(*inputs)

    monkeypatch.setattr(identity, "probe", probe_a_bit_apart)
    assert_right(jg.merge([first, run_peak(1)]), BOX_LOG_Z)


@pytest.mark.parametrize("dtype", [None, np.float32])
def test_a_lost_constant_is_another_model(dtype):
    def run(key, constant):
        prior = {"x": jg.Uniform(-1000, 1000)}
        return jg.sample(lambda p: constant - (p["x"] / 0.1) ** 2, prior, key=key, dtype=dtype)

    with pytest.raises(ValueError, match="another (likelihood|model)"):
        jg.merge([run(0, 0.0), run(1, 0.5)])


def test_runs_that_disagree_are_not_converged():
    def run(key, bump):
        def log_likelihood(params):  # no probe falls in the bump, and its program can't be read
            return bump * (abs(params["x"]) < 0.01) - (params["x"] / 0.01) ** 2

        return jg.sample(
            jg.external(log_likelihood, vectorized=True), {"x": jg.Uniform(-9, 9)}, key=key
        )

    assert not warned("disagree", lambda: jg.merge([run(0, 0.0), run(1, 1.0)])).converged


def test_what_merge_refuses():
    result = run_peak()
    with pytest.raises(ValueError, match="other data"):
        jg.merge([result, run_peak(1, (PEAK[0], 0.06))])
    with pytest.raises(ValueError, match="its own key"):
        jg.merge([result, run_peak(1), result])
    with pytest.raises(ValueError, match="empty"):
        jg.merge([])
