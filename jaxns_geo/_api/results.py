"""The results of `sample_many`."""

import itertools
import math
from collections.abc import Iterable, Sequence
from html import escape

import jax
import numpy as np

from .._core.tree import Params, PyTree
from .._io import batch, batch_table, storage
from .._io.batch import Fit, Form
from .._io.exports import Export
from .._result.run import Run
from .result import Result

_LISTED = 10  # data sets that a message names


class Results(Sequence[Result]):
    """A batch: the results of `sample_many`, each made when it is asked for.

    A slice, a mask or an array of indices gives a smaller batch, as `batch[batch.converged]` does.

    Attributes:
        log_z, log_z_err, converged: arrays, with an entry for each data set.
    """

    def __init__(self, fits: list[Fit], form: Form) -> None:
        """Batches come from `sample_many` and `load`."""
        self._fits, self._form = fits, form
        self.log_z = np.array([fit.log_z for fit in fits], float)
        self.log_z_err = np.array([fit.log_z_err for fit in fits], float)
        self.converged = np.array([fit.converged for fit in fits], bool)

    def __len__(self) -> int:
        return len(self._fits)

    def __getitem__(self, index: PyTree) -> PyTree:
        if isinstance(index, slice) or np.ndim(index):
            return Results([self._fits[i] for i in np.arange(len(self))[index]], self._form)
        fit = self._fits[index]
        if fit.packed is None:
            return _Failed(fit, self._form.of(self._form.blank))
        return Result(fit.run(self._form))

    def save(self, path: storage.PathLike) -> None:
        """Write one file, atomically, that `jg.load` opens without the model.

        Args:
            path: the file.

        Raises:
            OSError: if it can't be written, or would replace anything but a saved batch.
        """
        batch.save(path, self._fits, self._form)

    def to_dataframe(self) -> Export:
        """A row for each data set, with its figures, its warnings, and each mean and spread.

        Returns:
            A `pandas.DataFrame`.

        Raises:
            ImportError: without pandas.
        """
        return batch_table.to_dataframe(self)

    def __repr__(self) -> str:
        return f"<{len(self):,} results, {self.converged.sum():,} converged>"


def listed(indices: Iterable[int]) -> str:
    """The first few data sets, for a message."""
    first = [str(index) for index in itertools.islice(indices, _LISTED + 1)]
    return ", ".join(first[:_LISTED] + ["..."] * (len(first) > _LISTED))


class _Failed(Result):
    """The result of a data set with no evidence. Its figures are NaN, and it has no samples."""

    def __init__(self, failure: Fit, blank: Params) -> None:
        self.log_z = self.log_z_err = self.log_z_nested = self.log_z_nested_err = math.nan
        self.information, self.ess, self.num_calls = math.nan, 0.0, failure.num_calls
        self.log_weights = self.log_likelihood = self.log_likelihood_birth = np.zeros(0)
        self.samples, self._modes = blank, ()
        self.modes = ()
        self.converged, self.warnings = False, (failure.warning,)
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
