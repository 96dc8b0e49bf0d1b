"""The draws from one frozen mixture, as the host keeps them."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from .._core import random
from .._core.random import Key, fold
from .._core.record import Record, effective_size
from .._core.tree import PyTree
from .._model.target import Points
from .._nested.division import Division
from .._nested.meter import Meter
from . import verdict
from .bridge import SETS, Bridge, Estimate, Sums
from .measurement import handed_weights

_AT_ONCE = 2**13  # draws of a cheap likelihood
_MOST_ROWS = 2**17  # of the planned draws that join the samples, unless more are asked for
_LIGHT = 0.1  # of the typical weight. Lighter draws are thinned (Liu, Chen & Wong 1998).


@dataclass
class Epoch:
    bridge: Bridge
    division: Division
    record: Record
    key: Key
    planned: int  # draws
    wanted_rows: float
    sums: Sums = field(default_factory=lambda: Sums.none(np.float64(0)))
    _void: int = 0  # draws that fell outside the prior, or the labelling
    _kept: list[tuple[Record, np.ndarray]] = field(default_factory=list)

    @property
    def count(self) -> int:  # type: ignore[override]
        return int(self.sums.draws)

    @cached_property
    def estimate(self) -> Estimate:
        return Estimate.of(self.bridge, self.sums, self.division.held_ess)

    @property
    def is_poor(self) -> bool:
        """Void draws widen the weights' spread, but cost no call, and say nothing of the tails."""
        spread = (1 + self.estimate.spread) * (1 - self._void / (self.count + 1)) - 1
        return bool(verdict.is_poor(self.estimate._replace(spread=spread)))

    @property
    def draws(self) -> tuple[Record, np.ndarray]:
        """Those that are kept, with their ln weights."""
        records, log_weights = zip(*self._kept, strict=True)
        self._kept = [(Record.end_to_end(records), np.concatenate(log_weights))]
        return self._kept[0]

    @cached_property
    def dead_weights(self) -> np.ndarray:
        return handed_weights(self.bridge, self.record)

    @cached_property
    def ess(self) -> float:
        """Of the posterior, which has dead points too."""
        covered, log_weights = float(self.estimate.covered), self.draws[1]
        of_draws = effective_size(np.exp(log_weights - log_weights.max(initial=-np.inf)))
        of_dead = effective_size(self.dead_weights)
        return float(np.nan_to_num(1 / (covered**2 / of_draws + (1 - covered) ** 2 / of_dead)))

    def draw(self, meter: Meter, total: int) -> None:
        """Until there are so many."""
        sizes = meter.setup.plan.sizes
        while self.count < total:
            count = sizes.block_draws if sizes.saves_calls else min(total - self.count, _AT_ONCE)
            sets = SETS * count // sizes.usual_draws
            self._draw_block(meter, count, sets, total)

    def _draw_block(self, meter: Meter, count: int, sets: int, total: int) -> None:
        bridge, target = self.bridge, meter.setup.target
        key = fold(self.key, self.count)
        x = bridge.mixture.draw(fold(key, 0), count, sets)
        account = bridge.mixture.account(x)
        log_prior = target.prior.log_density(x)
        active = bridge.is_worth_a_call(log_prior, account.log_density)
        if peaks := bridge.mixture.peaks:
            active |= np.isfinite(log_prior) & account.is_inside & peaks.is_faint[account.owner]
        points = Points(x, meter.evaluate(target, x, active, are_samples=True), log_prior)
        log_weights: PyTree
        log_weights, sums = bridge.weighed(points, active, account, sets)

        log_light: PyTree = math.log(max(_LIGHT, total / max(_MOST_ROWS, self.wanted_rows)))
        if peaks:  # a light peak is drawn more often than it weighs, to be measured for itself
            log_typical = peaks.log_z - bridge.log_scale - peaks.students.components.log_share
            log_light += np.where(account.is_inside, log_typical.clip(max=0)[account.owner], 0)
        rows = np.flatnonzero(log_light + random.log_uniform(fold(key, 1), (count,)) < log_weights)
        in_set = int(self.sums.sets) + np.arange(count) // (count // sets)
        raised = np.maximum(log_weights, log_light, dtype=float)
        self._kept.append((Record.of_draws(points, in_set).take(rows), raised[rows]))
        self.sums = self.sums.joined(sums)
        self._void += int(np.sum(~np.isfinite(log_prior)))
        for stale in ("estimate", "ess"):
            vars(self).pop(stale, None)
