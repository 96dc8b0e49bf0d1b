"""In float32, each calibration problem must be right, warn or refuse: `python -m bench.float32`."""

import argparse
import sys
import warnings

import jax

import jaxns_geo as jg
from bench import problems

MOST_DIMENSIONS, WORST_SCORE = 20, 4.0


def verdict(problem, seed):
    try:
        options = problem.options | {"key": seed, "args": problem.args, "progress": False}
        result = jg.sample(problem.log_likelihood, problem.prior, **options)
    except ValueError as error:
        if "float32" not in str(error):
            raise
        return "refused"
    rounding = 1e-6 * max(abs(problem.log_z), 1)
    error = (result.log_z_err**2 + problem.log_z_err**2 + rounding**2) ** 0.5
    score = (result.log_z - problem.log_z) / error
    word = "warned" if result.warnings else "holds" if abs(score) < WORST_SCORE else "WRONG"
    return f"{word} ({score:+.1f}σ)"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=problems.CALIBRATION)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", False)
    warnings.simplefilter("ignore", jg.SamplingWarning)
    wrong = False
    for problem in map(problems.get, options.names):
        if problem.dim <= MOST_DIMENSIONS:
            line = ", ".join(verdict(problem, seed) for seed in range(options.seeds))
            print(f"{problem.name}: {line}", flush=True)
            wrong |= "WRONG" in line
    sys.exit(wrong)


if __name__ == "__main__":
    main()
