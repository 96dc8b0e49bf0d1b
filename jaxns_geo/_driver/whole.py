"""A whole run as one pure function in bounded memory: nested sampling, checks and refinement."""

import enum
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .. import _engine, _random
from .._analysis import diagnostics, importance
from .._analysis.importance import DEFAULT_ERROR, LEAST_COVERED, NESTED_WORTH
from .._engine import Live, State, Status
from .._random import Stream, fold
from .._target import Target
from ..kernels._protocol import Kernel

_GENERATIONS = 16  # of dead points in the reservoir. They span 11 nats of prior volume.
# A false alarm is a NaN amid an optimisation over thousands of runs, so the statistical tests ask
# for more standard errors than those of `sample` do.
_ALARM = 6.0


class Fault(enum.IntEnum):
    """Why a run isn't to be trusted. The codes follow the engine's."""

    INVALID_PRIOR = 7
    SHORT_CHAINS = 8
    INSERTION_ORDER = 9
    COARSE_LIKELIHOOD = 10
    DISAGREEMENT = 11


class Outcome(NamedTuple):
    log_z: Array
    status: Array
    position: Array  # (size, n): a weighted sample of the posterior
    weights: Array  # sum to one; points of no weight repeat one that has some


class _Watch(NamedTuple):
    """Running sums for the diagnostics."""

    memories: Array  # of rank, of position, and the share unmoved
    relevant: Array  # the iterations in those sums
    score: Array  # of the insertion-order test
    scored: Array
    contour: Array


def explore(
    target: Target, kernel: Kernel, stream: Stream, num_live: int, tolerance: Any, refine: bool
) -> Outcome:
    first = _engine.init(target, kernel, stream, num_live, tolerance)
    # Traced arguments of a prior can't be checked beforehand.
    is_valid = jnp.all(jnp.isfinite(first._live.points.log_prior))
    first = first._replace(status=jnp.where(is_valid, first.status, int(Fault.INVALID_PRIOR)))
    state, kept, watch = _descend(first, fold(stream, 3))

    size = min(4 * num_live, max(4096, 128 * target.space.dim))
    rows, weights = _thin(kept.log_evidence, size)
    points = kept.take(rows).points
    step = jnp.abs(jnp.max(points.log_likelihood)) * jnp.finfo(weights.dtype).eps
    limits = jnp.array(list(diagnostics.MIXING_LIMITS.values()))
    faults = {
        Fault.COARSE_LIKELIHOOD: step > diagnostics.USELESS_STEP,
        Fault.SHORT_CHAINS: jnp.any(watch.memories > watch.relevant * limits),
        Fault.INSERTION_ORDER: jnp.abs(watch.score) > _ALARM * jnp.sqrt(watch.scored),
    }
    status = state.status
    for code, holds in faults.items():
        status = _unless(status, holds, code)
    nested = Outcome(state.log_z, status, points.position, weights)
    if not refine:
        return nested

    # Skilling's (2006) H / N, for halvings, and the error in the share that is off a plateau.
    log_ratio = points.log_likelihood - state.log_z
    information = jnp.maximum(jnp.sum(weights * log_ratio), 0)
    levels = first._live.points.log_likelihood
    above = jnp.maximum(jnp.sum(levels > levels[0], dtype=weights.dtype), 1)
    variance = information / (num_live * math.log(2)) + jnp.minimum(information, 1) / above
    log_posterior = log_ratio + points.log_prior
    return _refined(state, fold(stream, 100), nested, variance, log_posterior, rows % 3 == 0)


def _unless(status: Array, holds: Array, code: int) -> Array:
    """The first failure stands."""
    return jnp.where((status == Status.CONVERGED) & holds, jnp.int32(code), status)


def _descend(state: State, stream: Stream) -> tuple[State, Live, _Watch]:
    """Run to the end. Returns the live points and a reservoir of the dead, with their masses."""

    def advance(carry: tuple[State, Array, _Watch]) -> tuple[State, Array, _Watch]:
        state, reservoir, watch = carry
        slot = state.iteration % _GENERATIONS
        state, dead, report = _engine.step(state)
        merged = _merge(fold(stream, state.iteration), Live(reservoir[slot]), dead)
        contour = dead.points.log_likelihood[-1]
        is_relevant = -jnp.expm1(state._log_z_dead - state.log_z) > diagnostics.RELEVANT_MASS
        memories = jnp.stack([getattr(report, name) for name in diagnostics.MIXING_LIMITS])
        is_new = contour > watch.contour
        watch = _Watch(
            watch.memories + jnp.where(is_relevant, memories, 0),
            watch.relevant + is_relevant,
            watch.score + jnp.where(is_new, _insertion_score(state._live, contour), 0),
            watch.scored + is_new,
            contour,
        )
        return state, reservoir.at[slot].set(merged.table), watch

    zero = jnp.zeros_like(state.log_z)
    width = state._live.table.shape[1]
    empty = jnp.zeros((_GENERATIONS, state._lanes, width), zero.dtype)  # a count of 0 has no mass
    watch = _Watch(jnp.zeros(3, zero.dtype), zero, zero, zero, zero - jnp.inf)
    state, reservoir, watch = lax.while_loop(lambda c: ~c[0].done, advance, (state, empty, watch))
    return state, Live(jnp.concatenate([reservoir.reshape(-1, width), state._live.table])), watch


