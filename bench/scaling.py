"""How time and memory grow with the dimension, live points, run length and named parameters.

    python -m bench.scaling

Each row is a fresh process with no compilation cache, on a Gaussian in a box, with defaults.
Memory is the peak of NumPy's and Python's allocations during a warm run, and the process's peak.
"""

import multiprocessing
import resource
import time
import tracemalloc
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp

import jaxns_geo as jg

CASES = [
    *({"dim": dim} for dim in (2, 10, 30, 100)),
    {"dim": 10, "num_live": 20_480},
    {"dim": 10, "width": 1e-12},
    *({"dim": dim, "width": 1.0, "named": True} for dim in (5, 100)),
]


def log_likelihood(params, width):
    return -jnp.sum((jnp.hstack(list(params.values())) / width) ** 2) / 2


def measure(dim, width=0.1, named=False, num_live=None):
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    prior = {"x": jg.Uniform(-1, 1, shape=dim)}
    if named:
        prior = {f"x{i}": jg.Uniform(-1, 1 + i / 1000) for i in range(dim)}

    def timed():
        began = time.perf_counter()
        result = jg.sample(log_likelihood, prior, key=0, args=(width,), num_live=num_live)
        return time.perf_counter() - began, result.diagnostics["iterations"], result.num_calls

    first, (warm, iterations, calls) = timed()[0], timed()
    resident = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    tracemalloc.start()
    warm = min(warm, timed()[0])
    allocated = tracemalloc.get_traced_memory()[1] / 1e6
    return (
        f"{iterations} | {calls / 1e3:,.0f}k | {first - warm:.1f} | {warm:.2f} "
        f"| {allocated:.0f} | {resident:.0f}"
    )


if __name__ == "__main__":
    print("| Case | Iterations | Calls | Compiling (s) | Warm (s) | Run (MB) | Process (MB) |")
    print("|---" * 7 + "|")
    for case in CASES:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            label = ", ".join(f"{name}={value}" for name, value in case.items())
            print(f"| {label} | {pool.submit(measure, **case).result()} |", flush=True)
