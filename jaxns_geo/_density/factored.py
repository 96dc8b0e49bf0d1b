"""The bulk of a mixture, after its first epoch. Its form is chosen from the points, on the host.

The blocks of coordinates are sorted into groups that look independent, and each group gets the
simplest density that fits it. A wrong choice costs only efficiency, since the weights are exact.
The fit is made in NumPy, so that it compiles nothing, whatever form the data call for.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from .._core.arrays import namespace
from .._core.random import Key, fold
from .._core.tree import PyTree, float_type, replaced
from ..spaces import Integers, Product
from ..spaces._box import Box
from . import regression, students
from .opened import Opened, Opening
from .protocol import Density
from .spins import Spins
from .straightening import Bent

_COMPONENTS = (1, 4, 16, 48)
_ROUNDS = 12
_LOG_HUGE = 4.0  # a ln weight that few draws would have
_DEFENSIVE = 0.04  # of the draws have heavy tails in some group
_POINTS_A_PARAMETER, _FEW_DIMENSIONS = 40, 4
# Variances of ln w that are not worth a larger fit: for each component, and at most.
_CLOSE, _FAIR = 0.08, 0.6
_CORRELATED = 0.5  # nats that a finer grouping may lose beside a coarser, with one component each
_GAIN = 0.02  # nats that a larger mixture must gain
# Dependences that tie two blocks together. Chains' relatives can feign a weak one.
_DEPENDENT = (0.25, 0.01)
_WORTH_A_BEND = 1 / 12  # nats a dimension, over a Gaussian
# Straight coordinates don't come back from the map exactly, so a component that had shrunk onto one
# point would have the wrong density at its own draws.
_FINEST = 0.02
_BENT_DOF = 16  # the polynomials are least sure in the tails
_LOST = 30  # widths from a straightened valley, beyond which a point would only blur its fit


class Factored(NamedTuple):
    """A product of densities, each of some of the coordinates."""

    rows: list[np.ndarray]
    factors: list[Density]

    def draw(self, key: Key, count: int, sets: int) -> PyTree:
        xp = namespace(key)
        parts = [each.draw(fold(key, i), count, sets) for i, each in enumerate(self.factors)]
        return xp.concatenate(parts).astype(float_type())[xp.argsort(xp.concatenate(self.rows))]

    def log_density(self, x: PyTree) -> PyTree:
        return sum(f.log_density(x[rows]) for rows, f in zip(self.rows, self.factors, strict=True))


class _Form(NamedTuple):
    density: Density
    log_q: PyTree  # at the points
    parameters: float


@dataclasses.dataclass
class _Points:
    space: Product
    x: PyTree
    weights: PyTree
    ess: float
    bounds: np.ndarray  # (2, size)

    def part(self, blocks: np.ndarray) -> tuple[np.ndarray, "_Points"]:
        space, rows = self.space._part(blocks), self.space._rows_of(blocks)
        return rows, _Points(space, self.x[rows], self.weights, self.ess, self.bounds[:, rows])

    def score(self, log_q: PyTree, parameters: float) -> float:
        """The mean ln density that fresh points would have (Akaike 1974)."""
        return float(np.nan_to_num(self.weights @ log_q, nan=-np.inf)) - parameters / self.ess

    def loss(self, log_w: np.ndarray, parameters: float) -> float:
        """ln of the draws that an effective sample would take. Huge weights count by their ln."""
        # Overfitting is tamed with the rest, or a poor fit would never give way to a larger one.
        log_w = np.nan_to_num(log_w, nan=1e3, posinf=1e3) + 2 * parameters / self.ess - _LOG_HUGE
        tamed = np.exp(np.minimum(log_w, 0)) + np.maximum(log_w, 0)
        return float(np.log(self.weights @ tamed))


def fit(
    box: Box,
    key: Key,
    x: np.ndarray,
    heights: np.ndarray,
    weights: np.ndarray,
    ess: float,
    latest: Density,
) -> Density:
    """A density for weighted points, whose ln(L π / Z) are `heights`, or else the `latest`."""
    points = _Points(box.space, x, weights, ess, _bounds(box, x))
    best, least = latest, points.loss(heights - latest.log_density(x), 0)
    for forms in itertools.chain(
        [_bent(box, key, points, heights)], _grouped(key, points, heights)
    ):
        for count, form in zip(_COMPONENTS, forms, strict=False):
            log_w = heights - form.log_q
            if (loss := points.loss(log_w, form.parameters)) < least:
                best, least = form.density, loss
            # Points that are drawn far too often cost no more than their share.
            log_w = np.maximum(log_w, weights @ log_w - 1)
            variance = weights @ (log_w - weights @ log_w) ** 2
            if variance < min(_CLOSE * count, _FAIR):
                return best
    return best


def marginal(box: Box, key: Key, x: np.ndarray, weights: np.ndarray, ess: float) -> Density:
    """The same, for points whose density isn't known."""
    *_, best = _ladder(key, _Points(box.space, x, weights, ess, _bounds(box, x)), 1, None)
    return best.density


def _bent(box: Box, key: Key, points: _Points, heights: np.ndarray) -> Iterator[_Form]:
    """Densities of straight coordinates, if there is a valley to straighten."""
    if not (bend := regression.fit(box, points.x, points.weights, _WORTH_A_BEND * box.space.dim)):
        return
    z, log_jacobian = bend.straight(points.x)
    rows = np.flatnonzero(abs(z).max(axis=0) < _LOST)
    weights = points.weights[rows] / points.weights[rows].sum()
    unbounded = np.repeat([[-np.inf], [np.inf]], len(z), axis=1)
    straight = _Points(bend.lines, z[:, rows], weights, points.ess, unbounded)
    for form in _ladder(key, straight, 1, (heights - log_jacobian)[rows]):
        assert isinstance(form.density, Opened)
        density = replaced(form.density.students, dof=_BENT_DOF).blurred(_FINEST)
        log_q = density.log_density(z) + log_jacobian
        yield _Form(Bent(bend, density), log_q, form.parameters + np.count_nonzero(bend.bends))


