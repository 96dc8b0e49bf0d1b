"""A density of directions, and the areas of its credible regions."""

import math

import numpy as np

from .._core.record import resample
from ._smooth import POLISH, SHRINK, least_gain, thresholds

_MOST_POINTS = 8000
_TRIAL_POINTS = 1000  # on which widths are compared
_AREA_DRAWS = 16000  # measure an area to about 1%
_REACH = 5  # widths, beyond which a kernel is ignored
_CHUNK = 128
_NARROWEST = 1e-7  # radians; cosines resolve no less
SQUARE_DEGREES = math.degrees(1) ** 2


class Sky:
    """A von Mises–Fisher kernel estimate, whose width best predicts each point from the rest."""

    def __init__(self, vectors: np.ndarray, weights: np.ndarray) -> None:
        rows, counts = np.unique(resample(weights, _MOST_POINTS), return_counts=True)
        self.points = unit(vectors[rows].astype(np.float64))
        self.weights = counts / counts.sum()
        self.width = self._best_width() * POLISH

    def __call__(self, at: np.ndarray) -> np.ndarray:
        """The density per steradian at unit vectors, (n, 3)."""
        return self._density(at, self.width)

    def regions(self, levels: list[float]) -> tuple[np.ndarray, np.ndarray]:
        """The density on the edge of each credible region, and its area in square degrees."""
        heights = thresholds(self._from_others(slice(None), self.width), self.weights, levels)
        # Importance sampling from the estimate itself needs no grid, however small the region.
        generator = np.random.default_rng(0)
        centres = self.points[resample(self.weights, _AREA_DRAWS)]
        side = unit(np.cross(centres, generator.normal(size=centres.shape)))
        share = generator.random((_AREA_DRAWS, 1)) * math.expm1(-2 / self.width**2)
        versine = -(self.width**2) * np.log1p(share)
        drawn = self((1 - versine) * centres + np.sqrt(versine * (2 - versine)) * side)
        is_inside = drawn >= heights[:, None]
        areas = (is_inside / np.maximum(drawn, 1e-30)).mean(axis=1)
        return heights, np.minimum(areas, 4 * math.pi) * SQUARE_DEGREES

    def _best_width(self) -> float:
        rows = slice(None, None, -(-len(self.points) // _TRIAL_POINTS))
        spread = math.sqrt(np.trace(np.cov(self.points.T, aweights=self.weights, ddof=0)))
        best, width = -math.inf, max(spread / 2, _NARROWEST)
        while width >= _NARROWEST:
            heights = self._from_others(rows, width)
            score = np.average(np.log(heights + 1e-4), weights=self.weights[rows])
            if score <= best + least_gain(self.weights):
                break
            best, width = score, width * SHRINK
        return width / SHRINK

    def _from_others(self, rows: slice, width: float) -> np.ndarray:
        own = self.weights[rows] * _peak(width)
        return np.maximum(self._density(self.points[rows], width) - own, 0)

    def _density(self, at: np.ndarray, width: float) -> np.ndarray:
        # Neighbours are taken together, so that each chunk meets only the kernels near it.
        reach, total = _REACH * width, np.empty(len(at))
        order = np.lexsort(np.floor(at / reach).T)
        for start in range(0, len(at), _CHUNK):
            rows = order[start : start + _CHUNK]
            low, high = at[rows].min(axis=0) - reach, at[rows].max(axis=0) + reach
            near = np.all((low < self.points) & (self.points < high), axis=1)
            exponent = ((at[rows] @ self.points[near].T - 1) / width**2).astype(np.float32)
            total[rows] = np.exp(np.maximum(exponent, -60)) @ self.weights[near].astype(np.float32)
        return total * _peak(width)


def _peak(width: float) -> float:
    return -1 / (math.tau * width**2 * math.expm1(-2 / width**2))


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
