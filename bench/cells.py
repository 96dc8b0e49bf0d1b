"""A cell is one sampler on one problem, over some seeds. Most tables are made of cells."""

import functools
import json
import math
import os
import subprocess
import sys
import sysconfig

import jax
import numpy as np

from bench import environments, worker
from bench.environments import ROOT, WORKSPACE

_FILE = WORKSPACE / "measurements.jsonl"
_VARIABLES = {
    "JAX_ENABLE_X64": "1",
    "JAX_ENABLE_COMPILATION_CACHE": "0",
    # Some installers leave no bytecode, and Python's compiler would add seconds to each cold start.
    "PYTHONDONTWRITEBYTECODE": "",
    "PYTHONPYCACHEPREFIX": str(WORKSPACE / "bytecode"),
}
_recalled = {}


def recall():
    """From here on, a measurement that an earlier command made is not made again."""
    lines = _FILE.read_text().splitlines() if _FILE.exists() else []
    _recalled.update(map(json.loads, lines))


def kept(measure):
    """Keeps what a function of plain values returns, on disk."""

    @functools.wraps(measure)
    def once(*args, **kwargs):
        key = json.dumps([measure.__module__, measure.__name__, args, kwargs], sort_keys=True)
        if key not in _recalled:
            print(measure.__name__, *args, kwargs or "", file=sys.stderr, flush=True)
            line = json.dumps([key, measure(*args, **kwargs)], default=lambda x: x.tolist())
            WORKSPACE.mkdir(exist_ok=True)
            with _FILE.open("a") as file:
                print(line, file=file)
            _recalled.update([json.loads(line)])
        return _recalled[key]

    return once


@kept
def runs(problem, seeds, time_limit=math.inf, **settings):
    """Our runs, in this process. The limit is in seconds, from the end of the first."""
    found = list(worker.runs("jaxns-geo", problem, seeds, time_limit, settings, has_modes=True))
    jax.clear_caches()  # thousands of programs would exhaust the memory maps of a process
    return found


@kept
def timed_runs(sampler, problem, seeds, time_limit, goal=0.0, **settings):
    """In a fresh process with no compiled programs on disk. It is stopped at the limit."""
    packages = sysconfig.get_path("purelib")
    job = json.dumps([packages, sampler, problem, seeds, time_limit, settings, goal])
    command = [environments.interpreter(sampler), "-m", "bench.worker", job]
    options = {"cwd": ROOT, "env": os.environ | _VARIABLES, "capture_output": True}
    try:
        output = subprocess.run(command, timeout=time_limit, check=True, **options).stdout
    except subprocess.TimeoutExpired as expired:
        output = expired.stdout or b""
    except subprocess.CalledProcessError as error:
        if sampler == "jaxns-geo":
            error.add_note(error.stderr.decode(errors="replace")[-2000:])
            raise
        print(error.stderr.decode(errors="replace")[-2000:], file=sys.stderr)
        output = error.stdout  # a peer that fails keeps the answers that it gave
    # The last piece is empty, or was cut short.
    return [json.loads(line) for line in output.split(b"\n")[:-1] if line.startswith(b"{")]


def column(rows, name):
    return np.array([row[name] for row in rows])


def unflagged(rows):
    return [row for row in rows if row["converged"]]


def rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def pulls(rows, estimate="log_z"):
    """Each run's miss, over its stated error and that of the truth."""
    variance = column(rows, f"{estimate}_err") ** 2 + column(rows, "truth_err") ** 2
    if estimate != "log_z":
        # An error that was widened to cover the miss counts as it was, except after annealing.
        was_widened = column(rows, "corrected") & (column(rows, "dim") < 32)
        variance -= was_widened * (column(rows, estimate) - column(rows, "log_z")) ** 2
    return (column(rows, estimate) - column(rows, "truth")) / np.sqrt(variance)


def miss(rows, estimate="log_z"):
    return rms(column(rows, estimate) - column(rows, "truth"))


def warm_seconds(rows):
    return float(np.median(column(rows[1:] or rows, "seconds")))


def cost(rows, least_error=0.0):
    """Warm time × mean squared error. A single run is timed with its compiling."""
    return warm_seconds(rows) * max(miss(rows), least_error) ** 2
