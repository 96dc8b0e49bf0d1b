"""More live points between two contours (Higson et al. 2019). They simply join the record."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._core.limits import MAX_LIVE
from .._core.random import Key
from .._core.record import Record
from .._core.tree import float_type, replaced
from .._model.target import Points
from .budget import Tally
from .descent import Descent
from .live import Live
from .setup import Setup


class Extension(NamedTuple):
    low: float
    high: float
    num_live: float
    factor: float  # by which the record's points there grow


def plan_for_error(record: Record, factor: float) -> Extension:
    """It would cut the variance of ln Z by `factor`.

    The evidence feels every contour from the whole prior up to the bulk of the posterior.
    """
    num_live = _mean_live(record, 0.0, 0.5) * (factor - 1)
    return Extension(-np.inf, _level(record, 0.9), num_live, factor)


def plan_for_ess(record: Record, factor: float) -> Extension:
    """It would raise the effective sample size by `factor`."""
    num_live = _mean_live(record, 0.1, 0.9) * (factor - 1)
    return Extension(_level(record, 0.005), _level(record, 0.9), num_live, factor)


def _level(record: Record, mass: float) -> float:
    return float(record.log_likelihood[np.searchsorted(np.cumsum(record.weights)[:-1], mass)])


def _mean_live(record: Record, low: float, high: float) -> float:
    """The number of live points of a run that has as many between these posterior masses."""
    first, last = np.searchsorted(np.cumsum(record.weights)[:-1], [low, high])
    return float(np.mean(record.num_live[first : last + 1])) / 0.75  # it swings from N to N / 2


def _round_live(wanted: float, fewest: int) -> int:
    """Up to one of eight sizes in each octave, so that few programs are ever compiled."""
    wanted = max(wanted, 4 * fewest, 100)
    grain = 2 ** (int(np.log2(wanted)) - 3)
    return int(np.ceil(wanted / grain) * grain)


def setup_for(setup: Setup, plan: Extension) -> Setup | None:
    """None if it would be too large."""
    if plan.num_live > MAX_LIVE:
        return None
    return setup.with_num_live(_round_live(plan.num_live, setup.fewest_live))._replace(stands_for=0)


def begin(setup: Setup, record: Record, plan: Extension, tally: Tally) -> Descent:
    """Its first chains start from points of `record` that were alive at the lower contour."""
    alive = np.flatnonzero((record.log_birth <= plan.low) & (record.log_likelihood > plan.low))
    if plan.low == -np.inf or not len(alive):
        descent = Descent.begin(setup, tally)
    else:
        live = _live_at(record, alive, plan.low, setup.num_live, setup.key)
        descent = Descent.from_live(setup._replace(tolerance=0.0), tally, live)
    descent.state = replaced(descent.state, _ceiling=float_type().type(plan.high))
    return descent


def joined(record: Record, added: Record) -> Record:
    """Points that were drawn from the prior begin threads of their own."""
    first_thread = (record.thread.max() + 1) * np.any(added.log_birth == -np.inf)
    return Record.join([record, replace(added, thread=added.thread + first_thread)])


def _live_at(record: Record, alive: np.ndarray, low: float, num_live: int, key: Key) -> Live:
    """A live set whose lower half lies on the contour. None of its rows will be recorded again."""
    lanes, dtype = (num_live + 1) // 2, float_type()
    shuffled = np.random.default_rng(np.asarray(key)).permutation(alive)
    rows = np.sort(np.resize(shuffled, num_live - lanes))
    rows = np.concatenate([np.resize(rows, lanes), rows])
    low = max(low, float(np.finfo(dtype).min))
    log_likelihood = np.where(np.arange(num_live) < lanes, low, record.log_likelihood[rows])
    points = Points._make([record.position[rows].T, log_likelihood, record.log_prior[rows]])
    log_volume = np.append(0.0, record.log_volume)[alive[0]]
    log_mass = log_volume - np.log(num_live - lanes + 0.5)
    return Live(Live.of(points, low, 0, record.thread[rows], log_mass).table.astype(dtype))
