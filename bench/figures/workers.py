"""A slow external likelihood on one worker process and on several."""

import math
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor

import jaxns_geo as jg
from bench.cells import kept
from bench.manual import Block

PRIOR = {"x": jg.Uniform(0, 1), "y": jg.Uniform(0, 1)}
WIDTH = 0.1
TRUTH = math.log(math.pi * WIDTH**2)  # half of the peak lies outside the prior


def log_likelihood(params, seconds):
    """A Gaussian on the edge of the prior, after `seconds` of real work for the processor."""
    end = time.process_time() + seconds
    while time.process_time() < end:
        pass
    return -(params["x"] ** 2 + (params["y"] - 0.5) ** 2) / (2 * WIDTH**2)


@kept
def seconds_with(workers):
    def run(pool, seconds):
        fn = jg.external(log_likelihood, executor=pool)
        jg.sample(fn, PRIOR, key=0, args=(seconds,), num_live=80, refine=False, search=0)

    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        run(pool, 0.0)  # compiles, and starts the workers
        began = time.perf_counter()
        run(pool, 0.01)
        return time.perf_counter() - began


def blocks():
    gain = seconds_with(1) / seconds_with(2)
    yield Block(
        "workers", f"With calls of 10 ms, two worker processes are {gain:.1f} times as fast as one."
    )
