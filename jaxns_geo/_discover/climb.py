"""Batches of climbs that learn the curvature, by the BFGS update. For NumPy's arrays or JAX's.

Steps are taken in the stored coordinates and projected back onto the space and into the prior's
box. None is longer than a radius that starts small and doubles, since a long first step would jump
past a narrow mode. No update is ever forgotten (Nocedal & Wright 2006, ch. 6).
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._core.arrays import each_until_done, lanes_of, namespace
from .._core.compiled import compiled
from .._core.tree import PyTree, to_host
from .._model.target import Target
from ..spaces import Product
from ..spaces._box import Box
from .curvature import MOST_DENSE, Dense, Listed, no_updates
from .surface import Surface

MOST_STEPS, _PATIENT_STEPS = 64, 512
ROUGH_GAIN, FINE_GAIN = 1e-2, 1e-6  # nats
_FIRST_STEP = 0.01  # along each axis, in units of a start's scale
_QUIET_SHARE = 1 / 32  # of its steps: so many in a row that promise no gain end a climb
_PROBE = 0.25  # so wide that steps and ripples are smoothed over
_THIN_PROBE = 2**-10  # a valley may be far thinner than a step along it
_INWARD = 8.0 ** -np.arange(8)  # shares of the way from a bound to the posterior
_HOST_NUMBERS = 2**15  # coordinates that the host climbs at once


class Starts(NamedTuple):
    """Lanes are the last axis of each."""

    position: Array  # (size, lanes)
    scale: Array  # the same: the width along each axis of the region that is being searched
    power: Array  # of the prior: 1 climbs the posterior, and 0 the likelihood
    gain: Array  # a climb ends when its steps promise fewer nats than this
    steps: Array  # or when it has taken so many
    probe: Array  # differences are taken over this share of the latest step
    is_relative: Array  # (size, lanes): whether steps along that axis are steps of the logarithm

    @classmethod
    def at(cls, x: PyTree, scale: PyTree, power: float = 1, gain: float = ROUGH_GAIN) -> "Starts":
        """`scale` is (size,)."""
        zeros = namespace(x, scale).zeros_like(x)
        return cls(
            position=x,
            scale=zeros + scale[:, None].astype(x.dtype),
            power=zeros[0] + power,
            gain=zeros[0] + gain,
            steps=zeros[0] + MOST_STEPS,
            probe=zeros[0] + _PROBE,
            is_relative=zeros > 0,
        )

    def patient(self, box: Box) -> "Starts":
        """For a curved valley. It takes many steps, and logarithms often straighten it."""
        if len(self.position) > MOST_DENSE:  # only a matrix can remember so many
            return self
        return self._replace(
            steps=0 * self.steps + _PATIENT_STEPS,
            probe=0 * self.probe + _THIN_PROBE,
            is_relative=box.signs * self.position > 0,
        )

    @classmethod
    def joined(cls, *parts: "Starts") -> "Starts":
        return jax.tree.map(lambda *x: namespace(*x).concatenate(x, axis=-1), *parts)


class Ends(NamedTuple):
    position: Array
    height: Array  # -inf if the start was invalid
    steps: Array  # that each took
    landing: Array  # the first point on the way that was above a given level, or else the end
    landing_height: Array


class _Curvature(NamedTuple):
    """The inverse of the curvature: `factor` times (I + the updates)."""

    factor: Array
    updates: Dense | Listed

    def applied(self, vector: Array) -> Array:
        return self.factor[None] * (vector + self.updates.applied(vector))


class _Climbs(NamedTuple):
    """Slopes and steps are in units of the scale."""

    starts: Starts
    ends: Ends  # the highest point so far
    slope: Array  # there
    step: Array  # the next to try
    radius: Array
    blur: Array  # the length over which the slope was measured, if it is a difference
    curvature: _Curvature
    has_learnt: Array
    quiet: Array  # steps in a row that promised no gain
    is_done: Array


def climb(surface: Surface, starts: Starts, level: float = math.inf) -> Ends:
    """The highest point on the way from each start."""
    if not (meter := surface.meter):
        return _climb(surface, starts, level)
    size, count = starts.position.shape
    is_compiled = meter.setup.plan.stays_on_device and surface.gradient_width > 0 and count > 0
    lanes = max(0 if is_compiled else _HOST_NUMBERS // size, surface.gradient_width, 1)
    padded_lanes = surface.target._batching.padded(lanes) * is_compiled
    most_calls = surface.slope_cost * padded_lanes * int(starts.steps.max(initial=0))

    def on_host(some: Starts) -> Ends:
        own = dataclasses.replace(surface, _seen={})  # what a block skips mustn't change another
        return _climb(own, some, level)

    def on_device(some: Starts) -> Ends:
        padded = jax.tree.map(lambda x: lanes_of(x, 0, lanes), some)
        ends = to_host(_compiled_climb(surface.target, surface.inside, padded, float(level)))
        meter.tally.add_gradients(padded_lanes * int(ends.steps.max()))
        return jax.tree.map(lambda x: x[..., : len(some.gain)], ends)

    def climb_block(first: int) -> Ends:
        some = jax.tree.map(lambda x: x[..., first : first + lanes], starts)
        work = functools.partial(on_device if is_compiled else on_host, some)
        like = Ends._make([0] * len(Ends._fields))
        return meter.block((some, level), most_calls, work, like)

    blocks = map(climb_block, range(0, max(count, 1), lanes))
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis=-1), *blocks)


def off_the_walls(surface: Surface, summits: PyTree, samples: PyTree) -> Array:
    """Summits that press on a bound, moved in to where they peak in coordinates that have none.

    There a bound is infinitely far, and a chain that started on it would never get back.
    """
    box = surface.target.prior._box
    if box.bounds is None:
        return summits
    xp, (low, high) = namespace(summits), _box(surface, summits)
    is_pressed = ((summits <= low) | (summits >= high)) & surface.space._is_smooth
    inward = (samples.mean(axis=1, keepdims=True) - summits) * is_pressed
    tries = summits[None] + _INWARD.astype(summits.dtype)[:, None, None] * inward[None]
    heights = surface.heights(tries, is_pressed.any(axis=0)[None])
    best = (heights + xp.stack([box.log_jacobian(x) for x in tries])).argmax(axis=0)
    return xp.take_along_axis(tries, best[None, None], axis=0)[0]


@compiled
def _compiled_climb(target: Target, inside: Array, starts: Starts, level: float) -> Ends:
    return _climb(Surface(target, inside, gradient_width=len(starts.gain)), starts, level)


def _climb(surface: Surface, starts: Starts, level: float) -> Ends:
    x = starts.position
    zeros = 0 * starts.gain
    first = _Climbs(
        starts=starts,
        ends=Ends(x, zeros - np.inf, zeros.astype(np.int32), x, zeros - np.inf),
        slope=0 * x,
        step=0 * x,
        radius=zeros + _FIRST_STEP * math.sqrt(surface.space.dim),
        blur=zeros,
        curvature=_Curvature(zeros + 1, no_updates(x, MOST_STEPS)),
        has_learnt=zeros > 0,
        quiet=zeros.astype(np.int32),
        is_done=zeros > 0,
    )
    return each_until_done(lambda now: _advance(surface, now, level), first, lambda now: now.ends)


def _advance(surface: Surface, now: _Climbs, level: float) -> _Climbs:
    """Try each lane's step, learn from it, and choose the next."""
    space, old = surface.space, now.ends
    xp = namespace(now.step)
    low, high = _box(surface, now.step)
    x, move, scale = _stepped(space, now, low, high)
    length = _norm(now.step)
    blur = 0 * length
    if surface.gradient_width:
        height, slope = surface.gradients(x, now.starts.power)
    else:
        blur = now.starts.probe * xp.where(length > 0, length, now.radius)
        height, slope = surface.differences(x, now.starts.power, blur[None] * scale, old.height)
    slope = xp.asarray(space.tangent(x, xp.where(xp.isfinite(slope), slope, 0))) * scale

    is_taken = (height >= old.height) & (height > -np.inf) & ~now.is_done
    x = xp.where(is_taken[None], x, old.position)
    slope = xp.where(is_taken[None], slope, now.slope)
    is_free = ~(((x <= low) & (slope < 0)) | ((x >= high) & (slope > 0)))
    curvature, has_learnt = _learnt(now, move * is_taken[None], (now.slope - slope) * is_free)

    # A refused step is cut back to the top of the parabola through what is known.
    promise = (now.slope * move).sum(axis=0)
    cut = promise / (2 * (promise - (height - old.height)))
    cut = xp.clip(xp.nan_to_num(cut, nan=0.0), 0.1, 0.5)
    radius = xp.where(is_taken, xp.maximum(now.radius, 2 * length), cut * length)

    step = curvature.applied(slope * is_free) * is_free
    step = xp.nan_to_num(xp.asarray(space.tangent(x, step)), posinf=0, neginf=0)
    # Until it has seen a curve, a climb goes as far as it may.
    is_capped = (_norm(step) > radius) | ~has_learnt
    step *= xp.where(is_capped, radius / (_norm(step) + np.finfo(x.dtype).tiny ** 0.5), 1)[None]
    promise = (slope * step).sum(axis=0)
    is_speeding_up = is_taken & is_capped & (promise > 0) & (radius < 1)
    quiet = xp.where(promise > now.starts.gain, 0, now.quiet + ~is_speeding_up)

    # Differences over more than a valley's width point the wrong way, so they are taken again.
    blur = xp.where(is_taken, blur, now.blur)
    step = xp.where((2 * radius < blur)[None], 0, step)

    height, has_landed = xp.where(is_taken, height, old.height), old.landing_height > level
    ends = Ends(
        position=x,
        height=height,
        steps=old.steps + ~now.is_done,
        landing=xp.where(has_landed[None], old.landing, x),
        landing_height=xp.where(has_landed, old.landing_height, height),
    )
    is_done = (quiet > _QUIET_SHARE * now.starts.steps) | (ends.steps >= now.starts.steps)
    is_done |= now.is_done | (ends.height == -np.inf) | ~(promise > 0)
    return _Climbs(
        now.starts, ends, slope, step, radius, blur, curvature, has_learnt, quiet, is_done
    )


