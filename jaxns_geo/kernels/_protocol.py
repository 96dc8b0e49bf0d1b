"""What a kernel is: given the survivors and a contour, it returns new points above the contour."""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._random import Stream
from .._target import Calls, Points, Target


class Survivors(NamedTuple):
    """One start for each lane. Relatives, which may be alike, share a half of the lanes."""

    starts: Points  # independent draws from the prior above the contour
    pool: Array  # (size, lanes): the starts or, if only a handful differ, the best live points
    levels: Array  # the sorted ln L of the better half of the live points
    contour: Array
    log_volume: Array  # ln X: the prior mass above the contour
    fallen: Array | None = None  # (size, lanes): those that have just died, halved in the same way


def other_halves(x: Array) -> Array:
    """For each half of the lanes, the other half: no proposal may depend on its own start."""
    half = x.shape[1] // 2
    return jnp.stack([x[:, -half:], x[:, :half]])


class Pairs(NamedTuple):
    """Two survivors for each lane, from the other half.

    A pair that held a relative of the start would point inwards or outwards, and only the inward
    move would be accepted. In a hundred dimensions that biases ln Z by several errors.
    """

    ring: Array  # (size, 2, twice the half): for each half, the other one twice over
    lanes: int

    @classmethod
    def of(cls, pool: Array) -> "Pairs":
        return cls(jnp.tile(other_halves(pool).swapaxes(0, 1), 2), pool.shape[1])

    def draw(self, stream: Stream) -> tuple[Array, Array]:
        """All lanes share two different offsets, since slices cost less than gathers."""
        size, _, twice = self.ring.shape
        half, width = twice // 2, (self.lanes + 1) // 2
        first, gap = stream % jnp.array([half, half - 1], jnp.uint32)
        a, b = (
            lax.dynamic_slice_in_dim(self.ring, offset, width, axis=2).reshape(size, -1)
            for offset in (first, (first + 1 + gap) % half)
        )
        return a[:, : self.lanes], b[:, : self.lanes]


class Report(NamedTuple):
    """How one iteration went. A memory is a correlation between the starts and the new points."""

    num_steps: Any
    acceptance: Any
    position_memory: Any = 0.0  # in the slowest block
    rank_memory: Any = 0.0
    unmoved: Any = 0.0  # the share of lanes that returned their start
    stalled: Any = False  # the kernel can't go on, and the run must end


@dataclass(frozen=True)
class Kernel:
    """Settings only. Whatever adapts is a separate pytree, the kernel's *tuning*."""

    # Whether it is for costly likelihoods, so that the defaults should save calls, not time.
    _frugal: ClassVar[bool] = False

    def _check(self, target: Target) -> None:
        """Raise a ValueError, naming a kernel that would do, if this one can't serve `target`."""

    def _init(self, target: Target, lanes: int) -> Any:
        """The first tuning."""
        raise NotImplementedError

    def _advance(
        self, tuning: Any, stream: Stream, target: Target, survivors: Survivors, calls: Calls
    ) -> tuple[Points, Any, Report, Calls]:
        """One new point for each lane, the next tuning, a report, and `calls` brought up to date.

        Each new point must be distributed as the prior above the contour if the starts are.
        """
        raise NotImplementedError

    def _planned_steps(self, tuning: Any) -> Any:
        """The calls that the next iteration is expected to make in each lane."""
        return 1

    def _own_estimate(self, tuning: Any) -> tuple[float, float] | None:
        """ln Z and its error from the kernel's proposals, if it keeps them, for refinement."""
        return None
