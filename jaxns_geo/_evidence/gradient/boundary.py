"""The part of the gradient of ln Z that comes from a cut which moves.

Automatic differentiation can't see it. Where a gap c(x, θ) is zero on the cut, it is the integral
of δ(c) ∂c/∂θ (p₊ − p₋) over x, with p the posterior on each side. That is measured along a step
from each sample, as in Chen's (1994) estimate of a marginal density.
"""

import functools
from collections.abc import Callable, Sequence
from itertools import compress

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from ..._core.tree import PyTree
from . import cuts
from .jumps import has_jump
from .steps import FALL, HALVINGS, Samples, Surface, steps, with_moving

Along = Callable[[Array], Array]  # from shares of the steps, to points or to values at them

_STOPS = 16  # on the way to a step's first cut
_MARGIN, _SLOPE_STEP = 2.0**-13, 2.0**-8  # shares of a step: to be clear of a cut, and for a slope
_DOUBLINGS = 11  # of the window before a cut
_DIRECTIONS = 4  # that share out a cut, so that a grazing one gets no great weight


def watched(
    surface: Surface, samples: Samples, constants: Sequence[PyTree], order: int = 1
) -> tuple[list[PyTree], Array, Array]:
    """The program's constants; zero, with the boundary term as its derivative; and a flag.

    The flag is 1 if a derivative is being taken that would lack some other term.
    """
    zero = jnp.zeros((), samples.position.dtype)

    @jax.custom_jvp
    def same(samples: Samples, values: list[PyTree]) -> tuple[list[PyTree], Array, Array]:
        nothing = jnp.zeros((), samples.position.dtype)
        return values, nothing, nothing

    def rule(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        (samples, values), changes = primals, tangents[1]
        moving = [not isinstance(change, SymbolicZero) for change in changes]
        values, _, is_refused = watched(surface, samples, values, order + 1)
        found, held = cuts.branches(surface.program, moving), lax.stop_gradient(values)
        term = nothing = jnp.zeros((), samples.position.dtype)
        if order == 1 and found.has_cuts:
            term = _boundary_term(surface, samples, moving, held, changes)
        if found.has_other_jumps or (order > 1 and any(found)):
            is_refused = jnp.maximum(is_refused, has_jump(surface, samples, moving, held, order))
        return (values, nothing, is_refused), (list(changes), term, nothing)

    same.defjvp(rule, symbolic_zeros=True)
    return same(samples, list(constants)) if constants else ([], zero, zero)


def _boundary_term(
    surface: Surface, samples: Samples, moving: list[bool], held: list, changes: Sequence[PyTree]
) -> Array:
    x, weights, key = samples
    move = steps(surface.space, key, x, weights)
    gaps = functools.partial(surface.gaps, moving, held)

    def one_way(sign: Array) -> tuple[Array, Array, Array]:
        """Where each step meets its first cut, which that is, and what its ∂c/∂θ counts for."""

        def along(share: Array) -> Array:
            return move(x, sign * share)

        sides = gaps(x) > 0

        def has_crossed(share: Array) -> Array:
            return (gaps(along(share)) > 0) != sides

        place, is_met = _first(lambda share: has_crossed(share).any(axis=1), weights)
        cut = jnp.argmax(has_crossed(place + _MARGIN), axis=1)[:, None]
        point = jnp.where(is_met[None], along(place), x)

        def slope(roll: Array) -> Array:
            ends = lax.map(
                lambda end: gaps(move(point, end + 0 * place, roll)),
                jnp.array([1, -1], x.dtype) * _SLOPE_STEP,
            )
            return jnp.take_along_axis(ends[0] - ends[1], cut, axis=1)[:, 0] / (2 * _SLOPE_STEP)

        slopes = lax.map(slope, jnp.arange(_DIRECTIONS))
        density = _density(
            lambda share: surface.heights(held, along(share)),
            lambda share: ~has_crossed(share).any(axis=1),
            place,
            is_met,
        )
        side = jnp.where(jnp.take_along_axis(sides, cut, axis=1)[:, 0], 1, -1)
        factor = side * weights * density * abs(slopes[0]) / jnp.mean(slopes**2, axis=0)
        return point, cut, jnp.where(is_met & jnp.isfinite(factor), factor, 0)

    points, cut, factors = lax.stop_gradient(lax.map(one_way, jnp.array([1, -1], x.dtype)))

    def moved_gaps(*free: PyTree) -> Array:
        constants = with_moving(held, moving, free)
        each = surface.gaps(moving, constants, jnp.concatenate([*points], axis=1))
        return jnp.take_along_axis(each, cut.reshape(-1, 1), axis=1)[:, 0]

    values, tangents = (list(compress(each, moving)) for each in (held, changes))
    shifts = jax.jvp(moved_gaps, values, tangents)[1]
    return jnp.sum(jnp.where(factors.ravel() != 0, shifts, 0) * factors.ravel())


def _first(has_crossed: Along, like: Array) -> tuple[Array, Array]:
    """The least share of each step at which that holds, and whether there is one."""

    def narrow(turn: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        near, far = bracket
        share = jnp.where(turn < _STOPS, jnp.minimum(near + 1 / _STOPS, far), (near + far) / 2)
        is_beyond = has_crossed(share)
        return jnp.where(is_beyond, near, share), jnp.where(is_beyond, share, far)

    near, far = lax.fori_loop(0, _STOPS + HALVINGS, narrow, (0 * like, 0 * like + 2))
    return (near + far) / 2, far <= 1


def _density(heights: Along, is_near: Along, place: Array, is_met: Array) -> Array:
    """Each sample's part of the density on its side of the cut, times the jump's share of that.

    Only samples within a window before the cut count. It is as long as the density allows, and
    depends on the cut alone, so the mean is exact however narrow the posterior is there.
    """

    def widen(state: tuple) -> tuple:
        turn, seen, window, is_open = state
        wider = jnp.minimum(2 * window, 1)
        fixed = jnp.stack([0 * place, place - _MARGIN, place + _MARGIN])
        share = jnp.where(turn < 3, fixed[jnp.minimum(turn, 2)], place - wider)
        height = heights(share)
        seen = jnp.where((jnp.arange(3) == turn)[:, None], height[None], seen)
        is_open &= (turn < 3) | (is_near(share) & (height > seen[1] - FALL))
        return turn + 1, seen, jnp.where(is_open & (turn >= 3), wider, window), is_open

    unseen = jnp.zeros((3, len(place)), place.dtype)  # ln p at the sample, and on each side
    start = jnp.int32(0), unseen, jnp.full_like(place, 2.0**-_DOUBLINGS), is_met
    _, (own, near, far), window, _ = lax.while_loop(
        lambda state: (state[0] < 3 + _DOUBLINGS) & state[3].any(), widen, start
    )
    return jnp.where(place < window, jnp.exp(near - own) / window * jnp.tanh((near - far) / 2), 0)
