"""The EPRV3 Evidence Challenge (Nelson et al. 2020), with defaults."""

import itertools

import numpy as np

from bench.cells import column, runs
from bench.manual import Block, count, machine, number, table

SEEDS, MOST_SECONDS = 2, 1200


def _row(planets, priors, data_set):
    name = f"eprv3_{data_set}_{planets}" + "_broad" * (priors == "broad")
    rows = runs(name, SEEDS, max_time=MOST_SECONDS)
    log_z, truth = column(rows, "log_z"), rows[0]["truth"]
    doubts = {
        row["warnings"][0].split(".")[0].split(":")[0] for row in rows if not row["converged"]
    }
    flagged = np.sum(~column(rows, "converged"))
    return (
        *(planets, priors if planets else "", data_set, f"{log_z.mean():.3f}"),
        f"{log_z.std(ddof=1):.3f}",
        f"{column(rows, 'log_z_err').mean():.3f}",
        "" if np.isnan(truth) else f"{abs(log_z - truth).max():.3f}",
        count(column(rows, "calls").mean()),
        number(column(rows, "seconds").mean()),
        f"{flagged} of {SEEDS}: {'; '.join(sorted(doubts))}" if flagged else "",
    )


def blocks():
    cases = itertools.product(range(4), ("narrow", "broad"), (1, 2, 3))
    rows = [_row(*case) for case in cases if case[:2] != (0, "broad")]
    header = "Planets | Periods | Set | Mean ln Z | Scatter | Stated error | Worst miss | Calls"
    method = f"{SEEDS} seeds each, with `max_time={MOST_SECONDS}`, on {machine()}."
    yield Block("eprv3", f"{method}\n\n{table(header + ' | Seconds | Flagged', rows)}")
