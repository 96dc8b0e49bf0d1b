"""Keeping a run on disk as it goes, and taking it up again."""

import contextlib
import dataclasses
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _engine
from .._analysis.run import Problem, Run
from .._engine import State
from . import storage
from .compiled import compiled
from .loop import HISTORY, Course, Tally, agreed, repeats

_SAVE_SECONDS = 5.0
_SAVING_SHARE = 0.1  # of the run's time, at most


class Checkpoint:
    """With `path=None`, it keeps nothing."""

    def __init__(self, path: storage.PathLike | None) -> None:
        self.path = None if path is None else Path(path)
        self._due, self._signal = 0.0, 0
        if self.path and self.path.is_dir():
            self.path /= storage.FILE_NAME
        if self.path and not self.path.parent.is_dir():
            raise ValueError(f"checkpoint: the folder {self.path.parent} doesn't exist. Create it.")

    def exists(self) -> bool:
        return bool(self.path and agreed(self.path.exists()))

    def save(self, write: Callable[[Path], None], *, now: bool = False) -> None:
        """Call `write(path)` if a save is due. Then act on any signal that was held back."""
        if self.path is None:
            return
        began, number = time.monotonic(), agreed(self._signal)
        if now or number or agreed(began >= self._due):
            write(self.path)
            ended = time.monotonic()
            self._due = ended + max(_SAVE_SECONDS, (ended - began) / _SAVING_SHARE)
        if number:
            self._release()
            signal.raise_signal(number)

    @contextlib.contextmanager
    def holding_signals(self) -> Iterator[None]:
        """Hold back Ctrl-C and SIGTERM until the next save. A second one acts at once."""
        self._handlers: dict[int, Any] = {}
        if self.path and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self._handlers[number] = signal.signal(number, self._hold)
        try:
            yield
        finally:
            pending = self._signal
            self._release()
            if pending:
                signal.raise_signal(pending)

    def _hold(self, number: int, _: Any) -> None:
        self._release()
        self._signal = number

    def _release(self) -> None:
        self._signal = 0
        while self._handlers:
            signal.signal(*self._handlers.popitem())

    def refuse_if_other(
        self, problem: Problem, stored: Problem, settings: dict[str, Any], kept: dict[str, Any]
    ) -> None:
        if difference := problem.difference(stored):
            raise self.refusal(f"is from {difference}")
        for name in ("key", "num_live", "kernel", "kernel_settings"):
            if settings[name] != kept[name]:
                raise self.refusal(f"was run with {name}={kept[name]}, not {settings[name]}")

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {reason}. It is untouched: choose another path, or remove "
            "it to start afresh."
        )

    def restore(self, fresh: Course, run: Run, resume: dict[str, Any]) -> Course:
        """The stored course. `fresh`, a new one of the same problem, lends its structure."""
        leaves, structure = jax.tree.flatten_with_path(_without_target(fresh.state))
        stored = [jnp.asarray(resume["state"][jax.tree_util.keystr(path)]) for path, _ in leaves]
        target, tolerance = fresh.state._target, fresh.state._tolerance
        state = jax.tree.unflatten(structure, stored)._replace(_target=target, _tolerance=tolerance)
        is_noisy = bool(fresh.tally.notes)
        if not (is_noisy or repeats(state, Tally())):
            raise self.refusal("is from another likelihood")
        if state.status == _engine.Status.CONVERGED or tolerance > stored_tolerance(run):
            state = state._replace(status=_assess(state).status)
        dead = run.record.take(resume["dead_rows"])
        history = np.column_stack([run.history[name] for name in HISTORY])
        return Course(state, Tally(**resume["tally"]), [dead], [history])


def stored_tolerance(run: Run) -> float:
    return float(run.settings["tolerance"])


def resume_data(course: Course, dead_rows: np.ndarray, request: Any) -> dict[str, Any]:
    """`request` is what a finished run was asked for beyond the plain one; None if unfinished."""
    leaves = jax.tree.flatten_with_path(_without_target(course.state))[0]
    return {
        "state": {jax.tree_util.keystr(path): np.asarray(leaf) for path, leaf in leaves},
        "tally": dataclasses.asdict(course.tally),
        "dead_rows": dead_rows,
        "request": request,
    }


def _without_target(state: State) -> State:
    return state._replace(_target=None)


_assess = compiled(_engine.assess)
