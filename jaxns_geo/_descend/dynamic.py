"""More live points between two contours (Higson et al. 2019). They simply join the record."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._limits import MAX_LIVE
from .._model.target import Points
from .._random import Key
from .._record import Record
from .._status import Status
from .._tree import float_type, replaced
from .live import Live
from .loop import Budget, Descent, Tally
from .setup import Setup


def plan_for_error(record: Record, factor: float) -> tuple[float, float, float]:
    """(low, high, live points) that would cut the variance of ln Z by `factor`.

    The evidence feels every contour from the whole prior up to the bulk of the posterior.
    """
    return -np.inf, _level(record, 0.9), _mean_live(record, 0.0, 0.5) * (factor - 1)


def plan_for_ess(record: Record, factor: float) -> tuple[float, float, float]:
    """(low, high, live points) that would raise the effective sample size by `factor`."""
    return _level(record, 0.005), _level(record, 0.9), _mean_live(record, 0.1, 0.9) * (factor - 1)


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


def grown(
    setup: Setup,
    record: Record,
    plan: tuple[float, float, float],
    tally: Tally,
    budget: Budget,
    after_iteration: Callable[[Descent], None],
) -> tuple[Record, Status]:
    """The record with a further run between two contours, if there is room, and how that ended.

    Its first chains start from points of `record` that were alive at the lower one.
    """
    (low, high, wanted), spare = plan, setup.num_live
    if wanted > MAX_LIVE:
        return record, Status.SIZE_LIMIT
    setup = setup.with_num_live(_round_live(wanted, setup.fewest_live))
    if tally.calls + setup.num_live + spare > budget.max_calls:
        return record, Status.MAX_CALLS
    alive = np.flatnonzero((record.log_birth <= low) & (record.log_likelihood > low))
    if low == -np.inf or not len(alive):
        descent, first_thread = Descent.begin(setup, tally), record.thread.max() + 1
    else:
        live, first_thread = _live_at(record, alive, low, setup.num_live, setup.key), 0
        descent = Descent.from_live(setup._replace(tolerance=0.0), tally, live)
    descent.state = replaced(descent.state, _ceiling=float_type().type(high))
    ending, added = descent.run(budget, after_iteration), descent.record()
    return Record.join([record, replace(added, thread=added.thread + first_thread)]), ending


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
