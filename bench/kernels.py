"""Every kernel's calls, warm time and error against dimension, as a Markdown table.

    python -m bench.kernels
    python -m bench.kernels --kernels slice friends --problems shells --dims 5 10 --minutes 10

The error is that of plain nested sampling, without refinement, with the same live points for all.
Cells share the time in proportion to their dimension. If some run out of it, raise `--minutes`.
Compiled programs are kept, so a second invocation has more time for runs.
"""

import argparse
import itertools
import json
import math
import os
import subprocess
import sys
import time
import warnings
from statistics import fmean, median

from bench.speed.environments import ROOT, WORKSPACE

KERNELS = (
    "auto",
    "differential",
    "geometric",
    "slice",
    "hamiltonian",
    "mixture",
    "flow",
    "ellipsoids",
    "friends",
)
_COLUMNS = ("problem", "dim", "kernel", "runs", "calls", "warm (s)", "RMS error", "stated error")
_FAMILIES = ("gaussian", "shells")
_GRACE = 1.2  # a kernel may overrun its share of the time by this factor before it is stopped


def _sampler(kernel, dim, num_live):
    """`sample(family, **settings) -> result, truth`. The families share one compiled program."""
    import jax
    import numpy as np

    import jaxns_geo as jg
    from bench.problems import correlated, peaks

    problems = correlated.correlated(dim), peaks.shells(dim)

    def log_likelihood(params, index):
        return jax.lax.switch(index, [problem.log_likelihood for problem in problems], params)

    def sample(family, **settings):
        index = _FAMILIES.index(family)
        settings |= {"kernel": kernel, "num_live": num_live, "refine": False, "progress": False}
        result = jg.sample(
            log_likelihood, problems[index].prior, args=(np.int32(index),), **settings
        )
        return result, problems[index].log_z

    return sample


def _runs(sample, family, seeds, deadline):
    """A finding for each run that there is time for."""
    for seed in range(seeds):
        start = time.time()
        result, truth = sample(family, key=seed, max_time=max(deadline - start, 1e-3))
        ending, seconds = result.diagnostics["ending"], time.time() - start
        if ending == "max_time":
            return
        errors = {"error": result.log_z - truth, "stated": result.log_z_err}
        yield {"ending": ending, "seconds": seconds, "calls": result.num_calls, **errors}
        if ending != "converged" or time.time() + seconds > deadline:
            return


def findings(kernel, families, dims, num_live, seeds, deadline):
    """Yield (family, dim, finding) for every run of one kernel."""
    warnings.simplefilter("ignore", UserWarning)  # how each run ended is in the table
    for done, dim in enumerate(dims):
        sample, start = _sampler(kernel, dim, num_live), time.time()
        try:
            sample(families[0], key=0, max_calls=2 * num_live)  # compiles, and no more
        except ValueError as error:
            print(error, file=sys.stderr)
            yield from ((family, dim, {"ending": "refused"}) for family in families)
            continue
        compiling, later = time.time() - start, dims[done + 1 :]
        spare = max(deadline - time.time() - compiling * len(later), 0)
        share = max(spare * dim / (dim + sum(later)) / len(families), 0.3)
        for family in families:
            for finding in _runs(sample, family, seeds, time.time() + share):
                yield family, dim, finding


def _measure(job, limit):
    """One kernel's findings and whether it crashed, from a process that can be stopped."""
    command = [sys.executable, "-m", "bench.kernels", "--job", json.dumps(job)]
    cache = {"JAX_COMPILATION_CACHE_DIR": str(WORKSPACE / "kernels")}
    variables = cache | os.environ | {"JAX_ENABLE_X64": "1"}
    try:
        process = subprocess.run(
            command, cwd=ROOT, env=variables, stdout=subprocess.PIPE, timeout=limit
        )
        output, failed = process.stdout, process.returncode != 0
    except subprocess.TimeoutExpired as expired:
        output, failed = expired.stdout or b"", False
    return [json.loads(line) for line in output.split(b"\n")[:-1]], failed


def _figures(runs, failed):
    """The table's entries from "runs" onwards."""
    ending = runs[-1]["ending"] if runs else "failed" if failed else "out of time"
    if ending != "converged":
        return [ending, "", "", "", ""]
    return [
        str(len(runs)),
        f"{fmean(run['calls'] for run in runs):,.0f}",
        f"{median(run['seconds'] for run in runs):.3g}",
        f"{math.sqrt(fmean(run['error'] ** 2 for run in runs)):.2f}",
        f"{fmean(run['stated'] for run in runs):.2f}",
    ]


def main(argv=None):
    """Print the table. The exit status is 1 if a kernel crashed."""
    parser = argparse.ArgumentParser(
        "python -m bench.kernels",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    add = parser.add_argument
    add("--kernels", nargs="+", choices=KERNELS, default=KERNELS, metavar="NAME")
    add("--problems", nargs="+", choices=_FAMILIES, default=_FAMILIES)
    add("--dims", nargs="+", type=int, default=(2, 8, 32))
    add("--num-live", type=int, default=1024)
    add("--seeds", type=int, default=10, help="the most runs in a cell (default: 10)")
    add("--minutes", type=float, default=3.8, help="the limit on the whole (default: 3.8)")
    add("--job", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args(argv)
    if options.job:
        for finding in findings(*options.job):
            print(json.dumps(finding), flush=True)
        return 0
    if min(*options.dims, options.seeds, options.minutes) <= 0:
        parser.error("--dims, --seeds and --minutes must be positive")

    deadline, dims, measured = time.time() + 60 * options.minutes, sorted(options.dims), {}
    for done, kernel in enumerate(options.kernels):
        print(f"Measuring {kernel}", file=sys.stderr)
        left = max(deadline - time.time(), 0)
        share = left / (len(options.kernels) - done)
        job = [kernel, options.problems, dims, options.num_live, options.seeds, time.time() + share]
        measured[kernel] = _measure(job, min(_GRACE * share, left + 5))

    print("|", " | ".join(_COLUMNS), "|\n|" + "---|" * len(_COLUMNS))
    for family, dim, kernel in itertools.product(options.problems, dims, measured):
        found, failed = measured[kernel]
        row = _figures([run for *cell, run in found if cell == [family, dim]], failed)
        print("|", " | ".join([family, str(dim), f"`{kernel}`", *row]), "|")
    return int(any(failed for _, failed in measured.values()))


if __name__ == "__main__":
    sys.exit(main())
