"""`log_evidence`: a whole run as a JAX function."""

from collections.abc import Mapping
from typing import Any

import jax
from jax import Array

from .._checks import check_flag
from .._driver.gradient import held_fixed, log_z_change
from .._driver.setup import TOLERANCE, LogLikelihood, Setup, prepare
from .._driver.whole import explore
from .._engine import Status
from .._host import refuse_external
from .._random import Stream
from .._target import Target
from .._tree import is_concrete
from ..kernels._protocol import Kernel


def log_evidence(
    log_likelihood: LogLikelihood,
    prior: Mapping[str, Any],
    *,
    key: Any,
    args: tuple[Any, ...] = (),
    num_live: int | None = None,
    kernel: str | Kernel = "auto",
    num_steps: int | None = None,
    tolerance: float = TOLERANCE,
    refine: bool = True,
    batch_size: int | None = None,
    return_status: bool = False,
) -> Any:
    """ln Z as a pure function, for `jit`, `vmap` and `grad`. It is NaN for a run that failed.

    Derivatives reach `args`, the values that the likelihood closes over, and the arguments of the
    priors, bounds included. They are posterior means, with a Monte Carlo error of their own.
    The other arguments are those of `sample`.

    Args:
        return_status: return `(log_z, status)`. The status is 1 for a sound run; 2, ln L was never
            finite; 3, it was +inf; 4 or 6, the evidence keeps growing; 5, the kernel stalled;
            7, a prior's arguments are invalid; 8, the chains are too short; 9, the
            insertion-order test failed; 10, ln L is too coarsely rounded; 11, importance
            sampling disagrees. `sample` on the same model says what to change.

    Example:
        >>> import jax, jaxns_geo as jg
        >>> def log_z(loc):
        ...     return jg.log_evidence(lambda p: -p["x"] ** 2 / 2, {"x": jg.Normal(loc, 1)}, key=0)
        >>> round(float(jax.grad(log_z)(2.0)), 1)
        -1.0
    """
    refuse_external(log_likelihood, "log_evidence")
    check_flag(refine=refine, return_status=return_status)
    options: dict[str, Any] = {"num_live": num_live, "kernel": kernel, "num_steps": num_steps}
    options |= {"tolerance": tolerance, "batch_size": batch_size}
    setup = prepare(log_likelihood, prior, key=key, args=args, **options)
    evidence = _remembered
    if _closes_over_tracers(setup):
        # A remembered program would hold the tracers of an earlier call, or plain old values.
        evidence = jax.jit(lambda *given: _evidence(*given), static_argnums=_STATIC)
    log_z, status = evidence(*setup, refine)
    return (log_z, status) if return_status else log_z


def _closes_over_tracers(setup: Setup) -> bool:
    def everything(target: Target, stream: Stream) -> tuple[Array, Array]:
        point = target.prior.draw(stream)
        return target.log_likelihood_at(point), target.prior.log_density(point)

    return not is_concrete(jax.make_jaxpr(everything)(setup.target, setup.stream).consts)


def _evidence(
    target: Target, kernel: Kernel, stream: Stream, num_live: int, tolerance: Any, refine: bool
) -> tuple[Array, Array]:
    run = held_fixed(lambda: explore(target, kernel, stream, num_live, tolerance, refine))
    failed = run.status != Status.CONVERGED
    return run.log_z + log_z_change(target, run.position, run.weights, failed), run.status


_STATIC = (1, 3, 5)
_remembered = jax.jit(_evidence, static_argnums=_STATIC)
