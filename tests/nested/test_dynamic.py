import math

import numpy as np
import pytest

from tests.support import BOX_LOG_Z, PEAK, SIGMAS, assert_right, run_peak, warned


@pytest.mark.long
def test_target_ess_adds_points_to_the_posterior_without_bias():
    plain = run_peak(refine=False)
    results = [run_peak(key, target_ess=8000, refine=False) for key in range(12)]
    assert all(8000 <= result.ess < 10_000 for result in results)
    assert results[0].num_calls < plain.num_calls * 8000 / plain.ess
    pulls = [(r.log_z - BOX_LOG_Z) / r.log_z_err for r in results]
    pulls += [(r.mean()["x"][0] - PEAK[0][0]) / r.mean_err()["x"][0] for r in results]
    assert abs(np.mean(pulls)) < SIGMAS / math.sqrt(len(pulls))
    radius2 = [np.exp(r.log_weights) @ np.sum((r.samples["x"] - PEAK[0]) ** 2, 1) for r in results]
    assert abs(np.mean(radius2) / (2 * PEAK[1] ** 2) - 1) < SIGMAS / math.sqrt(12 * 8000)


@pytest.mark.parametrize(("refine", "target"), [(True, 0.0002), (False, 0.04)])
def test_target_error(refine, target):
    result = run_peak(target_error=target, refine=refine)
    assert_right(result, BOX_LOG_Z)
    assert 0.7 * target < result.log_z_err <= target


def test_a_target_yields_to_the_budget():
    result = warned("max_calls", lambda: run_peak(target_error=1e-5, max_calls=300_000))
    assert not result.converged and result.num_calls <= 300_000


def test_a_target_beyond_the_limits_is_given_up():
    assert not warned("target_ess", lambda: run_peak(target_ess=1e12)).converged
