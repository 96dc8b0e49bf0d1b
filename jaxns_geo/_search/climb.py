"""Batched climbs, by Rprop (Riedmiller & Braun 1993) along the geodesics of each space.

Rprop reads only the signs of the slopes, and finds each axis's scale for itself. So it takes
gradients and crude differences alike, and peaks of any width.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import matmul, namespace, while_loop
from .._compiled import staged
from .._model.slopes import has_quick_gradient
from .._model.target import GRADIENT_COST, BatchedPrior, Target
from .._tree import PyTree, float_type
from .surface import Surface, height_of

_FEWEST_STEPS, _MOST_STEPS = 6, 150
LEGS = 6  # times that a climb may start again, with fresh steps
_GROWTH = 1.3  # of a step that keeps its sign
_PROBE = 0.25  # differences are taken over this share of the step


class Course(NamedTuple):
    """How a batch climbs."""

    axes: Array  # (size, size): its columns are the first steps
    box: Array  # (2, size, 1): the range of each coordinate, along whose faces a climb can slide
    power: Array  # of the prior: 1 climbs the posterior, and 0 the likelihood
    gain: Array  # a climb ends when a step promises fewer nats than this


class _Climbs(NamedTuple):
    position: Array
    best: Array
    height: Array  # of the best
    rprop: PyTree  # the step sizes, and the last steps
    is_active: Array
    steps: Array
    is_felt: Array  # (size,): whether the surface has sloped along this axis


@dataclass
class Climber:
    """Climbs `lanes` points at a time. It takes gradients until they prove to be of no use."""

    surface: Surface
    lanes: int
    has_gradient: bool

    def __call__(self, x: Array, course: Course) -> tuple[Array, Array]:
        """The highest point on the way from each start, and its height."""
        xp, count = namespace(x), x.shape[1]
        rows = np.minimum(np.arange(count + -count % self.lanes), count - 1).reshape(-1, self.lanes)
        ends = [self._batch(x[:, each], np.diff(each, prepend=-1) > 0, course) for each in rows]
        best, height = (
            xp.concatenate(part, axis=-1)[..., :count] for part in zip(*ends, strict=True)
        )
        return best, height

    def _batch(self, x: Array, is_active: np.ndarray, course: Course) -> tuple[Array, Array]:
        surface, xp = self.surface, namespace(x)
        start = _first(x, xp.asarray(is_active))
        if self.has_gradient:
            padded = surface.target._batching.padded(self.lanes)
            surface.reserve(_MOST_STEPS * (1 + GRADIENT_COST) * padded)
            end = _by_gradient(surface.target, course, start)
            surface.count(end.steps * (1 + GRADIENT_COST) * padded, end.steps * padded)
            # A likelihood with steps has no slope across them, and NaN hides a slope.
            if xp is jnp or end.is_felt.all() or is_active.sum() < self.lanes:
                return end.best, end.height
            self.has_gradient = False

        def advance(climbs: _Climbs) -> _Climbs:
            return _step(
                surface.target.prior, course, *_differences(surface, course, climbs), climbs
            )

        end = while_loop(xp, _is_running, advance, start)
        return end.best, end.height


def prepare_to_climb(target: Target, lanes: int, ahead: bool = True) -> bool:
    """Whether the model has a gradient. Its climb starts to compile, on another core."""
    size, dtype = target.space.size, float_type()
    if not (has_quick_gradient(target) and all(f.is_smooth for f in target.space.factors)):
        return False
    course = Course._make(np.zeros(s, dtype) for s in ((size, size), (2, size, 1), (), ()))
    start = _first(np.zeros((size, lanes), dtype), np.ones(lanes, bool))
    try:
        if ahead:
            _by_gradient.compile_ahead(target, course, start)
        else:
            jax.eval_shape(_by_gradient.fn, target, course, start)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return True


def _first(x: PyTree, is_active: PyTree) -> _Climbs:
    xp = namespace(x)
    rprop, lowest = (xp.ones_like(x), xp.zeros_like(x)), xp.full_like(x[0], -np.inf)
    return _Climbs(x, x, lowest, rprop, is_active, xp.zeros((), np.int32), xp.zeros(len(x), bool))


def _is_running(climbs: _Climbs) -> Array:
    return climbs.is_active.any() & (climbs.steps < _MOST_STEPS)


@staged
def _by_gradient(target: Target, course: Course, start: _Climbs) -> _Climbs:
    def height(model: PyTree, point: Array) -> Array:
        likelihood, log_density, power = model
        return likelihood(point) + power * log_density(point)

    def advance(climbs: _Climbs) -> _Climbs:
        model, x = (target._likelihood, target.prior._log_density, course.power), climbs.position
        heights, gradient = target._batching.map(jax.value_and_grad(height, 1), model, x)
        slopes = matmul(course.axes.T, target.space.tangent(x, gradient.T))
        heights = jnp.where(jnp.isfinite(heights), heights, -jnp.inf)
        return _step(target.prior, course, heights, slopes, climbs)

    return lax.while_loop(_is_running, advance, start)


def _differences(surface: Surface, course: Course, climbs: _Climbs) -> tuple[Array, Array]:
    """The heights, and the slopes along the axes, from one more point on each."""
    space, x, (sizes, last) = surface.space, climbs.position, climbs.rprop
    xp, (size, lanes) = namespace(x), x.shape
    is_integer = np.array([not f.is_smooth for f in space.factors for _ in range(f.count)])
    least = is_integer[space.block_of()] / abs(course.axes.diagonal())
    reach = xp.where(last < 0, -1, 1) * xp.maximum(_PROBE * sizes, least[:, None])
    steps = space.tangent(x[None], course.axes.T[:, :, None] * reach[:, None, :])
    tried = xp.concatenate([x, *space.geodesic(x[None], steps)], axis=1)
    if xp is np:  # a lane that has ended costs no call
        tried = np.where(np.tile(climbs.is_active, size + 1), tried, np.nan)
    heights = height_of(surface.points(tried), course.power).reshape(size + 1, lanes)
    # Beyond a wall the surface just falls.
    rises = xp.where(heights[1:] > -np.inf, heights[1:] - heights[:1], -course.gain / size / 8)
    return heights[0], (rises / reach).astype(x.dtype)


@staged
def _step(
    prior: BatchedPrior, course: Course, heights: Array, slopes: Array, climbs: _Climbs
) -> _Climbs:
    import optax

    space, is_higher = prior.space, heights > climbs.height
    best = jnp.where(is_higher[None], climbs.position, climbs.best)
    slopes = jnp.where(jnp.isfinite(slopes), slopes, 0)
    rprop = optax.scale_by_rprop(1.0, eta_plus=_GROWTH, min_step_size=0.0, max_step_size=1e6)
    _, (sizes, step) = rprop.update(jnp.sign(slopes), optax.ScaleByRpropState(*climbs.rprop))

    x = climbs.position
    free = space.geodesic(x, space.tangent(x, matmul(course.axes, step)))
    slid = jnp.clip(free, *course.box)
    is_free, has_slid = jnp.isfinite(jax.vmap(prior.log_density)(jnp.stack([free, slid])))[:, None]
    is_lost = ((heights == -jnp.inf)[None]) | ~(is_free | has_slid)
    is_pressed = ~is_free & (slid != free)
    promise = jnp.where(is_pressed, 0, abs(slopes) * sizes).sum(axis=0)
    is_going = (promise > course.gain) | (heights == -jnp.inf) | (climbs.steps < _FEWEST_STEPS)
    return _Climbs(
        jnp.where(is_lost, best, jnp.where(is_free, free, slid)),
        best,
        jnp.maximum(heights, climbs.height),
        (jnp.where(is_lost | is_pressed, sizes / 2, sizes), jnp.where(is_lost, 0, step)),
        climbs.is_active & is_going & (jnp.maximum(heights, climbs.height) > -jnp.inf),
        climbs.steps + 1,
        climbs.is_felt | (slopes != 0).any(axis=1),
    )
