"""A descent in bounded memory, for traced code: a reservoir and running sums replace the record."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import random
from .._core.arrays import argsort, with_row
from .._core.random import Key, fold
from . import checks, insertion
from .live import Live
from .posterior import Posterior
from .step import HISTORY, State, step

_GENERATIONS = 16  # of dead points in the reservoir. They span 11 nats of prior volume.


class Summary(NamedTuple):
    state: State
    posterior: Posterior
    log_z_err: Array
    figures: dict[str, Array]  # for `checks.faults`


class _Sums(NamedTuple):
    history: Array  # over the relevant iterations
    relevant: Array
    score: Array  # of the insertion-order test
    scored: Array
    window: Array  # the latest scores
    worst: Array  # of the window's sums
    contour: Array


def descend(state: State, key: Key) -> Summary:
    """Run to the end."""
    n, lanes, zero = len(state._live.table), state._lanes, jnp.zeros_like(state.log_z)
    Loop = tuple[State, Posterior, _Sums]

    def advance(loop: Loop) -> Loop:
        before, reservoir, sums = loop
        state, dead, history = step(before)
        slot = before.iteration % _GENERATIONS
        old = jax.tree.map(lambda x: x[slot], reservoir)
        merged = _merge(fold(key, before.iteration), old, _sample(dead, n))
        reservoir = jax.tree.map(lambda x, row: with_row(x, slot, row), reservoir, merged)
        return state, reservoir, _add(sums, state, history)

    like = _sample(state._live.take(slice(lanes)), n)
    empty = jax.tree.map(lambda x: jnp.zeros((_GENERATIONS, *x.shape), x.dtype), like)
    empty = empty._replace(weights=empty.weights - jnp.inf)
    sums = _Sums(*(zero + jnp.zeros(s, zero.dtype) for s in _SHAPES))._replace(
        contour=zero - np.inf
    )
    end, reservoir, sums = lax.while_loop(lambda x: ~x[0].done, advance, (state, empty, sums))

    in_one_row = jax.tree.map(lambda x: lax.collapse(jnp.moveaxis(x, 0, -2), x.ndim - 2), reservoir)
    both = jax.tree.map(lambda *x: jnp.concatenate(x, axis=-1), in_one_row, _sample(end._live, n))
    log_likelihood = both.position[-1]
    order, weights = argsort(log_likelihood), jax.nn.softmax(both.weights)
    posterior = both._replace(
        position=both.position[:-1], log_density=both.log_density - end.log_z, weights=weights
    )
    # Skilling's (2006) H / N, for halvings, and the error in the share that is off a plateau.
    information = jnp.sum(jnp.where(weights > 0, weights * (log_likelihood - end.log_z), 0)).clip(0)
    levels = state._live.log_likelihood
    above = jnp.maximum(jnp.sum(levels > levels[0], dtype=zero.dtype), 1)
    variance = information / (n * math.log(2)) + jnp.minimum(information, 1) / above
    figures = dict(zip(HISTORY, sums.history / sums.relevant.clip(1), strict=True))
    figures["insertion_z"] = sums.score / jnp.sqrt(sums.scored.clip(1))
    figures["insertion_window_z"] = sums.worst / math.sqrt(insertion.WINDOW)
    figures["log_likelihood_step"] = abs(end._live.log_likelihood[-1]) * np.finfo(zero.dtype).eps
    posterior = jax.tree.map(lambda x: x[..., order], posterior)
    return Summary(end, posterior, jnp.sqrt(variance), figures)


_SHAPES = (len(HISTORY), (), (), (), insertion.WINDOW, (), ())


def _sample(rows: Live, num_live: int) -> Posterior:
    """As the reservoir holds it: ln L is a last coordinate, and `weights` is ln evidence."""
    x, log_likelihood, log_prior = rows.points
    variance = -rows.log_mass / (num_live * math.log(2))
    position = jnp.concatenate([x, log_likelihood[None]])
    return Posterior(position, log_likelihood + log_prior, rows.log_evidence, rows.thread, variance)


def _merge(key: Key, old: Posterior, new: Posterior) -> Posterior:
    """Keep one of each pair, in proportion to its evidence, and give it the evidence of both."""
    both = jnp.logaddexp(old.weights, new.weights)
    keeps_old = jnp.log(random.uniform(key, both.shape)) < old.weights - both
    choose = jax.vmap(jnp.where, (0, -1, -1), -1)
    return jax.tree.map(lambda a, b: choose(keeps_old, a, b), old, new)._replace(weights=both)


def _add(sums: _Sums, state: State, history: Array) -> _Sums:
    live, contour = state._live, history[0]
    is_relevant = -jnp.expm1(state._log_z_dead - state.log_z) > checks.RELEVANT_MASS
    is_born, is_higher = live.log_birth == contour, contour > sums.contour
    is_older = ~is_born & (live.log_likelihood > contour)
    score = insertion.score(*insertion.ranks(live.log_likelihood, is_born, is_older))
    score = jnp.where(is_higher & is_older.any(), score, 0)
    window = with_row(sums.window, state.iteration % insertion.WINDOW, score)
    return _Sums(
        sums.history + jnp.where(is_relevant, history, 0),
        sums.relevant + is_relevant,
        sums.score + score,
        sums.scored + is_higher,
        window,
        jnp.maximum(sums.worst, abs(window.sum())),
        contour,
    )
