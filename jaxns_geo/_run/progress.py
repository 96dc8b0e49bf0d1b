"""Telling the user how a run is going: a bar on terminals and in notebooks, plain lines in logs."""

import math
import sys
import threading
import time
import warnings
from collections.abc import Callable

import jax

from .._core.tree import PyTree, Settings
from .._nested.descent import Descent

Choice = bool | Callable[[Settings], object] | None
_LINE_SECONDS = 30.0


class Progress:
    """Call it with a dict of figures. `choice` is True, False, a callable or None."""

    def __init__(self, choice: Choice) -> None:
        if not (choice is None or isinstance(choice, bool) or callable(choice)):
            raise TypeError(f"progress must be True, False or a function, not {choice!r}.")
        self._callback = choice if callable(choice) else None
        self._bar: PyTree = _open_bar() if choice in (None, True) else None
        self._interactive = self._bar is not None and not self._bar.disable
        wanted = self._interactive if choice is None else choice is not False
        self.is_shown = wanted and jax.process_index() == 0
        self._descent: Settings = {}
        self._last_line = -_LINE_SECONDS

    def __call__(self, figures: Settings) -> None:
        if not self.is_shown:
            return
        if self._callback:
            self._callback(figures)
            return
        rest = ", ".join(
            f"{name} {_number(value)}" for name, value in figures.items() if name != "num_calls"
        )
        if self._interactive:
            self._bar.set_postfix_str(rest, refresh=False)
            self._bar.update(figures["num_calls"] - self._bar.n)
        elif time.monotonic() - self._last_line >= _LINE_SECONDS:
            self._last_line = time.monotonic()
            print(f"jaxns-geo: {figures['num_calls']:,} calls, {rest}", file=sys.stderr, flush=True)

    def of_descent(self, descent: Descent) -> None:
        if self.is_shown:
            state, calls = descent.state, descent.tally.calls
            figures = {"iteration": int(state.iteration), "log_z": float(state.log_z)}
            remaining = -math.expm1(float(state._log_z_dead) - figures["log_z"])
            self._descent |= {"num_calls": calls, **figures, "remaining": round(remaining, 4)}
            self(dict(self._descent))

    def of_search(self, peaks: int) -> None:
        self._descent |= {"peaks": peaks}

    def of_later_stage(self, figures: Settings) -> None:
        """They join the last figures of the descent, so that a callback always gets those."""
        self(
            {"num_calls": 0, "iteration": 0, "log_z": math.nan, "remaining": 0.0}
            | self._descent
            | figures
        )

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()


def _number(value: object) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _open_bar() -> PyTree:
    """It is disabled unless this is a terminal or a notebook."""
    with warnings.catch_warnings(action="ignore"):  # of a notebook that has no widgets
        from tqdm.auto import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # so that it starts no thread

    Bar.set_lock(threading.RLock())  # its own would fix how `multiprocessing` starts processes
    # How long a run will be isn't known until it finds the posterior, so the bar has no total.
    options: Settings = {"unit": " calls", "unit_scale": True, "leave": False}
    return Bar(desc="sampling", disable=True if jax.process_index() else None, **options)
