"""The peaks of a function that is known at scattered points.

Each point climbs a graph of neighbours, and basins merge from the highest pass down (Chazal et
al. 2013). Two stay apart only if the valley is deep and the gap is too wide to be chance.
"""

from typing import NamedTuple

import numpy as np

from ..spaces import Product
from .neighbours import Metric, nearest, spaced, squared_distances

_NEIGHBOURS = 8
_REACH = 2.0  # an edge may be this many times the radius of either end's neighbourhood
DEPTH = 1.0  # nats from a summit down to the pass: two equal Gaussians 3.7 widths apart
_SUMMIT = 4  # a peak is as high as this many of its points, so that a stray one is no peak
# A gap must be wider than this many points on its two shores together. Along a line, the worst
# case, chance leaves such a gap after one point in (3/2)^36, or two million.
_SHORE = 36
# Related points make small, shallow clumps in heavy tails. So the peak's own shore must hold this
# many points. One that is deeper than _CLUMP_DEPTH needs fewer, if they lie within half the gap.
_OWN_SHORE, _CLUMP_DEPTH = 18, 2.0
_MOST_COMPARED = 512


class Basins(NamedTuple):
    metric: Metric
    points: np.ndarray  # after the metric
    labels: np.ndarray  # of each point, from 0


class Witnesses(NamedTuple):
    """Points that are not in the graph. Relatives in it may feign a gap, which these then fill."""

    position: np.ndarray
    height: np.ndarray

    def lie_between(self, a: np.ndarray, b: np.ndarray, level: float) -> bool:
        """Whether any that is above the level lies in the middle half of the way from a to b."""
        squares = squared_distances((a + b) / 2, self.position[self.height > level])
        return bool(np.any(squares < np.sum((a - b) ** 2) / 16))


def distinct(position: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """`rows`, less the repeats that unmoved chains leave."""
    points = np.ascontiguousarray(position[rows])
    whole = points.view(f"V{points.itemsize * points.shape[1]}")[:, 0]
    return rows[np.sort(np.unique(whole, return_index=True)[1])]


def find_peaks(
    space: Product, position: np.ndarray, height: np.ndarray, witnesses: Witnesses | None = None
) -> Basins | None:
    """The peaks among distinct points, or None if there is only one."""
    if len(position) < _SHORE:
        return None
    order = np.argsort(-height, kind="stable")
    # The higher points have the shape of the peaks, and the lower ones that of the prior.
    metric = Metric.learn(space, position[order[len(order) // 2 :: -1]])
    y = metric(space, position)
    others, their_height = witnesses or (position[:0], height[:0])
    labels = _merge(y[order], height[order], Witnesses(metric(space, others), their_height))
    peaks, labels = np.unique(labels, return_inverse=True)
    return Basins(metric, y, labels[np.argsort(order)]) if len(peaks) > 1 else None


def _edges(y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The upper and the lower end of each edge. Points are in order of falling height."""
    near, squares = nearest(y, y, _NEIGHBOURS + 1)
    # A few stray points would otherwise tie together the dense modes around them.
    kept = squares <= _REACH**2 * squares.max(axis=1)[near]
    a, b = np.nonzero(kept)[0], near[kept]
    return np.minimum(a, b), np.maximum(a, b)


def _merge(y: np.ndarray, height: np.ndarray, witnesses: Witnesses) -> np.ndarray:
    """The peak of each point, named by one of its points."""
    upper, lower = _edges(y)
    labels = np.arange(len(y))
    np.minimum.at(labels, lower, upper)
    while np.any(labels[labels] != labels):
        labels = labels[labels]
    crossing = np.flatnonzero(labels[upper] != labels[lower])
    crossing = crossing[np.argsort(lower[crossing], kind="stable")]
    pairs = labels[upper[crossing]] * len(y) + labels[lower[crossing]]
    crossing = crossing[np.sort(np.unique(pairs, return_index=True)[1])]
    is_peak = np.zeros(len(y), bool)

    def summit(label: int) -> float:
        members = np.flatnonzero(labels == label)
        return height[members[_SUMMIT - 1]] if len(members) >= _SUMMIT else -np.inf

    def stands(label: int, level: float) -> bool:
        if not is_peak[label] and (top := summit(label)) > level + DEPTH:
            depth = max(top - max(level, height[labels == label][-1]), _CLUMP_DEPTH)
            fewest = max(_OWN_SHORE * _CLUMP_DEPTH / depth, _SUMMIT)
            gap = _gap_round(y, height, labels == label, (level, top - DEPTH), fewest)
            is_peak[label] = gap is not None and not witnesses.lie_between(*gap, top - DEPTH)
        return bool(is_peak[label])

    def host(label: int, level: float, beyond: int) -> int:
        """What a failed peak joins. A deep one may be a fragment that no edge ties to its kin."""
        if summit(label) <= level + DEPTH:
            return beyond
        high, inside = height >= (summit(label) + level) / 2, labels == label
        others, ours = np.flatnonzero(high & ~inside), np.flatnonzero(high & inside)
        if not len(others):
            return beyond
        squares = nearest(y[others], y[spaced(ours, _MOST_COMPARED)])[1]
        return int(labels[others[squares.argmin()]])

    for top, bottom in zip(upper[crossing], lower[crossing], strict=True):
        while (a := labels[top]) != (b := labels[bottom]):
            level = height[bottom]
            lesser, greater = sorted((a, b), key=lambda label: (is_peak[label], summit(label)))
            if stands(lesser, level):
                is_peak[greater] = True
                break
            labels[labels == lesser] = host(lesser, level, greater)

    # What no edge reaches must pass the same test, or join whatever is nearest.
    for label in sorted(np.unique(labels).tolist(), key=summit):
        inside = labels == label
        if not inside.all() and not stands(label, -np.inf):
            near, squares = nearest(y[inside], y[~inside])
            labels[inside] = labels[~inside][near[squares.argmin(), 0]]
    return labels


def _gap_round(
    y: np.ndarray, height: np.ndarray, inside: np.ndarray, levels: tuple, fewest: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """The ends of any gap that parts `inside` from the rest, as the level rises between `levels`.

    A graph's pass lies below the true one, so a gap that opens only higher up is a shallow dip.
    """
    above = height > levels[0]
    members = np.flatnonzero(inside & above)
    while len(members) >= fewest and len(others := np.flatnonzero(~inside & above)) >= _SUMMIT:
        ours = y[spaced(members, _MOST_COMPARED)]
        far = y[others[nearest(y[others], ours)[1].argmin()]][None]
        squares = squared_distances(far, y[members])[0]
        near, gap = y[members[squares.argmin()]][None], squares.min()
        own = squared_distances(near, y[members])[0]
        own_shore, compact = np.sum(own < gap), np.sum(own < gap / 4)
        is_wide = own_shore + np.sum(squared_distances(far, y[others]) < gap) >= _SHORE
        if is_wide and own_shore >= _OWN_SHORE:
            return near, far
        if compact >= fewest and is_wide:
            valley = height[nearest((near + far) / 2, y, 2)[0]].max()
            if valley < height[members[0]] - _CLUMP_DEPTH:
                return near, far
        # The level rises at the pace of the smaller side, or it could pass all of that at once.
        smaller = min(members, others, key=len)
        last = max(smaller[2 * len(smaller) // 3 - 1], np.sum(height > levels[1]) - 1)
        if last >= above.sum() - 1:
            return None
        above = np.arange(len(y)) <= last
        members = np.flatnonzero(inside & above)
    return None
