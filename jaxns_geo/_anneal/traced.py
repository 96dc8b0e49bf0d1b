"""Annealing as one traced program, for `log_evidence`.

So few live points keep only one mode. Chains from draws of the prior find any others of like size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._arrays import cast_like, with_row
from .._measure.found import MATTERS
from .._model.target import Target
from .._random import Key, fold
from .._record import resample
from .._status import Status
from .anneal import Aim
from .chains import LANES
from .draws import NUM_DRAWS
from .part import Part, Seed
from .runner import Runner

_MOST_PARTS = 4


class _Parts(NamedTuple):
    each: Part  # stacked. A place that is still empty repeats the first.
    known: Array
    seed: Seed
    chains: Array
    is_open: Array  # for each chain: whether it may be in a mode that isn't known


def measure(
    target: Target, key: Key, samples: Array, calls: Array, disagreement: float
) -> tuple[Array, dict[Status, Array], Array]:
    """From nested samples: ln Z, whether each fault holds, and equally weighted draws."""
    runner, box, places = Runner(target), target.prior._box, np.arange(_MOST_PARTS)

    def part_from(seed: Seed, key: Key, floor: Array) -> Part:
        aim = Aim.after(calls)._replace(floor=floor)
        return Part.of(runner, key, seed.annealed(runner, key, aim))

    def floor_of(parts: _Parts) -> Array:
        heaviest = parts.each.annealed.log_z.max() + np.log(MATTERS).item()
        return jnp.where(parts.known > 0, heaviest, -np.inf)

    def add(parts: _Parts) -> _Parts:
        known, own = parts.known, fold(key, 1 + parts.known)
        part = part_from(parts.seed, own, floor_of(parts))
        each = jax.tree.map(
            lambda rows, row: jnp.where(known > 0, with_row(rows, known, row), row[None]),
            parts.each,
            part,
        )
        chains, heights = part.released(runner, fold(own, 3), parts.chains)
        unexplained = jax.vmap(lambda one: one.is_unexplained(box, chains.position, heights))(each)
        is_open = parts.is_open & unexplained.all(axis=0)
        seed = part.seed(box, chains, jnp.where(is_open, heights, -np.inf).argmax())
        return cast_like(_Parts(each, known + 1, seed, chains.position, is_open), parts)

    seed = Seed.among(box, samples)
    shapes = jax.eval_shape(part_from, seed, key, calls)
    blank = jax.tree.map(lambda x: jnp.zeros((_MOST_PARTS, *x.shape), x.dtype), shapes)
    starts = target.prior.draw(fold(key, 0), LANES)
    first = _Parts(blank, jnp.int32(0), seed, starts, jnp.ones(LANES, bool))
    parts = lax.while_loop(lambda p: p.is_open.any() & (p.known < _MOST_PARTS), add, first)

    each = parts.each
    is_kept = (places < parts.known) & ~each.annealed.is_below(floor_of(parts))
    x = jnp.hstack(list(each.draws.points.position))
    models = jnp.where(is_kept[:, None], jax.vmap(lambda one: one.log_model(box, x))(each), -np.inf)
    log_own = jax.nn.log_softmax(models, axis=0)[places.repeat(NUM_DRAWS), np.arange(x.shape[1])]
    log_terms = (each.annealed.log_z[:, None] + jnp.log(each.draws.weights)).ravel() + log_own
    log_terms = jnp.where(is_kept.repeat(NUM_DRAWS), log_terms, -np.inf)
    rows = resample(jax.nn.softmax(log_terms), NUM_DRAWS)
    faults: dict = {
        Status.UNSETTLED_CHAINS: (is_kept & ~each.is_sound(disagreement)).any(),
        Status.MORE_MODES: parts.is_open.any(),
    }
    return jax.nn.logsumexp(log_terms), faults, x[:, rows]
