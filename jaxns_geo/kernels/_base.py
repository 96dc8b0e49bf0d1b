"""What a kernel is: given the survivors and a contour, it returns new points above the contour."""

import abc
import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from .._core.random import Key
from .._core.tree import PyTree
from .._density.straightening import Straightening
from .._model.target import Calls, Points, Target
from ..spaces import Product


class Survivors(NamedTuple):
    """One start for each lane. Relatives, which may be alike, share a half of the lanes.

    Args:
        starts: independent draws from the prior above the contour.
        pool: (size, lanes). The starts or, if only a handful differ, the best live points.
        levels: the sorted ln L of the better half of the live points.
        contour: the ln L that new points must exceed.
        log_volume: ln X, the prior mass above the contour.
        dead: (size, lanes). The points that have just died, halved in the same way.
        light_steps: in a light descent, the chain length that usually does.
        straightening: if the host has found a curved valley, a map that straightens it.

    Example:
        >>> x, heights = np.zeros((1, 2)), np.array([1.0, 2.0])
        >>> starts = jg.kernels.Points(x, heights, np.zeros(2))
        >>> jg.kernels.Survivors(starts, x, heights, 0.0, -0.7, x).contour
        0.0
    """

    starts: Points
    pool: Array
    levels: Array
    contour: Array
    log_volume: Array
    dead: Array
    light_steps: ArrayLike = math.inf
    straightening: Straightening | None = None


class Report(NamedTuple):
    """How one iteration went. A memory is a correlation between the starts and the new points.

    Args:
        calls: from `target.run`.
        num_steps: the length of the chains.
        acceptance: the share of proposals that were taken.
        position_memory: in the slowest block.
        rank_memory: of the ranks in likelihood.
        unmoved: the share of lanes that returned their start.
        stalled: whether the kernel can't go on, so that the run must end.

    Example:
        >>> jg.kernels.Report(None, num_steps=20, acceptance=0.3).stalled
        False
    """

    calls: Calls
    num_steps: ArrayLike
    acceptance: ArrayLike
    position_memory: ArrayLike = 0.0
    rank_memory: ArrayLike = 0.0
    unmoved: ArrayLike = 0.0
    stalled: ArrayLike = False


@dataclass(frozen=True)
class Kernel(abc.ABC):
    """A frozen dataclass of settings. Whatever adapts is a separate pytree, the kernel's *tuning*.

    A run on a CPU calls these methods with NumPy arrays, and any other run traces them. Keys are
    raw JAX keys.

    Example:
        >>> class Watched(jg.kernels.Differential):
        ...     def advance(self, tuning, key, target, survivors):
        ...         contours.append(float(survivors.contour))
        ...         return super().advance(tuning, key, target, survivors)
        >>> contours = []
        >>> _ = jg.sample(log_likelihood, prior, key=0, kernel=Watched(30))
        >>> contours == sorted(contours)
        True
    """

    # Whether it is meant for costly likelihoods, so that the defaults should save calls, not time.
    _saves_calls: ClassVar[bool] = False
    _straightens: ClassVar[bool] = False  # whether it has a use for a straightening
    # Whether it can keep to one labelling of like components, as it only asks the prior's density.
    _takes_labels: ClassVar[bool] = False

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
