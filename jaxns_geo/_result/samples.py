"""The posterior of a run: its dead points, the draws of found peaks, and those of refinement."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._measure import errors
from .._measure.found import Found
from .._measure.refinement import Refinement
from .._record import Record, effective_size


class Reweighting(NamedTuple):
    """Another model's values at a run's points, row for row with its `position`."""

    log_likelihood: np.ndarray
    log_prior: np.ndarray


@dataclass(frozen=True, eq=False)
class Samples:
    """Weighted points, by rising likelihood. `points` has their columns, but not their weights."""

    points: Record
    log_weights: np.ndarray
    rows: np.ndarray | slice  # where each is in the run's `position`
    _record: Record
    _found: Found | None
    _refinement: Refinement | None = None
    log_ratio: float = 0.0  # of the evidence after reweighting to that before
    ratio_error: float = 0.0

    @classmethod
    def of(
        cls, record: Record, found: Found | None, refinement: Refinement | None, log_z_rest: float
    ) -> "Samples":
        """`log_z_rest` is the best estimate of the evidence that no peak claims."""
        draws = refinement and refinement.draws
        if not (found or draws):
            return cls(record, record.log_weights, slice(len(record)), record, None)
        with np.errstate(divide="ignore"):
            if refinement and draws:
                dead, fresh = (
                    np.log(np.asarray(refinement.dead_weights)),
                    np.log(refinement.weights),
                )
            else:
                kept = found.kept if found else 1.0
                dead, fresh = record.log_weights + np.log(kept), np.zeros(0)
                dead -= np.log(record.weights @ (kept + 1e-12))
        log_terms = np.concatenate([dead, found.log_terms - log_z_rest if found else [], fresh])
        parts = [part for part in (record, found and found.draws, draws) if part]
        unsorted = cls(record, log_terms, slice(0), record, found, refinement if draws else None)
        return unsorted._sorted(Record.end_to_end(parts))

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
        return replace(changed, rows=np.arange(len(old))[self.rows][changed.rows])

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
    def is_dead(self) -> np.ndarray:
        return np.arange(len(self.points))[self.rows] < len(self._record)

    @cached_property
    def peak(self) -> np.ndarray:
        """The found peak that each was drawn from, or -1."""
        peaks = np.full(len(self.points), -1)
        if self._found:
            peaks[len(self._record) :][: len(self._found.draws)] = self._found.draws.thread
        return peaks[self.rows]

    def apart(self, values: np.ndarray) -> list[np.ndarray]:
        """One value for each sample, as those of the record, of found peaks and of refinement."""
        ordered = np.empty_like(values)
        ordered[self.rows] = values
        found = len(self._found.draws) if self._found else 0
        return np.split(ordered, np.cumsum([len(self._record), found]))

    def mean_error(self, values: np.ndarray) -> float:
        """The Monte Carlo error of the posterior mean of `values`."""
        record, centred = self._record, values - self.weights @ values
        dead, found, fresh = self.apart(self.weights * centred)
        from_dead = errors.sum_error(record, dead / record.weights.clip(1e-300))
        from_found = self._found.variance(found) if self._found else 0.0
        from_fresh = self._refinement.variance(fresh) if self._refinement else 0.0
        return float(np.sqrt(from_dead**2 + from_found + from_fresh))


def _log_sum(log_terms: np.ndarray) -> float:
    top = log_terms.max()
    return float(top + np.log(np.exp(log_terms - top).sum()))
