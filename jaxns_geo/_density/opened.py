"""A density in coordinates without bounds, for a posterior that presses on those of its prior."""

from typing import NamedTuple

import numpy as np

from .._core.arrays import in_chunks, namespace, with_rows
from .._core.random import Key
from .._core.tree import PyTree
from ..spaces._box import Box
from .students import Students

_IN_CACHE = 2**16  # numbers that NumPy works on at once
# The quantiles that are mapped to those of a standard normal.
_KNOTS = np.linspace(-2.4, 2.4, 9)
_LEVELS = np.array([0.0082, 0.0359, 0.1151, 0.2743, 0.5, 0.7257, 0.8849, 0.9641, 0.9918])


class Opening(NamedTuple):
    """A map of some coordinates onto the whole line, after which their marginals are near normal.

    The box opens them, and a broken line through their quantiles follows.
    """

    box: Box  # with no bounds for the other coordinates
    rows: PyTree
    knots: PyTree  # (rows, quantiles)

    @classmethod
    def fit(cls, box: Box, x: np.ndarray, weights: np.ndarray) -> "Opening | None":
        """None if no bound is near the points."""
        lines, bounds = box.space._num_lines, np.asarray(box.bounds)
        quantiles: PyTree = np.zeros((len(x), len(_LEVELS)), x.dtype)
        for row, order in enumerate(x[:lines].argsort(axis=1)):
            quantiles[row] = x[row, order[np.searchsorted(weights[order].cumsum(), _LEVELS)]]
        # A bound distorts the fit if it is within about three widths of the tail's own flank.
        ends = quantiles[:, [0, -1]].T
        flanks = quantiles[:, [2, -3]].T
        is_near = (abs(bounds - ends) < abs(ends - flanks) / 2).any(axis=0)
        is_opened = is_near & (np.diff(quantiles) > 0).all(axis=1)
        if not is_opened.any():
            return None
        box = Box(box.space, np.where(is_opened, bounds, [[-np.inf], [np.inf]]).astype(x.dtype))
        rows = np.flatnonzero(is_opened)
        return cls(box, rows, np.array(box.opened(quantiles)[rows], np.float64))

    def opened(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """The new coordinates, and ln |d new / d old|."""
        y = self.box.opened(x)
        normal, log_slope = _broken_line(y[self.rows], self.knots, self._normal_knots())
        return with_rows(y, self.rows, normal), log_slope - self.box.log_jacobian(x)

    def closed(self, y: PyTree) -> PyTree:
        opened = _broken_line(y[self.rows], self._normal_knots(), self.knots)[0]
        return self.box.closed(with_rows(y, self.rows, opened))

    def _normal_knots(self) -> np.ndarray:
        return np.tile(_KNOTS, (len(self.rows), 1))


class Opened(NamedTuple):
    """Student-t components in the coordinates of an opening, or with none in the prior's own."""

    students: Students
    opening: Opening | None = None

    def draw(self, key: Key, count: int, sets: int) -> PyTree:
        y = self.students.draw(key, count, sets)
        return self.opening.closed(y) if self.opening else y

    def log_density(self, x: PyTree) -> PyTree:
        y, log_jacobian = self.opening.opened(x) if self.opening else (x, 0)
        step = max(_IN_CACHE // self.students.components.centre.size, 256)
        return in_chunks(self.students.log_density, y, step) + log_jacobian


def _broken_line(x: PyTree, knots: PyTree, values: PyTree) -> tuple[PyTree, PyTree]:
    """Each row's interpolation, carried on past its ends, and the sum of the ln slopes."""
    xp = namespace(x, knots, values)
    slopes = xp.diff(values) / xp.diff(knots)
    piece = (x[:, None] > knots[:, 1:-1, None]).sum(axis=1, dtype=np.int32)
    start, value, slope, log_slope = (
        xp.take_along_axis(xp.asarray(each), piece, axis=1)
        for each in (knots, values, slopes, xp.log(slopes))
    )
    return value + slope * (x - start), log_slope.sum(axis=0)
