"""The samples that mixtures are trained on: those of the record and of earlier epochs."""

from typing import NamedTuple

import numpy as np

from .._core.record import Record, resample
from .._core.tree import PyTree
from .._nested.division import Division
from .._nested.posterior import Posterior
from .epoch import Epoch

# Tails of a plain form miss the ends of a curved valley, and the neck of a funnel. Earlier and
# later contours had points there, so a share of what is fitted has this power of their weights.
_FLATTENING, _WIDER_SHARE = 0.25, 0.15
_HEAVIEST = 4  # times the mean weight of the points that are fitted


class Pool(NamedTuple):
    """Weighted samples of the posterior."""

    position: np.ndarray  # (size, samples)
    height: np.ndarray  # ln(L π)
    weights: np.ndarray  # they sum to one
    independent: float  # points among them, at most

    @classmethod
    def of(cls, epochs: list[Epoch], division: Division) -> "Pool":
        """Each epoch counts by its effective draws. The held-out dead points stay out."""
        seen: PyTree = division.seen
        fresh = np.nan_to_num([float(epoch.estimate.ess) for epoch in epochs])
        nested = 2 * float(division.held_ess)
        trust = fresh / (fresh.sum() + nested)
        dead_weights = seen.weights * (1 - trust.sum())
        parts = []
        for epoch, share in zip(epochs, trust, strict=True):
            draws, log_weights = epoch.draws
            weights = np.exp(log_weights - np.logaddexp.reduce(log_weights))
            weights *= share * float(epoch.estimate.covered)
            parts.append((draws.position.T, draws.log_likelihood + draws.log_prior, weights))
        if epochs:
            handed = epochs[-1].bridge.at_record(seen, division.log_z).handed
            dead_weights += seen.weights * trust.sum() * handed
        parts.append((seen.position, seen.log_density.astype(float) + division.log_z, dead_weights))
        x, height, weights = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        return cls(
            x,
            height,
            weights / weights.sum(),
            sum(len(epoch.draws[1]) for epoch in epochs) + nested / 2,
        )

    def widened(self, record: Record, division: Division) -> "Pool":
        dead: PyTree = Posterior.of(record)
        wider = dead.weights**_FLATTENING * (dead.thread >= division.held.thread.max())
        return self.joined(dead.position, dead.log_density + record.log_z, wider)

    def joined(self, x: np.ndarray, height: np.ndarray, weights: np.ndarray) -> "Pool":
        """With points that show where more mass may be, and not how much."""
        if not len(weights):
            return self
        weights = np.append(self.weights, _WIDER_SHARE * weights / weights.sum())
        x, height = np.hstack([self.position, x]), np.append(self.height, height)
        return Pool(x, height, weights / weights.sum(), self.independent)

    def thinned(self, size: int) -> "Pool":
        rows, counts = np.unique(resample(self.weights, size), return_counts=True)
        return Pool(self.position[:, rows], self.height[rows], counts / size, self.independent)

    def part(self, shares: np.ndarray) -> "Pool":
        """With these shares of each point's mass, as a posterior of the same evidence."""
        shares = (shares + 1e-12) / (self.weights @ shares + 1e-12)
        return self._replace(height=self.height + np.log(shares), weights=self.weights * shares)

    def levelled(self) -> "Pool":
        """A few heavy points would leave too few effective ones for any but the plainest fit.

        With them cut down, a poor fit still moves towards them, in stages (Koblents & Míguez 2015).
        """
        weights = np.minimum(self.weights, _HEAVIEST / len(self.weights))
        return self._replace(weights=weights / weights.sum())
