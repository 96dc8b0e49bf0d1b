"""The figures of a run, which its tables, exports and plots are made from."""

import warnings
from functools import cached_property

import numpy as np

from .._core.record import INVALID, dot
from .._core.status import SamplingWarning
from .._core.tree import Params, Settings
from .._discover.census import MOST_PEAKS
from . import diagnostics
from .alignment import Alignment
from .copies import modes_of_sets
from .modes import Mode, find_modes
from .run import Run
from .terms import Moments

TOO_MANY_MODES = (
    f"The posterior has over {MOST_PEAKS:,} modes, which is more than `modes` can tell apart. The "
    "evidence and the samples hold them all. Narrow the `prior` to list some."
)


class Figures:
    """The attributes of a `Result`."""

    def __init__(self, run: Run) -> None:
        self._plain = run  # as it is stored, merged and reweighted
        self._aligned_sets = [each for each in run.sets if each.is_declared or run.is_aligned]
        self._run = run = Alignment.of(run, self._aligned_sets).run
        posterior = run.posterior
        self.diagnostics: Settings = diagnostics.measure(run)
        doubts = diagnostics.doubts(run, self.diagnostics)
        self.warnings: tuple[str, ...] = tuple(doubt.message for doubt in doubts)
        self.converged: bool = not any(doubt.is_grave for doubt in doubts)
        self.log_z_nested, self.log_z_nested_err = run.nested_estimate
        self.log_z, self.log_z_err = run.estimate
        self.samples: Params = run.values_at(posterior.rows)
        heights, births = posterior.points.log_likelihood, posterior.points.log_birth
        self.log_weights: np.ndarray = np.where(heights == INVALID, -np.inf, posterior.log_weights)
        self.log_likelihood: np.ndarray = np.where(heights == INVALID, -np.inf, heights)
        self.log_likelihood_birth: np.ndarray = np.where(births == INVALID, -np.inf, births)
        self.information: float = run.record.information
        if posterior.points is not run.record:
            mean = dot(posterior.weights, (heights - self.log_z).clip(-1e300))
            self.information = max(mean, 0.0)
        self.ess: float = posterior.ess
        self.num_calls: int = run.num_calls

    @property
    def dimensionality(self) -> float:
        return self._moments.dimensionality

    @property
    def dimensionality_err(self) -> float:
        return self._moments.dimensionality_err

    @cached_property
    def _moments(self) -> Moments:
        return Moments.of(self._run)

    @cached_property
    def modes(self) -> tuple[Mode, ...]:
        """The posterior's modes, by falling evidence. They are found on first use.

        Each has `log_z`, `log_z_err`, `weight`, `mean` (a dict), `samples`, `log_weights`,
        `copies` and `best_fit()`.
        """
        if self._run.search and self._run.search.has_too_many:
            warnings.warn(TOO_MANY_MODES, SamplingWarning, stacklevel=3)
        return self._modes

    @cached_property
    def _modes(self) -> tuple[Mode, ...]:
        return modes_of_sets(self._plain, self._run) if self._run.sets else find_modes(self._run)
