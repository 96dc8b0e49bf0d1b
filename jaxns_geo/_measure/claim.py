"""Peaks that are measured by importance sampling of their own, and the mass that they claim.

Each peak owns the cell in which its density q is the greatest. There it claims L π, up to a cap
on the weights, within its ellipsoid and wherever else it outweighs the fit to the live points.
The live points and refinement measure what is left. The two parts sum to L π at every point, so
nothing is counted twice, whether or not the live points had the peak.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._arrays import cholesky, matmul, namespace
from .._mixture import DEFENSIVE_SHARE, Components, Density, log_student
from .._record import Record
from .._tree import PyTree, replaced
from ..spaces import Product

_CAP = 256.0  # times the peak's evidence. It bounds the weights, so that their scatter is honest.
_BLOCK = 2**19  # numbers that the host works on at once


class Claim(NamedTuple):
    peaks: Density  # with a leading axis of peaks, and one component in each
    log_z: Array  # (peaks,): a first estimate of each, or -inf for an empty place
    rest: Density  # the fit to the live points
    log_z_rest: Array

    def owned(self, x: Array) -> tuple[Array, Array, Array]:
        """For each point: its peak, whether that claims it, and ln of the cap on L π there."""
        xp, step = namespace(x), max(_BLOCK // (len(self.log_z) + 32) // len(x), 64)
        if xp is np and x.shape[1] > step:
            parts = (self.owned(x[:, i : i + step]) for i in range(0, x.shape[1], step))
            return tuple(map(np.concatenate, zip(*parts, strict=True)))  # type: ignore[return-value]
        log_q = xp.where((self.log_z > -np.inf)[:, None], self.peaks.log_density(x[None]), -np.inf)
        peak, log_q = log_q.argmax(axis=0), log_q.max(axis=0)
        log_model = self.log_z[peak] + log_q
        outweighs = log_model > self.log_z_rest + self.rest.log_density(x)
        return peak, (log_q > rim(self.peaks)[peak]) | outweighs, log_model + math.log(_CAP)

    def log_weights(self, x: Array, height: Array, drawn_from: PyTree) -> tuple[Array, Array]:
        """Of draws from the peaks' densities: with the cap, and without."""
        xp, (peak, is_claimed, log_cap) = namespace(x), self.owned(x)
        log_q = log_cap - math.log(_CAP) - self.log_z[peak]
        height = xp.where(is_claimed & (peak == drawn_from), height, -np.inf)
        return xp.minimum(height, log_cap) - log_q, height - log_q

    def kept(self, x: Array, height: Array) -> Array:
        """The share of L π, whose logarithm is `height`, that no peak claims."""
        xp, (_, is_claimed, log_cap) = namespace(x), self.owned(x)
        return xp.where(is_claimed, -xp.expm1(xp.fmin(log_cap - height, 0)), 1)

    def kept_of(self, record: Record) -> PyTree:
        """The same for a record, of which the rows with no weight are left alone."""
        kept, rows = np.ones(len(record)), np.flatnonzero(record.weights > 0)
        x: PyTree = record.position[rows].T
        kept[rows] = self.kept(x, (record.log_likelihood + record.log_prior)[rows])
        return kept


def peaks_of(space: Product, centre: Array, offset: Array, root: Array) -> Density:
    """A Student-t for each of the Gaussians along the leading axis."""
    xp, dim = namespace(root), space.dim
    parts = 0 * root[:, 0, 0], centre, offset, root, xp.linalg.inv(root), xp.linalg.slogdet(root)[1]
    return Density(space, Components(*(x[:, None] for x in parts)), 2 * (dim + 3), DEFENSIVE_SHARE)


def taken(peaks: Density, rows: PyTree) -> Density:
    return replaced(peaks, components=jax.tree.map(lambda x: x[rows], peaks.components))


def rim(peaks: Density) -> Array:
    """ln q on the ellipsoid that holds all but about 1e-5 of each peak, were it Gaussian."""
    dim, log_determinant = peaks.space.dim, peaks.components.log_determinant[:, 0]
    radius2 = namespace(log_determinant).full_like(log_determinant, dim + 7 * math.sqrt(dim) + 12)
    return log_student(radius2, peaks.dof, dim) - log_determinant


def refitted(peaks: Density, x: Array, log_weights: Array) -> Density:
    """Moved towards each peak's own weighted draws, (peaks, size, n), as far as they can tell."""
    xp, space, dim = namespace(x), peaks.space, peaks.space.dim
    _, centre, offset, root, whiten, _ = (part[:, 0] for part in peaks.components)
    # The greatest weights are levelled, so a poor fit moves in stages (Koblents & Míguez 2015).
    level = xp.sort(log_weights, axis=1)[:, -max(int(x.shape[-1] ** 0.5), dim), None]
    weights = xp.nan_to_num(xp.exp(xp.minimum(log_weights - level, 0)))[:, None] + 1e-20
    weights /= weights.sum(axis=2, keepdims=True)
    size, eye = 1 / (weights**2).sum(axis=2, keepdims=True), np.eye(dim, dtype=x.dtype)[None]
    y = matmul(whiten, space.chart(centre, x)[0] - offset)
    mean = matmul(y, weights.mT)
    change = matmul((y - mean) * weights, (y - mean).mT) - eye
    # Each entry has a noise of 1 / size, and the change is shrunk by its share of noise.
    shrunk = [
        part * (1 - count / size / (part**2).sum((1, 2), keepdims=True)).clip(0)
        for part, count in (
            (mean, dim),
            (change * eye, 2 * dim),
            (change * (1 - eye) + 1e-20, dim * (dim - 1)),
        )
    ]
    turn = cholesky(eye + 0.9 * (shrunk[1] + shrunk[2]))
    turn = xp.where(xp.isfinite(turn).all(axis=(1, 2), keepdims=True), turn, eye)
    return peaks_of(space, centre, offset + matmul(root, shrunk[0]), matmul(root, turn))
