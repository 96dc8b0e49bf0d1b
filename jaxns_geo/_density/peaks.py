"""One Student-t for each peak that a climb has found. For NumPy's arrays or JAX's."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._core.arrays import cholesky, in_chunks, matmul, namespace, on_lanes, with_row
from .._core.placement import lanewise
from .._core.random import Key, fold
from .._core.record import Record, resample
from .._core.tree import PyTree, replaced
from ..spaces import Product
from ..spaces._frame import Frame
from .protocol import Density
from .students import DEFENSIVE_SHARE, Components, Students, log_student

# Shares of the evidence. A lost peak that matters is reported, and a faint one only if asked for.
MATTERS, FAINT = 1e-3, 1e-4
_EVEN_SHARE = 0.25  # of the draws go to all peaks alike, so that light ones are measured too
_IN_CACHE = 2**17  # numbers that NumPy works on at once
_SHAPED_LANES = 1024  # a valley or a frame takes many small operations
_RECORD_POINTS = 4096
_BEYOND = 5.0  # nats, from the outermost of a valley's points to its rim
_LOST = 1 / 4  # the record has lost a peak if it gives it under this much of its true share


class Ownership(NamedTuple):
    """What the peaks make of some points."""

    log_density: Array
    lost_share: Array  # of that density, from peaks that the record has lost, within their rims
    owner: Array  # the peak that explains each best. A faint one owns nothing beyond its rim.
    is_inside: Array  # whether it is within the rim of its owner


class Valley(NamedTuple):
    """The shape of a peak that is too curved for a Student-t."""

    density: Density
    rim: Array  # ln of that density

    @classmethod
    def of(cls, density: Density, x: PyTree) -> "Valley":
        """With a rim that holds nearly all of these points."""
        levels = density.log_density(x)
        return cls(density, np.quantile(levels[np.isfinite(levels)], 0.01) - _BEYOND)

    def holds(self, x: PyTree) -> PyTree:
        return self.density.log_density(x) > self.rim


class Peaks(NamedTuple):
    students: Students  # with one component for each peak
    log_z: Array  # the local evidences, as well as they are known. An empty place has -inf.
    is_faint: Array
    is_lost: Array
    valleys: dict[int, Valley]  # by the row whose Student-t each stands in for
    frames: dict[int, Frame]  # by row, for those that the labelling of like components cuts

    @classmethod
    def of(
        cls,
        students: Students,
        log_z: PyTree,
        log_z_whole: PyTree,
        valleys: dict | None = None,
        frames: dict | None = None,
    ) -> "Peaks":
        """With each drawn about as often as it weighs."""
        xp = namespace(log_z)
        is_there = log_z > -np.inf
        weights = xp.where(is_there, xp.exp(log_z - log_z.max()), 0)
        shares = (1 - _EVEN_SHARE) * weights / xp.maximum(weights.sum(), 1)
        shares += _EVEN_SHARE * is_there / xp.maximum(is_there.sum(), 1)
        log_share = xp.log(shares).astype(students.components.root.dtype)
        students = replaced(students, components=students.components._replace(log_share=log_share))
        is_faint = log_z < log_z_whole + math.log(FAINT)
        return cls(students, log_z, is_faint, xp.zeros_like(is_there), valleys or {}, frames or {})

    def beside(self, x: PyTree, weights: PyTree, log_z_whole: PyTree) -> "Peaks":
        """With those marked that a record has lost. `x` and `weights` are its posterior."""
        xp = namespace(self.log_z, x)
        seen = self.at(x)
        places = np.arange(len(self.log_z))[:, None]
        shares = xp.where((seen.owner[None] == places) & seen.is_inside[None], weights[None], 0)
        return self._replace(is_lost=shares.sum(axis=1) < _LOST * xp.exp(self.log_z - log_z_whole))

    def beside_record(self, record: Record, log_z_whole: float) -> "Peaks":
        rows, counts = np.unique(resample(record.weights, _RECORD_POINTS), return_counts=True)
        return self.beside(record.position[rows].T, counts / _RECORD_POINTS, log_z_whole)

    def lost_that_matter(self, log_z_whole: PyTree) -> Array:
        return self.is_lost & (self.log_z > log_z_whole + math.log(MATTERS))

    @lanewise
    def at(self, x: PyTree) -> Ownership:
        shaped = in_chunks(self._shaped_terms, x, _SHAPED_LANES)
        return in_chunks(self._at, (x, shaped), max(_IN_CACHE // len(self.log_z) // len(x), 32))

    def _shaped_terms(self, x: PyTree) -> dict[int, Array]:
        """By row, for the peaks that have a valley or a frame."""
        found = {}
        for row in self.valleys | self.frames:
            own, log_share = self.entered(row, x), self.students.components.log_share[row]
            if valley := self.valleys.get(row):
                found[row] = log_share + valley.density.log_density(own)
            else:
                found[row] = taken(self.students, slice(row, row + 1)).log_terms(own)[0]
        return found

    def _at(self, points: tuple[PyTree, dict[int, Array]]) -> Ownership:
        x, shaped = points
        xp = namespace(x, self.log_z)
        terms, rims = self.students.log_terms(x), self._rim()
        for row, own in shaped.items():
            terms = with_row(terms, row, own)
        for row, valley in self.valleys.items():
            rims = with_row(rims, row, self.students.components.log_share[row] + valley.rim)
        top = xp.maximum(terms.max(axis=0), np.finfo(terms.dtype).min)
        relative = xp.exp((terms - top[None]).astype(np.float32))
        total = relative.sum(axis=0)
        is_inside = terms > rims[:, None]
        owner = xp.where(self.is_faint[:, None] & ~is_inside, -np.inf, terms).argmax(axis=0)
        return Ownership(
            log_density=top + xp.log(total),
            lost_share=(relative * (is_inside & self.is_lost[:, None])).sum(axis=0)
            / xp.maximum(total, 1),
            owner=owner,
            is_inside=xp.take_along_axis(is_inside, owner[None], axis=0)[0],
        )

    def entered(self, row: int, x: PyTree) -> PyTree:
        """The points in the labelling of one peak."""
        return self.frames[row].entered(x) if row in self.frames else x

    def _rim(self) -> Array:
        """Each one's term on the ellipsoid that would hold all but 1e-5 of a Gaussian."""
        parts = self.students.components
        dim = self.students.space.dim
        radius2 = namespace(parts.root).full_like(parts.log_share, dim + 7 * math.sqrt(dim) + 12)
        radial = log_student(radius2, self.students.dof, dim)
        return parts.log_share - parts.log_determinant + radial

    def draw_at(self, key: Key, levels: PyTree) -> Array:
        """One draw for each of these uniform numbers, which chooses its peak."""
        xp = namespace(key, levels)
        below = xp.exp(self.students.components.log_share).cumsum()
        chosen = xp.searchsorted(below[:-1], levels * below[-1], side="right")
        x = taken(self.students, chosen[:, None]).draw(key, 1)[..., 0].T
        for row, valley in self.valleys.items():
            along = valley.density.draw(fold(key, row), len(levels), 0)
            x = xp.where((chosen == row)[None], along, x)
        for row, frame in self.frames.items():
            x = on_lanes(chosen == row, frame.left, x, x)
        return x


