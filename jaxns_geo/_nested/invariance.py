"""A check that the likelihood is the same at all copies of an axis or of a symmetric rotation."""

from collections.abc import Callable

import numpy as np
from jax import Array

from .._core.arrays import namespace
from .._core.random import raw_key
from .._core.status import Status
from .._core.tree import PyTree
from .._model.target import Target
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

    def evaluate(x: PyTree) -> PyTree:
        is_active = np.ones(x.shape[1], bool)
        return Meter(setup, tally).evaluate(setup.target, x, is_active, are_samples=False)

    copies = np.asarray(copies_of(setup.target, x))
    if not (differs := differs_at(evaluate, x, copies)).any():
        return []
    here, there = (setup.describe(each[:, differs.argmax()]) for each in (x, copies))
    return [f"{Status.UNLIKE_COPIES.message} It differs between {here} and {there}."]


def copies_of(target: Target, x: PyTree) -> Array:
    key = namespace(x).asarray(raw_key(1))
    return target.space._facing(target.prior.draw(key, x.shape[1]), x)


def differs_at(evaluate: Callable[[PyTree], PyTree], x: PyTree, copies: PyTree) -> PyTree:
    """For each point, whether ln L is another at its copy. It can be traced."""
    xp, precision = namespace(x), np.finfo(x.dtype)
    first, again, moved = xp.split(evaluate(xp.hstack([x, x, copies])), 3)
    is_valid = first > precision.min
    spread = xp.where(is_valid, first.max() - first, 0).max()
    rounding = 1000 * precision.eps * xp.where(is_valid, abs(first), 0).max()
    noise = xp.where(is_valid & (again > precision.min), abs(again - first), 0).max()
    limit = _NATS + _SHARE * spread + rounding + _NOISE * noise
    return (abs(moved - first) > limit) & is_valid.any()
