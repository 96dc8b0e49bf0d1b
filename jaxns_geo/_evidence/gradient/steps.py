"""The posterior's density as a program, and steps from its samples along which to look at it."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core import random
from ..._core.arrays import argsort
from ..._core.random import Key, fold
from ..._core.record import resample
from ..._core.tree import PyTree
from ..._model.batching import Batching
from ..._model.jaxprs import Jaxpr
from ...spaces import Product
from . import cuts

_MOST_TURN = 0.15  # half the angle of a step on a curved space. It is then even to within 1%.
HALVINGS = 14  # of a step, to find the place of a jump
FALL = 2.0  # of ln p, within which a point counts as near a sample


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


def with_moving(held: Sequence[PyTree], moving: Sequence[bool], new: Sequence[PyTree]) -> list:
    """The constants, with `new` ones in place of those that are moving."""
    given = iter(new)
    return [next(given) if is_moving else x for x, is_moving in zip(held, moving, strict=True)]


def steps(space: Product, key: Key, x: Array, weights: Array) -> Callable[..., Array]:
    """`move(points, shares, roll=0)`, by two samples' difference. `roll` takes another lane's."""
    count = x.shape[1]
    even = x[:, resample(weights, count)]
    a, b = (even[:, argsort(random.uniform(fold(key, i), (count,)))] for i in range(2))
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
