"""Telling which of a finished run's samples lie on which peak, and which peaks are modes."""

import dataclasses

import numpy as np

from .._core.record import Record, resample
from .._core.tree import PyTree
from .._density.peaks import Peaks, taken
from .._density.students import Students
from .._discover.census import MOST_PEAKS, Census
from .._modes.neighbours import spaced
from .._modes.peaks import DEPTH
from .._result.run import Run
from .._result.samples import PeakLabels, rows_by_label

# A peak is an island if no point near it falls less than this share of what its shape foretells. At
# a wall Laplace's width is half of the true one, which makes a quarter.
_ISLAND_FALL = 1 / 8
_SEA = 12.0  # widths, within which an island has no other summit: halfway, that fall is over a nat
_MAINLAND_POINTS = 8192
_WEIGHTLESS = 10.0  # nats below the heaviest of a peak's samples
_NEAREST, _POSTERIOR_POINTS = 32, 2048
_TOO_MANY = (
    f"There are more than {MOST_PEAKS:,} faint modes, and the rest were not measured. Narrow the "
    "`prior`, and search its parts one at a time."
)


def with_peaks(run: Run, census: Census, peaks: Peaks | None) -> Run:
    """`peaks` are those of the mixture that it was measured with."""
    if not (census.finds and peaks and run.has_draws):
        return run
    summits, wants_faint = census.summit_of_finds(), census.wants_faint
    points = Record.end_to_end([run.record, run.draws])
    x: PyTree = points.position.T
    height = points.log_likelihood + points.log_prior
    owner = _owners(peaks, x, height, summits.height, wants_faint)

    is_apart = np.zeros(len(peaks.log_z), bool)
    is_listed = wants_faint | ~peaks.is_faint
    is_near = (
        _are_near(census.finds.shapes, summits.position) & is_listed[None] & is_listed[:, None]
    )
    is_alone = ~is_near.any(axis=1) & ~is_near.any(axis=0)
    for row, valley in census.valleys.items():  # its sea reaches as far as it does
        is_alone &= ~valley.holds(summits.position) | (np.arange(len(is_alone)) == row)
    log_weights = np.concatenate(run.posterior.apart(run.posterior.log_weights))
    owned = {
        index: rows[log_weights[rows] > log_weights[rows].max() - _WEIGHTLESS]
        for index, rows in rows_by_label(owner).items()
    }

    def falls_away(index: int, rows: np.ndarray, reach: float = np.inf) -> bool:
        assert census.finds
        radii2 = (taken(census.finds.shapes, [index]).whitened(x[:, rows])[0] ** 2).sum(axis=0)
        falls = summits.height[index] - height[rows]
        return bool(np.all((falls + DEPTH > _ISLAND_FALL * radii2 / 2) | (radii2 > reach**2)))

    for index in np.intersect1d(np.flatnonzero(is_alone), list(owned)).tolist():
        is_apart[index] = falls_away(index, owned[index])
    # The samples of a ridge that leads to it may belong to another peak.
    if mainland := [rows for index, rows in owned.items() if index < 0 or not is_apart[index]]:
        rows = spaced(np.concatenate(mainland), _MAINLAND_POINTS)
        for index in np.flatnonzero(is_apart).tolist():
            is_apart[index] = falls_away(index, rows, _SEA)

    neighbour = summits.position.T.copy()
    if len(rows := np.flatnonzero(is_listed & ~is_apart)):
        students = taken(peaks.students, rows)
        neighbour[rows] = _neighbours(run.record, census, students, summits.take(rows))
    # A faint peak has too little weight to be told apart by its samples.
    is_apart |= wants_faint & peaks.is_faint & np.all(neighbour == summits.position.T, axis=1)
    labels = PeakLabels(owner, summits.position.T, neighbour, is_apart, np.array(peaks.is_faint))
    notes = (_TOO_MANY,) * bool(len(is_apart) >= MOST_PEAKS and wants_faint)
    return dataclasses.replace(run, peaks=labels, notes=run.notes + notes)


def _owners(peaks: Peaks, x: PyTree, height: PyTree, tops: PyTree, wants_faint: bool) -> np.ndarray:
    """A faint peak owns only what is within its rim, and not on the flank of a brighter one."""
    owned: PyTree = peaks.at(x)
    is_own = wants_faint & owned.is_inside & (height < tops[owned.owner] + DEPTH)
    owner = np.where(is_own | ~peaks.is_faint[owned.owner], owned.owner, -1)
    bright, rows = np.flatnonzero(~peaks.is_faint), np.flatnonzero(owner < 0)
    if len(bright) and len(rows):
        owner[rows] = bright[taken(peaks.students, bright).log_terms(x[:, rows]).argmax(axis=0)]
    return owner


def _are_near(shapes: Students, summits: PyTree) -> np.ndarray:
    """(peaks, peaks): whether each has each other within its sea."""
    count = summits.shape[1]
    radii2 = [(taken(shapes, [i]).whitened(summits)[0] ** 2).sum(axis=0) for i in range(count)]
    return (np.array(radii2) < _SEA**2) & ~np.eye(count, dtype=bool)


def _neighbours(record: Record, census: Census, shapes: Students, summits: PyTree) -> np.ndarray:
    """For each, a good dead point that no valley parts from it, or else its summit."""
    posterior = record.take(resample(record.weights, _POSTERIOR_POINTS))
    x: PyTree = posterior.position.T
    heights = posterior.log_likelihood + posterior.log_prior
    each = np.arange(len(summits.height))
    near = np.array([taken(shapes, [i]).log_terms(x)[0].argsort()[-_NEAREST:] for i in each])
    best_near = near[each, heights[near].argmax(axis=1)]
    rows = np.stack([best_near, np.full(len(each), heights.argmax())])
    lower = np.minimum(heights[rows], summits.height).ravel()
    dips = census.surface.dips(np.tile(summits.position, 2), x[:, rows.ravel()], lower).reshape(
        2, -1
    )
    is_joined = dips.min(axis=0) < DEPTH
    return np.where(is_joined[:, None], x.T[rows[dips.argmin(axis=0), each]], summits.position.T)
