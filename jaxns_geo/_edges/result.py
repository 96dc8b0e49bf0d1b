"""What a run gives back."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import jax
import numpy as np

from .._analysis import diagnostics, errors, moments
from .._analysis.merge import merge_runs
from .._analysis.modes import Mode, each_parameter, find_modes
from .._analysis.run import Run
from .._checks import is_count
from .._driver import storage
from .._priors.base import Domain
from .._random import stream_of
from .._record import INVALID, resample
from . import exports, html, tables


class Result:
    """The evidence, the posterior and the diagnostics of a run. `print` it for a summary.

    Attributes:
        log_z, log_z_err: the best estimate of ln Z, and its standard error.
        log_z_nested, log_z_nested_err: the plain nested sampling estimate.
        samples: a dict of arrays with one leading axis, in the order of death.
        log_weights: the samples' normalised log posterior weights.
        log_likelihood, log_likelihood_birth: each sample's contour of death and of birth.
        information: H, in nats.
        ess: the effective sample size.
        num_calls: every likelihood evaluation made, wasted lanes included.
        converged: False if the evidence should not be used.
        warnings: what is doubtful about the run, and what to change.
        diagnostics: the figures behind the warnings.
        modes: the separate peaks of the posterior, by falling evidence.

    With `repartition` or `warm_start`, the likelihoods and H are those of the changed model.
    """

    def __init__(self, run: Run) -> None:
        """Results come from `sample`, `load` and `merge`."""
        self._run, record = run, run.record
        self.diagnostics: dict[str, Any] = diagnostics.measure(run)
        doubts = diagnostics.doubts(run, self.diagnostics)
        self.warnings: tuple[str, ...] = tuple(doubt.message for doubt in doubts)
        self.converged: bool = not any(doubt.is_grave for doubt in doubts)
        self.log_z_nested: float = record.log_z
        self.log_z_nested_err: float = errors.log_z_error(record)
        self.log_z, self.log_z_err = run.estimate
        self.samples: dict[str, Any] = dict(run.samples)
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

    def mean(self) -> dict[str, Any]:
        """Posterior means. Those of angles, directions and rotations lie in their own spaces."""
        return self._each(moments.mean)

    def mean_err(self) -> dict[str, Any]:
        """The Monte Carlo standard error of each entry of `mean()`."""

        def error(values: np.ndarray, weights: np.ndarray, domain: Domain) -> np.ndarray:
            if domain.kind == "fixed":
                return np.zeros(values.shape[1:])
            pulls = moments.pulls(values, weights, domain).reshape(len(values), -1)
            each = [errors.mean_error(self._run.record, column) for column in pulls.T]
            return np.reshape(each, values.shape[1:])

        return self._each(error)

    def resample(self, n: int, key: Any = 0) -> dict[str, Any]:
        """`n` equally weighted posterior draws, in random order."""
        if not is_count(n):
            raise ValueError(f"n must be a positive integer, not {n!r}.")
        generator = np.random.default_rng(np.asarray(stream_of(key)))
        rows = generator.permutation(resample(self._run.record.weights, n, 1 - generator.random()))
        return {k: jax.tree.map(lambda x: x[rows], value) for k, value in self.samples.items()}

    def summary(self) -> str:
        """The table that `print` shows."""
        return tables.summary(self)

    def save(self, path: storage.PathLike) -> None:
        """Write one file, atomically, that `jg.load` opens without the model."""
        storage.write_run(path, self._run)

    def to_anesthetic(self) -> Any:
        """The run as `anesthetic.NestedSamples`. Needs the `anesthetic` extra."""
        return exports.to_anesthetic(self)

    def to_getdist(self) -> Any:
        """The posterior as `getdist.MCSamples`. Needs the `getdist` extra."""
        return exports.to_getdist(self)

    def to_arviz(self) -> Any:
        """Equally weighted draws as ArviZ's `DataTree`. Needs the `arviz` extra."""
        return exports.to_arviz(self)

    def write_chains(self, root: storage.PathLike) -> None:
        """Write the text files that anesthetic and GetDist read, with names that start `root`."""
        exports.write_chains(self, root)

    def _repr_html_(self) -> str:
        return html.result(self)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        evidence = tables.with_error(self.log_z, self.log_z_err)
        return f"<Result: ln Z = {evidence}, {'' if self.converged else 'not '}converged>"

    def _each(self, statistic: Any) -> dict[str, Any]:
        return each_parameter(statistic, self.samples, self._run.record.weights, self._run.domains)


def load(path: storage.PathLike) -> Result:
    """Open a saved result, or a checkpoint as the result so far."""
    return Result(storage.read_run(path)[0])


def merge(results: Iterable[Result]) -> Result:
    """Pool independent runs of one problem, which may have different numbers of live points."""
    results = list(results)
    if not all(isinstance(result, Result) for result in results):
        raise TypeError("results must be a list of results from jg.sample or jg.load.")
    return Result(merge_runs([result._run for result in results]))
