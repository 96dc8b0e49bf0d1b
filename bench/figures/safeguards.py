"""What the default kernel's safeguards are worth: turn each off, and count the modes that are lost.

The runs have no search, and few live points, so
that losses are common enough to count.
"""

import math
from unittest import mock

import jaxns_geo as jg
from bench import problems
from bench.cells import kept
from bench.manual import Block, table
from jaxns_geo._density import students
from jaxns_geo.kernels import _fitted

SEEDS, SETTINGS = 120, {"num_live": 512, "refine": False, "search": 0}
OFF = {
    "none": (_fitted, {"_OUTLIER": _fitted._OUTLIER}),
    "more components for an outlier": (_fitted, {"_OUTLIER": math.inf}),
    "fitting the newly dead too": (_fitted, {"_DEAD_WEIGHT": 0.0}),
    "widening small components": (students, {"_PSEUDO_POINTS": 0}),
    "favouring light components": (students, {"_EVENNESS": 0.0}),
    "a floor on independent steps": (_fitted, {"_LEAST_INDEPENDENT": 0}),
    "a floor on local steps": (_fitted, {"_LEAST_SWEEPS": 0}),
}


@kept
def losses(title):
    problem, (module, values) = problems.get("unequal_modes"), OFF[title]
    model = problem.log_likelihood, problem.prior
    with mock.patch.multiple(module, **values):
        found = [jg.sample(*model, key=key, **SETTINGS).log_z for key in range(SEEDS)]
    return sum(log_z < problem.log_z - 1 for log_z in found)


def blocks():
    lines = [(title, losses(title)) for title in OFF]
    yield Block("safeguards", table(f"Turned off | Runs of {SEEDS} that lose it", lines))
