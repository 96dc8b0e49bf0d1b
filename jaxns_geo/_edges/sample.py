"""`sample`: from a log-likelihood and a prior to a result."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from .._analysis.diagnostics import SamplingWarning
from .._checks import check_flag, check_positive
from .._driver.checkpoint import Checkpoint
from .._driver.likelihood import Function, check_derived
from .._driver.loop import Budget
from .._driver.progress import Progress
from .._driver.session import Request, Session
from .._driver.setup import TOLERANCE, LogLikelihood, prepare
from .._driver.storage import PathLike
from .._tree import is_concrete
from ..kernels._protocol import Kernel
from .result import Result


class Model(NamedTuple):
    """One entry of a model file's `models`."""

    log_likelihood: LogLikelihood
    prior: Mapping[str, Any]
    args: tuple[Any, ...] = ()
    derived: Callable[..., dict[str, Any]] | None = None


def sample(
    log_likelihood: LogLikelihood,
    prior: Mapping[str, Any],
    *,
    key: Any,
    args: tuple[Any, ...] = (),
    num_live: int | None = None,
    kernel: str | Kernel = "auto",
    num_steps: int | None = None,
    tolerance: float = TOLERANCE,
    target_error: float | None = None,
    target_ess: float | None = None,
    refine: bool = True,
    repartition: bool | float = False,
    warm_start: Result | None = None,
    faint_modes: bool = False,
    derived: Callable[..., dict[str, Any]] | None = None,
    max_calls: float | None = None,
    max_time: float | None = None,
    batch_size: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | Callable[[dict[str, Any]], Any] | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Result:
    """The evidence and the posterior of a model, by nested sampling (Skilling 2006).

    Args:
        log_likelihood: `log_likelihood(params, *args)`, one point in and one real number out.
        prior: a dict from name to prior. A plain number or array is a fixed parameter.
        key: an integer or a JAX key. The same key gives the same run.
        args: data. Arrays are traced, so new data of the same shape compile nothing.
        num_live: the number of live points. The default suits the dimension and the device.
        kernel: the name of a kernel, or an object from `jg.kernels`. For a costly likelihood,
            use `"mixture"`.
        num_steps: the chain length. By default it adapts.
        tolerance: stop when the live points hold at most this share of the evidence.
        target_error: keep working until `log_z_err` is this small.
        target_ess: keep working until `ess` is this large.
        refine: sharpen the evidence by importance sampling.
        repartition: for data far in the prior's tail. True infers the power β of the prior, and
            a number in (0, 1] fixes it (Chen, Feroz & Hobson).
        warm_start: an earlier result of a similar problem, to save calls.
        faint_modes: give each mode that dies early live points of its own, so that it still gets
            a local evidence.
        derived: `derived(params, *args)` returns a dict that is added to the samples.
        max_calls: a budget of likelihood calls.
        max_time: a budget of seconds. A run that hits a budget returns unconverged.
        batch_size: the most points in one likelihood call. The default fits in memory.
        checkpoint: a file that is saved as the run goes, and resumed from if it exists.
        progress: True, False, or a function that is given a dict of figures after each chunk.
            By default there is a bar on terminals and in notebooks.
        devices: JAX devices to spread the chains over.

    Example:
        >>> import jaxns_geo as jg
        >>> result = jg.sample(lambda p: -p["x"] ** 2 / 2, {"x": jg.Uniform(-10, 10)}, key=0)
        >>> round(result.log_z, 1)
        -2.1
    """
    check_positive(max_calls=max_calls, max_time=max_time)
    check_positive(target_error=target_error, target_ess=target_ess)
    check_flag(refine=refine, faint_modes=faint_modes)
    if not (warm_start is None or isinstance(warm_start, Result)):
        raise TypeError(f"warm_start must be an earlier Result or None, not {warm_start!r}.")
    budget = Budget(max_calls or np.inf, max_time or np.inf)
    setup = prepare(
        log_likelihood,
        prior,
        key=key,
        args=args,
        num_live=num_live,
        kernel=kernel,
        num_steps=num_steps,
        tolerance=tolerance,
        batch_size=batch_size,
        repartition=repartition,
        warm_start=warm_start._run if warm_start else None,
        devices=devices,
    )
    if not is_concrete((setup.target, setup.stream)):
        raise TypeError("sample can't run under jit, vmap or grad. Use jg.log_evidence there.")
    setup = setup._replace(stream=np.asarray(setup.stream))
    extra = None if derived is None else Function.of(derived, "derived")
    if extra:
        check_derived(setup.target, extra)
    request, shown = Request(refine, target_error, target_ess, faint_modes), Progress(progress)
    try:
        result = Result(Session(setup, request, extra, budget, shown, Checkpoint(checkpoint)).run())
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error):
            raise MemoryError(
                "The run ran out of memory. Lower `batch_size`, the number of points in one "
                f"likelihood call, or `num_live`. JAX says: {str(error).splitlines()[0]}"
            ) from error
        raise
    finally:
        shown.close()
    for message in result.warnings:
        warnings.warn(message, SamplingWarning, stacklevel=2)
    return result
