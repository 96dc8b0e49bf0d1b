"""Refining a record's evidence in rounds. Each refits on all that is known, and draws afresh."""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np

from .. import _mixture, _random
from .._descend.loop import Budget, Tally
from .._descend.setup import Setup
from .._model.target import Points
from .._random import Key, fold
from .._record import Record, effective_size, resample
from .._tree import PyTree, Settings
from . import bridge
from .bridge import FALLBACKS, Estimate, Round
from .claim import Claim
from .densities import Factored, draw_batch
from .densities import fit as best_fit
from .first_fit import Parts, first_fit, first_shape
from .one_round import Outcome
from .posterior import Posterior

_GROWTH = 3  # a round has at most this many times the draws of those before it
_BATCH = 2**15  # draws that are held at once
_WORTH_A_FIT = 0.1  # the share of the calls so far that a perfect fit must be able to save
# A relative variance of the weights, and a share of the posterior, that mark a fit as poor.
_POOR_FIT, _POORLY_COVERED = 4.0, 0.8
# Tails of a plain form miss the ends of a curved valley, and the neck of a funnel. Earlier and later
# contours had points there, so a share of what is fitted has this power of their weights.
_FLATTENING, _WIDER_SHARE = 0.25, 0.15
_OPEN_TAIL = 0.5  # a Pareto shape, beyond which the weights' variance would be infinite undamped
_MOST_CHASED = 2**16  # draws, for the sake of such a tail alone
_FIT_POINTS = 4096
_MOST_ROWS = 2**17  # that a round adds to the samples, unless they are asked for
_LIGHT = 0.1  # of the typical weight. Lighter draws are thinned (Liu, Chen & Wong 1998).
_NEGLIGIBLE = 1e-10  # the weight of a dead point that the fits are not asked about


@dataclass(frozen=True, eq=False)
class Refinement:
    """The outcome of importance sampling, and its posterior, whose weights sum to one.

    Format 1 has only `position` and `weights`, with some dead points among them.
    """

    log_z: float
    log_z_err: float
    figures: Settings  # for `diagnostics`; "fallback" is the reason if it is not to be used
    position: np.ndarray  # (draws, size)
    weights: np.ndarray
    log_likelihood: np.ndarray | None = None
    log_prior: np.ndarray | None = None
    dead_weights: np.ndarray | None = None  # for each row of the record: what the draws missed

    @property
    def is_used(self) -> bool:
        return self.figures["fallback"] is None

    @property
    def is_disputed(self) -> bool:
        return self.figures["fallback"] == "disagreement"

    @property
    def draws(self) -> Record | None:
        """Those that join the samples."""
        if self.log_likelihood is None or not self.is_used:
            return None
        points = Points._make([self.position.T, self.log_likelihood, self.log_prior])
        return Record.of_draws(points, np.zeros(len(self.weights)))

    @classmethod
    def of(
        cls,
        estimate: tuple[PyTree, PyTree],
        verdict: tuple[PyTree, dict],
        points: Points,
        weights: PyTree,
        dead_weights: np.ndarray,
    ) -> "Refinement":
        """The two sets of weights are scaled to the shares that the bridge gives them."""
        fallback = None if verdict[0] < 0 else FALLBACKS[int(verdict[0])]
        figures = {"fallback": fallback} | {k: np.asarray(x).item() for k, x in verdict[1].items()}
        rows = np.flatnonzero((weights > 0) & (fallback is None))
        weights, covered = weights[rows].astype(float), min(figures["covered"], 1 - 1e-12)
        return cls(
            *map(float, estimate),  # type: ignore[arg-type]
            figures,
            np.asarray(points.position).T[rows],
            weights * covered / weights.sum(),
            *(np.asarray(each, float)[rows] for each in points[1:]),
            dead_weights * (1 - covered) / dead_weights.sum(),
        )

    @classmethod
    def of_one_round(cls, outcome: Outcome, record: Record) -> "Refinement":
        dead = Posterior.of(record)
        missed = _missed(dead, outcome.density, outcome.cap)
        weights = np.nan_to_num(outcome.weights[: len(outcome.points.log_prior)])
        estimate, verdict = (record.log_z + outcome.shift, outcome.error), outcome[2:4]
        return cls.of(estimate, verdict, outcome.points, weights, dead.weights * missed)


class Goal(NamedTuple):
    error: float
    ess: float
    least: float  # draws
    most: float


class _Drawn(NamedTuple):
    """A round, and what the host keeps of it."""

    round: Round
    points: Points
    weights: np.ndarray  # damped, and raised where their like were dropped
    missed_seen: np.ndarray
    missed_dead: np.ndarray


