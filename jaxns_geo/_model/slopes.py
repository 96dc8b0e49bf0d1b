"""The gradients of the likelihood and of the prior, and whether a model has any."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import barrier
from .._core.compiled import staged
from .._core.tree import PyTree, float_type, is_concrete
from .jaxprs import has_loop, reaches_output
from .program import Program
from .target import GRADIENT_COST, Calls, Points, Target, checked

PROBES = 32


class Slopes(NamedTuple):
    """The gradients are along the space, in the coordinates that the prior's box opens."""

    points: Points
    of_likelihood: Array  # (size, lanes)
    of_prior: Array  # with the box's Jacobian
    calls: Calls


@staged
def slopes_at(target: Target, inside: Array, x: Array) -> Slopes:
    """Where x is not a point of the prior, the likelihood is shown `inside`, and ln L is lowest.

    A gradient that isn't finite counts as zero. Any force that depends on the position alone
    keeps the balance.
    """
    space, box = target.space, target.prior._box
    log_prior, of_prior = jax.vmap(jax.value_and_grad(target.prior._log_density), 1, (0, 1))(x)
    is_inside = jnp.isfinite(log_prior)
    safe = barrier(jnp.where(is_inside[None], x, inside))
    raw, of_likelihood = target._batching.map(_value_and_slope, target._likelihood, safe)
    count = target._batching.padded(len(raw))
    values, calls = checked(safe, barrier(jnp.where(is_inside, raw, -np.inf)), count)

    def along(slope: Array, push: Array | float = 0.0) -> Array:
        slope = slope * box.stretch(x) + push
        is_usable = jnp.isfinite(slope) & is_inside[None] & space._is_smooth
        return space.tangent(safe, jnp.where(is_usable, slope, 0))

    return Slopes(
        Points(x, values, jnp.where(is_inside, log_prior, -np.inf)),
        along(of_likelihood.T),
        along(of_prior, box.push(x)),
        calls._replace(total=jnp.int32((1 + GRADIENT_COST) * count), gradients=jnp.int32(count)),
    )


def _value_and_slope(likelihood: Program, point: Array) -> PyTree:
    return jax.value_and_grad(likelihood)(point)


def has_quick_gradient(target: Target) -> bool:
    """Few loops can be run backwards, and those of ODE solvers then take long to compile."""
    program = target._likelihood
    return isinstance(program, Program) and not has_loop(program.code.jaxpr) and _has_slope(program)


def has_smooth_gradient(target: Target) -> bool:
    """Whether it is quick, and reaches every parameter but the counts, which relocations change."""
    is_reached = np.any([target.space._is_smooth, *(of.is_count_row for of in target.sets)], axis=0)
    return has_quick_gradient(target) and bool(is_reached.all())


def _has_slope(program: Program) -> bool:
    """A likelihood that is made of steps has a derivative that doesn't depend on the direction."""
    point = program.code.jaxpr.invars[-1].aval
    try:
        along = jax.make_jaxpr(lambda x, step: jax.jvp(program, (x,), (step,))[1])(point, point)
    except (ValueError, TypeError, NotImplementedError):
        return False
    return bool(reaches_output(along.jaxpr))


def why_no_gradient(target: Target) -> str | None:
    """The reason that the model's gradient can't be used, if there is one."""
    if target.is_external:
        return "an external likelihood has none"
    if not any(factor.is_smooth for factor in target.space.factors):
        return "integer parameters have none"
    try:
        if not is_concrete(target) or isinstance(jnp.zeros(()), jax.core.Tracer):
            shape = jax.ShapeDtypeStruct((target.space.size, PROBES), float_type())
            jax.eval_shape(slopes_at.fn, target, shape, shape)
            return None
        keys: PyTree = np.arange(2 * PROBES, dtype=np.uint32).reshape(-1, 2)
        x = target.prior._draw_each(keys)
        found = slopes_at(target, x, x)
    except (ValueError, TypeError, NotImplementedError) as error:
        return f"JAX can't differentiate this model ({str(error).splitlines()[0]})"
    is_valid = found.points.log_likelihood > np.finfo(x.dtype).min
    if is_valid.any() and not found.of_likelihood[:, is_valid].any():
        return f"it was zero or not finite at all {PROBES} points tried"
    return None
