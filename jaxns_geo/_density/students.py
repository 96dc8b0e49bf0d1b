"""A heavy-tailed mixture on any product of spaces, which can be fitted, drawn and evaluated.

Each component is a Student-t in its own chart of the whole product. A chart is a bijection with
a known Jacobian, so the density is exact and normalised, has no seam, and holds correlations
between lines, angles, directions and rotations. Leading axes hold independent mixtures.
"""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._core import arrays, random
from .._core.arrays import lanes_of, matmul, namespace, rough_log, rough_logaddexp, sums, total
from .._core.compiled import compiled
from .._core.placement import is_for_device
from .._core.random import Key, Shape
from .._core.tree import PyTree, Tree, float_type, replaced, to_host
from ..spaces import Product, Space

# The defensive share of each component has this many degrees of freedom: its variance is infinite.
_DEFENSIVE_DOF, DEFENSIVE_SHARE = 2, 0.1
_LEAST_SHARE = 1e-12  # a component with less is empty, and takes the shape of all the points
_PSEUDO_POINTS = 4  # a small component's width leans on that of the others, as on this many points
_EVENNESS = 0.2  # the part of each component's share that goes by the root of its weight
_WORTH_COMPILING = 2**16  # coordinates, times components. NumPy fits fewer in some milliseconds.
_ROUNDS_A_CHART = 4  # charts cost more than the rest of a round, and their centres hardly move


class Components(NamedTuple):
    """Each field has the leading axes (..., components)."""

    log_share: Array
    centre: Array  # (size, 1): the origin of the chart
    offset: Array  # (dim, 1): the mean in the chart
    root: Array  # (dim, dim)
    whiten: Array  # (dim, dim)
    log_determinant: Array


