"""The part of the gradient of ln Z that comes from a jump of the model which moves.

Automatic differentiation can't see it. For a cut, where a gap c(x, θ) is zero, it is the integral
of δ(c) ∂c/∂θ (p₊ − p₋) over x, with p the posterior on each side. That is measured along a step
from each sample, as in Chen's (1994) estimate of a marginal density. Any other jump is looked for
along the same steps, and if one is found the derivative is refused.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from .. import _random
from .._arrays import argsort
from .._model.batching import Batching
from .._model.jaxprs import Jaxpr
from .._random import Key, fold
from .._record import resample
from .._tree import PyTree
from ..spaces import Product
from . import cuts

Along = Callable[[Array], Array]  # from shares of the steps, to points or to values at them

_STOPS, _HALVINGS = 16, 14  # on the way to a step's first cut, and then to its place
_MARGIN, _SLOPE_STEP = 2.0**-13, 2.0**-8  # shares of a step: to be clear of a cut, and for a slope
_DOUBLINGS, _FALL = 11, 2.0  # of the window before a cut, until ln p has fallen so far
_DIRECTIONS = 4  # that share out a cut, so that a grazing one gets no great weight
_MOST_TURN = 0.15  # half the angle of a step on a curved space. It is then even to within 1%.
_SEARCHED, _LEAST_JUMP, _GREATEST = 2048, 1e-3, 50.0  # steps on which jumps are looked for; nats


class Samples(NamedTuple):
    position: Array
    weights: Array
    key: Key


class Surface(NamedTuple):
    """ln p, as the sum of a program's outputs. Only the first may hide a jump."""

    program: Jaxpr
    space: Product
    batching: Batching

    def heights(self, constants: Sequence[PyTree], x: Array) -> Array:
        def at(constants: Sequence[PyTree], point: Array) -> Array:
            return jnp.add(*jax.core.eval_jaxpr(self.program, constants, point))

        heights = self.batching.map(at, constants, x).astype(x.dtype)
        return jnp.where(jnp.isnan(heights), -np.inf, heights)

    def gaps(self, moving: Sequence[bool], constants: Sequence[PyTree], x: Array) -> Array:
        """(lanes, gaps)."""
        return self.batching.map(functools.partial(cuts.gaps, self.program, moving), constants, x)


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
            is_refused = jnp.maximum(is_refused, _has_jump(surface, samples, moving, held, order))
        return (values, nothing, is_refused), (list(changes), term, nothing)

    same.defjvp(rule, symbolic_zeros=True)
    return same(samples, list(constants)) if constants else ([], zero, zero)


def _steps(space: Product, key: Key, x: Array, weights: Array) -> Callable[..., Array]:
    """`move(points, shares, roll=0)`, by two samples' difference. `roll` takes another lane's."""
    count = x.shape[1]
    even = x[:, resample(weights, count)]
    a, b = (even[:, argsort(_random.uniform(fold(key, i), (count,)))] for i in range(2))
    kinds = [factor for factor in space.factors for _ in range(factor.count)]
    is_flat, is_smooth = np.array([[kind.is_flat, kind.is_smooth] for kind in kinds]).T[..., None]
    chord = space.distance(a, b)
    slowed = _MOST_TURN * jnp.sqrt(jnp.maximum(4 - chord**2, 0)) / jnp.maximum(chord, 1e-6)
    fraction = jnp.where(is_smooth, jnp.where(is_flat, 1, jnp.minimum(slowed, 1)), 0)
    return functools.partial(_moved, space, a, b, fraction)


def _moved(
    space: Product, a: Array, b: Array, fraction: Array, x: Array, share: Array, roll: int = 0
) -> Array:
    a, b, fraction = (jnp.roll(each, roll, axis=1) for each in (a, b, fraction))
    return space.displace(x, a, b, fraction * share[None])


def _boundary_term(
    surface: Surface, samples: Samples, moving: list[bool], held: list, changes: Sequence[PyTree]
) -> Array:
    x, weights, key = samples
    move = _steps(surface.space, key, x, weights)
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
        given = iter(free)
        constants = [next(given) if m else value for value, m in zip(held, moving, strict=True)]
        each = surface.gaps(moving, constants, jnp.concatenate([*points], axis=1))
        return jnp.take_along_axis(each, cut.reshape(-1, 1), axis=1)[:, 0]

    values, tangents = (
        [each for each, m in zip(row, moving, strict=True) if m] for row in (held, changes)
    )
    return jnp.sum(
        jnp.where(factors.ravel() != 0, jax.jvp(moved_gaps, values, tangents)[1], 0)
        * factors.ravel()
    )


