"""The ends of the climbs, told apart."""

from dataclasses import dataclass

import numpy as np

from .._modes.peaks import DEPTH
from .._tree import PyTree
from .climb import LEGS, Climber, Course
from .surface import Ruler, Surface


@dataclass
class Summits:
    """The distinct ends of all climbs, by falling height."""

    surface: Surface
    ruler: Ruler
    position: np.ndarray  # (size, summits)
    height: np.ndarray
    hits: np.ndarray  # the starts whose climbs ended on each

    def climb(self, climber: Climber, x: PyTree, course: Course) -> np.ndarray:
        """Returns the indices of the summits that are new, or are higher now.

        Rprop's steps dwindle on a sharp ridge. So new summits are climbed from, until that fails.
        """
        old = self.height
        for leg in range(LEGS):
            if not x.shape[1]:
                break
            ends, heights = climber(x, course)
            has_gained = heights > self.surface.heights(x) + DEPTH
            rows = self._add(ends, heights, is_first=leg == 0)
            rows = rows[np.isin(self.height[rows], heights[has_gained])]
            x = self.position[:, rows[: climber.lanes]] if len(self.height) > 1 else x[:, :0]
        return np.flatnonzero(~np.isin(self.height, old))

    def _add(self, x: PyTree, height: PyTree, is_first: bool) -> np.ndarray:
        """Take in more ends, and return the indices of those that stand as summits.

        An end joins the nearest higher one unless a valley parts them (Maree et al. 2018).
        """
        is_valid = height > -np.inf
        hits = np.concatenate([self.hits, np.full(is_valid.sum(), int(is_first))])
        x, height = (
            np.hstack([self.position, x[:, is_valid]]),
            np.append(self.height, height[is_valid]),
        )
        # An old summit stands until an end is clearly higher.
        is_old = np.arange(len(height)) < len(self.height)
        order = np.argsort(-height - DEPTH / 2 * is_old, kind="stable")
        x, height, hits, is_old = x[:, order], height[order], hits[order], is_old[order]
        squares: PyTree = self.ruler.squares(self.surface.space, x, x)
        higher = np.where(np.tri(len(height), k=-1, dtype=bool), squares, np.inf).argmin(axis=1)
        rows = np.flatnonzero(~(is_old & is_old[higher]) & (np.arange(len(height)) > 0))
        lower = np.minimum(height[rows], height[higher[rows]])
        joins = rows[self.surface.dips(x[:, rows], x[:, higher[rows]], lower) < DEPTH / 2]
        for row in joins[::-1]:
            hits[higher[row]] += hits[row]
        kept = np.setdiff1d(np.arange(len(height)), joins)
        self.position, self.height, self.hits = x[:, kept], height[kept], hits[kept]
        return np.flatnonzero(~is_old[kept])
