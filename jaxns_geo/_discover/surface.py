"""The surface that the search explores: the height ln(L π) at any coordinates, and its slope."""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import barrier, lanes_of, matmul, namespace
from .._core.compiled import staged
from .._core.random import Key
from .._core.tree import PyTree, float_type
from .._model.slopes import has_smooth_gradient
from .._model.target import GRADIENT_COST, Points, Target
from .._nested.meter import Meter
from ..spaces import Product

_STOPS = np.array([0.02, 0.15, 0.5, 0.85, 0.98])  # a narrow peak has its valley close by


@dataclass(frozen=True)
class Surface:
    """On the host its calls go through a meter. Without one it can be traced.

    NaN and +inf count as -inf, and aren't reported.
    """

    target: Target
    inside: Array  # (size, 1): a point of the prior, to stand in for those outside it
    meter: Meter | None = None
    gradient_width: int = 0  # the lanes in each of the host's calls for gradients; 0 for none
    _seen: dict[bytes, float] = field(default_factory=dict)

    @property
    def space(self) -> Product:
        return self.target.space

    @property
    def slope_cost(self) -> int:
        """The calls that a height and its slope take."""
        return 1 + (GRADIENT_COST if self.gradient_width else 2 * self.space.size)

    def draw(self, key: Key, count: int) -> Array:
        """Points of the prior, with no call of the likelihood."""
        return self.target.prior.draw(key, count)

    def heights(self, x: PyTree, active: PyTree = True) -> Array:
        """(..., size, lanes) to (..., lanes)."""
        xp, shape = namespace(x), (*x.shape[:-2], x.shape[-1])
        columns = xp.moveaxis(x, -2, 0).reshape(x.shape[-2], -1)
        points = self.points(columns, xp.broadcast_to(active, shape).ravel())
        return height_of(points).reshape(shape)

    def points(self, x: PyTree, active: PyTree = True) -> Points:
        x = x.astype(self.inside.dtype)
        log_prior = self.target.prior.log_density(x)
        active = namespace(x).isfinite(log_prior) & active
        if self.meter and self.target.is_external:
            values = self._once(self.meter, x, active)
        elif self.meter:
            values = self.meter.evaluate(self.target, x, active, are_samples=False)
        else:
            values = self.target.evaluate(jnp.where(active[None], x, self.inside), active)[0]
        return Points(x, values, log_prior)

    def _once(self, meter: Meter, x: PyTree, active: PyTree) -> PyTree:
        """Climbs meet in the prior's corners, and an external call is worth saving."""
        keys = [column.tobytes() for column in x.T]
        new = {key: row for row, key in enumerate(keys) if active[row] and key not in self._seen}
        rows = list(new.values())
        values = meter.evaluate(self.target, x[:, rows], active[rows], are_samples=False)
        self._seen.update(zip(new, values, strict=True))
        lowest = np.finfo(x.dtype).min
        return np.array(
            [self._seen[key] if on else lowest for key, on in zip(keys, active, strict=True)],
            x.dtype,
        )

    def dips(self, a: PyTree, b: PyTree, lower: PyTree) -> Array:
        """How far the surface falls below the height `lower`, on the way from each a to its b."""
        stops = _STOPS.astype(a.dtype)[:, None, None]
        between = self.space.project(a[None] + stops * self.space.difference(b, a)[None])
        return lower - self.heights(namespace(a).asarray(between)).min(axis=0)

    def gradients(self, x: PyTree, power: PyTree) -> tuple[Array, Array]:
        """ln L plus `power` times ln π, and its gradient in the stored coordinates."""
        lanes = namespace(x).concatenate([x, power[None]])
        if not (meter := self.meter):
            return _gradients(self.target, self.inside, lanes)
        count, width = x.shape[1], self.gradient_width
        batches = [lanes_of(lanes, first, first + width) for first in range(0, count, width)]
        num_gradients = len(batches) * self.target._batching.padded(width)

        def work() -> tuple[PyTree, PyTree]:
            found = [_gradients(self.target, self.inside, batch) for batch in batches]
            meter.tally.add_gradients(num_gradients)
            return jax.tree.map(lambda *parts: np.concatenate(parts, -1)[..., :count], *found)

        return meter.block(lanes, (1 + GRADIENT_COST) * num_gradients, work, like=(0, 0))

    def differences(
        self, x: PyTree, power: PyTree, reach: PyTree, least: PyTree
    ) -> tuple[Array, Array]:
        """The same from a point on either side along each axis, `reach` away.

        On the host, a point that is lower than `least` gets no slope, and costs one call.
        """
        xp, (size, lanes) = namespace(x), x.shape
        is_integer = ~self.space._is_smooth
        reach = xp.maximum(reach, xp.where(is_integer, 1, 16 * np.finfo(x.dtype).eps * abs(x)))
        steps = self.space.tangent(x[None], np.eye(size, dtype=x.dtype)[:, :, None] * reach[None])
        sides = xp.asarray(self.space.project(xp.concatenate([x[None] + steps, x[None] - steps])))
        sides = xp.moveaxis(sides, 1, 0).reshape(size, -1)
        powers = xp.tile(power, 2 * size)
        if self.meter:
            here = height_of(self.points(x), power)
            is_wanted = np.tile((here >= least) & (here > -np.inf), 2 * size)
            around = height_of(self.points(sides, is_wanted), powers)
        else:  # in one call, so that the likelihood is compiled once
            both = height_of(self.points(jnp.hstack([x, sides])), jnp.append(power, powers))
            here, around = both[:lanes], both[lanes:]
        rises = around.reshape(2, size, lanes) - here[None, None]
        is_valid = rises > -np.inf
        ahead, behind = xp.where(is_valid, rises, 0)
        slope = (ahead - behind) / (reach * xp.maximum(is_valid.sum(axis=0), 1))
        is_best_value = is_integer & (rises < 0).all(axis=0)
        return here, xp.where(is_best_value, 0, slope).astype(x.dtype)


