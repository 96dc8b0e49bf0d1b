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
        ranks = np.arange(len(height))

        def nearest(rows: np.ndarray, is_eligible: np.ndarray) -> np.ndarray:
            squares = ruler.squares(surface.space, x[:, rows], x)
            return np.where(is_eligible, squares, np.inf).argmin(axis=1)

        # The old ones have been told apart already, but each end may outdo one of them.
        new = ranks[~is_old]
        outdone = nearest(new, is_old & (ranks > new[:, None]))
        rows = np.setdiff1d(np.union1d(new, outdone), 0)
        higher = nearest(rows, ranks < rows[:, None])
        is_open = ~(is_old[rows] & is_old[higher])
        rows, higher = rows[is_open], higher[is_open]
        lower = np.minimum(height[rows], height[higher])
        joins = surface.dips(x[:, rows], x[:, higher], lower) < DEPTH / 2
        for row, top in zip(rows[joins][::-1], higher[joins][::-1], strict=True):
            both.hits[top] += both.hits[row]
        return both.take(np.setdiff1d(ranks, rows[joins]))

    def raised(self, name: int, x: np.ndarray, height: np.ndarray) -> "Summits":
        """With the one of that name moved to x, (size, 1), if that is higher."""
        moves = (self.name == name) & (height > self.height)
        moved = self._replace(
            position=np.where(moves, x, self.position),
            height=np.where(moves, height.astype(self.height.dtype), self.height),
        )
        return moved.take(np.argsort(-moved.height, stable=True))

    def gathered(self, is_joining: np.ndarray, name: int) -> "Summits":
        """Without some, whose hits go to the one of that name."""
        hits = self.hits + (self.name == name) * self.hits[is_joining].sum()
        return self._replace(hits=hits).take(~is_joining)

    def landmarks(self) -> np.ndarray:
        """The rows of the highest, and of those with the largest basins."""
        by_hits = np.argsort(np.argsort(-self.hits, stable=True))
        rank = np.minimum(np.arange(len(self.hits)), by_hits)
        return np.argsort(rank, stable=True)[:MOST_LANDMARKS]
