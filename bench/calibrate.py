"""Do the error bars hold? Runs problems with known evidences over many seeds.

    python -m bench.calibrate                       the calibration suite, 20 seeds each
    python -m bench.calibrate HELD_OUT              the problems that no setting was tuned on
    python -m bench.calibrate SPEED REAL xy_ring lighthouse --seeds 50
    python -m bench.calibrate corr16 --set num_steps=3 refine=False     runs spoilt on purpose
    python -m bench.calibrate --threefry            with JAX's generator in place of our hash
    python -m bench.calibrate --kernel slice        the part of the suite that a kernel serves

A pull is the error of ln Z over its stated error. The exit status is 1 if a check fails.
"""

import argparse
import ast
import contextlib
import json
import math
import multiprocessing
import sys
import time
import warnings
import zlib
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import numpy as np
from scipy import stats

import jaxns_geo as jg
from bench import problems
from bench.claims import CLAIMS, is_claimed

FAR_OFF = 4  # pulls beyond this must come with a warning
ROUNDING = 1e-9  # of a truth. Annealing gives a Gaussian's ln Z with no scatter but that.
CHANCE = 0.01  # that a sound suite fails the test for bias in any of its problems


def mode_pulls(problem, result):
    """The pull of each mode's local evidence, or None if the number of modes is wrong.

    Modes are matched to the truth by rank, which flatters modes of equal evidence a little.
    """
    if len(result.modes) != len(problem.mode_log_z):
        return None
    errors = np.hypot([mode.log_z_err for mode in result.modes], problem.log_z_err)
    return (
        np.subtract([mode.log_z for mode in result.modes], problem.mode_log_z) / errors
    ).tolist()


def use_threefry():
    """Every draw of the package goes through `bits`, and every key through `_fold`."""
    from jaxns_geo import _random

    def host_or_traced(fn):
        jitted = jax.jit(fn, static_argnums=2)

        def call(key, index, shape):
            is_host = not any(isinstance(x, jax.Array) for x in (key, index))
            with jax.ensure_compile_time_eval() if is_host else contextlib.nullcontext():
                return np.asarray(jitted(key, index, shape)) if is_host else fn(key, index, shape)

        return call

    bits = host_or_traced(lambda key, _, shape: jax.random.bits(key, shape, np.uint32))
    fold = host_or_traced(lambda key, index, _: jax.random.fold_in(key, index[0]))
    _random.bits = lambda key, shape=(): bits(key, 0, shape)
    _random._fold = lambda key, index: fold(key, index, ())


def measure(name, seeds, options, first_seed=0, modes=False, time_limit=math.inf):
    """One row of figures for each seed. The time limit counts from the end of the first run."""
    jax.config.update("jax_enable_x64", True)
    problem, rows = problems.get(name), []
    deadline = math.inf
    for seed in range(first_seed, first_seed + seeds):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jg.SamplingWarning)
            # Problems get different keys, or their errors would be correlated.
            key = zlib.crc32(name.encode()) + seed
            settings = {"key": key, "args": problem.args, **problem.options, **options}
            result = jg.sample(problem.log_likelihood, problem.prior, **settings)
        row = {"problem": name, "dim": problem.dim, "seed": seed, "calls": result.num_calls}
        for estimate in ("log_z", "log_z_nested"):
            row[estimate] = getattr(result, estimate) - problem.log_z
            row[f"{estimate}_err"] = getattr(result, f"{estimate}_err")
        row |= {"ess": result.ess, "truth_err": problem.log_z_err, "converged": result.converged}
        if modes and problem.mode_log_z:
            row |= {"modes": len(problem.mode_log_z), "mode_pulls": mode_pulls(problem, result)}
        rows.append(row | {"diagnostics": result.diagnostics})
        if time.monotonic() > deadline:
            break
        deadline = min(deadline, time.monotonic() + time_limit)
    return rows


def column(rows, name):
    return np.array([row[name] for row in rows])


def pulls(rows, estimate):
    stated = np.hypot(column(rows, f"{estimate}_err"), column(rows, "truth_err"))
    return column(rows, estimate) / stated


def bias_score(rows, estimate):
    """The mean error in units of its own standard error, the truth's included."""
    error = column(rows, estimate)
    return error.mean() / math.hypot(stats.sem(error), rows[0]["truth_err"], ROUNDING)


def table_line(rows):
    cells = [rows[0]["problem"], str(rows[0]["dim"]), f"{column(rows, 'calls').mean() / 1e3:,.0f}k"]
    for estimate, digits in (("log_z", 4), ("log_z_nested", 2)):
        error, stated = column(rows, estimate), column(rows, f"{estimate}_err")
        ratio = error.std(ddof=1) / np.sqrt(np.mean(stated**2))
        rms = np.sqrt(np.mean(error**2))
        cells += [f"{rms:.{digits}f}", f"{bias_score(rows, estimate):+.1f}", f"{ratio:.2f}"]
    return "| " + " | ".join([*cells, str(np.sum(~column(rows, "converged")))]) + " |"