def students_of(space: Product, centre: Array, offset: Array, root: Array) -> Students:
    """A Student-t for each of the Gaussians along the leading axis."""
    xp = namespace(root)
    parts = Components(
        log_share=0 * root[:, 0, 0],
        centre=centre,
        offset=offset,
        root=root,
        whiten=xp.linalg.inv(root),
        log_determinant=xp.linalg.slogdet(root)[1],
    )
    return Students(space, parts, 2 * (space.dim + 3), DEFENSIVE_SHARE)


def taken(students: Students, rows: PyTree) -> Students:
    return replaced(students, components=jax.tree.map(lambda x: x[rows], students.components))


def refitted(peak: Students, x: PyTree, log_weights: PyTree) -> Students:
    """One peak, moved towards its own weighted draws as far as they can tell."""
    space, dim = peak.space, peak.space.dim
    parts = peak.components
    # The greatest weights are levelled, so a poor fit moves in stages (Koblents & Míguez 2015).
    level = np.sort(log_weights)[-max(int(len(log_weights) ** 0.5), dim)]
    weights = np.exp(np.minimum(log_weights - level, 0))
    weights /= weights.sum()
    whitened = peak.whitened(x)[0]
    mean = whitened @ weights[:, None]
    eye = np.eye(dim)
    change = ((whitened - mean) * weights) @ (whitened - mean).T - eye

    def shrunk(entries: PyTree, count: int) -> PyTree:
        """By their share of noise: each has a variance of one over the effective draws."""
        return entries * max(1 - count * (weights @ weights) / ((entries**2).sum() + 1e-30), 0)

    change = shrunk(change * eye, 2 * dim) + shrunk(change * (1 - eye), dim * (dim - 1))
    offset = parts.offset + matmul(parts.root, shrunk(mean, dim))
    root: PyTree = matmul(parts.root, cholesky(eye + 0.9 * change))
    if not np.isfinite(root).all():
        return peak
    return students_of(space, parts.centre, offset.astype(x.dtype), root.astype(x.dtype))
