"""Proposals from a density fitted to the survivors, blended with differential moves.

An accepted independent proposal forgets the start at once, but a fit can be poor. Each iteration
shares its steps between the two kinds by how far they carried the chains for each call.
"""

import abc
import math
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.arrays import cond, namespace
from .._core.random import Key, fold
from .._core.tree import PyTree, float_type
from .._density import students
from .._density.straightening import Bent
from .._density.students import Students
from .._model.target import Calls, Points, Target
from ..spaces import Product
from ._base import Report, Survivors
from ._chains import ChainKernel, Length, position_memory
from ._differential import Moves, walk
from ._halves import other_halves
from ._independent import independent, independent_in_numpy

# Differential moves keep this share, to free chains from wherever the fit is too thin.
_LEAST_LOCAL_SHARE = 0.2
# A few local moves can't show how fast many would mix. So independent proposals must also beat
# what a sweep of local moves, one for each dimension, typically forgets.
_TYPICAL_SWEEP = 0.15
# The newly dead lie outside the contour, so they only fill in what is missing. Without them, few
# live points fit a correlated contour so badly that the chains take 40% more calls.
_DEAD_WEIGHT = 0.4
# A survivor is an outlier when the fit is this many nats thinner there than at a typical one.
# It may be the last of a mode, even if it is about to die.
_OUTLIER = 2.2
# Where one component won't do, the chains' average memory says too little about a few points in
# a neck or a small mode. Independent proposals drain such places, and local moves feed them.
# Like components have moves of their own for that.
_LEAST_INDEPENDENT, _LEAST_SWEEPS = 6, 3
_NARROW = 512  # lanes. Up to here NumPy is as fast as compiled proposals, and compiles nothing.


class _Tuning(NamedTuple):
    length: Length
    moves: Moves
    rates: Array  # how fast a local move, and an independent one, makes a chain forget its start
    weights: PyTree  # of a flow


class Outcome(NamedTuple):
    """What the independent proposals of one iteration gave."""

    points: Points
    acceptance: Array
    calls: Calls
    num_steps: Array
    num_local: Array  # the differential moves that are to follow
    weights: PyTree = ()


@dataclass(frozen=True)
class Fitted(ChainKernel):
    """Subclasses supply the independent proposals."""

    def _first_weights(self, space: Product) -> PyTree:
        return ()

    @abc.abstractmethod
    def _independent(self, tuning: _Tuning, key: Key, target: Target, given: Survivors) -> Outcome:
        """Fit densities to the survivors, and run chains that propose from those."""

    def init(self, space: Product, lanes: int) -> _Tuning:
        rates = np.array([0.2 / space.dim, 0.2], float_type())
        return _Tuning._make(
            [self._first_length(space), Moves.first(space), rates, self._first_weights(space)]
        )

    def advance(
        self, tuning: _Tuning, key: Key, target: Target, survivors: Survivors
    ) -> tuple[Points, _Tuning, Report]:
        xp, space = namespace(key), target.space
        first = self._independent(tuning, fold(key, 0), target, survivors)
        chains, moves, walked, calls = walk(
            tuning.moves, fold(key, 1), target, survivors, first.points, first.num_local
        )
        steps, begin = first.num_steps + first.num_local, first.points.position
        acceptance = walked + (first.acceptance - walked) * first.num_steps / steps
        length = tuning.length._replace(num_steps=steps)
        length, report = self._next_length(
            length, space, survivors, chains, acceptance, first.calls + calls, begin
        )
        memory = position_memory(space, survivors, begin, chains).max()
        local = -xp.log(xp.clip(memory, 0.05, 0.999)) / (first.num_local + 1e-3)
        rates = (tuning.rates + xp.stack([local, first.acceptance])) / 2 + 1e-6
        return chains.points, _Tuning(length, moves, rates, first.weights), report

    def _divide(self, tuning: _Tuning, space: Product, is_mixed: ArrayLike) -> tuple[Array, Array]:
        """How many independent steps to take, and how many local ones."""
        xp, steps, (local, far) = namespace(tuning.rates), tuning.length.num_steps, tuning.rates
        share = xp.minimum(1 / (1 + (local / far) ** 2), 1 - _LEAST_LOCAL_SHARE)
        share = xp.minimum(share, far / (far + _TYPICAL_SWEEP / space.dim))
        num_local = steps - xp.maximum((share * steps).astype(np.int32), 1)
        if self.num_steps or self._saves_calls:
            return steps - num_local, num_local
        on = xp.asarray(is_mixed, np.int32)
        num_local = xp.maximum(num_local, on * _LEAST_SWEEPS * space.dim)
        return xp.maximum(steps - num_local, xp.maximum(on * _LEAST_INDEPENDENT, 1)), num_local


