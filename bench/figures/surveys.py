"""From many fits, by way of a file, to their population. Each size has its own process."""

import json
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jax

import jaxns_geo as jg
from bench.cells import kept
from bench.environments import ROOT
from bench.manual import Block, machine, number, table
from bench.problems import population as problem
from bench.worker import peak_gigabytes

SIZES = 1000, 10_000
_REPEATS = 20
_MOST_GIGABYTES, _MOST_SHARE = 2, 1e-3


def _fitted(seen, **options):
    return jg.sample_many(problem.log_likelihood, problem.INTERIM, key=0, args=(seen,), **options)


def _measure(count, path):
    seen, seconds = problem.simulate(count), {}

    def timed(name, work):
        began = time.process_time()
        outcome = jax.block_until_ready(work())
        seconds[name] = time.process_time() - began
        return outcome

    _fitted(seen[:2], keep=256)  # compiling isn't timed
    batch = timed("fits", lambda: _fitted(seen))
    timed("save", lambda: batch.save(path))
    batch = timed("load", lambda: jg.load(path))
    population = jg.population(batch)

    def log_likelihood(params):
        return population(problem.normal(params))

    at = {"mean": problem.MEAN, "spread": problem.SPREAD}
    both = jax.jit(jax.value_and_grad(log_likelihood, has_aux=True))
    (value, extras), _ = timed("first", lambda: both(at))
    timed("gradients", lambda: [both(at) for _ in range(_REPEATS)])
    result = timed("posterior", lambda: jg.sample(log_likelihood, problem.HYPERPRIOR, key=0))
    log_z, moments = problem.posterior(seen)
    return seconds | {
        "gradient": seconds["gradients"] / _REPEATS,
        "megabytes": path.stat().st_size / 1e6,
        "gigabytes": peak_gigabytes(),
        "value": [float(value) - problem.exact(seen, **at), float(extras["variance"]) ** 0.5],
        "log_z": [result.log_z - log_z, result.log_z_err],
        "shift": max(abs(result.mean()[k] - mean) / std for k, (mean, std) in moments.items()),
        "converged": result.converged,
    }


@kept
def measured(count):
    command = [sys.executable, "-m", __name__, str(count)]
    return json.loads(subprocess.check_output(command, cwd=ROOT))


def _with_error(pair):
    return "{:.2f} ± {:.2f}".format(*pair)


def blocks():
    found = [measured(count) for count in SIZES]
    lines = {
        "Seconds for the fits": lambda x: number(x["fits"]),
        "Seconds to save and open them": lambda x: number(x["save"] + x["load"]),
        "Seconds for the population's first call": lambda x: number(x["first"]),
        "Milliseconds for a value and its gradient": lambda x: number(1000 * x["gradient"]),
        "The fits' time over that": lambda x: number(x["fits"] / x["gradient"]),
        "Seconds for the population's posterior": lambda x: number(x["posterior"]),
        "Megabytes in the file": lambda x: number(x["megabytes"]),
        "Peak gigabytes of the process": lambda x: number(x["gigabytes"]),
        "Miss of ln L at the true population": lambda x: _with_error(x["value"]),
        "Miss of the population's ln Z": lambda x: _with_error(x["log_z"]),
        "Worst miss of a posterior mean, in widths": lambda x: number(x["shift"], 1),
        "Converged": lambda x: "yes" if x["converged"] else "no",
    }
    header = " | ".join(["Objects", *(f"{count:,}" for count in SIZES)])
    rows = [(title, *map(cell, found)) for title, cell in lines.items()]
    passes = all(
        x["gigabytes"] < _MOST_GIGABYTES and x["gradient"] < _MOST_SHARE * x["fits"] for x in found
    )
    text = f"{table(header, rows)}\n\nThe times are CPU times, on {machine()}."
    yield Block("surveys", text, passes)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    with tempfile.TemporaryDirectory() as folder:
        print(json.dumps(_measure(int(sys.argv[1]), Path(folder, "batch.npz"))))
