"""The powers and the strides along the way between the reference and the posterior."""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from ..._core.arrays import namespace

STRETCHES = 16  # of a path. Each has its own stride, and so many of the last points are kept.
TURN = math.pi / 2  # the length of a trajectory: a Gaussian forgets its start in a quarter turn
IDEAL_ACCEPTANCE = 0.8
_TABLE, _MOST_STEPS = 257, 24
_LOGITS = np.linspace(-32, 14, 461)  # of the powers on which a path's length is summed
# A tail that lies z widths from the reference holds chains only where 1 - power is under 1 / z².
# Too few are there to show in the spread, so the path is taken to be this long for each e-fold of
# 1 - power, down to that of 18 widths.
_TAIL_LENGTH, _DEEPEST_TAIL = 0.3, 18.0**-2


class Path(NamedTuple):
    """The way from one end to the other, in steps that are about equally hard."""

    powers: Array  # at evenly spaced places along it
    strides: Array  # (STRETCHES,)
    steps: Array  # (STRETCHES,): the steps of a trajectory


def _path(powers: Array, strides: Array, most_steps: Array | int = _MOST_STEPS) -> Path:
    xp = namespace(powers, strides)
    steps = xp.clip(xp.round(TURN / strides), 1, xp.minimum(most_steps, _MOST_STEPS))
    return Path(powers, strides, steps.astype(np.int32))


def staying(stride: Array, most_steps: Array | int = _MOST_STEPS) -> Path:
    """A path that stays at the posterior."""
    xp = namespace(stride)
    return _path(xp.ones(_TABLE, stride.dtype), xp.full(STRETCHES, stride), most_steps)


def first_guess(stride: Array) -> Path:
    powers = namespace(stride).linspace(0, 1, _TABLE, dtype=stride.dtype) ** 2
    return staying(stride)._replace(powers=powers)


def planned(path: Path, figures: Array) -> Path:
    """Steps of equal length, by the spread of ln(L π / q) (Syed et al. 2022), and their strides."""
    xp, dtype = namespace(figures), figures.dtype
    acceptance, log_spread = (figures[:, 1:] / figures[:, :1]).T
    middles = np.arange(1, 2 * STRETCHES, 2) * (_TABLE - 1) // (2 * STRETCHES)

    def logit(power: Array) -> Array:
        return xp.log(power / xp.maximum(1 - power, 1e-6))

    powers, seen = (1 / (1 + np.exp(-_LOGITS))).astype(dtype), logit(path.powers[middles])
    spread = xp.exp(xp.interp(_LOGITS.astype(dtype), seen, log_spread))
    spread = xp.hypot(spread, _TAIL_LENGTH / (1 - powers + _DEEPEST_TAIL))
    lengths = xp.append(0, (spread * np.diff(powers, prepend=0).astype(dtype)).cumsum()).astype(
        dtype
    )
    knots = np.concatenate([[0], powers[:-1], [1]]).astype(dtype)
    new = xp.interp(np.linspace(0, 1, _TABLE, dtype=dtype), lengths / lengths[-1], knots)
    # The chance of refusal grows about as the square of the stride.
    refused = xp.clip(1 - acceptance, 0.03, 1) + 2 * xp.maximum(0.4 - acceptance, 0)
    log_strides = xp.log(path.strides) + xp.log((1 - IDEAL_ACCEPTANCE) / refused) / 2.5
    strides = xp.minimum(xp.exp(xp.interp(logit(new[middles]), seen, log_strides)), TURN)
    return _path(new.astype(dtype), strides.astype(dtype))
