"""What a kernel is: given the survivors and a contour, it returns new points above the contour."""

import abc
import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from .._model.target import Calls, Points, Target
from .._random import Key
from .._tree import PyTree
from ..spaces import Product


class Survivors(NamedTuple):
    """One start for each lane. Relatives, which may be alike, share a half of the lanes."""

    starts: Points  # independent draws from the prior above the contour
    pool: Array  # (size, lanes): the starts or, if only a handful differ, the best live points
    levels: Array  # the sorted ln L of the better half of the live points
    contour: Array
    log_volume: Array  # ln X: the prior mass above the contour
    dead: Array  # (size, lanes): the points that have just died, halved in the same way
    light_steps: ArrayLike = math.inf  # in a light descent, the chain length that usually does


class Report(NamedTuple):
    """How one iteration went. A memory is a correlation between the starts and the new points."""

    calls: Calls  # from `target.run`
    num_steps: ArrayLike
    acceptance: ArrayLike
    position_memory: ArrayLike = 0.0  # in the slowest block
    rank_memory: ArrayLike = 0.0
    unmoved: ArrayLike = 0.0  # the share of lanes that returned their start
    stalled: ArrayLike = False  # the kernel can't go on, and the run must end


@dataclass(frozen=True)
class Kernel(abc.ABC):
    """A frozen dataclass of settings. Whatever adapts is a separate pytree, the kernel's *tuning*.

    A run on a CPU calls these methods with NumPy arrays, and any other run traces them. Keys are
    raw JAX keys.
    """

    # Whether it is meant for costly likelihoods, so that the defaults should save calls, not time.
    _saves_calls: ClassVar[bool] = False

    def check(self, target: Target) -> None:  # noqa: B027
        """Raise a ValueError, naming a kernel that would do, if this one can't serve `target`."""

    def init(self, space: Product, lanes: int) -> PyTree:
        """The first tuning: arrays, in dicts or named tuples, whose names a checkpoint stores."""
        return ()

    @abc.abstractmethod
    def advance(
        self, tuning: PyTree, key: Key, target: Target, survivors: Survivors
    ) -> tuple[Points, PyTree, Report]:
        """One new point for each lane, the next tuning, and a report.

        Each new point must be distributed as the prior above the contour if the starts are. The
        likelihood is reached through `target.run(move, chains, key)`.
        """

    def planned_calls(self, tuning: PyTree) -> ArrayLike:
        """The calls that the next iteration is expected to make in each lane."""
        return 1
