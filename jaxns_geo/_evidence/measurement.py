"""What importance sampling or annealing leaves in a run."""

import math
from dataclasses import dataclass

import numpy as np

from .._core.record import Record, dot
from .._core.tree import PyTree, Settings
from .._nested.division import Division
from .._nested.posterior import Posterior
from . import verdict
from .bridge import MOST_GAIN, Bridge, Estimate

_NEGLIGIBLE = 1e-10  # the weight of a dead point that the mixture is not asked about


@dataclass(frozen=True, eq=False)
class Measurement:
    """The weights of the draws and of the dead points sum to one.

    One that isn't used has no draws, and `figures["fallback"]` gives the reason.
    """

    log_z: float
    errors: dict[str, float]  # the parts of its standard error, which add in quadrature
    figures: Settings  # for `diagnostics`
    draws: Record  # in no order. A draw's thread is its set, and only sets are independent.
    log_weights: np.ndarray
    dead_weights: np.ndarray  # for each row of the run's record: what it was handed
    nested: tuple[float, float] | None = None  # stands for the estimate of a record that lost modes

    @property
    def log_z_err(self) -> float:
        return math.hypot(*self.errors.values())

    @property
    def is_used(self) -> bool:
        return self.figures["fallback"] is None

    @property
    def is_disputed(self) -> bool:
        return self.figures["fallback"] == "disagreement"

    def variance(self, terms: np.ndarray) -> float:
        """Of the sum of `terms`, one for each draw, whose expectation is near zero."""
        totals = np.bincount(self.draws.thread, terms)
        return max(dot(totals, totals), dot(terms, terms) / MOST_GAIN)

    @classmethod
    def of_draws(
        cls,
        bridge: Bridge,
        estimate: Estimate,
        division: Division,
        handed: np.ndarray,
        draws: Record,
        log_weights: np.ndarray,
        has_lost: bool = False,
        is_needed: bool = False,
    ) -> "Measurement":
        """One that `is_needed` is used even if it is unsound: the record can't stand in for it.

        `handed` is what `handed_weights` gives.
        """
        fault = int(verdict.fault(estimate, bridge, division, has_lost))
        is_used = fault == verdict.SOUND or (is_needed and len(draws) > 0)
        covered = min(float(estimate.covered), 1 - 1e-12)
        figures = {
            "fallback": None if is_used else verdict.FAULTS[fault],
            "num_draws": int(estimate.draws),
            "ess": float(estimate.ess),
            "pareto_k": float(estimate.pareto_k),
            "covered": float(estimate.covered),
            "tension": float(verdict.tension(estimate, division, has_lost)),
            "unseen": math.sqrt(estimate.from_unseen),
        }
        errors = {
            "draws": math.sqrt(estimate.from_draws),
            "record": math.sqrt(estimate.from_record),
            "unseen": math.sqrt(estimate.from_unseen),
        }
        rows = np.flatnonzero(np.isfinite(log_weights) & is_used)
        log_weights = np.asarray(log_weights[rows], float)
        return cls(
            log_z=float(estimate.log_z),
            errors=errors,
            figures=figures,
            draws=draws.take(rows),
            log_weights=log_weights - np.logaddexp.reduce(log_weights) + np.log(covered),
            dead_weights=handed * (1 - covered) / handed.sum(),
            nested=(float(estimate.log_z), float(estimate.error)) if has_lost else None,
        )


def handed_weights(bridge: Bridge, record: Record) -> np.ndarray:
    """The dead points' weights, each times the share that is handed to the record there."""
    rows = np.flatnonzero(record.weights > _NEGLIGIBLE)
    posterior: PyTree = Posterior._make(x[..., rows] for x in Posterior.of(record))
    handed = np.zeros(len(record))
    handed[rows] = bridge.at_record(posterior, record.log_z).handed
    return record.weights * (handed + 1e-30)
