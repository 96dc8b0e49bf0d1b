"""The evidence of one mode, and its error."""

import functools
import math
from collections.abc import Callable

import numpy as np

from .._core.record import effective_size
from .._evidence.bridge import MOST_GAIN
from .._modes.neighbours import Cells
from .._nested import errors
from .run import Run

Estimate = tuple[float, float]

_FEWEST_DRAWS = 30.0  # effective ones, for their scatter to be a fair error
_FEW_DRAWS = 5.0
# What is unseen in the whole is apt to lie in one light mode, as in a corner of the eggbox.
_CLUMPING = 3.0


class LocalEvidences:
    """Methods take a mode's rows of the posterior."""

    def __init__(self, run: Run, cells: Cells | None, is_whole: bool) -> None:
        self._run, self._cells, self._is_whole = run, cells, is_whole
        posterior = run.posterior
        self._places = posterior.places
        # Each dead point is a set of its own, after those of the draws.
        first_dead = run.draws.thread.max(initial=0) + 1
        self._sets = np.where(posterior.is_dead, first_dead + self._places, posterior.points.thread)
        self._set_weights = np.bincount(self._sets, posterior.weights)

    def nested(
        self, rows: np.ndarray, log_mass: float, log_mass_err: float
    ) -> Callable[[], Estimate]:
        """The live points' estimate, which is computed if it is called for."""
        record = self._run.record

        @functools.cache
        def estimate() -> Estimate:
            member = np.isin(np.arange(len(record)), self._places[rows])
            if not (weight := record.weights @ member) > 1e-200:
                return -np.inf, np.inf
            error = (
                errors.log_z_error(record) if self._is_whole else errors.part_error(record, member)
            )
            return record.log_z + math.log(weight) + log_mass, math.hypot(error, log_mass_err)

        return estimate

    def measured(
        self, label: int, rows: np.ndarray, nested: Callable[[], Estimate], is_wanted: bool = False
    ) -> Estimate | None:
        """From the mode's share of the measurement.

        It is None if there is none, or if the nested estimate is better, unless it `is_wanted`.
        """
        run, posterior = self._run, self._run.posterior
        if not (run.used or run.reweighting):
            return None
        whole, whole_error = run.estimate
        log_share = float(np.logaddexp.reduce(posterior.log_weights[rows]))
        weights = np.exp(posterior.log_weights[rows] - log_share)
        if self._is_whole:
            return whole + log_share, whole_error
        if run.reweighting:
            ratios = np.zeros(len(posterior.points))
            ratios[rows] = math.exp(min(-log_share, 600))
            return whole + log_share, math.hypot(whole_error, posterior.mean_error(ratios))
        if not run.has_draws:
            return self._by_spare_draws(label, nested)

        assert run.used
        pulls = np.bincount(self._sets[rows], weights, len(self._set_weights)) - self._set_weights
        remainder = -math.expm1(min(log_share, 0))
        variance = whole_error**2 + max(pulls @ pulls, remainder * (weights @ weights) / MOST_GAIN)
        if label < 0:  # a peak has draws of its own
            return whole + log_share, math.sqrt(variance)
        unseen = _CLUMPING * run.used.errors.get("unseen", 0.0)
        variance += unseen**2 * math.expm1(min(-log_share, 600))
        # What was handed to the record is known no better than the record knows it.
        nested_log_z, nested_error = nested()
        variance += (weights @ posterior.is_dead[rows] * min(nested_error, 1)) ** 2
        # With few points, both estimates are apt to fall short. So the higher one is the safer.
        size = effective_size(weights)
        is_fair = size > (_FEW_DRAWS if whole + log_share > nested_log_z else _FEWEST_DRAWS)
        is_better = (
            (is_fair and variance < nested_error**2) or run.used.nested or nested_error == np.inf
        )
        return (whole + log_share, math.sqrt(variance)) if is_better or is_wanted else None

    def _by_spare_draws(self, label: int, nested: Callable[[], Estimate]) -> Estimate | None:
        """Format 1's, which are no samples."""
        run = self._run
        if not run.spare_draws:
            return None
        (position, weights), (whole, whole_error) = run.spare_draws, run.estimate
        member = self._cells.label(run.space, position) == label if self._cells else weights > 0
        if not member.any() or effective_size(weights[member]) < _FEWEST_DRAWS:
            return None
        share = weights @ member / weights.sum()
        error = math.hypot(whole_error, *(weights * (member / share - 1)))
        return (whole + math.log(share), error) if error < nested()[1] else None
