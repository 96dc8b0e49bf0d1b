"""`sample_many`: one model, fitted to each of many data sets."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax.typing import DTypeLike

from .._core.arguments import check_args, check_flag, check_positive
from .._core.random import Seed
from .._core.status import SamplingWarning
from .._core.tree import is_concrete, is_traced
from .._discover.effort import check_search
from .._io.checkpoint import Checkpoint
from .._io.storage import PathLike
from .._io.survey import Failure, Survey
from .._model.data import UnsafeData, first_reading, is_alike
from .._model.external import refuse_external
from .._model.identity import Problem
from .._model.model import Derived, LogLikelihood, Model, PriorDict
from .._nested.batch import Batches, Job, Lineup
from .._nested.budget import Budget, Tally
from .._nested.memory import within_memory
from .._nested.precision import in_precision
from .._nested.setup import TOLERANCE, Setup, prepare
from .._result.run import Run
from .._run import symmetry
from .._run.many import DRAWN_LANES, Later, measure_again, measure_many
from .._run.progress import Choice, Progress
from .._run.request import Request
from ..kernels import Kernel
from .result import Result
from .results import Results, first_warning

_LISTED = 10  # doubtful data sets that the warning names


def sample_many(
    log_likelihood: LogLikelihood,
    prior: PriorDict,
    *,
    key: Seed,
    args: tuple,
    num_live: int | None = None,
    kernel: str | Kernel = "auto",
    num_steps: int | None = None,
    tolerance: float = TOLERANCE,
    refine: bool = True,
    search: int | None = None,
    symmetries: bool = True,
    derived: Derived | None = None,
    max_calls: float | None = None,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: Choice = None,
    devices: Sequence[jax.Device] | None = None,
    dtype: DTypeLike | None = None,
) -> Sequence[Result]:
    """One run for each entry along the leading axis of `args`, as a sequence of results.

    A data set with no evidence gets an unconverged result whose `log_z` is NaN. One warning names
    the data sets that have warnings of their own.

    Args:
        log_likelihood, prior, key, kernel, num_steps, tolerance, refine, derived: as in `sample`.
        batch_size, dtype: the same.
        progress: the same. A `progress` function gets `num_calls`, `finished`, `total`.
        args: arrays, or pytrees of them, with one leading length. Scalars are shared by all runs.
        num_live: for each run. The default is smaller than that of `sample`.
        search: the number of starts for each run, as in `sample`. 0 turns the search off.
        symmetries: as in `sample`. They are looked for in the first data set, and checked in each.
        max_calls: a budget for each run.
        checkpoint: a file that keeps the finished runs. The rest start again when it is resumed.
        devices: JAX devices to spread the runs over.

    Returns:
        A sequence of `Result`, each made when it is asked for.

    Raises:
        TypeError: for an external likelihood, or under `jit`, `vmap` or `grad`.
        ValueError: if the arrays of `args` differ in length.

    Example:
        >>> def log_likelihood(params, datum):
        ...     return -((params["x"] - datum) ** 2) / 2
        >>> data = np.array([0.0, 2.0])
        >>> results = jg.sample_many(log_likelihood, {"x": jg.Normal(0, 1)}, key=0, args=(data,))
        >>> round(results[0].log_z - results[1].log_z, 1)
        1.0
    """
    refuse_external(log_likelihood, "sample_many")
    check_positive(max_calls=max_calls)
    check_flag(refine=refine, symmetries=symmetries)
    check_args(args)
    request = Request(refine, search=search)
    file = Checkpoint(checkpoint)
    stored = Survey.read(file)
    # A stored batch that took no gradients goes on without them.
    may_anneal = refine and (not stored or "anneals" in stored["settings"])

    data: list[np.ndarray] = []

    def read(args: tuple) -> Setup:
        data[:], first = _split(args)
        options = num_live, kernel, num_steps, tolerance, batch_size, devices
        model = Model(log_likelihood, prior, first, derived)
        setup = prepare(model, key, *options, may_anneal=may_anneal)
        if not is_alike(setup.model.args, first):  # what became an array must be split too
            raise TypeError("args must hold arrays, with one row for each data set.")
        return setup.on_host("sample_many")

    survey: Survey | None = None
    doubts: dict[int, str] = {}

    def attempt(full: Setup) -> Results:
        """A second attempt keeps the runs that the first has finished."""
        nonlocal survey
        setup = _batched(full, num_live, refine)
        batches = Batches(setup, data, Lineup.of(setup, count), Budget(max_calls or np.inf))
        survey = survey or Survey(batches, {"refine": refine, "search": search}, file, stored)
        measure = functools.partial(measure_many, batches, request=request)
        for index, run in survey.unsure.items():
            survey.runs[index] = measure_again(batches, index, run, request)
        survey.unsure.clear()
        doubts.update(_complete(survey, batches, measure, file, shown))
        return Results([survey.runs[index] for index in range(count)], setup)

    def widest_call(full: Setup) -> int:
        setup = _batched(full, num_live, refine)
        lineup = Lineup.of(setup, count)
        return (lineup.width if lineup.lock_step else 1) * max(setup.widest_call(), DRAWN_LANES)

    dtype = dtype or (Problem(**stored["problem"]).dtype if stored else None)
    with in_precision(lambda: first_reading(read, args), dtype, devices) as setup:
        count = len(data[0])
        check_search(search, setup.target.space.size)
        with contextlib.closing(Progress(progress)) as shown, np.errstate(all="ignore"):
            settings = stored and stored["settings"]
            symmetry.check_declared(setup, Tally())
            setup = setup.with_sets(symmetry.found(setup, Tally(), settings) if symmetries else ())
            setup = setup.with_sizes_of(settings) if settings and not num_live else setup
            results, notes = within_memory(attempt, setup, widest_call)

    for note in notes + file.notes:
        warnings.warn(note, SamplingWarning, stacklevel=2)
    if doubts:
        listed = ", ".join(map(str, list(doubts)[:_LISTED])) + ", ..." * (len(doubts) > _LISTED)
        warnings.warn(
            f"{len(doubts):,} of {count:,} data sets have warnings ({listed}); see each result's "
            f"`warnings` and `converged`. The first: {next(iter(doubts.values()))}",
            SamplingWarning,
            stacklevel=2,
        )
    return results


def _batched(full: Setup, num_live: int | None, refine: bool) -> Setup:
    """Refinement sets the error, so by default the live points need only find the mass."""
    if num_live:
        return full
    if (full.anneals or full.target.sets) and refine:
        return full.lightened()
    return full.with_num_live(min(full.num_live, 128 * math.ceil(full.target.space.dim / 4)))


def _complete(
    survey: Survey,
    batches: Batches,
    measure: Callable[[list[Job]], dict],
    file: Checkpoint,
    shown: Progress,
) -> dict[int, str]:
    """Make the runs that the survey lacks, and give the first warning of each run that has any.

    Those that end wait to be measured a batch at a time.
    """
    count, width = len(batches.data[0]), batches.lineup.width
    calls = 0
    doubts: dict[int, str] = {}
    ended: list[Job] = []
    later: dict[int, Later] = {}

    def keep(index: int, run: Run | Failure) -> None:
        nonlocal calls
        calls += run.num_calls
        doubts[index] = first_warning(run)
        survey.runs[index] = run.uncached() if isinstance(run, Run) else run

    def report(unfinished: list[Job]) -> None:
        file.save(survey.write, now=len(survey.runs) == count)
        spent = calls + sum(job.tally.calls for job in unfinished)
        shown({"num_calls": spent, "finished": len(survey.runs), "total": count})

    for index, run in survey.runs.items():
        keep(index, run)
    with file.holding_signals():
        file.save(survey.write, now=True)
        for new, running in batches.turns([i for i in range(count) if i not in survey.runs]):
            ended += new
            while ended and len(ended) >= min(width, len(running) if new else 0):
                jobs, ended = ended[:width], ended[width:]
                for index, outcome in measure(jobs).items():
                    if callable(outcome):
                        later[index] = outcome
                    else:
                        keep(index, outcome)
            report(running + ended)
        for index, finish in later.items():
            keep(index, finish())
            report([])
    return {index: doubts[index] for index in range(count) if doubts[index]}


def _split(args: tuple) -> tuple[list[np.ndarray], tuple]:
    """The data sets' arrays on the host, and the `args` of the first."""
    if not is_concrete(args):
        raise TypeError("sample_many can't run under jit, vmap or grad. Use jg.log_evidence there.")
    arrays = [np.asarray(x) for x in jax.tree.leaves(args) if is_traced(x)]
    shapes = [array.shape for array in arrays if array.ndim]
    count = shapes[0][0] if shapes else 0
    for unsafe in (x for x in jax.tree.leaves(args) if isinstance(x, UnsafeData) and not count):
        raise unsafe
    if not count or any(shape[0] != count for shape in shapes):
        raise ValueError(
            "args must hold arrays with one leading length, the number of data sets, but their "
            f"shapes are {shapes[:_LISTED]}. Stack the data sets, padding and masking unequal "
            "ones, and let the likelihood close over arrays that they share."
        )
    arrays = [x if x.ndim else np.broadcast_to(x, count) for x in arrays]
    firsts = (array[0] for array in arrays)
    return arrays, jax.tree.map(lambda x: next(firsts) if is_traced(x) else x, tuple(args))