def _grouped(key: Key, points: _Points, heights: np.ndarray) -> Iterator[Iterator[_Form]]:
    """The forms of each grouping that is worth trying."""
    forms = [_forms(key, points, blocks, heights) for blocks in _groupings(points)]
    plainest = [next(each) for each in forms]
    scores = [points.score(form.log_q, form.parameters) for form in plainest]
    for first, richer, score in zip(plainest, forms, scores, strict=True):
        if score >= max(scores) - _CORRELATED:  # no factors can make up for what lies between them
            yield itertools.chain([first], richer)


def _forms(
    key: Key, points: _Points, blocks: list[np.ndarray], heights: np.ndarray
) -> Iterator[_Form]:
    """Products of a factor for each group of blocks, with more and more components."""
    rows, parts = zip(*map(points.part, blocks), strict=True)
    ladders = [
        _ladder(fold(key, index), part, len(parts), heights if len(parts) == 1 else None)
        for index, part in enumerate(parts)
    ]
    for fits in zip(*ladders, strict=True):
        factors, log_q, parameters = zip(*fits, strict=True)
        yield _Form(Factored(list(rows), list(factors)), sum(log_q), sum(parameters))


def _bounds(box: Box, x: np.ndarray) -> np.ndarray:
    """(2, size). An integer whose prior doesn't tell its bounds has those of the points."""
    given = np.array([[-np.inf], [np.inf]]) if box.bounds is None else np.asarray(box.bounds)
    seen = np.floor([x.min(axis=1), x.max(axis=1) + 1])
    return np.where(np.isinf(given) & ~box.space._is_smooth.T, seen, given)


def _ladder(key: Key, points: _Points, groups: int, heights: np.ndarray | None) -> Iterator[_Form]:
    """For each number of components, the best density so far."""
    space, x, weights, dim = points.space, points.x, points.weights, points.space.dim
    if all(type(f) is Integers for f in space.factors) and Spins.suits(points.bounds):
        spins = Spins.fit(x, weights, points.bounds, points.ess)
        log_q = spins.log_density(x)
        yield from [_Form(spins, log_q, spins.coupling.size / 4)] * len(_COMPONENTS)
        return
    opening, defensive = Opening.fit(Box(space, points.bounds), x, weights), _DEFENSIVE / groups
    y, log_jacobian = opening.opened(x) if opening else (x, 0)
    density, log_q = students.fit_one(space, y, weights.astype(y.dtype), 0, defensive)
    each, log_q, is_gaining = (dim + 1) * (dim + 2) / 2, log_q + log_jacobian, True
    yield (best := _Form(Opened(density, opening), log_q, each))
    for count in _COMPONENTS[1:]:
        if is_gaining and count * each < points.ess:
            some = slice(
                None, None, max(int(len(weights) / (_POINTS_A_PARAMETER * count * each)), 1)
            )
            options: dict = {"components": count, "defensive": defensive, "rounds": _ROUNDS}
            # So many components in so few dimensions are for many modes. Seeds that are spread in
            # height would miss some of those, and an opening would bend them.
            is_plain = count == _COMPONENTS[-1] and 1 < dim <= _FEW_DIMENSIONS
            options["heights"] = None if heights is None or is_plain else heights[some]
            density = students.fit(
                key, space, (x if is_plain else y)[:, some], weights[some], **options
            )
            mixture = Opened(density, None if is_plain else opening)
            new = _Form(mixture, mixture.log_density(x), count * each)
            if is_gaining := points.score(*new[1:]) > points.score(*best[1:]) + _GAIN / groups:
                best = new
            # A few components may gain nothing on many modes, unless those lie in a row.
            is_gaining |= count == _COMPONENTS[1] and 1 < dim <= _FEW_DIMENSIONS
        yield best


def _groupings(points: _Points) -> list[list[np.ndarray]]:
    """Ways to group the blocks, from fine to coarse. The last has them all in one."""
    strength, found = _dependence(points), {}
    for least in (*_DEPENDENT, -np.inf):
        labels = scipy.sparse.csgraph.connected_components(strength > least, directed=False)[1]
        found[labels.tobytes()] = [np.flatnonzero(labels == each) for each in np.unique(labels)]
    return list(found.values())


def _dependence(points: _Points) -> np.ndarray:
    """For two blocks, the squared correlations of smooth functions of their ranks, less chance."""
    space, weights = points.space, points.weights
    is_integer = np.array([not f.is_smooth for f in space.factors for _ in range(f.count)])
    blocks, x = space.block_of("embedded_width"), np.asarray(space.embed(points.x))
    x = np.where(is_integer[blocks, None], np.floor(x), x)
    ranks = np.empty(x.shape)
    for row, values in enumerate(x):
        _, place = np.unique(values, return_inverse=True)
        mass = np.bincount(place, weights)
        ranks[row] = (mass.cumsum() - mass / 2)[place]
    waves = np.concatenate([np.cos(math.pi * k * ranks) for k in (1, 2, 3)])
    waves -= (waves @ weights)[:, None]
    waves *= np.sqrt(weights / (waves**2 @ weights + 1e-12)[:, None])
    member = (np.tile(blocks, 3) == np.arange(space.num_blocks)[:, None]).astype(float)
    squares, terms = member @ (waves @ waves.T) ** 2 @ member.T, np.outer(*[member.sum(1)] * 2)
    return squares - (terms + 8 * np.sqrt(terms) + 8) / points.ess
