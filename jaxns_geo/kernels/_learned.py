"""Proposals from a density fitted to the survivors, blended with differential moves.

An accepted independent proposal forgets the start at once, but a fit can be poor. Each iteration
shares its steps between the two kinds by how far they carried the chains for each call.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _density, _random
from .._random import Stream, fold
from .._spaces import Product
from .._target import Calls, Points, Target
from .._tree import float_type
from ._chains import ChainKernel, Chains, Pace, choose, position_memory, trial
from ._differential import Moves, walk
from ._protocol import Report, Survivors, other_halves
from ._thrift import Harvest, thrifty

# Differential moves keep this share, to free chains from wherever the fit is too thin.
_LEAST_LOCAL_SHARE = 0.2
# A few local moves can't show how fast many would mix. So leaps must also beat what a sweep of
# local moves, one for each dimension, typically forgets.
_TYPICAL_SWEEP = 0.15
_FALLEN_WEIGHT = 0.4  # they lie outside the contour, so they should only fill in what is missing
# A survivor strays when the fit is this many nats thinner there than at a typical survivor.
# It may be the last of a mode, even if it is about to die.
_STRAY = 2.2
# Where one component won't do, the chains' average memory says too little about a few points in
# a neck or a small mode. Leaps tend to drain such places, and it takes local moves to feed them.
_AWKWARD_LEAPS, _AWKWARD_SWEEPS = 6, 3


class _Tuning(NamedTuple):
    pace: Pace
    moves: Moves
    rates: Array  # how fast a local move, and a leap, makes the slowest block forget its start
    learnt: Any  # whatever `_fit` carries from one iteration to the next
    harvest: Harvest | None  # only where calls are costly


@dataclass(frozen=True)
class Learned(ChainKernel):
    """Subclasses supply the density."""

    def _first_learnt(self, space: Product) -> Any:
        return ()

    def _fit(self, learnt: Any, stream: Stream, space: Product, x: Array) -> tuple[Any, Any]:
        """A pytree with `draw(stream, lanes)` and `log_density(x)`, and the next `learnt`."""
        raise NotImplementedError

    def _fit_halves(
        self, learnt: Any, stream: Stream, target: Target, survivors: Survivors
    ) -> tuple[Any, Any]:
        fit = jax.vmap(lambda old, s, x: self._fit(old, s, target.space, x))
        return fit(learnt, _random.split(stream, 2), other_halves(survivors.pool))

    def _is_awkward(self, densities: Any) -> Array:
        """Whether the fit found a shape that one Gaussian can't follow."""
        return jnp.array(False)

    def _init(self, target: Target, lanes: int) -> _Tuning:
        space = target.space
        twice = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), self._first_learnt(space))
        return _Tuning(
            self._first_pace(space),
            Moves.first(space),
            jnp.array([0.2 / space.dim, 0.2], float_type()),
            twice,
            Harvest.none() if self._frugal else None,
        )

    def _advance(
        self, tuning: _Tuning, stream: Stream, target: Target, survivors: Survivors, calls: Calls
    ) -> tuple[Points, _Tuning, Report, Calls]:
        space = target.space
        target = thrifty(target) if self._frugal else target
        fits, leaps, walks = _random.split(stream, 3)
        densities, learnt = self._fit_halves(tuning.learnt, fits, target, survivors)
        num_leaps, num_local = self._divide(tuning, space, densities)
        steps = num_leaps + num_local
        chains, leapt, harvest = _leap(
            densities, tuning.harvest, leaps, target, survivors, calls, num_leaps
        )
        begin = chains.points.position
        (end, calls), moves, middle, walked = walk(
            tuning.moves, walks, target, survivors, chains, num_local
        )
        acceptance = walked + (leapt - walked) * (num_leaps / steps).astype(walked.dtype)
        pace, report = self._next_pace(
            tuning.pace._replace(num_steps=steps), space, survivors, end, middle, acceptance, begin
        )
        memory = jnp.max(position_memory(space, survivors, begin, middle, end.position))
        local = -jnp.log(jnp.clip(memory, 0.05, 0.999)) / (num_local + 1e-3)
        rates = (tuning.rates + jnp.stack([local.astype(leapt.dtype), leapt])) / 2 + 1e-6
        return end, _Tuning(pace, moves, rates, learnt, harvest), report, calls

    def _divide(self, tuning: _Tuning, space: Product, densities: Any) -> tuple[Array, Array]:
        """How many leaps to make, and how many local moves."""
        steps, (local, leap) = tuning.pace.num_steps, tuning.rates
        share = jnp.minimum(1 / (1 + (local / leap) ** 2), 1 - _LEAST_LOCAL_SHARE)
        share = jnp.minimum(share, leap / (leap + _TYPICAL_SWEEP / space.dim))
        num_local = steps - jnp.maximum((share * steps.astype(share.dtype)).astype(steps.dtype), 1)
        if self.num_steps or self._frugal:
            return steps - num_local, num_local
        is_awkward = self._is_awkward(densities).astype(steps.dtype)
        num_local = jnp.maximum(num_local, is_awkward * _AWKWARD_SWEEPS * space.dim)
        return jnp.maximum(
            steps - num_local, jnp.maximum(is_awkward * _AWKWARD_LEAPS, 1)
        ), num_local

    def _own_estimate(self, tuning: _Tuning) -> tuple[float, float] | None:
        return tuning.harvest.estimate() if tuning.harvest else None


