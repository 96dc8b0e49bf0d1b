"""The parts of a record's contours that broke away, and then ran short of live points."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._modes.neighbours import Cells, landmarks, nearest, spaced
from .._modes.partition import partition
from .._modes.peaks import Peaks, distinct, find_peaks
from .._record import INVALID, Record, effective_size
from ..spaces import Product

_WINDOW = 5  # the e-folds of prior volume that are searched at once
_FEWEST_NODES, _MOST_NODES, _LATER_NODES = 2048, 8192, 512
_WELL_MEASURED = 100.0  # effective samples
_LANDMARKS_EACH, _LANDMARKS_ADDED = 32, 64
NUM_LANDMARKS = 2 * _LANDMARKS_EACH + _LANDMARKS_ADDED  # always, so that one program serves all


class Island(NamedTuple):
    """The points of a record in one cell and above one contour."""

    cells: Cells  # its own has the label 1
    contour: float
    rows: np.ndarray
    log_masses: np.ndarray  # the prior mass that each of them stands for
    log_mass_err: float  # of their sum
    rivals: np.ndarray  # positions above the contour that are not on the island


def find_islands(space: Product, record: Record, rivals: np.ndarray) -> Iterator[Island]:
    """From the lowest contours up, so that one mode may come several times.

    `rivals` are positions from other records, to be kept out of the cells.
    """
    labels = partition(space, record)[1]
    measured = np.zeros(len(record), bool)
    measured[-1] = True
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        measured[rows[-1]] |= effective_size(record.weights[rows]) >= _WELL_MEASURED

    for rows in _windows(record):
        peaks = find_peaks(space, record.position[rows], record.log_height[rows], eager=True)
        if peaks is None:
            continue
        summits = peaks.metric(space, record.position[rows[0] :][measured[rows[0] :]])
        faint = np.setdiff1d(peaks.labels, peaks.labels[nearest(summits, peaks.points)[0]])
        for label in sorted(faint, key=lambda label: -rows[peaks.labels == label][-1]):
            island = _island(space, record, rows, peaks, label, rivals)
            if len(island.rows) > 1 and not measured[island.rows].any():
                yield island


def _windows(record: Record) -> Iterator[np.ndarray]:
    """Overlapping ranges of rows, from the lowest up, each with a few of the later rows."""
    start = int(np.searchsorted(record.log_likelihood, INVALID, side="right"))
    while start < len(record):
        stop = min(start + max(int(_WINDOW * record.num_live[start]), _FEWEST_NODES), len(record))
        window, later = np.arange(start, stop), np.arange(stop, len(record))
        rows = np.concatenate([spaced(window, _MOST_NODES), spaced(later, _LATER_NODES)])
        yield distinct(record.position, rows)
        start = stop if stop == len(record) else (start + stop) // 2


def _island(
    space: Product, record: Record, nodes: np.ndarray, peaks: Peaks, label: int, rivals: np.ndarray
) -> Island:
    height = record.log_height[nodes]
    # With no pass in the window, the island is apart at least from its lowest contour.
    floor = np.searchsorted(record.log_likelihood, record.log_likelihood[nodes[0]]) - 1
    under = nodes[height <= peaks.passes[label]]
    row = under[-1] if len(under) else floor
    contour = float(record.log_likelihood[row]) if row >= 0 else INVALID

    above, own = record.log_likelihood[nodes] > contour, peaks.labels == label
    rivals = np.concatenate([rivals, record.position[nodes[above & ~own]]])
    inside = peaks.points[above & own]
    y = np.concatenate([inside, peaks.metric(space, rivals)])
    sides = (np.arange(len(y)) < len(inside)).astype(np.int32)
    chosen = np.resize(landmarks(y, sides, _LANDMARKS_EACH, _LANDMARKS_ADDED), NUM_LANDMARKS)
    cells = Cells(peaks.metric, y[chosen], sides[chosen])

    member = record.log_likelihood > contour
    member[member] = cells.label(space, record.position[member]) == 1
    log_masses = np.log(record.count / (record.num_live + 0.5))
    log_masses[1:] += record.log_volume[:-1]
    rows = np.flatnonzero(member)
    return Island(
        cells, contour, rows, log_masses[rows], _mass_error(record, rows, log_masses), rivals
    )


def _mass_error(record: Record, rows: np.ndarray, log_masses: np.ndarray) -> float:
    """The error of ln of the rows' prior mass: from the contour's volume, and from counting them.

    Points of one thread are counted together, since chains seldom leave their island.
    """
    if not len(rows):
        return np.inf
    masses = np.exp(log_masses[rows] - log_masses[rows].max())
    by_thread = np.bincount(record.thread[rows], masses / masses.sum())
    return float(np.sqrt(record.shrinkage_variance[: rows[0]].sum() + by_thread @ by_thread))
