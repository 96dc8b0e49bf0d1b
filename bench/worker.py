"""The runs of one cell. As a program, it prints a line of JSON as each ends."""

import contextlib
import importlib
import json
import resource
import sys
import time
import warnings

from bench.peers import SAMPLERS


def runs(sampler, name, seeds, time_limit, settings, goal=0.0, has_modes=False):
    """Yield a dict for each seed. The first one's seconds include compiling.

    It stops early once the stated error of their mean is under the `goal`.
    """
    from bench import problems  # once the search path is complete

    adapter = importlib.import_module(f"bench.peers.{SAMPLERS[sampler].adapter}")
    problem, began, deadline = problems.get(name), time.perf_counter(), None
    run = adapter.prepare(problem, **settings)
    variances = []
    for seed in range(seeds):
        log_z, log_z_err, calls, result = run(problems.key_of(name, seed))
        row = {"problem": name, "seconds": time.perf_counter() - began, "calls": int(calls)}
        row |= {"log_z": float(log_z), "log_z_err": float(log_z_err), "gigabytes": peak_gigabytes()}
        row |= {"truth": float(problem.log_z), "truth_err": problem.log_z_err, "dim": problem.dim}
        yield row | (adapter.details(problem, result, has_modes) if result else {})
        began = time.perf_counter()
        variances.append(log_z_err**2)
        is_precise = sum(variances) ** 0.5 / len(variances) < goal
        if is_precise or began > (deadline := deadline or began + time_limit):
            return


def peak_gigabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


if __name__ == "__main__":
    packages, *job = json.loads(sys.argv[1])
    sys.path.append(packages)  # a peer's environment may lack pure-Python packages that we import
    warnings.simplefilter("ignore")
    channel = sys.stdout
    with contextlib.redirect_stdout(sys.stderr):  # some peers print as they go
        for row in runs(*job):
            print(json.dumps(row), file=channel, flush=True)
