"""Refining a record's evidence in rounds: how many draws each gets, and when to fit again."""

import math
from functools import cached_property
from typing import NamedTuple

from .._descend.loop import Budget, Tally
from .._descend.setup import Setup
from .._mixture import Density
from .._random import Key, fold
from .._record import Record
from . import bridge, checks, densities
from .claim import Claim
from .densities import Factored
from .first_fit import Division, first_fit
from .posterior import HELD_OUT, Posterior
from .refinement import Refinement
from .rounds import FIT_POINTS, Rounds

_GROWTH = 3  # a round has at most this many times the draws of those before it
_WORTH_A_FIT = 0.1  # the share of the calls so far that a perfect fit must be able to save
_WELL_COVERED = 0.9
_NECK_LAG = 9.0  # chains lag in a funnel's neck though they mix well on average
_MOST_CHASED = 2**16  # draws, for the sake of such a tail alone


class Goal(NamedTuple):
    error: float
    ess: float
    least: float  # draws
    most: float
    lag: float  # how many times too short the descent's chains were


class Refiner:
    """Measures what `claim` leaves of the posterior of `record`.

    Attributes:
        first: the density that is fitted to the nested samples alone.
        latest: the one that the last round drew from.
    """

    def __init__(self, setup: Setup, record: Record, key: Key, claim: Claim | None = None) -> None:
        space, dead = setup.target.space, Posterior.of(record)
        division = Division.of(record, setup.num_live, space.dim, claim)
        dead = dead.unclaimed(claim.kept_of(record))[0] if claim else dead
        self._key, self._rounds = key, Rounds(setup, division, dead, claim)
        self._has_neck = not claim and checks.has_neck(record, space.dim)

    @cached_property
    def first(self) -> Density:
        setup, seen = self._rounds.setup, self._rounds.division.seen
        return first_fit(setup.target.space, setup.num_live, self._key, seen)

    @cached_property
    def latest(self) -> Factored:
        return Factored.whole(self.first)

    def refine(self, goal: Goal, tally: Tally, budget: Budget) -> Refinement | None:
        """None if nothing can help, or the budget has no room."""
        rounds = self._rounds
        target, division = rounds.setup.target, rounds.division
        lanes = rounds.setup.plan.sizes.block_draws

        def allowed(wanted: float) -> int:
            # The host may pad each batch of calls.
            room = (budget.max_calls - tally.calls) * lanes / (lanes + target._batching.width)
            most = min(wanted + lanes - 1, goal.most - rounds.count, room)
            return 0 if budget.is_out_of_time() else int(max(most, 0) // lanes * lanes)

        if division.log_z_err == 0 or not (count := allowed(2 * lanes)):
            return None
        known, was_poor, was_open = 0.0, self._has_neck, self._has_neck
        while count:
            key = fold(self._key, 1 + rounds.count)
            rounds.draw(fold(key, 0), self.latest, count, 4 * goal.ess, tally, budget)
            found, wanted = rounds.estimate, self._wanted(goal)
            is_poor = bridge.is_poor(found.spreads[-1], found.covered)
            # After a poor fit, a heavy tail means that the posterior goes on beyond the draws.
            is_open = was_poor and bool(bridge.pareto_k(rounds.weights_of(-1)) > bridge.OPEN_TAIL)
            was_poor, was_open = was_poor or is_poor, was_open or is_open
            is_chased = is_open and rounds.count < _MOST_CHASED * goal.lag
            count = allowed(min(max(wanted, is_chased * rounds.count / 2), _GROWTH * rounds.count))
            saving = min(wanted, goal.most - rounds.count) / (1 + 1 / found.spreads[-1])
            is_worth = known < FIT_POINTS / 4 and saving > _WORTH_A_FIT * tally.calls
            if count and (is_poor or is_chased or is_worth or not known):
                *points, known = rounds.points_to_fit(was_poor)
                inputs = *points, known, self.latest
                self.latest = densities.fit(target, fold(key, 1), *inputs)  # type: ignore[arg-type]

        unseen = 0.0
        if was_open or (was_poor and goal.lag > 2):
            # So much might show in no nested sample, and chains lag in just such places.
            lag = max(goal.lag, _NECK_LAG * self._has_neck)
            rarest = lag * HELD_OUT / (bridge.NESTED_WORTH * division.ess)
            unseen = math.hypot(rarest, (1 - found.covered) / 2)
        found = found._replace(from_nested=found.from_nested + unseen**2)
        heaviest = rounds.weights_of(found.shares.argmax())
        fallback, figures = bridge.verdict(
            found, rounds.count, heaviest, division.log_z_err, bridge.DISAGREEMENT
        )
        estimate = division.log_z + float(found.shift), found.error
        return Refinement.of(
            estimate, (fallback, figures | {"unseen": unseen}), *rounds.posterior()
        )

    def _wanted(self, goal: Goal) -> float:
        """Further draws, were they like the latest."""
        found, ess, count = self._rounds.estimate, self._rounds.ess, self._rounds.count
        wanted: list = [goal.least - count]
        if not found.error <= goal.error:
            # More draws cure only their own part of the error, unless they lead to a better fit.
            room = max(goal.error**2 - found.from_nested, found.from_nested / 8)
            wanted += [count * (1.1 * found.from_draws / room - 1)]
            wanted += [count * (found.covered < _WELL_COVERED)]
        # A tail that looks heavy in a few draws may be seen to its end in more.
        k = bridge.pareto_k(self._rounds.weights_of(found.shares.argmax()))
        wanted += [count * (not bridge.has_light_tail(k, found.ess))]
        if ess < goal.ess:
            wanted += [(1 + found.spreads[-1]) * (1.02 * goal.ess - ess)]
        return float(max(0, *wanted))
