"""Watching the programs that a run launches."""

import contextlib
import time
from dataclasses import dataclass
from unittest import mock

import jax

from jaxns_geo._core.compiled import compiled


@dataclass
class Meter:
    dispatches: int = 0
    in_programs: float = 0.0  # seconds
    in_all: float = 0.0

    @property
    def host_share(self):
        return 1 - self.in_programs / self.in_all


@contextlib.contextmanager
def metered():
    """Each program is waited for, so work that the host would do meanwhile counts as the host's."""
    meter, launch = Meter(), compiled.__call__

    def launch_and_wait(program, *args, **kwargs):
        began = time.perf_counter()
        outputs = jax.block_until_ready(launch(program, *args, **kwargs))
        meter.in_programs += time.perf_counter() - began
        meter.dispatches += 1
        return outputs

    began = time.perf_counter()
    with mock.patch.object(compiled, "__call__", launch_and_wait):
        yield meter
    meter.in_all = time.perf_counter() - began


def programs_of(run, lower):
    """`lower(jitted, args, kwargs)` of each different program that `run()` launches."""
    programs, launch = {}, compiled.__call__

    def note_and_launch(program, *args, **kwargs):
        leaves, structure = jax.tree.flatten((args, kwargs))
        shapes = tuple(getattr(leaf, "shape", type(leaf)) for leaf in leaves)
        if (key := (program, structure, shapes)) not in programs:
            programs[key] = lower(program.jitted, args, kwargs)
        return launch(program, *args, **kwargs)

    with mock.patch.object(compiled, "__call__", note_and_launch):
        run()
    return list(programs.values())