def _merge(stream: Stream, old: Live, new: Live) -> Live:
    """Keep one of each pair, in proportion to its evidence, and give it the evidence of both."""
    both = jnp.logaddexp(old.log_evidence, new.log_evidence)
    keeps_old = jnp.log(_random.uniform(stream, both.shape)) < old.log_evidence - both
    chosen = Live(jnp.where(keeps_old[:, None], old.table, new.table))
    log_mass = both - chosen.points.log_likelihood
    return Live.of(chosen.points, chosen.log_birth, 1, chosen.thread, log_mass)


def _insertion_score(live: Live, contour: Array) -> Array:
    """Mann and Whitney's U of the newborn against the survivors, as a standard normal score."""
    levels = live.points.log_likelihood
    is_new = live.log_birth == contour
    is_old = ~is_new & (levels > contour)
    new, old = (jnp.sum(mask, dtype=levels.dtype) for mask in (is_new, is_old))
    through = jnp.cumsum(is_old, dtype=levels.dtype)
    # Survivors that are tied with a point count as half below it.
    rises = levels[1:] > levels[:-1]
    below = lax.cummax(jnp.where(jnp.pad(rises, (1, 0)), through - is_old, 0))
    not_above = lax.cummin(jnp.where(jnp.pad(rises, (0, 1)), through, old), reverse=True)
    excess = jnp.sum(jnp.where(is_new, below + not_above - old, 0)) / 2
    return excess * lax.rsqrt(jnp.maximum(new * old, 1) * (new + old + 1) / 12)


def _thin(log_weights: Array, size: int) -> tuple[Array, Array]:
    """Systematic resampling. Repeats are pooled into their first row, and have weight 0."""
    weights = jnp.exp(log_weights - jnp.max(log_weights))
    # Integers sum exactly, so that rounding never picks a row of no weight.
    through = jnp.cumsum((weights * (2**30 / jnp.sum(weights))).astype(jnp.int32))
    stride = through[-1] // size
    rows = jnp.searchsorted(through, jnp.arange(size, dtype=jnp.int32) * stride + stride // 2)
    counts = jnp.zeros_like(weights).at[rows].add(1)[rows]
    return rows, jnp.where(jnp.diff(rows, prepend=-1) != 0, counts, 0) / size


def _refined(
    state: State,
    stream: Stream,
    nested: Outcome,
    nested_variance: Array,
    log_posterior: Array,
    held_out: Array,
) -> Outcome:
    """The bridge of `importance`, with running sums in place of a list of weights."""
    target, num_live = state._target, len(state._live.count)
    lanes, x = min(8 * num_live, 8192), nested.position
    fitted = jnp.where(held_out, 0, nested.weights)
    density = importance.fit_posterior(fold(stream, 0), target.space, x, fitted, num_live)
    shares = (nested.weights - fitted) / jnp.sum(nested.weights - fitted)
    cap = lanes * jnp.sum(shares**2) / NESTED_WORTH
    missed = importance.damp(log_posterior - density.log_density(x), jnp.log(cap))
    covered = 1 - jnp.sum(shares * missed)
    from_nested = jnp.sum((shares * (missed - 1 + covered)) ** 2) / covered**2
    from_nested /= NESTED_WORTH

    def from_draws(batches: Array, sums: Array) -> Array:
        return sums[1] / sums[0] ** 2 - 1 / (batches * lanes)

    def wanting(carry: Any) -> Array:
        batches, sums, status, *_ = carry
        is_precise = from_draws(batches, sums) < jnp.maximum(DEFAULT_ERROR**2, from_nested / 4)
        is_affordable = batches * lanes < jnp.maximum(state.num_calls, 8 * lanes)
        return (status == Status.CONVERGED) & ~is_precise & is_affordable

    def draw(carry: Any) -> Any:
        batches, sums, status, *_ = carry
        fresh, log_joint, calls = importance.propose(
            target, density, fold(stream, 1 + batches), lanes, x[:, 0]
        )
        log_w = log_joint - nested.log_z - density.log_density(fresh)
        damped = jnp.where(log_w > -80, cap * importance.damp(log_w, jnp.log(cap)), 0)
        sums += jnp.stack([jnp.sum(damped), jnp.sum(damped**2)])
        status = _unless(status, calls.infinite, Status.INFINITE_LIKELIHOOD)
        return batches + 1, sums, status, fresh, damped

    blank = jnp.zeros((len(x), lanes), x.dtype)
    start = (jnp.zeros((), x.dtype), jnp.zeros(2, x.dtype), nested.status, blank, blank[0])
    batches, sums, status, fresh, damped = lax.while_loop(wanting, draw, start)
    shift = jnp.log(sums[0] / (batches * lanes) / covered)
    variance = from_draws(batches, sums) + from_nested
    is_sound = covered > LEAST_COVERED
    disagrees = is_sound & (shift**2 > _ALARM**2 * (variance + nested_variance))
    is_used = is_sound & (variance < nested_variance)
    weights = jnp.where(
        is_used,
        jnp.concatenate([shares * missed, covered * damped / jnp.sum(damped)]),
        jnp.pad(nested.weights, (0, lanes)),
    )
    return Outcome(
        nested.log_z + jnp.where(is_used, shift, 0),
        _unless(status, disagrees, Fault.DISAGREEMENT),
        jnp.where((weights > 0)[None], jnp.concatenate([x, fresh], axis=1), x[:, :1]),
        weights,
    )