def verdicts(by_problem, estimate):
    """(what was measured, whether it passes) for the pooled runs."""
    rows = [row for each in by_problem for row in each]
    size, flagged = abs(pulls(rows, estimate)), ~column(rows, "converged")
    one, two, far = np.mean(size < 1), np.mean(size < 2), size > FAR_OFF
    chances = {
        each[0]["problem"]: 2 * stats.t.sf(abs(bias_score(each, estimate)), len(each) - 1)
        for each in by_problem
    }
    biased = [name for name, chance in chances.items() if chance < CHANCE / len(by_problem)]
    silent = [f"{row['problem']}:{row['seed']}" for row in np.array(rows)[far & ~flagged]]
    return [
        (f"{one:.1%} of {len(rows)} runs within one error", 0.62 <= one <= 0.75),
        (f"{two:.1%} within two", two >= 0.93),
        (f"{far.sum()} beyond {FAR_OFF}, of which with no warning: {silent}", not silent),
        (f"{flagged[~far].mean():.1%} of the others flagged", flagged[~far].mean() < 0.02),
        (f"biased beyond chance: {biased}", not biased),
    ]


def mode_verdicts(rows):
    single = [row["mode_pulls"] is not None for row in rows if row.get("modes") == 1]
    several = [row for row in rows if row.get("modes", 0) > 1]
    if single:
        yield (
            f"{np.mean(single):.1%} of {len(single)} runs with one mode report one",
            np.mean(single) >= 0.98,
        )
    if several:
        size = np.abs([pull for row in several for pull in row["mode_pulls"] or []])
        wrong = Counter(row["problem"] for row in several if row["mode_pulls"] is None)
        yield (
            f"{len(several)} runs with several; those that miscount them: {dict(wrong)}",
            not wrong,
        )
        one, two = np.mean(size < 1), np.mean(size < 2)
        yield (
            f"{one:.1%} of their local evidences within one error, {two:.1%} within two",
            two >= 0.93,
        )


def print_savings(by_problem, file):
    """Beside the runs of another release, on the problems where that took over 500,000 calls."""
    theirs, ratios = [json.loads(line) for line in file], []
    print("\n| Problem | Calls, over theirs | ESS, over theirs | Stated error |\n|---|---|---|---|")
    for rows in by_problem:
        other = [row for row in theirs if row["problem"] == rows[0]["problem"]]
        if other and column(other, "calls").mean() > 500_000:
            pair = [column(rows, k).mean() / column(other, k).mean() for k in ("calls", "ess")]
            ratios.append([*pair, column(rows, "log_z_err").mean()])
            print("| {} | {:.2f} | {:.2f} | {:.3f} |".format(rows[0]["problem"], *ratios[-1]))
    print("| geometric mean | {:.2f} | {:.2f} | {:.3f} |".format(*stats.gmean(ratios)))


def setting(text):
    name, _, value = text.partition("=")
    try:
        return name, ast.literal_eval(value)
    except ValueError:
        return name, value


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("names", nargs="*", default=["CALIBRATION"], help="problems, or groups")
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--set", nargs="+", type=setting, default=[], help="arguments of sample")
    parser.add_argument("--kernel", choices=CLAIMS, help="keep to the problems that it serves")
    parser.add_argument("--time-limit", type=float, default=math.inf, help="seconds a problem")
    parser.add_argument("--modes", action="store_true", help="check the local evidences too")
    parser.add_argument("--threefry", action="store_true", help="use JAX's random bits")
    parser.add_argument("--jobs", type=int, default=2, help="processes")
    parser.add_argument("--out", type=argparse.FileType("w"), help="every run, as JSON lines")
    parser.add_argument("--against", type=argparse.FileType(), help="another release's --out")
    flags = parser.parse_args()
    names = [n for x in flags.names for n in (getattr(problems, x) if x.isupper() else [x])]
    options = dict(flags.set)
    if flags.kernel:
        options["kernel"] = flags.kernel
        names = [name for name in names if is_claimed(flags.kernel, problems.get(name))]
    task = partial(
        measure,
        seeds=flags.seeds,
        options=options,
        first_seed=flags.first_seed,
        modes=flags.modes,
        time_limit=flags.time_limit,
    )
    print("| Problem | Dim | Calls | RMS | Bias | Ratio | Nested RMS | Bias | Ratio | Flagged |")
    print("|---" * 10 + "|")
    by_problem, passed = [], True
    context, first = multiprocessing.get_context("spawn"), use_threefry if flags.threefry else None
    with ProcessPoolExecutor(flags.jobs, context, first) as pool:
        for rows in pool.map(task, names):
            print(table_line(rows), flush=True)
            by_problem.append(rows)
            if flags.out:
                print(*map(json.dumps, rows), sep="\n", file=flags.out, flush=True)
    if flags.against:
        print_savings(by_problem, flags.against)
    checks = {estimate: verdicts(by_problem, estimate) for estimate in ("log_z", "log_z_nested")}
    if flags.modes:
        checks["modes"] = mode_verdicts([row for rows in by_problem for row in rows])
    for title, findings in checks.items():
        print(f"\n{title}")
        for text, passes in findings:
            print(f"  {'ok  ' if passes else 'FAIL'} {text}")
            passed &= bool(passes)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
