"""What climbs have learnt of the inverse curvature: the sum of their BFGS updates, lanes last.

Each update is move ⊗ term + term ⊗ move. In few dimensions they are added into one matrix. In many
they are kept as a list, so that a step costs in proportion to the dimension and not to its square.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._core.arrays import appended, namespace, total

MOST_DENSE = 32  # coordinates: about as many as a climb takes steps


class Dense(NamedTuple):
    matrix: Array  # (size, size, lanes)

    def applied(self, vector: Array) -> Array:
        if namespace(vector) is np:
            return np.einsum("isl,sl->il", self.matrix, vector)
        return total(self.matrix * vector[None], axis=1)

    def plus(self, move: Array, term: Array, index: Array) -> "Dense":
        return Dense(self.matrix + move[:, None] * term[None] + term[:, None] * move[None])


class Listed(NamedTuple):
    moves: Array  # (updates, size, lanes)
    terms: Array

    def applied(self, vector: Array) -> Array:
        def through(first: Array, second: Array) -> Array:
            if namespace(vector) is np:
                return np.einsum("msl,ml->sl", first, np.einsum("msl,sl->ml", second, vector))
            return (first * (second * vector[None]).sum(axis=1, keepdims=True)).sum(axis=0)

        return through(self.moves, self.terms) + through(self.terms, self.moves)

    def plus(self, move: Array, term: Array, index: Array) -> "Listed":
        return appended(self, index, Listed(move, term))


def no_updates(x: Array, most: int) -> Dense | Listed:
    """For climbs from x, of at `most` so many steps."""
    xp = namespace(x)
    if len(x) <= MOST_DENSE:
        return Dense(xp.zeros((len(x), *x.shape), x.dtype))
    blank = xp.zeros((0 if xp is np else most, *x.shape), x.dtype)
    return Listed(blank, blank)
