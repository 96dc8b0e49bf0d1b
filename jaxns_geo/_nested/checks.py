"""The checks that every finished run must pass, on figures that are NumPy's or JAX's."""

from collections.abc import Mapping

import numpy as np
from jax.typing import ArrayLike

from .._core.record import Record
from .._core.status import Status
from .._core.tree import PyTree

# Insertion scores are standard normal. These limits flag about 1 sound run in 2,000.
_WHOLE_RUN_SCORE, _WINDOW_SCORE = 3.7, 4.7
# Memories averaged over the run. Runs spoilt with short chains go wrong beyond these.
MIXING_LIMITS = {"rank_memory": 0.45, "position_memory": 0.75, "unmoved": 0.3}
# The gap between neighbouring floats near the posterior's ln L, in nats.
COARSE_STEP, _USELESS_STEP = 0.004, 0.1
# A smaller shift of ln Z by rounding only widens its error. A spread of ln L distorts the samples.
_ROUNDING_SHIFT, _ROUNDING_SPREAD = 0.01, 0.1
# Iterations with less of the posterior above their contour have no bearing on the result.
RELEVANT_MASS = 0.05
# Where the live points had less of the evidence than this, their faults don't matter.
LEAST_BEARING = 0.01
_FUNNEL_VARIANCE, _FUNNEL_SLOPE = 4, 0.55  # the latter is of ln L against -ln X


def is_rounded(shift: PyTree, spread: PyTree) -> PyTree:
    return (shift > _ROUNDING_SHIFT) | (spread > _ROUNDING_SPREAD)


def has_neck(record: Record, dim: int) -> bool:
    """Whether ln L varies far more than over a Gaussian posterior, and still climbs at its end."""
    rows = record.weights > 0
    variance = np.cov(record.log_likelihood[rows], aweights=record.weights[rows], ddof=0)
    ends = np.searchsorted(np.cumsum(record.weights)[:-1], [0.95, 0.998])
    rise, shrinkage = np.diff(record.log_height[ends]), -np.diff(record.log_volume[ends])
    return bool(variance > _FUNNEL_VARIANCE * dim / 2 and rise > _FUNNEL_SLOPE * shrinkage)


def faults(
    figures: Mapping[str, PyTree], is_disputed: ArrayLike, margin: float = 0.0
) -> dict[Status, ArrayLike]:
    """Whether each fault holds. `margin` adds standard errors to the limits of the tests."""
    rank, position, unmoved = (figures[name] > limit for name, limit in MIXING_LIMITS.items())
    return {
        Status.COARSE_LIKELIHOOD: figures["log_likelihood_step"] > _USELESS_STEP,
        Status.SHORT_CHAINS: rank | position | unmoved,
        Status.INSERTION_ORDER: (abs(figures["insertion_z"]) > _WHOLE_RUN_SCORE + margin)
        | (abs(figures["insertion_window_z"]) > _WINDOW_SCORE + margin),
        Status.DISAGREEMENT: is_disputed,
    }
