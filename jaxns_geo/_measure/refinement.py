"""What refinement leaves in a run."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._model.target import Points
from .._record import Record
from .._tree import PyTree, Settings
from .bridge import FALLBACKS, MOST_GAIN, SETS
from .one_round import Outcome
from .posterior import Posterior
from .rounds import missed_at


@dataclass(frozen=True, eq=False)
class Refinement:
    """The outcome of importance sampling, and its posterior, whose weights sum to one.

    Format 1 has only `position` and `weights`, with some dead points among them.
    """

    log_z: float
    log_z_err: float
    figures: Settings  # for `diagnostics`; "fallback" is the reason if it is not to be used
    position: np.ndarray  # (draws, size)
    weights: np.ndarray
    log_likelihood: np.ndarray | None = None
    log_prior: np.ndarray | None = None
    sets: np.ndarray | None = None  # of each draw. Only different sets are independent.
    dead_weights: np.ndarray | None = None  # for each row of the record: what the draws missed

    @property
    def is_used(self) -> bool:
        return self.figures["fallback"] is None

    @property
    def is_disputed(self) -> bool:
        return self.figures["fallback"] == "disagreement"

    @cached_property
    def draws(self) -> Record | None:
        """Those that join the samples."""
        if self.log_likelihood is None or not self.is_used:
            return None
        points = Points._make([self.position.T, self.log_likelihood, self.log_prior])
        return Record.of_draws(points, np.asarray(self.sets))

    def variance(self, terms: np.ndarray) -> float:
        """Of the sum of `terms`, one for each draw, whose expectation is near zero."""
        sets = np.arange(len(terms)) if self.sets is None else self.sets
        totals = np.bincount(sets, terms)
        return float(max(totals @ totals, terms @ terms / MOST_GAIN))

    @classmethod
    def of(
        cls,
        estimate: tuple[PyTree, PyTree],
        verdict: tuple[PyTree, dict],
        points: Points,
        sets: np.ndarray,
        weights: PyTree,
        dead_weights: PyTree,
    ) -> "Refinement":
        """The two sets of weights are scaled to the shares that the bridge gives them."""
        fallback = None if verdict[0] < 0 else FALLBACKS[int(verdict[0])]
        figures: Settings = {"fallback": fallback} | {
            k: np.asarray(x).item() for k, x in verdict[1].items()
        }
        rows = np.flatnonzero((weights > 0) & (fallback is None))
        weights, covered = weights[rows].astype(float), min(figures["covered"], 1 - 1e-12)
        return cls(
            float(estimate[0]),
            float(estimate[1]),
            figures,
            np.asarray(points.position).T[rows],
            weights * covered / weights.sum(),
            np.asarray(points.log_likelihood, float)[rows],
            np.asarray(points.log_prior, float)[rows],
            sets[rows].astype(np.int32),
            dead_weights * (1 - covered) / dead_weights.sum(),
        )

    @classmethod
    def of_one_round(cls, outcome: Outcome, record: Record) -> "Refinement":
        dead = Posterior.of(record)
        missed = missed_at(dead, outcome.density, outcome.cap)
        weights = np.nan_to_num(outcome.weights[: len(outcome.points.log_prior)])
        estimate, verdict = (record.log_z + outcome.shift, outcome.error), outcome[2:4]
        sets = np.arange(len(weights)) * SETS // len(weights)
        return cls.of(estimate, verdict, outcome.points, sets, weights, dead.weights * missed)
