"""One labelling of every set of components, fitted to points. For NumPy's arrays or JAX's.

Each slot has a centre and widths. In turn, from the narrowest on, it takes the nearest component
that is left. The points that this leaves as they are fill 1 / K! of the space, whatever the fit.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import argsort, fori_loop, in_chunks, namespace, total, with_row
from .._core.random import Key, fold
from .._core.tree import PyTree, Tree
from ._sets import Set

FITTED_POINTS = 512  # of a posterior
_FREE_ROUNDS, _ROUNDS = 2, 5  # in the first, two slots may take the same component
_IN_CACHE = 2**17  # distances that NumPy works on at once
_FAR = 1e37  # fits in a float32
_OCCUPANCY_STEPS = 10  # slots that are on about as often are ranked by their widths
_UNLIKE = 0.99  # a quantile of the real sets' misfits
# Of mixed-up sets, a half lie beyond it if two components are apart, and up to a quarter if one has
# a place and the other is spare. If they are independent, it is a hundredth.
_APART = 0.1


class _Slots(NamedTuple):
    centre: Array  # (slots, embedded size, 1)
    width: Array


class Labelling(Tree):
    static = ("set",)

    def __init__(self, of: Set, slots: _Slots, reach: PyTree) -> None:
        self.set = of
        self.slots = slots
        self.reach = reach

    @classmethod
    def fit(cls, of: Set, x: PyTree, reach: PyTree = np.inf) -> "Labelling":
        """To equally weighted points in any labellings. The slots begin at the last one's.

        `reach` may give each slot a squared distance, beyond which it would rather be off. Those
        that are on then no longer come first, so such an order is only for showing samples.
        """
        reach = (np.zeros((of.num_slots, 1, 1)) + reach).clip(max=_FAR).astype(x.dtype)
        xp, features, is_on = namespace(x), features_of(of, x), of.is_on(x)
        pooled = xp.moveaxis(features, 0, 1).reshape(features.shape[1], -1)
        spread = pooled.std(axis=1)[None, :, None] + np.finfo(x.dtype).tiny ** 0.25
        first = _Slots(features[..., -1:], spread + 0 * features[..., -1:])

        def improve(turn: Array, slots: _Slots) -> _Slots:
            order = _matched(_distances(slots, features), is_on, reach, turn >= _FREE_ROUNDS)
            own = xp.take_along_axis(features, order[:, None], axis=0)
            return _refitted(slots, own, xp.take_along_axis(is_on, order, axis=0), spread)

        return cls(of, fori_loop(xp, _ROUNDS, improve, first), reach)

    def order(self, x: PyTree) -> Array:
        def of(x: PyTree) -> Array:
            distances = _distances(self.slots, features_of(self.set, x))
            return _matched(distances, self.set.is_on(x), self.reach, True)

        return in_chunks(of, x, self._lanes_at_once)

    def aligned(self, x: PyTree) -> Array:
        return self.set.permuted(x, self.order(x))

    def holds(self, x: PyTree) -> Array:
        """Whether each point is aligned."""

        def of(x: PyTree) -> Array:
            xp, distances = namespace(x), _distances(self.slots, features_of(self.set, x))
            own = xp.diagonal(distances).T[:, None]
            is_later = ~np.tri(self.set.num_slots, dtype=bool)[..., None]
            return ~((distances < own) & is_later & self.set.is_on(x)[None]).any(axis=(0, 1))

        return in_chunks(of, x, self._lanes_at_once)

    def tells_apart(self, key: Key, x: np.ndarray) -> bool:
        """Whether components keep out of each other's places, as they would not if independent.

        Sets that are mixed up from the components of many points then fit the slots far worse.
        """
        is_on, components = np.asarray(self.set.is_on(x)), x[self.set.rows]
        slots, lanes = np.nonzero(is_on)
        if not len(slots):
            return False
        picks = random.integers(fold(key, 0), is_on.shape, len(slots))
        mixed = self.set.with_components(
            x, components[slots[picks], :, lanes[picks]].swapaxes(1, 2)
        )
        real, unreal = (np.max(self.misfits(each) * is_on, axis=0) for each in (x, mixed))
        return bool(np.mean(unreal > np.quantile(real, _UNLIKE)) > _APART)

    def misfits(self, x: PyTree) -> Array:
        """(slots, lanes): the squared distance from each slot to its component, in its widths."""
        features = features_of(self.set, self.aligned(x))
        return (((features - self.slots.centre) / self.slots.width) ** 2).sum(axis=1)

    @property
    def _lanes_at_once(self) -> int:
        return max(_IN_CACHE // self.set.num_slots**2, 64)


def aligned(labellings: tuple[Labelling, ...], x: PyTree) -> PyTree:
    for labelling in labellings:
        x = labelling.aligned(x)
    return x


def log_labellings(labellings: tuple[Labelling, ...], x: PyTree) -> PyTree:
    return sum(labelling.set.log_labellings(x) for labelling in labellings)


def features_of(of: Set, x: PyTree) -> Array:
    """(slots, embedded size, lanes)."""
    return namespace(x).asarray(of.component.embed(x[of.rows]))


def _distances(slots: _Slots, features: Array) -> Array:
    """Squared, from each slot to each component: (slots, components, lanes)."""
    offsets = (features[None] - slots.centre[:, None]) * (1 / slots.width[:, None])
    return total(offsets * offsets, axis=2)


def _matched(distances: Array, is_on: Array, reach: PyTree, is_exclusive: PyTree) -> Array:
    """The order in which the slots take the components. One that is off is `reach` away.

    Unless it `is_exclusive`, only the slots that are on in the last point take any.
    """
    xp = namespace(distances)
    components = np.arange(len(distances), dtype=np.int32)[:, None]
    distances = xp.where(is_on[None], xp.fmin(distances, _FAR / 2), reach)

    def take(slot: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        order, is_left = state
        nearest = xp.where(is_left, distances[slot], np.inf).argmin(axis=0).astype(np.int32)
        nearest = xp.where(is_on[slot, -1:] | is_exclusive, nearest, slot)
        is_taken = (components == nearest[None]) & is_exclusive
        return with_row(order, slot, nearest), is_left & ~is_taken

    return fori_loop(
        xp, len(distances), take, (xp.zeros(is_on.shape, np.int32), xp.ones_like(is_on))
    )[0]


def _refitted(slots: _Slots, own: Array, is_on: Array, spread: Array) -> _Slots:
    """Each to the components that it took, as a Student-t would be, and ranked."""
    xp, dtype = namespace(own), own.dtype
    misfits = (((own - slots.centre) / slots.width) ** 2).mean(axis=1, keepdims=True)
    weights = is_on[:, None].astype(dtype) / (1 + misfits / 2) + np.finfo(dtype).tiny ** 0.5
    weights = weights / weights.sum(axis=2, keepdims=True)
    centre = (weights * own).sum(axis=2, keepdims=True)
    deviation = (weights * abs(own - centre)).sum(axis=2, keepdims=True)
    # A slot that is seldom on may seem narrow by chance.
    seen = is_on.sum(axis=1).astype(dtype)[:, None, None]
    width = 1.4 * deviation + spread * (xp.exp(-seen) + 8 * np.finfo(dtype).eps)
    occupancy = xp.round(_OCCUPANCY_STEPS * seen[:, 0, 0] / is_on.shape[1])
    # Outliers count in full here: a slot whose component is often missing must choose late.
    plain = (is_on[:, None].astype(dtype) * abs(own - centre)).sum(axis=2, keepdims=True)
    by_width = argsort(xp.log(width + plain / (seen + 1)).sum(axis=(1, 2)))
    rank = by_width[argsort(-occupancy[by_width] * len(width) + np.arange(len(width), dtype=dtype))]
    return _Slots(centre[rank], width[rank])
