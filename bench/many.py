"""`sample_many` against a loop over compiled BlackJAX runs: `python -m bench.many`.

Time buys error as 1/√t, so the speed-up at the same error is the ratio of time × mean squared
error. The least ratio, against BlackJAX's best setting, is the one to quote. Compilation is timed
apart.
"""

import argparse
import resource
import sys
import time
import warnings

import jax
import numpy as np

import jaxns_geo as jg
from bench.problems.problem import Problem
from bench.problems.survey import PRIOR, log_likelihood, simulate, true_log_z


def ours(data, **options):
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=jg.SamplingWarning):
        results = jg.sample_many(log_likelihood, PRIOR, key=0, args=(data,), **options)
    seconds = time.perf_counter() - began
    log_z, stated, converged = np.array([(r.log_z, r.log_z_err, r.converged) for r in results]).T
    return seconds, log_z - [true_log_z(each) for each in data], stated, converged


def blackjax(fits, **settings):
    """Seconds for each fit, and the errors, over seeds on the data set of median evidence."""
    from bench.peers.blackjax import prepare

    typical = sorted(simulate(101), key=true_log_z)[50]
    problem = Problem("survey", log_likelihood, PRIOR, true_log_z(typical), (typical,), dim=3)
    run = prepare(problem, **settings)
    run(0)
    began = time.perf_counter()
    log_z = np.array([run(seed).log_z for seed in range(fits)])
    return (time.perf_counter() - began) / fits, log_z - problem.log_z


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[1000, 10000])
    parser.add_argument("--peer-fits", type=int, default=100, help="0 leaves BlackJAX out")
    parser.add_argument("--peer-live", type=int, nargs="+", default=[200, 1000])
    parser.add_argument("--peer-sweeps", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--no-refine", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    refine = not options.no_refine
    print(f"First call, with compilation: {ours(simulate(2), refine=refine)[0]:.1f} s\n")
    print(
        "| fits | s | ms per fit | peak GB | bias | RMS error | RMS z | within 2σ | unconverged |"
    )
    print("|---" * 9 + "|")
    costs = []
    for size in sorted(options.sizes):
        seconds, errors, stated, converged = ours(simulate(size), refine=refine)
        costs.append(seconds / size * np.mean(errors**2))
        print(
            f"| {size:,} | {seconds:.1f} | {1000 * seconds / size:.1f} | {peak_gigabytes():.2f} "
            f"| {errors.mean():+.4f} | {_rms(errors):.4f} | {_rms(errors / stated):.2f} "
            f"| {np.mean(abs(errors) < 2 * stated):.1%} | {np.sum(converged == 0)} |",
            flush=True,
        )
    if not options.peer_fits:
        return
    print("\n| BlackJAX | ms per fit | RMS error | our speed-up at the same error |")
    print("|---" * 4 + "|")
    for num_live in options.peer_live:
        for sweeps in options.peer_sweeps:
            each, errors = blackjax(options.peer_fits, num_live=num_live, sweeps=sweeps)
            print(
                f"| {num_live} live, {sweeps} sweeps | {1000 * each:.1f} | {_rms(errors):.3f} "
                f"| {each * np.mean(errors**2) / costs[0]:.0f} |",
                flush=True,
            )


def _rms(values):
    return np.sqrt(np.mean(values**2))


if __name__ == "__main__":
    main()
