"""Javid's (2019) experiments, with geometry on and off.

Each posterior falls into pieces of equal weight: half peaks on the circle, quarter peaks on each
pair of the torus's angles, and petals on the flowers. The last row checks the default kernel on
six flowers, and fails if any run of it misses a petal or weighs them unevenly.
"""

import itertools
import math

import numpy as np

import jaxns_geo as jg
from bench import problems
from bench.cells import kept
from bench.manual import Block, count, table

EXPERIMENTS = (("circle", 50), ("torus6", 50), ("torus6", 500), ("flower1", 500), ("flower6", 500))
STEPS_PER_DIMENSION = 20  # the paper's chain length
FOUND = 0.25  # a piece is found if it has this much of its true weight
PETAL_LIVE, PETAL_RMS = 2048, 0.05

SEEDS = 5
_HEADER = "Problem | Live | Sampler | Miss of ln Z | Stated | Fewest pieces found | RMS of weights"


def piece_weights(result):
    """The weight of each piece over its true weight."""
    weights = np.exp(result.log_weights)
    if "direction" in result.samples:
        x, y, _ = np.reshape(result.samples["direction"], (len(weights), -1, 3)).T
        labels, pieces = np.round(np.arctan2(y, x) / (math.tau / 8)).astype(int) % 8, 8
    else:
        labels = (math.pi < np.reshape(result.samples["angle"], (len(weights), -1)).T).astype(int)
        pairs = [2 * a + b for a, b in itertools.combinations(labels, 2)]
        labels, pieces = (pairs, 4) if pairs else (labels, 2)
    return pieces * np.concatenate([np.bincount(label, weights, pieces) for label in labels])


@kept
def experiment(name, num_live, geometry):
    """A row of the table, and whether the pieces are even. With no `geometry`, of the defaults."""
    problem, options, label = problems.get(name), {}, "the default kernel"
    if geometry is not None:
        kernel = jg.kernels.Geometric(STEPS_PER_DIMENSION * problem.dim, geometry, widths="paper")
        options = {"kernel": kernel, "refine": False, "search": 0}
        label = "geometry on" if geometry else "geometry off"
    model = problem.log_likelihood, problem.prior
    runs = [jg.sample(*model, key=key, num_live=num_live, **options) for key in range(SEEDS)]
    misses = np.array([run.log_z_nested - problem.log_z for run in runs])
    pieces = np.array([piece_weights(run) for run in runs])
    rms = np.sqrt(np.mean((pieces - 1) ** 2, axis=1))
    line = (
        *(name, num_live, label, f"{misses.mean():+.2f} ± {misses.std(ddof=1):.2f}"),
        f"{np.mean([run.log_z_nested_err for run in runs]):.2f}",
        f"{np.sum(pieces > FOUND, axis=1).min()} of {pieces.shape[1]}",
        f"{rms.mean():.0%}",
        count(np.mean([run.num_calls for run in runs])),
    )
    return line, np.all(pieces > FOUND) and np.all(rms < PETAL_RMS)


def blocks():
    cases = itertools.product(EXPERIMENTS, (True, False))
    lines = [experiment(*case, geometry)[0] for case, geometry in cases]
    last, is_even = experiment("flower6", PETAL_LIVE, None)
    yield Block("javid", table(f"{_HEADER} | Calls", [*lines, last]), is_even)
