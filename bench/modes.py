"""Do local evidences cover the truth, and do problems with one mode report one?

python -m bench.modes [NAMES...] [--seeds N] [--kernel K] [--num-live N] [--faint] [--no-refine]
"""

import argparse
import warnings

import jax
import numpy as np

import jaxns_geo as jg
from bench import problems

HEADER = ("problem", "modes", "right count", "mean z", "rms z", "|z| < 2", "median error", "calls")


def scores(problem, result):
    """(error / stated error, stated error) of each mode, or None if their number is wrong.

    Modes are matched to the truth by rank, which flatters modes of equal evidence a little.
    """
    if len(result.modes) != len(problem.mode_log_z):
        return None
    errors = np.hypot([mode.log_z_err for mode in result.modes], problem.log_z_err)
    offsets = np.subtract([mode.log_z for mode in result.modes], problem.mode_log_z)
    return np.column_stack([offsets / errors, errors])


def row(problem, seeds, options):
    scored, calls = [], []
    for seed in range(seeds):
        arguments = problem.options | options | {"key": seed, "args": problem.args}
        result = jg.sample(problem.log_likelihood, problem.prior, **arguments)
        scored.append(scores(problem, result))
        calls.append(result.num_calls)
    right = [each for each in scored if each is not None]
    figures = ["-"] * 4
    if right:
        z, errors = np.concatenate(right).T
        figures = [f"{z.mean():+.2f}", f"{np.sqrt(np.mean(z**2)):.2f}"]
        figures += [f"{np.mean(abs(z) < 2):.0%}", f"{np.median(errors):.3f}"]
    counts = str(len(problem.mode_log_z)), f"{len(right)}/{seeds}"
    return problem.name, *counts, *figures, f"{np.mean(calls):,.0f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=problems.CALIBRATION + problems.REAL)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--kernel", default="auto")
    parser.add_argument("--num-live", type=int)
    parser.add_argument("--faint", dest="faint_modes", action="store_true")
    parser.add_argument("--no-refine", dest="refine", action="store_false")
    options = vars(parser.parse_args())
    names, seeds = options.pop("names"), options.pop("seeds")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jg.SamplingWarning)
    print("| " + " | ".join(HEADER) + " |\n" + "|---" * len(HEADER) + "|")
    for problem in map(problems.get, names):
        if problem.mode_log_z:
            print("| " + " | ".join(row(problem, seeds, options)) + " |", flush=True)


if __name__ == "__main__":
    main()
