"""`sample`: from a log-likelihood and a prior to a result."""

import contextlib
import functools
from collections.abc import Sequence

import jax
import numpy as np
from jax.typing import DTypeLike

from .._core.arguments import check_flag, check_positive
from .._core.random import Seed
from .._discover.effort import check_search
from .._io.checkpoint import Checkpoint
from .._io.storage import PathLike
from .._model.derived import DerivedSpaces
from .._model.model import Derived, LogLikelihood, Model, PriorDict
from .._nested import invariance
from .._nested.budget import Budget, Tally
from .._nested.memory import within_memory
from .._nested.precision import in_precision
from .._nested.setup import TOLERANCE, Setup, prepare
from .._run import form
from .._run.diffusive import METHODS
from .._run.fit import fit, fit_with_symmetries
from .._run.pilot import warm_start_if_safe
from .._run.progress import Choice, Progress
from .._run.request import Request
from ..kernels import Kernel
from .result import Result, with_warnings


def sample(
    log_likelihood: LogLikelihood,
    prior: PriorDict,
    *,
    key: Seed,
    args: tuple = (),
    method: str = "nested",
    num_live: int | None = None,
    kernel: str | Kernel = "auto",
    num_steps: int | None = None,
    tolerance: float = TOLERANCE,
    target_error: float | None = None,
    target_ess: float | None = None,
    refine: bool = True,
    repartition: bool | float = False,
    warm_start: Result | None = None,
    search: int | None = None,
    faint_modes: bool = False,
    symmetries: bool = True,
    derived: Derived | None = None,
    derived_spaces: DerivedSpaces | None = None,
    max_calls: float | None = None,
    max_time: float | None = None,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: Choice = None,
    devices: Sequence[jax.Device] | None = None,
    dtype: DTypeLike | None = None,
) -> Result:
    """The evidence and the posterior of a model, by nested sampling (Skilling 2006).

    Args:
        log_likelihood: `log_likelihood(params, *args)`, one point in and one real number out.
            It may return `(value, dict)`, and the dict then joins the samples.
        prior: a dict from name to a prior of ours, SciPy's or NumPyro's. A plain number or array
            is a fixed parameter. A function is given the parameters before it, and returns a prior.
        key: an integer or a JAX key. The same key gives the same run.
        args: data, as arrays, columns, tables or lists. Arrays and floats are traced, so new ones
            of the same shape compile nothing. Integers and other values are fixed in the program.
        method: `"diffusive"` sends walkers up and down the levels (Brewer, Pártay & Csányi 2011).
        num_live: the number of live points or walkers. By default the descent is light, with
            about 256, and a larger one joins it only if the result is in doubt. There are 2,048
            without `refine`, up to 8,192 on an accelerator, and 32 with gradients. A checkpoint
            keeps the number that it began with.
        kernel: the name of a kernel, or an object from `jg.kernels`.
        num_steps: the chain length. By default it adapts.
        tolerance: stop when the live points hold at most this share of the evidence.
        target_error: keep working until `log_z_err` is this small.
        target_ess: keep working until `ess` is this large.
        refine: sharpen the evidence by importance sampling.
        repartition: for data far in the prior's tail. True infers the power β of the prior, and
            a number in (0, 1] fixes it (Chen, Feroz & Hobson).
        warm_start: an earlier result of a similar problem, to save calls.
        search: the number of starts in the search for modes that the live points missed. The
            default suits the likelihood's cost, and 0 turns it off.
        faint_modes: measure the modes that hold next to none of the evidence too.
        symmetries: look for axes along which the arrays can be permuted together, as those of like
            components can, and measure one labelling for all. The samples still have every one.
        derived: `derived(params, *args)` returns a dict that is added to the samples.
        derived_spaces: the space of a derived value or a by-product, named by a prior on it, as in
            `{"strike": jg.Circle(0, 360)}`. Means, intervals, tables and plots then treat it as
            they do a parameter.
        max_calls: a budget of likelihood calls. The first draws are made whatever it is.
        max_time: a budget of seconds, compiling included. Budgets are checked between blocks of
            work, and change nothing else. A run that hits one returns unconverged.
        batch_size: the most points in one likelihood call. The default suits the memory, and
            any is halved if that runs out.
        checkpoint: a file that is saved as the run goes, and resumed from if it exists. In a
            folder it is `run.npz`.
        progress: True, False, or a function that is given a dict as the run goes. That has
            `num_calls`, `iteration`, `log_z` and `remaining`, and later `epoch` or `peaks`. By
            default there is a bar on terminals and in notebooks.
        devices: JAX devices to spread the chains over.
        dtype: by default the run is in float64, whatever JAX's setting, if the device and the model
            allow. `jnp.float32` is faster on many GPUs, and is checked for rounding.

    Returns:
        A `Result`. Each doubt about it is also raised as a `SamplingWarning`.

    Raises:
        TypeError: if an argument or the model's output is of the wrong kind.
        ValueError: if an argument is out of range, the log-likelihood is +inf somewhere, is finite
            nowhere or lacks a symmetry of the prior, or the checkpoint is of another run.
        MemoryError: if the run doesn't fit on the device even with one point in each call.

    Example:
        >>> result = jg.sample(lambda p: -p["x"] ** 2 / 2, {"x": jg.Uniform(-10, 10)}, key=0)
        >>> round(result.log_z, 1)
        -2.1
    """
    check_positive(max_calls=max_calls, max_time=max_time)
    check_positive(target_error=target_error, target_ess=target_ess)
    check_flag(refine=refine, faint_modes=faint_modes, symmetries=symmetries)
    if not (warm_start is None or isinstance(warm_start, Result)):
        raise TypeError(f"warm_start must be an earlier Result or None, not {warm_start!r}.")
    if method not in METHODS:
        raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {method!r}.")
    budget, tally = Budget(max_calls or np.inf, max_time or np.inf), Tally()
    request = Request(refine, target_error, target_ess, search, faint_modes, method)
    file = Checkpoint(checkpoint)
    model = Model(log_likelihood, prior, args, derived, derived_spaces)
    options: tuple = num_live, kernel, num_steps, tolerance, batch_size, devices, repartition
    is_plain = refine and method == "nested" and not faint_modes
    is_changed = bool(repartition or warm_start)
    options += (is_plain and not is_changed and file.allows_annealing(),)

    def make() -> Setup:
        return prepare(model, key, *options).on_host("sample")

    def sized(setup: Setup) -> Setup:
        if num_live or not (stored := file.settings):
            return setup.lightened() if is_plain else setup
        setup = setup.with_sizes_of(stored)
        return setup.lightened() if "stands_for" in stored else setup

    def warmed(setup: Setup) -> Setup:
        if not warm_start:
            return setup
        pilot = functools.partial(
            warm_start_if_safe, earlier=warm_start._plain, tally=tally, budget=budget
        )
        setup, notes = within_memory(pilot, setup)
        tally.notes += notes
        return setup

    dtype = dtype or (file.stored[0].problem.dtype if file.stored else None)
    with (
        in_precision(make, dtype, devices) as setup,
        contextlib.closing(Progress(progress)) as shown,
        np.errstate(all="ignore"),
    ):
        setup = setup._replace(anneals=False) if method != "nested" or faint_modes else setup
        check_search(search, setup.target.space.size)
        within_memory(lambda setup: invariance.check_at_the_prior(setup, tally), sized(setup))
        inputs = request, tally, file, budget, shown
        if symmetries and not is_changed:
            run = fit_with_symmetries(setup, sized, *inputs)
        else:
            run = fit(warmed(form.chosen(sized(setup), tally, budget, file.settings)), *inputs)

    return with_warnings(Result(run, model))
