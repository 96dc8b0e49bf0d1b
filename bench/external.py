"""A slow external likelihood on one worker process and on several: `python -m bench.external`."""

import argparse
import math
import multiprocessing
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import jaxns_geo as jg

PRIOR = {"x": jg.Uniform(0, 1), "y": jg.Uniform(0, 1)}
WIDTH = 0.1
TRUTH = math.log(math.pi * WIDTH**2)  # half of the peak lies outside the prior


def log_likelihood(params, seconds):
    """A Gaussian on the edge of the prior, after `seconds` of real work for the processor."""
    end = time.process_time() + seconds
    while time.process_time() < end:
        pass
    return -(params["x"] ** 2 + (params["y"] - 0.5) ** 2) / (2 * WIDTH**2)


def measure(workers, seconds, num_live):
    def run(pool, seconds):
        fn = jg.external(log_likelihood, executor=pool)
        return jg.sample(fn, PRIOR, key=0, args=(seconds,), num_live=num_live, refine=False)

    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        with warnings.catch_warnings(action="ignore"):
            run(pool, 0.0)  # compiles, and starts the workers
        began = time.perf_counter()
        result = run(pool, seconds)
        return time.perf_counter() - began, result


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--milliseconds", type=float, default=20.0, help="of one call")
    parser.add_argument("--workers", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--num-live", type=int, default=80)
    options = parser.parse_args()
    print(
        f"| workers | seconds | speed-up | calls | ln Z (true {TRUTH:.2f}) |\n" + "|---" * 5 + "|"
    )
    first = None
    for workers in options.workers:
        seconds, result = measure(workers, options.milliseconds / 1000, options.num_live)
        first = first or seconds
        print(
            f"| {workers} | {seconds:.1f} | {first / seconds:.2f} | {result.num_calls:,} "
            f"| {result.log_z:.2f} ± {result.log_z_err:.2f} |"
        )


if __name__ == "__main__":
    main()