class Students(Tree):
    """`dof` is even, or 0 for Gaussians."""

    static = ("space", "dof", "defensive")

    def __init__(self, space: Product, components: Components, dof: int, defensive: float) -> None:
        self.space, self.components, self.dof, self.defensive = space, components, dof, defensive

    def log_density(self, x: Array) -> Array:
        """(..., size, lanes) to (..., lanes)."""
        terms = self.log_terms(x)
        if terms.shape[-2] == 1:
            return terms[..., 0, :]
        top, shares = _relative(arrays.barrier(terms))
        return top[..., 0, :] + rough_log(total(shares, axis=-2)).astype(top.dtype)

    def log_terms(self, x: Array) -> Array:
        """Each component's term of the density, (..., components, lanes)."""
        return self._log_terms(*self.space.chart(self.components.centre, x[..., None, :, :]))

    def whitened(self, x: Array) -> Array:
        """(..., components, dim, lanes): in each component's chart, and in units of its widths."""
        parts = self.components
        flat = self.space.chart(parts.centre, x[..., None, :, :])[0]
        return _applied(parts.whiten, flat - parts.offset)

    def draw(self, key: Key, lanes: int, sets: int = 0) -> Array:
        """(..., size, lanes). One mixture can draw them in `sets` that are each evenly spread."""
        parts, dim, extra = self.components, self.space.dim, 1 + max(self.dof // 2, 1)
        xp, (*leading, count) = namespace(key), parts.log_share.shape
        if sets:
            u = random.lattices(key, 1 + dim + extra, sets, lanes // sets)
            noise, u = u[1 : 1 + dim], xp.concatenate([u[:1], u[1 + dim :]])[:, None]
        else:
            normals, uniforms = random.split(key, 2)
            noise = random.uniform(normals, (*leading, dim, lanes), np.float32)
            u = random.uniform(uniforms, (1 + extra, *leading, 1, lanes), np.float32)
        choice, tail, *radii = u
        halves = [-xp.log(u) for u in radii]
        usual = sum(halves) / len(halves) if self.dof else 1
        precision = xp.where(tail < self.defensive, halves[0], usual)
        noise = random.normal_quantile(noise) / xp.sqrt(precision)
        flat = parts.offset + _applied(parts.root, noise[..., None, :, :])
        if count == 1:
            return self.space.unchart(parts.centre[..., 0, :, :], flat[..., 0, :, :])
        upper = np.triu(np.ones((count, count), flat.dtype), 1)
        edges = matmul(xp.exp(parts.log_share), upper)[..., 1:, None]
        index = total((choice > edges).astype(np.int32), axis=-2)[..., None, None, :]
        clip = {} if xp is np else {"mode": "clip"}
        centre, flat = (
            xp.take_along_axis(x, index, axis=-3, **clip)[..., 0, :, :]
            for x in (parts.centre, flat)
        )
        return self.space.unchart(centre, flat)

    def blurred(self, widths: np.ndarray | float) -> "Students":
        """With these added in quadrature to every component's widths along the axes."""
        parts = self.components
        blur = (np.eye(self.space.dim) * widths**2).astype(parts.root.dtype)
        root: PyTree = np.linalg.cholesky(parts.root @ parts.root.mT + blur)
        whiten: PyTree = np.linalg.inv(root)
        parts = parts._replace(root=root, whiten=whiten, log_determinant=np.linalg.slogdet(root)[1])
        return replaced(self, components=parts)

    def _log_terms(self, flat: Array, log_jacobian: Array) -> Array:
        """The terms, from the points in each component's chart."""
        parts, dim = self.components, self.space.dim
        whitened = _applied(parts.whiten, flat - parts.offset)
        radius2 = total(whitened * whitened, axis=-2)
        # Single precision is ample for the sum of two tails, and much faster.
        radius2 = radius2.astype(np.float32) if self.defensive else radius2
        radial = log_student(radius2, self.dof, dim)
        if self.defensive:
            tail = log_student(radius2, _DEFENSIVE_DOF, dim) + math.log(self.defensive)
            radial = rough_logaddexp(radial + math.log1p(-self.defensive), tail)
        log_scale = (parts.log_share - parts.log_determinant)[..., None]
        return log_scale + radial.astype(flat.dtype) + log_jacobian


def _applied(matrices: Array, vectors: Array) -> Array:
    """NumPy is slow to multiply matrices of one entry."""
    return matrices * vectors if matrices.shape[-1] == 1 else matmul(matrices, vectors)


def log_student(radius2: Array, dof: int, dim: int) -> Array:
    if not dof:
        return -(radius2 + dim * math.log(math.tau)) / 2
    log_norm = math.lgamma((dof + dim) / 2) - math.lgamma(dof / 2)
    log_norm -= dim / 2 * math.log(dof * math.pi)
    return log_norm - (dof + dim) / 2 * rough_log(1 + radius2 / dof)


def _relative(log_terms: Array) -> tuple[Array, Array]:
    """The greatest of the components' terms, and each over that, in single precision."""
    xp = namespace(log_terms)
    top = xp.maximum(log_terms.max(axis=-2, keepdims=True), np.finfo(log_terms.dtype).min)
    return top, xp.exp((log_terms - top).astype(np.float32))


def fit_one(
    space: Product, x: Array, weights: Array, dof: int = 0, defensive: float = DEFENSIVE_SHARE
) -> tuple[Students, Array]:
    """One component for weighted points, (..., size, n), and its ln density at them."""
    _, weights, size = _normalised(weights[..., None, :])
    centre = _centres(space, space.embed(x), weights)
    flat, log_jacobian = space.chart(centre, x[..., None, :, :])
    parts = Components(
        0 * size, centre, *_moments(flat, weights, size, _grain(space, centre), None)[0]
    )
    density = Students(space, parts, dof, defensive)
    return density, density._log_terms(flat, log_jacobian)[..., 0, :]


def fit(
    key: Key,
    space: Product,
    x: Array,
    weights: Array,
    *,
    components: int,
    dof: int = 0,
    defensive: float = DEFENSIVE_SHARE,
    rounds: int = 8,
    is_even: bool = False,
    heights: Array | None = None,
) -> Students:
    """Fit weighted points, (..., size, n), by expectation–maximisation from k-means++ seeds.

    `is_even` says that the points fill a region evenly, as live points do. A component with few is
    then widened to the spacing of the others. With `heights`, the points' ln density, the seeds
    are spread in that too, so that a neck or a spike gets some.
    """
    settings = components, dof, defensive, rounds, is_even
    count = x.shape[-1]
    if components * x.size < _WORTH_COMPILING or not is_for_device((key, x, weights)):
        return _fit(key, space, x, weights, heights, *settings)
    # Points of no weight fill it up to a power of two, so that few sizes are compiled.
    lanes = 1 << (count - 1).bit_length()
    x, weights, heights = jax.tree.map(lambda a: lanes_of(a, 0, lanes), (x, weights, heights))
    weights = np.where(np.arange(lanes) < count, weights, 0)  # type: ignore[assignment]
    return to_host(_compiled_fit(key, space, x, weights, heights, *settings))


def _fit(
    key: Key,
    space: Product,
    x: Array,
    weights: Array,
    heights: Array | None,
    components: int,
    dof: int,
    defensive: float,
    rounds: int,
    is_even: bool,
) -> Students:
    xp, embedded = namespace(key, x, weights), space.embed(x)
    weights = (weights / weights.sum(axis=-1, keepdims=True)).astype(x.dtype)[..., None, :]
    inner = min(rounds, _ROUNDS_A_CHART)
    State = tuple[Students, Array, Array]  # with the membership, and the spacing

    def in_one_chart(outer: Array, state: State) -> State:
        centre = _centres(space, embedded, _normalised(weights * state[1])[1])
        flat, log_jacobian = space.chart(centre, x[..., None, :, :])

        def improve(index: Array, state: State) -> State:
            density, membership, spacing = state
            share, own, size = _normalised(weights * membership)
            inputs = flat, own, size, _grain(space, centre), spacing if is_even else None
            moments, log_spacing = _moments(*inputs)
            density = replaced(density, components=Components(xp.log(share), centre, *moments))

            def responsibilities() -> Array:
                terms = _relative(density._log_terms(flat, log_jacobian))[1]
                return (terms / (terms.sum(axis=-2, keepdims=True) + 1e-30)).astype(x.dtype)

            is_last = outer * inner + index == rounds - 1
            membership = arrays.cond(is_last, lambda: membership, responsibilities)
            return density, membership, _spacing(share, log_spacing)

        return arrays.fori_loop(xp, inner, improve, state)

    empty = blank(space, (*x.shape[:-2], components), dof, defensive)
    seeds = _seed(key, space, embedded, weights, components, heights)
    start = empty, seeds, empty.components.offset[..., :1, :, 0]
    density = arrays.fori_loop(xp, rounds // inner, in_one_chart, start)[0]
    # Light components are drawn more often than they weigh, so that light modes are kept alive.
    share = xp.exp(density.components.log_share)
    even = xp.sqrt(share) / xp.sqrt(share).sum(axis=-1, keepdims=True)
    share = (1 - _EVENNESS) * share + _EVENNESS * even
    log_share = xp.log(share / share.sum(axis=-1, keepdims=True))
    return replaced(density, components=density.components._replace(log_share=log_share))


_compiled_fit = compiled(_fit, "space", "components", "dof", "defensive", "rounds", "is_even")


def blank(space: Product, shape: Shape, dof: int, defensive: float = DEFENSIVE_SHARE) -> Students:
    """Zeros in the shape of a fit. `shape` is the leading axes and the number of components."""
    dim = space.dim
    tails = (), (space.size, 1), (dim, 1), (dim, dim), (dim, dim), ()
    parts = Components._make(np.zeros(shape + tail, float_type()) for tail in tails)
    return Students(space, parts, dof, defensive)


def _normalised(weights: Array) -> tuple[Array, Array, Array]:
    """Each component's share, its weights scaled to sum to one, and their effective number."""
    xp, n = namespace(weights), weights.shape[-1]
    share, squares = sums(weights, weights**2)
    is_empty = share < _LEAST_SHARE
    scaled = weights * xp.where(is_empty, 0, 1 / share)[..., None] + (is_empty / n)[..., None]
    return share, scaled.astype(weights.dtype), xp.where(is_empty, n, share**2 / squares)


def _centres(space: Product, embedded: Array, weights: Array) -> Array:
    return space.unembed(matmul(embedded, weights.mT)).mT[..., None]


def _grain(space: Product, centre: Array) -> Array:
    """The finest step along each axis of a chart that rounding keeps, over the precision.

    A narrower component would draw one point again and again, and have the wrong density there.
    """
    xp = namespace(centre)

    def of(factor: Space, x: Array) -> Array:
        if factor.width == factor.dim:
            return abs(x)
        return xp.repeat(abs(x).max(axis=-2, keepdims=True), factor.dim, axis=-2)

    return space._map(of, space._split(centre))


def _spacing(share: Array, log_spacing: Array) -> Array:
    """The room that each point has: the geometric mean over the components that can tell."""
    xp = namespace(share)
    is_known = xp.isfinite(log_spacing)
    say = xp.where(is_known, share[..., None], 0)
    log_sum = (say * xp.where(is_known, log_spacing, 0)).sum(axis=-2, keepdims=True)
    say = say.sum(axis=-2, keepdims=True)
    return xp.where(say > 0, xp.exp(log_sum / say), 0)


def _seed(
    key: Key, space: Product, embedded: Array, weights: Array, count: int, heights: Array | None
) -> Array:
    """Each point's membership, (..., count, n), of seeds that are spread out among the points."""
    xp = namespace(key, embedded)
    centred = embedded - matmul(embedded, weights.mT)
    blocks = space.block_of("embedded_width")
    spread = xp.where(blocks[:, None] == blocks[None], matmul(abs(centred), weights.mT).mT, 0)
    scaled = centred / (spread.max(axis=-1, keepdims=True) + np.finfo(spread.dtype).tiny)
    if heights is not None:
        scaled = xp.concatenate([scaled, heights[None].astype(scaled.dtype)])

    def add(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        gap2, nearest = state
        race = 1e-9 - random.log_uniform(random.fold(key, index), weights.shape)
        chance = arrays.barrier(weights * xp.minimum(gap2, 1e4) ** 2 / race)
        seed = xp.take_along_axis(scaled, chance.argmax(axis=-1, keepdims=True), axis=-1)
        to_seed = total((scaled - seed) ** 2, axis=-2)[..., None, :]
        return xp.minimum(gap2, to_seed), xp.where(to_seed < gap2, index, nearest)

    start = xp.full_like(weights, np.inf), xp.zeros(weights.shape, np.int32)
    nearest = arrays.fori_loop(xp, count, add, start)[1]
    return (nearest == np.arange(count)[:, None]).astype(weights.dtype)


def _moments(
    flat: Array, weights: Array, size: Array, grain: Array, spacing: Array | None
) -> tuple[tuple[Array, ...], Array]:
    """The mean, a root of the covariance, its inverse and its log determinant; and ln spacing.

    The weights sum to one, and `size` is their effective number.
    """
    xp, dim, precision = namespace(flat, weights), flat.shape[-2], np.finfo(flat.dtype)
    size, eye = size[..., None], np.eye(dim, dtype=flat.dtype)
    offset = matmul(flat, weights[..., None])
    centred = flat - offset
    # Scaling comes before squaring, which would underflow for parameters like 1e-23 in float32.
    floor = 4 * precision.eps * (abs(offset) + grain) + precision.tiny * 1e3
    scale = matmul(abs(centred), weights[..., None]) + floor
    centred *= 1 / scale
    covariance, scale = matmul(centred * weights[..., None, :], centred.mT), scale[..., 0]
    variance = _diagonal(covariance)
    deviation = xp.sqrt(xp.maximum(variance, 0.25))
    correlation = (1 - eye) * covariance / (deviation[..., None] * deviation[..., None, :])

    # Shrink correlations that are mostly noise (Ledoit & Wolf 2004), but never blur a thin ridge.
    least = 8 * dim * precision.eps
    root = arrays.cholesky(eye + (1 - least) * correlation)
    thinnest = _diagonal(root).min(axis=-1, keepdims=True) ** 2
    noise = dim * (dim - 1) / size / ((correlation**2).sum((-2, -1))[..., None] + precision.eps)
    shrinkage = xp.minimum(noise, 1) * xp.where(thinnest > 0, xp.minimum(2 * thinnest, 1), 0)
    shrinkage = xp.where(size > 2 * (dim + 1), xp.maximum(shrinkage, least), 1)
    root = arrays.cholesky(eye + (1 - shrinkage[..., None]) * correlation)
    root = xp.where(xp.isfinite(root).all(axis=(-2, -1), keepdims=True), root, eye)

    # Fresh points lie farther out than the ones that were fitted.
    scale = scale * deviation * xp.sqrt(1 + (2 + (1 - shrinkage) * dim) / size)
    has_width = (size > 2.5) & (variance > 0.25)  # copies of one point have none
    log_spacing = xp.where(has_width, xp.log(scale) - xp.log(size) / dim, np.nan)
    if spacing is not None:
        # A few points can be close by chance. Chains would then leave their mode, and none enter.
        padded = size + _PSEUDO_POINTS
        expected = spacing * padded ** (1 / dim) * xp.sqrt(_PSEUDO_POINTS / (padded - 1))
        scale = xp.where(size > _PSEUDO_POINTS * (dim + 1), scale, xp.hypot(scale, expected))
    whiten = arrays.invert_lower(root) / scale[..., None, :]
    log_determinant = xp.log(scale * _diagonal(root)).sum(axis=-1)
    return (offset, scale[..., None] * root, whiten, log_determinant), log_spacing


def _diagonal(matrices: Array) -> Array:
    return matrices.diagonal(axis1=-2, axis2=-1)
