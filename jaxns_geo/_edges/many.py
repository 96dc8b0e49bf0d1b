"""`sample_many`: one model, fitted to each of many data sets."""

import contextlib
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from html import escape
from typing import Any

import jax
import numpy as np

from .._analysis.diagnostics import SamplingWarning
from .._analysis.run import Run
from .._checks import check_args, check_flag, check_positive
from .._driver.batch import Batches, Plan
from .._driver.checkpoint import Checkpoint
from .._driver.likelihood import Function, check_derived
from .._driver.progress import Progress
from .._driver.setup import TOLERANCE, LogLikelihood, Setup, prepare
from .._driver.storage import PathLike
from .._driver.survey import Failure, Survey, uncached
from .._driver.values import samples_of
from .._host import refuse_external
from .._tree import Traced, float_type, is_concrete
from ..kernels._protocol import Kernel
from .result import Result

_LISTED = 10  # doubtful data sets that the warning names


def sample_many(
    log_likelihood: LogLikelihood,
    prior: Mapping[str, Any],
    *,
    key: Any,
    args: tuple[Any, ...],
    num_live: int | None = None,
    kernel: str | Kernel = "auto",
    num_steps: int | None = None,
    tolerance: float = TOLERANCE,
    refine: bool = True,
    derived: Callable[..., dict[str, Any]] | None = None,
    max_calls: float | None = None,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | Callable[[dict[str, Any]], Any] | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Sequence[Result]:
    """One run for each entry along the leading axis of `args`, as a sequence of results.

    A data set with no evidence gets an unconverged result whose `log_z` is NaN. One warning names
    the data sets that have warnings of their own. The other arguments are those of `sample`.

    Args:
        args: arrays, or pytrees of them, with one leading length. Scalars are shared by all runs.
        num_live: for each run. The default is smaller than that of `sample`.
        max_calls: a budget for each run.
        checkpoint: a file that keeps the finished runs. The rest start again when it is resumed.
        devices: JAX devices to spread the runs over.

    Example:
        >>> import numpy as np, jaxns_geo as jg
        >>> def log_likelihood(params, datum):
        ...     return -((params["x"] - datum) ** 2) / 2
        >>> data = np.array([0.0, 2.0])
        >>> results = jg.sample_many(log_likelihood, {"x": jg.Normal(0, 1)}, key=0, args=(data,))
        >>> round(results[0].log_z - results[1].log_z, 1)
        1.0
    """
    refuse_external(log_likelihood, "sample_many")
    check_positive(max_calls=max_calls)
    check_flag(refine=refine)
    count, arrays, first = _split(args)
    options: dict[str, Any] = {"num_live": num_live, "kernel": kernel, "num_steps": num_steps}
    options |= {"tolerance": tolerance, "batch_size": batch_size, "devices": devices}
    setup = prepare(log_likelihood, prior, key=key, args=first, **options)
    _require_concrete((setup.target, setup.stream))
    setup = setup._replace(stream=np.asarray(setup.stream))
    if num_live is None:
        # Refinement sets the error, so the live points need only find the mass.
        few = 128 * math.ceil(setup.target.space.dim / 4)
        setup = setup._replace(num_live=min(setup.num_live, few))
    extra = None if derived is None else Function.of(derived, "derived")
    if extra:
        check_derived(setup.target, extra)

    batches = Batches(setup, arrays, Plan.of(setup, count), max_calls or np.inf)
    with contextlib.closing(Progress(progress)) as shown:
        runs = Survey(batches, count, refine, extra, shown, Checkpoint(checkpoint)).run()
    results = Results(runs, _blank_samples(setup, extra))
    doubts = {index: found[0] for index, each in enumerate(results) if (found := each.warnings)}
    if doubts:
        listed = ", ".join(map(str, list(doubts)[:_LISTED])) + ", ..." * (len(doubts) > _LISTED)
        warnings.warn(
            f"{len(doubts):,} of {count:,} data sets have warnings ({listed}); see each result's "
            f"`warnings` and `converged`. The first: {next(iter(doubts.values()))}",
            SamplingWarning,
            stacklevel=2,
        )
    return results


def _require_concrete(tree: Any) -> None:
    if not is_concrete(tree):
        raise TypeError("sample_many can't run under jit, vmap or grad. Use jg.log_evidence there.")


def _split(args: Any) -> tuple[int, list[Any], tuple[Any, ...]]:
    """The number of data sets, their arrays on the host, and the `args` of the first."""
    check_args(args)
    _require_concrete(args)
    data = Traced(tuple(args))
    arrays = jax.tree.map(np.asarray, data.arrays)
    shapes = [array.shape for array in jax.tree.leaves(arrays) if array.ndim]
    count = shapes[0][0] if shapes else 0
    if not count or any(shape[0] != count for shape in shapes):
        raise ValueError(
            "args must hold arrays with one leading length, the number of data sets, but their "
            f"shapes are {shapes[:_LISTED]}. Stack the data sets, padding and masking unequal "
            "ones, and let the likelihood close over arrays that they share."
        )
    arrays = jax.tree.map(lambda x: x if x.ndim else np.broadcast_to(x, count), arrays)
    data.arrays = jax.tree.map(lambda array: array[0], arrays)
    return count, arrays, data.get()


def _blank_samples(setup: Setup, derived: Function | None) -> dict[str, Any]:
    """Samples with the right names and shapes, and no rows."""
    one = samples_of(setup.target, derived, np.ones((1, setup.target.space.size), float_type()))
    return {name: jax.tree.map(lambda x: x[:0].copy(), values) for name, values in one.items()}


class Results(Sequence[Result]):
    """Each result is made when it is asked for, which halves the memory of a large batch."""

    def __init__(self, runs: list[Run | Failure], blank: dict[str, Any]) -> None:
        self._runs, self._blank = runs, blank

    def __len__(self) -> int:
        return len(self._runs)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return Results(self._runs[index], self._blank)
        run = self._runs[index]
        return _Failed(run, self._blank) if isinstance(run, Failure) else Result(uncached(run))

    def __repr__(self) -> str:
        return f"<{len(self):,} results>"


class _Failed(Result):
    """The result of a data set with no evidence. Its figures are NaN, and it has no samples."""

    def __init__(self, failure: Failure, blank: dict[str, Any]) -> None:
        self.log_z = self.log_z_err = self.log_z_nested = self.log_z_nested_err = math.nan
        self.information, self.ess, self.num_calls = math.nan, 0.0, failure.num_calls
        self.log_weights = self.log_likelihood = self.log_likelihood_birth = np.zeros(0)
        self.samples, self.modes = dict(blank), ()
        self.converged, self.warnings = False, (failure.reason,)
        self.diagnostics = {"ending": "no_evidence"}

    @property
    def _run(self) -> Run:  # type: ignore[override]
        raise ValueError(f"This data set has no posterior: {self.warnings[0]}")

    def mean(self) -> dict[str, Any]:
        return jax.tree.map(lambda x: np.full(x.shape[1:], np.nan)[()], self.samples)

    mean_err = mean

    def summary(self) -> str:
        return f"No evidence: {self.warnings[0]}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(self.summary())}</p>"

    def __repr__(self) -> str:
        return "<Result: no evidence, not converged>"
