"""The results of `sample_many`."""

import dataclasses
import math
from collections.abc import Sequence
from html import escape

import jax
import numpy as np

from .._core.tree import Params, PyTree, float_type, replaced
from .._io.survey import Failure
from .._nested.setup import Setup
from .._result import diagnostics
from .._result.run import Run
from .result import Result


def first_warning(run: Run | Failure) -> str:
    """Or nothing, if it has none."""
    if isinstance(run, Failure):
        return run.reason
    return next((doubt.message for doubt in diagnostics.doubts(run, diagnostics.measure(run))), "")


class Results(Sequence[Result]):
    """Each result is made when it is asked for, which halves the memory of a large batch."""

    def __init__(self, runs: list[Run | Failure], setup: Setup) -> None:
        one = setup.samples_at(np.ones((1, setup.target.space.size), float_type()))[0]
        self._blank = {k: jax.tree.map(lambda x: x[:0].copy(), value) for k, value in one.items()}
        self._runs = runs
        self._priors = setup.plain_priors

    def __len__(self) -> int:
        return len(self._runs)

    def __getitem__(self, index: PyTree) -> PyTree:
        if isinstance(index, slice):
            return replaced(self, _runs=self._runs[index])
        run = self._runs[index]
        if isinstance(run, Failure):
            return _Failed(run, self._blank)
        return Result(dataclasses.replace(run.uncached(), priors=self._priors))

    def __repr__(self) -> str:
        return f"<{len(self):,} results>"


class _Failed(Result):
    """The result of a data set with no evidence. Its figures are NaN, and it has no samples."""

    def __init__(self, failure: Failure, blank: Params) -> None:
        self.log_z = self.log_z_err = self.log_z_nested = self.log_z_nested_err = math.nan
        self.information, self.ess, self.num_calls = math.nan, 0.0, failure.num_calls
        self.log_weights = self.log_likelihood = self.log_likelihood_birth = np.zeros(0)
        self.samples, self._modes = dict(blank), ()
        self.modes = ()
        self.converged, self.warnings = False, (failure.reason,)
        self.diagnostics = {"ending": "no_evidence"}

    @property
    def _run(self) -> Run:  # type: ignore[override]
        raise ValueError(f"This data set has no posterior: {self.warnings[0]}")

    _plain = _run  # type: ignore[assignment]

    def mean(self) -> Params:
        return jax.tree.map(lambda x: np.full(x.shape[1:], np.nan)[()], self.samples)

    mean_err = best_fit = mean

    def summary(self) -> str:
        return f"No evidence: {self.warnings[0]}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(self.summary())}</p>"

    def __repr__(self) -> str:
        return "<Result: no evidence, not converged>"
