"""Like components among the coordinates of a prior. For NumPy's arrays or JAX's.

The K! orders of K like components are one point, as 0 and 2π are one point of a circle. An *order*
is a (slots, lanes) array that says which component each slot is to take.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import argsort, namespace
from .._core.random import Key
from .._core.tree import PyTree
from ._product import Product


@dataclass(frozen=True)
class Simplex:
    """Weights that sum to one, with one for each component. They have one coordinate fewer.

    In both kinds of coordinates, reordering the weights keeps the volume.
    """

    blocks: tuple[int, ...]
    breaks_a_stick: bool  # as NumPyro does. Else they are log ratios to the last weight.

    def permuted(self, x: Array, order: Array) -> Array:
        xp, zero = namespace(x, order), 0 * x[:1]
        if not self.breaks_a_stick:
            logs = xp.take_along_axis(xp.concatenate([x, zero]), order, axis=0)
            return logs[:-1] - logs[-1:]
        offsets = np.log(np.arange(len(x), 0, -1)).astype(x.dtype)[:, None]
        left = xp.concatenate([zero, -xp.logaddexp(0, x - offsets).cumsum(axis=0)])
        logs = left + xp.concatenate([-xp.logaddexp(0, offsets - x), zero])
        logs = xp.take_along_axis(logs, order, axis=0)
        later = [logs[-1]]
        for row in range(len(x) - 1, 0, -1):
            later.append(xp.logaddexp(later[-1], logs[row]))
        return logs[:-1] - xp.stack(later[::-1]) + offsets


@dataclass(frozen=True)
class Set:
    """Slots for like components. Where their count is unknown, the first so many are on.

    Methods take whole points of `space`, as (size, lanes) arrays.
    """

    space: Product
    blocks: tuple[tuple[int, ...], ...]  # of `space`, for each slot
    axes: tuple[tuple[str, int], ...]  # the parameters that it runs through, and along which axis
    is_declared: bool  # as `Components`. Else it was found in ordinary arrays.
    count_block: int | None = None
    simplexes: tuple[Simplex, ...] = ()

    @property
    def num_slots(self) -> int:
        return len(self.blocks)

    @property
    def is_counted(self) -> bool:
        return self.count_block is not None

    @cached_property
    def component(self) -> Product:
        """The space of one."""
        return self.space._part(self.blocks[0])

    @cached_property
    def rows(self) -> np.ndarray:
        """(slots, size of a component)."""
        return np.array([self.space._rows_of(blocks) for blocks in self.blocks])

    @cached_property
    def is_count_row(self) -> np.ndarray:
        """(size, 1)."""
        return self.space.block_of()[:, None] == self.count_block

    @cached_property
    def slot_of_rows(self) -> np.ndarray:
        """(size, 1), with -1 for a coordinate of no component."""
        slots = np.full((self.space.size, 1), -1, np.int32)
        slots[self.rows, 0] = np.arange(self.num_slots)[:, None]
        return slots

    def count(self, x: PyTree) -> Array:
        xp = namespace(x)
        if not self.is_counted:
            return xp.full(x.shape[1], self.num_slots, np.int32)
        cell = xp.floor(xp.nan_to_num(x[int(self.is_count_row.argmax())]))
        return cell.clip(0, self.num_slots).astype(np.int32)

    def is_on(self, x: PyTree) -> PyTree:
        """(slots, lanes)."""
        return self._slots < self.count(x)[None]

    def is_off_row(self, x: PyTree) -> PyTree:
        """(size, lanes)."""
        return self.slot_of_rows >= self.count(x)[None]

    def log_labellings(self, x: PyTree) -> Array:
        """ln K!, for the K components that are on."""
        table = np.array([math.lgamma(k + 1) for k in range(self.num_slots + 1)], x.dtype)
        return namespace(x).asarray(table)[self.count(x)]

    def with_components(self, x: PyTree, components: PyTree) -> PyTree:
        """`components` is shaped like `x[self.rows]`."""
        return _with(x, self.rows.ravel(), components.reshape(self.rows.size, x.shape[1]))

    def permuted(self, x: PyTree, order: PyTree) -> PyTree:
        xp = namespace(x, order)
        x = self.with_components(x, xp.take_along_axis(x[self.rows], order[:, None], axis=0))
        for simplex in self.simplexes:
            rows = self.space._rows_of(simplex.blocks)
            x = _with(x, rows, simplex.permuted(x[rows], order))
        return x

    def random_order(self, key: Key, x: PyTree) -> Array:
        """Of the components that are on."""
        u = random.uniform(key, (self.num_slots, x.shape[1]))
        return argsort(namespace(u, x).where(self.is_on(x), u, 1 + self._slots).T).T

    def exchanged(self, key: Key, x: PyTree, other: PyTree) -> tuple[Array, Array]:
        """Both, after x has exchanged one component with `other`, where that is possible.

        If the count is unknown, x may also take one and give none that was on, or the reverse. Each
        such step is as likely as the one that undoes it (Green 1995).
        """
        xp, count = namespace(key, x), self.count(x)
        kind, choice = random.uniform(key, (2, x.shape[1]))
        change = ((3 * kind).astype(np.int32) - 1) * self.is_counted
        last = count + xp.maximum(change, 0) - 1
        is_possible = (last >= 0) & (last < self.num_slots)
        chosen = xp.where(change > 0, last, (choice * count.astype(x.dtype)).astype(np.int32))
        last, chosen = (xp.where(is_possible, slot, 0)[None] for slot in (last, chosen))
        order = xp.where(self._slots == chosen, last, self._slots)
        x = self.permuted(x, xp.where(self._slots == last, chosen, order))
        is_exchanged = (self.slot_of_rows == last) & is_possible[None]
        step = self.is_count_row * (change * is_possible).astype(x.dtype)[None]
        return xp.where(is_exchanged, other, x) + step, xp.where(is_exchanged, x, other)

    @property
    def _slots(self) -> np.ndarray:
        return np.arange(self.num_slots, dtype=np.int32)[:, None]


def shuffled(sets: tuple[Set, ...], key: Key, x: PyTree) -> Array:
    """With every labelling equally likely."""
    for index, each in enumerate(sets):
        x = each.permuted(x, each.random_order(random.fold(key, index), x))
    return x


def _with(x: PyTree, rows: np.ndarray, new: Array) -> Array:
    """`x` with other values in those rows. A gather fuses, where a scatter would not."""
    source = np.arange(len(x))
    source[rows] = len(x) + np.arange(len(rows))
    return namespace(x, new).concatenate([x, new.astype(x.dtype)])[source]
