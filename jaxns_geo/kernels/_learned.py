"""Proposals from a density fitted to the survivors, blended with differential moves.

An accepted independent proposal forgets the start at once, but a fit can be poor. Each iteration
shares its steps between the two kinds by how far they carried the chains for each call.
"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _density, _random
from .._priors.base import is_count
from .._random import Stream, fold
from .._spaces import Product
from .._target import Calls, Points, Target
from .._tree import float_type
from ._chains import ChainKernel, Chains, Pace, metropolis, position_memory
from ._differential import Moves, walk
from ._protocol import Report, Survivors

# Differential moves keep this share, to free chains from wherever the fit is too thin.
_LEAST_LOCAL_SHARE = 0.2


class _Tuning(NamedTuple):
    pace: Pace
    moves: Moves
    rates: Array  # how fast a local move, and a leap, makes the slowest block forget its start
    learnt: Any  # whatever `_fit` carries from one iteration to the next


@dataclass(frozen=True)
class Learned(ChainKernel):
    """Subclasses supply the density. """

    def _first_learnt(self, space: Product) -> Any:
        return ()

    def _fit(self, learnt: Any, stream: Stream, space: Product, x: Array) -> tuple[Any, Any]:
        """A pytree with `draw(stream, lanes)` and `log_density(x)`, and the next `learnt`."""
        raise NotImplementedError

    def _init(self, target: Target, lanes: int) -> _Tuning:
        space = target.space
        twice = jax.tree.map(lambda leaf: jnp.stack([leaf, leaf]), self._first_learnt(space))
        return _Tuning(
            self._first_pace(space),
            Moves.first(space),
            jnp.array([0.2 / space.dim, 0.2], float_type()),
            twice,
        )

    def _advance(
        self, tuning: _Tuning, stream: Stream, target: Target, survivors: Survivors, calls: Calls
    ) -> tuple[Points, _Tuning, Report, Calls]:
        space, steps = target.space, tuning.pace.num_steps
        fits, leaps, walks = _random.split(stream, 3)
        # A chain's proposal must not depend on its own start, so each half is fitted to the other.
        half = survivors.pool.shape[1] // 2
        others = jnp.stack([survivors.pool[:, -half:], survivors.pool[:, :half]])
        densities, learnt = jax.vmap(lambda old, s, x: self._fit(old, s, space, x))(
            tuning.learnt, _random.split(fits, 2), others
        )

        share = 1 / (1 + (tuning.rates[0] / tuning.rates[1]) ** 2)
        share = jnp.minimum(share, 1 - _LEAST_LOCAL_SHARE)
        num_leaps = jnp.maximum(jnp.floor(share * steps.astype(share.dtype)).astype(steps.dtype), 1)
        chains = Chains(survivors.starts, calls)
        chains, leapt = _leap(densities, leaps, target, survivors.contour, chains, num_leaps)
        begin = chains.points.position
        (end, calls), moves, middle, walked = walk(
            tuning.moves, walks, target, survivors, chains, steps - num_leaps
        )
        acceptance = walked + (leapt - walked) * (num_leaps / steps).astype(walked.dtype)
        pace, report = self._next_pace(
            tuning.pace, space, survivors, end, middle, acceptance, begin
        )
        memory = jnp.max(position_memory(space, survivors, begin, middle, end.position))
        local = -jnp.log(jnp.clip(memory, 0.05, 0.999)) / (steps - num_leaps + 1e-3)
        rates = (tuning.rates + jnp.stack([local.astype(leapt.dtype), leapt])) / 2 + 1e-6
        return end, _Tuning(pace, moves, rates, learnt), report, calls


def _leap(
    densities: Any, stream: Stream, target: Target, contour: Array, chains: Chains, num_steps: Array
) -> tuple[Chains, Array]:
    """Independence Metropolis–Hastings steps, with one density for each half of the lanes."""
    size, lanes = chains.points.position.shape
    half = (lanes + 1) // 2

    def log_density(x: Array) -> Array:
        halves = jnp.pad(x, ((0, 0), (0, lanes % 2)), mode="edge").reshape(size, 2, half)
        return jax.vmap(lambda q, x: q.log_density(x), (0, 1))(densities, halves).ravel()[:lanes]

    def move(step: Array, state: tuple[Chains, Array, Array]) -> tuple[Chains, Array, Array]:
        chains, log_q, total = state
        streams = _random.split(fold(stream, step), 3)
        proposal = jax.vmap(lambda q, s: q.draw(s, half), out_axes=1)(densities, streams[:2])
        proposal = proposal.reshape(size, -1)[:, :lanes]
        log_q_new = log_density(proposal)
        log_u = jnp.log(_random.uniform(streams[2], (lanes,))) + log_q_new - log_q
        chains, accepted = metropolis(target, chains, proposal, log_u, contour)
        return chains, jnp.where(accepted, log_q_new, log_q), total + accepted

    log_q = log_density(chains.points.position)
    chains, _, total = lax.fori_loop(0, num_steps, move, (chains, log_q, jnp.zeros_like(log_q)))
    return chains, jnp.mean(total) / num_steps.astype(total.dtype)


@dataclass(frozen=True)
class Auto(Learned):
    """Differential moves blended with proposals from one fitted component. It serves every prior.

    Args:
        num_steps: the chain length. By default it adapts.
    """

    def _fit(self, learnt: Any, stream: Stream, space: Product, x: Array) -> tuple[Any, Any]:
        return _density.fit(stream, space, x, jnp.ones_like(x[0]), components=1), ()


@dataclass(frozen=True)
class Mixture(Learned):
    """Proposals from a fitted mixture: the kernel for costly likelihoods. It serves every prior.

    Args:
        num_steps: the chain length. By default it adapts.
        components: the size of the mixture. By default, as many as the live points can support.
    """

    components: int | None = None
    _frugal: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.components is not None and not is_count(self.components):
            raise ValueError(f"components must be a positive integer, not {self.components!r}.")

    def _fit(self, learnt: Any, stream: Stream, space: Product, x: Array) -> tuple[Any, Any]:
        supported = x.shape[1] // (2 + space.dim * (space.dim + 3) // 2)
        components = self.components or min(max(supported, 1), 24)
        weights = jnp.ones_like(x[0])
        fitted = _density.fit(stream, space, x, weights, components=components, rounds=4)
        return fitted, ()
