"""Checking a warm start before it is trusted.

A warm run converges on the earlier posterior in a few iterations. That is too soon for its draws
from the prior to climb to a narrow mode somewhere else, and no choice of q can mend it. So a small
cold run goes first, and the warm start is dropped unless it covers what that run finds.
"""

import math

import numpy as np

from .._core.limits import fewest_live
from .._core.random import fold
from .._core.record import resample
from .._core.status import Status
from .._model.matching import Earlier
from .._model.warm import log_densities, warm_started
from .._nested.budget import Budget, NoEvidence, Tally
from .._nested.descent import Descent
from .._nested.setup import TOLERANCE, Setup
from . import streams

_LIVE_SHARE, _FEWEST_LIVE = 1 / 8, 48
# A small tolerance looks for a spike above the bulk. The pilot run has looked, and the live points'
# remainder is counted anyway, so a warm run can stop early.
_WARM_TOLERANCE = 0.3
_MOST_UNCOVERED = 0.02  # of the pilot's posterior
_CHECKED_POINTS = 512


_UNUSED = "`warm_start` was not used, and saved no calls, because {}."


def warm_start_if_safe(cold: Setup, earlier: Earlier, tally: Tally, budget: Budget) -> Setup:
    """The setup to run. It is the cold one, with the reason, if `earlier` can't safely help."""

    def unused(reason: str) -> Setup:
        tally.notes += (_UNUSED.format(reason),)
        return cold

    if cold.target.sets:
        return unused("it can't follow the labellings of `Components`")
    warm, dim = warm_started(cold.prior, earlier), cold.target.space.dim
    num_live = max(int(_LIVE_SHARE * cold.num_live), _FEWEST_LIVE, 3 * fewest_live(dim) // 2)
    if warm is cold.prior:
        return unused("too little of its posterior lies within this prior")
    if 2 * num_live > cold.num_live:
        return unused(
            f"checking it takes {num_live} live points, and the run itself has only {cold.num_live}"
        )
    try:
        pilot = Descent.begin(
            cold.with_num_live(num_live)._replace(key=fold(cold.key, streams.PILOT)), tally
        )
    except NoEvidence:
        # So few draws may all be invalid. A true fault is raised again by the run itself.
        return unused("a small run found no valid point to check it with")
    ending, record = pilot.run(budget, lambda _: None), pilot.record()
    if ending in (Status.MAX_CALLS, Status.MAX_TIME):
        # Nothing is left to run on. A checkpoint should hold the model that is likely to resume.
        return cold.with_prior(warm)

    found = record.take(resample(record.weights, _CHECKED_POINTS))
    log_posterior = found.log_likelihood - record.log_z + found.log_prior
    # Mass is found if a full descent would have several first draws in it; the search makes up for
    # a light one. Any fit loses a little in each dimension.
    limit = math.log(cold.full_live / 8) + dim / 10
    uncovered = np.mean(log_posterior - log_densities(warm, found.position) > limit)
    if ending != Status.CONVERGED or uncovered > _MOST_UNCOVERED:
        return unused("a small run found mass where the earlier posterior has none")
    tolerance = _WARM_TOLERANCE if cold.tolerance == TOLERANCE else cold.tolerance
    return cold.with_prior(warm)._replace(tolerance=tolerance)
