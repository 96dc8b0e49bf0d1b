"""How often modes are found, against the size of their basins, and whether the stated depth holds.

A mode counts as found if its samples hold at least half of its true evidence. BlackJAX is credited
with all the modes if its ln Z is within three errors of theirs, and otherwise with those whose sum
is nearest.
"""

import itertools

import numpy as np

import jaxns_geo as jg
from bench.cells import column, kept, timed_runs
from bench.figures.calibration import FAR_OFF, coverage
from bench.manual import Block, table
from bench.problems import family

MEMBERS = range(2000, 2120)  # the search was tuned on lower ones
PEER_MEMBERS, PEER_DIM, PEER_SECONDS = 12, 8, 120
_BASINS = {
    "under 10⁻⁴": (0, 1e-4),
    "10⁻⁴ to 10⁻³": (1e-4, 1e-3),
    "10⁻³ to 10⁻²": (1e-3, 1e-2),
    "over 10⁻²": (1e-2, 2),
}


@kept
def member(index):
    problem = family.member(index)
    result = jg.sample(family.log_likelihood, problem.prior, key=index, args=problem.args)
    owners = family.owners(result.samples, problem.args)
    shares = np.bincount(owners, np.exp(result.log_weights), family.MODES)
    return {
        "index": index,
        "dim": problem.dim,
        "is_spike": [False, problem.is_spike, False],
        "basins": problem.basins,
        "weights": problem.weights,
        "found": shares * np.exp(result.log_z - problem.log_z) > problem.weights / 2,
        "pull": (result.log_z - problem.log_z) / result.log_z_err,
        "converged": result.converged,
        "depth": [result.diagnostics["search"]["smallest_basin"]] * family.MODES,
    }


def _by_peer(row):
    (run,) = timed_runs("BlackJAX", f"member{row['index']}", 1, PEER_SECONDS)
    subsets = np.array(list(itertools.product([False, True], repeat=family.MODES))[1:])
    misses = abs(run["log_z"] - run["truth"] - np.log(subsets @ row["weights"]))
    return row | {"found": subsets[-1 if misses[-1] < 3 * run["log_z_err"] else misses.argmin()]}


def _counts(rows):
    found, basins, is_spike = (column(rows, name) for name in ("found", "basins", "is_spike"))
    groups = [~is_spike & (basins >= low) & (basins < high) for low, high in _BASINS.values()]
    return [f"{found[group].sum()} of {group.sum()}" for group in (*groups, is_spike)]


def blocks():
    rows = [member(index) for index in MEMBERS]
    some = [row for row in rows if row["dim"] <= PEER_DIM][:PEER_MEMBERS]
    columns = [*_BASINS, "a spike"], *map(_counts, (rows, some, list(map(_by_peer, some))))
    header = (
        f"Basin | Found, in {len(rows)} problems | In {len(some)} small ones | There, by BlackJAX"
    )
    found, converged = column(rows, "found"), column(rows, "converged")
    is_deep, is_whole = column(rows, "basins") > column(rows, "depth"), found.all(axis=1)
    pulls = column(rows, "pull")[is_whole & converged]
    yield Block(
        "lost-modes",
        f"{table(header, zip(*columns, strict=True))}\n\n"
        f"Of the modes above the stated depth, {found[is_deep].sum()} of {is_deep.sum()} were "
        f"found. **{np.sum(~is_whole & converged)} runs missed a mode with no warning**,\n"
        f"and {np.sum(~converged)} were flagged. In the others, the coverage of `log_z` is "
        f"{coverage(pulls)}, and {np.sum(abs(pulls) > FAR_OFF)} are four errors off.",
    )
