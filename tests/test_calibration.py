"""The short form of the long checks of `python -m bench calibration posterior`."""

import math

import pytest

from bench import cells, problems, worker
from bench.figures import posterior
from tests.support import SIGMAS, with_long

SEEDS = 4
NAMES = (*problems.SPEED, "xy_ring", "lighthouse", "turtles_two", "k2_24_b", "unequal_modes")
QUICK = "torus6", "eggbox", "shells10", "lighthouse", "unequal_modes"


@pytest.mark.parametrize("name", with_long(NAMES, QUICK))
def test_defaults_are_right_and_precise(name):
    rows = list(worker.runs("jaxns-geo", name, SEEDS, math.inf, {}))
    assert cells.column(rows, "converged").all()
    for estimate in ("log_z", "log_z_nested"):
        pulls = cells.pulls(rows, estimate)
        assert abs(pulls).max() < SIGMAS + 0.5  # the limit for one run, widened for forty
        # An error in the truth is shared by all runs, so it doesn't average away.
        if not rows[0]["truth_err"]:
            assert abs(pulls.mean()) < SIGMAS / math.sqrt(SEEDS)
    assert cells.miss(rows) < 0.02


@pytest.mark.long
def test_the_posterior_is_calibrated():
    assert min(posterior.p_values(40, search=0).values()) > 1e-4
