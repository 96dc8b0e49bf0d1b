"""The figures of a run, which its tables, exports and plots are made from."""

from functools import cached_property

import numpy as np

from .._measure import errors
from .._record import INVALID
from .._tree import Params, Settings
from . import diagnostics
from .modes import Mode, find_modes
from .run import Run


class Figures:
    """The attributes of a `Result`."""

    def __init__(self, run: Run) -> None:
        """Results come from `sample`, `load` and `merge`."""
        self._run, record = run, run.record
        self.diagnostics: Settings = diagnostics.measure(run)
        doubts = diagnostics.doubts(run, self.diagnostics)
        self.warnings: tuple[str, ...] = tuple(doubt.message for doubt in doubts)
        self.converged: bool = not any(doubt.is_grave for doubt in doubts)
        self.log_z_nested: float = record.log_z
        self.log_z_nested_err: float = errors.log_z_error(record)
        self.log_z, self.log_z_err = run.estimate
        self.samples: Params = dict(run.samples)
        invalid = record.log_likelihood == INVALID
        self.log_weights: np.ndarray = np.where(invalid, -np.inf, record.log_weights)
        self.log_likelihood: np.ndarray = np.where(invalid, -np.inf, record.log_likelihood)
        births = record.log_birth
        self.log_likelihood_birth: np.ndarray = np.where(births == INVALID, -np.inf, births)
        self.information: float = record.information
        self.ess: float = record.ess
        self.num_calls: int = run.num_calls

    @cached_property
    def modes(self) -> tuple[Mode, ...]:
        """The posterior's modes, by falling evidence. They are found on first use.

        Each has `log_z`, `log_z_err`, `weight`, `mean` (a dict), `samples` and `log_weights`.
        """
        return find_modes(self._run)
