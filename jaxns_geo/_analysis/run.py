"""All that a run leaves behind. A result is computed from this, and this is what is stored."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._priors.base import Domain
from .._record import Record
from .._spaces import Product
from . import errors
from .neighbours import Cells

DISAGREEMENT = 4.5  # standard errors between two estimates of one evidence


@dataclass(frozen=True, eq=False)
class Problem:
    """Enough to tell whether two runs were of the same problem, without the model."""

    prior: str  # a digest
    data: str  # a digest
    probes: np.ndarray  # ln L at fixed points of the prior
    bits: int  # of the floats that the run used

    def difference(self, other: "Problem") -> str | None:
        """What differs, in words, or None."""
        if self.bits != other.bits:
            return f"another precision (float{other.bits}, not float{self.bits})"
        if self.prior != other.prior:
            return "another prior"
        if self.data != other.data:
            return "other data (args)"
        return None if same_values(self.probes, other.probes, self.bits) else "another likelihood"


def same_values(a: np.ndarray, b: np.ndarray, bits: int) -> bool:
    """Equal but for the rounding that differs between machines and compilers."""
    tolerance = 1e-12 if bits == 64 else 1e-5
    return bool(np.allclose(a, b, rtol=tolerance, atol=np.sqrt(tolerance)))


@dataclass(frozen=True, eq=False)
class Refinement:
    """The outcome of importance sampling."""

    log_z: float
    log_z_err: float
    figures: dict[str, Any]  # for `diagnostics`; "fallback" is the reason if it is not to be used
    # A weighted sample of the posterior, for the modes' shares. The weights sum to one.
    position: np.ndarray
    weights: np.ndarray

    @property
    def is_used(self) -> bool:
        return self.figures["fallback"] is None

    @property
    def is_disputed(self) -> bool:
        return self.figures["fallback"] == "disagreement"


@dataclass(frozen=True, eq=False)
class Run:
    record: Record
    space: Product
    problem: Problem
    settings: dict[str, Any]  # plain values: the kernel, num_live, the tolerance, the key
    history: dict[str, np.ndarray]  # for each iteration: its contour, and the kernel's report
    ending: str  # a lower-case engine status, or "max_calls", "max_time" or "interrupted"
    num_calls: int
    num_gradients: int = 0
    num_nans: int = 0
    nan_point: str = ""
    samples: dict[str, Any] = field(default_factory=dict)  # row for row with the record
    domains: dict[str, Domain] = field(default_factory=dict)  # derived parameters have none
    refinement: Refinement | None = None
    notes: tuple[str, ...] = ()  # warnings that only the driver could see
    branches: tuple["Branch", ...] = ()  # the further runs of `faint_modes`

    @property
    def estimate(self) -> tuple[float, float]:
        """The best ln Z, and its standard error."""
        if self.refinement and self.refinement.is_used:
            return self.refinement.log_z, self.refinement.log_z_err
        return self.record.log_z, errors.log_z_error(self.record)


@dataclass(frozen=True, eq=False)
class Branch:
    """A run of its own for a mode that died early, within one cell and above one contour."""

    run: Run  # its record takes that region for the whole prior; its refinement does not
    cells: Cells  # the mode's has the label 1
    contour: float
    log_mass: float  # ln of the region's share of the prior
    log_mass_err: float

    def surrounds(self, point: np.ndarray) -> bool:
        return bool(self.cells.label(self.run.space, point[None])[0])

    def holds(self, position: np.ndarray, log_likelihood: np.ndarray) -> np.ndarray:
        """Which points of another record lie in the region that this run has measured."""
        # A cell has no bounds, so far away it may cut into a brighter mode.
        held = (log_likelihood > self.contour) & (
            log_likelihood <= self.run.record.log_likelihood[-1]
        )
        held[held] = self.cells.label(self.run.space, position[held]) == 1
        return held
