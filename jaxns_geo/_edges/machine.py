"""`init` and `step`: the pure state machine, for users' own loops."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _engine
from .._driver.setup import TOLERANCE, LogLikelihood, prepare
from .._engine import State
from .._host import refuse_external
from ..kernels._protocol import Kernel


class Deaths(NamedTuple):
    """The points that one step retired: half of the live points, along the leading axis.

    `exp(log_weights)`, summed over all steps, is the evidence of the dead points. After the run
    has ended, steps retire nothing and their `log_weights` are -inf.
    """

    samples: dict[str, Any]
    log_likelihood: Array
    log_likelihood_birth: Array
    log_weights: Array


def init(
    log_likelihood: LogLikelihood,
    prior: Mapping[str, Any],
    *,
    key: Any,
    args: tuple[Any, ...] = (),
    num_live: int | None = None,
    kernel: str | Kernel = "auto",
    num_steps: int | None = None,
    tolerance: float = TOLERANCE,
    batch_size: int | None = None,
) -> State:
    """The first state of a run. It is pure, and its arguments are those of `sample`.

    Example:
        >>> import jax, jaxns_geo as jg
        >>> state = jg.init(lambda p: -p["x"] ** 2 / 2, {"x": jg.Uniform(-10, 10)}, key=0)
        >>> state, deaths = jax.lax.scan(lambda s, _: jg.step(s), state, length=20)
        >>> bool(state.done)
        True
    """
    refuse_external(log_likelihood, "init")
    options: dict[str, Any] = {"num_live": num_live, "kernel": kernel, "num_steps": num_steps}
    return _init(
        *prepare(
            log_likelihood,
            prior,
            key=key,
            args=args,
            tolerance=tolerance,
            batch_size=batch_size,
            **options,
        )
    )


_init = jax.jit(_engine.init, static_argnames=("kernel", "num_live"))


@jax.jit
def step(state: State) -> tuple[State, Deaths]:
    """One iteration, pure and of fixed shape. A state that is `done` comes back unchanged."""
    lower = state._live.take(slice(state._lanes))
    lowest = jnp.finfo(lower.count.dtype).min
    levels = (lower.points.log_likelihood, lower.log_birth)
    log_likelihood, log_birth = (jnp.where(x > lowest, x, -jnp.inf) for x in levels)
    deaths = Deaths(
        jax.vmap(state._target.prior.recorded, in_axes=1)(lower.points.position),
        log_likelihood,
        log_birth,
        jnp.where(state.done | (log_likelihood == -jnp.inf), -jnp.inf, lower.log_evidence),
    )
    return lax.cond(state.done, lambda s: s, lambda s: _engine.step(s)[0], state), deaths
