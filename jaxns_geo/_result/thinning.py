"""A run cut down to its figures and a few posterior draws, so that very many fit in memory.

The posterior is cut into *strata*, which are compact cells, and each gives two independent draws.
In few dimensions these are worth many times their number, and in any number the differences within
the pairs give the variance of a mean (Cochran 1977, chapter 5A). The strata in the tails hold less
mass than the rest, since another prior may put its weight there.
"""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
import scipy

from .._core.record import Record
from .._evidence.measurement import Measurement
from .._modes.neighbours import embed
from . import diagnostics
from .run import Run

_SHARED_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 2**19, 256, 1024  # of a batch, and of each of its runs
# Half of the draws are from the posterior times exp(γ r² / 2), at r standard deviations, where γ is
# this over the root of the dimension. In one dimension, 256 then reach 4.5 of them instead of 2.7.
_WIDENING, _MOST_LOG_GAIN = 0.7, 8.0
# The figures that need no record, and that reweighting changes.
_STILL_KNOWN = ("ending", "error", "search", "num_nans")


class Pairs(NamedTuple):
    """Draws from a run's samples. Each two in a row are from one stratum."""

    rows: np.ndarray  # of its `position`
    weights: np.ndarray
    source_weights: np.ndarray  # those that they had in the run, or more if it has correlations


def default_draws(num_runs: int) -> int:
    """For each run of a batch."""
    return int(np.clip(_SHARED_DRAWS // num_runs // 2 * 2, _FEWEST_DRAWS, _MOST_DRAWS))


def draw_pairs(run: Run, coordinates: np.ndarray, count: int) -> Pairs:
    """An even `count` of them. The strata are compact in `coordinates`, a row for each sample."""
    weights = run.weights
    rows = np.flatnonzero(weights > 0)
    x, weights = coordinates[rows], weights[rows]
    # `@` would wake the threads of BLAS, which takes longer than a whole fit.
    mean = functools.partial(np.average, axis=0, weights=weights)
    x = x - mean(x)
    x /= np.sqrt(mean(x**2)) + 1e-300
    dim = x.shape[1]
    log_gains = _WIDENING / np.sqrt(dim) * (np.sum(x**2, axis=1) - dim) / 2
    gains = np.exp(log_gains.clip(-_MOST_LOG_GAIN, _MOST_LOG_GAIN))
    gains = 1 + gains / mean(gains)

    # A k-d tree lists its points cell by cell.
    order = scipy.spatial.KDTree(x, leafsize=len(rows) // count + 1, compact_nodes=False).indices
    below = np.cumsum((weights * gains)[order])
    generator = np.random.default_rng(run.settings["key"])
    levels = np.sort(np.arange(count) // 2 + generator.random(count)) / (count // 2)
    drawn = order[below.searchsorted(levels * below[-1])]
    own = 1 / gains[drawn]
    return Pairs(rows[drawn], own / own.sum(), weights[drawn] * _correlation(run))


def kept_pairs(run: Run) -> Pairs:
    """Those that a thinned run was left with."""
    assert run.thinned and run.measurement
    repeats = run.thinned["repeats"]
    rows = len(run.record) + np.arange(len(repeats))
    columns = rows, np.exp(run.measurement.log_weights) / repeats, run.thinned["source_weights"]
    return Pairs(*(np.repeat(column, repeats) for column in columns))


def _correlation(run: Run) -> float:
    """How many samples are worth one, by the error of the mean ln L, if they come from chains."""
    if run.has_draws and not run.is_annealed:
        return 1.0
    posterior = run.posterior
    heights = posterior.points.log_likelihood
    heights = np.where(posterior.weights > 0, heights - heights[-1], 0)
    terms = posterior.weights * (heights - posterior.weights @ heights)
    return max(posterior.mean_error(heights) ** 2 / (terms @ terms + 1e-300), 1.0)


def thinned(run: Run, count: int) -> Run:
    """With the same evidences, errors, diagnostics and warnings, and `count` draws.

    Its record is its first dead point, which has no weight.
    """
    assert run.log_jacobian is not None and run.log_shift is not None
    figures = diagnostics.measure(run)
    doubts = [each for each in diagnostics.doubts(run, figures) if each.status != run.ending]
    # Dead points and draws each number their threads from zero.
    own_threads = run.draws.thread + run.record.thread.max() + 1
    points = Record.end_to_end([run.record, dataclasses.replace(run.draws, thread=own_threads)])
    pairs = draw_pairs(run, embed(run.space, points.position), count)

    # A sample that was drawn again is kept once, so that `ess` isn't flattered.
    firsts = np.flatnonzero(np.diff(pairs.rows, prepend=-1))
    drawn, repeats = pairs.rows[firsts], np.diff(firsts, append=count)
    draws = points.take(drawn)
    measurement = Measurement(
        log_z=run.sampled_log_z,
        errors=run.errors,
        figures={"fallback": None, "tension": 0.0},
        draws=dataclasses.replace(
            draws, log_birth=draws.log_likelihood, count=np.broadcast_to(1, len(draws))
        ),
        log_weights=np.log(repeats * pairs.weights[firsts]),
        dead_weights=np.zeros(1),
        nested=run.nested_estimate,
    )
    weighed = np.append(0, drawn)
    rows = np.append(weighed, np.arange(len(points), len(run.position)))  # and the best fits
    return dataclasses.replace(
        run,
        record=run.record.take(weighed[:1]),
        history={name: column[:0] for name, column in run.history.items()},
        measurement=measurement,
        samples=run.values_at(rows),
        log_jacobian=run.log_jacobian[rows],
        log_shift=np.broadcast_to(0.0, len(rows)),  # a batch has no change of model
        peaks=run.peaks and run.peaks._replace(owner=run.peaks.owner[weighed]),
        faults=tuple(each.message for each in doubts if each.is_grave),
        notes=tuple(each.message for each in doubts if not each.is_grave),
        thinned={
            "repeats": repeats.astype(np.int32),
            "source_weights": pairs.source_weights[firsts].astype(np.float32),
            "figures": {name: x for name, x in figures.items() if name not in _STILL_KNOWN},
        },
    )
