"""Centred hierarchies of several families, on weak, strong and mixed data."""

import numpy as np

from bench.cells import column, miss, pulls, runs, unflagged
from bench.figures.calibration import silent
from bench.manual import Block, count, table
from bench.problems.hierarchies import FAMILIES

SEEDS = {10: range(9, 15), 50: range(15, 18)}  # by the number of groups. None was tuned on.
_MOST_CALLS = 10**7


def members(family, groups):
    return [runs(f"{family}{groups}_{s}", 1, max_calls=_MOST_CALLS)[0] for s in SEEDS[groups]]


def _entries(rows):
    trusted = unflagged(rows)
    errors = (f"{miss(trusted):.3f}", f"{abs(pulls(trusted)).max():.1f}") if trusted else ("", "")
    flagged = f"{len(rows) - len(trusted)} of {len(rows)}"
    return *errors, flagged, count(np.median(column(rows, "calls")))


def blocks():
    cells = {family: [members(family, groups) for groups in SEEDS] for family in FAMILIES}
    lines = [(family, *sum(map(_entries, each), ())) for family, each in cells.items()]
    titles = (f"{groups} groups: RMS miss | Worst pull | Flagged | Calls" for groups in SEEDS)
    rows = [row for each in cells.values() for some in each for row in some]
    yield Block("hierarchies", table(" | ".join(["Family", *titles]), lines), not silent(rows))
