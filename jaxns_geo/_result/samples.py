"""The posterior of a run: its dead points, and the draws of any peaks that the search found."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._measure import errors
from .._measure.found import Found
from .._record import Record, effective_size


@dataclass(frozen=True, eq=False)
class Samples:
    """Weighted points, by rising likelihood. `points` has their columns, but not their weights."""

    points: Record
    log_weights: np.ndarray
    rows: np.ndarray | slice  # where each is among the record's rows, followed by the draws
    _record: Record
    _found: Found | None

    @classmethod
    def of(cls, record: Record, found: Found | None, log_z_rest: float) -> "Samples":
        """`log_z_rest` is the best estimate of the evidence that no peak claims."""
        if not found:
            return cls(record, record.log_weights, slice(len(record)), record, None)
        with np.errstate(divide="ignore"):
            rest = record.log_weights + np.log(found.kept)
        rest += log_z_rest - np.log(record.weights @ (found.kept + 1e-12))
        log_terms = np.concatenate([rest, found.log_terms])
        rows = np.argsort(np.append(record.log_likelihood, found.draws.log_likelihood), stable=True)
        log_weights = log_terms[rows] - np.logaddexp.reduce(log_terms)
        return cls(Record.join([record, found.draws]), log_weights, rows, record, found)

    @cached_property
    def weights(self) -> np.ndarray:
        return np.exp(self.log_weights) if self._found else self._record.weights

    @cached_property
    def ess(self) -> float:
        return effective_size(self.weights)

    @cached_property
    def peak(self) -> np.ndarray:
        """The peak that each was drawn from, or -1 for a dead point."""
        peaks = self._found.draws.thread if self._found else np.zeros(0)
        return np.append(np.full(len(self._record), -1), peaks).astype(int)[self.rows]

    def apart(self, values: np.ndarray) -> list[np.ndarray]:
        """One value for each sample, as those of the record and those of the draws."""
        ordered = np.empty_like(values)
        ordered[self.rows] = values
        return np.split(ordered, [len(self._record)])

    def mean_error(self, values: np.ndarray) -> float:
        """The Monte Carlo error of the posterior mean of `values`."""
        record, centred = self._record, values - self.weights @ values
        if not self._found:
            return errors.sum_error(record, centred)
        dead, drawn = self.apart(self.weights * centred)
        from_dead = errors.sum_error(record, dead / record.weights.clip(1e-300))
        return float(np.sqrt(from_dead**2 + self._found.variance(drawn)))
