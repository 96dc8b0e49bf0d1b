"""Refinement's rounds of draws, as the host keeps them."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from .. import _random
from .._descend.loop import Budget, Tally
from .._descend.setup import Setup
from .._model.target import Points
from .._random import Key, fold
from .._record import effective_size, resample
from .._tree import PyTree
from . import bridge
from .bridge import Estimate, Round
from .claim import Claim
from .densities import Factored
from .first_fit import Division
from .posterior import Posterior

FIT_POINTS = 4096  # for each 16 dimensions
_BATCH = 2**13  # draws that are held at once
_MOST_ROWS = 2**17  # that a round adds to the samples, unless they are asked for
_LIGHT = 0.1  # of the typical weight. Lighter draws are thinned (Liu, Chen & Wong 1998).
_CHECKED, _OVERLOOKED = 1024, 0.005  # draws that judge an earlier round; a share of the posterior
_NEGLIGIBLE = 1e-10  # the weight of a dead point that the fits are not asked about
# Tails of a plain form miss the ends of a curved valley, and the neck of a funnel. Earlier and
# later contours had points there, so a share of what is fitted has this power of their weights.
_FLATTENING, _WIDER_SHARE = 0.25, 0.15


class _Drawn(NamedTuple):
    round: Round
    density: Factored
    points: Points
    sets: np.ndarray
    weights: np.ndarray  # damped, and raised where their like were dropped
    missed_seen: np.ndarray
    missed_dead: np.ndarray


@dataclass
class Rounds:
    """After the first `draw`, `estimate` is that of all the rounds so far."""

    setup: Setup
    division: Division
    dead: Posterior  # every row of the record
    claim: Claim | None
    count: int = 0
    estimate: Estimate = field(init=False)
    _each: list[_Drawn] = field(default_factory=list)

    def draw(
        self, key: Key, density: Factored, count: int, rows: float, tally: Tally, budget: Budget
    ) -> None:
        """One more round, of which at least so many `rows` may be kept."""
        setup, (_, _, seen, held, ess, _) = self.setup, self.division
        lanes = setup.plan.sizes.block_draws
        scale = math.exp(self._shift)  # the mean weight
        cap = scale * bridge.cap_for(self.count + count, ess)
        missed = missed_at(held, density, cap)
        light = min(_LIGHT * float(bridge.foreseen(missed, cap, held)), scale)  # type: ignore[arg-type]
        light = max(light, scale * count / max(_MOST_ROWS, rows))
        sums, kept, done = np.zeros(4), [], 0
        while done < count and not (done and budget.is_out_of_time()):
            size = min(count - done, _BATCH)
            x, log_q = density.draw(fold(key, done), size, lanes)
            points, log_w, calls = bridge.weighed(setup.target, x, log_q, self.division, self.claim)
            tally.add(setup, calls)
            weights = bridge.damped(log_w.astype(float), cap)
            sums, done = sums + bridge.sums_of(weights, lanes), done + size
            some = np.flatnonzero(light * _random.uniform(fold(key, done - 1), (size,)) < weights)
            sets = (self.count + done - size + some) // (lanes // bridge.SETS)
            raised = np.maximum(weights[some], light)
            kept.append((*(each[..., some] for each in points), sets, raised))
            if setup.by_products:
                setup.by_products.keep(kept[-1][0].T)
        *columns, sets, raised = (np.concatenate(each, axis=-1) for each in zip(*kept, strict=True))
        elsewhere = (missed_at(each, density, cap) for each in (seen, self.dead))
        last = self._each[-1] if self._each else None
        number = last.round.density + (density is not last.density) if last else 0
        round_ = Round._make([number, float(done), cap, sums, missed])
        self._each.append(_Drawn(round_, density, Points._make(columns), sets, raised, *elsewhere))
        if last and density is not last.density:
            self._each = [*filter(self._is_upheld, self._each[:-1]), self._each[-1]]
        stacked = jax.tree.map(lambda *x: np.stack(x), *(each.round for each in self._each))
        self.count, self.estimate = self.count + done, bridge.estimate(stacked, held)

    def _is_upheld(self, earlier: _Drawn) -> bool:
        """Whether an earlier round missed no more of the latest draws than it had allowed for.

        Neither its draws nor the nested samples show a mode that the live points lost.
        """
        if not len((latest := self._each[-1]).weights):
            return True
        x, log_likelihood, log_prior = latest.points
        rows = resample(latest.weights, _CHECKED)
        log_w = (log_likelihood - self.division.log_z + log_prior)[rows]
        log_w = np.nan_to_num(log_w - earlier.density.log_density(x[:, rows]), nan=np.inf)
        missed = bridge.missed_share(log_w.astype(float), earlier.round.cap).mean()
        return bool(missed < _allowed(earlier.round.missed, self.division.held))

    def weights_of(self, index: PyTree) -> PyTree:
        """Of one round, padded so that they have a tail."""
        weights = self._each[index].weights
        return np.pad(weights, (0, max(100 - len(weights), 0)))

    @property
    def ess(self) -> float:
        """Of the `posterior`."""
        covered, (draws, dead) = float(self.estimate.covered), map(effective_size, self._weights())
        return float(np.nan_to_num(1 / (covered**2 / draws + (1 - covered) ** 2 / dead)))

    def posterior(self) -> tuple[Points, np.ndarray, np.ndarray, np.ndarray]:
        """The draws with their sets and weights, and the weights of the dead points."""
        used = ((each.points, each.sets) for each, _ in self._used())
        points, sets = jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *used)
        return points, sets, *self._weights()

    def points_to_fit(self, is_widened: bool) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
        """All that is known: points, their ln(L π / Z) and weights, and their effective number."""
        (points, _, weights, _), (log_z, _, seen, _, ess, _) = self.posterior(), self.division
        fresh, nested = float(np.nan_to_num(self.estimate.ess)), 2 * float(ess)
        trust = fresh / (fresh + nested)
        weights = np.append(
            trust * self.estimate.covered * weights / weights.sum(),
            seen.weights * (1 - trust + trust * self._pooled("missed_seen")),
        )
        x = np.hstack([points.position, seen.position])
        heights = np.append(points.log_likelihood - log_z + points.log_prior, seen.log_density)
        if is_widened:
            dead = self.dead
            wider = dead.weights**_FLATTENING * (dead.thread >= self.division.held.thread.max())
            weights = np.append(weights, _WIDER_SHARE * wider / wider.sum())
            x, heights = np.hstack([x, dead.position]), np.append(heights, dead.log_density)
        size = FIT_POINTS * math.ceil(self.setup.target.space.dim / 16)
        rows, counts = np.unique(resample(weights, size), return_counts=True)
        effective = min(fresh + nested / 2, effective_size(counts))
        return (
            x[:, rows].astype(seen.position.dtype),
            heights[rows] - self._shift,
            counts / size,
            effective,
        )

    @property
    def _shift(self) -> float:
        return float(self.estimate.shift) if self._each and self.estimate.error < 1 else 0.0

    def _used(self) -> list[tuple[_Drawn, PyTree]]:
        return [pair for pair in zip(self._each, self.estimate.shares, strict=True) if pair[1] > 0]

    def _weights(self) -> tuple[np.ndarray, np.ndarray]:
        draws = [each.weights * (share / each.round.draws) for each, share in self._used()]
        return np.concatenate(draws), np.asarray(self.dead.weights) * self._pooled("missed_dead")

    def _pooled(self, name: str) -> PyTree:
        return sum(getattr(each, name) * share for each, share in self._used()) + 1e-30


def _allowed(missed: PyTree, held: Posterior) -> float:
    """The most of the posterior that a round could miss, as far as the nested samples can tell."""
    error = held.variance_of_mean(missed[None])[0] ** 0.5
    return float(missed @ held.weights + max(2 * error, _OVERLOOKED))


def missed_at(posterior: Posterior, density: PyTree, cap: PyTree) -> np.ndarray:
    """1 - f at each of the samples."""
    missed, rows = np.ones(len(posterior.weights)), np.flatnonzero(posterior.weights > _NEGLIGIBLE)
    log_w = posterior.log_density[rows] - density.log_density(posterior.position[:, rows])
    missed[rows] = bridge.missed_share(np.nan_to_num(log_w, nan=np.inf).astype(float), cap)
    return missed
