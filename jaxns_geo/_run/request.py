"""What the user has asked of a run, and the goal for its draws that follows."""

import math
from dataclasses import dataclass

from .._core.limits import MAX_RECORD_BYTES
from .._core.record import Record
from .._discover.census import Census
from .._evidence.sampler import Goal
from .._evidence.verdict import DEFAULT_ERROR
from .._nested.setup import Setup

_MOST_DEFAULT_DRAWS = 2**20
_DRAWS_A_SAMPLE = 8  # the most that are spent on each effective sample, unless it is asked for
# For each live point of a full descent. They take a cheap likelihood less time than the descent.
_CHEAP_DRAWS = 8
# In blocks, for the sake of the local evidences: for each peak, and in all.
_BLOCKS_A_PEAK, _MOST_BLOCKS, _MOST_BLOCKS_IF_FAINT = 1, 32, 256


@dataclass(frozen=True)
class Request:
    refine: bool = True
    target_error: float | None = None
    target_ess: float | None = None
    search: int | None = None
    faint_modes: bool = False
    method: str = "nested"

    def goal(self, setup: Setup, record: Record, calls: int, census: Census | None) -> Goal:
        """`record` is that of the first descent, and `calls` those of all but the draws.

        A target that is looser than the default only ends the same work sooner.
        """
        sizes = setup.plan.sizes
        ess = setup.default_ess(record)
        if (self.target_ess or 0) * record.position[0].nbytes < MAX_RECORD_BYTES / 8:
            ess = max(ess, self.target_ess or 0)
        peaks = len(census.shares) if census else 0
        most_blocks = _MOST_BLOCKS_IF_FAINT if self.faint_modes else _MOST_BLOCKS
        for_peaks = sizes.block_draws * min(_BLOCKS_A_PEAK * peaks, most_blocks)
        least = max(for_peaks, 0 if sizes.saves_calls else _CHEAP_DRAWS * setup.full_live)
        most = min(max(3 * calls, _DRAWS_A_SAMPLE * ess), _MOST_DEFAULT_DRAWS)
        error = min(self.target_error or math.inf, DEFAULT_ERROR)
        return Goal(error, ess, least, max(most, 4 * least), is_binding=False)
