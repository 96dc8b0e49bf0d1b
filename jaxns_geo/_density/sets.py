"""A density for like components, aligned and parked. For NumPy's arrays or JAX's.

It has a part for each count, which holds all correlations, and one with *spares*. Those are faint
or needless components that could be anywhere, so they share one density.
"""

import math
from typing import NamedTuple

import numpy as np

from .._core import random
from .._core.arrays import namespace, on_lanes, with_rows
from .._core.random import Key, fold
from .._core.tree import PyTree, float_type
from ..spaces._labelling import Labelling
from .parking import Parking, parked
from .protocol import Density


class Spares(NamedTuple):
    """The count of a set, and the components in its later slots."""

    labelling: Labelling
    chances: PyTree  # of each count from 0
    is_spare: PyTree  # (slots, 1)
    density: Density | None  # None if no slot is spare

    def drawn(self, key: Key, x: PyTree) -> PyTree:
        """x with those. They are put in order, unless one would take an earlier slot."""
        xp, of, lanes = namespace(key), self.labelling.set, x.shape[1]
        levels = random.uniform(fold(key, 0), (lanes,))
        count = (levels[None] > self.chances.cumsum()[:-1, None]).sum(axis=0)
        x = xp.where(of.is_count_row, count[None].astype(x.dtype), x)
        if not self.density:
            return x
        spares = self.density.draw(fold(key, 1), of.num_slots * lanes, 0)
        spares = spares.reshape(-1, of.num_slots, lanes).swapaxes(0, 1)
        x = of.with_components(x, xp.where(self.is_spare[..., None], spares, x[of.rows]))
        order = self.labelling.order(x)
        is_kept = (self.is_spare | (order == np.arange(of.num_slots)[:, None])).all(axis=0)
        return xp.where(is_kept[None], of.permuted(x, order), x)

    def log_density(self, x: PyTree) -> PyTree:
        xp, of = namespace(x), self.labelling.set
        log_chance = xp.log(xp.asarray(self.chances))[of.count(x)]
        if not self.density:
            return log_chance
        components = xp.hstack(list(x[of.rows]))
        each = self.density.log_density(components).reshape(of.num_slots, -1)
        # The k-th spare brings k times as many orders.
        log_orders = xp.log(self.is_spare.cumsum(axis=0).clip(1).astype(x.dtype))
        return log_chance + xp.where(self.is_spare & of.is_on(x), each + log_orders, 0).sum(axis=0)


class Part(NamedTuple):
    share: PyTree
    rows: PyTree  # the coordinates that are neither spare nor parked
    density: Density | None  # of those, if there are any
    sets: list[Spares]

    def draw(self, key: Key, count: int, sets: int) -> PyTree:
        x = namespace(key).zeros((self.sets[0].labelling.set.space.size, count), float_type())
        if self.density:
            x = with_rows(x, self.rows, self.density.draw(fold(key, 0), count, sets))
        for index, spares in enumerate(self.sets):
            x = spares.drawn(fold(key, 1 + index), x)
        return x

    def log_density(self, x: PyTree) -> PyTree:
        log_density: PyTree = sum(spares.log_density(x) for spares in self.sets)
        if not self.density:
            return log_density
        is_own, zeros = log_density > -np.inf, namespace(x).zeros_like(log_density)
        return log_density + on_lanes(is_own, self.density.log_density, x[self.rows], zeros)


class SetDensity(NamedTuple):
    """It is normalised over all labellings, but is right only on the aligned points."""

    labellings: tuple[Labelling, ...]
    parkings: tuple[Parking, ...]
    parts: list[Part]

    def draw(self, key: Key, count: int, sets: int) -> PyTree:
        levels = random.even_levels(fold(key, 0), count, sets)[None]
        x = 0.0
        for index, part in enumerate(self.parts):
            x = namespace(key).where(levels >= 0, part.draw(fold(key, 2 + index), count, sets), x)
            levels = levels - part.share
        return parked(self.parkings, x, fold(key, 1))

    def log_density(self, x: PyTree) -> PyTree:
        xp, log_density = namespace(x), -math.inf
        for part in self.parts:
            log_density = xp.logaddexp(log_density, xp.log(part.share) + part.log_density(x))
        return log_density + sum(parking.log_density(x) for parking in self.parkings)
