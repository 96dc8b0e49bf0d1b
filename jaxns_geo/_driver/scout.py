"""Checking a warm start before it is trusted.

A warm run converges on the earlier posterior in a few iterations. That is too soon for its draws
from the prior to climb to a narrow mode somewhere else, and no choice of q can mend it. So a small
cold run goes first, and the warm start is dropped unless it covers what that run finds.
"""

import copy
import math

import jax
import numpy as np
from jax import Array

from .._changes.warm import WarmStarted
from .._limits import fewest_live
from .._random import fold
from .._record import resample
from . import loop
from .compiled import compiled
from .loop import Budget
from .setup import TOLERANCE, Setup

_LIVE_SHARE, _FEWEST_LIVE = 1 / 8, 48
# A small tolerance looks for a spike above the bulk. The scout has looked, and the live points'
# remainder is counted anyway, so a warm run can stop early.
_WARM_TOLERANCE = 0.3
_MOST_UNCOVERED = 0.02  # of the scout's posterior
_CHECKED_POINTS = 512


def scout(setup: Setup, budget: Budget) -> tuple[Setup, int]:
    """The setup to run, which is cold if a warm start would mislead, and the calls spent."""
    warm = setup.target.prior
    if not isinstance(warm, WarmStarted):
        return setup, 0
    target = copy.copy(setup.target)
    target.prior = warm.base
    cold, dim = setup._replace(target=target), target.space.dim
    num_live = max(int(_LIVE_SHARE * setup.num_live), _FEWEST_LIVE, 2 * fewest_live(dim))
    if 2 * num_live > setup.num_live:
        return cold, 0
    try:
        course, _ = loop.begin(cold._replace(num_live=num_live, stream=fold(setup.stream, 99)))
    except ValueError:
        # So few draws may all be invalid. A true fault is raised again by the run itself.
        return cold, 0
    ending = loop.proceed(course, budget, lambda _: None)
    record, calls = course.record(), course.tally.calls
    if ending in ("max_calls", "max_time"):
        # Nothing is left to run on. A checkpoint should hold the model that is likely to resume.
        return setup, calls

    rows = resample(record.weights, _CHECKED_POINTS)
    log_q = np.asarray(_log_density(warm, record.position[rows]))
    log_excess = record.log_likelihood[rows] - record.log_z + record.log_prior[rows] - log_q
    # Mass is found if q puts several first draws in it. Any fit loses a little in each dimension.
    limit = math.log(setup.num_live / 8) + dim / 10
    if ending != "converged" or np.mean(log_excess > limit) > _MOST_UNCOVERED:
        return cold, calls
    is_default = setup.tolerance == TOLERANCE
    return setup._replace(tolerance=_WARM_TOLERANCE if is_default else setup.tolerance), calls


def _log_densities(prior: WarmStarted, position: Array) -> Array:
    return jax.vmap(prior.log_density)(position)


_log_density = compiled(_log_densities)
