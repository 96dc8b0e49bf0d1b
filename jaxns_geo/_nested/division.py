"""The division of a record's posterior, and the first density that is fitted to it."""

import math
from typing import NamedTuple

from jax import Array

from .._core.random import Key, fold
from .._core.record import Record
from .._density import students
from .._density.students import Students
from ..spaces import Product
from . import errors
from .posterior import Posterior


class Division(NamedTuple):
    """A nested run, in a part that densities are fitted to and a part that is held out."""

    log_z: Array | float
    log_z_err: Array | float
    seen: Posterior
    held: Posterior
    held_ess: Array
    highest: Array | float  # ln L
    may_lag: bool = False  # whether its estimate may be too low by more than its error

    @classmethod
    def of(cls, record: Record, num_live: int, dim: int, may_lag: bool = False) -> "Division":
        seen, held, held_ess = Posterior.of(record).divided(fitted_size(num_live, dim))
        highest = float(record.log_likelihood[-1])
        error = errors.log_z_error(record)
        return cls(record.log_z, error, seen, held, held_ess, highest, may_lag)


def fitted_size(num_live: int, dim: int) -> int:
    """The points that the fit sees, and that are held out."""
    doublings = int(math.log2(max(num_live * dim // 8000, 1)))
    return min(2048 * 2 ** min(doublings, 3), 8 * num_live)


def first_fit(space: Product, num_live: int, key: Key, seen: Posterior) -> Students:
    """Its tails are heavy, since nested samples are few."""
    dim = space.dim
    components = min(max(num_live // (dim * (dim + 4)), 2), 32)
    return students.fit(
        fold(key, 0), space, seen.position, seen.weights, components=components, dof=2 * (dim + 3)
    )
