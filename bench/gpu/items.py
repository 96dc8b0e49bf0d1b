"""An item of work in a process of its own, which can be stopped whatever it is doing."""

import multiprocessing
import os
import time
import traceback
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax


class Item(NamedTuple):
    name: str
    work: Callable  # yields rows of results
    bits: int = 64
    seconds: float = 10  # that its warm runs may take, if it is timed
    on_one_core: bool = False  # of the CPU
    lacks: str = ""  # what it needs and can't have


class Running:
    """The item begins at once, and waits after its first row until it is told to go on."""

    def __init__(self, item):
        context = multiprocessing.get_context("spawn")  # CUDA doesn't survive a fork
        self.item = item
        self.began = time.monotonic()
        self.pipe, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(item, theirs), daemon=True)
        self._process.start()
        theirs.close()

    def next_row(self, deadline):
        """None once there are no more."""
        if not self.pipe.poll(max(deadline - time.monotonic(), 0)):
            return {"outcome": "out of time"}
        try:
            return self.pipe.recv()
        except (EOFError, ConnectionError):
            self._process.join()
            return {"outcome": "failed", "cause": f"exit status {self._process.exitcode}"}

    def go_on(self):
        self.pipe.send(None)

    def stop(self):
        self._process.kill()
        self._process.join()
        self.pipe.close()


def _serve(item, pipe):
    warnings.simplefilter("ignore")  # the rows say what was flagged
    jax.config.update("jax_enable_x64", item.bits == 64)
    if item.on_one_core:
        os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])
        os.environ["JAXNS_GEO_PLAN"] = "cpu"
        jax.config.update("jax_platforms", "cpu")
    try:
        for number, row in enumerate(item.work()):
            pipe.send(row)
            if number == 0:
                pipe.recv()
        pipe.send(None)
    except Exception:
        pipe.send({"outcome": "failed", "cause": traceback.format_exc()})
