"""Climbs of the likelihood alone, and what a run keeps of its search."""

from dataclasses import dataclass

import numpy as np

from .._core.record import Record, resample
from .._core.tree import PyTree
from . import starts
from .climb import FINE_GAIN, Starts, climb
from .summits import Summits
from .surface import Surface

MOST_TOPS = 16  # that are climbed from, beside the peaks
_POSTERIOR_POINTS = 256


@dataclass(frozen=True, eq=False)
class Search:
    """How deep it went, and the highest likelihoods that it reached."""

    starts: int
    found: int  # modes that the live points had missed
    smallest_basin: float
    best: np.ndarray  # (climbs, size): where each climb of the likelihood ended
    best_log_likelihood: np.ndarray  # the user's own, whatever the change of model
    origin: np.ndarray  # the summit at which it began
    origin_height: np.ndarray  # ln(L π) there
    has_too_many: bool = False  # modes, for all to be peaks


def best_fits(
    surface: Surface, record: Record, tops: Summits, is_patient: bool
) -> dict[str, PyTree]:
    """From the best dead point and from the top of each mode, as fields of a `Search`."""
    x = np.hstack([record.position[-1:].T, tops.position])
    heights = np.append(record.log_likelihood[-1] + record.log_prior[-1], tops.height)
    fine = Starts.at(x, _widths(surface, record), power=0, gain=FINE_GAIN)
    ends = climb(surface, fine.patient(surface.target.prior._box) if is_patient else fine)
    rows = np.flatnonzero(ends.height > -np.inf)
    return {
        "best": np.asarray(ends.position).T[rows],
        "best_log_likelihood": np.asarray(ends.height, float)[rows],
        "origin": x.T[rows],
        "origin_height": heights[rows],
    }


def highest_likelihood(surface: Surface, record: Record) -> float:
    """The highest ln L on the climbs from a record's best points."""
    near = Starts.at(record.position[-MOST_TOPS:].T, _widths(surface, record))
    return float(surface.points(climb(surface, near).position).log_likelihood.max())


def _widths(surface: Surface, record: Record) -> PyTree:
    posterior = record.position[resample(record.weights, _POSTERIOR_POINTS)].T
    return starts.widths(surface.space, posterior)
