"""The benchmark's records as Markdown tables and as a figure."""

import math
from statistics import geometric_mean

_COLUMNS = (
    "problem",
    "sampler",
    "seeds",
    "cold (s)",
    "first (s)",
    "warm (s)",
    "bare calls (s)",
    "RMS error",
    "stated error",
    "calls",
    "peak (MB)",
    "cost",
)
_LEGEND = (
    "Cold is from the launch of the process to its first answer, and first is that run alone, with "
    "compilation. Warm is the median of the later runs, or the first where there is no other. Bare "
    "calls is the time of as many batched likelihood calls with no sampler. Cost is warm time "
    "times the mean squared error of ln Z; from n seeds it is uncertain by a share of about "
    "sqrt(2/n)."
)


def markdown(records):
    """Every cell, then each peer's cost over each of ours, then the versions."""
    cells, problems, labels = _index(records)
    rows = [_row(cells[p, label]) for p in problems for label in labels if (p, label) in cells]
    sections = [_table(_COLUMNS, rows), _LEGEND]
    ours = [label for label in labels if label.startswith("jaxns-geo")]
    peers = [label for label in labels if label not in ours]
    if peers:
        for label in ours:
            sections += [f"Cost over that of `{label}`:", _ratios(cells, problems, peers, label)]
    versions = {f"{k} {v}" for cell in cells.values() for k, v in cell.get("versions", {}).items()}
    machines = {cell["machine"] for cell in cells.values()}
    sections.append(f"Float64 on {'; '.join(sorted(machines))}. {', '.join(sorted(versions))}.")
    return "\n\n".join(sections)


def draw(records, path):
    """Save a figure of error against warm time, with a panel for each problem."""
    from matplotlib.figure import Figure  # only this option needs Matplotlib
    from matplotlib.ticker import NullFormatter

    cells, problems, labels = _index([record for record in records if _cost(record)])
    columns = min(3, len(problems))
    rows = math.ceil(len(problems) / columns)
    figure = Figure(figsize=(3.6 * columns + 2.4, 3.2 * rows + 0.3), layout="constrained")
    handles = {}
    for position, problem in enumerate(problems, 1):
        axes = figure.add_subplot(
            rows, columns, position, title=problem, xscale="log", yscale="log"
        )
        for index, label in enumerate(labels):
            if cell := cells.get((problem, label)):
                time, error, colour = cell["warm_seconds"], cell["rms_error"], f"C{index % 10}"
                marker = "o" if cell["sampler"] == "jaxns-geo" else "s^vDP"[index % 5]
                (handles[label],) = axes.plot(time, error, marker, color=colour)
                axes.plot([time / 4, 4 * time], [2 * error, error / 2], color=colour, alpha=0.35)
        axes.set(xlabel="warm time (s)", ylabel="RMS error of ln Z")
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.2)
    figure.legend(handles.values(), handles, loc="outside right upper", frameon=False)
    figure.supxlabel("Each line has constant cost. Lower left is better.", fontsize="medium")
    figure.savefig(path, dpi=150)


def _index(records):
    """The latest record of each cell, and the problems and samplers in the order first seen."""
    cells = {(r["problem"], r["label"]): r for r in records}
    problems = list(dict.fromkeys(problem for problem, _ in cells))
    return cells, problems, list(dict.fromkeys(label for _, label in cells))


def _cost(cell):
    """A cell's cost, or None if it has none that can be compared."""
    cost = cell.get("cost", math.nan) if cell and cell["status"] != "failed" else math.nan
    return cost if 0 < cost < math.inf else None


def _row(cell):
    name = cell["label"]
    if cell["settings"] and ":" not in name:
        name += f" ({', '.join(f'{key}={value}' for key, value in cell['settings'].items())})"
    seeds = str(len(cell["runs"]))
    if cell["status"] == "failed":
        seeds += ", failed"
    elif not cell["runs"]:
        seeds += f", timed out at {cell['time_limit']:g} s"
    bare = cell.get("bare_seconds_per_call", math.nan) * cell.get("calls", math.nan)
    times = [cell.get(f"{kind}_seconds") for kind in ("cold", "first", "warm")]
    rest = [cell.get(key) for key in ("rms_error", "stated_error", "calls", "peak_rss_mb", "cost")]
    return [cell["problem"], name, seeds, *map(_number, [*times, bare, *rest])]


def _ratios(cells, problems, peers, ours):
    def ratio(problem, peer):
        theirs, own = _cost(cells.get((problem, peer))), _cost(cells.get((problem, ours)))
        return theirs / own if theirs and own else None

    groups = {peer: [peer] for peer in peers}
    if len(peers) > 1:
        groups["best JAX peer"] = [p for p in peers if p.startswith(("blackjax", "jaxns"))]
        groups["best peer"] = peers
    rows = []
    for name, members in groups.items():
        ratios = [min(filter(None, (ratio(p, m) for m in members)), default=None) for p in problems]
        known = list(filter(None, ratios))
        mean = _number(geometric_mean(known) if known else None)
        if 0 < len(known) < len(problems):
            mean += f" ({len(known)} of {len(problems)})"
        rows.append([name, *map(_number, ratios), mean])
    return _table(["peer", *problems, "geometric mean"], rows)


def _number(value):
    if value is None or math.isnan(value):
        return "-"
    return f"{float(f'{value:.3g}'):,.0f}" if value >= 100 else f"{value:.3g}"


def _table(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
