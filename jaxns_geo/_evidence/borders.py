"""How hard the posterior presses on regions where ln L is NaN, or -inf.

Each posterior point takes one step. Where that lands on an invalid point, the border is found by
bisection, and counts by the density there. So a likelihood that fades to zero presses on nothing.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import argsort, namespace, while_loop
from .._core.random import Key, fold
from .._core.tree import PyTree
from .._model.target import Calls, Target

POINTS, FEW_POINTS = 2048, 512  # the latter where nothing but a remark depends on it
_HALVINGS = 8
MOST_CALLS = _HALVINGS + 3  # for each point
# That of a Gaussian which is cut three widths out, and so lacks a thousandth of its mass.
PRESSING = 0.004


class Pressure(NamedTuple):
    """The posterior's density on a border, times its width across that border."""

    nan: PyTree = 0.0
    ruled_out: PyTree = 0.0


class _Search(NamedTuple):
    turn: Array  # the first tries the whole step, the second its start, and the last the far side
    active: Array
    near: Array  # the share of the step up to which points are valid
    far: Array
    first: Array  # ln(L π) at the start
    last: Array  # and at `near`
    calls: Calls
    nans: Array  # of the last turn


def measure(
    target: Target, key: Key, x: PyTree, is_wanted: PyTree = True
) -> tuple[Pressure, Calls]:
    """From equally weighted points, (size, n). The culprit of the calls lies at a NaN's border."""
    xp, space, count = namespace(x, key), target.space, x.shape[1]
    a, b = (x[:, argsort(random.uniform(fold(key, i), (count,)))] for i in range(2))
    width = space.dim**-0.5  # of a step, in the posterior's own
    chance = random.log_uniform(fold(key, 2), (count,))
    zeros, final = xp.zeros(count, x.dtype), MOST_CALLS - 1

    def take_turn(s: _Search) -> _Search:
        is_end, middle = (s.turn == 0) | (s.turn == final), (s.near + s.far) / 2
        share = xp.where(is_end, s.far, xp.where(s.turn == 1, s.near, middle))
        fraction = xp.broadcast_to(share * (width / math.sqrt(2)), (space.num_blocks, count))
        moved = xp.asarray(space.displace(x, a, b, fraction))
        log_prior = target.prior.log_density(moved)
        is_inside = log_prior > -np.inf
        active = s.active & is_inside & ((s.turn < final) | (chance < s.last - s.first))
        log_likelihood, calls = target.evaluate(xp.where(is_inside[None], moved, x), active)
        is_valid = log_likelihood > np.finfo(x.dtype).min
        height = xp.where(is_valid, log_likelihood + log_prior, s.last)
        return _Search(
            turn=s.turn + 1,
            active=xp.where(is_end, active & ~is_valid, s.active),
            near=xp.where(is_valid, share, s.near),
            far=xp.where(is_valid | (s.turn == 1), s.far, share),
            first=xp.where(s.turn == 1, height, s.first),
            last=height,
            calls=s.calls + calls,
            nans=xp.where(s.turn == final, calls.nans, s.nans),
        )

    start = _Search(
        turn=xp.zeros((), np.int32),
        active=xp.broadcast_to(is_wanted, (count,)),
        near=zeros,
        far=zeros + 1,
        first=zeros,
        last=zeros,
        calls=Calls.none(space.size),
        nans=xp.zeros((), np.int32),
    )
    end = while_loop(xp, lambda s: (s.turn <= final) & s.active.any(), take_turn, start)
    # A step of this width crosses a border that is within 0.4 widths, on average.
    counts = xp.stack([end.nans, end.active.sum(dtype=np.int32) - end.nans]).astype(x.dtype)
    return Pressure(*counts / (0.4 * width * count)), end.calls
