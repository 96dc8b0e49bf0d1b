"""Each safeguard of the loop, turned off in turn on a problem that needs it."""

import math
from unittest import mock

import numpy as np

import jaxns_geo as jg
from bench import problems
from bench.cells import kept
from bench.figures.calibration import FAR_OFF
from bench.manual import Block, table
from jaxns_geo._discover.laplace import _reach

SEEDS = 12


def _always_peaked(falls, ladder):
    reach, is_peaked = _reach(falls, ladder)
    return reach, is_peaked | True


# Each has its problem, and the value that turns it off.
OFF = {
    "going on while peaks are seldom hit": ("grid10", "_discover.effort.MATTERS", math.inf),
    "a limit to that": ("toy1a, faint", "_discover.effort.PATIENCE", math.inf),
    "short first steps": ("member3043", "_discover.climb._FIRST_STEP", 10.0),
    "the screen's long step": ("far_needle", "_discover.starts._LONG_STEP", 0.001),
    "the screen's short step": ("poles", "_discover.starts._SHORT_STEP", 0.15),
    "leaps": ("member3034", "_discover.starts.leaps", lambda _, x, scale: x),
    "draws of the cores": ("spike20_brewer", "_discover.effort._CORE_DIM", 10**3),
    "landings": ("rosenbrock8, with an integer", "_discover.census._MOST_LANDINGS", 0),
    "leaving covered summits alone": ("shells10", "_discover.effort.LOG_UNCOVERED", -math.inf),
    "telling a peak from a ridge": ("shells10", "_discover.laplace._reach", _always_peaked),
    "peaks as modes by themselves": ("grid10", "_run.labels._SEA", math.inf),
    "their samples' fall": ("shells2", "_run.labels._ISLAND_FALL", 0.0),
    "fitting again": ("edges", "_evidence.sampler._WORTH_A_FIT", math.inf),
}


@kept
def runs(name, safeguard=None):
    name, _, variant = name.partition(", ")
    problem = problems.get(name)
    # With an integer, even one that does nothing, no valley is straightened.
    prior = problem.prior | ({"spare": jg.Integer(0, 2)} if variant == "with an integer" else {})
    options = {"args": problem.args, "faint_modes": variant == "faint", "max_calls": 2e6}

    def run(seed):
        key = problems.key_of(name, seed)
        result = jg.sample(problem.log_likelihood, prior, key=key, **options)
        is_right = abs(result.log_z - problem.log_z) < FAR_OFF * result.log_z_err
        is_counted = not problem.mode_log_z or len(result.modes) == len(problem.mode_log_z)
        is_counted &= "too many to tell apart" not in str(result)
        return bool(result.converged and is_right and is_counted), result.num_calls

    if not safeguard:
        return [run(seed) for seed in range(SEEDS)]
    with mock.patch(f"jaxns_geo.{OFF[safeguard][1]}", OFF[safeguard][2]):
        return [run(seed) for seed in range(SEEDS)]


def blocks():
    def line(safeguard):
        name = OFF[safeguard][0]
        (is_right, calls), (is_still_right, more) = (
            np.transpose(runs(name, x)) for x in (None, safeguard)
        )
        return (
            safeguard,
            name,
            np.sum(is_right == 0),
            np.sum((is_still_right == 0) | (more > 2 * calls)),
        )

    header = f"Safeguard | Problem | Runs of {SEEDS} that fail with it | Without it"
    yield Block("loop-safeguards", table(header, map(line, OFF)))
