"""What the user has asked of a run, and the goal for its draws that follows."""

import math
from dataclasses import dataclass

from .._core.limits import MAX_RECORD_BYTES
from .._core.record import Record
from .._evidence.sampler import Goal
from .._evidence.verdict import DEFAULT_ERROR
from .._nested import dynamic
from .._nested.setup import Setup
from .._result.run import Run

_MOST_DEFAULT_DRAWS = 2**20
_COUNTED_ERROR = DEFAULT_ERROR / 3  # each count has only a share of the draws
_DRAWS_A_SAMPLE = 8  # the most that are spent on each effective sample, unless it is asked for
# For each live point of a full descent. They take a cheap likelihood less time than the descent.
_CHEAP_DRAWS = 8
# Each peak gets half a block of draws, for the sake of its local evidence, up to so many in all.
# Faint ones have a smaller share of those, and get three.
_MOST_BLOCKS, _MOST_BLOCKS_IF_FAINT = 32, 256


@dataclass(frozen=True)
class Request:
    refine: bool = True
    target_error: float | None = None
    target_ess: float | None = None
    search: int | None = None
    faint_modes: bool = False
    method: str = "nested"

    def goal(self, setup: Setup, record: Record, calls: int, peaks: int) -> Goal:
        """`record` is that of the first descent, and `calls` those of all but the draws.

        A target that is looser than the default only ends the same work sooner.
        """
        sizes = setup.plan.sizes
        ess = setup.default_ess(record)
        if (self.target_ess or 0) * record.position[0].nbytes < MAX_RECORD_BYTES / 8:
            ess = max(ess, self.target_ess or 0)
        usual = min(peaks // 2, _MOST_BLOCKS)
        blocks = min(3 * peaks, _MOST_BLOCKS_IF_FAINT) if self.faint_modes else usual
        for_peaks = sizes.usual_draws * blocks
        least = max(for_peaks, 0 if sizes.saves_calls else _CHEAP_DRAWS * setup.full_live)
        most = min(max(3 * calls, _DRAWS_A_SAMPLE * ess), _MOST_DEFAULT_DRAWS)
        is_counted = any(each.is_counted for each in setup.target.sets)
        error = min(self.target_error or math.inf, _COUNTED_ERROR if is_counted else DEFAULT_ERROR)
        return Goal(error, ess, least, max(most, 4 * least), is_binding=False)

    def extension(self, run: Run) -> dynamic.Extension | None:
        """The further points that a target calls for, if the run hasn't met it and can."""
        error, ess = run.estimate[1], run.posterior.ess
        if self.target_ess and ess < self.target_ess:
            return dynamic.plan_for_ess(run.record, 1.05 * self.target_ess / ess)
        target = self.target_error
        if not target or error <= target or run.rounding[0] > target / 2:
            return None
        factor = 1.05 * (error / target) ** 2
        # A larger record gives a better fit too, which may do the rest.
        return dynamic.plan_for_error(run.record, min(factor, 4) if self.refine else factor)
