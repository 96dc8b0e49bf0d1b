"""Javid's (2019) experiments, with geometry on and off: `python -m bench.javid`.

Each posterior falls into pieces of equal weight: half peaks on the circle, quarter peaks on each
pair of the torus's angles, and petals on the flowers. The last row checks the default kernel on
six flowers, and the exit status is 1 if any run of it misses a petal or weighs them unevenly.
"""

import argparse
import itertools
import math
import sys
import warnings

import jax
import numpy as np

import jaxns_geo as jg
from bench import problems

EXPERIMENTS = (("circle", 50), ("torus6", 50), ("torus6", 500), ("flower1", 500), ("flower6", 500))
STEPS_PER_DIMENSION = 20  # the paper's chain length
FOUND = 0.25  # a piece is found if it has this much of its true weight
PETAL_LIVE, PETAL_RMS = 2048, 0.05

_HEADER = """\
| Problem | Live | Sampler | Error of ln Z | Stated | Fewest pieces found | RMS of weights \
| Acceptance | Calls | Converged |
|---|---|---|---|---|---|---|---|---|---|"""


def piece_weights(result):
    """The weight of each piece over its true weight."""
    weights = np.exp(result.log_weights)
    if "direction" in result.samples:
        x, y, _ = np.reshape(result.samples["direction"], (len(weights), -1, 3)).T
        labels, count = np.round(np.arctan2(y, x) / (math.tau / 8)).astype(int) % 8, 8
    else:
        labels = (math.pi < np.reshape(result.samples["angle"], (len(weights), -1)).T).astype(int)
        pairs = [2 * a + b for a, b in itertools.combinations(labels, 2)]
        labels, count = (pairs, 4) if pairs else (labels, 2)
    return count * np.concatenate([np.bincount(label, weights, count) for label in labels])


def report(name, num_live, label, seeds, **options):
    """Print one row of the table, and return the weights of the pieces, (seeds, pieces)."""
    problem = problems.get(name)
    options |= {"num_live": num_live, "progress": False}
    runs = [jg.sample(problem.log_likelihood, problem.prior, key=s, **options) for s in seeds]
    errors = np.array([run.log_z_nested - problem.log_z for run in runs])
    pieces = np.array([piece_weights(run) for run in runs])
    rms = np.sqrt(np.mean((pieces - 1) ** 2, axis=1))
    cells = (
        name,
        num_live,
        label,
        f"{errors.mean():+.2f} ± {errors.std(ddof=1):.2f}",
        f"{np.mean([run.log_z_nested_err for run in runs]):.2f}",
        f"{np.sum(pieces > FOUND, axis=1).min()} of {pieces.shape[1]}",
        f"{rms.mean():.1%} (worst {rms.max():.1%})",
        f"{np.mean([run.diagnostics['acceptance'] for run in runs]):.2f}",
        f"{np.mean([run.num_calls for run in runs]) / 1e3:,.0f}k",
        f"{sum(run.converged for run in runs)} of {len(runs)}",
    )
    print("|", " | ".join(map(str, cells)), "|", flush=True)
    return pieces


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    seeds = range(parser.parse_args(argv).seeds)
    if len(seeds) < 2:
        parser.error("--seeds must be at least 2, to show the scatter")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jg.SamplingWarning)
    print(_HEADER)
    for (name, num_live), geometry in itertools.product(EXPERIMENTS, (True, False)):
        num_steps = STEPS_PER_DIMENSION * problems.get(name).dim
        kernel = jg.kernels.Geometric(num_steps, geometry=geometry, widths="paper")
        label = "geometry on" if geometry else "geometry off"
        report(name, num_live, label, seeds, kernel=kernel, refine=False)
    report("flower6", 500, '`"geometric"`', seeds, kernel="geometric", refine=False)
    petals = report("flower6", PETAL_LIVE, "defaults", seeds)
    is_even = np.all(petals > FOUND) and np.all(np.mean((petals - 1) ** 2, axis=1) < PETAL_RMS**2)
    print(f"\nAll 48 petals within {PETAL_RMS:.0%} RMS in every default run: {is_even}")
    return int(not is_even)


if __name__ == "__main__":
    sys.exit(main())
