"""Running the chains, and counting what they cost."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._core.arrays import namespace
from ..._core.random import Key
from ..._core.tree import PyTree, T, float_type
from ..._model.target import GRADIENT_COST, Points, Target
from ..._nested.meter import Meter
from .chains import Chains, Leg, Trace, advance, fresh
from .path import STRETCHES, Path
from .reference import Reference

_LEG = 256  # moves in one of the host's blocks
_OF_A_LEG = Chains._make([0, 0, 0]), Trace._make([Points._make([0, 0, 0]), 0, 0, 0, 0])


@dataclass(frozen=True)
class Runner:
    """On the host its calls go through a meter. Without one it can be traced."""

    target: Target
    meter: Meter | None = None

    def as_block(self, key: Key, body: Callable[[T], T]) -> Callable[[T], T]:
        """A loop's body, of which a checkpoint keeps only the outcome once it has ended."""
        if not (meter := self.meter):
            return body
        return lambda state: meter.block((key, state), 0, lambda: body(state), like=state)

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
        xp = namespace(key)

        def leg(first: ArrayLike, last: ArrayLike) -> Leg:
            return Leg(
                first=xp.asarray(first, np.int32),
                last=xp.asarray(last, np.int32),
                total=xp.asarray(moves, np.int32),
                is_reversed=xp.asarray(is_reversed, bool),
                offset=xp.asarray(offset, float_type()),
                adaptation=xp.asarray(adaptation, float_type()),
            )

        if not self.meter:
            return advance(self.target, reference, path, leg(0, moves), key, start)
        figures: PyTree = 0
        for first in range(0, int(moves), _LEG):
            part = leg(first, min(first + _LEG, int(moves)))
            start, trace = self._counted(self.meter, reference, path, part, key, start)
            figures += trace.figures
        return start, trace._replace(figures=figures)

    def _counted(
        self, meter: Meter, reference: Reference, path: Path, leg: Leg, key: Key, start: Chains
    ) -> tuple[Chains, Trace]:
        lanes = self.target._batching.padded(len(start.pace))

        def work() -> tuple[Chains, Trace]:
            chains, trace = advance(self.target, reference, path, leg, key, start)
            meter.tally.gradients += lanes * int(trace.gradients)
            meter.tally.calls += (1 + GRADIENT_COST) * lanes * int(trace.gradients)
            return chains, trace

        most_gradients = lanes * (1 + int(leg.last - leg.first) * (1 + int(path.steps.max())))
        inputs = reference.mean, path, leg, key, start
        return meter.block(inputs, (1 + GRADIENT_COST) * most_gradients, work, like=_OF_A_LEG)

    def fresh(self, reference: Reference, inside: Array, key: Key) -> tuple[Array, Array]:
        if not (meter := self.meter):
            return fresh(self.target, reference, inside, key)
        calls = self.target._batching.padded(STRETCHES * inside.shape[1])

        def work() -> tuple[Array, Array]:
            drawn = fresh(self.target, reference, inside, key)
            meter.tally.calls += calls
            return drawn

        return meter.block((reference.mean, key), calls, work, like=(0, 0))
