"""Derivatives of ln Z, from a weighted sample of the posterior and not through the chains.

With the points held fixed, Z(θ) / Z(θ₀) is the posterior mean of the ratio of L π at θ to L π at
θ₀. Its derivatives are those of Z. Where a bound of the prior moves with θ, the points near it are
carried along, so that the region of integration stays fixed (Reynolds's transport theorem).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logsumexp

from ..._core.random import fold
from ..._core.tree import is_traced
from ..._model.model import called
from ..._model.normaliser import is_users
from ..._model.program import trace
from ..._nested.setup import Setup
from ..._priors.base import Prior
from ..._priors.joint import Layout
from ..._priors.ordered import Ordered
from .boundary import watched
from .steps import Samples, Surface

# How far from a moving bound points are carried, in posterior standard deviations. A shorter reach
# leaves the boundary term to few points; a longer one adds noise from the likelihood's slope.
_REACH = 4.0
_PRIOR_DRAWS = 2**14


def log_z_change(
    setup: Setup, position: Array, weights: Array, failed: Array
) -> tuple[Array, Array]:
    """Zero, with the derivatives of ln Z, and whether those are refused for a jump that moves.

    If they are, or the run `failed`, they are all NaN.
    """
    prior, args = jax.tree.map(
        lambda x: jnp.asarray(x) if is_traced(x) else x, (setup.prior, setup.model.args)
    )
    mean = jnp.sum(weights[None] * position, axis=1, keepdims=True)
    # The mean absolute deviation, scaled to a Gaussian's σ, can't underflow.
    spread = 1.25 * jnp.sum(weights[None] * jnp.abs(position - mean), axis=1)

    def log_joint(point: Array) -> tuple[Array, Array]:
        """The terms that may hide a cut, and those whose bounds have been seen to."""
        if not isinstance(prior, Layout):  # a NumPyro model's coordinates have no bounds
            log_likelihood = called(setup.model.log_likelihood, prior.params(point), args)[0]
            return log_likelihood, prior.log_density(point)
        widths = prior.unpack(spread)
        parts, unchecked, bounded = [], jnp.zeros((), point.dtype), jnp.zeros((), point.dtype)
        for stack, part, width in zip(prior.stacks, prior.unpack(point), widths, strict=True):
            if type(getattr(stack, "prior", stack))._ends is not Prior._ends:
                part, log_density = jax.vmap(_carried)(stack, part, width)
                bounded += jnp.sum(log_density)
            else:
                unchecked += jnp.sum(jax.vmap(type(stack).log_density)(stack, part))
            parts.append(part)
        # Packing the parts for `prior.params` would make every one seem to move with the bounds.
        params = prior.decoded(parts)
        unchecked += prior.log_dependent(parts)
        return unchecked + called(setup.model.log_likelihood, params, args)[0], bounded

    def log_users_densities(point: Array) -> tuple[Array, Array]:
        pairs = zip(prior.stacks, prior.unpack(point), strict=True)
        terms = [jax.vmap(type(p).log_density)(p, part).sum() for p, part in pairs if is_users(p)]
        return jnp.sum(jnp.stack(terms)), jnp.zeros((), point.dtype)

    key = fold(setup.key, 5)
    change, is_refused = _log_mean_change(setup, log_joint, Samples(position, weights, key), failed)
    if isinstance(prior, Layout) and any(map(is_users, prior.stacks)):  # its integral may move too
        draws = setup.target.prior.draw(jnp.asarray(fold(key, 4)), _PRIOR_DRAWS)
        samples = Samples(draws, jnp.full_like(draws[0], 1 / _PRIOR_DRAWS), key)
        of_prior, is_also_refused = _log_mean_change(setup, log_users_densities, samples, failed)
        return change - of_prior, is_refused | is_also_refused
    return change, is_refused


def _log_mean_change(
    setup: Setup,
    log_density: Callable[[Array], tuple[Array, Array]],
    samples: Samples,
    failed: Array,
) -> tuple[Array, Array]:
    """The same, for the integral of any density of which these are samples."""
    position, weights, _ = samples
    program, batching = trace(log_density, position[:, 0])[0], setup.target._batching
    surface = Surface(program.jaxpr, setup.target.space, batching)
    inputs, boundary_term, flag = watched(surface, samples, program.consts)

    @jax.checkpoint  # so that the backward pass honours `batch_size` too
    def at(point: Array) -> Array:
        return jnp.add(*jax.core.eval_jaxpr(program.jaxpr, inputs, point))

    changes = _change(
        batching.map(lambda _, point: at(point), None, position).astype(weights.dtype)
    )
    # A NaN sent back through the model could be lost in a `where`, so it goes to the inputs too.
    real = [value for value in inputs if jnp.issubdtype(jnp.result_type(value), jnp.floating)]
    direct = sum(jnp.sum(_change(jnp.nan_to_num(value))).astype(weights.dtype) for value in real)
    spoilt = jnp.where(failed | (flag > 0), jnp.nan, 0.0) * direct * (1 + direct)
    return _change(logsumexp(jnp.log(weights) + changes)) + boundary_term + spoilt, flag > 0


def _change(value: Array) -> Array:
    """Zero, with the derivatives of `value`."""
    finite = jnp.where(jnp.isinf(value), 0, value)
    return finite - lax.stop_gradient(finite)


def _carried(prior: Prior, x: Array, width: Array) -> tuple[Array, Array]:
    """Coordinates that follow the bounds, and their log density with the Jacobian of the move."""
    ends = prior._ends()
    assert ends
    low, high = ends
    if isinstance(prior, Ordered):
        width = jnp.max(width)  # one rising map for all the entries keeps their order
    reach = lax.stop_gradient(jnp.minimum(_REACH * width + jnp.finfo(x.dtype).tiny, high - low))
    moved, stretch = x, jnp.ones_like(x)
    for end, inward in ((low, 1), (high, -1)):
        nearness = jnp.maximum(1 - inward * (x - lax.stop_gradient(end)) / reach, 0)
        moved += _change(end) * nearness**2
        stretch -= _change(end) * (2 * inward * nearness / reach)
    return moved, prior.log_density(moved) + jnp.sum(jnp.log(stretch))
