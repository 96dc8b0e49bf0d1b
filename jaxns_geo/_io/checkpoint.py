"""When a checkpoint is written: now and then, and before a signal takes effect."""

import contextlib
import functools
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

import jax

from .._core.tree import PyTree, Settings
from .._model.devices import agreed
from .._model.identity import Problem
from .._result.run import Run
from . import storage

_SAVE_SECONDS = 5.0
_SAVING_SHARE = 0.1  # of the run's time, at most


class Checkpoint:
    """With `path=None`, it keeps nothing."""

    def __init__(self, path: storage.PathLike | None) -> None:
        self.path = None if path is None else Path(path)
        self._due, self._signal = 0.0, 0
        self._has_begun = False
        self.notes: tuple[str, ...] = ()  # a warning, if the latest save failed
        if self.path and self.path.is_dir():
            self.path /= storage.FILE_NAME
        if self.path and not self.path.parent.is_dir():
            raise ValueError(f"checkpoint: the folder {self.path.parent} doesn't exist. Create it.")

    def exists(self) -> bool:
        return bool(self.path and agreed(self.path.exists()))

    @functools.cached_property
    def stored(self) -> tuple[Run, Settings | None] | None:
        """The run that the file held at first, and its live state."""
        return storage.read_run(self.path) if self.path and self.exists() else None

    def allows_annealing(self) -> bool:
        """A stored run that took no gradients goes on without them."""
        return not self.stored or "anneals" in self.stored[0].settings

    def save(self, write: Callable[[Path], None] | None, *, now: bool = False) -> None:
        """Call any `write(path)` if a save is due. Then act on any signal that was held back."""
        if self.path is None:
            return
        began, number = time.monotonic(), agreed(self._signal)
        if now or number or agreed(began >= self._due):
            if write and jax.process_index() == 0:
                self._try(write, self.path)
            self._has_begun = True
            ended = time.monotonic()
            self._due = ended + max(_SAVE_SECONDS, (ended - began) / _SAVING_SHARE)
        if number:
            self._release()
            signal.raise_signal(number)

    def _try(self, write: Callable[[Path], None], path: Path) -> None:
        """A failure at the start costs nothing, and is raised. A later one mustn't cost the run."""
        try:
            write(path)
            self.notes = ()
        except (OSError, storage.TooLarge) as error:
            if not self._has_begun:
                raise
            self.notes = (f"The checkpoint is behind this result, which is whole: {error}",)

    @contextlib.contextmanager
    def holding_signals(self) -> Iterator[None]:
        """Hold back Ctrl-C and SIGTERM until the next save. A second one acts at once."""
        self._handlers: dict[int, PyTree] = {}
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

    def _hold(self, number: int, _: object) -> None:
        self._release()
        self._signal = number

    def _release(self) -> None:
        self._signal = 0
        while self._handlers:
            signal.signal(*self._handlers.popitem())

    def refuse_if_other(self, ours: Problem, stored: Problem, *settings: Settings) -> None:
        """`settings` is ours, and then the file's."""
        if difference := ours.stated_difference(stored):
            raise self.refusal(f"is from {difference}")
        asked, kept = settings
        for name in ("key", "num_live", "kernel", "kernel_settings"):
            if asked[name] != kept[name]:
                raise self.refusal(f"was run with {name}={kept[name]}, not {asked[name]}")

    def refusal(self, reason: str) -> ValueError:
        return ValueError(
            f"The checkpoint {self.path} {reason}. It is untouched: choose another path, or remove "
            "it to start afresh."
        )
