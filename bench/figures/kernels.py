"""Each kernel, and the diffusive method, on its own: with no search to make up for it."""

from collections import Counter

from scipy.stats import gmean

import jaxns_geo as jg
from bench import problems
from bench.cells import column, miss, pulls, rms, runs, unflagged, warm_seconds
from bench.figures.calibration import FAR_OFF, coverage, silent
from bench.manual import Block, count, number, table
from jaxns_geo._nested.setup import prepare

NAMES = "lighthouse", "eggbox", "flower1", "attitude", "change_point", "cauchy5", "torus6", "toy1b"
MOST_DIMENSIONS = {"flow": 6, "friends": 6}
KERNELS = list(jg.kernels._NAMED)
SEEDS, SECONDS, SETTINGS = 10, 6, {"num_live": 512, "refine": False, "search": 0}
SPIKES = "eggbox", "flower1", "spike10", "spike10_moved", "spike20"


def _serves(kernel, problem):
    try:
        prepare(jg.Model(problem.log_likelihood, problem.prior, problem.args), 0, kernel=kernel)
    except ValueError:
        return False
    return problem.dim <= MOST_DIMENSIONS.get(kernel, problem.dim)


def _cells(kernel):
    names = [name for name in NAMES if _serves(kernel, problems.get(name))]
    return {name: runs(name, SEEDS, SECONDS, kernel=kernel, **SETTINGS) for name in names}


def _named(rows):
    return ", ".join(f"{n} of {name}" for name, n in Counter(column(rows, "problem")).items())


def _line(kernel, cells, usual):
    def over_usual(figure):
        return number(gmean([figure(rows) / figure(usual[name]) for name, rows in cells.items()]))

    rows = sum(cells.values(), [])
    flagged = [row for row in rows if not row["converged"]]
    ratios = map(over_usual, (lambda rows: column(rows, "calls").mean(), warm_seconds))
    counts = len(cells), len(rows), coverage(pulls(unflagged(rows)))
    return f'`"{kernel}"`', *counts, *ratios, _named(flagged), _named(silent(rows))


def _walkers(name):
    rows = runs(name, SEEDS, SECONDS, method="diffusive", refine=False, search=0)
    calls, stated = count(column(rows, "calls").mean()), rms(column(rows, "log_z_err"))
    return name, len(rows), calls, number(miss(rows)), number(stated)


def blocks():
    cells = {kernel: _cells(kernel) for kernel in KERNELS}
    lines = [_line(kernel, each, cells["auto"]) for kernel, each in cells.items()]
    header = "Kernel | Problems | Runs | Coverage | Calls | Warm time | Flagged"
    text = table(f"{header} | Over {FAR_OFF} errors off in silence", lines)
    yield Block("kernels", f"The problems are {', '.join(NAMES)}.\n\n{text}")
    header = "Problem | Seeds | Calls | RMS miss | Stated error"
    yield Block("diffusive", table(header, map(_walkers, SPIKES)))
