"""Coordinates without bounds, for a posterior that presses against those of its prior."""

from typing import NamedTuple

import numpy as np

from .._model.target import Target
from .._tree import PyTree
from ..spaces import Integers, Line, Product

_FAR = 1e3  # times the points' range, beyond which the prior is taken to have no bound
_STOPS, _PASSES = 32, 14  # each pass finds five more bits of a bound
# The quantiles that are mapped to those of a standard normal.
_KNOTS = np.linspace(-2.4, 2.4, 9)
_LEVELS = np.array([0.0082, 0.0359, 0.1151, 0.2743, 0.5, 0.7257, 0.8849, 0.9641, 0.9918])


def bounds_of(target: Target, x: np.ndarray) -> np.ndarray:
    """(2, size): where the prior ends along each line through the points, or ∓inf.

    Priors need not tell their bounds, so these are found by bisection. A bound that moves with the
    other coordinates, as in an ordered prior, is none.
    """
    space, size = target.space, len(x)
    is_flat = [type(f) in (Line, Integers) for f in space.factors for _ in range(f.count * f.width)]
    rows, bounds = np.flatnonzero(is_flat), np.repeat([[-np.inf], [np.inf]], size, axis=1)
    if not len(rows):
        return bounds
    ends = np.stack([x[rows].min(axis=1), x[rows].max(axis=1)])
    inner = np.tile(x[rows, x.shape[1] // 2], (2, 1))
    outer = far = (ends + _FAR * (ends - ends[::-1])).astype(x.dtype)
    for _ in range(_PASSES):
        stops = np.linspace(inner, outer, _STOPS + 1).astype(x.dtype)
        tried = np.tile(x[:, x.shape[1] // 2, None, None, None], (1, *stops.shape))
        tried[rows, :, :, np.arange(len(rows))] = stops.transpose(2, 0, 1)
        is_inside = np.isfinite(target._log_prior(tried.reshape(size, -1))).reshape(stops.shape)
        last = np.cumprod(is_inside[1:-1], axis=0).sum(axis=0)[None]
        inner, outer = (np.take_along_axis(stops, last + i, axis=0)[0] for i in (0, 1))
    is_bound = (outer != far) & np.stack([outer[0] < ends[0], outer[1] > ends[1]])
    bounds[:, rows] = np.where(is_bound, outer, bounds[:, rows])
    return bounds


class Opening(NamedTuple):
    """A map of some coordinates onto the whole line, after which their marginals are near normal.

    It is a logit, or a logarithm, and then a broken line through the quantiles.
    """

    rows: np.ndarray
    low: np.ndarray  # (rows, 1)
    high: np.ndarray
    knots: np.ndarray  # (rows, quantiles)

    @classmethod
    def fit(
        cls, space: Product, x: np.ndarray, weights: np.ndarray, bounds: np.ndarray
    ) -> "Opening | None":
        lines = sum(f.count * f.dim for f in space.factors if type(f) is Line)  # they come first
        order = x[:lines].argsort(axis=1)
        places = [np.searchsorted(weights[each].cumsum(), _LEVELS) for each in order]
        quantiles = np.array([x[i, order[i, each]] for i, each in enumerate(places)])
        quantiles = quantiles.reshape(lines, len(_LEVELS))
        # A bound distorts the fit if it is within about three widths of the tail's own flank.
        ends, flanks = quantiles[:, [0, -1]].T, quantiles[:, [2, -3]].T
        is_near = (abs(bounds[:, :lines] - ends) < abs(ends - flanks) / 2).any(axis=0)
        if not len(rows := np.flatnonzero(is_near & (np.diff(quantiles) > 0).all(axis=1))):
            return None
        opening = cls._make([rows, *bounds[:, rows, None], None])
        return opening._replace(knots=opening._logits(quantiles[rows])[0])

    def opened(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """The new coordinates, and ln |d new / d old|."""
        logits, log_jacobian = self._logits(x[self.rows])
        y, knots = np.array(x), np.tile(_KNOTS, (len(self.rows), 1))
        y[self.rows], log_slope = _broken_line(logits, self.knots, knots)
        return y, log_jacobian + log_slope

    def closed(self, y: PyTree) -> tuple[PyTree, PyTree]:
        """The inverse of `opened`, with the same ln Jacobian."""
        knots, (_, low, high, _) = np.tile(_KNOTS, (len(self.rows), 1)), self
        logits, log_slope = _broken_line(y[self.rows], knots, self.knots)
        x, has_both = np.array(y), np.isfinite(high - low)
        is_low = np.where(has_both, logits < 0, np.isfinite(low))
        log_gap = np.where(is_low, logits, -logits)
        log_rest = np.where(has_both, -np.log1p(np.exp(-abs(logits))), 0)
        log_gap += log_rest + np.log(np.where(has_both, high - low, 1))
        x[self.rows] = np.where(is_low, low + np.exp(log_gap), high - np.exp(log_gap))
        return x, -(log_gap + log_rest).sum(axis=0) - log_slope

    def _logits(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        gaps = x - self.low, self.high - x, self.high - self.low
        above, below, width = (np.log(np.where(np.isfinite(gap), gap, 1)) for gap in gaps)
        return above - below, (width - above - below).sum(axis=0)


def _broken_line(x: np.ndarray, knots: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """Each row's interpolation, carried on past its ends, and the sum of the ln slopes."""
    y, log_slope = np.empty(x.shape), 0.0
    for row, slopes in enumerate(np.diff(values) / np.diff(knots)):
        piece = np.searchsorted(knots[row, 1:-1], x[row])
        y[row] = values[row, piece] + slopes[piece] * (x[row] - knots[row, piece])
        log_slope = log_slope + np.log(slopes)[piece]
    return y, np.asarray(log_slope)
