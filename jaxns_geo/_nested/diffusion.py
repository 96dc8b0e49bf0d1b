"""The diffusion as the host sees it: it revises the levels, and decides when they have settled.

A descent lays the levels. The walkers' snapshots then make a record of their own, in which a point
is born at its level's contour. So the evidence, its errors and the masses of the levels follow from
births and deaths, as they do in any other run.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core.limits import MAX_RECORD_BYTES
from .._core.random import fold
from .._core.record import Record, widen
from .._core.status import Status
from .._core.tree import PyTree, Settings, float_type
from .._model.target import Points
from . import errors
from .budget import Budget, Tally
from .setup import Setup
from .walkers import Diffuse, Levels, Walkers

_HALVINGS = 2  # of the prior mass from one level to the next
_POOL, _LEVELS_A_PROGRAM = 256, 64
_MOST_EPOCHS = 9
# The levels have settled when walkers travel this many of them in half an epoch, no level's share
# of the one below is revised by more than this many nats, and ln Z moves by under so many errors.
_TRAVEL, _REVISION, _AGREEMENT = 2.0, 0.3, 3.0
_ACCEPTANCE, _ADAPTATION, _LEAST_SHARE = np.array([[0.25], [0.4]]), 3.0, 0.1


@dataclass
class Epoch:
    """All that a checkpoint needs, beside the descent. docs/format.md has the names."""

    number: int
    num_steps: int  # between snapshots
    last: tuple[float, float]  # ln Z and its error, from the epoch before
    log_mass: np.ndarray
    fraction: np.ndarray
    whole_share: np.ndarray
    thread: np.ndarray  # of the descent, for each walker: relatives count as one in the errors
    moves: np.ndarray  # (3, 2, levels): the walkers' tallies in this epoch
    snapshots: list[tuple[np.ndarray, ...]]  # level, position, ln L and ln π; first, the start


class Diffusion:
    """`setup.num_live` walkers, on the levels of a descent's record and its `contours`."""

    SNAPSHOTS = 32  # in an epoch. Each epoch is the burn-in of the next.

    def __init__(
        self, setup: Setup, record: Record, contours: np.ndarray, stored: Settings | None
    ) -> None:
        self.setup, dtype, space = setup, float_type(), setup.target.space
        contours = np.unique(contours[contours < record.log_likelihood[-1]])
        self.contour = np.append(-np.inf, contours[::-1][::_HALVINGS][::-1])
        count, generator = len(self.contour), np.random.default_rng(np.asarray(setup.key))
        alive = [
            generator.permutation(
                np.flatnonzero((record.log_birth <= c) & (record.log_likelihood > c))
            )
            for c in self.contour
        ]
        self.pool = np.stack([record.position[np.resize(rows, _POOL)].T for rows in alive], axis=1)
        level = np.arange(setup.num_live, dtype=np.int32) % count
        rows = [alive[j][i // count % len(alive[j])] for i, j in enumerate(level)]
        first = record.take(np.array(rows))
        heights = first.log_likelihood.clip(np.finfo(dtype).min), first.log_prior
        self.now = (
            Epoch(**stored)
            if stored
            else Epoch(
                number=0,
                num_steps=2 + space.dim // 2,
                last=(math.nan, math.nan),
                log_mass=self._log_masses(record),
                fraction=np.outer([space.dim**-0.5, 0.7], np.ones(count)),
                whole_share=np.full(count, 0.5),
                thread=first.thread,
                moves=np.zeros((3, 2, count)),
                snapshots=[(level, first.position, *(x.astype(dtype) for x in heights))],
            )
        )

    def settle(self, tally: Tally, budget: Budget, after: Callable[[], None]) -> Status:
        """Run epochs until one confirms the last. `after` is called after each snapshot."""
        now = self.now
        while (ending := self.extend(self.SNAPSHOTS, tally, budget, after)) == Status.CONVERGED:
            record = self.record()
            log_mass, estimate = (
                self._log_masses(record),
                (record.log_z, errors.log_z_error(record)),
            )
            levels = np.array([each[0] for each in now.snapshots])
            travel = np.mean(
                (levels[self.SNAPSHOTS // 2 :] - levels[: -(self.SNAPSHOTS // 2)]) ** 2
            )
            wanted = min(_TRAVEL**2, (len(log_mass) ** 2 - 1) / 12)
            is_steady = np.all(abs(np.diff(log_mass - now.log_mass)) <= _REVISION)
            gap, error = abs(estimate[0] - now.last[0]), math.hypot(estimate[1], now.last[1])
            if travel >= wanted and is_steady and gap <= _AGREEMENT * error:
                return ending
            if now.number == _MOST_EPOCHS - 1:
                return Status.UNSETTLED_LEVELS
            self._tune()
            growth = np.clip(1.3 * wanted / (travel + 1e-9), 1.5, 4)
            now.num_steps, now.number = math.ceil(now.num_steps * growth), now.number + 1
            now.last, now.log_mass, now.snapshots = estimate, log_mass, now.snapshots[-1:]
        return ending

    def extend(self, count: int, tally: Tally, budget: Budget, after: Callable[[], None]) -> Status:
        """Go on until this epoch has `count` snapshots."""
        setup, now, dtype = self.setup, self.now, float_type()
        move = Diffuse(self._levels(), np.int32(now.num_steps))  # type: ignore[arg-type]
        while len(now.snapshots) <= count:
            level, position, *heights = now.snapshots[-1]
            if tally.calls + now.num_steps * len(level) > budget.max_calls:
                return Status.MAX_CALLS
            if budget.is_out_of_time():
                return Status.MAX_TIME
            if len(now.snapshots) * position.nbytes > MAX_RECORD_BYTES:
                return Status.SIZE_LIMIT
            parts = Points._make([position.T, *heights]), level, np.zeros((3, 2, len(level)), dtype)
            key = fold(fold(setup.key, 1000 + now.number), len(now.snapshots))
            (points, level, moves), calls = setup.target.run(move, Walkers._make(parts), key)
            tally.add(setup, calls)
            now.snapshots.append((level, points.position.T.copy(), *points[1:]))
            np.add.at(now.moves.T, level, moves.T)
            if setup.by_products:
                setup.by_products.keep(now.snapshots[-1][1])
            after()
        return Status.CONVERGED

    def grown(self, factor: float, tally: Tally, budget: Budget) -> tuple[Record, Status]:
        """The record of an epoch that is so many times longer, and how that ended."""
        ending = self.extend(math.ceil(self.num_snapshots * factor), tally, budget, lambda: None)
        return self.record(), ending

    @property
    def num_snapshots(self) -> int:
        return len(self.now.snapshots) - 1

    def record(self) -> Record:
        """Of this epoch's snapshots."""
        parts = zip(*self.now.snapshots[1:], strict=True)
        level, position, log_likelihood, log_prior = map(np.concatenate, parts)
        columns = position, widen(log_likelihood), log_prior.astype(float), self.contour[level]
        threads = np.tile(self.now.thread, self.num_snapshots)
        return Record.join([Record(*columns, np.ones(len(level), np.int64), threads)])

    def stored(self) -> Settings:
        return vars(self.now) | {
            "snapshots": list(self.now.snapshots),
            "moves": self.now.moves.copy(),
        }

    def _log_masses(self, record: Record) -> np.ndarray:
        below = np.searchsorted(record.log_likelihood, self.contour, side="right")
        return np.append(0.0, record.log_volume)[below]

    def _levels(self) -> Levels:
        now, dtype, spare = self.now, float_type(), -len(self.contour) % _LEVELS_A_PROGRAM
        lowest = np.finfo(dtype).min  # which stands for the contour of invalid points
        contour = np.concatenate([[-np.inf], self.contour[1:].clip(lowest), np.full(spare, np.inf)])
        places = np.minimum(np.arange(len(contour)), len(self.contour) - 1)
        parts = now.log_mass[places], self.pool[:, places], now.fraction[:, places]
        return Levels._make(x.astype(dtype) for x in (contour, *parts, now.whole_share[places]))

    def _tune(self) -> None:
        now: PyTree = self.now
        tried, accepted, reach = now.moves
        change = np.where(tried > 0, accepted / tried.clip(1) - _ACCEPTANCE, 0)
        now.fraction = np.minimum(now.fraction * np.exp(_ADAPTATION * change), 2.0)
        whole, single = reach / tried.clip(1) + 1e-12
        share = whole / (whole + single / self.setup.target.space.num_blocks)
        now.whole_share, now.moves = share.clip(_LEAST_SHARE, 1 - _LEAST_SHARE), 0 * now.moves
