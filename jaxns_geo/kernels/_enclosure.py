"""Ellipsoids round clusters of points, enlarged to hold the points that have not been seen."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.scipy.special import logsumexp

from .._core import random
from .._core.arrays import matmul, total
from .._core.random import Key, fold
from ..spaces import Product

# Set by counting the fresh points that escape from balls, boxes, rings and exponential tails.
_TAIL = 0.75  # the share of its reach beyond a uniform ellipsoid's that a cluster gets again
_CENTRE_ERROR = 0.6  # of one point's distance from its mode's centre, in radii
_SMALL_CLUSTER = 2.0  # a cluster of n points gets 1 + this / √n times the volume
_UNSEEN = 2  # a cluster may well have room for this many more points than it has


class Ellipses(NamedTuple):
    """A union of ellipsoids, one to a row. Rows in use come first; the others have no volume."""

    centre: Array  # (rows, size)
    root: Array  # (rows, size, size): from the unit ball
    whiten: Array  # (rows, size, size): to the unit ball
    log_volume: Array  # (rows,)

    @property
    def log_total(self) -> Array:
        return logsumexp(self.log_volume)

    def offsets(self, key: Key, lanes: int) -> tuple[Array, Array]:
        shares = jnp.exp(self.log_volume - jnp.max(self.log_volume))
        row = random.categorical(fold(key, 0), (lanes,), shares)
        ball = unit_ball(fold(key, 1), self.centre.shape[1], lanes)
        return self.centre[row].T, _apply(self.root[row], ball)

    def holds(self, space: Product, row: Array, x: Array) -> Array:
        offset = space.difference(x, self.centre[row][:, None])
        return total(matmul(self.whiten[row], offset) ** 2) <= 1

    def cover(self, space: Product, x: Array) -> Array:
        def add(row: Array, cover: Array) -> Array:
            return cover + self.holds(space, row, x).astype(cover.dtype)

        used = jnp.sum(self.log_volume > -jnp.inf, dtype=jnp.int32)
        return lax.fori_loop(jnp.int32(0), used, add, jnp.zeros(x.shape[1], jnp.int32))


class Clusters(NamedTuple):
    """What `enclose` learns besides the ellipsoids. Lengths are in units of `scale`."""

    offset: Array  # (size, points): from the cluster's centre
    white: Array  # (size, points): the same, with the cluster's covariance taken out
    shape: Array  # (rows, size, size): the covariance, scaled to a determinant of 1
    log_slack: Array  # (rows,): the volume that just holds the points over what they should fill


def unit_ball(key: Key, dim: int, lanes: int) -> Array:
    direction = random.normal(fold(key, 0), (dim, lanes))
    radius = jnp.exp(jnp.log(random.uniform(fold(key, 1), (lanes,))) / dim)
    return direction * (radius * lax.rsqrt(total(direction**2)))[None]


def log_unit_ball(dim: int) -> float:
    return dim / 2 * math.log(math.pi) - math.lgamma(dim / 2 + 1)


def axis_scale(space: Product, x: Array) -> Array:
    """A length for each axis, (size,). Dividing by it keeps squares within float32's range."""
    spread = jnp.mean(jnp.abs(space.difference(x, x[:, :1])), axis=1)
    precision = jnp.finfo(x.dtype)
    return spread + precision.eps * jnp.abs(x[:, 0]) + 1e3 * precision.tiny


def factorise(covariance: Array) -> tuple[Array, Array, Array]:
    """A root of (..., size, size), its inverse and its log determinant, whatever the rounding."""
    size, precision = covariance.shape[-1], jnp.finfo(covariance.dtype)
    eye = jnp.broadcast_to(jnp.eye(size, dtype=covariance.dtype), covariance.shape)
    root = jnp.linalg.cholesky(
        covariance + eye * (16 * size * precision.eps * covariance + precision.eps**2)
    )
    log_determinant = jnp.sum(jnp.log(jnp.diagonal(root, axis1=-2, axis2=-1)), axis=-1)
    return root, solve_triangular(root, eye, lower=True), log_determinant


def enclose(
    space: Product,
    x: Array,
    log_cell: Array,
    label: Array,
    rows: int,
    scale: Array,
    usual_shape: Array,
    enlargement: float,
) -> tuple[Ellipses, Clusters]:
    """One ellipsoid for each label below `rows`. Each point stands for a volume exp(`log_cell`).

    An ellipsoid would hold each of its points even if that point had been left out of the fit.
    A cluster too small to show its own shape leans on `usual_shape`. As in Feroz & Hobson (2008,
    section 5.1.2), the fewer the points, the more it is enlarged.
    """
    dim = len(x)
    member = jax.nn.one_hot(label, rows, dtype=x.dtype)
    population = jnp.sum(member, axis=0)
    n = jnp.maximum(population, 1)
    average = member / n[None]
    rough = space.unembed(matmul(space.embed(x), average))
    centre = space.project(rough + matmul(space.difference(x, rough[:, label]), average))
    offset = space.difference(x, centre[:, label]) / scale[:, None]

    log_unit = log_unit_ball(dim) + jnp.sum(jnp.log(scale))
    log_filled = jnp.log(n + _UNSEEN) + matmul(log_cell, average) - log_unit
    variance = jnp.exp(jnp.minimum(2 / dim * log_filled, 10)) / (dim + 2)
    pseudo = (dim + 1) * jnp.minimum(2 * (dim + 1) / n, 1) ** 2  # in points' worth
    scatter = matmul((offset[:, None] * offset[None]).reshape(dim * dim, -1), member)
    scatter = scatter.T.reshape(rows, dim, dim) + _times(pseudo * variance, usual_shape[None])
    covariance = _times(1 / (n + pseudo), scatter)
    root, whiten, log_determinant = factorise(covariance)
    white = _apply(whiten[label], offset)
    reach2 = jnp.max(member * total(white**2)[:, None], axis=0)

    # Leaving a point out is a rank-one change (Sherman & Morrison 1950).
    lever = n / jnp.maximum(n - 1, 1)
    rest = jnp.maximum(1 - lever * reach2 / (n + pseudo), 1 / (n + 1))
    left_out, uniform = lever * jnp.sqrt(reach2 / rest), math.sqrt(dim + 2)
    radius = left_out + _TAIL / math.sqrt(dim) * jnp.maximum(left_out - uniform, 0)
    radius = jnp.maximum(radius, uniform * (1 + _CENTRE_ERROR * lax.rsqrt(n)))
    radius *= (enlargement * (1 + _SMALL_CLUSTER * lax.rsqrt(n))) ** (1 / dim)

    ellipses = Ellipses(
        centre.T,
        _times(radius, root) * scale[None, :, None],
        _times(1 / radius, whiten) / scale[None, None],
        jnp.where(population > 0, log_unit + log_determinant + dim * jnp.log(radius), -jnp.inf),
    )
    shape = _times(jnp.exp(-2 / dim * log_determinant), covariance)
    log_slack = log_determinant + dim / 2 * jnp.log(reach2) - log_filled
    return ellipses, Clusters(offset, white, shape, log_slack)


def _times(factors: Array, matrices: Array) -> Array:
    return factors[:, None, None] * matrices


def _apply(matrices: Array, vectors: Array) -> Array:
    """Each lane's own matrix, (lanes, size, size), times its vector, (size, lanes)."""
    return total(matrices * vectors.T[:, None], axis=2).T
