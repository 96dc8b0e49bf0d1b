"""What the search adds to runs that have one mode: `python -m bench.search_cost [PROBLEM ...]`.

Each first run has a process of its own, with no compiled programs on disk.
"""

import multiprocessing
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np

import jaxns_geo as jg
from bench import problems

NAMES = (
    "circle",
    "lighthouse",
    "attitude",
    "dirichlet6",
    "torus6",
    "sphere9",
    "student12",
    "corr16",
)


def measure(name, search):
    """The seconds of the first run and of a warm one, and the calls."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    problem, seconds = problems.get(name), []
    for key in range(4):
        began = time.perf_counter()
        model = problem.log_likelihood, problem.prior
        result = jg.sample(*model, key=key, args=problem.args, search=search)
        seconds.append(time.perf_counter() - began)
    return seconds[0], np.median(seconds[1:]), result.num_calls


def main():
    print("| With the search, over without | First run | Warm | Calls |\n|---|---|---|---|")
    context, rows = multiprocessing.get_context("spawn"), []
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for name in sys.argv[1:] or NAMES:
            rows.append(np.divide(*pool.map(measure, [name] * 2, [None, 0])))
            print(f"| {name} |", *(f"{ratio:.2f} |" for ratio in rows[-1]), flush=True)
    print("| geometric mean |", *(f"{ratio:.2f} |" for ratio in np.exp(np.log(rows).mean(axis=0))))


if __name__ == "__main__":
    main()
