"""Components that are off, out of the way of a search and its draws.

They can have any normalised density, since nothing depends on them. A small Gaussian makes every
count's summit a plain peak. So does another, for the count's own coordinate within its cell.
"""

import math

import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import namespace
from .._core.random import Key, fold
from .._core.tree import PyTree, Tree, replaced
from ..spaces._sets import Set
from . import students

_WIDTH = 0.2  # of the prior's, for a parked component. Climbs are slow among unlike widths.
_CLEARANCE = 6.0  # widths, from a bound or from the edge of a cell
_CELL_WIDTH = 0.5 / _CLEARANCE


class Parking(Tree):
    """For one set of unknown count. Methods take (size, lanes) arrays, NumPy's or JAX's."""

    static = ("set",)

    def __init__(self, of: Set, x: PyTree, log_prior: PyTree, box: PyTree) -> None:
        """From draws of a component's prior, one to a row, their ln density, and any bounds."""
        fitted = students.fit_one(of.component, x.T, 1 + 0 * log_prior, 0, 0.0)[0]
        parts = fitted.components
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
        self.box = box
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

    def is_in_bounds(self, x: PyTree) -> Array:
        """The likelihood is shown what is off, so the 1e-9 of this density beyond them is cut."""
        if self.box is None:
            return namespace(x).ones(x.shape[1], bool)
        lines = self.set.component._num_lines
        low, high = self.box[:, :lines, None]
        own = x[self.set.rows][:, :lines]
        return ((low[None] <= own) & (own <= high[None])).all(axis=(0, 1))

    def log_density(self, x: PyTree) -> Array:
        """Of the parked coordinates."""
        xp, of = namespace(x), self.set
        each = xp.where(of.is_on(x), 0, self.density.log_density(x[of.rows]))
        within = x[int(of.is_count_row.argmax())] - of.count(x).astype(x.dtype) - 0.5
        in_cell = -((within / _CELL_WIDTH) ** 2) / 2 - math.log(_CELL_WIDTH * math.tau**0.5)
        return each.sum(axis=0) + in_cell


def parked(parkings: tuple[Parking, ...], x: PyTree, key: Key | None = None) -> PyTree:
    for index, parking in enumerate(parkings):
        x = parking.parked(x, None if key is None else fold(key, index))
    return x
