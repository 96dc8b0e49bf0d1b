"""The shape and the evidence of peaks, from their heights alone.

This is Laplace's approximation, made safe for walls, cusps and steps. Differences give only the
directions of the principal axes, as in Brent's (1973) method. The width along each is measured.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from .._arrays import matmul, namespace
from .surface import Surface

_FALL = 2.0  # nats below the centre, at which widths are measured: two standard deviations
_FIRST_LADDER, _LADDER = 8.0 ** np.arange(-12, 1) * 4, 2.0 ** np.arange(-2, 6)
_SHIFTS = np.array([1, 0.5, 0.25, 0])
_TURNS = 2
_MOST_TURNED = 128  # dimensions. Turning the axes takes the square of this in calls.


class Shapes(NamedTuple):
    """Gaussians, each in the chart of its own summit."""

    centre: Array  # (peaks, size, 1)
    offset: Array  # (peaks, dim, 1)
    root: Array  # (peaks, dim, dim)
    log_z: Array


def laplace(surface: Surface, summits: Array, scale: Array) -> Shapes:
    """`summits` is (size, peaks), and `scale`, (dim,), the width of the prior."""
    xp, space, dim, dtype = namespace(summits), surface.space, len(scale), summits.dtype
    centre, eye = summits.T[:, :, None], np.eye(dim, dtype=dtype)

    def heights(flat: Array) -> Array:
        x = space.unchart(centre, flat)
        return xp.nan_to_num(
            surface.heights(x) - space.chart(centre, x)[1], nan=-np.inf, neginf=-np.inf
        )

    offset = xp.zeros((len(centre), dim, 1), dtype)
    axes, here = (eye * scale[None])[None] + 0 * offset, heights(offset)
    top, turns = here, _TURNS if 1 < dim <= _MOST_TURNED else 0
    tried = []
    for turn in range(-1, turns + 1):
        ladder = (_LADDER if turn >= 0 else _FIRST_LADDER).astype(dtype)
        rays = xp.concatenate([axes, -axes], axis=2)[..., None] * ladder[None, None, None]
        falls = here - heights(offset + rays.reshape(len(centre), dim, -1))
        forth, back = xp.split(_reach(falls.reshape(len(centre), 2 * dim, -1), ladder), 2, axis=1)
        # The middle of a level chord is the top of a parabola, and is away from any wall.
        shifts = matmul(axes, (forth - back)[..., None] / 2) * _SHIFTS.astype(dtype)[None, None]
        there = heights(offset + shifts)
        first = (there >= xp.minimum(top - dim / 2, here)).argmax(axis=1)[:, None]
        offset = offset + xp.take_along_axis(shifts, first[:, None], axis=2)
        here = xp.take_along_axis(there, first, axis=1)
        top, axes = xp.maximum(top, here), axes * (forth + back)[:, None] / math.sqrt(8 * _FALL)
        if turn >= 0:
            tried.append((offset, axes, xp.nan_to_num(xp.linalg.slogdet(axes)[1], nan=-np.inf)))
        if 0 <= turn < turns:
            axes = matmul(
                axes, _principal(here - heights(offset + matmul(axes, _stencil(eye))), dim)
            )
    # Chords along wrong axes are too short. In a corner of the prior, the first axes are the best.
    best = xp.stack([each[2] for each in tried]).argmax(axis=0), np.arange(len(centre))
    offset, axes, log_volume = (xp.stack(part)[best] for part in zip(*tried, strict=True))
    return Shapes(centre, offset, axes, top[:, 0] + log_volume + dim / 2 * math.log(math.tau))


def _reach(falls: Array, ladder: np.ndarray) -> Array:
    """The distance along each ray at which the surface has first fallen by `_FALL`."""
    xp = namespace(falls)
    is_beyond = ~(falls < _FALL) | (np.arange(len(ladder)) == len(ladder) - 1)[None, None]
    rung = is_beyond.argmax(axis=-1)
    outer, inner = xp.asarray(ladder)[rung], xp.asarray(np.append(0 * ladder[:1], ladder))[rung]
    falls = xp.sqrt(xp.concatenate([xp.zeros_like(falls[..., :1]), falls.clip(0)], axis=-1))
    low, high = (xp.take_along_axis(falls, rung[..., None] + i, axis=-1)[..., 0] for i in (0, 1))
    share = xp.where(xp.isfinite(high), (math.sqrt(_FALL) - low) / (high - low), 0.3)
    return inner + (outer - inner) * xp.where(high > low, share, 1).clip(0.01, 1)


def _stencil(eye: np.ndarray) -> np.ndarray:
    """Half a step along each pair of axes, an axis with itself too, and back."""
    a, b = np.triu_indices(len(eye))
    return np.hstack([eye[:, a] + eye[:, b], -eye[:, a] - eye[:, b]]) / 2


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
