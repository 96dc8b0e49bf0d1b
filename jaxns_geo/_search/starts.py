"""The starts of the search: draws of the prior and dead points, screened against known peaks."""

from dataclasses import dataclass, field

import numpy as np

from .._mixture import fit_one
from .._model.target import Points
from .._random import Key
from .._tree import PyTree
from . import screen
from .summits import Summits
from .surface import Surface, height_of

_MOST_KNOWN = 64  # peaks that the starts are compared with
_LOWEST, _LOWLAND = 100, 16  # one in so many starts is among the lowest, and is drawn near them
_TRIES = 3  # known peaks that may explain a start, in each round
_COMMON = 1 / 16  # a ratio that this share of the starts has is that of a known peak


@dataclass
class Starts:
    surface: Surface
    position: PyTree  # (size, starts)
    height: PyTree
    bins: np.ndarray = field(init=False)  # of the commonest ratio that each has shown
    tries: int = 0  # the most known peaks that one has been compared with
    _tried: list[np.ndarray] = field(default_factory=list)  # the heights of those, which name them

    def __post_init__(self) -> None:
        self.bins = np.full(len(self.height), screen.INVALID, np.int32)
        self._is_open = self.height > -np.inf

    def compare(self, known: screen.Known, summits: Summits, quiet: int) -> None:
        """Try the starts that are still unexplained against the likeliest peaks that are left.

        After `quiet` rounds that found nothing, fewer are tried.
        """
        tops, x = np.asarray(known.height), self.position
        for turn in range(min(_TRIES, len(tops))):
            counts = np.asarray(screen.crowding(self.bins))
            rows = np.flatnonzero(self._is_open)
            if self._tried:  # each further try goes to fewer starts
                rows = rows[counts[self.bins[rows]] < _COMMON * len(self.bins)]
                rows = rows[np.argsort(counts[self.bins[rows]], kind="stable")]
                rows = rows[: len(self.bins) >> (max(turn, 1) + 2 * quiet)]
            order = np.argsort(-tops)
            tried = np.array([each[rows] for each in self._tried]).reshape(
                len(self._tried), len(rows)
            )
            place = order[np.searchsorted(-tops[order], -tried).clip(max=len(tops) - 1)]
            tried = np.where(tops[place] == tried, place, -1)
            has_more = (tried >= 0).sum(axis=0) < len(tops)
            rows, tried = rows[has_more], tried[:, has_more]
            if not len(rows):
                break
            part: PyTree = x if len(rows) == x.shape[1] else x[:, rows]
            peak = np.asarray(known.likeliest(self.surface, summits.ruler, part, tried))
            towards = known.position if len(tops) == 1 else known.position[:, peak]
            bins = screen.ratio_bins(self.surface, part, self.height[rows], towards, tops[peak])
            is_commoner = (counts[bins] > counts[self.bins[rows]]) & (bins != screen.INVALID)
            self.bins[rows] = np.where(is_commoner | (not self._tried), bins, self.bins[rows])
            self._tried.append(np.full(len(self.bins), np.nan, tops.dtype))
            self._tried[-1][rows] = tops[peak]
            self.tries = max(self.tries, turn + 1)

    def suspects(self, key: Key, count: int) -> tuple[np.ndarray, float]:
        """Starts with rare ratios, and the chance that one in an unknown basin is among them."""
        counts = np.asarray(screen.crowding(self.bins))
        rows, allowance = self._take(key, counts[self.bins], count)
        return rows, screen.sensitivity(counts, allowance) ** max(self.tries, 1)

    def cut_off(self, key: Key, count: int, level: np.ndarray) -> np.ndarray:
        """Starts from which the way to the known peaks leads down, evenly over their `level`."""
        is_cut_off = screen.is_downhill(self.bins) & self._is_open
        crowd = np.bincount(level, is_cut_off)[level]
        return self._take(key, np.where(is_cut_off, crowd, screen.FULL), count)[0]

    def _take(self, key: Key, crowd: np.ndarray, count: int) -> tuple[np.ndarray, float]:
        is_open = self._is_open & (crowd < screen.FULL)
        rows, allowance = screen.chosen(key, np.where(is_open, crowd, np.inf), count)
        rows = np.asarray(rows)[is_open[rows]]
        self._is_open[rows] = False
        return rows, float(allowance)


def with_lowlands(surface: Surface, key: Key, draws: Points, count: int) -> Starts:
    """`count` of the draws of the prior, and a few more from around the lowest of them.

    A narrow mode has its largest basin where the others have fallen furthest.
    """
    x, heights = np.asarray(draws.position)[:, :count], np.asarray(height_of(draws))[:count]
    valid = np.flatnonzero(heights > -np.inf)
    lowest = valid[np.argsort(np.asarray(draws.log_likelihood)[valid])[: len(valid) // _LOWEST]]
    if len(lowest) < 2 * surface.space.dim:
        return Starts(surface, x, heights)
    low: PyTree = x[:, lowest]
    more = fit_one(surface.space, low, np.ones_like(low[0]))[0].draw(key, count // _LOWLAND)
    return Starts(surface, np.hstack([x, more]), np.append(heights, surface.heights(more)))


def known_peaks(summits: Summits, draws: np.ndarray) -> screen.Known:
    """The highest summits, and those with the largest basins."""
    rank = np.minimum(np.arange(len(summits.hits)), np.argsort(np.argsort(-summits.hits)))
    rows = np.argsort(rank, kind="stable")[:_MOST_KNOWN]
    x, height = summits.position[:, rows], summits.height[rows]
    return screen.Known.of(summits.surface, summits.ruler, x, height, draws)
