"""Likelihood calls, where they are what costs."""

from bench import environments
from bench.cells import column, miss, runs, timed_runs
from bench.manual import Block, count, number, table

NAMES = "torus6", "eprv3_1_1", "log_gamma10"
SEEDS, PEER_SECONDS = 5, 1200
# What nautilus's default of 10,000 effective samples implies. It states no error of its own.
PEER_ERROR = 0.01


def _line(name):
    (peer,) = timed_runs("nautilus", name, 1, PEER_SECONDS) or [None]
    error = round(peer["log_z_err"], 4) if peer else PEER_ERROR
    rows = runs(name, SEEDS, external=True, target_error=error)
    calls = column(rows, "calls").mean()
    ours = name, rows[0]["dim"], number(error), count(calls), number(miss(rows))
    if not peer:
        return *ours, f"over {PEER_SECONDS:,} s", "", ""
    return *ours, count(peer["calls"]), number(miss([peer])), f"{calls / peer['calls']:.2f}"


def blocks():
    header = "Problem | Dim | Error | Our calls | RMS miss | nautilus's calls | Miss | Ratio"
    method = f"Ours is {SEEDS} seeds, and {environments.release('nautilus')} is one."
    yield Block("calls", f"{table(header, map(_line, NAMES))}\n\n{method}")
