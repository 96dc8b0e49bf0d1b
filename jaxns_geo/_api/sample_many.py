"""`sample_many`: one model, fitted to each of many data sets."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Literal

import jax
import numpy as np
from jax.typing import DTypeLike

from .._core.arguments import check_args, check_flag, check_positive, is_count
from .._core.limits import MAX_KEPT
from .._core.random import Seed
from .._core.status import SamplingWarning
from .._core.tree import PyTree, Settings, float_type
from .._discover.effort import check_search
from .._io.checkpoint import Checkpoint
from .._io.storage import PathLike
from .._io.survey import Survey
from .._model.data import first_reading, is_alike
from .._model.derived import DerivedSpaces
from .._model.external import refuse_external
from .._model.identity import Problem
from .._model.model import Derived, LogLikelihood, Model, PriorDict
from .._nested.batch import Batches, Job, Lineup
from .._nested.budget import Budget, Tally
from .._nested.data_sets import DataSets, Own, prior_given
from .._nested.memory import within_memory
from .._nested.precision import in_precision
from .._nested.setup import TOLERANCE, Setup, prepare
from .._result.thinning import default_draws
from .._run import form, symmetry
from .._run.many import DRAWN_LANES, Later, measure_again, measure_many
from .._run.progress import Choice, Progress
from .._run.request import Request
from ..kernels import Kernel
from .results import Results, listed

_MOST_WHOLE = 512  # runs. Even small ones take 0.1 to 0.3 MB each.
_FEWEST_KEPT = 32  # draws, whose pairs must give a variance


def sample_many(
    log_likelihood: LogLikelihood,
    prior: PriorDict | Callable[..., PriorDict],
    *,
    key: Seed,
    args: tuple,
    in_axes: PyTree = 0,
    keep: int | Literal["all"] | None = None,
    num_live: int | None = None,
    kernel: str | Kernel = "auto",
    num_steps: int | None = None,
    tolerance: float = TOLERANCE,
    refine: bool = True,
    search: int | None = None,
    symmetries: bool = True,
    derived: Derived | None = None,
    derived_spaces: DerivedSpaces | None = None,
    max_calls: float | None = None,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: Choice = None,
    devices: Sequence[jax.Device] | None = None,
    dtype: DTypeLike | None = None,
) -> Results:
    """One run for each entry along the leading axis of `args`, as a sequence of results.

    A data set with no evidence gets an unconverged result whose `log_z` is NaN. One warning names
    the data sets that have warnings of their own.

    Args:
        log_likelihood, key, kernel, num_steps, tolerance, refine: as in `sample`.
        derived, derived_spaces: the same.
        prior: the same, or a function: `prior(*args)` then gives each data set its own. They may
            differ only in their numbers.
        batch_size, dtype: the same.
        progress: the same. A `progress` function gets `num_calls`, `finished`, `total`.
        args: arrays, or pytrees of them, with one leading length. Scalars are shared by all runs.
        in_axes: as in `jax.vmap`, the axis of each argument that runs over the data sets. None
            marks an argument that they all share.
        keep: the posterior draws to keep of each run, beside its figures; or `"all"`, to keep it
            whole. By default up to 512 runs are kept whole, and more are thinned to between 1,024
            and 256 draws. A thinned result can't be merged, and has no dead points.
        num_live: for each run. The default is smaller than that of `sample`.
        search: the number of starts for each run, as in `sample`. 0 turns the search off.
        symmetries: as in `sample`. They are looked for in the first data set, and checked in each.
        max_calls: a budget for each run.
        checkpoint: a file that keeps the finished runs. The rest start again when it is resumed.
        devices: JAX devices to spread the runs over.

    Returns:
        A batch: a sequence of `Result`, each made when it is asked for. It has the arrays `log_z`,
        `log_z_err` and `converged`, and the methods `save` and `to_dataframe`.

    Raises:
        TypeError: for an external likelihood, or under `jit`, `vmap` or `grad`.
        ValueError: if the arrays of `args` differ in length, or the priors in more than numbers.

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
    budget = Budget(max_calls or np.inf)
    _check_keep(keep)
    request = Request(refine, search=search)
    file = Checkpoint(checkpoint)
    stored = Survey.read(file)
    # A stored batch that took no gradients goes on without them.
    may_anneal = refine and (not stored or "anneals" in stored["settings"])

    data = DataSets(0, Own([]))  # until `args` are read

    def read(args: tuple) -> Setup:
        nonlocal data
        data, first = DataSets.split(args, in_axes)
        options = num_live, kernel, num_steps, tolerance, batch_size, devices
        own_prior = prior_given(prior, first, 0) if callable(prior) else prior
        model = Model(log_likelihood, own_prior, first, derived, derived_spaces)
        setup = prepare(model, key, *options, may_anneal=may_anneal)
        if not is_alike(setup.model.args, first):  # what became an array must be split too
            raise TypeError("args must hold arrays, with one row for each data set.")
        return setup.on_host("sample_many")

    survey: Survey | None = None
    spent = {0: Tally()}

    def attempt(full: Setup) -> Results:
        """A second attempt keeps the runs that the first has finished."""
        nonlocal survey
        setup = _batched(full, num_live, refine)
        batches = Batches(setup, data, Lineup.of(setup, count), budget, spent)
        num_draws = _draws(keep, count)
        asked: Settings = {"refine": refine, "search": search, "keep": keep}
        asked |= {"forms": forms} if forms else {}
        survey = survey or Survey(batches, asked, num_draws, file, stored)
        for index in list(survey.unsure):
            survey.keep(index, measure_again(batches, index, survey.unsure[index], request))
            del survey.unsure[index]
        measure = functools.partial(measure_many, batches, request=request, num_draws=num_draws)
        _complete(survey, batches, measure, file, shown)
        return Results([survey.fits[index] for index in range(count)], survey.form)

    def widest_call(full: Setup) -> int:
        setup = _batched(full, num_live, refine)
        lineup = Lineup.of(setup, count)
        return (lineup.width if lineup.lock_step else 1) * max(setup.widest_call(), DRAWN_LANES)

    dtype = dtype or (Problem(**stored["problem"]).dtype if stored else None)
    with in_precision(lambda: first_reading(read, args), dtype, devices) as setup:
        count = data.size
        check_search(search, setup.target.space.size)
        with contextlib.closing(Progress(progress)) as shown, np.errstate(all="ignore"):
            settings = stored and stored["settings"]
            symmetry.check_declared(setup, spent[0])
            # A resumed batch looks too, so that it counts the same calls as an unbroken one.
            found = symmetry.found(setup, spent[0], None) if symmetries else ()
            setup = setup.with_sets(found if not settings or "has_symmetries" in settings else ())
            setup = setup.with_sizes_of(settings) if settings and not num_live else setup
            setup = form.allowed(setup, settings)
            data = data.with_priors(prior, setup) if callable(prior) else data
            forms = form.of_each(_batched(setup, num_live, refine), data, budget, settings)
            for index, each in enumerate(forms):
                spent.setdefault(index, Tally()).include(Tally(each["calls"], each["gradients"]))
            if forms:
                stack = np.array([each["form"] for each in forms], float_type())
                setup = setup.with_form(stack[0])
                data = data.with_forms(setup, stack)
            results, notes = within_memory(attempt, setup, widest_call)

    for note in notes + file.notes:
        warnings.warn(note, SamplingWarning, stacklevel=2)
    if doubts := {index: fit.warning for index, fit in enumerate(results._fits) if fit.warning}:
        warnings.warn(
            f"{len(doubts):,} of {count:,} data sets have warnings ({listed(doubts)}); see each "
            f"result's `warnings` and `converged`. The first: {next(iter(doubts.values()))}",
            SamplingWarning,
            stacklevel=2,
        )
    return results


