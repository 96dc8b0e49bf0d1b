"""Every kernel's calls, warm time and error against dimension, as a Markdown table.

    python -m bench.kernels
    python -m bench.kernels --kernels slice friends --problems shells --dims 5 10 --minutes 10

The error is that of plain nested sampling, without refinement, with the same live points for all.
Cells share the time that is left. One that gets too few runs is shown as such: raise `--minutes`.
"""

import argparse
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
    "galilean",
    "mixture",
    "flow",
    "ellipsoids",
    "friends",
)
_COLUMNS = ("problem", "dim", "kernel", "runs", "calls", "warm (s)", "RMS error", "stated error")
_GRACE = 3  # a cell may overrun its share of the time by this factor before it is stopped


def _problem(family, dim):
    from bench import problems
    from bench.problems.correlated import correlated

    return correlated(dim) if family == "gaussian" else problems.get(f"shells{dim}")


def run_cell(kernel, family, dim, num_live, seeds, seconds):
    """Yield a finding for each run. The first run compiles, so at least two are made."""
    import jaxns_geo as jg

    warnings.simplefilter("ignore", jg.SamplingWarning)
    problem, warm = _problem(family, dim), 0.0
    settings = {"kernel": kernel, "num_live": num_live, "refine": False, "progress": False}
    for seed in range(seeds):
        start = time.perf_counter()
        try:
            result = jg.sample(
                problem.log_likelihood, problem.prior, key=seed, args=problem.args, **settings
            )
        except ValueError as error:
            print(error, file=sys.stderr)
            yield {"ending": "refused"}
            return
        taken = time.perf_counter() - start
        yield {
            "ending": result.diagnostics["ending"],
            "seconds": taken,
            "calls": result.num_calls,
            "error": result.log_z - problem.log_z,
            "stated": result.log_z_err,
        }
        warm += taken if seed else 0
        if result.diagnostics["ending"] != "converged" or warm > seconds:
            return


def _measure(job, limit):
    """The findings of a cell, from a process of its own so that it can be stopped."""
    command = [sys.executable, "-m", "bench.kernels", "--cell", json.dumps(job)]
    # Compilation is no part of the table, so it is kept for the next time.
    cache = {"JAX_COMPILATION_CACHE_DIR": str(WORKSPACE / "kernels")}
    variables = cache | os.environ | {"JAX_ENABLE_X64": "1"}
    try:
        process = subprocess.run(
            command, cwd=ROOT, env=variables, stdout=subprocess.PIPE, timeout=limit
        )
        if process.returncode:
            return [{"ending": "failed"}]
        output = process.stdout
    except subprocess.TimeoutExpired as expired:
        output = expired.stdout or b""
    return [json.loads(line) for line in output.split(b"\n")[:-1]]


def figures(runs):
    """The table's entries from "runs" onwards."""
    ending = runs[-1]["ending"] if runs else "out of time"
    if ending != "converged":
        return [ending, "", "", "", ""]
    return [
        str(len(runs)),
        f"{fmean(run['calls'] for run in runs):,.0f}",
        f"{median(run['seconds'] for run in runs[1:]):.3g}" if runs[1:] else "",
        f"{math.sqrt(fmean(run['error'] ** 2 for run in runs)):.2f}",
        f"{fmean(run['stated'] for run in runs):.2f}",
    ]


def main(argv=None):
    """Print the table, a row at a time. The exit status is 1 if a cell crashed."""
    parser = argparse.ArgumentParser(
        "python -m bench.kernels",
        description=__doc__,
        formatter_class=argparse.RawTextHelpFormatter,
    )
    add, families = parser.add_argument, ("gaussian", "shells")
    add("--kernels", nargs="+", choices=KERNELS, default=KERNELS, metavar="NAME")
    add("--problems", nargs="+", choices=families, default=families)
    add("--dims", nargs="+", type=int, default=(2, 8, 32))
    add("--num-live", type=int, default=1024)
    add("--seeds", type=int, default=10, help="the most runs in a cell (default: 10)")
    add("--minutes", type=float, default=3.8, help="the limit on the whole (default: 3.8)")
    add("--cell", type=json.loads, help=argparse.SUPPRESS)
    options = parser.parse_args(argv)
    if options.cell:
        for finding in run_cell(*options.cell):
            print(json.dumps(finding), flush=True)
        return 0

    cells = [(k, p, d) for d in options.dims for p in options.problems for k in options.kernels]
    deadline, any_failed = time.monotonic() + 60 * options.minutes, False
    print("|", " | ".join(_COLUMNS), "|\n|" + "---|" * len(_COLUMNS))
    for done, (kernel, family, dim) in enumerate(cells):
        left = max(deadline - time.monotonic(), 0)
        share = left / (len(cells) - done)
        job = [kernel, family, dim, options.num_live, options.seeds, share / 4]
        row = figures(_measure(job, min(_GRACE * share, left)) if left else [])
        any_failed |= row[0] == "failed"
        print("|", " | ".join([family, str(dim), f"`{kernel}`", *row]), "|", flush=True)
    return int(any_failed)


if __name__ == "__main__":
    sys.exit(main())
