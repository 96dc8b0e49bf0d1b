"""Densities of weighted samples on a grid, and the heights that bound credible regions."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy

from .._core.record import effective_size
from .._result.intervals import quantiles
from ._inputs import Layer
from ._scale import Scale

SHRINK = 0.7  # from one trial width to the next
_NARROWEST = 0.7  # cells; a narrower kernel would show the grid
# Cross-validation fits the density, and the eye wants its contours a little smoother.
POLISH = 1.2
_CHANCE_NATS = 8  # generous, because the points of a chain are not independent


def density(
    points: np.ndarray, weights: np.ndarray, wraps: Sequence[bool], cells: int
) -> tuple[np.ndarray, np.ndarray]:
    """A Gaussian kernel estimate of `points`, (axes, n), over the unit box, and its value at each.

    The kernel is the one under which each half of the points best predicts the other half. A rule
    of thumb would blur narrow modes that lie far apart.
    """
    shape = (cells,) * len(points)
    inside = np.all((points >= 0) & (points <= 1), axis=0)
    heights = np.zeros(len(weights))
    if not inside.any():
        return np.zeros(shape), heights
    index = np.minimum(points[:, inside] * cells, cells - 1).astype(int)
    flat, mass = np.ravel_multi_index(tuple(index), shape), weights[inside]
    # A repeated point stays in one half, or it would predict itself.
    distinct = np.cumsum(np.diff(points[0, inside], prepend=-1) != 0) - 1
    half = np.random.default_rng(0).integers(2, size=len(mass))[distinct]
    size, gain = math.prod(shape), least_gain(mass)
    halves = np.bincount(flat + size * half, mass, 2 * size).reshape(2, *shape)
    blur = _blurrer(halves, wraps)
    covariance = np.atleast_2d(np.cov(index, aweights=mass, ddof=0))
    forms = [covariance, np.diag(np.diag(covariance))][: len(points)]

    def best_of(form: np.ndarray) -> tuple[float, np.ndarray]:
        best, width = (-math.inf, form), 0.6
        while True:
            kernel = width**2 * form
            score = np.sum(halves[::-1] * np.log(blur(kernel) + 1e-3 / size))
            if score <= best[0] + gain:
                return best
            best, width = (float(score), kernel), width * SHRINK

    kernel = max(map(best_of, forms), key=lambda trial: trial[0])[1]
    grid = blur(POLISH**2 * kernel).sum(axis=0)
    heights[inside] = scipy.ndimage.map_coordinates(
        grid, points[:, inside] * cells - 0.5, order=1, mode="nearest"
    )
    return grid, heights


def least_gain(weights: np.ndarray) -> float:
    """How much a narrower kernel must add to the mean log density, to be more than chance."""
    return _CHANCE_NATS / effective_size(weights)


def _blurrer(masses: np.ndarray, wraps: Sequence[bool]) -> Callable[[np.ndarray], np.ndarray]:
    """A function that convolves each of `masses` with a Gaussian of a given covariance."""
    cells, axes = masses.shape[1], tuple(range(1, masses.ndim))
    padded = [cells if wrapped else cells * 3 // 2 for wrapped in wraps]
    # Dividing by the blurred box makes up for what a kernel loses over an edge.
    spectra = np.fft.rfftn(np.concatenate([masses, np.ones_like(masses[:1])]), padded, axes)
    each = [*map(np.fft.fftfreq, padded[:-1]), np.fft.rfftfreq(padded[-1])]
    waves = math.tau * np.stack(np.meshgrid(*each, indexing="ij"), axis=-1)
    box = (slice(None), *[slice(cells)] * len(axes))

    def blur(covariance: np.ndarray) -> np.ndarray:
        covariance = covariance + _NARROWEST**2 * np.eye(len(axes))
        damping = np.exp(-np.sum(waves @ covariance * waves, axis=-1) / 2)
        blurred = np.fft.irfftn(spectra * damping, padded, axes)[box]
        return np.maximum(blurred[:-1] / blurred[-1], 0)

    return blur


def thresholds(heights: np.ndarray, weights: np.ndarray, levels: list[float]) -> np.ndarray:
    """The heights above which each level's share of the samples lies.

    Counting samples, not the smoothed mass, keeps smoothing from widening the regions.
    """
    return quantiles(heights, weights, [1 - level for level in levels])


def pair(
    layer: Layer, scales: dict[str, Scale], levels: list[float], cells: int
) -> tuple[np.ndarray, np.ndarray]:
    """The density of two of a layer's entries, and its thresholds."""
    points = np.stack([scale.fraction(layer.entries[k].values) for k, scale in scales.items()])
    grid, heights = density(points, layer.weights, [s.wraps for s in scales.values()], cells)
    return grid, thresholds(heights, layer.weights, levels)
