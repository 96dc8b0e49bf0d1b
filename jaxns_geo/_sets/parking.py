"""Components that are off, out of the way of a search and its draws.

They can have any normalised density, since nothing depends on them. A small Gaussian makes every
count's summit a plain peak. So does another, for the count's own coordinate within its cell.
"""

import math

import jax
import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import namespace
from .._core.random import Key, fold
from .._core.tree import PyTree, Tree, replaced
from .._density import students
from .._model.changed import Changed
from .._model.program import call
from .._priors.joint import Joint, Layout
from ..spaces._sets import Set

_DRAWS = 256  # that show the prior's shape
_WIDTH = 0.2  # of the prior's, for a parked component. Climbs are slow among unlike widths.
_CLEARANCE = 6.0  # widths, from a bound or from the edge of a cell
_CELL_WIDTH = 0.5 / _CLEARANCE


class Parking(Tree):
    """For one set of unknown count. Methods take (size, lanes) arrays, NumPy's or JAX's."""

    static = ("set",)

    def __init__(self, of: Set, one: Layout) -> None:
        """`one` is the prior of a component."""
        x, log_prior = call(_drawn, one, random.split(random.raw_key(0), _DRAWS))
        fitted = students.fit_one(of.component, x.T, 1 + 0 * log_prior, 0, 0.0)[0]
        parts, box = fitted.components, one.box()
        gaps = np.inf if box is None else abs(box - parts.centre[0].T).min(axis=0)
        room = (gaps / _CLEARANCE / x.std(axis=0))[: of.component._num_lines]
        width = min(_WIDTH, float(room.min(initial=np.inf)))
        parts = parts._replace(
            offset=0 * parts.offset,
            root=parts.root * width,
            whiten=parts.whiten / width,
            log_determinant=parts.log_determinant + of.component.dim * math.log(width),
        )
        self.set = of
        self.density = replaced(fitted, components=parts)
        self.example = x[0], log_prior[0]  # a point of the prior, and its ln density

    def parked(self, x: PyTree, key: Key | None = None) -> Array:
        """With a draw of the parked coordinates or, with no key, their summit."""
        xp, of, lanes = namespace(x, key), self.set, x.shape[1]
        components = self.density.components.centre + 0 * x[of.rows]
        within: PyTree = 0.5
        if key is not None:
            drawn = self.density.draw(fold(key, 0), of.num_slots * lanes)
            components = drawn.reshape(-1, of.num_slots, lanes).swapaxes(0, 1)
            within += _CELL_WIDTH * random.normal(fold(key, 1), (1, lanes))
        x = xp.where(of.is_off_row(x), of.with_components(x, components), x)
        return xp.where(of.is_count_row, of.count(x).astype(x.dtype)[None] + within, x)

    def log_density(self, x: PyTree) -> Array:
        """Of the parked coordinates."""
        xp, of = namespace(x), self.set
        each = xp.where(of.is_on(x), 0, self.density.log_density(x[of.rows]))
        within = x[int(of.is_count_row.argmax())] - of.count(x).astype(x.dtype) - 0.5
        in_cell = -((within / _CELL_WIDTH) ** 2) / 2 - math.log(_CELL_WIDTH * math.tau**0.5)
        return each.sum(axis=0) + in_cell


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
            examples = of.with_components(x, example[None, :, None] + 0 * x[of.rows])
            x = xp.where(of.is_off_row(x), examples, x)
        return self.base.log_density(x[:, 0]) + log_ratio


def parked(parkings: tuple[Parking, ...], x: PyTree, key: Key | None = None) -> PyTree:
    for index, parking in enumerate(parkings):
        x = parking.parked(x, None if key is None else fold(key, index))
    return x


def _drawn(one: Layout, keys: Array) -> tuple[Array, Array]:
    x = jax.vmap(one.draw)(keys)
    return x, jax.vmap(one.log_density)(x)
