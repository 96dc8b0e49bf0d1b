"""The ends of the climbs, told apart."""

from typing import NamedTuple

import jax
import numpy as np

from .._core.tree import PyTree
from .._modes.peaks import DEPTH
from .surface import Ruler, Surface

MOST_LANDMARKS = 64


class Summits(NamedTuple):
    """By falling height, along the last axis."""

    position: np.ndarray  # (size, summits)
    height: np.ndarray
    hits: np.ndarray  # the climbs that ended on each
    name: np.ndarray  # a number that stays with it

    def take(self, rows: PyTree) -> "Summits":
        return jax.tree.map(lambda x: x[..., rows], self)

    def joined(self, ends: "Summits", surface: Surface, ruler: Ruler) -> "Summits":
        """An end joins the nearest higher one unless a valley parts them (Maree et al. 2018)."""
        both = jax.tree.map(lambda *x: np.concatenate(x, axis=-1), self, ends)
        is_old = np.arange(len(both.height)) < len(self.height)
        # An old summit stands until an end is clearly higher.
        order = np.argsort(-both.height - DEPTH / 2 * is_old, stable=True)
        order = order[both.height[order] > -np.inf]
        both, is_old = both.take(order), is_old[order]
        if len(order) < 2:
            return both
        x, height = both.position, both.height
        squares = ruler.squares(surface.space, x, x)
        higher = np.where(np.tri(len(height), k=-1, dtype=bool), squares, np.inf).argmin(axis=1)
        rows = np.flatnonzero(~(is_old & is_old[higher]) & (np.arange(len(height)) > 0))
        lower = np.minimum(height[rows], height[higher[rows]])
        joining = rows[surface.dips(x[:, rows], x[:, higher[rows]], lower) < DEPTH / 2]
        for row in joining[::-1]:
            both.hits[higher[row]] += both.hits[row]
        return both.take(np.setdiff1d(np.arange(len(height)), joining))

    def landmarks(self) -> np.ndarray:
        """The rows of the highest, and of those with the largest basins."""
        by_hits = np.argsort(np.argsort(-self.hits, stable=True))
        rank = np.minimum(np.arange(len(self.hits)), by_hits)
        return np.argsort(rank, stable=True)[:MOST_LANDMARKS]
