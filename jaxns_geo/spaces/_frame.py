"""A peak's own labelling. For NumPy's arrays or JAX's.

A run's labelling was fitted before the peak was found, and its edge may cut the peak in two. The
part beyond is then aligned somewhere else, which the peak's shape would not cover.
"""

from typing import NamedTuple

import numpy as np

from .._core.arrays import namespace
from .._core.tree import PyTree
from ._labelling import Labelling, aligned


class Frame(NamedTuple):
    common: tuple[Labelling, ...]  # the run's
    own: tuple[Labelling, ...]
    orders: list[PyTree]  # (slots, 1): the peak's components in the order of its own slots

    @classmethod
    def fit(cls, common: tuple[Labelling, ...], x: PyTree) -> "Frame":
        """To draws of the peak. It takes the order that most of them have."""
        own = tuple(Labelling.fit(each.set, x) for each in common)
        orders = (np.unique(each.order(x), axis=1, return_counts=True) for each in own)
        return cls(common, own, [order[:, [counts.argmax()]] for order, counts in orders])

    def orders_of(self, x: PyTree) -> list[PyTree]:
        """For each set, those that bring points in any labelling into that of the peak."""
        pairs = zip(self.own, self.orders, strict=True)
        return [each.order(x)[namespace(x).argsort(order[:, 0])] for each, order in pairs]

    def entered(self, x: PyTree) -> PyTree:
        for labelling, order in zip(self.own, self.orders_of(x), strict=True):
            x = labelling.set.permuted(x, order)
        return x

    def holds(self, x: PyTree) -> PyTree:
        """Whether they come back as they are from the run's labelling."""
        return self._come_back(x, aligned(self.common, x))

    def left(self, x: PyTree) -> PyTree:
        """Draws of the peak, in the run's labelling. Those that its own doesn't hold are void."""
        images = aligned(self.common, x)
        return namespace(x).where(self._come_back(x, images)[None], images, np.nan)

    def _come_back(self, x: PyTree, images: PyTree) -> PyTree:
        rows = np.concatenate([each.set.rows.ravel() for each in self.own])
        return (self.entered(images) == x)[rows].all(axis=0)