def _check_keep(keep: PyTree) -> None:
    is_number = is_count(keep) and _FEWEST_KEPT <= keep <= MAX_KEPT and keep % 2 == 0
    if not (is_number or keep is None or (isinstance(keep, str) and keep == "all")):
        raise ValueError(
            f'keep must be an even number from {_FEWEST_KEPT} to {MAX_KEPT:,}, "all" or None, not '
            f"{keep!r}."
        )


def _draws(keep: int | str | None, count: int) -> int:
    """That each of `count` runs is thinned to, or 0 if they stay whole."""
    if keep is None:
        return default_draws(count) if count > _MOST_WHOLE else 0
    return 0 if keep == "all" else int(keep)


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
) -> None:
    """Make the runs that the survey lacks. Those that end wait to be measured a batch at a time.

    Those that need the loop wait for all the others, or until they would take too much memory.
    """
    count, width = survey.count, batches.lineup.width
    ended: list[Job] = []
    later: dict[int, Later] = {}

    def report(unfinished: list[Job]) -> None:
        file.save(survey.write, now=len(survey.fits) == count)
        calls = survey.num_calls + sum(job.tally.calls for job in unfinished)
        shown({"num_calls": calls, "finished": len(survey.fits), "total": count})

    def catch_up(unfinished: list[Job]) -> None:
        for index in list(later):
            survey.keep(index, later.pop(index)())
            report(unfinished)

    with file.in_use():
        file.save(survey.write, now=True)
        for new, running in batches.turns([i for i in range(count) if i not in survey.fits]):
            ended += new
            while ended and len(ended) >= min(width, len(running) if new else 0):
                jobs, ended = ended[:width], ended[width:]
                for index, outcome in measure(jobs).items():
                    if callable(outcome):
                        later[index] = outcome
                    else:
                        survey.keep(index, outcome)
            report(running + ended)
            if len(later) > _MOST_WHOLE:
                catch_up(running + ended)
        catch_up([])
