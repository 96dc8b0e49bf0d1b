"""A check that the likelihood is the same at all copies of an axis or of a symmetric rotation."""

import numpy as np

from .._core.random import raw_key
from .._core.record import INVALID, widen
from .._core.tree import PyTree
from .budget import Tally
from .meter import Meter
from .setup import Setup

POINTS = 16
# A change of ln L is harmless below so many nats, plus this share of its range over the points.
_NATS, _SHARE = 0.01, 1e-3
_NOISE = 10  # times what calling twice at one point shows


def check_at_the_prior(setup: Setup, tally: Tally) -> None:
    """So that a mistake shows at once."""
    if setup.target.space._has_copies:
        x = np.asarray(setup.target.prior.draw(raw_key(0), POINTS))
        for fault in faults(setup, tally, x):
            raise ValueError(fault)


def faults(setup: Setup, tally: Tally, x: PyTree) -> list[str]:
    """One, if ln L differs between these points and random copies of them."""
    target, count = setup.target, x.shape[1]
    copies = np.asarray(target.space._facing(target.prior.draw(raw_key(1), count), x))
    points, is_active = np.hstack([x, x, copies]), np.ones(3 * count, bool)
    heights = Meter(setup, tally).evaluate(target, points, is_active, are_samples=False)
    first, again, moved = np.split(widen(heights), 3)
    if not (is_valid := first > INVALID).any():
        return []
    rounding = 1000 * np.finfo(x.dtype).eps * abs(first[is_valid]).max()
    noise = abs(again - first)[is_valid & (again > INVALID)].max(initial=0)
    limit = _NATS + _SHARE * np.ptp(first[is_valid]) + rounding + _NOISE * noise
    if not (differs := abs(moved - first) > limit).any():
        return []
    here, there = (setup.describe(each[:, differs.argmax()]) for each in (x, copies))
    return [
        "log_likelihood must be the same for an Axis and its negative, and for a Rotation R and "
        f"R @ S with each S of its symmetry. It differs between {here} and {there}. Use Sphere, or "
        "Rotation with a smaller symmetry. If it is the same for S @ R, use R.T in it."
    ]
