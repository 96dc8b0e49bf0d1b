"""A posterior that is annealed one part at a time. For NumPy's arrays or JAX's.

In many dimensions a summit says little of its mode's mass. So chains start from the summits and
from nested samples. One that ends beyond the reach of the parts so far has its own part annealed.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.arrays import appended, cond, namespace, while_loop
from ..._core.random import Key, fold
from ..._core.record import Record, effective_size
from ..._core.tree import PyTree
from ..._density.peaks import MATTERS
from ..._nested import errors
from ...spaces._box import Box
from ..measurement import Measurement
from .part import Part, Seed
from .rounds import Aim
from .runner import Runner
from .starts import Starts

_MOST_PARTS = 8
_ENOUGH_FAINT = 2  # once so many modes have proved faint, lower ones are left


class Parts(NamedTuple):
    each: Part  # stacked. In JAX they fill only the first places.
    count: Array  # type: ignore[assignment]
    seed: Seed  # of the next
    chains: Array  # (size, lanes)
    heights: Array  # ln(L π) there
    is_open: Array  # for each chain: whether it may be in a mode that no part has

    @property
    def is_filled(self) -> PyTree:
        return np.arange(len(self.each.annealed.log_z)) < self.count

    @property
    def floor(self) -> Array:
        """The ln Z below which a part is of no interest."""
        log_z = self.each.annealed.log_z
        heaviest = namespace(log_z).where(self.is_filled, log_z, -np.inf).max(initial=-np.inf)
        return heaviest + math.log(MATTERS)

    @property
    def is_kept(self) -> Array:
        return self.is_filled & ~self.each.annealed.is_below(self.floor)

    @property
    def has_left_some(self) -> Array:
        """Whether it stopped among modes that hold next to nothing."""
        return self.is_open.any() & ((self.is_filled & ~self.is_kept).sum() >= _ENOUGH_FAINT)

    @property
    def is_overfull(self) -> Array:
        return self.is_open.any() & ~self.has_left_some

    def is_sound(self, disagreement: float) -> Array:
        return (self.each.is_sound(disagreement) | ~self.is_kept).all()

    def log_models(self, box: Box, x: Array) -> Array:
        """(parts, lanes): what each part that is kept takes ln(L π) to be."""
        models = _for_each(lambda part: part.log_model(box, x), self.each)
        return namespace(x).where(self.is_kept[:, None], models, -np.inf)

    def log_terms(self, box: Box) -> tuple[Array, Array]:
        """(parts, draws): each draw's part of Z, and the share of it that its own part has.

        Where parts overlap they share each point, so none counts twice (Veach & Guibas 1995).
        """
        annealed, draws = self.each
        xp, places = namespace(draws.weights), np.arange(len(draws.weights))
        models = self.log_models(box, xp.hstack(list(draws.points.position)))
        relative = xp.exp(models - models.max(axis=0)).reshape(len(places), len(places), -1)
        own = relative[places, places] / relative.sum(axis=0) + 1e-30
        log_terms = annealed.log_z[:, None] + xp.log(draws.weights * own)
        return xp.where(self.is_kept[:, None], log_terms, -np.inf), own


def anneal_parts(
    runner: Runner, key: Key, starts: Starts, aim: Aim, num_draws: int, disagreement: float
) -> Parts:
    xp, box = namespace(key), runner.target.prior._box
    lanes = starts.samples.shape[1]

    def part_from(seed: Seed, key: Key, floor: PyTree) -> Part:
        annealed = seed.annealed(runner, key, aim._replace(floor=floor), lanes)
        return Part.of(runner, key, annealed, num_draws)

    def add(parts: Parts) -> Parts:
        own = fold(key, parts.count)
        part = part_from(parts.seed, own, -np.inf if parts.each is None else parts.floor)
        each = appended(parts.each, parts.count, part)
        chains, heights = cond(
            parts.count == 0,
            lambda: starts.left_by(part, box),
            lambda: (parts.chains, parts.heights),
        )
        now = parts._replace(each=each, count=parts.count + 1, chains=chains, heights=heights)

        def unexplained(now: Parts) -> Parts:
            by_each = _for_each(lambda one: one.excess(box, now.chains, now.heights) > 0, each)
            is_unexplained = (by_each | ~now.is_filled[:, None]).all(axis=0)
            return now._replace(is_open=now.is_open & is_unexplained)

        def released() -> Parts:
            chains, heights = part.released(runner, fold(own, 3), now.chains)
            # No width can make up for so low a height, as on a plateau where a value has rounded.
            may_matter = heights > heights.max() + box.space.dim * math.log(
                np.finfo(heights.dtype).eps
            )
            is_open = now.is_open & may_matter
            moved = now._replace(chains=chains.position, heights=heights, is_open=is_open)
            moved = unexplained(moved)
            lane = xp.where(moved.is_open, heights, -np.inf).argmax()
            return moved._replace(seed=part.seed(box, chains, lane))

        now = unexplained(now)
        return cond(now.is_open.any(), released, lambda: now)

    def is_unfinished(parts: Parts) -> PyTree:
        if parts.each is None:
            return True
        is_going = parts.is_overfull & (parts.count < _MOST_PARTS) & parts.is_sound(disagreement)
        return (parts.count == 0) | is_going

    seed, blank = Seed.among(box, starts.samples), None
    if xp is jnp:
        shapes = jax.eval_shape(part_from, seed, key, starts.heights[0])
        blank = jax.tree.map(lambda x: jnp.zeros((_MOST_PARTS, *x.shape), x.dtype), shapes)
    first = Parts(
        each=blank,  # type: ignore[arg-type]
        count=xp.zeros((), np.int32),
        seed=seed,
        chains=starts.position[:, :lanes],
        heights=starts.heights[:lanes],
        is_open=xp.ones(lanes, bool),
    )
    return while_loop(xp, is_unfinished, add, first)


def measurement(parts: Parts, box: Box, record: Record, has_lost: bool) -> Measurement:
    """On the host."""
    log_terms, own = (np.asarray(x, float) for x in parts.log_terms(box))
    annealed, draws = jax.tree.map(lambda x: x[parts.is_kept], parts.each)
    log_terms, own = log_terms[parts.is_kept], own[parts.is_kept]
    log_z = float(np.logaddexp.reduce(log_terms.ravel()))
    weights = np.exp(log_terms - log_z)
    shares = weights.sum(axis=1)
    lanes = parts.chains.shape[1]
    pulls = draws.weights * (own / (draws.weights * own).sum(axis=1, keepdims=True) - 1)
    of_sharing = (pulls.reshape(len(own), -1, lanes).sum(axis=1) ** 2).sum(axis=1)
    errors_ = {
        "paths": math.sqrt(shares**2 @ (annealed.error**2 + of_sharing)),
        "unseen": math.sqrt(shares**2 @ draws.unseen**2),
    }
    error, main = math.hypot(*errors_.values()), shares.argmax()
    figures = {
        "fallback": None,
        "num_draws": weights.size,
        "ess": effective_size(weights.ravel()),
        "tension": (log_z - record.log_z) / math.hypot(error, errors.log_z_error(record)),
        "forward": log_z + float((annealed.forward - annealed.log_z)[main]),
        "reverse": log_z + float((annealed.reverse - annealed.log_z)[main]),
        "unseen": float(draws.unseen.max()),
        "moves": int(annealed.moves[main]),
    }
    points = jax.tree.map(lambda x: np.concatenate(x, axis=-1), draws.points)
    chains = lanes * np.arange(len(own))[:, None] + np.arange(own.shape[1]) % lanes
    drawn = Record.of_draws(points, chains.ravel())
    nested = (log_z, error) if has_lost else None
    log_weights = log_terms.ravel() - log_z
    return Measurement(log_z, errors_, figures, drawn, log_weights, np.zeros(len(record)), nested)


def _for_each(fn: Callable[[Part], Array], parts: Part) -> PyTree:
    log_z = parts.annealed.log_z
    if namespace(log_z) is jnp:
        return jax.vmap(fn)(parts)
    each = [fn(jax.tree.map(lambda x, i=i: x[i], parts)) for i in range(len(log_z))]
    return np.stack(each)
