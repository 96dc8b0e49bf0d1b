"""Time to a given error, and to a first answer, beside BlackJAX: the quickest peer, once warm."""

import math

import numpy as np
from scipy.stats import gmean

from bench import environments, problems
from bench.cells import column, cost, miss, rms, timed_runs, warm_seconds
from bench.manual import PICTURES, Block, count, machine, number, table

NAMES, SEEDS, SECONDS = (*problems.SPEED, "rosenbrock2"), 20, 25
OURS = {"jaxns-geo": {}, "jaxns-geo, `refine=False`": {"refine": False}}
# BlackJAX has no defaults. One of these two was its best of five settings on each problem.
PEERS = {
    "BlackJAX, `nss`": {"sweeps": 1},
    "BlackJAX, `nsswig`": {"variant": "nsswig", "sweeps": 2},
}
_HEADER = "Problem | Sampler | Seeds | First (s) | Warm (s) | RMS miss | Stated | Calls | Cost"
_COLUMNS = f"{' | '.join(NAMES)} | Geometric mean"


def _cell(label, name, settings):
    seconds = SECONDS * (2 if label in PEERS else 1)  # a peer's first run takes longer
    return timed_runs(label.split(",")[0], name, SEEDS, seconds, **settings)


def _cost(rows):
    return cost(rows) if len(rows) > 1 else math.nan


def _line(name, label, rows):
    if not rows:
        return name, label, 0, *[""] * 6
    times = number(rows[0]["seconds"]), number(warm_seconds(rows)) if len(rows) > 1 else ""
    errors = number(miss(rows)), number(rms(column(rows, "log_z_err")))
    calls = count(column(rows, "calls").mean())
    return name, label, len(rows), *times, *errors, calls, number(_cost(rows))


def _ratios(title, values):
    return title, *map(number, values), number(gmean(values))


def blocks():
    cells = {(n, k): _cell(k, n, each) for n in NAMES for k, each in (OURS | PEERS).items()}
    yield _beside_blackjax(cells)
    yield Block("speed-cells", table(_HEADER, [_line(*key, rows) for key, rows in cells.items()]))
    _draw(cells)
    yield _cost_of_the_search([cells[name, "jaxns-geo"] for name in NAMES])


def _beside_blackjax(cells):
    best = np.array([np.nanmin([_cost(cells[n, k]) for k in PEERS]) for n in NAMES])
    gains = [best / [_cost(cells[n, k]) for n in NAMES] for k in OURS]
    first = np.array([min(cells[n, k][0]["seconds"] for k in PEERS if cells[n, k]) for n in NAMES])
    own = np.array([cells[n, "jaxns-geo"][0]["seconds"] for n in NAMES])
    edited = [warm_seconds(timed_runs("jaxns-geo", n, 3, SECONDS, edits=True)) for n in NAMES]
    warm = [min(warm_seconds(cells[n, k]) for k in PEERS if cells[n, k]) for n in NAMES]
    lines = [
        _ratios("cost, with defaults", gains[0]),
        _ratios("cost, with `refine=False`", gains[1]),
        _ratios("time to the first answer", first / own),
        _ratios("time to an answer after an edit", first / edited),
        _ratios("warm time", np.divide(warm, [warm_seconds(cells[n, "jaxns-geo"]) for n in NAMES])),
    ]
    release = environments.release("BlackJAX")
    header = f"BlackJAX's, over ours | {_COLUMNS}"
    return Block("speed", f"{table(header, lines)}\n\nThese are of {release}, on {machine()}.")


def _cost_of_the_search(searched):
    alone = [timed_runs("jaxns-geo", name, 4, SECONDS, search=0) for name in NAMES]
    figures = {
        "first run": lambda rows: rows[0]["seconds"],
        "warm run": warm_seconds,
        "calls": lambda rows: column(rows, "calls").mean(),
    }
    lines = [
        _ratios(title, np.divide(list(map(figure, searched)), list(map(figure, alone))))
        for title, figure in figures.items()
    ]
    return Block("search-cost", table(f"Ratio | {_COLUMNS}", lines))


def _draw(cells):
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter

    figure, handles = Figure(figsize=(8.4, 5.4), layout="constrained"), {}
    grid = figure.subplots(2, 3).ravel()
    for axes, name in zip(grid, NAMES, strict=True):
        for index, label in enumerate(OURS | PEERS):
            if not math.isnan(_cost(rows := cells[name, label])):
                time, error, colour = warm_seconds(rows), miss(rows), f"C{index}"
                (handles[label.replace("`", "")],) = axes.plot(
                    time, error, "oos^"[index], color=colour
                )
                axes.plot([time / 4, 4 * time], [2 * error, error / 2], color=colour, alpha=0.35)
        axes.set(title=name, xscale="log", yscale="log", xlabel="warm time (s)")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.2)
    figure.supylabel("RMS miss of ln Z", fontsize="medium")
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=4, frameon=False)
    PICTURES.mkdir(exist_ok=True)
    figure.savefig(PICTURES / "speed.png", dpi=110)
