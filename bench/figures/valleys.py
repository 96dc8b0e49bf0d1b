"""Thin, curved valleys: NIST's reference fits, and new members of a family of curve fits."""

import numpy as np

from bench import problems
from bench.cells import column, miss, pulls, runs, unflagged
from bench.figures.calibration import SUMMARY, silent, summary
from bench.manual import Block, count, number, table

SEEDS = 10
MEMBERS = range(6000, 6060)  # nothing was tuned on these
ACCURACY = "Dim | RMS miss | Largest error | Worst pull | Flagged | Calls: median, most"
_TOLERANCE, _MOST_CALLS = 0.05, 2e6


def accuracy(rows):
    calls = column(rows, "calls")
    return (
        rows[0]["dim"],
        f"{miss(rows):.3f}",
        f"{column(rows, 'log_z_err').max():.3f}",
        number(abs(pulls(rows)).max()),
        len(rows) - len(unflagged(rows)),
        f"{count(np.median(calls))}, {count(calls.max())}",
    )


def _line(title, rows):
    shortfalls = [row["best_fit_shortfall"] for row in rows if "best_fit_shortfall" in row]
    return title, *accuracy(rows), f"{max(0, *shortfalls):.3f}" if shortfalls else ""


def members():
    return [runs(f"valley{seed}", 1, max_calls=_MOST_CALLS)[0] for seed in MEMBERS]


def blocks():
    cells = {name: runs(name, SEEDS) for name in (*problems.NIST, "rosenbrock8", "latent_process")}
    cells |= {f"{x}, external": runs(x, SEEDS, external=True) for x in ("MGH10", "Bennett5")}
    header = f"Problem | {ACCURACY} | `best_fit` falls short by"
    lines = [_line(*item) for item in cells.items()]
    yield Block("valleys", table(header, lines), not silent(sum(cells.values(), [])))

    rows = members()
    right = [row for row in unflagged(rows) if abs(row["log_z"] - row["truth"]) < _TOLERANCE]
    figures = *summary(rows), len(right), count(np.median(column(rows, "calls")))
    header = f"{SUMMARY} | Right to {_TOLERANCE} | Median calls"
    yield Block("valley-family", table(header, [figures]), not silent(rows))
