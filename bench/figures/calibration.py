"""Do the error bars hold? Problems with known evidences, over many seeds."""

import math
from collections import Counter

import numpy as np
from scipy import stats

from bench import problems
from bench.cells import column, miss, pulls, rms, runs, unflagged
from bench.manual import Block, count, number, table

FAR_OFF = 4  # pulls beyond this must come with a warning
ROUNDING = 1e-9  # of a truth. Annealing gives a Gaussian's ln Z with no scatter but that.
CHANCE = 0.01  # that sound runs fail a test for bias in any problem, or one of coverage
SEEDS, SECONDS = 10, 10
SUMMARY = "Runs | `log_z` | `log_z_nested` | Flagged | Four errors off in silence"


def bias(rows, estimate="log_z"):
    """The mean miss in units of its own standard error, the truth's included."""
    misses = column(rows, estimate) - column(rows, "truth")
    return misses.mean() / math.hypot(stats.sem(misses), rows[0]["truth_err"], ROUNDING)


def coverage(pulls):
    return f"{np.mean(abs(pulls) < 1):.0%}, {np.mean(abs(pulls) < 2):.0%}"


def silent(rows):
    return [row for row in unflagged(rows) if abs(pulls([row])[0]) > FAR_OFF]


def summary(rows):
    """The entries under `SUMMARY`."""
    trusted = unflagged(rows)
    covered = (coverage(pulls(trusted, estimate)) for estimate in ("log_z", "log_z_nested"))
    far = Counter(row["problem"] for row in silent(rows))
    named = f" ({', '.join(far)})" if far else ""
    return len(rows), *covered, len(rows) - len(trusted), f"{far.total()}{named}"


def _local_pulls(rows):
    """The labellings of like components share one measurement, so they count once."""
    of_runs = [row["mode_pulls"] or [] for row in rows if row.get("modes", 0) > 1]
    return np.array([x for each in of_runs for x in np.unique(np.round(each, 6))])


def _modes(rows):
    rows, local = [row for row in rows if "modes" in row], _local_pulls(rows)
    wrong = Counter(row["problem"] for row in rows if row["mode_pulls"] is None)
    named = f" (not {', '.join(wrong)})" if wrong else ""
    counted = f"{len(rows) - wrong.total()} of {len(rows)}{named}" if rows else ""
    return counted, coverage(local) if len(local) else ""


def _by_problem(cells):
    def line(rows):
        stated = rms(column(rows, "log_z_err"))
        figures = count(column(rows, "calls").mean()), f"{miss(rows):.4f}", f"{stated:.4f}"
        rest = f"{bias(rows):+.1f}", number(miss(rows, "log_z_nested"))
        return rows[0]["problem"], rows[0]["dim"], len(rows), *figures, *rest

    header = "Problem | Dim | Seeds | Calls | RMS miss | Stated error | Bias | Nested RMS miss"
    return table(header, map(line, cells))


def _biased(cells, estimate="log_z"):
    def chance(rows):
        return 2 * stats.t.sf(abs(bias(rows, estimate)), len(rows) - 1)

    return [rows[0]["problem"] for rows in cells if chance(rows) < CHANCE / len(cells)]


def _falls_short(pulls):
    """Whether too few are within one error or two, beyond chance."""
    counts, shares = [np.sum(abs(pulls) < k) for k in (1, 2)], 2 * stats.norm.cdf([1, 2]) - 1
    return stats.binom.cdf(counts, len(pulls), shares).min() < CHANCE / 2


def faults(cells):
    """What any runs must be free of, in words."""
    rows = sum(cells, [])
    trusted, counted = unflagged(rows), [row for row in unflagged(rows) if "modes" in row]
    miscounted = [row["modes"] for row in counted if row["mode_pulls"] is None]
    found = {
        "wrong in silence": silent(rows),
        "over 2% are flagged": len(trusted) < 0.98 * len(rows),
        "modes are miscounted": max(miscounted, default=1) > 1
        or 50 * len(miscounted) > len(counted),
        "the local evidences' errors are too small": _falls_short(_local_pulls(trusted)),
    }
    for estimate in ("log_z", "log_z_nested"):
        found[f"the errors of `{estimate}` are too small"] = _falls_short(pulls(trusted, estimate))
        biased = _biased(cells, estimate)
        found[f"`{estimate}` is biased in {', '.join(biased)}"] = biased
    return [text for text, holds in found.items() if holds]


def _is_in_band(rows):
    """The suite is large enough to be held to fixed limits, on both sides."""
    sizes = [abs(pulls(rows, estimate)) for estimate in ("log_z", "log_z_nested")]
    sizes += [abs(_local_pulls(rows))]
    is_close = all(0.62 <= np.mean(size < 1) <= 0.75 for size in sizes[:2])
    return is_close and all(np.mean(size < 2) >= 0.93 for size in sizes)


def blocks():
    suite = [runs(name, SEEDS, SECONDS) for name in problems.CALIBRATION + problems.REAL]
    hard = tuple(name for name in problems.AWKWARD if name not in problems.CALIBRATION)
    small = [name for name in problems.CALIBRATION if problems.get(name).dim <= 20]
    groups = {
        "the suite": suite,
        "further kinds": [runs(name, SEEDS, SECONDS) for name in problems.FURTHER],
        "narrow modes and spikes": [runs(name, 30, 30) for name in problems.HIDDEN],
        "hard for a fitted density": [runs(name, 3) for name in hard],
        "float32, to 20 dimensions": [runs(name, 2, float32=True) for name in small],
        "an accelerator's plan, the same": [runs(name, 2, plan="accelerator") for name in small],
    }
    lines = [
        (title, len(cells), *summary(sum(cells, [])), *_modes(sum(cells, [])))
        for title, cells in groups.items()
    ]
    header = f"Group | Problems | {SUMMARY} | Modes counted right | Local evidences"
    in_double = sum(list(groups.values())[:-2], [])
    failed = [f"{fault} ({title})" for title, cells in groups.items() for fault in faults(cells)]
    failed += ["coverage is out of its band (the suite)"] * (not _is_in_band(sum(suite, [])))
    text = f"{table(header, lines)}\n\nChecks that fail: {'; '.join(failed) or 'none'}."
    yield Block("calibration", text, not failed)
    yield Block("calibration-by-problem", _by_problem(in_double))


def try_out(names, seeds, settings):
    """Print the tables for any problems and settings. Returns the exit status."""
    cells = [runs(name, seeds, **settings) for name in names]
    rows = sum(cells, [])
    header = f"{SUMMARY} | Modes counted right | Local evidences"
    print(_by_problem(cells), table(header, [(*summary(rows), *_modes(rows))]), sep="\n\n")
    print(f"\nChecks that fail: {'; '.join(failed := faults(cells)) or 'none'}.")
    return int(bool(failed))
