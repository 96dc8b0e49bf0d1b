"""The surface that the search explores: the height ln(L π) at any coordinates."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arrays import matmul, namespace
from .._descend.loop import Budget, Tally
from .._model.target import Points, Target
from .._random import Key, split
from .._status import Status
from .._tree import PyTree
from ..spaces import Product

_STOPS = np.array([0.02, 0.15, 0.5, 0.85, 0.98])  # a narrow peak has its valley close by


class OutOfBudget(Exception):
    """Its argument is the `Status` that says which."""


@dataclass
class Surface:
    """On the host it counts its calls and minds the budget. Without a tally it can be traced.

    The search goes to corners and singular points that hold no mass, so NaN and +inf are not
    reported here. They count as -inf.
    """

    target: Target
    inside: Array  # (size, 1): a point of the prior, to stand in for those outside it
    tally: Tally | None = None
    budget: Budget | None = None
    report: Callable[[], None] = lambda: None
    _seen: dict[bytes, float] = field(default_factory=dict)

    @property
    def space(self) -> Product:
        return self.target.space

    def heights(self, x: Array) -> Array:
        """(..., size, lanes) to (..., lanes)."""
        xp = namespace(x)
        points = self.points(xp.moveaxis(x, -2, 0).reshape(x.shape[-2], -1))
        return height_of(points).reshape(*x.shape[:-2], -1)

    def points(self, x: Array) -> Points:
        xp, x = namespace(x), x.astype(self.inside.dtype)
        log_prior = self.target._log_prior(x)
        is_inside = xp.isfinite(log_prior)
        self.reserve(x.shape[1])
        safe = x if xp is np else jnp.where(is_inside[None], x, self.inside)
        evaluate = self._evaluate_once if self.target.is_external else self._evaluate
        return Points(x, evaluate(safe, is_inside), log_prior)

    def _evaluate(self, x: Array, active: Array) -> Array:
        log_likelihood, calls = self.target.evaluate(x, active)
        self.count(calls.total)
        return log_likelihood

    def _evaluate_once(self, x: PyTree, active: PyTree) -> PyTree:
        """A climb often stands still or steps back, and an external call is worth saving."""
        keys = [column.tobytes() for column in x.T]
        new = {key: row for row, key in enumerate(keys) if active[row] and key not in self._seen}
        rows = list(new.values())
        values: PyTree = self._evaluate(x[:, rows], active[rows])
        self._seen.update(zip(new, values, strict=True))
        return np.array([self._seen.get(key, np.finfo(x.dtype).min) for key in keys], x.dtype)

    def draw(self, key: Key, count: int) -> Points:
        self.reserve(count)
        points, calls = self.target._draw(split(key, count))
        self.count(calls.total)
        self.remember(points.position.T, points.log_likelihood)
        return points

    def remember(self, rows: PyTree, log_likelihood: PyTree) -> None:
        if self.target.is_external:
            values = log_likelihood.clip(np.finfo(rows.dtype).min)
            self._seen.update(zip((row.tobytes() for row in rows), values, strict=True))

    def dips(self, a: Array, b: Array, lower: Array) -> Array:
        """How far the surface falls below the height `lower`, on the way from each a to its b."""
        stops = _STOPS.astype(a.dtype)[:, None, None]
        between = self.space.project(a[None] + stops * self.space.difference(b, a)[None])
        return lower - self.heights(between).min(axis=0)

    def reserve(self, calls: int) -> None:
        """Raises unless there is room for so many, and for the padding of their last batch."""
        if self.tally and self.budget:
            if self.tally.calls + calls + self.target._batching.width > self.budget.max_calls:
                raise OutOfBudget(Status.MAX_CALLS)
            if self.budget.is_out_of_time():
                raise OutOfBudget(Status.MAX_TIME)

    def count(self, calls: Array | int, gradients: Array | int = 0) -> None:
        if self.tally:
            self.tally.calls += int(calls)
            self.tally.searched += int(calls)
            self.tally.gradients += int(gradients)
            self.report()


def height_of(points: Points, power: Array | float = 1.0) -> Array:
    """ln L, plus `power` times ln π. It is -inf for an invalid point."""
    xp, (_, log_likelihood, log_prior) = namespace(*points), points
    height = log_likelihood + power * log_prior
    is_valid = xp.isfinite(height) & (log_likelihood > np.finfo(height.dtype).min)
    return xp.where(is_valid, height, -np.inf)


class Ruler(NamedTuple):
    """Distances with no seams, in units of the prior's width."""

    origin: Array  # (embedded size, 1)
    scale: Array

    @classmethod
    def of(cls, space: Product, draws: Array) -> "Ruler":
        xp, embedded = namespace(draws), space.embed(draws)
        origin, blocks = embedded.mean(axis=1, keepdims=True), space.block_of("embedded_width")
        spread = abs(embedded - origin).mean(axis=1)
        widest = xp.where(blocks[:, None] == blocks[None], spread[None], 0).max(axis=1)
        return cls(origin, widest[:, None] + np.finfo(widest.dtype).tiny)

    def __call__(self, space: Product, x: Array) -> Array:
        return (space.embed(x) - self.origin) / self.scale

    def squares(self, space: Product, a: PyTree, b: Array) -> Array:
        """The squared distances, (lanes of a, lanes of b)."""
        a, b = self(space, a), self(space, b)
        return (a * a).sum(axis=0)[:, None] + (b * b).sum(axis=0)[None] - matmul(2 * a.T, b)
