"""Running the chains, and counting what they cost."""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._arrays import namespace
from .._model.target import GRADIENT_COST, Target
from .._random import Key
from .._tree import PyTree, float_type
from .chains import LANES, Chains, Leg, Trace, advance, fresh
from .path import STRETCHES, Path
from .reference import Reference

_LEG = 256  # moves, between which the host minds its budget


@dataclass(frozen=True)
class Runner:
    """On the host, `reserve(calls)` raises if there is no room, and `count` keeps the tally."""

    target: Target
    reserve: Callable[[int], None] = lambda calls: None
    count: Callable[[int, int], None] = lambda calls, gradients: None

    def run(
        self,
        reference: Reference,
        path: Path,
        key: Key,
        start: Chains,
        moves: Array | int = STRETCHES,
        is_reversed: ArrayLike = False,
        offset: ArrayLike = 0.0,
        adaptation: ArrayLike = 0.0,
    ) -> tuple[Chains, Trace]:
        """Along the whole path. `moves` is a multiple of STRETCHES."""
        xp, lanes = namespace(key), self.target._batching.padded(LANES)
        kinds = *[np.int32] * 3, bool, float_type(), float_type()

        def leg(first: ArrayLike, last: ArrayLike) -> Leg:
            values = first, last, moves, is_reversed, offset, adaptation
            return Leg(*map(xp.asarray, values, kinds))

        if xp is jnp:
            return advance(self.target, reference, path, leg(0, moves), key, start)
        figures: PyTree = 0
        each, total = (1 + GRADIENT_COST) * lanes, int(moves)
        for first in range(0, total, _LEG):
            last = min(first + _LEG, total)
            self.reserve(each * (1 + (last - first) * (1 + int(path.steps.max()))))
            start, trace = advance(self.target, reference, path, leg(first, last), key, start)
            self.count(each * int(trace.gradients), lanes * int(trace.gradients))
            figures += trace.figures
        return start, trace._replace(figures=figures)

    def fresh(self, reference: Reference, inside: Array, key: Key) -> tuple[Array, Array]:
        if namespace(key) is np:
            self.reserve(calls := self.target._batching.padded(STRETCHES * LANES))
            self.count(calls, 0)
        return fresh(self.target, reference, inside, key)
