"""A map that straightens a thin, curved valley. For NumPy's arrays or JAX's.

It takes logarithms of some positive parameters, and turns to a *frame*. There, each coordinate in
turn is measured from a polynomial in the *residuals* of those before it, in units of a width that
depends on them too. That is a triangular transport map (Parno & Marzouk 2018): a bijection onto
*straight* coordinates, in which the points that it was fitted to are about standard normal.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from jax import Array

from .._core.arrays import fori_loop, matmul, namespace, total
from .._core.random import Key
from .._core.tree import PyTree, Tree
from ..spaces import Line, Product
from .protocol import Density

MOST_DIMENSIONS = 32
FARTHEST = 4.0  # straight coordinates beyond this no longer change the widths
_MOST_CURVED_TERMS = 200
_HIGHEST_POWER, _MOST_FACTORS = 7, 3
_PRICES = 1.0, 1.6, 2.0, 2.4  # of a power of the first residual, of the second, and of all others


class Straightening(Tree):
    """Points are (..., size, lanes), and straight coordinates (..., dim, lanes).

    Attributes:
        sign: (size, 1). That of a coordinate whose logarithm is taken, and 0 for the others.
        centre: (size, 1), of the space's chart.
        frame, unframe: (dim, dim), from the chart to the frame and back.
        bends: (dim, terms), the polynomials, in the first terms of the `table`. Each coordinate's
            own residual has a coefficient too.
        widening: (dim, dim), strictly lower. How ln of each width follows the straight coordinates.
        log_volume: ln of the volume in the chart that a unit cube of residuals has.
    """

    static = ("space",)

    def __init__(self, space: Product, **arrays: PyTree) -> None:
        self.space = space
        self.sign, self.centre = arrays["sign"], arrays["centre"]
        self.frame, self.unframe = arrays["frame"], arrays["unframe"]
        self.bends, self.widening = arrays["bends"], arrays["widening"]
        self.log_volume = arrays["log_volume"]

    @property
    def lines(self) -> Product:
        """The space of the straight coordinates."""
        return Product((Line(self.space.dim),))

    def curved(self, z: Array) -> tuple[Array, Array]:
        """The points, and ln |dz / dx| there."""
        xp, log_widths = namespace(z, self.bends), self._log_widths(z)
        framed = _times(self.bends, terms_at(z * xp.exp(log_widths), self._terms))
        y = self.space.unchart(self.centre, _times(self.unframe, framed))
        log_x = xp.where(_like(self.sign, y) != 0, y, 0)
        x = xp.where(_like(self.sign, y) != 0, _like(self.sign, y) * xp.exp(log_x), y)
        log_jacobian = self.space.chart(self.centre, y)[1] - total(log_x, axis=-2)
        return x, log_jacobian - total(log_widths, axis=-2) - self.log_volume

    def straight(self, x: Array) -> tuple[Array, Array]:
        """The inverse of `curved`, with the same logarithm."""
        xp, dim = namespace(x, self.bends), self.space.dim
        y, log_slope = logarithms(self.sign, x)
        flat, log_jacobian = self.space.chart(self.centre, y)
        framed = _times(self.frame, flat)

        def solve(row: PyTree, known: tuple[Array, Array]) -> tuple[Array, Array]:
            residuals, z = known
            is_row, bend = _like((np.arange(dim) == row)[:, None], z), self.bends[row]
            used = np.flatnonzero(bend) if xp is np else slice(None)
            ridge = _times(bend[None, used], terms_at(residuals, self._terms[used]))
            residuals = xp.where(is_row, (framed - ridge) / bend[1 + row], residuals)
            return residuals, xp.where(is_row, residuals * xp.exp(-self._log_widths(z)), z)

        z = fori_loop(xp, dim, solve, (0 * framed, 0 * framed))[1]
        return z, log_jacobian + log_slope - total(self._log_widths(z), axis=-2) - self.log_volume

    @property
    def _terms(self) -> np.ndarray:
        return table(self.space.dim)[: self.bends.shape[1]]

    def _log_widths(self, z: Array) -> Array:
        return _times(self.widening, z.clip(-FARTHEST, FARTHEST))


class Bent(NamedTuple):
    """A density of the straight coordinates, carried back along the valley."""

    straightening: Straightening
    density: Density

    def draw(self, key: Key, *counts: int) -> PyTree:
        return self.straightening.curved(self.density.draw(key, *counts))[0]

    def log_density(self, x: PyTree) -> PyTree:
        z, log_jacobian = self.straightening.straight(x)
        log_density = self.density.log_density(z) + log_jacobian
        return namespace(log_density).nan_to_num(log_density, nan=-np.inf, neginf=-np.inf)


def logarithms(sign: Array, x: Array) -> tuple[Array, Array]:
    """With those taken that have a `sign`; and ln of that change's Jacobian."""
    xp, sign = namespace(sign, x), _like(sign, x)
    log_x = xp.log(xp.where(sign != 0, sign * x, 1))
    return xp.where(sign != 0, log_x, x), -total(log_x, axis=-2)


@functools.cache
def table(dim: int) -> np.ndarray:
    """The terms, (terms, factors). A factor is a residual's index, plus `dim` times its power.

    The constant and the linear terms come first, and then the others by their price.
    """
    prices = np.array(_PRICES)[np.minimum(np.arange(dim), len(_PRICES) - 1)]
    powers = range(1, _HIGHEST_POWER + 1)
    priced: list[tuple[float, PyTree]] = [
        (prices[list(rows)] @ each, np.add(rows, np.multiply(dim, each)))
        for count in range(1, _MOST_FACTORS + 1)
        for rows in itertools.combinations(range(min(dim - 1, 6 if count > 2 else dim)), count)
        for each in itertools.product(powers[: _HIGHEST_POWER + 1 - count], repeat=count)
        if 1 < sum(each) <= _HIGHEST_POWER
    ]
    curved = [term for _, term in sorted(priced, key=lambda pair: pair[0])[:_MOST_CURVED_TERMS]]
    terms = [[], *([dim + row] for row in range(dim)), *curved]
    return np.array([[*term, *[0] * (_MOST_FACTORS - len(term))] for term in terms], np.int32)


def terms_at(residuals: Array, terms: np.ndarray) -> Array:
    """(..., terms, lanes). Hermite's polynomials stand for the powers, as they are less alike."""
    xp = namespace(residuals)
    powers = [xp.ones_like(residuals), residuals]
    for degree in range(1, int(terms.max(initial=0)) // residuals.shape[-2]):
        powers.append((residuals * powers[-1] - degree**0.5 * powers[-2]) / (degree + 1) ** 0.5)
    factors = xp.concatenate(powers, axis=-2)
    return functools.reduce(xp.multiply, (factors[..., column, :] for column in terms.T))


def _like(column: PyTree, x: Array) -> PyTree:
    """With as many axes as x, since users may forbid JAX to add them."""
    return column[(None,) * (x.ndim - column.ndim)]


def _times(matrix: Array, x: Array) -> Array:
    return matmul(_like(matrix, x), x)
