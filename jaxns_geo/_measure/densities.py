"""The densities of refinement's later rounds. Their form is chosen from the points, on the host.

The blocks of coordinates are sorted into groups that look independent, and each group gets the
simplest density that fits it. A wrong choice costs only efficiency, since the weights are exact.
"""

import dataclasses
import math
from typing import NamedTuple, Protocol

import numpy as np
from jax import Array

from .. import _mixture
from .._compiled import staged
from .._mixture import Density
from .._model.target import Target
from .._random import Key, fold
from .._tree import PyTree, float_type
from ..spaces import Integers, Product
from .opened import Opening, bounds_of
from .spins import Spins

_COMPONENTS = (1, 4, 16, 48)
_ROUNDS = 16
_DEFENSIVE = 0.04  # of the draws have heavy tails in some group
_CLOSE = 0.1  # a variance of ln w that is not worth a larger fit
_GAIN = 0.02  # nats that a larger mixture must gain
# Dependences that tie two blocks together. Chains' relatives can feign a weak one.
_DEPENDENT = (0.25, 0.01)


class Factor(Protocol):
    """A density of some of the coordinates."""

    def draw(self, key: Key, count: int, lanes: int) -> tuple[PyTree, PyTree]:
        """(size, count) and their ln density. Programs are compiled for `lanes` at a time."""

    def log_density(self, x: PyTree) -> PyTree: ...


class Mixture(NamedTuple):
    density: Density
    opening: Opening | None = None

    def draw(self, key: Key, count: int, lanes: int) -> tuple[PyTree, PyTree]:
        batches = [draw_batch(self.density, lanes, fold(key, i)) for i in range(count // lanes)]
        x, log_q = (np.concatenate(part, axis=-1) for part in zip(*batches, strict=True))
        if not self.opening:
            return x, log_q
        x, log_jacobian = self.opening.closed(x)
        return x, log_q + log_jacobian

    def log_density(self, x: PyTree) -> PyTree:
        x, log_jacobian = self.opening.opened(x) if self.opening else (x, 0)
        step = 2**20 // self.density.components.centre.size + 1
        parts = (self.density.log_density(x[:, i : i + step]) for i in range(0, x.shape[1], step))
        return np.concatenate(list(parts)) + log_jacobian


def _draw_batch(density: Density, lanes: int, key: Key) -> tuple[Array, Array]:
    x = density.draw(key, lanes)
    return x, density.log_density(x)


draw_batch = staged(_draw_batch, "lanes")


class Factored(NamedTuple):
    rows: list[np.ndarray]  # the coordinates of each factor
    factors: list[Factor]

    @classmethod
    def whole(cls, density: Density) -> "Factored":
        return cls([np.arange(density.space.size)], [Mixture(density)])

    def draw(self, key: Key, count: int, lanes: int) -> tuple[PyTree, PyTree]:
        x, log_q = np.empty((sum(map(len, self.rows)), count), float_type()), 0.0
        for index, (rows, factor) in enumerate(zip(self.rows, self.factors, strict=True)):
            x[rows], own = factor.draw(fold(key, index), count, lanes)
            log_q = log_q + own
        return x, log_q

    def log_density(self, x: PyTree) -> PyTree:
        return sum(f.log_density(x[rows]) for rows, f in zip(self.rows, self.factors, strict=True))


@dataclasses.dataclass
class _Points:
    space: Product
    x: np.ndarray
    weights: np.ndarray
    ess: float
    bounds: np.ndarray  # (2, size)

    def part(self, blocks: np.ndarray) -> tuple[np.ndarray, "_Points"]:
        kinds = [
            dataclasses.replace(f, count=1) for f in self.space.factors for _ in range(f.count)
        ]
        space, rows = Product._of(kinds[b] for b in blocks), np.isin(self.space.block_of(), blocks)
        part = _Points(space, self.x[rows], self.weights, self.ess, self.bounds[:, rows])
        return np.flatnonzero(rows), part

    def score(self, log_q: np.ndarray, parameters: float) -> float:
        """The mean ln density that fresh points would have (Akaike 1974)."""
        return float(np.nan_to_num(self.weights @ log_q, nan=-np.inf)) - parameters / self.ess


def fit(
    target: Target,
    key: Key,
    x: np.ndarray,
    heights: np.ndarray,
    weights: np.ndarray,
    ess: float,
    latest: Factored,
) -> Factored:
    """A density for weighted points, whose ln(L π) are `heights`. It is `latest` if none is better."""
    points = _Points(target.space, x, weights, ess, bounds_of(target, x))
    best, best_score = latest, points.score(latest.log_density(x), 0)
    for blocks in _groupings(points):
        rows, parts = zip(*map(points.part, blocks), strict=True)
        known = heights if len(parts) == 1 else None
        fits = [
            _fit_factor(fold(key, i), part, _DEFENSIVE / len(parts), known)
            for i, part in enumerate(parts)
        ]
        density = Factored(list(rows), [factor for factor, _ in fits])
        if (score := sum(score for _, score in fits)) > best_score:
            best, best_score = density, score
        if _is_close(heights - density.log_density(x), weights, len(parts) ** 0.5):
            break
    return best


def _is_close(log_w: np.ndarray, weights: np.ndarray, slack: float = 1.0) -> bool:
    return bool(weights @ (log_w - weights @ log_w) ** 2 < _CLOSE * slack)


def _fit_factor(
    key: Key, points: _Points, defensive: float, heights: np.ndarray | None
) -> tuple[Factor, float]:
    """The best density for one group, and its score."""
    space, x, weights, dim = points.space, points.x, points.weights, points.space.dim
    if all(type(f) is Integers for f in space.factors) and Spins.suits(points.bounds):
        spins = Spins.fit(x, weights, points.bounds, points.ess)
        return spins, points.score(spins.log_density(x), spins.coupling.size / 4)
    opening = Opening.fit(space, x, weights, points.bounds)
    y, log_jacobian = opening.opened(x) if opening else (x, 0)
    tried: list[tuple[Factor, float]] = []
    for count in _COMPONENTS:
        parameters = count * (dim + 1) * (dim + 2) / 2
        if count == 1:
            density, log_q = _mixture.fit_one(space, y, weights.astype(y.dtype), 0, defensive)
        elif parameters < points.ess:
            options: dict = {"components": count, "defensive": defensive, "rounds": _ROUNDS}
            density = _mixture.fit(key, space, y, weights, heights=heights, **options)
            log_q = density.log_density(y)
        else:
            break
        score = points.score(log_q + log_jacobian, parameters)
        if not tried or score > tried[-1][1] + _GAIN:
            tried.append((Mixture(density, opening), score))
        elif count > _COMPONENTS[1] or dim == 1:  # a few may gain nothing on many modes
            break
        if heights is not None and _is_close(heights - log_q - log_jacobian, weights):
            break
    return tried[-1]


def _groupings(points: _Points) -> list[list[np.ndarray]]:
    """Ways to group the blocks, from fine to coarse. The last has them all in one."""
    strength, found = _dependence(points), {}
    for least in (*_DEPENDENT, -np.inf):
        is_tied = (strength > least) | np.eye(len(strength), dtype=bool)
        labels = np.arange(len(strength))
        while (labels != (lowest := np.where(is_tied, labels, len(labels)).min(axis=1))).any():
            labels = lowest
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
