"""The shape and the evidence of peaks, from their heights alone.

This is Laplace's approximation, made safe for walls, cusps and steps. Differences give only the
directions of the principal axes, as in Brent's (1973) method. The width along each is measured.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._core.arrays import cond, fori_loop, matmul, namespace
from .._core.tree import PyTree
from .surface import Surface

_FALL = 2.0  # nats below the centre, at which widths are measured: two standard deviations
_FIRST_LADDER = 8.0 ** np.arange(-12, 1) * 4
_LADDER = 2.0 ** np.arange(-2, 11).clip(max=5)  # its repeats, which pad it, cost the host nothing
# A peak falls as a power of the distance between these: 2 for a Gaussian, and 1 for a cusp. A
# curved ridge has 4, and a rough surface has no such law.
_PEAK_POWERS = 0.75, 3.0
_SHIFTS = np.array([1, 0.5, 0.25, 0])
_TURNS = 2
MOST_SHAPED = 128  # dimensions. Turning the axes takes the square of this in calls.


class Shapes(NamedTuple):
    """Gaussians, each in the chart of its own summit."""

    centre: Array  # (peaks, size, 1)
    offset: Array  # (peaks, dim, 1)
    root: Array  # (peaks, dim, dim)
    log_z: Array
    is_peaked: Array  # whether it falls as a peak does on every axis, and not as a ridge


class _Measured(NamedTuple):
    offset: Array
    axes: Array
    here: Array  # (peaks, 1): the height at the offset
    top: Array  # and the greatest so far
    widest: Shapes  # with ln of the volume for `log_z`


def laplace(surface: Surface, summits: PyTree, height: PyTree, widths: PyTree) -> Shapes:
    """`summits` is (size, peaks), and `widths`, (size,), are those of the prior."""
    xp, space, dtype = namespace(summits), surface.space, summits.dtype
    dim, count = space.dim, len(height)
    centre = summits.T[:, :, None]
    scale = widths[np.searchsorted(space.block_of(), space.block_of("dim"))]
    eye = np.eye(dim, dtype=dtype)
    stencil = _stencil(eye)

    def heights(flat: Array, is_wanted: PyTree = True) -> Array:
        x = xp.asarray(space.unchart(centre, flat))
        in_chart = surface.heights(x, is_wanted) - space.chart(centre, x)[1]
        return xp.nan_to_num(in_chart, nan=-np.inf, neginf=-np.inf)

    turns = _TURNS if dim > 1 else 0

    def measure(turn: PyTree, now: _Measured) -> _Measured:
        """The widths along the axes. Turn 0 only finds their scale."""
        ladder = xp.where(turn > 0, _LADDER.astype(dtype), _FIRST_LADDER.astype(dtype))
        rays = xp.concatenate([now.axes, -now.axes], axis=2)[..., None] * ladder[None, None, None]
        is_wanted = np.tile(np.diff(_LADDER, prepend=0) > 0, 2 * dim) | (turn == 0)
        falls = now.here - heights(now.offset + rays.reshape(count, dim, -1), is_wanted)
        falls = falls.reshape(count, 2 * dim, -1)
        reach, is_peaked = _reach(
            xp.where(is_wanted.reshape(1, 2 * dim, -1), falls, np.inf), ladder
        )
        forth, back = xp.split(reach, 2, axis=1)
        # The middle of a level chord is the top of a parabola, and is away from any wall.
        shifts = matmul(now.axes, (forth - back)[..., None] / 2) * _SHIFTS.astype(dtype)[None, None]
        there = heights(now.offset + shifts)
        first = (there >= xp.minimum(now.top - dim / 2, now.here)).argmax(axis=1)[:, None]
        offset = now.offset + xp.take_along_axis(shifts, first[:, None], axis=2)
        here = xp.take_along_axis(there, first, axis=1)
        top = xp.maximum(now.top, here)
        axes = now.axes * (forth + back)[:, None] / math.sqrt(8 * _FALL)

        # Chords along wrong axes are too short. In a corner of the prior, the first are the best.
        log_volume = xp.nan_to_num(xp.linalg.slogdet(axes)[1], nan=-np.inf)
        is_wider = (turn == 1) | (log_volume > now.widest.log_z)
        shapes = Shapes(centre, offset, axes, log_volume, is_peaked)
        widest = jax.tree.map(lambda a, b: xp.where(is_wider, a.T, b.T).T, shapes, now.widest)

        def turned() -> Array:
            return matmul(axes, _principal(here - heights(offset + matmul(axes, stencil)), dim))

        axes = cond((turn > 0) & (turn <= turns), turned, lambda: axes)
        return _Measured(offset, axes, here, top, widest)

    offset = xp.zeros((count, dim, 1), dtype)
    axes = (eye * scale[None])[None] + 0 * offset
    here = (height - space.chart(centre, centre)[1][:, 0])[:, None]
    blank = Shapes(centre, offset, axes, here[:, 0], here[:, 0] > np.inf)
    end = fori_loop(xp, 2 + turns, measure, _Measured(offset, axes, here, here, blank))
    log_z = end.top[:, 0] + end.widest.log_z + dim / 2 * math.log(math.tau)
    return end.widest._replace(log_z=log_z)


def _reach(falls: Array, ladder: PyTree) -> tuple[Array, Array]:
    """The distance along each ray at which the surface has first fallen by `_FALL`.

    With it comes whether each summit is peaked.
    """
    xp = namespace(falls)
    is_beyond = ~(falls < _FALL) | (ladder == ladder[-1])[None, None]
    rung = is_beyond.argmax(axis=-1)
    outer = ladder[rung]
    inner = xp.append(0 * ladder[:1], ladder)[rung]
    roots = xp.sqrt(xp.concatenate([xp.zeros_like(falls[..., :1]), falls.clip(0)], axis=-1))
    low, high = (xp.take_along_axis(roots, rung[..., None] + i, axis=-1)[..., 0] for i in (0, 1))
    share = xp.where(xp.isfinite(high), (math.sqrt(_FALL) - low) / (high - low), 0.3)
    reach = inner + (outer - inner) * xp.where(high > low, share, 1).clip(0.01, 1)
    # Rungs double. One side of a peak may end at a wall, or be steep.
    growth = xp.log2(high / low) * 2
    has_fallen = xp.take_along_axis(falls, rung[..., None], axis=-1)[..., 0] >= _FALL
    is_smooth = (growth > _PEAK_POWERS[0]) & (growth < _PEAK_POWERS[1]) & has_fallen
    is_walled = ~xp.isfinite(high).reshape(len(high), 2, -1).any(axis=1)
    return reach, (is_smooth.reshape(len(high), 2, -1).any(axis=1) | is_walled).all(axis=1)


def _stencil(eye: np.ndarray) -> np.ndarray:
    """Half a step along each pair of axes, an axis with itself too, and back."""
    a, b = np.triu_indices(len(eye))
    steps = (eye[:, a] + eye[:, b]) / 2
    return np.hstack([steps, -steps])


def _principal(falls: Array, dim: int) -> Array:
    """From the falls on the stencil to the principal axes, at about one standard deviation."""
    xp, place = namespace(falls), np.zeros((dim, dim), int)
    place[np.triu_indices(dim)] = np.arange(falls.shape[1] // 2)
    both = sum(xp.split(falls, 2, axis=1))[:, np.maximum(place, place.T)]  # type: ignore[index]
    along = both.diagonal(axis1=1, axis2=2)
    hessian = 2 * both - (along[:, :, None] + along[:, None]) / 2
    hessian = xp.where(xp.isfinite(hessian), hessian, np.eye(dim, dtype=falls.dtype)[None])
    curvatures, directions = xp.linalg.eigh(hessian.clip(-1e6, 1e6))
    return directions / xp.sqrt(abs(curvatures).clip(1e-4))[:, None]
