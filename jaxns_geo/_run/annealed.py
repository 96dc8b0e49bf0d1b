"""The loop's action of annealing: what it aims for, where it looks for modes, and what it shows."""

import math
from typing import NamedTuple

import numpy as np

from .._core.limits import MAX_RECORD_BYTES
from .._core.random import fold
from .._core.record import Record
from .._core.status import Status
from .._discover.census import Census
from .._discover.climb import off_the_walls
from .._evidence.annealing import parts as annealing
from .._evidence.annealing.draws import NUM_DRAWS
from .._evidence.annealing.rounds import Aim
from .._evidence.annealing.runner import Runner
from .._evidence.annealing.starts import TYPICAL, Starts
from .._evidence.measurement import Measurement
from .._evidence.verdict import DISAGREEMENT
from .._nested.meter import Meter
from .._nested.posterior import Posterior
from . import streams
from .request import Request

_NUMBERS, _MOST_USUAL = 3 * 2**19, 2**15  # coordinates of a part's default draws, and those draws
_UNEVENNESS = 1.3, 3  # the draws for each effective one: usually, and where a target must be met
_LEFT = (
    "The search found more modes than it measured. Those that it left are lower than some that "
    "hold next to nothing, but a very broad one could still matter. Narrow the `prior` to check."
)


class Outcome(NamedTuple):
    measurement: Measurement | None  # None if the nested estimate was asked for, and lacks no mode
    ending: Status
    found: int  # modes that the live points had missed
    is_funnel: bool
    notes: tuple[str, ...]


def measure(meter: Meter, record: Record, census: Census | None, request: Request) -> Outcome:
    target, paths = meter.setup.target, meter.setup.plan.sizes.paths
    nested = Posterior.of(record)
    starts = Starts.of(nested, record.log_z, paths)
    if census:
        summits = census.summits
        position = off_the_walls(census.surface, summits.position, starts.samples)
        heights = summits.height + (np.inf if len(summits.name) > 1 else 0)
        starts = starts.with_summits(position, heights)

    aim = Aim.after(meter.tally.calls, paths)
    if request.target_error and request.refine:
        aim = Aim(request.target_error, 0, 0.9 * request.target_error, math.inf)
    usual = min(max(NUM_DRAWS, _NUMBERS // target.space.size), _MOST_USUAL)
    wanted = max(_UNEVENNESS[0] * usual, _UNEVENNESS[1] * (request.target_ess or 0))
    num_draws = int(min(wanted, MAX_RECORD_BYTES / 32 / starts.samples[:, 0].nbytes))

    key = fold(meter.setup.key, streams.ANNEALING)
    parts = annealing.anneal_parts(Runner(target, meter), key, starts, aim, num_draws, DISAGREEMENT)
    owners = parts.log_models(target.prior._box, nested.thinned(TYPICAL).position).argmax(axis=0)
    found = int(parts.is_kept.sum()) - len(np.unique(owners))
    ending = Status.MORE_MODES if parts.is_overfull else Status.CONVERGED
    ending = ending if parts.is_sound(DISAGREEMENT) else Status.UNSETTLED_CHAINS
    if not (request.refine or found):
        return Outcome(None, Status.CONVERGED, 0, False, ())
    measurement = annealing.measurement(parts, target.prior._box, record, found > 0)
    is_funnel = measurement.figures["unseen"] > 0
    return Outcome(measurement, ending, found, is_funnel, (_LEFT,) * bool(parts.has_left_some))
