"""How many draws an estimate needs, and whether it is to be used. For NumPy's arrays or JAX's."""

import numpy as np
from jax import Array

from .._core.arrays import namespace
from .._core.tree import PyTree
from .._nested.checks import LEAST_BEARING
from .._nested.division import Division
from .bridge import Bridge, Estimate
from .tails import WORST_PARETO_K, has_light_tail

DEFAULT_ERROR = 0.01
DISAGREEMENT = 4.5  # standard errors between two estimates of one evidence
# Why an estimate is unsound. The first that holds is given.
FAULTS = (
    "the fit covers too little of the posterior",
    "the weights have a heavy tail",
    "disagreement",
    "the nested estimate is more precise",
)
SOUND, DISPUTED = -1, FAULTS.index("disagreement")
_POOR_SPREAD, _POORLY_COVERED = 4.0, 0.8


def draws_needed(estimate: Estimate, error: float) -> Array:
    """In all, from the same mixture, or 0 if there are enough."""
    xp = namespace(estimate.error)
    # More draws cure only their own part of the error.
    rest = estimate.from_record + estimate.from_unseen
    room = xp.maximum(error**2 - rest, rest / 8)
    for_error = xp.where(estimate.error <= error, 0, 1.1 * estimate.from_draws / room)
    # A tail that looks heavy in a few draws may be seen to its end in more.
    for_tail = xp.where(has_light_tail(estimate.pareto_k, estimate.ess), 0, 2)
    return estimate.draws * xp.maximum(for_error, for_tail)


def is_poor(estimate: Estimate) -> Array:
    """Whether the mixture should be fitted again."""
    return (estimate.spread > _POOR_SPREAD) | (estimate.covered < _POORLY_COVERED)


def has_a_hole(estimate: Estimate) -> Array:
    """Whether the heaviest weights foretell more mass, undrawn, than the draws' own error.

    A mixture that fits well elsewhere may leave a hole between two components, as along a ridge.
    """
    return (estimate.pareto_k > WORST_PARETO_K) & (estimate.from_unseen > estimate.from_draws)


def tension(estimate: Estimate, division: Division, has_lost: PyTree) -> Array:
    """With the nested estimate, in standard errors. A record that lost peaks may be low."""
    xp = namespace(estimate.log_z)
    gap = (estimate.log_z - division.log_z) / xp.hypot(estimate.error, division.log_z_err)
    return xp.where(has_lost, xp.minimum(gap, 0), gap)


def fault(
    estimate: Estimate, bridge: Bridge, division: Division, has_lost: PyTree, margin: float = 0.0
) -> Array:
    """An index into `FAULTS`, or `SOUND`. `margin` adds standard errors to the test of tension."""
    xp = namespace(estimate.log_z)
    is_outweighed = has_lost & (division.log_z < estimate.log_z + np.log(LEAST_BEARING).item())
    gap = tension(estimate, division, has_lost | division.may_lag)
    is_sound = xp.stack(
        [
            (bridge.odds < 1) | is_outweighed,
            has_light_tail(estimate.pareto_k, estimate.ess),
            abs(gap) < DISAGREEMENT + margin,
            (estimate.error < division.log_z_err) | has_lost,
        ]
    )
    return xp.where(is_sound.all(), SOUND, is_sound.argmin())