@staged
def _gradients(target: Target, inside: Array, lanes: Array) -> tuple[Array, Array]:
    """`lanes` has each lane's power of the prior as a last row."""

    def height(model: PyTree, point: Array, power: Array) -> Array:
        likelihood, log_density = model
        return likelihood(point) + power * log_density(point)

    def at(model: PyTree, lane: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(height, 1)(model, lane[:-1], lane[-1])

    is_inside = jnp.isfinite(target.prior.log_density(lanes[:-1]))
    safe = barrier(lanes.at[:-1].set(jnp.where(is_inside[None], lanes[:-1], inside)))
    model = target._likelihood, target.prior._log_density
    heights, gradient = target._batching.map(at, model, safe)
    return jnp.where(is_inside & jnp.isfinite(heights), heights, -jnp.inf), gradient.T


def usable_gradient_width(target: Target, width: int, is_traced: bool = False) -> int:
    """`width`, or 0 if climbs can't use the gradient. For the host, it starts to compile."""
    if not has_smooth_gradient(target):
        return 0
    inside: PyTree = np.zeros((target.space.size, 1), float_type())
    lanes: PyTree = np.zeros((target.space.size + 1, width), float_type())
    try:
        if is_traced:
            jax.eval_shape(_gradients.fn, target, inside, lanes)
        else:
            _gradients.compile_ahead(target, inside, lanes)
    except (ValueError, TypeError, NotImplementedError):
        return 0
    return width


def height_of(points: Points, power: PyTree = 1.0) -> Array:
    """ln L, plus `power` times ln π. It is -inf for an invalid point."""
    xp = namespace(*points)
    height = points.log_likelihood + power * points.log_prior
    is_valid = xp.isfinite(height) & (points.log_likelihood > np.finfo(height.dtype).min)
    return xp.where(is_valid, height, -np.inf)


class Ruler(NamedTuple):
    """Distances with no seams, in units of the prior's width."""

    origin: Array  # (embedded size, 1)
    scale: Array

    @classmethod
    def of(cls, space: Product, draws: PyTree) -> "Ruler":
        xp = namespace(draws)
        embedded = space.embed(draws)
        origin = embedded.mean(axis=1, keepdims=True)
        spread = abs(embedded - origin).mean(axis=1)
        blocks = space.block_of("embedded_width")
        widest = xp.where(blocks[:, None] == blocks[None], spread[None], 0).max(axis=1)
        return cls(origin, widest[:, None] + np.finfo(widest.dtype).tiny)

    def __call__(self, space: Product, x: PyTree) -> Array:
        return (space.embed(x) - self.origin) / self.scale

    def squares(self, space: Product, a: PyTree, b: PyTree) -> Array:
        """The squared distances, (lanes of a, lanes of b)."""
        a, b = self(space, a), self(space, b)
        return (a * a).sum(axis=0)[:, None] + (b * b).sum(axis=0)[None] - matmul(2 * a.T, b)
