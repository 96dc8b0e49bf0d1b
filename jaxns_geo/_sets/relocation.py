"""Points with one component changed, for the search to climb from. On the host."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core.random import Key, fold
from .._core.tree import PyTree
from .._density.parking import parked
from ..spaces._sets import Set, shuffled
from .detection import Ordering
from .quotient import Quotient


@dataclass(frozen=True)
class Relocation:
    """A new component goes in the last slot of its set, until the point is put `in_order`."""

    quotient: Quotient
    find_orderings: Callable[[], tuple[Ordering, ...]]

    @cached_property
    def orderings(self) -> tuple[Ordering, ...]:
        """Finding them takes calls, so it is done within a round, which a budget may stop."""
        return self.find_orderings()

    @property
    def sets(self) -> tuple[Set, ...]:
        return self.quotient.sets + self._ordered_sets

    @property
    def _ordered_sets(self) -> tuple[Set, ...]:
        return tuple(each.set for each in self.orderings)

    def moved(self, key: Key, x: np.ndarray) -> np.ndarray:
        """Each point with one component drawn afresh, added or removed. The sets take turns."""
        fresh = self._draws(fold(key, 0), x.shape[1])
        moved = [each.exchanged(fold(key, 1), x, fresh)[0] for each in self.sets]
        turn = np.arange(x.shape[1]) % len(moved)
        return parked(self.quotient.parkings, np.array(moved)[turn, :, np.arange(len(turn))].T)

    def has_fresh(self, x: np.ndarray, origin: np.ndarray) -> PyTree:
        """Whether each of the `moved` points has a component that its origin hasn't."""
        return self._is_fresh(x, origin).any(axis=0)

    def redrawn(self, key: Key, x: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """With that component drawn again."""
        return np.where(self._is_fresh(x, origin), self._draws(key, x.shape[1]), x)

    def in_order(self, x: PyTree) -> PyTree:
        for each in self.orderings:
            x = each.set.permuted(x, np.argsort(x[each.rows], axis=0))
        return x

    def _draws(self, key: Key, count: int) -> np.ndarray:
        """Of the prior, with any component as likely as another to be the last."""
        x = self.quotient.plain.prior.draw(key, count)
        return np.asarray(shuffled(self._ordered_sets, fold(key, 1), x))

    def _is_fresh(self, x: np.ndarray, origin: np.ndarray) -> np.ndarray:
        """(size, lanes)."""
        is_fresh = np.zeros(x.shape, bool)
        for of in self.sets:
            count = np.asarray(of.count(x))
            is_last = of.slot_of_rows == count - 1
            last = np.take_along_axis(x[of.rows], count[None, None] - 1, axis=0)
            is_old = (origin[of.rows] == last).all(axis=1).any(axis=0)
            is_fresh |= is_last & (count > 0) & ~is_old
        return is_fresh
