"""Standard errors of the evidence and of posterior means."""

from functools import cache

import numpy as np

from .._core.record import Record, kept_with_record

_SIMULATIONS, _LEVELS = 512, 48


def log_z_error(record: Record) -> float:
    """The stated error of the nested ln Z."""
    return max(log_z_errors(record).values())


@kept_with_record
def log_z_errors(record: Record) -> dict[str, float]:
    """Two estimates of the error of ln Z.

    Simulated shrinkage is precise, but assumes independent points. The bootstrap over threads
    also sees points that remember their parents, and is noisy once few threads are left.
    """
    if record.log_height[0] == 0:  # a constant likelihood
        return {"shrinkage": 0.0, "threads": 0.0}
    threads = _thread_variance(record, _influence(record, np.ones(len(record))))
    return {"shrinkage": _simulated_shrinkage(record), "threads": float(np.sqrt(threads))}


def sum_error(record: Record, values: np.ndarray) -> float:
    """The Monte Carlo error of Σ weight × value, were the weights not normalised afterwards."""
    influence = _influence(record, values)
    return float(np.sqrt(max(_thread_variance(record, influence), influence @ influence)))


def part_error(record: Record, member: np.ndarray) -> float:
    """The error of the log evidence of the points that `member` marks, such as a mode's."""
    return sum_error(record, member / (record.weights @ member))


def _simulated_shrinkage(record: Record) -> float:
    """The scatter of ln Z over simulated volumes (Skilling 2006).

    Z is the sum of each rise in L times the volume above it. The rises are pooled into slabs of
    equal evidence, and ln X makes a random walk from one slab to the next.
    """
    below = np.maximum.accumulate(np.cumsum(record.weights) + record.box)
    levels = np.searchsorted(below[:-1], (np.arange(_LEVELS) + 0.5) / _LEVELS)
    elapsed = np.concatenate([[0.0], np.cumsum(record.shrinkage_variance)])[levels]
    walks = np.cumsum(_noise() * np.sqrt(np.diff(elapsed, prepend=0.0)), axis=1)
    return float(np.std(np.log(np.mean(np.exp(walks), axis=1))))


@cache
def _noise() -> np.ndarray:
    """Normal variates with exactly zero mean and unit covariance, so that few are needed."""
    noise = np.random.default_rng(0).standard_normal((_SIMULATIONS, _LEVELS))
    return np.linalg.qr(noise - noise.mean(axis=0))[0] * np.sqrt(_SIMULATIONS)


def _influence(record: Record, values: np.ndarray) -> np.ndarray:
    """The change in Σ weight × value if a point were counted once more.

    A point raises the live count at each death that it outlives, and then shrinks the volume.
    """
    terms = record.weights * values
    above = terms.sum() - np.cumsum(terms) - record.box * values
    above[-1] = 0.0
    outlived = np.concatenate([[0.0], np.cumsum(above * record.shrinkage_variance)])
    each = outlived[:-1] - outlived[record.first_seen] - above / (record.num_live + 0.5)
    return each * np.sqrt(record.count)  # the draws in one row are independent


def _thread_variance(record: Record, influence: np.ndarray) -> float:
    """The variance over bootstrap resamplings of the threads (Higson et al. 2018).

    To first order it has this closed form, Efron's infinitesimal jackknife.
    """
    totals = np.bincount(record.thread, influence)
    return float(totals @ totals)
