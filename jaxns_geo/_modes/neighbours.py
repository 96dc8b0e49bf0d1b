"""Distances between points on the host: a metric learnt from them, neighbours, and cells."""

from typing import NamedTuple

import numpy as np

from .._core.tree import PyTree
from ..spaces import Product

_BLOCK = 2**18  # distances computed at once, so that they stay in the cache
_WINDOW = 1 / 16  # the share of the points whose span measures an axis; it fits inside a mode
_METRIC_ROUNDS, _METRIC_PROBES, _METRIC_NEIGHBOURS = 3, 256, 8
_SHRINKAGE = 0.1  # keeps a round from stretching for ever a direction in which nothing varies
_LANDMARK_ROUNDS = 8


def embed(space: Product, position: np.ndarray) -> np.ndarray:
    """`space.embed` for rows of points."""
    columns: PyTree = position.astype(np.float64).T
    return np.asarray(space.embed(columns)).T


class Metric(NamedTuple):
    """A linear map of embedded points, after which near neighbours lie in all directions alike."""

    origin: np.ndarray
    matrix: np.ndarray

    def __call__(self, space: Product, position: np.ndarray) -> np.ndarray:
        return (embed(space, position) - self.origin) @ self.matrix

    @classmethod
    def learn(cls, space: Product, position: np.ndarray) -> "Metric":
        """Scales come from within the modes. The overall covariance would hide the gaps.

        The rounds are Tyler's (1987) estimate of scatter, for the steps between neighbours.
        """
        x = embed(space, position)
        origin, ordered, lag = x[-1], np.sort(x, axis=0), max(int(_WINDOW * len(x)), 1)
        windows = ordered[lag:] - ordered[:-lag]
        spans = np.median(windows, axis=0)
        block, scale = space.block_of("embedded_width"), np.zeros(space.num_blocks)
        np.maximum.at(scale, block, spans)
        matrix = np.diag(1 / np.where(scale > 0, scale, 1)[block])
        size, stride = len(matrix), max(len(x) // _METRIC_PROBES, 1)
        for _ in range(_METRIC_ROUNDS if size > 1 else 0):
            y = (x - origin) @ matrix
            near = nearest(y[::stride], y, min(_METRIC_NEIGHBOURS + 1, len(y)))[0]
            steps = x[near] - x[::stride, None]
            steps /= np.linalg.norm(steps @ matrix, axis=2, keepdims=True) + 1e-150
            scatter = matrix.T @ _scatter(space, x[::stride], steps) @ matrix
            shrinkage = max(_SHRINKAGE, size / _METRIC_PROBES)
            scatter = size * scatter / near.size + shrinkage * np.eye(size)
            matrix = matrix @ np.linalg.inv(np.linalg.cholesky(scatter)).T
        return cls(origin, matrix)


def _scatter(space: Product, x: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Of the steps, (points, neighbours, size), from the embedded points `x`.

    A curved block counts as if it also stepped out of its space, as far as along it. Nothing varies
    that way, so the metric would stretch it, and tear apart any tail that bends round.
    """
    columns: PyTree = x.T, np.sum(steps**2, axis=1).T
    parts: PyTree = [space._split(rows, "embedded_width") for rows in columns]
    normals = [
        block.ravel()
        for factor, at, square in zip(space.factors, *parts, strict=True)
        for block in factor._normal_scatter(at, square.sum(axis=1, keepdims=True) / factor.dim)
    ]
    steps, blocks = steps.reshape(-1, x.shape[1]), space.block_of("embedded_width")
    scatter = steps.T @ steps
    scatter[blocks[:, None] == blocks] += np.concatenate(normals)
    return scatter


def squared_distances(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """(len(a), len(b))."""
    squares = a @ (-2 * b.T)
    squares += np.einsum("ij,ij->i", b, b)
    squares += np.einsum("ij,ij->i", a, a)[:, None]
    return squares


def nearest(queries: np.ndarray, points: np.ndarray, k: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The `k` points nearest to each query, in no order, and their squared distances."""
    index, squares = np.empty((len(queries), k), np.intp), np.empty((len(queries), k))
    step = max(_BLOCK // len(points), 1)
    for start in range(0, len(queries), step):
        block = squared_distances(queries[start : start + step], points)
        found = block.argmin(1)[:, None] if k == 1 else block.argpartition(k - 1)[:, :k]
        index[start : start + step] = found
        squares[start : start + step] = np.take_along_axis(block, found, axis=1)
    return index, np.maximum(squares, 0)


def spaced(rows: np.ndarray, most: int) -> np.ndarray:
    """At most `most` of the rows, evenly spaced."""
    return rows[np.linspace(0, len(rows) - 1, min(most, len(rows))).astype(int)]


def landmarks(y: np.ndarray, labels: np.ndarray, each: int, added: int) -> np.ndarray:
    """A few rows, such that the nearest of them gives a point its label (Hart 1968).

    There are up to `each` for a label, and up to `added` more where those go wrong.
    """
    chosen = np.concatenate([spaced(np.flatnonzero(labels == c), each) for c in np.unique(labels)])
    for _ in range(_LANDMARK_ROUNDS):
        closest = nearest(y, y[chosen])[0][:, 0]
        guessed = labels[chosen][closest]
        wrong = np.flatnonzero(guessed != labels)
        if not len(wrong):
            break
        chosen = np.concatenate([chosen, spaced(wrong, added // _LANDMARK_ROUNDS)])
    return chosen


class Cells(NamedTuple):
    """A partition of a space: each point has the label of the nearest landmark."""

    metric: Metric
    landmarks: np.ndarray  # (n, embedded size), after the metric
    labels: np.ndarray  # (n,)

    def label(self, space: Product, position: np.ndarray) -> np.ndarray:
        parts = np.array_split(position, position.size // _BLOCK + 1)
        found = [nearest(self.metric(space, part), self.landmarks)[0][:, 0] for part in parts]
        return self.labels[np.concatenate(found)]