def _leap(
    densities: Any,
    harvest: Harvest | None,
    stream: Stream,
    target: Target,
    survivors: Survivors,
    calls: Calls,
    num_steps: Array,
) -> tuple[Chains, Array, Harvest | None]:
    """Independence Metropolis–Hastings steps, with one density for each half of the lanes."""
    size, lanes = survivors.pool.shape
    half = (lanes + 1) // 2
    axes = jax.tree.map(lambda leaf: 0 if leaf.ndim else None, densities)

    def log_density(x: Array) -> Array:
        halves = jnp.pad(x, ((0, 0), (0, lanes % 2)), mode="edge").reshape(size, 2, half)
        return jax.vmap(lambda q, x: q.log_density(x), (axes, 1))(densities, halves).ravel()[:lanes]

    def move(step: Array, state: tuple[Chains, Array, Array, Array]) -> Any:
        chains, log_q, total, sums = state
        streams = _random.split(fold(stream, step), 3)
        proposal = jax.vmap(lambda q, s: q.draw(s, half), (axes, 0), 1)(densities, streams[:2])
        proposal = proposal.reshape(size, -1)[:, :lanes]
        log_q_new = log_density(proposal)
        log_u = _random.log_uniform(streams[2], (lanes,)) + log_q_new - log_q
        new, calls = trial(target, chains, proposal, log_u)
        if harvest:
            # A proposal was evaluated with chance min(1, new ratio / old ratio): undo that.
            log_ratio = jnp.maximum(new.log_prior - log_q_new, chains.points.log_prior - log_q)
            sums = jnp.logaddexp(sums, harvest.terms(new.log_likelihood, log_ratio, edge))
        accepted = new.log_likelihood > survivors.contour
        chains = Chains(choose(accepted, new, chains.points), calls)
        return chains, jnp.where(accepted, log_q_new, log_q), total + accepted, sums

    starts = survivors.starts
    edge = harvest.next_edge(starts.log_likelihood) if harvest else survivors.contour
    log_q = log_density(starts.position)
    nothing = jnp.full((2, 2), -jnp.inf, log_q.dtype)
    state = (Chains(starts, calls), log_q, jnp.zeros_like(log_q), nothing)
    chains, _, total, sums = lax.fori_loop(0, num_steps, move, state)
    acceptance = jnp.mean(total) / num_steps.astype(total.dtype)
    return chains, acceptance, harvest.add(sums, num_steps * lanes, edge) if harvest else None


@dataclass(frozen=True)
class Auto(Learned):
    """Differential moves, blended with proposals from a fitted mixture. It serves every prior.

    The mixture has one component until that fits badly. A mode with few live points then gets
    one of its own, through which chains enter it; without that it could die out by chance.

    Args:
        num_steps: the chain length. By default it adapts.
    """

    _most_components: ClassVar[int] = 10
    _misfit: ClassVar[float] = 2.0  # the divergence put up with, against that of a fair fit

    def _is_awkward(self, densities: Any) -> Array:
        return densities.count > 1

    def _fit_halves(
        self, learnt: Any, stream: Stream, target: Target, survivors: Survivors
    ) -> tuple[Any, Any]:
        space, x = target.space, other_halves(survivors.pool)
        half, fallen = x.shape[-1], survivors.fallen
        weights = jnp.ones((2, half), x.dtype)
        if fallen is not None:
            # The points that have just died double what is known of a small mode. Those far
            # outside the survivors, as after a plateau, would only blur the fit.
            origin = survivors.pool[:, :1]
            reach = jnp.max(space.distance(survivors.pool, origin), axis=1, keepdims=True)
            is_near = jnp.all(space.distance(fallen, origin) <= 3 * reach, axis=0, keepdims=True)
            worth = other_halves(_FALLEN_WEIGHT * is_near.astype(x.dtype))[:, 0]
            x = jnp.concatenate([x, other_halves(fallen)], axis=-1)
            weights = jnp.concatenate([weights, worth], axis=-1)
        supported = x.shape[-1] // (2 + space.dim * (space.dim + 3) // 2)

        def fit(stream: Stream, x: Array, weights: Array, log_prior: Array) -> _density.Density:
            def needs_more(log_q: Array) -> Array:
                excess = log_prior - survivors.log_volume - log_q[:half]
                divergence = jnp.mean(excess)
                is_poor = divergence > self._misfit * (1 + math.log(space.dim) / 2)
                has_strays = jnp.max(excess) - divergence > _STRAY + space.dim / 8
                return lax.pmax((is_poor | has_strays).astype(jnp.int32), "halves") > 0

            components = min(max(supported, 2), self._most_components)
            return _density.fit(
                stream, space, x, weights, components=components, rounds=2, needs_more=needs_more
            )

        log_prior = other_halves(survivors.starts.log_prior[None])[:, 0]
        both = jax.vmap(fit, axis_name="halves")(_random.split(stream, 2), x, weights, log_prior)
        both.count = both.count[0]  # one count for both keeps the loops over components simple
        return both, ()


@dataclass(frozen=True)
class Mixture(Auto):
    """`Auto` with a larger mixture and fewer live points: the kernel for costly likelihoods.

    Args:
        num_steps: the chain length. By default it adapts.
    """

    _most_components: ClassVar[int] = 32
    _misfit: ClassVar[float] = 1.0
    _frugal: ClassVar[bool] = True
