"""Check the answers on a GPU, and time the work that a GPU is for.

    python -m bench gpu --data FOLDER       all of it, within eight minutes, with no network
    python -m bench gpu --quick             a few items, with an accelerator's plan on any device
    python -m bench gpu sample torus6       the items that have one of these words in their names

Each row of results goes to a file of JSON lines as soon as it is known. Items compile side by
side, one to a core, and then take turns at their warm runs. The exit status is 1 if an answer is
wrong, an item fails, or a check runs out of time.
"""

import argparse
import functools
import importlib.util
import os
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax

from bench import problems
from bench.environments import WORKSPACE
from bench.gpu import checks, timings
from bench.gpu.items import Item, Running
from bench.gpu.report import Report

_MINUTES = 7.5
# Shares of that: for all the checks, for one of them, and for the first run of timed work.
_CHECKS, _ONE_CHECK, _FIRST_RUN = 0.45, 0.3, 0.16
_BUDGET = 25  # seconds, for one long run. One that is cut still shows the host's share.
_QUICK = "check sample 32", "check sample_many 64", "time torus6 64"


def _missing(package):
    return package if package and not importlib.util.find_spec(package) else ""


def _checks():
    for name in checks.CHECKS:
        work, lacks = functools.partial(checks.check, name), _missing(checks.NEEDS.get(name))
        yield from (Item(f"check {name} {bits}", work, bits, lacks=lacks) for bits in (32, 64))


def _timings(data):
    def item(name, work, *args, options=(), **fields):
        return Item(f"time {name} 64", functools.partial(work, *args, **dict(options)), **fields)

    for name in problems.SPEED:
        yield item(name, timings.problem, name)
        yield item(f"{name} BlackJAX", timings.blackjax, name, lacks=_missing("blackjax"))
    long = {"options": {"max_time": _BUDGET}, "seconds": 2.4 * _BUDGET}
    yield item("costly", timings.costly, 2**20, seconds=20)
    yield item("merger", timings.merger, **long)
    yield item("merger on one core", timings.merger, on_one_core=True, **long)
    yield item("survey", timings.many_fits, 10_000, seconds=60)
    lacks = "" if data and (data / "eprv3").is_dir() else "--data with eprv3/"
    yield item("eprv3", timings.problem, "eprv3_1_3_broad", lacks=lacks, **long)


def _machine():
    devices = jax.devices()
    yield {"devices": [each.device_kind for each in devices], "jax": jax.__version__}


def _begin(item, report, seconds, deadline):
    """The item, waiting after its first row, or None if it got no further."""
    if item.lacks or time.monotonic() > deadline:
        skipped = {"outcome": "skipped", "cause": f"needs {item.lacks}"}
        report.add(item, skipped if item.lacks else {"outcome": "out of time"})
        return None
    running = Running(item)
    if report.add(item, running.next_row(min(running.began + seconds, deadline))):
        return running
    running.stop()
    return None


def _run_once(item, report, seconds, deadline):
    if running := _begin(item, report, seconds, deadline):
        running.stop()


def _finish(running, report, deadline):
    running.go_on()
    while report.add(running.item, running.next_row(deadline)):
        pass
    running.stop()


def _flags(argv):
    parser = argparse.ArgumentParser(
        "python -m bench gpu", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("words", nargs="*", help="of the items' names, such as check, time, 32 or merger")
    add("--data", type=Path, metavar="FOLDER", help="holds eprv3/, which is skipped without it")
    add("--out", type=Path, default=WORKSPACE / "gpu.jsonl", metavar="FILE")
    add("--quick", action="store_true")
    add("--minutes", type=float, default=_MINUTES, help="in all. It scales every time limit.")
    flags = parser.parse_args(argv)
    flags.items = [
        item
        for item in (*_checks(), *_timings(flags.data))
        if (item.name in _QUICK or not flags.quick)
        and (set(flags.words) & set(item.name.split()) or not flags.words)
    ]
    if not flags.items:
        parser.error(f"no item has {' or '.join(flags.words)} in its name")
    return flags


def main(argv):
    began, flags = time.monotonic(), _flags(argv)
    seconds, report = 60 * flags.minutes, Report(flags.out)
    # The items share the device, and none may find another's programs on disk.
    os.environ.update(XLA_PYTHON_CLIENT_PREALLOCATE="false", JAX_ENABLE_COMPILATION_CACHE="0")
    os.environ.update({"JAXNS_GEO_PLAN": "accelerator"} if flags.quick else {})
    os.environ.update({problems.DATA: str(flags.data.resolve())} if flags.data else {})
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count()
    timed = [item for item in flags.items if item.name.startswith("time")]
    untimed = [Item("machine", _machine), *(item for item in flags.items if item not in timed)]

    with ThreadPoolExecutor(cores) as pool:
        limits = _ONE_CHECK * seconds, began + (_CHECKS if timed else 1) * seconds
        list(pool.map(lambda item: _run_once(item, report, *limits), untimed))
        limits = _FIRST_RUN * seconds, began + seconds
        for start in range(0, len(timed), cores):
            wave = timed[start : start + cores]
            for running in filter(None, list(pool.map(lambda i: _begin(i, report, *limits), wave))):
                turn = running.item.seconds * flags.minutes / _MINUTES
                _finish(running, report, min(time.monotonic() + turn, began + seconds))
    print(f"\n{report.summary()}")
    return int(bool(report.failures()))
