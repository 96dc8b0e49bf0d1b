"""The posterior of a run: its dead points, and the draws that measured it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.record import Record, dot, effective_size
from .._evidence.measurement import Measurement
from .._modes.neighbours import embed
from .._nested import errors
from ..spaces import Product


class Reweighting(NamedTuple):
    """Another model's values at a run's points, row for row with its `position`."""

    log_likelihood: np.ndarray
    log_prior: np.ndarray


class PeakLabels(NamedTuple):
    """The peaks that the search found. All but `owner` have one row for each."""

    owner: np.ndarray  # for each dead point and draw: its peak, or -1
    summit: np.ndarray
    neighbour: np.ndarray  # a dead point that no valley parts from the summit, or else the summit
    is_apart: np.ndarray  # whether it is known to be a mode by itself
    is_faint: np.ndarray

    def first_twins(self, space: Product, position: np.ndarray) -> np.ndarray:
        """For each peak, the first whose summit is within its spread. Merged runs share some."""
        summits = embed(space, self.summit)
        first = np.arange(len(summits))
        for peak, rows in rows_by_label(self.owner).items():
            if peak >= 0:
                reach = np.median(abs(embed(space, position[rows]) - summits[peak]), axis=0)
                is_near = abs(summits - summits[peak]) <= reach + 1e-12 * reach.max()
                first[peak] = is_near.all(axis=1).argmax()
        return first

    def relabelled(self, first: np.ndarray) -> "PeakLabels":
        return self._replace(owner=np.append(first, -1)[self.owner])


@dataclass(frozen=True, eq=False)
class Samples:
    """Weighted points, by rising likelihood. `points` has their columns, but not their weights."""

    points: Record
    log_weights: np.ndarray
    rows: np.ndarray | slice  # where each is in the run's `position`
    _record: Record
    _measurement: Measurement | None = None
    log_ratio: float = 0.0  # of the evidence after reweighting to that before
    ratio_error: float = 0.0

    @classmethod
    def of(cls, record: Record, measurement: Measurement | None = None) -> "Samples":
        if not (measurement and len(measurement.draws)):
            return cls(record, record.log_weights, slice(len(record)), record)
        with np.errstate(divide="ignore"):
            log_terms = np.append(np.log(measurement.dead_weights), measurement.log_weights)
        unsorted = cls(record, log_terms, slice(0), record, measurement)
        return unsorted._sorted(Record.end_to_end([record, measurement.draws]))

    def reweighted(self, new: Reweighting) -> "Samples":
        """No point was ever alive under the new model."""
        old, heights = self.points, new.log_likelihood[self.rows]
        with np.errstate(all="ignore"):
            gains = heights - old.log_likelihood + new.log_prior[self.rows] - old.log_prior
            log_terms = np.where(
                (self.weights > 0) & (gains < np.inf), self.log_weights + gains, -np.inf
            )
        points = replace(
            old, log_likelihood=heights, log_birth=heights, log_prior=new.log_prior[self.rows]
        )
        log_ratio = _log_sum(log_terms)
        ratios = np.exp(log_terms - log_ratio) / self.weights.clip(1e-300)
        figures = {"log_ratio": log_ratio, "ratio_error": self.mean_error(ratios)}
        changed = replace(self, log_weights=log_terms, **figures)  # type: ignore[arg-type]
        changed = changed._sorted(points)
        return replace(changed, rows=self.places[changed.rows])

    def _sorted(self, points: Record) -> "Samples":
        """With `points`, which go with the present weights, and normalised."""
        rows = np.argsort(points.log_likelihood, stable=True)
        log_weights = self.log_weights[rows] - _log_sum(self.log_weights)
        return replace(self, points=points.take(rows), log_weights=log_weights, rows=rows)

    @cached_property
    def weights(self) -> np.ndarray:
        return self._record.weights if self.points is self._record else np.exp(self.log_weights)

    @cached_property
    def ess(self) -> float:
        return effective_size(self.weights)

    @cached_property
    def places(self) -> np.ndarray:
        """`rows`, as an array."""
        return np.arange(len(self.points))[self.rows]

    @cached_property
    def is_dead(self) -> np.ndarray:
        return self.places < len(self._record)

    def apart(self, values: np.ndarray) -> list[np.ndarray]:
        """One value for each sample, as those of the record and those of the draws."""
        ordered = np.empty_like(values)
        ordered[self.rows] = values
        return np.split(ordered, [len(self._record)])

    def mean_error(self, values: np.ndarray) -> float:
        """The Monte Carlo error of the posterior mean of `values`."""
        record = self._record
        dead, drawn = self.apart(self.weights * (values - dot(self.weights, values)))
        from_dead = errors.sum_error(record, dead / record.weights.clip(1e-300))
        from_draws = self._measurement.variance(drawn) if self._measurement else 0.0
        return float(np.sqrt(from_dead**2 + from_draws))


def rows_by_label(labels: np.ndarray) -> dict[int, np.ndarray]:
    """The rising rows that have each."""
    order = np.argsort(labels, stable=True)
    names, firsts = np.unique(labels[order], return_index=True)
    return dict(zip(names.tolist(), np.split(order, firsts[1:]), strict=False))


def _log_sum(log_terms: np.ndarray) -> float:
    top = log_terms.max()
    return float(top + np.log(np.exp(log_terms - top).sum()))
