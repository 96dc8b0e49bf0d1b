"""What a search has found so far: its summits, and the shapes of those that are peaks."""

import math
from collections.abc import Mapping

import numpy as np

from .._core.tree import T
from .._density.peaks import Peaks, Valley, taken
from .._sets.quotient import Quotient
from ..spaces._frame import Frame
from . import effort, finds
from .choices import Known
from .finds import Finds
from .summits import Summits
from .surface import Surface


class Stock:
    """Its attributes are replaced and never changed in place, so a shallow copy can be tried out.

    Attributes:
        log_z: the whole evidence, roughly.
        floor: the lowest height at which a summit could matter.
    """

    def __init__(self, surface: Surface, quotient: Quotient, wants_faint: bool) -> None:
        self.surface = surface
        self.quotient = quotient
        self.wants_faint = wants_faint
        x, none = np.asarray(surface.inside)[:, :0], np.zeros(0, int)
        self.summits = Summits(x, x[0], none, none)
        self.finds: Finds | None = None
        self.log_z = self.floor = -math.inf
        self.followed = none  # the names of summits from which a valley has been looked for
        self._valleys: dict[int, Valley] = {}  # by name
        self._frames: dict[int, Frame | None] = {}

    @property
    def shares(self) -> np.ndarray:
        """Of the evidence, for each peak."""
        return np.exp(self.finds.log_z - self.log_z) if self.finds else np.zeros(0)

    @property
    def valleys(self) -> dict[int, Valley]:
        """By their rows among the finds."""
        return self._by_rows(self._valleys)

    @property
    def frames(self) -> dict[int, Frame]:
        return self._by_rows(self._frames)

    def _by_rows(self, by_names: Mapping[int, T | None]) -> dict[int, T]:
        names = self.finds.name if self.finds else ()
        return {row: each for row, name in enumerate(names) if (each := by_names.get(name))}

    @property
    def peaks(self) -> Peaks:
        assert self.finds
        return Peaks.of(self.finds.shapes, self.finds.log_z, self.log_z, self.valleys, self.frames)

    @property
    def high(self) -> Summits:
        """Those that could matter."""
        return self.summits.take(self.summits.height > self.floor)

    @property
    def valley_names(self) -> list[int]:
        return list(self._valleys)

    def summit_of_finds(self) -> Summits:
        names = self.finds.name if self.finds else np.zeros(0, int)
        order = np.argsort(self.summits.name)
        return self.summits.take(order[np.searchsorted(self.summits.name[order], names)])

    def add_finds(self, more: Finds | None) -> None:
        self.finds = finds.joined(self.finds, more)
        if more and self.quotient.labellings:
            shapes = (taken(more.shapes, [row]) for row in range(len(more.name)))
            self._frames = self._frames | dict(
                zip(more.name, map(self.quotient.frame, shapes), strict=True)
            )

    def add_valley(self, name: int, valley: Valley, log_z: float) -> None:
        """As the shape of the find of that name."""
        assert self.finds
        self._valleys = self._valleys | {name: valley}
        self._frames = self._frames | {name: self.quotient.frame(valley.density)}
        self.finds = self.finds._replace(
            log_z=np.where(self.finds.name == name, log_z, self.finds.log_z)
        )

    def take_stock(self, known: Known) -> None:
        of_peaks = np.logaddexp.reduce(self.finds.log_z) if self.finds else -math.inf
        self.log_z = max(known.log_z, of_peaks)
        log_volume = known.log_z - float(known.height.mean())
        if self.finds:  # a descent that has lagged makes its posterior seem far too small
            tops = self.summit_of_finds().height - self.surface.space.dim / 2
            log_volume = max(log_volume, (self.finds.log_z - tops).max())
        lowest = effort.lowest_that_matters(self.log_z, log_volume)
        self.floor = -math.inf if self.wants_faint else lowest

    def drop_orphans(self) -> None:
        """A peak goes with its summit, if that has joined another."""
        if self.finds:
            has_summit = np.isin(self.finds.name, self.summits.name)
            self.finds = self.finds.take(np.flatnonzero(has_summit))
