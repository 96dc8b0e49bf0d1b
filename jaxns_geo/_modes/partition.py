"""Dividing a record among the modes that it measures."""

import numpy as np

from .._core.record import Record, resample
from ..spaces import Product
from .neighbours import Cells, landmarks, spaced
from .peaks import Witnesses, distinct, find_peaks

_NODES = 4096  # the search for neighbours takes a time in proportion to the square of this
_NUMBERS = 2**18  # so in many dimensions there are fewer
_WITNESSES_A_NODE = 8
_LANDMARKS_EACH, _LANDMARKS_ADDED = 24, 256
_FEWEST_SAMPLES = 5.0  # effective ones. A mode with fewer died before its evidence was measured.


def partition(
    space: Product, record: Record, weights: np.ndarray, chances: np.ndarray
) -> tuple[Cells | None, np.ndarray]:
    """The cells of the modes that weighted points measure, None for one, and each row's label.

    The peaks are found among rows that are picked by their `chances`.
    """
    one = None, np.zeros(len(record), int)
    nodes = max(min(_NODES, _NUMBERS // space.size), _NODES // 4)
    rows = distinct(record.position, np.unique(resample(chances, nodes)))
    height = record.log_height + record.log_prior
    others = spaced(np.flatnonzero(chances), _WITNESSES_A_NODE * nodes)
    witnesses = Witnesses(record.position[others], height[others])
    peaks = find_peaks(space, record.position[rows], height[rows], witnesses)
    if peaks is None:
        return one
    chosen = landmarks(peaks.points, peaks.labels, _LANDMARKS_EACH, _LANDMARKS_ADDED)
    cells = Cells(peaks.metric, peaks.points[chosen], peaks.labels[chosen])
    while len(np.unique(cells.labels)) > 1:
        labels = cells.label(space, record.position)
        first, second = (np.bincount(labels, weights**p, peaks.labels.max() + 1) for p in (1, 2))
        kept = (first**2 > _FEWEST_SAMPLES * second)[cells.labels]
        if kept.all():
            return cells, labels
        cells = Cells(cells.metric, cells.landmarks[kept], cells.labels[kept])
    return one