@dataclass(frozen=True)
class Auto(Fitted):
    """Differential moves, blended with proposals from a fitted mixture. It serves every prior.

    The mixture has one component until that fits badly. A mode with few live points then gets
    one of its own, through which chains enter it; without that it could die out by chance.

    Args:
        num_steps: the chain length. By default it adapts.

    Raises:
        ValueError: unless `num_steps` is None or a positive integer.

    Example:
        >>> jg.sample(log_likelihood, prior, key=0, kernel=jg.kernels.Auto()).converged
        True
    """

    _straightens: ClassVar[bool] = True
    _takes_labels: ClassVar[bool] = True
    _most_components: ClassVar[int] = 10
    _misfit: ClassVar[float] = 2.0  # the divergence put up with, against that of a fair fit

    def _independent(self, tuning: _Tuning, key: Key, target: Target, given: Survivors) -> Outcome:
        space, (x, weights) = target.space, _fitted_points(target.space, given)
        bend = given.straightening
        x, log_jacobian = bend.straight(x) if bend else (x, 0)
        fitted_space = bend.lines if bend else space
        one, log_q = students.fit_one(fitted_space, x, weights)
        is_mixed = self._needs_more(space, given, log_q + log_jacobian)
        steps, local = self._divide(tuning, space, is_mixed & (not target.sets))
        is_narrow = namespace(key) is np and len(given.levels) <= _NARROW
        chains = independent_in_numpy if is_narrow else independent

        def run(densities: Students, is_chosen: Array) -> tuple[Points, Array, Calls]:
            # Under `vmap` both branches run, so the one that isn't chosen takes no steps.
            offered = Bent(bend, densities) if bend else densities
            return chains(offered, fold(key, 1), target, given, steps * is_chosen)

        outcome = cond(
            is_mixed,
            lambda: run(self._fit_many(fold(key, 0), fitted_space, x, weights), is_mixed),
            lambda: run(one, ~is_mixed),
        )
        return Outcome(*outcome, steps, local)

    def _needs_more(self, space: Product, survivors: Survivors, log_q: Array) -> Array:
        """Whether one component, of this ln density at the fitted points, is too few."""
        log_prior = other_halves(survivors.starts.log_prior)
        excess = log_prior - survivors.log_volume - log_q[:, : log_prior.shape[1]]
        divergence = excess.mean(axis=1)
        is_poor = divergence > self._misfit * (1 + math.log(space.dim) / 2)
        return (is_poor | (excess.max(axis=1) - divergence > _OUTLIER + space.dim / 8)).any()

    def _fit_many(self, key: Key, space: Product, x: Array, weights: Array) -> Students:
        supported = x.shape[-1] // (2 + space.dim * (space.dim + 3) // 2)
        components = min(max(supported, 2), self._most_components)
        return students.fit(key, space, x, weights, components=components, rounds=2, is_even=True)


def _fitted_points(space: Product, survivors: Survivors) -> tuple[Array, Array]:
    """For each half of the lanes, the points of the other half, and their weights.

    The points that have just died double what is known of a small mode. Those far outside the
    survivors, as after a plateau, would only blur the fit.
    """
    xp, pool, dead = namespace(survivors.pool), survivors.pool, survivors.dead
    reach = space.distance(pool, pool[:, :1]).max(axis=1, keepdims=True)
    is_near = (space.distance(dead, pool[:, :1]) <= 3 * reach).all(axis=0)
    worth = other_halves(_DEAD_WEIGHT * is_near.astype(pool.dtype))
    x = xp.concatenate([other_halves(pool), other_halves(dead)], axis=-1)
    return x, xp.concatenate([xp.ones_like(worth), worth], axis=-1)


@dataclass(frozen=True)
class Mixture(Auto):
    """`Auto` with a larger mixture and fewer live points: the kernel for costly likelihoods.

    Args:
        num_steps: the chain length. By default it adapts.

    Raises:
        ValueError: unless `num_steps` is None or a positive integer.

    Example:
        >>> jg.sample(log_likelihood, prior, key=0, kernel=jg.kernels.Mixture()).converged
        True
    """

    _most_components: ClassVar[int] = 32
    _misfit: ClassVar[float] = 1.0
    _saves_calls: ClassVar[bool] = True
