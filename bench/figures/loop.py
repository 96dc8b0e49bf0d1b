"""Each safeguard of the loop, turned off in turn on a problem that needs it."""

import math
from unittest import mock

import numpy as np

import jaxns_geo as jg
from bench import problems
from bench.cells import kept
from bench.figures.calibration import FAR_OFF
from bench.manual import Block, table

SEEDS = 4
# Each has its problem, and the value that turns it off.
OFF = {
    "going on while peaks are seldom hit": ("grid10", "_discover.effort._ENOUGH_HITS", 0),
    "a limit to that": ("member3035", "_discover.effort.PATIENCE", math.inf),
    "short first steps": ("member3043", "_discover.climb._FIRST_STEP", 10.0),
    "the screen's long step": ("far_needle", "_discover.starts._LONG_STEP", 0.001),
    "the screen's short step": ("member3059", "_discover.starts._SHORT_STEP", 0.15),
    "leaps": ("member3034", "_discover.starts.leaps", lambda _, x, scale: x),
    "draws of the cores": ("spike20_brewer", "_discover.effort._CORE_DIM", 10**3),
    "landings": ("twisted_ridge", "_discover.census._MOST_LANDINGS", 0),
    "leaving covered summits alone": ("shells10", "_discover.effort.LOG_UNCOVERED", -math.inf),
    "telling a peak from a rough surface": (
        "table_row",
        "_discover.laplace._PEAK_POWERS",
        (-1, 1e9),
    ),
    "peaks as modes by themselves": ("grid10", "_run.labels._SEA", math.inf),
    "their samples' fall": ("twisted_ridge", "_run.labels._ISLAND_FALL", 0.0),
    "fitting again": ("edges", "_evidence.sampler._WORTH_A_FIT", math.inf),
}


@kept
def runs(name, safeguard=None):
    problem = problems.get(name)

    def run(seed):
        key = problems.key_of(name, seed)
        result = jg.sample(
            problem.log_likelihood, problem.prior, key=key, args=problem.args, max_calls=2e6
        )
        is_right = (
            result.converged and abs(result.log_z - problem.log_z) < FAR_OFF * result.log_z_err
        )
        is_counted = not problem.mode_log_z or len(result.modes) == len(problem.mode_log_z)
        return bool(is_right and is_counted), result.num_calls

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
