"""Priors that have the evidence of a model of like components, and are easier to measure."""

import jax
import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import namespace
from .._core.random import Key, fold
from .._core.tree import PyTree
from .._density.parking import Parking, parked
from .._model.changed import Changed
from .._model.normaliser import normalised
from .._model.program import call
from .._model.target import BatchedPrior
from .._priors.joint import Joint, Layout
from ..spaces._labelling import Labelling, log_labellings
from ..spaces._sets import Set

_DRAWS = 256  # that show the shape of a component's prior


class LabelledPrior(BatchedPrior):
    """K! times the density on the aligned points, and none elsewhere. It isn't for drawing."""

    def __init__(self, prior: BatchedPrior, labellings: tuple[Labelling, ...]) -> None:
        vars(self).update(vars(prior))
        self.labellings = labellings

    def log_density(self, x: PyTree) -> PyTree:
        log_density = super().log_density(x) + log_labellings(self.labellings, x)
        for labelling in self.labellings:
            log_density = namespace(x).where(labelling.holds(x), log_density, -np.inf)
        return log_density


class Parked(Changed):
    """The likelihood is that of `base`, with no shift.

    A point counts for all its labellings in each of `sets` whose entry in `powers` is 1, not 0.
    """

    static = (*Changed.static, "sets")

    def __init__(
        self, base: Joint, parkings: tuple[Parking, ...], sets: tuple[Set, ...], powers: np.ndarray
    ) -> None:
        super().__init__(base)
        self.parkings = parkings
        self.sets = sets
        self.powers = powers

    def draw(self, key: Key) -> Array:
        return parked(self.parkings, self.base.draw(fold(key, 0))[:, None], fold(key, 1))[:, 0]

    def log_density(self, x: Array) -> Array:
        xp, x = namespace(x), x[:, None]
        log_ratio = self.powers @ xp.concatenate([each.log_labellings(x) for each in self.sets])
        for parking in self.parkings:
            of, (example, log_example) = parking.set, parking.example
            num_off = (of.num_slots - of.count(x)).astype(x.dtype)
            log_ratio += (parking.log_density(x) - num_off * log_example)[0]
            log_ratio = xp.where(parking.is_in_bounds(x)[0], log_ratio, -np.inf)
            examples = of.with_components(x, example[None, :, None] + 0 * x[of.rows])
            x = xp.where(of.is_off_row(x), examples, x)
        return self.base.log_density(x[:, 0]) + log_ratio


def parking_of(of: Set, one: Layout) -> Parking:
    """`one` is the prior of a component."""
    x, log_prior = call(_drawn, normalised(one), random.split(random.raw_key(0), _DRAWS))
    return Parking(of, x, log_prior, one.box())


def _drawn(one: Layout, keys: Array) -> tuple[Array, Array]:
    x = jax.vmap(one.draw)(keys)
    return x, jax.vmap(one.log_density)(x)
