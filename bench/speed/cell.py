"""A cell of the benchmark, one sampler on one problem: how it is launched and summed up."""

import functools
import json
import math
import os
import platform
import subprocess
import sys
import sysconfig
import time
from statistics import fmean, median

from bench.speed.environments import ROOT, WORKSPACE

_VARIABLES = {
    "JAX_ENABLE_X64": "1",
    "JAX_ENABLE_COMPILATION_CACHE": "0",
    # Some installers leave no bytecode, and Python's compiler would add seconds to each cold start.
    "PYTHONDONTWRITEBYTECODE": "",
    "PYTHONPYCACHEPREFIX": str(WORKSPACE / "bytecode"),
}


@functools.cache
def warm_imports(python, sampler):
    """Import a sampler once, untimed, so that its first cell starts as its later ones do."""
    run_cell(python, sampler, {}, "torus6", seeds=(), time_limit=120)


def run_cell(python, sampler, settings, problem, seeds, time_limit, eprv3=None):
    """Run the seeds in a fresh process until they or the time run out, and return the record."""
    record = {
        "sampler": sampler,
        "settings": settings,
        "problem": problem,
        "time_limit": time_limit,
    }
    job = record | {
        "seeds": list(seeds),
        "eprv3": eprv3,
        "fallback_packages": sysconfig.get_path("purelib"),
        "launched": time.time(),
    }
    command = [python, "-m", "bench.speed.worker", json.dumps(job)]
    try:
        process = subprocess.run(
            command,
            cwd=ROOT,
            env=os.environ | _VARIABLES,
            capture_output=True,
            timeout=time_limit,
        )
        output, status = process.stdout, "failed" if process.returncode else "finished"
        if process.returncode:
            print(process.stderr.decode(errors="replace")[-2000:], file=sys.stderr)
    except subprocess.TimeoutExpired as expired:
        output, status = expired.stdout or b"", "timed out"

    machine = f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores"
    record |= {"status": status, "machine": machine, "runs": []}
    for line in output.split(b"\n")[:-1]:  # the last piece is empty, or was cut short
        if line.startswith(b"{"):
            finding = json.loads(line)
            if "run" in finding:
                record["runs"].append(finding.pop("run"))
            record |= finding
    return record | _summary(record)


def _summary(record):
    runs = record["runs"]
    if not runs:
        return {}
    warm = median(run["seconds"] for run in runs[1:] or runs)
    mean_square = fmean((run["log_z"] - record["truth"]) ** 2 for run in runs)
    return {
        "first_seconds": runs[0]["seconds"],
        "warm_seconds": warm,
        "rms_error": math.sqrt(mean_square),
        "stated_error": fmean(run["log_z_err"] for run in runs),
        "calls": fmean(run["calls"] for run in runs),
        "cost": warm * mean_square,
    }


def expected_cost(record):
    """The cost by which pilot runs are ranked.

    A few seeds can land close by luck, so the error is taken as no less than the stated one.
    """
    if len(record["runs"]) < 2 or not math.isfinite(record["cost"]):
        return math.inf
    return record["warm_seconds"] * max(record["rms_error"], record["stated_error"]) ** 2
