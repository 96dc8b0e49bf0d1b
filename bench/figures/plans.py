"""What the host has left to do with an accelerator's plan, beside a whole run with a CPU's."""

import jax
import numpy as np

from bench import problems
from bench.cells import kept
from bench.gpu.meter import metered
from bench.manual import Block, machine, number, table
from bench.peers import ours

NAMES, SEEDS = (*problems.SPEED, "k2_24_b", "eprv3_1_2"), 2


@kept
def timed(name, plan):
    """Of a warm run: all its seconds, those outside compiled programs, and its dispatches."""
    run, rows = ours.prepare(problems.get(name), plan=plan), []
    for seed in range(SEEDS):
        run(seed)  # each may give the mixture another form, which is compiled
        with metered() as meter:
            run(seed)
        rows.append((meter.in_all, meter.in_all - meter.in_programs, meter.dispatches))
    jax.clear_caches()
    return np.mean(rows, axis=0)


def _line(name):
    whole = timed(name, "cpu")[0]
    _, host, dispatches = timed(name, "accelerator")
    return name, *map(number, (whole, host, host / whole, dispatches))


def blocks():
    header = "Problem | A CPU's whole run (s) | An accelerator's host (s) | Ratio | Its dispatches"
    yield Block("plans", f"{table(header, map(_line, NAMES))}\n\nThese are on {machine()}.")
