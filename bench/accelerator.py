"""What width buys on this machine's default device: `python -m bench.accelerator`.

Run it once on the accelerator, and once with JAX_PLATFORMS=cpu to compare.
"""

import argparse
import time
import warnings

import jax
import numpy as np

import jaxns_geo as jg
from bench import problems
from bench.problems import survey


def timed(run, seeds):
    """Seconds of the first call, mean seconds of the later ones, and their results."""
    clock, results = [time.perf_counter()], []
    for seed in range(seeds + 1):
        results.append(run(seed))
        clock.append(time.perf_counter())
    return clock[1] - clock[0], (clock[-1] - clock[1]) / seeds, results[1:]


def report(name, num_live, first, warm, results, truths):
    errors = np.array([result.log_z for result in results]) - truths
    calls = np.mean([result.num_calls for result in results])
    print(
        f"| {name} | {num_live:,} | {first:.1f} | {warm:.3f} | {calls / warm / 1e6:.1f} "
        f"| {np.sqrt(np.mean(errors**2)):.4f} | {sum(bool(r.warnings) for r in results)} |",
        flush=True,
    )


def single(name, num_live, seeds):
    problem = problems.get(name)
    options = problem.options | {"args": problem.args, "num_live": num_live, "progress": False}
    first, warm, results = timed(
        lambda seed: jg.sample(problem.log_likelihood, problem.prior, key=seed, **options), seeds
    )
    report(name, num_live, first, warm, results, problem.log_z)


def batch(fits):
    data, model = survey.simulate(fits), (survey.log_likelihood, survey.PRIOR)
    first, warm, (results,) = timed(
        lambda seed: jg.sample_many(*model, key=seed, args=(data,), progress=False), 1
    )
    truths, num_live = [survey.true_log_z(d) for d in data], results[0].diagnostics["num_live"]
    report(f"each of {fits:,} small fits", num_live, first / fits, warm / fits, results, truths)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="*", default=list(problems.SPEED))
    parser.add_argument("--num-live", type=int, nargs="+", default=[1024, 8192, 65536])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--fits", type=int, default=1000, help="0 leaves sample_many out")
    parser.add_argument("--float32", action="store_true")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    warnings.simplefilter("ignore", jg.SamplingWarning)  # the table counts them

    bits = 32 if options.float32 else 64
    print(f"{jax.devices()[0].device_kind}, JAX {jax.__version__}, float{bits}\n")
    print("| problem | live | first run, s | warm run, s | million calls/s | RMS error | warned |")
    print("|---" * 7 + "|")
    for name in options.problems:
        for num_live in options.num_live:
            single(name, num_live, options.seeds)
    if options.fits:
        batch(options.fits)


if __name__ == "__main__":
    main()
