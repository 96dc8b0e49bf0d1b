"""The record of births and deaths, and the evidence that follows from it.

This knows no sampler. It works in float64 on the host, whatever the precision of the run.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, wraps

import numpy as np
from numpy.typing import ArrayLike

from .arrays import namespace
from .tree import PyTree, T

# The likelihood recorded for NaN and -inf. A birth of -inf means "from the whole prior".
INVALID = float(np.finfo(np.float64).min)


@dataclass(frozen=True, eq=False)
class Record:
    """Every point of a run, by rising likelihood (Buchner 2023).

    A point is alive from its birth contour until its own likelihood. Tied points die one after
    another with no birth between them, which is all that a plateau needs (Fowlie et al. 2021).
    """

    position: np.ndarray  # (points, size)
    log_likelihood: np.ndarray
    log_prior: np.ndarray
    log_birth: np.ndarray
    count: np.ndarray  # how many tied prior draws the row stands for; nearly always 1
    thread: np.ndarray  # the first point of the line of chains that led to this one

    @classmethod
    def join(cls, records: Sequence["Record"]) -> "Record":
        """One record of all the points. Ties keep the order in which they are given."""
        joined = cls.end_to_end(records)
        if np.all(joined.log_likelihood[1:] >= joined.log_likelihood[:-1]):
            return joined
        return joined.take(np.argsort(joined.log_likelihood, kind="stable"))

    @classmethod
    def end_to_end(cls, records: Sequence["Record"]) -> "Record":
        columns = zip(*(record.columns().values() for record in records), strict=True)
        return cls(*map(np.concatenate, columns))

    @classmethod
    def of_draws(cls, points: Sequence[ArrayLike], thread: np.ndarray) -> "Record":
        """Positions as columns, ln L and ln π, of points that were never alive. It isn't sorted."""
        log_likelihood, log_prior = (np.asarray(each, np.float64) for each in points[1:])
        x, count = np.asarray(points[0]).T, np.ones(len(thread), np.int64)
        return cls(x, log_likelihood, log_prior, log_likelihood, count, thread.astype(np.int32))

    def thinned(self, contours: np.ndarray) -> "Record":
        """With one row, or two, for all that died from each of these rising contours to the next.

        Live counts don't depend on which birth goes with which death. So the earliest are paired,
        and the volumes beyond the last contour stay as they were.
        """
        early = np.searchsorted(self.log_likelihood, contours[-1], side="right")
        is_older = np.flatnonzero(self.log_birth < contours[-1])
        births = np.sort(np.repeat(self.log_birth[is_older], self.count[is_older]))
        through = self.count[is_older].cumsum()
        log_birth = self.log_birth.copy()
        log_birth[is_older] = births[through - 1]
        shell = np.searchsorted(contours, self.log_likelihood[:early])
        is_last = np.append(
            (np.diff(shell) > 0) | (log_birth[1:early] > log_birth[: early - 1]), True
        )
        rows = np.append(np.flatnonzero(is_last), np.arange(early, len(self)))
        count = np.diff(self.count.cumsum()[rows], prepend=0)
        return replace(self.take(rows), log_birth=log_birth[rows], count=count)

    def columns(self) -> dict[str, np.ndarray]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def take(self, rows: np.ndarray | slice) -> "Record":
        return Record(*(column[rows] for column in self.columns().values()))

    def __len__(self) -> int:
        return len(self.log_likelihood)

    @cached_property
    def first_seen(self) -> np.ndarray:
        """For each point, the row of the first death that it was alive for."""
        return np.searchsorted(self.log_likelihood, self.log_birth, side="right")

    @cached_property
    def num_live(self) -> np.ndarray:
        """The number of points alive just before each death."""
        born = np.bincount(self.first_seen, self.count, len(self))
        return np.cumsum(born - self.count) + self.count

    @cached_property
    def _share(self) -> np.ndarray:
        """The share of the remaining volume that each death removes.

        With the half, ln(1 - share) is the expected -1/n to third order, for tied rows too.
        """
        return self.count / (self.num_live + 0.5)

    @cached_property
    def log_volume(self) -> np.ndarray:
        """ln X: the prior mass left after each death."""
        return np.cumsum(np.log1p(-self._share))

    @cached_property
    def shrinkage_variance(self) -> np.ndarray:
        """The variance of each step of ln X."""
        return self._share / (self.num_live - self.count + 0.5)

    @cached_property
    def log_height(self) -> np.ndarray:
        """ln L below its greatest value, so that a huge offset costs no precision."""
        with np.errstate(over="ignore"):
            return np.maximum(self.log_likelihood - self.log_likelihood[-1], INVALID / 2)

    @cached_property
    def _weighed(self) -> tuple[float, np.ndarray, np.ndarray]:
        log_mass = np.log(self._share)
        log_mass[-1] = 0.0  # the best point takes what is left, so the masses sum to one
        log_mass[1:] += self.log_volume[:-1]
        log_terms = self.log_height + log_mass
        peak = log_terms.max()
        terms = np.exp(log_terms - peak)
        flat = self.log_height[0] == 0
        log_sum = 0.0 if flat else float(peak + np.log(terms.sum()))
        return log_sum, log_terms - log_sum, terms / terms.sum()

    @property
    def log_z(self) -> float:
        return float(self.log_likelihood[-1]) + self._weighed[0]

    @property
    def log_weights(self) -> np.ndarray:
        return self._weighed[1]

    @property
    def weights(self) -> np.ndarray:
        return self._weighed[2]

    @cached_property
    def box(self) -> np.ndarray:
        """L X / Z at each death: the part of the evidence above it that lies under its contour."""
        return np.exp(self.log_height - self._weighed[0] + self.log_volume)

    @cached_property
    def information(self) -> float:
        """H, in nats (Skilling 2006)."""
        return max(float(self.weights @ self.log_height) - self._weighed[0], 0.0)

    @cached_property
    def ess(self) -> float:
        return effective_size(self.weights)


def kept_with_record(fn: Callable[[Record], T]) -> Callable[[Record], T]:
    """Like a cached property, for what other files derive from a record."""

    @wraps(fn)
    def cached(record: Record) -> T:
        if fn.__name__ not in vars(record):
            vars(record)[fn.__name__] = fn(record)
        return vars(record)[fn.__name__]

    return cached


def widen(log_likelihood: ArrayLike) -> np.ndarray:
    """To float64, keeping the mark of an invalid point."""
    narrow = np.ravel(log_likelihood)
    return np.where(narrow == np.finfo(narrow.dtype).min, INVALID, narrow.astype(np.float64))


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Of two long vectors. `@` would wake BLAS's threads, for milliseconds on a busy machine."""
    return float(np.einsum("i,i", a, b))


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / dot(weights, weights))


def resample(weights: PyTree, n: int, offset: float = 0.5) -> PyTree:
    """`n` rising indices, each as often as its weight asks, to within one (systematic).

    The weights may be JAX's.
    """
    xp, below = namespace(weights), weights.cumsum()
    levels = (np.arange(n) + offset) / n
    return xp.searchsorted(below, xp.asarray(levels, xp.result_type(below, 0.0)) * below[-1])
