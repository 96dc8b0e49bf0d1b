"""One sampler on one problem, in a process of its own.

It takes a job as JSON, and prints a line of JSON for each finding, so that whatever it found before
a time limit is kept.
"""

import contextlib
import importlib
import json
import resource
import sys
import time
from importlib import metadata

from bench.peers import SAMPLERS


def measure(job):
    """Yield the findings: the versions and the truth, and then each run."""
    # An interpreter named on the command line may lack the pure-Python packages that we import.
    sys.path.append(job["fallback_packages"])
    sampler = SAMPLERS[job["sampler"]]
    adapter = importlib.import_module(f"bench.peers.{sampler.adapter}")
    problem = _problem(job["problem"], job["eprv3"])
    versions = {name: _version(name) for name in (sampler.distribution, "jax", "numpy")}
    yield {"versions": versions, "truth": problem.log_z}

    start = time.perf_counter()
    run = adapter.prepare(problem, **job["settings"])
    for index, seed in enumerate(job["seeds"]):
        log_z, log_z_err, calls = map(float, run(seed))
        seconds = time.perf_counter() - start
        found = {"seed": seed, "seconds": seconds, "log_z": log_z, "log_z_err": log_z_err}
        yield {"run": {**found, "calls": calls}, "peak_rss_mb": _peak_rss_mb()}
        if index == 0:
            yield {"cold_seconds": time.time() - job["launched"]}
            if hasattr(adapter, "bare_time_per_call"):
                yield {"bare_seconds_per_call": adapter.bare_time_per_call(problem)}
        elif time.time() + seconds > job["launched"] + job["time_limit"]:
            return
        start = time.perf_counter()


def _problem(name, eprv3_folder):
    from bench import problems  # after the search path is complete

    if name.startswith("eprv3_"):
        _, data_set, planets = name.split("_")
        return problems.eprv3(eprv3_folder, int(data_set), int(planets))
    return problems.get(name)


def _version(distribution):
    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return "checkout"


def _peak_rss_mb():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


if __name__ == "__main__":
    channel = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):  # some peers print as they go
        for finding in measure(json.loads(sys.argv[1])):
            print(json.dumps(finding), file=channel, flush=True)