@dataclass
class Refiner:
    """Measures what `claim` leaves of the posterior of `record`."""

    setup: Setup
    record: Record
    key: Key
    claim: Claim | None = None
    _rounds: list[_Drawn] = field(default_factory=list)

    def __post_init__(self) -> None:
        space, num_live = self.setup.target.space, self.setup.num_live
        self.parts = Parts.of(self.record, num_live, space.dim, self.claim)
        self.first = first_fit(space, num_live, self.key, self.parts.seen)
        self.latest = Factored.whole(self.first)
        self._dead = Posterior.of(self.record)
        if self.claim:
            self._dead = self._dead.unclaimed(self.claim.kept_of(self.record))[0]

    def refine(self, goal: Goal, tally: Tally, budget: Budget) -> Refinement | None:
        """None if nothing can help, or the budget has no room."""
        target, lanes = self.setup.target, _lanes(self.setup)

        def room() -> float:
            # The host may pad each batch of calls.
            left = (budget.max_calls - tally.calls) * lanes / (lanes + target._batching.width)
            return 0 if budget.is_out_of_time() else left // lanes * lanes

        if self.parts.log_z_err == 0 or room() < 2 * lanes:
            return None
        density, count, drawn, shift, known = self.latest, 2 * lanes, 0, 0.0, 0.0
        is_awkward = was_open = False
        while count:
            drawn += count
            self._draw(density, count, drawn, math.exp(shift), goal, tally, budget)
            rounds = jax.tree.map(lambda *x: np.stack(x), *(each.round for each in self._rounds))
            found = bridge.estimate(rounds, self.parts.held)
            shift = float(found.shift) if found.error < 1 else 0.0
            wanted = max(self._wanted(found, goal), goal.least - drawn)
            # A heavy tail means that the posterior goes on where the draws give out.
            is_open = is_awkward and _has_heavy_tail(self._rounds[-1].weights)
            was_open, is_open = was_open or is_open, is_open and drawn < _MOST_CHASED
            is_poor = found.spreads[-1] > _POOR_FIT or found.covered < _POORLY_COVERED
            is_awkward |= is_poor
            count = min(max(wanted, is_open * drawn / 2) + lanes - 1, _GROWTH * drawn)
            count = int(max(min(count, goal.most - drawn, room()), 0) // lanes * lanes)
            knowledge = found.ess + 2 * bridge.NESTED_WORTH * self.parts.ess
            saving = min(wanted, goal.most - drawn) / (1 + 1 / found.spreads[-1])
            is_worth = saving > _WORTH_A_FIT * tally.calls and known < _FIT_POINTS / 4
            is_worth |= is_open or is_poor
            if count and (is_worth or not known):
                key, known = fold(self.key, 1000 + len(self._rounds)), knowledge
                density = best_fit(target, key, *self._known(found, is_awkward), density, is_worth)

        self.latest = density
        if was_open:
            # So much might show in no held-out sample, and chains lag in just such places.
            unseen = math.hypot(1 / (bridge.NESTED_WORTH * self.parts.ess), (1 - found.covered) / 2)
            found = found._replace(from_nested=found.from_nested + unseen**2)
        heaviest = self._rounds[found.shares.argmax()].weights
        inputs = rounds.count.sum().astype(int), np.pad(heaviest, (0, max(100 - len(heaviest), 0)))
        verdict = bridge.verdict(found, *inputs, self.parts.log_z_err, bridge.DISAGREEMENT)
        estimate = self.parts.log_z + float(found.shift), found.error
        return Refinement.of(estimate, verdict, *self._posterior(found))

    def _wanted(self, found: Estimate, goal: Goal) -> float:
        """Further draws, were they like the latest."""
        spread, room = found.spreads[-1], max(goal.error**2 - found.from_nested, goal.error**2 / 4)
        for_error = spread * (1.1 / room - 1 / found.from_draws) * (found.error > goal.error)
        dead = self._dead.weights * self._pooled(found, "missed_dead")
        ess = 1 / (found.covered**2 / found.ess + (1 - found.covered) ** 2 / effective_size(dead))
        if ess > goal.ess:  # but thinning loses a little
            weights = self._posterior(found)[1]
            ess = 1 / (1 / ess + found.covered**2 * (1 / effective_size(weights) - 1 / found.ess))
        for_ess = (1 + spread) * (1.02 * goal.ess - ess) * (ess < goal.ess)
        return float(np.nanmax([for_error, for_ess, found.error > goal.error]))

    def _draw(
        self,
        density: Factored,
        count: int,
        drawn: int,
        scale: float,
        goal: Goal,
        tally: Tally,
        budget: Budget,
    ) -> None:
        """One round. `scale` is the mean weight, as far as that is known."""
        setup, (log_z, _, seen, held, ess) = self.setup, self.parts
        key, cap = fold(self.key, 1 + len(self._rounds)), scale * bridge.cap_for(drawn, ess)
        missed = _missed(held, density, cap)
        light = min(_LIGHT * bridge.foreseen(missed, cap, held), scale)
        light = max(light, scale * count / max(_MOST_ROWS, 4 * goal.ess))
        sums, kept, done = np.zeros(2), [], 0
        while done < count and not (done and budget.is_out_of_time()):
            size = min(count - done, _BATCH)
            x, log_q = density.draw(fold(key, done), size, _lanes(setup))
            points, log_w, calls = bridge.weighed(setup.target, x, log_q, held, log_z, self.claim)
            tally.add(setup, calls)
            weights = bridge.damped(log_w.astype(float), cap)
            sums, done = sums + [weights.sum(), weights @ weights], done + size
            rows = np.flatnonzero(light * _random.uniform(fold(key, done - 1), (size,)) < weights)
            kept.append((*(each[..., rows] for each in points), np.maximum(weights[rows], light)))
            if setup.by_products:
                setup.by_products.keep(kept[-1][0].T)
        *columns, weights = (np.concatenate(each, axis=-1) for each in zip(*kept, strict=True))
        missed_elsewhere = (_missed(each, density, cap) for each in (seen, self._dead))
        round_ = Round._make([float(done), cap, sums, missed])
        self._rounds.append(_Drawn(round_, Points(*columns), weights, *missed_elsewhere))

    def _pooled(self, found: Estimate, name: str) -> np.ndarray:
        return np.asarray(found.shares) @ [getattr(each, name) for each in self._rounds] + 1e-30

    def _posterior(self, found: Estimate) -> tuple[Points, np.ndarray, np.ndarray]:
        """The draws with their weights, and the weights of the dead points."""
        used = [pair for pair in zip(self._rounds, found.shares, strict=True) if pair[1] > 0]
        points = jax.tree.map(lambda *x: np.concatenate(x, axis=-1), *(r.points for r, _ in used))
        weights = np.concatenate([r.weights * (share / r.round.count) for r, share in used])
        return points, weights, self._dead.weights * self._pooled(found, "missed_dead")

    def _known(self, found: Estimate, is_awkward: bool) -> tuple[np.ndarray, ...]:
        """Points to fit, their ln(L π) and weights, and the effective number behind them."""
        (points, weights, _), (log_z, _, seen, _, ess) = self._posterior(found), self.parts
        fresh, nested = float(np.nan_to_num(found.ess)), 2 * float(ess)
        trust = fresh / (fresh + nested)
        weights = np.append(
            trust * found.covered * weights / weights.sum(),
            seen.weights * (1 - trust + trust * self._pooled(found, "missed_seen")),
        )
        x = np.hstack([points.position, seen.position])
        heights = np.append(points.log_likelihood - log_z + points.log_prior, seen.log_density)
        if is_awkward:
            dead = self._dead
            wider = dead.weights**_FLATTENING * (dead.thread >= self.parts.held.thread.max())
            weights = np.append(weights, _WIDER_SHARE * wider / wider.sum())
            x, heights = np.hstack([x, dead.position]), np.append(heights, dead.log_density)
        size = _FIT_POINTS * math.ceil(self.setup.target.space.dim / 16)
        rows, counts = np.unique(resample(weights, size), return_counts=True)
        ess = np.minimum(fresh + nested / 2, effective_size(counts))
        return x[:, rows], heights[rows], counts / size, ess


def _has_heavy_tail(weights: np.ndarray) -> bool:
    return len(weights) < 100 or bool(bridge.pareto_k(weights) > _OPEN_TAIL)


def _missed(posterior: Posterior, density: PyTree, cap: PyTree) -> np.ndarray:
    """1 - f at each of the samples."""
    missed, rows = np.ones(len(posterior.weights)), np.flatnonzero(posterior.weights > _NEGLIGIBLE)
    log_w = posterior.log_density[rows] - density.log_density(posterior.position[:, rows])
    missed[rows] = bridge.damped(np.nan_to_num(log_w, nan=np.inf).astype(float), cap) / cap
    return missed


def prepare_to_refine(setup: Setup) -> None:
    """Compile while the descent runs."""
    if setup.prior.has_free_parameters:
        components, dof = first_shape(setup.target.space.dim, setup.num_live)
        density = _mixture.blank(setup.target.space, (components,), dof)
        draw_batch.compile_ahead(density, _lanes(setup), setup.key)


def _lanes(setup: Setup) -> int:
    return 512 if setup.target._batching.packs else 2048
