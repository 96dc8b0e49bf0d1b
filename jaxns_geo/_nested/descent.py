"""The descent as the host sees it: it keeps the dead points, counts the calls and minds budgets."""

import contextlib
from collections.abc import Callable, Generator
from dataclasses import dataclass, field

import jax
import numpy as np

from .._core.limits import MAX_RECORD_BYTES
from .._core.record import Record, widen
from .._core.status import Status
from .._core.tree import PyTree, Settings, replaced, to_host
from .._density import regression
from .._density.straightening import Straightening
from .._model.data import find_nan
from .._model.target import Calls
from ..kernels._chains import POSITION_MEMORY
from . import chunks
from .budget import Budget, NoEvidence, Tally
from .chunks import Log
from .live import Live
from .setup import Setup
from .step import HISTORY, State, assess, init, start, step

_SLOW = POSITION_MEMORY**0.5  # what chains of half the length that they need would remember
_FITTED_POINTS = 512  # the latest dead ones, for a straightening
_FITTING_GAP = 4  # iterations
_WORTH_A_MAP = 1 / 3  # nats a dimension, over a Gaussian. It compiles the moves again.
_MANY, _WHOLE_BYTES = 32, 2**25  # the dimension and the size from which a record is thinned
_THINNING_GAP = 128  # iterations
_NEGLIGIBLE = 1e-9  # of the evidence


def no_valid_point(setup: Setup, calls: int, has_nans: bool) -> NoEvidence:
    cure = "Check it at a plausible point, or narrow the prior to where it is valid."
    constants = getattr(setup.target._likelihood, "constants", ())
    if has_nans and (place := find_nan(setup.model.args, constants)):
        cure = f"The data have a gap: {place}. Drop such rows, or skip them with jnp.where."
    return NoEvidence(f"log_likelihood was -inf or NaN at all {calls:,} points tried. {cure}")


