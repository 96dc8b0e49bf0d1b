"""Euclidean coordinates for rotations up to a symmetry (Arnold, Jupp & Schaeben 2018).

A rotation carries the body's axes of symmetry to a set of directions, which is the same for all
its copies. The coordinates are the spherical harmonics of that set, at the lowest degree that
tells one set from another.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jax import Array

from .._core.arrays import fori_loop, matmul, namespace, total
from .._core.tree import PyTree
from ._curved import Rotation, quaternion_product
from ._vectors import join, norm, unit

Group = tuple[tuple[float, ...], ...]  # unit quaternions with w ≥ 0, the identity first

_POLYHEDRAL_DEGREES = {3: 3, 4: 4, 5: 6}  # by the highest order of an axis
_CANDIDATES, _STEPS = 512, 4  # to start from; of Gauss and Newton's method, beyond one a degree
_NUDGE, _LONGEST_STEP = 0.01, 0.25  # in units of one over the highest degree


class _Degree(NamedTuple):
    """The harmonics of one degree, found from their values in some fixed directions."""

    degree: int
    forms: np.ndarray  # (axes, directions, 16): from q qᵀ to the cosine between the two
    to_harmonics: np.ndarray  # (2 degree + 1, directions)

    @classmethod
    def of(cls, axes: np.ndarray, degree: int) -> "_Degree":
        """`axes` is (n, 3). The coordinates are scaled to move about as fast as the rotation."""
        size = 2 * degree + 1
        directions = scipy.stats.uniform_direction.rvs(3, 2 * size, random_state=0)
        values, vectors = np.linalg.eigh(_legendre(degree, directions @ directions.T))
        length = degree * math.sqrt(_legendre(degree, axes @ axes.T).sum())
        to_harmonics = (vectors[:, -size:] / np.sqrt(values[-size:])).T / length
        # The cosine between d and the turned axis q a q* is the inner product of d q and q a.
        basis: PyTree = np.eye(4)
        left = quaternion_product(_as_quaternions(directions), basis)
        right = quaternion_product(basis, _as_quaternions(axes))
        forms = np.einsum("dki,akj->adij", left, right).reshape(len(axes), -1, 16)
        return cls(degree, forms, to_harmonics)

    def __call__(self, outer: Array) -> Array:
        cosines = matmul(self.forms.astype(outer.dtype), outer[..., None, :, :])
        values = total(_legendre(self.degree, cosines), axis=-3)
        return matmul(self.to_harmonics.astype(outer.dtype), values)


class Harmonics:
    """The embedding for one group, and its inverse. Arrays are (..., rows, lanes)."""

    def __init__(self, group: Group) -> None:
        rotations = scipy.spatial.transform.Rotation.from_quat(group, scalar_first=True)
        self._degrees = [
            _Degree.of(_orbit(rotations.as_matrix(), axis), degree)
            for axis, degree in _telling_axes(rotations.as_rotvec()[1:])
        ]
        self._highest = max(each.degree for each in self._degrees)
        candidates: PyTree = scipy.stats.uniform_direction.rvs(4, _CANDIDATES, random_state=0)
        self._candidates = candidates
        self._embedded = self.embed(candidates.T).T
        self.width = self._embedded.shape[1]
        # A turn of the body changes the coordinates by the same amounts wherever it is made.
        slopes = self._slopes(candidates[0][:, None])[..., 0]
        self._inverse_metric = np.linalg.inv(slopes @ slopes.T)

    def embed(self, q: Array) -> Array:
        outer = Rotation(1).embed(q)
        return join(*(each(outer) for each in self._degrees))

    def nearest(self, average: Array) -> Array:
        """The quaternion whose coordinates are nearest to an average of such."""
        xp, dtype = namespace(average), average.dtype
        length = float(np.linalg.norm(self._embedded[0]))
        goal = average * (length / (norm(average) + np.finfo(dtype).eps))
        longest = _LONGEST_STEP / self._highest

        def improved(_: Array, q: Array) -> Array:
            pulls = (self._slopes(q) * (goal - self.embed(q))[..., None, :, :]).sum(axis=-2)
            step = matmul(self._inverse_metric.astype(dtype), pulls)
            step = step * (longest / xp.maximum(norm(step), longest))
            return unit(quaternion_product(q, join(xp.ones_like(step[..., :1, :]), step)))

        best = matmul(self._embedded.astype(dtype), goal).argmax(axis=-2)
        start = xp.asarray(self._candidates, dtype)[best].mT
        return fori_loop(xp, _STEPS + self._highest, improved, start)

    def _slopes(self, q: Array) -> Array:
        """(..., 3, width, lanes): along each axis of the body, by central differences."""
        nudge = _NUDGE / self._highest
        turns: PyTree = np.hstack([np.ones((6, 1)), nudge * np.vstack([np.eye(3), -np.eye(3)])])
        turned = quaternion_product(q[..., None, :, :], turns[..., None].astype(q.dtype))
        sides = self.embed(unit(turned))
        return (sides[..., :3, :, :] - sides[..., 3:, :, :]) / (2 * nudge)


harmonics_of = functools.cache(Harmonics)


def _telling_axes(turns: np.ndarray) -> Iterator[tuple[np.ndarray, int]]:
    """Axes of the body, each with a degree, that no rotation outside the group keeps.

    `turns` are the group's rotation vectors, but for the identity's.
    """
    angles = np.linalg.norm(turns, axis=1)
    axes = turns / angles[:, None]
    main, order = axes[angles.argmin()], round(math.tau / angles.min())
    if len(turns) + 1 == order:  # cyclic
        yield main, 1
        yield scipy.linalg.null_space(main[None])[:, 0], order
    elif len(turns) + 1 == 2 * order:  # dihedral
        yield main, 2
        yield axes[abs(axes @ main).argmin()], order
    else:
        yield main, _POLYHEDRAL_DEGREES[order]


def _orbit(matrices: np.ndarray, axis: np.ndarray) -> np.ndarray:
    """The distinct images of an axis, (n, 3)."""
    images = matrices @ axis
    is_repeat = np.tril(images @ images.T > 1 - 1e-9, -1).any(axis=1)
    return images[~is_repeat]


def _as_quaternions(vectors: np.ndarray) -> PyTree:
    return np.pad(vectors, ((0, 0), (1, 0)))[..., None]


def _legendre(degree: int, x: PyTree) -> PyTree:
    """Legendre's polynomial, by Bonnet's recurrence."""
    before, value = 1.0, x
    for n in range(1, degree):
        before, value = value, ((2 * n + 1) * x * value - n * before) / (n + 1)
    return value
