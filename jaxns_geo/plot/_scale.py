"""The axis on which one number is shown: its window, its seam and its units."""

import math
import zlib
from dataclasses import dataclass, replace

import numpy as np

from .._result.intervals import quantiles
from ._inputs import Layer

_TAIL = 0.002  # the mass that may lie beyond each end of a window, before the margin
_MARGIN = 0.12
_LOG_RATIO = 300  # positive values that span more than this are shown by their logarithm
_CUTS = 72


@dataclass(frozen=True)
class Scale:
    low: float
    high: float
    period: float = 0.0  # of an angle
    is_log: bool = False
    is_integer: bool = False

    @property
    def wraps(self) -> bool:
        return math.isclose(self.high - self.low, self.period)

    @property
    def units(self) -> tuple[float, int]:
        """An offset to subtract and a power of ten to divide by, which leave short numbers."""
        width, middle = self.high - self.low, (self.low + self.high) / 2
        offset = round(middle, -math.ceil(math.log10(width))) if abs(middle) > 1000 * width else 0
        size = max(abs(self.low - offset), abs(self.high - offset))
        return offset, 0 if 3e-3 < width < 3e4 else math.floor(math.log10(size))

    def place(self, values: np.ndarray) -> np.ndarray:
        """Where values lie along the axis."""
        if self.period:
            start = (self.low + self.high - self.period) / 2
            return start + (values - start) % self.period
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log10(values) if self.is_log else values

    def fraction(self, values: np.ndarray) -> np.ndarray:
        """The same from 0 to 1 across the window, with each integer spread over its cell."""
        placed = self.place(values)
        if self.is_integer:
            # Seeded by the values, so that two integers aren't spread along a diagonal.
            generator = np.random.default_rng(zlib.crc32(values.tobytes()))
            placed = placed + generator.uniform(-0.5, 0.5, len(values))
        return (placed - self.low) / (self.high - self.low)

    def centres(self, cells: int) -> np.ndarray:
        return self.low + (np.arange(cells) + 0.5) * (self.high - self.low) / cells


def emptiest(turns: np.ndarray, weights: np.ndarray) -> float:
    """Where to cut a circle, in turns, so as to split the least mass. 0 if that is as good."""
    mass = np.bincount((turns * _CUTS).astype(int) % _CUTS, weights, _CUTS)
    cuts = np.arange(_CUTS) / _CUTS
    nearby = np.exp(6 * np.cos(math.tau * (cuts[:, None] - cuts - 0.5 / _CUTS))) @ mass
    return 0.0 if nearby[0] < 1.3 * nearby.min() else float(cuts[nearby.argmin()])


def scale_of(
    name: str, layers: list[Layer], truth: np.ndarray | None, whole: bool = False
) -> Scale:
    """A window that holds every layer's mass and the truth. `whole` shows all of a circle."""
    having = [layer for layer in layers if name in layer.entries]
    domains = [layer.entries[name].domain for layer in having]
    samples = [(layer.entries[name].values, layer.weights) for layer in having]
    samples += [] if truth is None else [(truth, np.ones(1))]
    samples = [(v[np.isfinite(v)], w[np.isfinite(v)]) for v, w in samples if np.isfinite(v).any()]
    if not samples:
        return Scale(0.0, 1.0)
    if domains[0].kind == "circle":
        return _angle_scale(samples, domains[0].low, domains[0].high, whole)
    floor = min(-math.inf if d.low is None else d.low for d in domains)
    ceiling = max(math.inf if d.high is None else d.high for d in domains)
    low, high = _span(samples)
    if all(domain.kind == "integer" for domain in domains):
        return Scale(low - 0.5, high + 0.5, is_integer=True)
    if floor > 0 and high > _LOG_RATIO * low > 0:
        return replace(_window(*np.log10([low, high, floor, ceiling])), is_log=True)
    return _window(low, high, floor, ceiling)


def _span(samples: list[tuple[np.ndarray, np.ndarray]]) -> tuple[float, float]:
    ends = [quantiles(values, weights, [_TAIL, 1 - _TAIL]) for values, weights in samples]
    return float(np.min(ends)), float(np.max(ends))


def _window(low: float, high: float, floor: float, ceiling: float) -> Scale:
    margin = _MARGIN * ((high - low) or abs(high) or 1)
    return Scale(max(low - margin, min(floor, low)), min(high + margin, max(ceiling, high)))


def _angle_scale(
    samples: list[tuple[np.ndarray, np.ndarray]], first: float, last: float, whole: bool
) -> Scale:
    period = last - first
    values, weights = map(np.concatenate, zip(*samples, strict=True))
    cut = first + period * emptiest((values - first) / period % 1, weights)
    circle = Scale(cut, cut + period, period)
    window = _window(*_span([(circle.place(v), w) for v, w in samples]), -math.inf, math.inf)
    # Of the windows a period apart, show the one that keeps most of the user's own values.
    turns = math.floor(((window.low + window.high) / 2 - first) / period)
    if window.high - turns * period > last and first >= 0:
        turns += (window.low + window.high) / 2 - turns * period > first + 0.75 * period
    shown = circle if whole or window.high - window.low > 0.85 * period else window
    return Scale(shown.low - turns * period, shown.high - turns * period, period)