@dataclass
class Descent:
    """One run from the prior, or from a contour, so far."""

    setup: Setup
    state: State  # on the host, but for what a running descent keeps on the device
    tally: Tally
    dead: list[Record] = field(default_factory=list)
    history: list[np.ndarray] = field(default_factory=list)  # (iterations, len(HISTORY)) each
    _bytes: int = 0
    _fitted: tuple[int, Straightening | None] = 0, None  # after so many iterations

    @classmethod
    def begin(cls, setup: Setup, tally: Tally, state: State | None = None) -> "Descent":
        """From the first draws of the prior, which `state` has if it is given."""
        state = state or init(
            setup.target, setup.kernel, setup.key, setup.num_live, setup.tolerance
        )
        state = replaced(state, _light_steps=state.log_z.dtype.type(setup.light_steps))
        tally.add(setup, state._calls)
        if state.status == Status.INVALID_PRIOR:
            raise NoEvidence(Status.INVALID_PRIOR.message)
        if state.status == Status.NO_VALID_POINT:
            raise no_valid_point(setup, int(state._calls.total), bool(state._calls.nans))
        if setup.by_products:
            setup.by_products.keep(state._live.position)
        return cls(setup, state, tally)

    @classmethod
    def from_live(cls, setup: Setup, tally: Tally, live: Live) -> "Descent":
        """From sorted live points that have been counted already."""
        calls = Calls.none(setup.target.space.size)
        state = start(setup.target, setup.kernel, setup.key, live, calls, setup.tolerance)
        return cls(setup, state, tally)

    def run(self, budget: Budget, after_iteration: Callable[["Descent"], None]) -> Status:
        """Iterate until something says stop. The clock has no effect on the course of the run."""
        try:
            with contextlib.closing(self._iterations(budget)) as iterations:
                for state, log in iterations:
                    self.extend(state, log)
                    after_iteration(self)
        finally:
            self.fetch()
        ending = self.ending(budget)
        # The device counts its room in its own precision, and may see none a little sooner.
        return Status.MAX_CALLS if ending == Status.RUNNING else ending

    def _iterations(self, budget: Budget) -> Generator[tuple[State, Log], None, None]:
        def may_run_ahead() -> bool:
            return not (self._limit(budget) or self._has_mixed_slowly(int(self.state.iteration)))

        while self.ending(budget) == Status.RUNNING:
            if not self.setup.plan.stays_on_device:
                state, dead, history = step(self.state, self._straightening())
                yield state, Log(dead, history, state._calls)
                continue
            before, room = self.state.iteration, budget.max_calls - self.tally.calls
            yield from chunks.iterations(self.state, room, may_run_ahead, self._straightening())
            if self.state.iteration == before:
                return

    def _has_mixed_slowly(self, iterations: int) -> bool:
        """In any of the first so many, with a kernel that a straightening could help."""
        memories = self.history_columns()["position_memory"][:iterations]
        can_help = self.setup.kernel._straightens and not self.setup.target.sets
        return can_help and bool(np.any(memories > _SLOW))

    def _straightening(self) -> Straightening | None:
        """For the next iteration. It is fitted every few, and a resumed descent finds it again."""
        since = int(self.state.iteration) // _FITTING_GAP * _FITTING_GAP
        if since != self._fitted[0]:
            self._fitted = since, self._straightening_after(since)
        return self._fitted[1]

    def _straightening_after(self, iterations: int) -> Straightening | None:
        """The last of them has no say in whether there is one, as a device runs ahead of it."""
        if not self._has_mixed_slowly(iterations - 1):
            return None
        contour = self.history_columns()["contour"][iterations - 1]
        x = np.concatenate(
            [each.position[each.log_likelihood < contour][-_FITTED_POINTS:] for each in self.dead]
        )
        count = min(_FITTED_POINTS, _FITTING_GAP * self.state._lanes)
        if len(x) < count:
            return None
        box = self.setup.target.prior._box
        return regression.fit(box, x[-count:].T, np.ones(count), _WORTH_A_MAP * box.space.dim)

    def ending(self, budget: Budget) -> Status:
        if self.state.done:
            return Status(int(self.state.status))
        if self.state._planned_calls > budget.max_calls - self.tally.calls:
            return Status.MAX_CALLS
        return self._limit(budget) or Status.RUNNING

    def _limit(self, budget: Budget) -> Status | None:
        """Of those that only the host can see, the one that has been reached."""
        if self._bytes > MAX_RECORD_BYTES:
            return Status.SIZE_LIMIT
        return Status.MAX_TIME if budget.is_out_of_time() else None

    def fetch(self) -> State:
        """The state, with all of it on the host."""
        live, tuning = to_host((self.state._live, self.state._tuning))
        self.state = replaced(self.state, _live=live, _tuning=tuning)
        return self.state

    def use(self, setup: Setup) -> None:
        """Go on with another execution of the same run."""
        self.setup = setup
        self.state = replaced(self.state, _target=setup.target)

    def extend(self, state: State, log: Log) -> None:
        """Take in one iteration, or several."""
        self.tally.add(self.setup, log.calls)
        self.state, rows = state, np.reshape(log.history, (-1, len(HISTORY)))
        self.dead.append(log.dead.to_record())
        self.history.append(np.column_stack([widen(rows[:, 0]), rows[:, 1:]]))
        if self.setup.by_products:
            self.setup.by_products.keep(state._live.position)
        self._bytes += self.dead[-1].position.nbytes
        row_bytes = state._live.table.nbytes // len(state._live.table)
        whole = int(state.iteration) * state._lanes * row_bytes
        is_large = whole > _WHOLE_BYTES and self.setup.target.space.dim >= _MANY
        if is_large and int(state.iteration) % _THINNING_GAP < len(rows):
            self._thin()

    def _thin(self) -> None:
        """Of iterations that hold none of the posterior, the record needs only the counts."""
        record, live = self.record(), self.fetch()._live
        contours = np.unique(self.history_columns()["contour"])
        faint = record.log_likelihood[np.searchsorted(record.weights.cumsum(), _NEGLIGIBLE)]
        contours = contours[(contours < faint) & (contours <= live.log_birth.min())]
        if len(contours):
            record = record.thinned(contours)
            self.dead = [record.take(np.arange(len(record) - np.count_nonzero(live.count)))]
            self._bytes = self.dead[0].position.nbytes

    def record(self) -> Record:
        """The dead points and then the live ones."""
        return Record.join([*self.dead, self.state._live.to_record()])

    def stored(self) -> Settings:
        """All that it needs to go on. docs/format.md has the names."""
        state = self.fetch()
        return {
            "live": state._live.columns(),
            "dead": self.record().take(slice(sum(map(len, self.dead)))).columns(),
            "history": self.history_columns(),
            "log_z_dead": float(state._log_z_dead),
            "stalled": bool(state.status == Status.STALLED),
            "tuning": _named(state._tuning),
        }

    def restored(self, stored: Settings) -> "Descent":
        """This descent, as far on as it was when it was stored. Another kernel's tuning is left."""
        tuning, ours = self.state._tuning, _named(self.state._tuning)
        if jax.tree.map(np.shape, ours) == jax.tree.map(np.shape, stored["tuning"]):
            leaves = [stored["tuning"][name] for name in ours]
            tuning = jax.tree.unflatten(jax.tree.structure(tuning), leaves)
        live = Live.of_columns(stored["live"])
        history = np.column_stack([stored["history"][name] for name in HISTORY])
        state = replaced(
            self.state,
            _live=live,
            _tuning=tuning,
            _log_z_dead=live.table.dtype.type(stored["log_z_dead"]),
            iteration=np.int32(len(history)),
        )
        state = assess(state, stored["stalled"])
        return Descent(self.setup, state, self.tally, [Record(**stored["dead"])], [history])

    def history_columns(self) -> dict[str, np.ndarray]:
        rows = np.concatenate([np.zeros((0, len(HISTORY))), *self.history])
        return dict(zip(HISTORY, rows.T, strict=True))


def _named(tuning: PyTree) -> dict[str, np.ndarray]:
    leaves = jax.tree.flatten_with_path(tuning)[0]
    return {jax.tree_util.keystr(k, simple=True, separator="."): np.asarray(x) for k, x in leaves}
