"""Choosing among the copies of an axis, or of a rotation with a symmetry.

A run may leave each point in any of its copies. The samples take the copy that faces the centre of
their mode, so that a value derived from them, such as a fault's strike, has one peak too.
"""

import numpy as np

from .._core.record import resample
from .._core.tree import PyTree
from .._modes.partition import partition
from ..spaces import Product
from .samples import Samples, rows_by_label

_TYPICAL_POINTS = 1024


def faced(space: Product, position: np.ndarray, posterior: Samples, by_mode: bool) -> np.ndarray:
    """The same rows of coordinates. Without `by_mode`, all face the posterior's centre."""
    typical = posterior.points.position[resample(posterior.weights, _TYPICAL_POINTS)]
    cells = None
    if by_mode and _is_cut(space, _facing(space, _centre(space, typical), typical)):
        cells = partition(space, posterior.points, posterior.weights, posterior.weights)[0]

    def by_label(x: np.ndarray) -> dict[int, np.ndarray]:
        return rows_by_label(cells.label(space, x) if cells else np.zeros(len(x), int))

    members, found = by_label(typical), position.copy()
    for label, rows in by_label(position).items():
        centre = _centre(space, typical[members[label]] if label in members else position[rows])
        found[rows] = _facing(space, centre, position[rows])
    return found


def _facing(space: Product, reference: np.ndarray, rows: np.ndarray) -> np.ndarray:
    columns: PyTree = reference.T.astype(rows.dtype), rows.T
    return np.asarray(space._facing(*columns)).T


def _centre(space: Product, rows: np.ndarray) -> np.ndarray:
    """In the copy that every run would choose: the nearest to the first axis, or to the identity.

    That is tilted a little, since a truth often lies just between two copies otherwise.
    """
    columns: PyTree = rows.T
    centre = np.asarray(space.unembed(space.embed(columns).mean(axis=1, keepdims=True))).T
    is_first = np.diff(space.block_of(), prepend=-1) > 0
    home = np.where(is_first, 1, 0.02 * np.sqrt(2 + np.arange(space.size) % 5))
    return _facing(space, home[None], centre)


def _is_cut(space: Product, rows: np.ndarray) -> bool:
    """Whether points that all face one centre fail to face each other."""
    others = np.random.default_rng(0).permutation(rows)
    return not np.allclose(_facing(space, others, rows), rows)
