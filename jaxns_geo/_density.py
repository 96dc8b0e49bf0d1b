"""A heavy-tailed mixture on any product of spaces, which can be fitted, drawn and evaluated.

Each component is a Student-t in its own chart of the whole product. A chart is a bijection with
a known Jacobian, so the density is exact and normalised, has no seam, and holds correlations
between lines, angles, directions and rotations.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from . import _random
from ._arithmetic import matmul, rough_log, rough_logaddexp, sums, total
from ._random import Stream, fold
from ._spaces import Product
from ._tree import Tree

# The defensive share of each component has this many degrees of freedom: its variance is infinite.
_DEFENSIVE_DOF, _DEFENSIVE_SHARE = 2, 0.1
_LEAST_SHARE = 1e-12  # a component with less is empty, and takes the shape of all the points
_BORROWED = 4  # a small component's width leans on that of the others, as on this many more points


class _Component(NamedTuple):
    log_share: Array
    centre: Array  # (size, 1): the origin of the chart
    offset: Array  # (dim, 1): the mean in the chart
    root: Array  # (dim, dim)
    whiten: Array  # (dim, dim)
    log_determinant: Array
    log_spacing: Array  # (dim,): the width of the room that each point has; NaN if unknown


class Density(Tree):
    """`components` is stacked along a leading axis. `dof` is even, or 0 for Gaussians.

    Only the first `count` components are in use. It may be traced: the work follows it.
    """

    _static = ("space", "dof", "defensive")

    def __init__(
        self, space: Product, components: _Component, dof: int, defensive: float, count: Any = None
    ) -> None:
        self.space, self.components, self.dof, self.defensive = space, components, dof, defensive
        self.count = count

    def log_density(self, x: Array) -> Array:
        """(size, lanes) to (lanes,)."""

        def add(part: _Component, log_sum: Array) -> Array:
            return rough_logaddexp(log_sum, self._log_term(part, *self.space.chart(part.centre, x)))

        return self._over_components(add, jnp.full_like(x[0], -jnp.inf))

    def draw(self, stream: Stream, lanes: int) -> Array:
        """(size, lanes)."""
        normals, radii, tails, choices = _random.split(stream, 4)
        halves = -jnp.log(_random.uniform(radii, (max(self.dof // 2, 1), lanes), jnp.float32))
        defended = _random.uniform(tails, (lanes,)) < self.defensive
        precision = jnp.where(defended, halves[0], jnp.mean(halves, axis=0) if self.dof else 1)
        noise = _random.normal(normals, (self.space.dim, lanes)) * lax.rsqrt(precision)[None]

        def place(part: _Component, state: tuple[Array, Array, Array]) -> tuple[Array, ...]:
            centre, flat, level = state
            centre = jnp.where(level[None] > 0, part.centre, centre)
            flat = jnp.where(level[None] > 0, part.offset + matmul(part.root, noise), flat)
            return centre, flat, level - jnp.exp(part.log_share)

        blank = jnp.zeros((self.space.size, lanes), noise.dtype)
        start = blank, noise, _random.uniform(choices, (lanes,))
        return self.space.unchart(*self._over_components(place, start)[:2])

    def _over_components(self, fn: Callable[[_Component, Any], Any], state: Any) -> Any:
        def visit(index: Any, state: Any) -> Any:
            return fn(jax.tree.map(lambda x: jnp.asarray(x)[index], self.components), state)

        count = len(self.components.log_share) if self.count is None else self.count
        if isinstance(count, int) and count == 1:
            return visit(0, state)
        return lax.fori_loop(0, count, visit, state)

    def _log_term(self, part: _Component, flat: Array, log_jacobian: Array) -> Array:
        radius2 = total(matmul(part.whiten, flat - part.offset) ** 2)
        radial = _log_student(radius2, self.dof, self.space.dim)
        if self.defensive:
            tail = _log_student(radius2, _DEFENSIVE_DOF, self.space.dim) + math.log(self.defensive)
            radial = rough_logaddexp(radial + math.log1p(-self.defensive), tail)
        return part.log_share - part.log_determinant + radial + log_jacobian


def _log_student(radius2: Array, dof: int, dim: int) -> Array:
    if not dof:
        return -(radius2 + dim * math.log(math.tau)) / 2
    log_norm = math.lgamma((dof + dim) / 2) - math.lgamma(dof / 2)
    log_norm -= dim / 2 * math.log(dof * math.pi)
    return log_norm - (dof + dim) / 2 * rough_log(1 + radius2 / dof)


def fit(
    stream: Stream,
    space: Product,
    x: Array,
    weights: Array,
    *,
    components: int,
    dof: int = 0,
    defensive: float = _DEFENSIVE_SHARE,
    rounds: int = 8,
    needs_more: Callable[[Array], Array] | None = None,
) -> Density:
    """Fit weighted points, (size, n), by expectation–maximisation from k-means++ seeds.

    If given, `needs_more(ln density at the points)` judges a fit of one component first, and the
    work of fitting and using the others is done only if it says so. The points must then fill a
    region evenly, as live points do, and a component with few is widened to the others' spacing.
    """
    embedded, weights = space.embed(x), weights / jnp.sum(weights)
    law = Density(space, None, dof, defensive)  # type: ignore[arg-type]

    @jax.jit  # traced once, for its shapes and for the loop
    def fit_one(weights: Array, spacing: Array | None = None) -> tuple[_Component, Array]:
        share, squares = sums(weights, weights**2)
        is_empty = share < _LEAST_SHARE
        size = jnp.where(is_empty, len(weights), share**2 / squares)
        weights = jnp.where(is_empty, 1 / len(weights), weights / share)
        centre = space.unembed(matmul(embedded, weights[:, None]))
        flat, log_jacobian = space.chart(centre, x)
        part = _Component(jnp.log(share), centre, *_moments(flat, weights, size, spacing))
        return part, law._log_term(part, flat, log_jacobian)

    if components == 1:
        part = fit_one(weights)[0]
        return Density(space, jax.tree.map(lambda leaf: leaf[None], part), dof, defensive)

    def improve(state: _Progress) -> _Progress:
        def update(index: Any, fitted: tuple[_Component, Array]) -> Any:
            new = fit_one(weights * membership[index], spacing)
            return jax.tree.map(lambda old, x: _with_row(old, index, x), fitted, new)

        # The first round fits one component, and the second starts from the seeds.
        count = jnp.where(state.round == 0, 1, components)
        membership = lax.cond(
            state.round == 1,
            lambda: _seed(stream, space, embedded, weights, components),
            lambda: _responsibilities(state.log_terms),
        )
        spacing = jnp.where(state.round > 1, _spacing(state.parts), 0) if needs_more else None
        parts, log_terms = lax.fori_loop(0, count, update, (state.parts, state.log_terms))
        is_done = state.round >= rounds
        if needs_more:
            is_done |= (state.round == 0) & ~needs_more(log_terms[0])
        return _Progress(state.round + 1, count, is_done, parts, log_terms)

    shapes = jax.eval_shape(fit_one, weights, x[: space.dim, 0] if needs_more else None)
    parts, blank = jax.tree.map(lambda s: jnp.zeros((components, *s.shape), s.dtype), shapes)
    parts = parts._replace(log_share=parts.log_share - jnp.inf)
    log_terms = (blank - jnp.inf).at[0].set(0)
    start = _Progress(jnp.int32(not needs_more), jnp.array(1), jnp.array(False), parts, log_terms)
    _, count, _, parts, _ = lax.while_loop(lambda state: ~state.is_done, improve, start)
    # Light components are drawn more often than they weigh, so that light modes are kept alive.
    share = jnp.exp(parts.log_share)
    share = 0.8 * share + 0.2 * jnp.sqrt(share) / jnp.sum(jnp.sqrt(share))
    parts = parts._replace(log_share=jnp.log(share / jnp.sum(share)))
    return Density(space, parts, dof, defensive, count if needs_more else None)


def _spacing(parts: _Component) -> Array:
    """The geometric mean over the components that can tell."""
    is_known = jnp.isfinite(parts.log_spacing)
    share = jnp.where(is_known, jnp.exp(parts.log_share)[:, None], 0)
    log_sum = total(share * jnp.where(is_known, parts.log_spacing, 0))
    return jnp.nan_to_num(jnp.exp(log_sum / total(share)))


def _with_row(stack: Array, index: Array, row: Array) -> Array:
    """`stack.at[index].set(row)`, which would be a scatter of several kernels."""
    return jnp.where(lax.broadcasted_iota(index.dtype, stack.shape, 0) == index, row[None], stack)


def _responsibilities(log_terms: Array) -> Array:
    terms = jnp.exp((log_terms - jnp.max(log_terms, axis=0, keepdims=True)).astype(jnp.float32))
    return (terms / jnp.sum(terms, axis=0, keepdims=True)).astype(log_terms.dtype)


class _Progress(NamedTuple):
    round: Array
    used: Array  # components
    is_done: Array
    parts: _Component
    log_terms: Array  # (components, n)


def _seed(stream: Stream, space: Product, embedded: Array, weights: Array, count: int) -> Array:
    """Each point's membership, (count, n), of seeds that are spread out among the points."""
    centred = embedded - matmul(embedded, weights[:, None])
    blocks = space.block_of("embedded_width")
    spread = matmul(jnp.abs(centred), weights)
    spread = jnp.max(jnp.where(blocks[:, None] == blocks[None], spread[None], 0), axis=1)
    scaled = centred / (spread[:, None] + jnp.finfo(spread.dtype).tiny)

    def add(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        gap2, nearest = state
        race = -_random.log_uniform(fold(stream, index), weights.shape) + 1e-9
        chance = weights * jnp.minimum(gap2, 1e4) ** 2 / race
        seed = scaled[:, jnp.argmax(lax.optimization_barrier(chance))]
        to_seed = total((scaled - seed[:, None]) ** 2)
        return jnp.minimum(gap2, to_seed), jnp.where(to_seed < gap2, index, nearest)

    start = jnp.full_like(weights, jnp.inf), jnp.zeros(weights.shape, int)
    return jax.nn.one_hot(lax.fori_loop(0, count, add, start)[1], count, axis=0, dtype=spread.dtype)


def _moments(flat: Array, weights: Array, size: Array, spacing: Array | None) -> tuple[Array, ...]:
    """The mean, a root of the covariance, its inverse, its log determinant and the log spacing.

    The weights sum to one, and `size` is their effective number.
    """
    dim, precision = len(flat), jnp.finfo(flat.dtype)
    offset = matmul(flat, weights[:, None])
    centred = flat - offset
    # Scaling comes before squaring, which would underflow for parameters like 1e-23 in float32.
    floor = 4 * precision.eps * jnp.abs(offset[:, 0]) + precision.tiny * 1e3
    scale = matmul(jnp.abs(centred), weights) + floor
    scaled = centred / scale[:, None] * jnp.sqrt(weights)[None]
    covariance = matmul(scaled, scaled.T)
    deviation = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance), 0.25))
    eye = jnp.eye(dim, dtype=flat.dtype)
    correlation = (1 - eye) * covariance / jnp.outer(deviation, deviation)

    # Shrink correlations that are mostly noise (Ledoit & Wolf 2004), but never blur a thin ridge.
    least = 8 * dim * precision.eps
    thinnest = jnp.min(jnp.diagonal(jnp.linalg.cholesky(eye + (1 - least) * correlation))) ** 2
    noise = dim * (dim - 1) / size / (jnp.sum(correlation**2) + precision.eps)
    shrinkage = jnp.minimum(noise, 1) * jnp.minimum(jnp.nan_to_num(2 * thinnest), 1)
    shrinkage = jnp.where(size > 2 * (dim + 1), jnp.maximum(shrinkage, least), 1)
    root = jnp.linalg.cholesky(eye + (1 - shrinkage) * correlation)
    root = jnp.where(jnp.all(jnp.isfinite(root)), root, eye)

    # Fresh points lie farther out than the ones that were fitted.
    scale *= deviation * jnp.sqrt(1 + (2 + (1 - shrinkage) * dim) / size)
    has_width = (size > 2.5) & (jnp.diagonal(covariance) > 0.25)  # copies of one point have none
    log_spacing = jnp.where(has_width, jnp.log(scale) - jnp.log(size) / dim, jnp.nan)
    if spacing is not None:
        # A few points can be close by chance. Chains would then leave their mode, and none enter.
        padded = size + _BORROWED
        expected = spacing * padded ** (1 / dim) * jnp.sqrt(_BORROWED / (padded - 1))
        scale = jnp.where(size > _BORROWED * (dim + 1), scale, jnp.hypot(scale, expected))
    whiten = solve_triangular(root, eye, lower=True) / scale[None]
    log_determinant = jnp.sum(jnp.log(scale * jnp.diagonal(root)))
    return offset, scale[:, None] * root, whiten, log_determinant, log_spacing
