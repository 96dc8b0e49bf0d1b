"""Checking a warm start before it is trusted.

A warm run converges on the earlier posterior in a few iterations. That is too soon for its draws
from the prior to climb to a narrow mode somewhere else, and no choice of q can mend it. So a small
cold run goes first, and the warm start is dropped unless it covers what that run finds.
"""

import math

import numpy as np

from .._descend.loop import Budget, Descent, NoEvidence, Tally
from .._descend.setup import TOLERANCE, Setup
from .._limits import fewest_live
from .._model.matching import Earlier
from .._model.warm import log_densities, warm_started
from .._random import fold
from .._record import resample
from .._status import Status

_LIVE_SHARE, _FEWEST_LIVE = 1 / 8, 48
# A small tolerance looks for a spike above the bulk. The pilot run has looked, and the live points'
# remainder is counted anyway, so a warm run can stop early.
_WARM_TOLERANCE = 0.3
_MOST_UNCOVERED = 0.02  # of the pilot's posterior
_CHECKED_POINTS = 512


def warm_start_if_safe(cold: Setup, earlier: Earlier, tally: Tally, budget: Budget) -> Setup:
    """The setup to run. It is the cold one if a start from `earlier` would mislead."""
    warm, dim = warm_started(cold.prior, earlier), cold.target.space.dim
    num_live = max(int(_LIVE_SHARE * cold.num_live), _FEWEST_LIVE, 2 * fewest_live(dim))
    if warm is cold.prior or 2 * num_live > cold.num_live:
        return cold
    try:
        pilot = Descent.begin(cold.with_num_live(num_live)._replace(key=fold(cold.key, 99)), tally)
    except NoEvidence:
        # So few draws may all be invalid. A true fault is raised again by the run itself.
        return cold
    ending, record = pilot.run(budget, lambda _: None), pilot.record()
    if ending in (Status.MAX_CALLS, Status.MAX_TIME):
        # Nothing is left to run on. A checkpoint should hold the model that is likely to resume.
        return cold.with_prior(warm)

    found = record.take(resample(record.weights, _CHECKED_POINTS))
    log_posterior = found.log_likelihood - record.log_z + found.log_prior
    # Mass is found if q puts several first draws in it. Any fit loses a little in each dimension.
    limit = math.log(cold.num_live / 8) + dim / 10
    uncovered = np.mean(log_posterior - log_densities(warm, found.position) > limit)
    if ending != Status.CONVERGED or uncovered > _MOST_UNCOVERED:
        return cold
    tolerance = _WARM_TOLERANCE if cold.tolerance == TOLERANCE else cold.tolerance
    return cold.with_prior(warm)._replace(tolerance=tolerance)
