"""The division of a record's posterior, and the first density that is fitted to it."""

import math
from typing import NamedTuple

from jax import Array

from .. import _mixture
from .._mixture import Density
from .._random import Key, fold
from .._record import Record
from ..spaces import Product
from . import errors
from .claim import Claim
from .posterior import Posterior


class Division(NamedTuple):
    """What any found peaks leave of a nested run, in a part to fit and a part to hold out."""

    log_z: Array | float
    log_z_err: Array | float
    seen: Posterior  # by the fits
    held: Posterior  # out of them
    ess: Array  # of the latter
    highest: Array | float  # ln L

    @classmethod
    def of(cls, record: Record, num_live: int, dim: int, claim: Claim | None = None) -> "Division":
        posterior, log_z, error = Posterior.of(record), record.log_z, errors.log_z_error(record)
        if claim:
            kept = claim.kept_of(record)
            posterior, log_share = posterior.unclaimed(kept)
            log_z, error = log_z + float(log_share), errors.part_error(record, kept + 1e-12)
        divided = posterior.divided(fitted_size(num_live, dim))
        return cls(log_z, error, *divided, float(record.log_likelihood[-1]))


def fitted_size(num_live: int, dim: int) -> int:
    """The points that the fit sees, and that are held out."""
    doublings = int(math.log2(max(num_live * dim // 8000, 1)))
    return min(2048 * 2 ** min(doublings, 3), 8 * num_live)


def first_fit(space: Product, num_live: int, key: Key, seen: Posterior) -> Density:
    """Its tails are heavy, since nested samples are few."""
    dim = space.dim
    components, dof = min(max(num_live // (dim * (dim + 4)), 2), 32), 2 * (dim + 3)
    return _mixture.fit(
        fold(key, 0), space, seen.position, seen.weights, components=components, dof=dof
    )
