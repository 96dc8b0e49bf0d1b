"""The EPRV3 Evidence Challenge (Nelson et al. 2020), with defaults."""

import itertools
import math
import os
import time
from pathlib import Path

import jax
import numpy as np

import jaxns_geo as jg
from bench import problems
from bench.cells import column, kept, unflagged
from bench.figures.calibration import FAR_OFF, silent
from bench.manual import Block, count, machine, number, table
from bench.problems.evidence_challenge import narrow_labellings

SEEDS, MOST_SECONDS = 2, 1800


@kept
def fit(planets, priors, data_set, seed):
    name = f"eprv3_{data_set}_{planets}" + "_broad" * (priors == "broad")
    problem, began = problems.get(name), time.perf_counter()
    options = {"key": problems.key_of(name, seed), "max_time": MOST_SECONDS, "progress": False}
    result = jg.sample(problem.log_likelihood, problem.prior, args=problem.args, **options)
    row = {"seconds": time.perf_counter() - began, "calls": result.num_calls}
    row |= {name: getattr(result, name) for name in ("log_z", "log_z_err", "ess", "converged")}
    row |= {"truth": problem.log_z, "truth_err": problem.log_z_err}
    row["is_full"] = not result._run.is_light
    if priors == "broad":
        folder = Path(os.environ[problems.DATA]) / "eprv3"
        counts, row["log_factor"] = narrow_labellings(folder, data_set, result.samples["period"])
        row["within"] = np.exp(result.log_weights) @ counts
    jax.clear_caches()
    return row


def _rows(*case):
    return [fit(*case, seed) for seed in range(SEEDS)]


def _within(planets, priors, data_set):
    """For each broad run: its weight within the narrow bounds, what that should be, and the error.

    The narrow runs give what it should be. A lost mode there shows even if all seeds lose it.
    """
    narrow = _rows(planets, "narrow", data_set)
    log_z, error = (column(narrow, name).mean() for name in ("log_z", "log_z_err"))
    for row in unflagged(_rows(planets, priors, data_set)) if priors == "broad" else ():
        due = math.exp(log_z + row["log_factor"] - row["log_z"])
        yield (
            row["within"],
            due,
            math.hypot(row["log_z_err"], due * error, (due / row["ess"]) ** 0.5),
        )


def _line(planets, priors, data_set):
    rows = _rows(planets, priors, data_set)
    log_z, shares = column(rows, "log_z"), _within(planets, priors, data_set)
    figures = log_z.mean(), log_z.std(ddof=1), column(rows, "log_z_err").mean()
    figures += (abs(log_z - rows[0]["truth"]).max(),)
    worst = max(shares, key=lambda each: abs(each[0] - each[1]), default=None)
    return (
        *(planets, priors if planets else "", data_set),
        *("" if np.isnan(x) else f"{x:.3f}" for x in figures),
        "{:.3f} of {:.3f}".format(*worst) if worst else "",
        count(column(rows, "calls").mean()),
        number(column(rows, "seconds").mean()),
        column(rows, "is_full").sum(),
        SEEDS - len(unflagged(rows)),
    )


def _is_wrong_in_silence(case):
    rows = unflagged(_rows(*case))
    pairs = [
        (a["log_z"], b["log_z"], math.hypot(a["log_z_err"], b["log_z_err"]))
        for a, b in itertools.combinations(rows, 2)
    ]
    return silent(rows) or any(abs(a - b) > FAR_OFF * s for a, b, s in [*pairs, *_within(*case)])


def blocks():
    every = itertools.product(range(4), ("narrow", "broad"), (1, 2, 3))
    cases = [case for case in every if case[:2] != (0, "broad")]
    header = "Planets | Periods | Set | Mean ln Z | Scatter | Stated error | Worst miss | Within"
    text = table(
        f"{header} | Calls | Seconds | In full | Flagged", (_line(*case) for case in cases)
    )
    wrong = ["{} {} on set {}".format(*case) for case in cases if _is_wrong_in_silence(case)]
    yield Block(
        "eprv3",
        f"{text}\n\nEach row is {SEEDS} seeds with `max_time={MOST_SECONDS}`, on {machine()}.\n"
        "Unflagged, and four errors off by the scatter, the miss or the weight within: "
        f"{', '.join(wrong) or 'none'}.",
        not wrong,
    )
