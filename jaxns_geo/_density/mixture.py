"""The one density that a run draws from: its bulk, and any peaks. For NumPy's arrays or JAX's."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import namespace
from .._core.compiled import compiled
from .._core.random import GOLDEN, Key, fold
from .._core.tree import PyTree, float_type
from .peaks import Peaks
from .protocol import Density

LEAST_SHARE = 0.1  # of the draws, for the bulk and for the peaks: each covers the other's misses
_DEVICE_LANES = 2**13


class Account(NamedTuple):
    """The mixture's density at some points, and which parts it comes from."""

    log_density: Array
    bulk_share: Array
    lost_share: Array  # of the peaks that the record has lost
    owner: Array  # among the peaks
    is_inside: Array  # that peak's rim


class Mixture(NamedTuple):
    bulk: Density
    peaks: Peaks | None = None
    bulk_share: PyTree = 1.0

    def draw(self, key: Key, count: int, sets: int) -> PyTree:
        x = self.bulk.draw(fold(key, 0), count, sets)
        if self.peaks is None:
            return x
        # Every set gives each part nearly its exact share.
        sets = max(sets, 1)
        shifts = random.uniform(fold(key, 1), (sets, 1))
        steps = (np.arange(count // sets) * GOLDEN % 1).astype(shifts.dtype)
        levels = ((shifts + steps[None]) % 1).ravel()
        among_peaks = (levels - self.bulk_share) / (1 - self.bulk_share)
        of_peaks = self.peaks.draw_at(fold(key, 2), among_peaks.clip(0, 1 - 1e-7))
        return namespace(key).where((levels < self.bulk_share)[None], x, of_peaks).astype(x.dtype)

    def log_density(self, x: PyTree) -> PyTree:
        return self.account(x).log_density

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


class OnDevice(Mixture):
    """The same for a host with an accelerator: it takes and gives NumPy's arrays, and is compiled.

    Every call is of one size, so that each form of mixture compiles few programs.
    """

    def draw(self, key: Key, count: int, sets: int) -> PyTree:
        at_once = _DEVICE_LANES * sets // count
        starts = range(0, count, _DEVICE_LANES)
        parts = [_draw(self.plain, fold(key, i), _DEVICE_LANES, at_once) for i in starts]
        return np.concatenate(parts, axis=1)[:, :count]

    def account(self, x: PyTree) -> Account:
        count = x.shape[1]
        if not count:
            return self.plain.account(x)
        padded = np.pad(x.astype(float_type()), ((0, 0), (0, -count % _DEVICE_LANES)), mode="edge")
        chunks = np.split(padded, padded.shape[1] // _DEVICE_LANES, axis=1)
        parts = [_account(self.plain, chunk) for chunk in chunks]
        return jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)

    @property
    def plain(self) -> Mixture:
        return Mixture(*self)


_draw = compiled(Mixture.draw, "count", "sets")
_account = compiled(Mixture.account)
