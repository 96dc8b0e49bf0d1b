"""The live points, and the first draw of them."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core import random
from .._core.arrays import argsort, namespace, while_loop
from .._core.random import Key, fold
from .._core.record import Record, widen
from .._core.tree import Settings
from .._model.target import Calls, Points, Target

# How many prior draws, for each live point, may go to getting off a plateau that covers most of
# the prior: while nothing else has been seen, and in all. An external likelihood gets a tenth.
_BLIND_DRAWS, _PLATEAU_DRAWS = 200, 2000
COLUMNS = ("log_likelihood", "log_prior", "log_birth", "count", "thread", "log_mass")


class Live(NamedTuple):
    """Points with their history, one to a row, so that one gather moves them all."""

    table: Array  # (..., points, size + 6): the position, and then `COLUMNS`

    @classmethod
    def of(cls, points: Points, *history: ArrayLike) -> "Live":
        """`history` is the last four of `COLUMNS`."""
        xp, like = namespace(*points), points.log_prior
        columns = [xp.full_like(like, column) for column in (*points[1:], *history)]
        return cls(xp.concatenate([points.position, xp.stack(columns)]).T.copy())

    @classmethod
    def of_columns(cls, columns: Settings) -> "Live":
        log_likelihood, log_prior, *history = (columns[name] for name in COLUMNS)
        return cls.of(Points(columns["position"].T, log_likelihood, log_prior), *history)

    def columns(self) -> Settings:
        """By name, as a checkpoint holds them."""
        history = self.table[:, -len(COLUMNS) :].T
        return dict(zip(COLUMNS, history, strict=True)) | {"position": self.position}

    def take(self, rows: Array | slice) -> "Live":
        return Live(self.table[rows])

    def sorted(self) -> "Live":
        return self.take(argsort(self.log_likelihood))

    @property
    def position(self) -> Array:
        """One row for each point."""
        return self.table[..., : -len(COLUMNS)]

    @property
    def points(self) -> Points:
        return Points(self.position.mT.copy(), self.log_likelihood, self.table[..., -5])

    @property
    def log_likelihood(self) -> Array:
        return self.table[..., -6]

    @property
    def log_birth(self) -> Array:
        return self.table[..., -4]

    @property
    def count(self) -> Array:  # type: ignore[override]
        """The prior draws that a row stands for; 0 for a row that another run has recorded."""
        return self.table[..., -3]

    @property
    def thread(self) -> Array:
        return self.table[..., -2]

    @property
    def log_mass(self) -> Array:
        """The prior mass that each of a row's draws stands for."""
        return self.table[..., -1]

    @property
    def log_evidence(self) -> Array:
        """Each row's term of the evidence."""
        return self.log_likelihood + self.log_mass + namespace(self.table).log(self.count)

    def to_record(self) -> Record:
        """A copy on the host, less any rows that another run has recorded."""
        table = np.asarray(self.table).reshape(-1, self.table.shape[-1])
        table = table[table[:, -3] > 0]
        log_likelihood, log_prior, log_birth, count, thread, _ = table[:, -6:].T
        return Record(
            table[:, :-6].copy(),
            widen(log_likelihood),
            log_prior.astype(np.float64),
            widen(log_birth),
            count.astype(np.int64),
            thread.astype(np.int32),
        )


def first_live(target: Target, key: Key, n: int) -> tuple[Live, Calls]:
    """`n` sorted draws from the prior.

    If most are tied, more are drawn until half are off that plateau. Those that land on it measure
    its share of the prior, so they are counted.
    """
    xp, lanes = namespace(key), n // 2
    points, calls = target._draw(random.split(fold(key, 0), n))
    level = points.log_likelihood[argsort(points.log_likelihood)[lanes]]
    off = xp.sum(points.log_likelihood != level, dtype=np.int32)
    is_plateau = (n - off > lanes) & target.prior.has_free_parameters
    is_plateau &= ~((calls.nans >= n) & target._has_nan_data())  # no search will help
    State = tuple[Array, Live, Array, Calls]

    def unfinished(state: State) -> Array:
        rounds, _, found, calls = state
        limit = xp.where(found > 0, _PLATEAU_DRAWS, _BLIND_DRAWS) // (1 + 9 * target.is_external)
        return is_plateau & (found < lanes) & (rounds < 2 * limit) & ~calls.infinite

    def draw_more(state: State) -> State:
        rounds, live, found, calls = state
        new, more = target._draw(random.split(fold(fold(key, 1), rounds), lanes))
        both = Live(xp.concatenate([live.table, Live.of(new, 0, 0, 0, 0).table]))
        live = both.take(xp.argsort(both.log_likelihood == level, stable=True)[:n])
        return rounds + 1, live, xp.sum(live.log_likelihood != level, dtype=np.int32), calls + more

    start = xp.zeros((), np.int32), Live.of(points, 0, 0, 0, 0), off, calls
    rounds, live, off, calls = while_loop(xp, unfinished, draw_more, start)
    is_tied, drawn = live.log_likelihood == level, n + rounds * lanes
    count = xp.where(is_tied, (drawn - off + is_tied.cumsum() - 1) // (n - off), 1)
    log_mass = -xp.log(drawn.astype(level.dtype) + 0.5)
    return Live.of(live.points, -np.inf, count, xp.arange(n), log_mass).sorted(), calls
