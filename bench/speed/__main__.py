"""Measure jaxns-geo beside other nested samplers, each in a fresh process, in float64.

A sampler is NAME or NAME:KEY=VALUE,... The keys `seeds` and `time_limit` override the options of
those names, and the others are the sampler's own settings:

    python -m bench.speed --samplers jaxns-geo jaxns-geo:kernel=slice,refine=False blackjax
    python -m bench.speed --samplers nautilus:seeds=2,time_limit=200 --problems torus6

Plain `blackjax` first tries a grid of chain lengths on each problem, and is then measured at the
cheapest, on other seeds. Trials already in the results file are not repeated.
"""

import argparse
import ast
import json
import math
import sys
from pathlib import Path
from typing import NamedTuple

from bench import problems
from bench.peers import SAMPLERS
from bench.speed import environments, report
from bench.speed.cell import expected_cost, run_cell, warm_imports

_DEFAULT_SAMPLERS = ["jaxns-geo", "jaxns-geo:refine=False", *list(SAMPLERS)[1:]]
_PILOT_SEEDS = range(1000, 1008)


class Entry(NamedTuple):
    """A sampler as the command line gives it."""

    label: str
    name: str
    settings: dict
    limits: dict


def parse_entry(text):
    """Read NAME:KEY=VALUE,... A value is a Python literal, or else a string."""
    name, _, rest = text.partition(":")
    pairs = [pair.split("=") for pair in rest.split(",") if pair]
    if name not in SAMPLERS or any(len(pair) != 2 for pair in pairs):
        names = ", ".join(SAMPLERS)
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME[:KEY=VALUE,...] for one of {names}")
    settings = {key: _literal(value) for key, value in pairs}
    limits = {key: settings.pop(key) for key in ("seeds", "time_limit") if key in settings}
    listed = ",".join(f"{key}={value}" for key, value in settings.items())
    return Entry(f"{name}:{listed}" if listed else name, name, settings, limits)


def _literal(text):
    try:
        return ast.literal_eval(text)
    except (ValueError, SyntaxError):
        return text


def parse_options(argv):
    """Read and check the command line."""
    parser = argparse.ArgumentParser(
        "python -m bench.speed", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add(
        "--samplers", nargs="+", type=parse_entry, default=list(map(parse_entry, _DEFAULT_SAMPLERS))
    )
    add("--problems", nargs="+", help="such as k2_24_bc; default: the five speed problems")
    add(
        "--eprv3",
        metavar="FOLDER",
        help="the data of the problems eprv3_SET_PLANETS; adds eprv3_1_2 if none is named",
    )
    add("--seeds", type=int, default=20, help="the most runs in a cell (default: 20)")
    add("--time-limit", type=float, default=120, help="seconds for a cell (default: 120)")
    add("--pilot-time-limit", type=float, default=20, help="seconds for a trial (default: 20)")
    add("--pilot-only", action="store_true", help="make the trials, and measure nothing")
    add("--report-only", action="store_true", help="print the results file, and run nothing")
    add(
        "--results",
        type=Path,
        default=environments.WORKSPACE / "speed.jsonl",
        help="JSON lines, appended to; the table shows the latest of each cell",
    )
    add("--plot", metavar="PNG", help="draw error against time")
    add("--peers-python", help="an interpreter that has the peers other than JAXNS")
    add("--jaxns-python", help="an interpreter that has JAXNS")
    options = parser.parse_args(argv)

    options.problems = options.problems or list(problems.SPEED)
    challenge = [name for name in options.problems if name.startswith("eprv3_")]
    if challenge and not options.eprv3:
        parser.error(f"{challenge[0]} needs --eprv3 FOLDER")
    for name in set(options.problems) - set(challenge):
        try:
            problems.get(name)
        except ValueError as error:
            parser.error(str(error))
    if options.eprv3:
        if not Path(options.eprv3).is_dir():
            parser.error(f"{options.eprv3} is not a folder")
        options.eprv3 = str(Path(options.eprv3).resolve())
        options.problems += [] if challenge else ["eprv3_1_2"]
    return options


class Benchmark:
    """Runs cells, and appends each to the results file as it ends."""

    def __init__(self, options):
        self.options = options
        lines = options.results.read_text().splitlines() if options.results.exists() else []
        self.records = [json.loads(line) for line in lines]
        self.any_failed = False

    def measure(self, entry, problem):
        """Measure one cell, at the best settings of its grid if it was given none."""
        settings, grid = entry.settings, SAMPLERS[entry.name].grid
        if grid and not settings:
            costs = [expected_cost(self._pilot(entry, trial, problem)) for trial in grid]
            if math.isfinite(min(costs)):
                settings = grid[costs.index(min(costs))]
            else:
                print(f"No trial finished in time, so {entry.name} is not tuned.", file=sys.stderr)
        if not self.options.pilot_only:
            seeds = range(entry.limits.get("seeds", self.options.seeds))
            limit = entry.limits.get("time_limit", self.options.time_limit)
            self._run(entry, settings, problem, seeds, limit, pilot=False)

    def _pilot(self, entry, settings, problem):
        limit = self.options.pilot_time_limit
        wanted = {"pilot": True, "sampler": entry.name, "settings": settings, "problem": problem}
        for record in reversed(self.records):
            if all(record[key] == value for key, value in wanted.items()):
                settled = record["status"] == "finished" or record["time_limit"] >= limit
                if settled and record["status"] != "failed":
                    return record
        return self._run(entry, settings, problem, _PILOT_SEEDS, limit, pilot=True)

    def _run(self, entry, settings, problem, seeds, limit, pilot):
        python = self._interpreter(SAMPLERS[entry.name].environment)
        warm_imports(python, entry.name)
        record = run_cell(python, entry.name, settings, problem, seeds, limit, self.options.eprv3)
        record |= {"label": entry.label, "pilot": pilot}
        self.records.append(record)
        self.any_failed |= record["status"] == "failed"
        with self.options.results.open("a") as file:
            print(json.dumps(record), file=file)
        outcome = f"{len(record['runs'])} runs, cost {record.get('cost', math.nan):.3g}"
        print(f"{problem}, {entry.name} {settings}: {record['status']}, {outcome}", file=sys.stderr)
        return record

    def _interpreter(self, environment):
        if environment is None:
            return sys.executable
        return getattr(self.options, f"{environment}_python") or environments.install(environment)


def main(argv=None):
    """Run the benchmark. The exit status is 1 if a sampler crashed."""
    options = parse_options(argv)
    options.results.parent.mkdir(parents=True, exist_ok=True)
    benchmark = Benchmark(options)
    if not options.report_only:
        limits = [entry.limits.get("time_limit", options.time_limit) for entry in options.samplers]
        minutes = len(options.problems) * sum(limits) / 60
        print(f"At most {minutes:.1f} minutes, besides installs and trials.", file=sys.stderr)
        for problem in options.problems:
            for entry in options.samplers:
                benchmark.measure(entry, problem)
    measured = [record for record in benchmark.records if not record["pilot"]]
    if measured:
        print(report.markdown(measured))
    if options.plot and any(record["runs"] for record in measured):
        report.draw(measured, options.plot)
    return int(benchmark.any_failed)


if __name__ == "__main__":
    sys.exit(main())
