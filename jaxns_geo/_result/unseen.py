"""Points that stand for an object's likelihood where its interim prior kept the draws from going.

They assume that it goes on as it is at the last draws. That is rough, so they only add to the
variance: a population that has no mass there loses nothing by them.
"""

import functools
from collections.abc import Iterator

import jax
import numpy as np

from .._core.tree import by_dotted_name
from .._evidence.population import Terms, Unseen

_NEAR = 0.5  # of an object's standard deviation, from a bound or from its last draw
# The mass beyond a bound over that near it. It is 2.6 for a Gaussian that is cut at its peak, and
# 0.4 for one that is cut 2.5 widths out.
_BEYOND_PER_NEAR = 2.0
# A tail is the prior's doing if it holds so little, where the prior is so many nats lower.
_THIN_TAIL, _FALL = 0.01, 2.0
_STRIDE, _STRIDES = 4, 4  # along such a tail: in units of what is near, and their number


def unseen(
    draws: Terms, weights: np.ndarray, log_interim: np.ndarray, bounds: dict[str, np.ndarray]
) -> tuple[Unseen, Unseen]:
    """Beyond the interim prior's bounds, and far out in its tails.

    `bounds` is (objects, 2, *shape) for each array of numbers, by its dotted name.
    """
    mean = functools.partial(np.average, axis=1, weights=weights, keepdims=True)
    is_low = log_interim < mean(log_interim) - _FALL
    nothing = Unseen(jax.tree.map(lambda x: x[:0, 0], draws), np.zeros(0, int))
    outside, tails = [nothing], [nothing]
    for name, index, x, is_on in _numbers(draws, bounds):
        near = _NEAR * np.sqrt(mean((x - mean(x)) ** 2)) + 0.5 * (x.dtype.kind == "i")
        moved = functools.partial(_moved, draws, name, index)
        for side, outward in enumerate((-1, 1)):
            bound = bounds[name][:, side, *index, None]
            is_near = is_on & (abs(x - bound) <= near)
            outside.append(moved(is_near, 2 * bound - x, _BEYOND_PER_NEAR))
            is_last = outward * x >= (outward * x).max(axis=1, keepdims=True) - near
            is_tail = is_on & is_last & is_low & (mean(is_last) < _THIN_TAIL)
            for step in _STRIDE * (np.arange(_STRIDES) + 0.5):
                tails.append(moved(is_tail, x + outward * step * near, _STRIDE))
    outside_all, tails_all = (
        jax.tree.map(lambda *parts: np.concatenate(parts), *each) for each in (outside, tails)
    )
    return outside_all, tails_all


def _numbers(draws: Terms, bounds: dict[str, np.ndarray]) -> Iterator[tuple]:
    """Each one's array, its index there, its draws, and whether its component is on in those."""
    arrays = by_dotted_name(draws.values)
    for name in bounds:
        is_on = arrays.get(f"{name.rpartition('.')[0]}.is_on")
        for index in np.ndindex(arrays[name].shape[2:]):
            yield name, index, arrays[name][:, :, *index], is_on is None or is_on[:, :, index[0]]


def _moved(
    draws: Terms, name: str, index: tuple, is_chosen: np.ndarray, to: np.ndarray, gain: float
) -> Unseen:
    """The chosen draws, with one number changed. Each stands for `gain` times its volume."""
    values, log_offset = jax.tree.map(lambda x: x[is_chosen], draws)
    by_dotted_name(values)[name][:, *index] = to[is_chosen]
    return Unseen(Terms(values, log_offset + np.log(gain)), np.nonzero(is_chosen)[0])
