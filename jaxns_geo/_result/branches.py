"""What only format 1 holds: runs within faint modes, and draws that never joined the samples."""

from dataclasses import dataclass

import numpy as np

from .._core.record import Record
from .._core.tree import PyTree
from .._modes.neighbours import Cells


@dataclass(frozen=True, eq=False)
class Branch:
    """A run within one cell and above one contour."""

    run: PyTree  # a `Run`, whose record, unlike its measurement, takes that for the whole prior
    cells: Cells  # the mode's has the label 1
    contour: float
    log_mass: float  # ln of the region's share of the prior
    log_mass_err: float

    def surrounds(self, point: np.ndarray) -> bool:
        return bool(self.cells.label(self.run.space, point[None])[0])

    def holds(self, points: Record) -> np.ndarray:
        """Which points of another record lie in the region that this run has measured."""
        # A cell has no bounds, so far away it may cut into a brighter mode.
        highest = self.run.record.log_likelihood[-1]
        held = (points.log_likelihood > self.contour) & (points.log_likelihood <= highest)
        held[held] = self.cells.label(self.run.space, points.position[held]) == 1
        return held
