"""`sample_many`, on many small fits of a direction and a concentration."""

import time

import numpy as np

import jaxns_geo as jg
from bench.cells import kept, rms
from bench.manual import Block, machine, number
from bench.problems.survey import PRIOR, log_likelihood, simulate, true_log_z

FITS = 300


@kept
def fitted(count):
    data, began = simulate(count), time.perf_counter()
    results = jg.sample_many(log_likelihood, PRIOR, key=0, args=(data,))
    seconds = time.perf_counter() - began
    log_z, stated, converged = np.array([(r.log_z, r.log_z_err, r.converged) for r in results]).T
    return seconds, log_z - [true_log_z(each) for each in data], stated, converged


def blocks():
    compiling, (seconds, misses, stated, converged) = fitted(2)[0], fitted(FITS)
    covered = np.mean(np.abs(misses) < 2 * np.array(stated))
    yield Block(
        "batches",
        f"After {number(compiling)} s of compiling, {FITS} fits take "
        f"{number(1000 * seconds / FITS)} ms each with their search, on {machine()}."
        "\nThe RMS miss of ln Z is "
        f"{number(rms(misses))}, {covered:.0%} are within two errors, and "
        f"{FITS - sum(converged):.0f} are flagged.",
    )
