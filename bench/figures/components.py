"""Like components: new members of each family, and a count that is unknown."""

import numpy as np
import scipy

import jaxns_geo as jg
from bench import problems
from bench.cells import kept, rms, runs
from bench.figures.calibration import silent
from bench.figures.valleys import ACCURACY, accuracy
from bench.manual import Block, count, table
from bench.problems.components import clusters_log_z

KINDS = ("tones3", "lines6", "sky5", "stars12", "means4")
MEMBERS = range(6000, 6010)  # nothing was tuned on these
SEEDS = 10
_LIKELY = 0.01


@kept
def _by_count(seed, counts):
    problem = problems.get("unknown_count")
    key = problems.key_of(problem.name, seed)
    result = jg.sample(problem.log_likelihood, problem.prior, key=key, args=problem.args)
    return result.num_calls, [result.log_z_given({"clusters.count": k}) for k in counts]


def blocks():
    cells = {kind: [runs(f"{kind}_{member}", 1)[0] for member in MEMBERS] for kind in KINDS}
    header = f"Family | {ACCURACY}"
    lines = [(kind, *accuracy(rows)) for kind, rows in cells.items()]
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
