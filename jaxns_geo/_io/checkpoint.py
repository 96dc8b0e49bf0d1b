"""When a checkpoint is written: now and then, and before a signal takes effect."""

import contextlib
import functools
import os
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
_SAVING = (
    b"\njaxns-geo: saving the checkpoint once this step ends. A second signal stops at once.\n"
)


class Checkpoint:
    """With `path=None`, it keeps nothing."""

    def __init__(self, path: storage.PathLike | None) -> None:
        self.path = None if path is None else Path(path).expanduser()
        self._due, self._signal = 0.0, 0
        self._has_begun = False
        self.notes: tuple[str, ...] = ()  # a warning, if the latest save failed
        if not (path and self.path):
            return
        if not self.path.parent.is_dir():
            raise ValueError(f"checkpoint: the folder {self.path.parent} doesn't exist. Create it.")
        if os.fspath(path).endswith(("/", os.sep)):
            self.path.mkdir(exist_ok=True)
        self.path = storage.file_at(self.path)
        with self._locked():  # a second run is refused before it does any work
            pass

    def exists(self) -> bool:
        """Schedulers make the file beforehand, empty."""
        return bool(self.path and agreed(self.path.exists() and self.path.stat().st_size > 0))

    @contextlib.contextmanager
    def _locked(self) -> Iterator[None]:
        """The lock is the operating system's, so it ends with the process, however that ends."""
        import filelock

        with contextlib.ExitStack() as stack:
            if self.path and jax.process_index() == 0:
                target = self.path.resolve()
                lock = target.with_name(f".{target.name}.lock")
                try:
                    lock.touch()  # filelock takes some failures to make it for another run's lock
                    stack.enter_context(filelock.FileLock(lock, blocking=False))
                    stack.callback(_remove, lock)
                except filelock.Timeout:
                    raise ValueError(
                        f"Another run is using the checkpoint {self.path}. Wait for it to end, or "
                        "give each run its own path."
                    ) from None
                except OSError:  # nor can it be written there, and the first save will say so
                    pass
            yield

    @functools.cached_property
    def stored(self) -> tuple[Run, Settings | None] | None:
        """The run that the file held at first, and its live state."""
        return storage.read_run(self.path) if self.path and self.exists() else None

    @property
    def settings(self) -> Settings | None:
        """Of the stored run."""
        return self.stored[0].settings if self.stored else None

    def allows_annealing(self) -> bool:
        """A stored run that took no gradients goes on without them."""
        return not self.settings or "anneals" in self.settings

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
            # On Windows a file can't be replaced while it is being read.
            is_held = isinstance(cause := error.__cause__, PermissionError) and cause.filename2
            if not (self._has_begun or is_held):
                raise
            self.notes = (f"The checkpoint is behind this result, which is whole: {error}",)

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        """Keep other runs out, and hold back a first Ctrl-C or SIGTERM until the next save."""
        self._handlers: dict[int, PyTree] = {}
        if self.path and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    self._handlers[number] = signal.signal(number, self._hold)
        try:
            with self._locked():
                yield
        finally:
            pending = self._signal
            self._release()
            if pending:
                signal.raise_signal(pending)

    def _hold(self, number: int, _: object) -> None:
        self._release()
        self._signal = number
        with contextlib.suppress(OSError):
            os.write(2, _SAVING)  # a buffered stream may be in use by the code that was interrupted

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


def _remove(lock: Path) -> None:
    """Windows refuses while the file is open, and filelock then removes it itself."""
    with contextlib.suppress(OSError):
        lock.unlink()
