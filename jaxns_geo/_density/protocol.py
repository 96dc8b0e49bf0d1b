"""What every density does."""

from typing import Protocol

from .._core.random import Key
from .._core.tree import PyTree


class Density(Protocol):
    """Each kind has its own way to be fitted. Points are the columns of (size, count) arrays."""

    def draw(self, key: Key, count: int, sets: int, /) -> PyTree:
        """`count` points, in so many independent sets, or with 0 all independent.

        Within a set, whose size is a power of two, they may be spread evenly.
        """

    def log_density(self, x: PyTree, /) -> PyTree:
        """(count,). It is normalised over the space."""
