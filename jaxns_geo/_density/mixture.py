"""The one density that a run draws from: its bulk, and any peaks. For NumPy's arrays or JAX's."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import namespace
from .._core.placement import lanewise, portable
from .._core.random import Key, fold
from .._core.tree import PyTree
from .peaks import Peaks
from .protocol import Density
from .sets import SetDensity
from .straightening import Bent

LEAST_SHARE = 0.1  # of the draws, for the bulk and for the peaks: each covers the other's misses


class Account(NamedTuple):
    """The mixture's density at some points, and which parts it comes from."""

    log_density: Array
    bulk_share: Array
    lost_share: Array  # of the peaks that the record has lost
    owner: Array  # among the peaks
    is_inside: Array  # that peak's rim


class Patched(NamedTuple):
    """A density, and a second one for the mass that it misses, which has a quarter of the draws."""

    main: Density
    patch: Density

    def draw(self, key: Key, count: int, sets: int) -> PyTree:
        quarter = math.ceil(count / 4)
        main = self.main.draw(fold(key, 0), 3 * quarter, 3 * sets)
        patch = self.patch.draw(fold(key, 1), quarter, sets)
        by_sets = [x.reshape(len(x), max(sets, 1), -1) for x in (main, patch)]
        return namespace(key).concatenate(by_sets, axis=-1).reshape(len(main), -1)[:, :count]

    def log_density(self, x: PyTree) -> PyTree:
        main, patch = self.main.log_density(x), self.patch.log_density(x)
        return namespace(main).logaddexp(main + math.log(3), patch) - math.log(4)


class Mixture(NamedTuple):
    bulk: Density
    peaks: Peaks | None = None
    bulk_share: PyTree = 1.0

    @property
    def is_curved(self) -> bool:
        """Whether any part of it follows a valley."""
        parts = self.bulk.parts if isinstance(self.bulk, SetDensity) else ()
        densities = [self.bulk, *(part.density for part in parts)]
        mains = (each.main if isinstance(each, Patched) else each for each in densities)
        return any(isinstance(main, Bent) for main in mains) or bool(
            self.peaks and self.peaks.valleys
        )

    @portable("count", "sets")
    def draw(self, key: Key, count: int, sets: int) -> PyTree:
        x = self.bulk.draw(fold(key, 0), count, sets)
        if self.peaks is None:
            return x
        levels = random.even_levels(fold(key, 1), count, sets)
        among_peaks = (levels - self.bulk_share) / (1 - self.bulk_share)
        of_peaks = self.peaks.draw_at(fold(key, 2), among_peaks.clip(0, 1 - 1e-7))
        return namespace(key).where((levels < self.bulk_share)[None], x, of_peaks).astype(x.dtype)

    def log_density(self, x: PyTree) -> PyTree:
        return self.account(x).log_density

    @lanewise
    def account(self, x: PyTree) -> Account:
        xp = namespace(x)
        of_bulk = xp.nan_to_num(self.bulk.log_density(x), nan=-np.inf, neginf=-np.inf)
        if self.peaks is None:
            none = xp.zeros_like(of_bulk)
            return Account(of_bulk, none + 1, none, none.astype(np.int32), none > 0)
        peaks = self.peaks.at(x)
        of_bulk += xp.log(self.bulk_share)
        log_density = xp.logaddexp(of_bulk, peaks.log_density + xp.log1p(-self.bulk_share))
        bulk_share = xp.nan_to_num(xp.exp(of_bulk - log_density))
        return Account(
            log_density=log_density,
            bulk_share=bulk_share,
            lost_share=xp.nan_to_num((1 - bulk_share) * peaks.lost_share),
            owner=peaks.owner,
            is_inside=peaks.is_inside,
        )
