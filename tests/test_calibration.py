"""The short form of the long checks in `bench.calibrate`, `bench.posterior` and `bench.spoilt`."""

import math

import numpy as np
import pytest

from bench import calibrate, posterior, problems
from tests.support import SIGMAS

SEEDS = 4
NAMES = (*problems.SPEED, "xy_ring", "lighthouse", "turtles_two", "k2_24_b", "unequal_modes")


@pytest.mark.parametrize("name", NAMES)
def test_defaults_are_right_and_precise(name):
    rows = calibrate.measure(name, SEEDS, {})
    assert calibrate.column(rows, "converged").all()
    for estimate in ("log_z", "log_z_nested"):
        pulls = calibrate.pulls(rows, estimate)
        assert abs(pulls).max() < SIGMAS + 0.5  # the limit for one run, widened for forty
        # An error in the truth is shared by all runs, so it doesn't average away.
        if not rows[0]["truth_err"]:
            assert abs(pulls.mean()) < SIGMAS / math.sqrt(SEEDS)
    assert np.sqrt(np.mean(calibrate.column(rows, "log_z") ** 2)) < 0.02


def test_the_posterior_is_calibrated():
    assert min(posterior.p_values(40, search=0).values()) > 1e-4
