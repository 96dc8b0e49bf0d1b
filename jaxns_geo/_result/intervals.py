"""Quantiles and credible intervals that respect the geometry.

Each entry is first laid out on a line. A circle is cut opposite its mean. A direction or a rotation
becomes its angle from the mean, so its interval is a cone.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._priors.base import Domain
from . import moments
from .entries import entries, shape_of

LEVEL = 0.68
_MOST_UNDEFINED = 1e-3  # of the posterior, in which a value may be NaN and still have quantiles

_Points = Callable[[np.ndarray, np.ndarray, Domain], np.ndarray]  # of one entry, on its line


class Estimate(NamedTuple):
    """What a table or a title says of one entry."""

    centre: np.ndarray  # the median, or the mean of a direction or a rotation
    low: float
    high: float

    @classmethod
    def of(
        cls, values: np.ndarray, weights: np.ndarray, domain: Domain, level: float = LEVEL
    ) -> "Estimate":
        low, median, high = quantile(values, weights, domain, _central(level, domain))
        if domain.kind in moments.POINT_AXES:
            return cls(moments.mean(*_defined(values, weights), domain), 0.0, high)
        return cls(median, low, high)


def quantiles(values: np.ndarray, weights: np.ndarray, shares: ArrayLike) -> np.ndarray:
    """Of plain numbers: for each share, the least value with that much weight at or below it."""
    return np.quantile(values, np.asarray(shares), weights=weights, method="inverted_cdf")


def quantile(
    values: np.ndarray, weights: np.ndarray, domain: Domain, shares: np.ndarray
) -> np.ndarray:
    """The axes of `shares` come first."""
    found = _each_entry(lambda x, w, _: quantiles(x, w, shares.ravel()), values, weights, domain)
    return found.reshape(shares.shape + found.shape[1:])[()]


def interval(
    values: np.ndarray, weights: np.ndarray, domain: Domain, level: float, shortest: bool
) -> tuple[np.ndarray, np.ndarray]:
    if shortest and domain.kind not in moments.POINT_AXES:
        low, high = _each_entry(functools.partial(_shortest, level=level), values, weights, domain)
    else:
        low, _, high = quantile(values, weights, domain, _central(level, domain))
    return 0 * high if domain.kind in moments.POINT_AXES else low, high


def checked_shares(q: ArrayLike) -> np.ndarray:
    shares = np.asarray(q)
    if not (shares.size and shares.dtype.kind in "iuf" and np.all((shares >= 0) & (shares <= 1))):
        raise ValueError(f"q must lie from 0 to 1, such as 0.5 or [0.16, 0.84], not {q!r}.")
    return shares.astype(np.float64)


def checked_level(level: float) -> float:
    share = np.asarray(level)
    if not (share.shape == () and share.dtype.kind == "f" and 0 < share < 1):
        raise ValueError(f"level must be a number between 0 and 1, such as 0.95, not {level!r}.")
    return float(share)


def _central(level: float, domain: Domain) -> np.ndarray:
    """The shares below the low end, the median and the high end."""
    tail = (1 - level) / 2
    return np.array([0, 0.5, level] if domain.kind in moments.POINT_AXES else [tail, 0.5, 1 - tail])


def _each_entry(
    points: _Points, values: np.ndarray, weights: np.ndarray, domain: Domain
) -> np.ndarray:
    """(points, *entries)."""
    if values.dtype.kind == "c":
        real, imaginary = (
            _each_entry(points, x, weights, domain) for x in (values.real, values.imag)
        )
        return real + 1j * imaginary
    if domain.kind == "fixed" or not values.size:
        values, weights = values[:1], np.ones(1)
    values = values.astype(int if values.dtype.kind in "biu" else float, copy=False)
    # The last is only there to give an empty array its shape.
    found = [_of_entry(points, x, weights, own) for _, x, own in entries("", values, domain)]
    found.append(points(np.zeros(1, values.dtype), np.ones(1), Domain()))
    return np.transpose(found)[:, :-1].reshape(len(found[-1]), *shape_of(values, domain))


def _of_entry(
    points: _Points, values: np.ndarray, weights: np.ndarray, domain: Domain
) -> np.ndarray:
    values, kept = _defined(values, weights)
    if kept.sum() < (1 - _MOST_UNDEFINED) * weights.sum():
        return np.nan * points(np.zeros(1), np.ones(1), Domain())
    if domain.kind == "circle":
        values = _unrolled(values, kept, domain)
    elif domain.kind in moments.POINT_AXES:
        values = moments.offsets(values, moments.mean(values, kept, domain), domain)
    return points(values, kept, domain)


def _defined(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The samples that have weight, and are not NaN."""
    rows = (weights > 0) & ~np.isnan(values).reshape(len(values), -1).any(axis=1)
    return values[rows], weights[rows]


def _unrolled(angles: np.ndarray, weights: np.ndarray, domain: Domain) -> np.ndarray:
    """Moved by whole periods to lie around their mean, with their median in the domain's range."""
    period = domain.high - domain.low
    cut = moments.mean(angles, weights, domain) - period / 2
    angles = angles - period * ((angles - cut) // period)
    return angles - period * ((quantiles(angles, weights, 0.5) - domain.low) // period)


def _shortest(values: np.ndarray, weights: np.ndarray, domain: Domain, level: float) -> np.ndarray:
    """The ends of the narrowest window that holds `level`. Of several, it is the heaviest."""
    points, point_of = np.unique(values, return_inverse=True)
    masses = np.bincount(point_of, weights) / weights.sum()
    period = domain.high - domain.low if domain.kind == "circle" else 0
    if period:  # an arc may run through the cut
        points, masses = np.append(points, points + period), np.tile(masses, 2)
    through = np.cumsum(masses)
    before = through - masses
    first = np.flatnonzero(before + level <= through[-1])
    last = np.searchsorted(through, before[first] + level)
    with np.errstate(invalid="ignore"):  # between two infinities
        widths = points[last] - points[first]
    best = np.lexsort([before[first] - through[last], widths])[0]
    ends = points[[first[best], last[best]]]
    return ends - period * ((ends.mean() - domain.low) // period) if period else ends
