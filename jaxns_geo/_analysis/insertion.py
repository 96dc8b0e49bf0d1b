"""The insertion-order test (Fowlie et al. 2020), in the U-test form of Buchner (2023)."""

from typing import NamedTuple

import numpy as np

from .._record import Record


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
    ranks, sizes, volumes, scores = [], [], [], []
    alive = log_likelihood[order[: edges[0]]]
    for begin, end in zip(edges, edges[1:], strict=False):
        row = seen[begin] - 1
        new = log_likelihood[order[begin:end]]
        alive = alive[alive.searchsorted(log_likelihood[row], "right") :]
        if n := len(alive):
            rank = (alive.searchsorted(new, "left") + alive.searchsorted(new, "right") + 1) / 2
            rank /= n + 1
            # The survivors are a sample too, which adds to the variance of Mann and Whitney's U.
            variance = n * (n + len(new) + 1) / (12 * len(new) * (n + 1) ** 2)
            scores.append((rank.mean() - 0.5) / np.sqrt(variance))
            ranks.append(rank)
            sizes.append(len(new))
            volumes.append(record.log_volume[row])
        alive = np.concatenate([alive, new])
        alive.sort(kind="stable")
    generation = np.repeat(np.arange(len(sizes)), sizes)
    return Insertions(np.concatenate([[], *ranks]), generation, np.array(volumes), np.array(scores))


def u_test(scores: np.ndarray, window: int = 8) -> tuple[float, float]:
    """The z score of the whole run, and that of its worst stretch of `window` generations."""
    if not len(scores):
        return 0.0, 0.0
    window = min(window, len(scores))
    stretches = np.convolve(scores, np.ones(window), "valid") / np.sqrt(window)
    return float(scores.sum() / np.sqrt(len(scores))), float(stretches[np.argmax(abs(stretches))])