def _stepped(space: Product, now: _Climbs, low: PyTree, high: PyTree) -> tuple[Array, Array, Array]:
    """The next points; the moves to them, in units of the scale; and the scale there."""
    old, scale, is_relative = now.ends.position, now.starts.scale, now.starts.is_relative
    xp = namespace(scale)
    x = xp.asarray(space.project(old + scale * now.step))
    x = xp.clip(xp.where(is_relative, old * xp.exp(xp.sign(old) * now.step), x), low, high)
    move = xp.asarray(space.difference(x, old)) / scale
    move = xp.where(is_relative, xp.sign(old) * xp.log(x / old), move)
    return x, move * (_norm(now.step) > 0)[None], xp.where(is_relative, abs(x), scale)


def _learnt(now: _Climbs, move: Array, turn: Array) -> tuple[_Curvature, Array]:
    """The curvature after a `move` over which the slope fell by `turn`; and if any is known."""
    xp = namespace(move)
    old, steps = now.curvature, now.ends.steps.max()
    # Slopes far out can be too large to square.
    size = abs(turn).max(axis=0) + np.finfo(move.dtype).tiny
    turn = turn / size[None]
    expected = old._replace(factor=0 * size + 1).applied(turn)
    along, stiffness = (move * turn).sum(axis=0), (turn * expected).sum(axis=0)
    is_curved = (along > 1e-6 * _norm(move) * _norm(turn)) & (stiffness > 0)
    # The first curve sets the scale. Later ones only raise it, as BFGS is slow to (Al-Baali 1998).
    fitting = along / stiffness / size
    factor = xp.where(now.has_learnt, xp.maximum(old.factor, fitting), fitting)
    is_convex = ~is_curved & (_norm(move) > 0)
    factor = xp.where(is_curved, factor, old.factor * xp.where(is_convex, 4, 1))
    weight = (1 / (size * factor) + stiffness / along) / 2
    term = (weight[None] * move - expected) / along[None]
    is_kept = (is_curved & xp.isfinite(term).all(axis=0))[None]
    updates = old.updates.plus(xp.where(is_kept, move, 0), xp.where(is_kept, term, 0), steps)
    return _Curvature(factor, updates), now.has_learnt | is_curved


def _box(surface: Surface, like: Array) -> tuple[PyTree, PyTree]:
    """The prior's bounds, drawn in a little: a density may be zero or infinite on them."""
    bounds, space = surface.target.prior._box.bounds, surface.space
    if bounds is None:
        return -np.inf, np.inf
    xp = namespace(like, bounds)
    has_ends = (np.arange(space.size) < space._num_lines) | ~space._is_smooth[:, 0]
    sizes = xp.where(xp.isfinite(bounds), abs(bounds), 0).max(axis=0)
    margin = 8 * np.finfo(like.dtype).eps * sizes + np.finfo(like.dtype).tiny ** 0.5
    low = xp.where(has_ends, bounds[0] + margin, -np.inf)
    high = xp.where(has_ends, bounds[1] - margin, np.inf)
    return low[:, None].astype(like.dtype), high[:, None].astype(like.dtype)


def _norm(vectors: Array) -> Array:
    return namespace(vectors).sqrt((vectors * vectors).sum(axis=0))