def _first(has_crossed: Along, like: Array) -> tuple[Array, Array]:
    """The least share of each step at which that holds, and whether there is one."""

    def narrow(turn: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        near, far = bracket
        share = jnp.where(turn < _STOPS, jnp.minimum(near + 1 / _STOPS, far), (near + far) / 2)
        is_beyond = has_crossed(share)
        return jnp.where(is_beyond, near, share), jnp.where(is_beyond, share, far)

    near, far = lax.fori_loop(0, _STOPS + _HALVINGS, narrow, (0 * like, 0 * like + 2))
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
        is_open &= (turn < 3) | (is_near(share) & (height > seen[1] - _FALL))
        return turn + 1, seen, jnp.where(is_open & (turn >= 3), wider, window), is_open

    start = (
        jnp.int32(0),
        jnp.zeros((3, len(place)), place.dtype),
        0 * place + 2.0**-_DOUBLINGS,
        is_met,
    )
    _, (own, near, far), window, _ = lax.while_loop(
        lambda state: (state[0] < 3 + _DOUBLINGS) & state[3].any(), widen, start
    )
    return jnp.where(place < window, jnp.exp(near - own) / window * jnp.tanh((near - far) / 2), 0)


def _has_jump(
    surface: Surface, samples: Samples, moving: list[bool], held: list, order: int
) -> Array:
    """1 if ln p has a moving jump that is no cut. Beyond the first order, a cut or a kink too."""
    x = samples.position[:, resample(samples.weights, _SEARCHED)]
    move = _steps(surface.space, fold(samples.key, 2), x, jnp.ones_like(x[0]))
    keys = _random.split(fold(samples.key, 3), len(held))
    nudges = [
        (0.01 * (abs(value) + 0.01) * _random.normal(key, jnp.shape(value))).astype(value.dtype)
        for value, key, is_moving in zip(held, keys, moving, strict=True)
        if is_moving
    ]

    def heights(size: Array, share: Array) -> Array:
        given = iter(nudges)
        constants = [
            value + size.astype(value.dtype) * next(given) if is_moving else value
            for value, is_moving in zip(held, moving, strict=True)
        ]
        return surface.heights(constants, move(x, share))

    def slopes(size: Array, share: Array) -> Array:
        """A moving kink is a jump of this."""
        return jnp.nan_to_num(jax.jvp(lambda size: heights(size, share), (size,), (size + 1,))[1])

    zero = jnp.zeros((), x.dtype)
    near, far, is_moving = _moving_jumps(heights, x[0], _LEAST_JUMP)
    if order == 1:
        sides = lax.map(
            lambda s: surface.gaps(moving, held, move(x, s)) > 0, jnp.stack([near, far])
        )
        is_moving &= jnp.all(sides[0] == sides[1], axis=1)
    else:
        is_moving |= _moving_jumps(slopes, x[0], _LEAST_JUMP * abs(slopes(zero, 0 * x[0])).mean())[
            2
        ]
    ends = lax.map(functools.partial(heights, zero), jnp.stack([0 * near, near, far]))
    return jnp.any(is_moving & (ends[1:].max(axis=0) > ends[0] - _FALL)).astype(x.dtype)


def _moving_jumps(
    values: Callable[[Array, Array], Array], like: Array, least: PyTree
) -> tuple[Array, Array, Array]:
    """Each step is halved, again and again, towards its greater change of `values(nudge, share)`.

    Returns what is left of it, and whether that holds a jump which a nudge takes away.
    """
    zero = jnp.zeros((), like.dtype)

    def change(a: Array, b: Array) -> Array:
        return jnp.where(a == b, 0, jnp.minimum(abs(a - b), _GREATEST))

    def halve(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        ends, at_ends = state
        middle = ends.mean(axis=0)
        value = values(zero, middle)
        is_first = change(at_ends[0], value) > change(value, at_ends[1])
        is_replaced = jnp.stack([~is_first, is_first])
        at_ends = jnp.where(is_replaced, value[None], at_ends)
        return (jnp.where(is_replaced, middle[None], ends), at_ends), change(*at_ends)

    ends = jnp.stack([jnp.zeros_like(like), jnp.ones_like(like)])
    start = ends, lax.map(functools.partial(values, zero), ends)
    (ends, at_ends), changes = lax.scan(halve, start, length=4 + _HALVINGS)
    noise = 100 * np.finfo(like.dtype).eps * abs(at_ends).min(axis=0)
    is_jump = (changes[-1] > least + noise) & (changes[-1] > changes[-5] / 2)
    nudged = change(*lax.map(functools.partial(values, zero + 1), ends))
    return ends[0], ends[1], is_jump & (nudged < changes[-1] / 20)
