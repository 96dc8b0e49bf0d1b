"""The insertion-order test (Fowlie et al. 2020), in the U-test form of Buchner (2023)."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._core.arrays import namespace
from .._core.record import Record, kept_with_record
from .._core.tree import PyTree

WINDOW = 8  # generations


class Insertions(NamedTuple):
    """New points, grouped by the contour that they were born in."""

    rank: np.ndarray  # of each new point among the survivors, scaled to (0, 1)
    generation: np.ndarray  # of each new point
    log_volume: np.ndarray  # of each generation
    score: np.ndarray  # of each generation: standard normal if the kernel is sound


def insertions(record: Record) -> Insertions:
    """Rank each new point among the points that were alive at its birth."""
    log_likelihood = record.log_likelihood
    small = np.min_scalar_type(len(record))  # narrow integers are sorted in linear time
    order = np.argsort(record.first_seen.astype(small), kind="stable")
    seen = record.first_seen[order]
    edges = [*np.flatnonzero(np.diff(seen)) + 1, len(record)]
    # A thinned row stands for a whole iteration, and says nothing of ranks.
    thinned = np.flatnonzero((record.count > 1) & (record.log_birth > -np.inf)).max(initial=-1)
    found, volumes, scores = [], [], []
    alive = log_likelihood[order[: edges[0]]]
    for begin, end in zip(edges, edges[1:], strict=False):
        row = seen[begin] - 1
        alive = alive[alive.searchsorted(log_likelihood[row], "right") :]
        born = log_likelihood[order[begin:end]]
        both = np.concatenate([alive, born])
        merged = both.argsort(stable=True)
        is_born, alive = merged >= len(alive), both[merged]
        if not is_born.all() and row >= thinned:
            rank, *counts = ranks(alive, is_born, ~is_born)
            scores.append(score(rank, *counts))
            found.append(rank[is_born])
            volumes.append(record.log_volume[row])
    sizes = list(map(len, found))
    generation = np.repeat(np.arange(len(sizes)), sizes)
    return Insertions(np.concatenate([[], *found]), generation, np.array(volumes), np.array(scores))


@kept_with_record
def scores_of(record: Record) -> np.ndarray:
    return insertions(record).score


def ranks(levels: PyTree, is_born: PyTree, is_older: PyTree) -> tuple[Array, Array, Array]:
    """Among sorted `levels`: each newborn's rank among the older, in (0, 1), and their numbers."""
    xp = namespace(levels)
    through, rises = is_older.cumsum(dtype=levels.dtype), levels[1:] > levels[:-1]
    # Older points that are tied with a newborn count as half below it.
    below = xp.maximum.accumulate(xp.where(xp.append(True, rises), through - is_older, 0))
    not_above = xp.minimum.accumulate(xp.where(xp.append(rises, True), through, np.inf)[::-1])[::-1]
    rank = xp.where(is_born, (below + not_above + 1) / (2 * through[-1] + 2), 0.5)
    return rank, is_born.sum(dtype=levels.dtype), through[-1]


def score(rank: Array, born: Array, older: Array) -> Array:
    """Mann and Whitney's U, as a standard normal score. The older points are a sample too."""
    variance = born * older * (older + born + 1) / (12 * (older + 1) ** 2)
    return (rank - 0.5).sum() / variance**0.5


def u_test(scores: np.ndarray) -> tuple[float, float]:
    """The z score of the whole run, and that of its worst stretch of generations."""
    if not len(scores):
        return 0.0, 0.0
    window = min(WINDOW, len(scores))
    stretches = np.convolve(scores, np.ones(window), "valid") / np.sqrt(window)
    return float(scores.sum() / np.sqrt(len(scores))), float(stretches[np.argmax(abs(stretches))])
