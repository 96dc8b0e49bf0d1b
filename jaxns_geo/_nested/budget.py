"""What a run has spent, and what it may spend."""

import time
from dataclasses import dataclass, field

import numpy as np

from .._model.devices import agreed
from .._model.target import GRADIENT_COST, Calls
from .setup import Setup


class NoEvidence(ValueError):
    """The likelihood is +inf somewhere, or finite nowhere."""


class OutOfBudget(Exception):
    """Its argument is the `Status` that says which."""


@dataclass
class Tally:
    """Likelihood calls and their faults, summed exactly."""

    calls: int = 0
    gradients: int = 0
    nans: int = 0
    nan_point: str = ""
    notes: tuple[str, ...] = ()  # warnings that the record can't show
    faults: tuple[str, ...] = ()  # the same, for those that leave the run unconverged

    def add(self, setup: Setup, calls: Calls) -> None:
        """`calls` is on the host, with or without a leading axis. Raises if ln L was +inf."""
        culprits = np.reshape(calls.culprit, (-1, setup.target.space.size))
        if calls.infinite.any():
            raise NoEvidence(
                f"log_likelihood is +inf at {setup.describe(culprits[calls.infinite.argmax()])}"
                ", so there is no evidence. Mend it there, or narrow the prior."
            )
        if calls.nans.any() and not self.nans:
            self.nan_point = setup.describe(culprits[calls.nans.argmax()])
        self.calls += int(calls.total.sum())
        self.gradients += int(calls.gradients.sum())
        self.nans += int(calls.nans.sum())

    def add_gradients(self, count: int) -> None:
        """Of the search, whose faults aren't reported."""
        self.calls += (1 + GRADIENT_COST) * count
        self.gradients += count

    def since(self, earlier: "Tally") -> "Tally":
        return Tally(
            calls=self.calls - earlier.calls,
            gradients=self.gradients - earlier.gradients,
            nans=self.nans - earlier.nans,
            nan_point=self.nan_point,
        )

    def include(self, more: "Tally") -> None:
        self.calls += more.calls
        self.gradients += more.gradients
        self.nans += more.nans
        self.nan_point = more.nan_point or self.nan_point


@dataclass
class Budget:
    max_calls: float = np.inf
    max_time: float = np.inf
    started: float = field(default_factory=time.monotonic)

    def is_out_of_time(self) -> bool:
        is_late = time.monotonic() - self.started >= self.max_time
        return self.max_time < np.inf and bool(agreed(is_late))
