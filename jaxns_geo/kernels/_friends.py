"""MLFriends (Buchner 2019): a ball round every live point, in a metric learnt from clusters."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import random
from .._core.arguments import is_count
from .._core.arrays import matmul
from .._core.random import Key, fold
from .._core.tree import float_type
from ..spaces import Circle, Product
from ._base import Survivors
from ._enclosure import axis_scale, enclose, factorise, log_unit_ball, unit_ball
from ._regions import REPRIEVE, RegionKernel, Union, thinned

_MOST_POINTS = 1024  # time and memory grow as their square
_MOST_ROUNDS = 1000
_POINTS_PER_SPARE = 16  # spare balls keep the places of modes that have lost their points
_LEFT_OUT = 1 / math.e  # the chance that a bootstrap sample lacks a given point
_WRAPPING = 1.5  # the enlargement of the one ellipsoid round everything


class _Metric(NamedTuple):
    """Coordinates in which the ball is the unit ball. Angles are scaled but not mixed."""

    whiten: Array
    log_volume: Array

    def distance2(self, space: Product, a: Array, b: Array) -> Array:
        """Between all pairs of (size, m) and (size, n) points, (m, n)."""
        origin = a[:, :1]
        a, b = (matmul(self.whiten, space.difference(x, origin)) for x in (a, b))
        result = jnp.zeros((a.shape[1], b.shape[1]), a.dtype)
        for axis, wraps in enumerate(_is_angle(space)):
            gap = jnp.abs(a[axis][:, None] - b[axis][None])
            result += (jnp.minimum(gap, self.whiten[axis, axis] - gap) if wraps else gap) ** 2
        return result


class _Balls(NamedTuple):
    centre: Array  # (size, points)
    root: Array
    metric: _Metric

    @property
    def log_total(self) -> Array:
        return self.metric.log_volume + math.log(self.centre.shape[1])

    def offsets(self, key: Key, lanes: int) -> tuple[Array, Array]:
        dim, points = self.centre.shape
        chosen = random.integers(fold(key, 0), (lanes,), points)
        return self.centre[:, chosen], matmul(self.root, unit_ball(fold(key, 1), dim, lanes))

    def cover(self, space: Product, x: Array) -> Array:
        return jnp.sum(self.metric.distance2(space, self.centre, x) <= 1, axis=0, dtype=jnp.int32)


class _Learnt(NamedTuple):
    metric: _Metric
    centre: Array
    vacant: Array  # for how many iterations each ball has held no survivor


@dataclass(frozen=True, kw_only=True)
class Friends(RegionKernel):
    """Independent draws from balls round the live points: MLFriends (Buchner 2019).

    It assumes little about a contour's shape, and suits up to about six dimensions. It serves real
    numbers, integers and angles. As in UltraNest, one ellipsoid round everything trims the balls.
    It can fall behind a contour that climbs far into a prior's tail: use "auto" there.

    Args:
        bootstraps: the rounds of cross-validation that set the radius. More give a safer one.
        min_acceptance: the run stops, with a warning, if a smaller share of calls succeeds.

    Raises:
        ValueError: if a setting is out of range or, when a run starts, for a sphere or a
            rotation.

    Example:
        >>> kernel = jg.kernels.Friends(bootstraps=50)
        >>> jg.sample(log_likelihood, prior, key=0, kernel=kernel).converged
        True
    """

    bootstraps: int = 30

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (is_count(self.bootstraps) and self.bootstraps <= _MOST_ROUNDS):
            raise ValueError(
                f"bootstraps must be an integer from 1 to {_MOST_ROUNDS:,}, "
                f"not {self.bootstraps!r}."
            )
        object.__setattr__(self, "bootstraps", int(self.bootstraps))

    def _first_learnt(self, space: Product, lanes: int) -> _Learnt:
        dim, points, dtype = space.dim, min(lanes, _MOST_POINTS), float_type()
        endless = _Metric._make([np.zeros((dim, dim), dtype), dtype.type(np.inf)])
        balls = points + points // _POINTS_PER_SPARE
        return _Learnt._make([endless, np.zeros((dim, balls), dtype), np.zeros(balls, np.int32)])

    def _bound(
        self, learnt: _Learnt, key: Key, space: Product, survivors: Survivors
    ) -> tuple[tuple[Union, ...], _Learnt]:
        x, log_cell = thinned(survivors, _MOST_POINTS)
        dim, scale = space.dim, axis_scale(space, x)
        together = _clusters(learnt.metric.distance2(space, x, x) <= 1)
        root, whiten, log_determinant = factorise(_covariance(space, x, together, scale))
        log_unit = log_unit_ball(dim) + log_determinant + jnp.sum(jnp.log(scale))
        metric = _Metric(whiten / scale[None], log_unit)

        # A gap far wider than the last radius lies between modes, and needs no bridging.
        widest = (1 + dim**-0.5) * jnp.exp((learnt.metric.log_volume - log_unit) / dim)
        radius = _radius(key, metric.distance2(space, x, x), widest, self.bootstraps)
        metric = _Metric(metric.whiten / radius, log_unit + dim * jnp.log(radius))
        centre, vacant = _reprieve(space, x, learnt)
        log_cell = jnp.full(len(vacant), jnp.mean(log_cell))
        eye = jnp.eye(dim, dtype=x.dtype)
        wrapping = enclose(space, centre, log_cell, 0 * vacant, 1, scale, eye, _WRAPPING)[0]
        balls = _Balls(centre, radius * scale[:, None] * root, metric)
        return (balls, wrapping), _Learnt(metric, centre, vacant)


def _reprieve(space: Product, x: Array, learnt: _Learnt) -> tuple[Array, Array]:
    """The survivors, then old centres that have just lost their friends, or else repeats."""
    spare = len(learnt.vacant) - x.shape[1]
    is_empty = jnp.min(learnt.metric.distance2(space, x, learnt.centre), axis=0) > 1
    stays = is_empty & (learnt.vacant < REPRIEVE)
    chosen = jnp.argsort(~stays, stable=True)[:spare]
    extra = jnp.where(stays[chosen][None], learnt.centre[:, chosen], x[:, :spare])
    vacant = jnp.where(stays, learnt.vacant + 1, 0)[chosen]
    return jnp.concatenate([x, extra], axis=1), jnp.pad(vacant, (x.shape[1], 0))


def _is_angle(space: Product) -> np.ndarray:
    return np.array([isinstance(f, Circle) for f in space.factors for _ in range(f.count)])


def _clusters(linked: Array) -> Array:
    """Whether a chain of links joins each pair of points."""

    def spread(state: tuple[Array, Array]) -> tuple[Array, Array]:
        label = state[0]
        lowest = jnp.min(jnp.where(linked, label[:, None], label[None]), axis=0)
        return lowest[lowest], jnp.any(lowest != label)

    start = lax.iota(jnp.int32, len(linked)), jnp.array(True)
    label = lax.while_loop(lambda state: state[1], spread, start)[0]
    return label[:, None] == label[None]


def _covariance(space: Product, x: Array, together: Array, scale: Array) -> Array:
    """Of the points about their own clusters' means, in units of `scale`."""
    average = together.astype(x.dtype)
    average /= jnp.sum(average, axis=0, keepdims=True)
    offset = space.difference(x, space.unembed(matmul(space.embed(x), average))) / scale[:, None]
    is_line = ~_is_angle(space)
    mixes = np.outer(is_line, is_line) | np.eye(len(x), dtype=bool)
    return jnp.where(mixes, matmul(offset, offset.T), 0) / x.shape[1]


def _radius(key: Key, distance2: Array, widest: Array, rounds: int) -> Array:
    """The least radius at which each bootstrap sample reaches the points that it left out."""

    def widen(index: Array, radius2: Array) -> Array:
        left_out = random.uniform(fold(key, index), distance2.shape[:1]) < _LEFT_OUT
        absent = lax.optimization_barrier(jnp.where(left_out, jnp.inf, 0).astype(radius2.dtype))
        nearest2 = jnp.min(distance2 + absent[:, None], axis=0)
        return jnp.maximum(radius2, jnp.max(jnp.where(nearest2 < widest**2, nearest2, 0)))

    radius = jnp.sqrt(lax.fori_loop(0, rounds, widen, jnp.zeros((), distance2.dtype)))
    # With no gap to go by, the ball takes the size of a uniform cluster.
    return jnp.where(radius > 0, radius, 3)
