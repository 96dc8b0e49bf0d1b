"""Importance sampling from a density fitted to the posterior, for NumPy's arrays or JAX's.

Plain importance sampling is only as good as its tails. Here each weight w = L π / q is damped by
f = 1 / (1 + w / cap), and the posterior mass that the damping removes is measured on nested
samples that the fit never saw: Z = E_q[w f] / E_posterior[f]. This is the bridge of Meng & Wong
(1996). The damped weights are bounded, and mass that the fit misses is still counted.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .. import _mixture
from .._arrays import namespace, while_loop, with_row
from .._compiled import staged
from .._mixture import Density
from .._model.target import BatchedPrior, Calls, Target
from .._random import Key, fold
from ..spaces import Product
from .claim import Claim
from .posterior import Posterior

DEFAULT_ERROR = 0.01
DISAGREEMENT = 4.5  # standard errors between two estimates of one evidence
# Why the outcome is not to be used. The first that holds is given.
FALLBACKS = (
    "the fit covers too little of the posterior",
    "the weights have a heavy tail",
    "disagreement",
    "the nested estimate is more precise",
)
_LEAST_COVERED = 0.5  # of the posterior, by the damped weights
_WORST_PARETO_K = 0.7  # Vehtari et al. (2024)
_AMPLE_ESS = 2000  # the weights are bounded, so beyond this their tail has been seen to its end
# A nested sample counts for this much against a fresh draw, as it leans on the chains' mixing.
_NESTED_WORTH = 0.25
# The best cap grows with the number of draws. Sums are kept for this ladder of them, so that
# memory doesn't grow.
_RUNGS, _RUNG_RATIO = 8, 4.0


class Shape(NamedTuple):
    """What fixes the programs."""

    lanes: int  # draws in a batch
    kept: int  # batches that are kept as a sample. A traced run always draws them all.
    components: int
    dof: int

    @classmethod
    def of(cls, lanes: int, kept: int, num_live: int, dim: int) -> "Shape":
        return cls(lanes, kept, min(max(num_live // (dim * (dim + 4)), 2), 32), 2 * (dim + 3))


class Request(NamedTuple):
    log_z: Array  # the nested estimate
    log_z_err: ArrayLike
    least: ArrayLike  # draws
    most: ArrayLike
    error: ArrayLike = DEFAULT_ERROR
    disagreement: ArrayLike = DISAGREEMENT


class Outcome(NamedTuple):
    shift: Array  # from the nested ln Z
    error: Array
    fallback: Array  # an index into `FALLBACKS`, or -1
    figures: dict[str, Array]
    position: Array  # (size, n): a weighted sample of the posterior
    weights: Array
    calls: Calls


class _Draws(NamedTuple):
    batches: Array
    sums: Array  # (2, rungs): of the damped weights, and of their squares
    position: Array  # (kept, size, lanes)
    log_w: Array  # (kept, lanes)
    calls: Calls


def fitted_size(num_live: int, dim: int) -> int:
    """The points that the fit sees, and that are held out."""
    doublings = int(math.log2(max(num_live * dim // 8000, 1)))
    return min(2048 * 2 ** min(doublings, 3), 8 * num_live)


def fit(space: Product, shape: Shape, key: Key, part: Posterior) -> Density:
    x, _, weights, *_ = part
    return _mixture.fit(fold(key, 0), space, x, weights, components=shape.components, dof=shape.dof)


def bridge(
    target: Target,
    shape: Shape,
    key: Key,
    parts: tuple[Posterior, Posterior, Array],
    request: Request,
    should_stop: Callable[[], bool] = bool,
    *,
    density: Density | None = None,
    claim: Claim | None = None,
) -> Outcome:
    """Draw until the error is small or the spending is in proportion.

    Args:
        parts: the posterior, `divided`.
        density: what `fit` gives for them, if that is known.
        claim: the mass to leave out, as `parts` do.
    """
    xp, space, (_, held, ess), lanes = namespace(key), target.space, parts, shape.lanes
    density, dtype = density or fit(space, shape, key, parts[0]), held.weights.dtype
    ladder = (2 * lanes * _RUNG_RATIO ** np.arange(_RUNGS)).astype(dtype)
    caps = (ladder / (_NESTED_WORTH * ess)).astype(dtype)[:, None]
    missed = _damped((held.log_density - density.log_density(held.position))[None], caps) / caps
    covered = xp.maximum(1 - (missed * held.weights[None]).sum(axis=1), 1e-30)
    from_nested = held.variance_of_mean(missed) / covered / covered
    # Rare, large weights may not have been drawn yet, but the nested samples foresee them.
    foreseen = (caps * missed * (1 - missed) * held.weights[None]).sum(axis=1) / covered

    def estimate(draws: _Draws) -> tuple[Array, Array, Array]:
        """The rung in use, the mean damped weight, and its relative variance."""
        count = draws.batches.astype(dtype) * lanes
        rung = (count > 2 * ladder[:-1]).sum()
        mean, square = draws.sums[:, rung] / count
        return (
            rung,
            mean,
            xp.maximum(xp.maximum(square / mean, foreseen[rung]) / mean - 1, 0) / count,
        )

    def wanting(draws: _Draws) -> Array:
        rung, _, variance = estimate(draws)
        # More draws cure only their own part of the error; a poor fit needs more live points.
        room = request.error**2 - from_nested[rung]
        room = xp.where(room > 0, room, from_nested[rung] / 4)
        count = draws.batches.astype(dtype) * lanes
        is_wanted = (count < request.least) | ~(variance <= room)
        may_go_on = (count + lanes <= request.most) & ~draws.calls.infinite
        return is_wanted & may_go_on & ((draws.batches == 0) | (not should_stop()))

    def draw(draws: _Draws) -> _Draws:
        inputs = density, target.prior, held.position[:, :1], lanes, fold(key, 1 + draws.batches)
        x, log_prior, log_ratio = _propose(*inputs)
        log_likelihood, calls = target.evaluate(x, log_ratio > -np.inf)
        log_w = log_likelihood - request.log_z + log_ratio
        if claim:
            log_w += xp.log(claim.kept(x, log_likelihood + log_prior))
        damped, slot = _damped(log_w[None], caps), xp.minimum(draws.batches, shape.kept - 1)
        sums = draws.sums + xp.stack([damped.sum(axis=1), (damped**2).sum(axis=1)])
        kept = with_row(draws.position, slot, x), with_row(draws.log_w, slot, log_w)
        return _Draws(draws.batches + 1, sums, *kept, draws.calls + calls)

    blank = ((2, _RUNGS), (shape.kept, space.size, lanes), (shape.kept, lanes))
    start = xp.zeros((), np.int32), *(xp.zeros(s, dtype) for s in blank), Calls.none(space.size)
    draws = while_loop(xp, wanting, draw, _Draws._make(start))

    rung, mean, from_draws = estimate(draws)
    shift, error = xp.log(mean / covered[rung]), xp.sqrt(from_draws + from_nested[rung])
    filled = slice(draws.batches if xp is np else None)
    fresh = _damped(draws.log_w[filled].ravel(), caps[rung, 0])
    figures = {
        "num_draws": draws.batches * lanes,
        "ess": draws.sums[0, rung] ** 2 / draws.sums[1, rung],
        "pareto_k": pareto_k(fresh),
        "covered": covered[rung],
        "tension": shift / xp.hypot(error, request.log_z_err),
    }
    is_sound = [
        figures["covered"] > _LEAST_COVERED,
        has_light_tail(figures["pareto_k"], figures["ess"]),
        abs(figures["tension"]) < request.disagreement,
        error < request.log_z_err,
    ]
    fallback = xp.where(xp.stack(is_sound).all(), -1, xp.stack(is_sound).argmin())
    position = xp.concatenate([*draws.position[filled], held.position], axis=1)
    weights = xp.concatenate([covered[rung] * fresh / fresh.sum(), held.weights * missed[rung]])
    return Outcome(shift, error, fallback, figures, position, weights, draws.calls)


def _fresh(
    density: Density, prior: BatchedPrior, inside: Array, lanes: int, key: Key
) -> tuple[Array, Array, Array]:
    """Draws, ln π and ln(π / q). The point `inside` stands in for those outside the prior."""
    x = density.draw(key, lanes)
    log_prior = prior.log_density(x)
    log_ratio = log_prior - density.log_density(x)
    is_inside = jnp.isfinite(log_ratio)
    return (
        jnp.where(is_inside[None], x, inside),
        log_prior,
        jnp.where(is_inside, log_ratio, -np.inf),
    )


_propose = staged(_fresh, "lanes")


def compile_ahead(target: Target, shape: Shape, key: Key) -> None:
    density = _mixture.blank(target.space, (shape.components,), shape.dof)
    _propose.compile_ahead(density, target.prior, density.components.centre[0], shape.lanes, key)


def _damped(log_w: Array, cap: Array) -> Array:
    """w f, which is also the cap times 1 - f."""
    xp = namespace(log_w)
    w = xp.where(log_w > -80, xp.exp(xp.minimum(log_w, 40)), 0)
    return w / (1 + w / cap)


def has_light_tail(k: Array, ess: Array) -> Array:
    return (k < _WORST_PARETO_K) | (ess > _AMPLE_ESS)


def pareto_k(weights: Array) -> Array:
    """The shape of the weights' upper tail (Zhang & Stephens 2009; Vehtari et al. 2024)."""
    xp, size = namespace(weights), int(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    tail = xp.sort(weights)[-size - 1 :]
    excess = tail[1:] - tail[0]
    quartile, grid = excess[size // 4], 30 + int(math.sqrt(size))
    spacing = (1 - np.sqrt(grid / (np.arange(grid) + 0.5))).astype(weights.dtype)
    theta = 1 / excess[-1] + spacing / (3 * quartile)
    k = xp.log1p(-theta[:, None] * excess[None]).mean(axis=1)
    profile = size * (xp.log(-theta / k) - k - 1)
    belief = xp.exp(profile - profile.max())
    found = xp.log1p(-(belief * theta).sum() / belief.sum() * excess).mean()
    return xp.where(quartile > 0, found, xp.where(tail[0] > 1e-30, 0, np.inf))
