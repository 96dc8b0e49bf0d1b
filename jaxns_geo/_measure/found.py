"""What the search leaves in a run."""

from dataclasses import dataclass

import numpy as np

from .._modes.neighbours import embed
from .._record import Record
from ..spaces import Product

MATTERS = 1e-3  # the share of the evidence from which a peak is measured. A lighter one is faint.


def stands_apart(summit: np.ndarray, neighbour: np.ndarray) -> np.ndarray:
    """For each peak, whether a valley parts it from all other samples: it is its own neighbour."""
    return np.all(summit == neighbour, axis=1)


@dataclass(frozen=True, eq=False)
class Search:
    """How deep it went, and the highest likelihoods that it reached."""

    starts: int
    found: int  # modes that the live points had missed
    smallest_basin: float
    best: np.ndarray  # (climbs, size): where each climb of the likelihood ended
    best_log_likelihood: np.ndarray  # the user's own, whatever the change of model
    origin: np.ndarray  # the peak of the posterior at which it began
    origin_height: np.ndarray  # ln(L π) there


@dataclass(frozen=True, eq=False)
class Found:
    """The importance draws of peaks that claim their own mass."""

    draws: Record  # in no order. They were never alive, and their thread is their peak.
    log_terms: np.ndarray  # of the evidence, for each draw
    num_draws: np.ndarray  # for each peak, with those of no weight
    cut: np.ndarray  # for each peak: the share of its evidence that may have been left out
    summit: np.ndarray  # (peaks, size)
    neighbour: np.ndarray  # (peaks, size): a dead point that no valley parts it from, or itself
    is_faint: np.ndarray
    kept: np.ndarray  # for each row of the run's record: the share of its weight that is unclaimed

    @property
    def log_z(self) -> float:
        return float(np.logaddexp.reduce(self.log_terms))

    def first_twins(self, space: Product) -> np.ndarray:
        """For each peak, the first whose summit is within its spread. Merged runs share some."""
        summits, points = embed(space, self.summit), embed(space, self.draws.position)
        first = np.arange(len(summits))
        for peak, summit in enumerate(summits):
            if (own := self.draws.thread == peak).any():
                reach = np.median(abs(points[own] - summit), axis=0)
                first[peak] = np.all(
                    abs(summits - summit) <= reach + 1e-12 * reach.max(), 1
                ).argmax()
        return first

    def variance(self, terms: np.ndarray) -> float:
        """Of the sum of `terms`, one for each draw."""
        sums = np.bincount(self.draws.thread, terms, len(self.num_draws))
        return float(terms @ terms - sums @ (sums / self.num_draws) + (sums @ self.cut) ** 2)
