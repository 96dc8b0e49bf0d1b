"""Looking for a jump of the posterior that moves, and whose term of a derivative we lack."""

import functools
from collections.abc import Callable
from itertools import compress

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core import random
from ..._core.random import Key, fold
from ..._core.record import resample
from ..._core.tree import PyTree
from .steps import FALL, HALVINGS, Samples, Surface, steps, with_moving

_SEARCHED = 2048  # steps
_LEAST_JUMP, _GREATEST = 1e-3, 50.0  # nats
_NUDGE = 0.01  # of a differentiated value, which moves a jump out of the place where it was found


def has_jump(
    surface: Surface, samples: Samples, moving: list[bool], held: list, order: int
) -> Array:
    """1 if ln p has a moving jump that is no cut. Beyond the first order, a cut or a kink too."""
    x = samples.position[:, resample(samples.weights, _SEARCHED)]
    move = steps(surface.space, fold(samples.key, 2), x, jnp.ones_like(x[0]))
    free = list(compress(held, moving))
    keys = random.split(fold(samples.key, 3), len(free))

    def nudged(size: Array, value: Array, key: Key) -> Array:
        nudge = _NUDGE * (abs(value) + _NUDGE) * random.normal(key, jnp.shape(value))
        return value + (size * nudge).astype(value.dtype)

    def heights(size: Array, share: Array) -> Array:
        new = [nudged(size, value, key) for value, key in zip(free, keys, strict=True)]
        return surface.heights(with_moving(held, moving, new), move(x, share))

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
        least = _LEAST_JUMP * abs(slopes(zero, 0 * x[0])).mean()
        is_moving |= _moving_jumps(slopes, x[0], least)[2]
    ends = lax.map(functools.partial(heights, zero), jnp.stack([0 * near, near, far]))
    return jnp.any(is_moving & (ends[1:].max(axis=0) > ends[0] - FALL)).astype(x.dtype)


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
    (ends, at_ends), changes = lax.scan(halve, start, length=4 + HALVINGS)
    noise = 100 * np.finfo(like.dtype).eps * abs(at_ends).min(axis=0)
    is_jump = (changes[-1] > least + noise) & (changes[-1] > changes[-5] / 2)
    nudged = change(*lax.map(functools.partial(values, zero + 1), ends))
    return ends[0], ends[1], is_jump & (nudged < changes[-1] / 20)
