"""A density for integers with few values each, such as spins, switches and labels.

An integer is a run of decisions to go one higher. Each decision is a logistic regression on all
those before it (Frey 1998), so the density is normalised and can be drawn exactly.
"""

from typing import NamedTuple

import numpy as np

from .._core import random
from .._core.arrays import fori_loop, matmul, namespace, with_row
from .._core.random import Key, fold
from .._core.tree import PyTree, float_type

_MOST_VALUES, _MOST_DECISIONS = 8, 512
_STEPS, _MOMENTUM = 100, 0.9
_PRIOR_PRECISION = 4.0  # of a coupling, in the fit
_DEFENSIVE = 0.05  # of the draws have a decision that is made by a coin


class Spins(NamedTuple):
    low: PyTree  # (integers,)
    high: PyTree
    owner: PyTree  # the integer of each decision
    coupling: PyTree  # (decisions, 1 + decisions), the first column being the bias

    @staticmethod
    def suits(bounds: np.ndarray) -> bool:
        counts = np.rint(bounds[1] - bounds[0])
        return bool(counts.max() <= _MOST_VALUES and 0 < (counts - 1).sum() <= _MOST_DECISIONS)

    @classmethod
    def fit(cls, x: np.ndarray, weights: np.ndarray, bounds: np.ndarray, ess: float) -> "Spins":
        low, high = np.rint(bounds)
        owner = np.repeat(np.arange(len(low)), (high - low - 1).astype(int))
        spins = cls(low, high, owner, np.zeros((len(owner), 1 + len(owner))))
        inputs, is_made = (each.astype(np.float32) for each in spins._decisions(x))
        is_earlier, ridge = np.tri(*spins.coupling.shape), _PRIOR_PRECISION / ess
        # The curvature has a fixed bound (Böhning 1992), whose root serves every regression.
        bound = (inputs * weights) @ inputs.T / 4 + ridge * np.eye(len(inputs))
        whiten, step = np.linalg.inv(np.linalg.cholesky(bound)), 0 * spins.coupling
        for _ in range(_STEPS):
            ahead = spins.coupling + _MOMENTUM * step
            misses = inputs[1:] - np.tanh(ahead.astype(np.float32) @ inputs / 2)
            slope = (misses * is_made * (weights / 2).astype(np.float32)) @ inputs.T - ridge * ahead
            step = _MOMENTUM * step + ((slope * is_earlier) @ whiten.T * is_earlier) @ whiten
            spins.coupling[:] += step
        return spins

    def draw(self, key: Key, count: int, sets: int) -> PyTree:
        xp, rungs = namespace(key), self._rungs()

        def decide(index: PyTree, state: tuple[PyTree, PyTree]) -> tuple[PyTree, PyTree]:
            inputs, x = state
            chance = self._chance(matmul(self.coupling[index], inputs))
            is_up = random.uniform(fold(key, 1 + index), (count,)) < chance
            is_up &= (inputs[index] > 0) | (rungs[index] == 0)
            owner = self.owner[index]
            return with_row(inputs, index + 1, 2 * is_up - 1), with_row(x, owner, x[owner] + is_up)

        # The margins keep rounding from carrying a point into the next cell.
        within = 0.0005 + 0.999 * random.uniform(fold(key, 0), (len(self.low), count))
        first = xp.ones((1 + len(self.owner), count), float_type()), self.low[:, None] + within
        return fori_loop(xp, len(self.owner), decide, first)[1]

    def log_density(self, x: PyTree) -> PyTree:
        xp = namespace(x)
        inputs, is_made = self._decisions(x)
        chances = self._chance(inputs[1:] * matmul(self.coupling, inputs))
        is_inside = ((self.low[:, None] <= x) & (x < self.high[:, None])).all(axis=0)
        return xp.where(is_inside, (is_made * xp.log(chances)).sum(axis=0), -np.inf)

    def _chance(self, logit: PyTree) -> PyTree:
        return 0.5 + (1 - _DEFENSIVE / len(self.owner)) * namespace(logit).tanh(logit / 2) / 2

    def _rungs(self) -> PyTree:
        return np.arange(len(self.owner)) - namespace(self.owner).searchsorted(*[self.owner] * 2)

    def _decisions(self, x: PyTree) -> tuple[PyTree, PyTree]:
        """A row of ones and then each decision as ±1; and whether it came to be made."""
        xp = namespace(x)
        above = (xp.floor(x) - self.low[:, None])[self.owner] - self._rungs()[:, None]
        return xp.vstack([xp.ones_like(x[0]), xp.where(above > 0, 1.0, -1.0)]), above >= 0
