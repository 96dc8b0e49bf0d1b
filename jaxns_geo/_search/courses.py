"""The first steps of a climb, which depend on where it starts."""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._arrays import matmul, namespace
from .._mixture import Density
from .._tree import PyTree
from ..kernels._halves import spread
from ..spaces import Line, Product
from .climb import Course

_FAR_STEP, _BETWEEN_STEP = 0.01, 0.001  # of the distance between draws of the prior
_NEAR_STEP = 0.2  # of the posterior's width
_ROUGH_GAIN, _FINE_GAIN = 0.01, 1e-6  # nats


class Courses(NamedTuple):
    far: Course  # from a draw of the prior
    between: Course  # from a dead point, whose basin may be small
    near: Course  # from the posterior, along its own axes
    fit: Course  # the same, up the likelihood alone and to its very top
    scale: Array  # (dim,): the width of the prior along each axis of a chart

    @classmethod
    def of(cls, space: Product, draws: Array, rows: PyTree, posterior: Density) -> "Courses":
        """`draws` of the prior are columns, and the points of the run are `rows`."""
        xp, dtype = namespace(draws), draws.dtype
        width, blocks = spread(space, draws[:, :1024]) + np.finfo(dtype).tiny, space.block_of()
        is_line = np.array([type(f) is Line or not f.is_smooth for f in space.factors])
        has_ends = np.repeat(is_line, [f.count * f.width for f in space.factors])
        low = xp.where(has_ends, xp.minimum(draws.min(axis=1), rows.min(axis=0)), -np.inf)
        high = xp.where(has_ends, xp.maximum(draws.max(axis=1), rows.max(axis=0)), np.inf)
        box = xp.stack([low, high])[..., None].astype(dtype)

        def course(axes: Array, power: float, gain: float) -> Course:
            return Course(axes, box, xp.asarray(power, dtype), xp.asarray(gain, dtype))

        near = _NEAR_STEP * _axes(space, posterior)
        return cls(
            course(_FAR_STEP * xp.diag(width), 1, _ROUGH_GAIN),
            course(_BETWEEN_STEP * xp.diag(width), 1, _ROUGH_GAIN),
            course(near, 1, _ROUGH_GAIN),
            course(near, 0, _FINE_GAIN),
            width[np.searchsorted(blocks, space.block_of("dim"))],
        )


def _axes(space: Product, posterior: Density) -> Array:
    """A root of the heaviest component's covariance, in stored coordinates.

    A curved block has no axes that hold everywhere, so it gets one scale and no correlations.
    """
    parts = posterior.components
    root = parts.root[parts.log_share.argmax()]
    xp, stored, flat = namespace(root), space.block_of(), space.block_of("dim")
    is_flat = np.array(
        [f.is_flat and f.width == f.dim for f in space.factors for _ in range(f.count)]
    )
    places = np.eye(space.size)[:, is_flat[stored]] @ np.eye(space.dim)[is_flat[flat]]
    places, members = (x.astype(root.dtype) for x in (places, stored[:, None] == flat[None]))
    curved = xp.diag(
        matmul(members, abs(root).max(axis=1)) / members.sum(axis=1) * ~is_flat[stored]
    )
    return matmul(matmul(places, root), places.T) + curved
