"""The user's own ln L and ln π at the samples, whatever change of model the run made."""

import math
from typing import NamedTuple

import numpy as np

from .run import Run


class Terms(NamedTuple):
    """Row for row with the samples. The prior's density is that of the values."""

    log_likelihood: np.ndarray
    log_prior: np.ndarray

    @classmethod
    def of(cls, run: Run) -> "Terms":
        if run.log_shift is None or run.log_jacobian is None:
            raise ValueError(
                "This result was stored in format 1, which doesn't keep the likelihood apart from "
                "a change of model. Run `sample` again."
            )
        points, rows = run.posterior.points, run.posterior.rows
        shift = 0.0 if run.reweighting else run.log_shift[rows]  # reweighting has undone it
        return cls(points.log_likelihood - shift, points.log_prior + shift - run.log_jacobian[rows])


class Moments(NamedTuple):
    """The posterior mean of ln L, and twice its variance (Handley & Lemos 2019)."""

    mean: float
    mean_err: float
    dimensionality: float
    dimensionality_err: float

    @classmethod
    def of(cls, run: Run) -> "Moments":
        posterior = run.posterior
        weights = posterior.weights
        heights = np.where(weights > 0, Terms.of(run).log_likelihood, 0)
        mean = float(weights @ heights)
        offsets = np.where(weights > 0, heights - mean, 0)
        squares = 2 * offsets**2
        dimensionality = float(weights @ squares)

        def error(values: np.ndarray) -> float:
            """Mass that no draw has shown is taken to be as far out as the samples scatter."""
            unseen = run.used.errors.get("unseen", 0.0) if run.used else 0.0
            scatter = math.sqrt(weights @ (values - weights @ values) ** 2)
            return math.hypot(posterior.mean_error(values), unseen * scatter)

        return cls(mean, error(offsets), dimensionality, error(squares))
