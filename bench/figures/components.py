"""Like components: new members of each family, and a count that is unknown."""

import numpy as np
import scipy

import jaxns_geo as jg
from bench import problems
from bench.cells import column, kept, miss, pulls, rms, runs, unflagged
from bench.figures.calibration import silent
from bench.manual import Block, count, number, table
from bench.problems.components import clusters_log_z

KINDS = ("tones3", "lines6", "sky5", "stars12", "means4")
MEMBERS = range(6000, 6010)  # nothing was tuned on these
SEEDS = 10
_LIKELY = 0.01


def _line(kind, rows):
    calls = column(rows, "calls")
    return (
        kind,
        rows[0]["dim"],
        f"{miss(rows):.3f}",
        f"{column(rows, 'log_z_err').max():.3f}",
        number(abs(pulls(rows)).max()),
        len(rows) - len(unflagged(rows)),
        f"{count(np.median(calls))}, {count(calls.max())}",
    )


@kept
def _by_count(seed, counts):
    problem = problems.get("unknown_count")
    key = problems.key_of(problem.name, seed)
    result = jg.sample(problem.log_likelihood, problem.prior, key=key, args=problem.args)
    return result.num_calls, [result.log_z_given({"clusters.count": k}) for k in counts]


def blocks():
    cells = {kind: [runs(f"{kind}_{member}", 1)[0] for member in MEMBERS] for kind in KINDS}
    header = "Family | Dim | RMS miss | Largest error | Worst pull | Flagged | Calls: median, most"
    lines = [_line(*item) for item in cells.items()]
    yield Block("components", table(header, lines), not silent(sum(cells.values(), [])))

    truths = clusters_log_z()
    counts = 1 + np.flatnonzero(scipy.special.softmax(truths) > _LIKELY)
    calls, found = zip(*(_by_count(seed, counts.tolist()) for seed in range(SEEDS)), strict=True)
    log_z, errors = np.transpose(found)
    misses = log_z - truths[counts - 1, None]
    figures = zip(
        truths[counts - 1], map(rms, misses), abs(misses).max(1), errors.mean(1), strict=True
    )
    lines = [(k, *(f"{x:.3f}" for x in each)) for k, each in zip(counts, figures, strict=True)]
    text = table("Count | True ln Z | RMS miss | Worst miss | Stated error", lines)
    text += f"\n\nThe runs took at most {count(max(calls))} calls."
    yield Block("unknown-count", text, bool(np.all(abs(misses) < 4 * errors)))
