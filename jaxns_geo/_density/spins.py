"""A density for integers with few values each, such as spins, switches and labels.

An integer is a run of decisions to go one higher. Each decision is a logistic regression on all
those before it (Frey 1998), so the density is normalised and can be drawn exactly.
"""

from typing import NamedTuple

import numpy as np

from .._core import random
from .._core.random import Key, fold
from .._core.tree import PyTree

_MOST_VALUES, _MOST_DECISIONS = 8, 512
_STEPS, _MOMENTUM = 100, 0.9
_PRIOR_PRECISION = 4.0  # of a coupling, in the fit
_DEFENSIVE = 0.05  # of the draws have a decision that is made by a coin


class Spins(NamedTuple):
    low: np.ndarray  # (integers,)
    owner: np.ndarray  # the integer of each decision
    coupling: np.ndarray  # (decisions, 1 + decisions), the first column being the bias

    @staticmethod
    def suits(bounds: np.ndarray) -> bool:
        counts = np.rint(bounds[1] - bounds[0])
        return bool(counts.max() <= _MOST_VALUES and 0 < (counts - 1).sum() <= _MOST_DECISIONS)

    @classmethod
    def fit(cls, x: np.ndarray, weights: np.ndarray, bounds: np.ndarray, ess: float) -> "Spins":
        low, high = np.rint(bounds)
        owner = np.repeat(np.arange(len(low)), (high - low - 1).astype(int))
        spins = cls(low, owner, np.zeros((len(owner), 1 + len(owner))))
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
        inputs = np.ones((1 + len(self.owner), count))
        x = self.low[:, None] + 0.999 * random.uniform(fold(key, 0), (len(self.low), count))
        x += 0.0005  # so that rounding never carries it into the next cell
        for index, (owner, rung) in enumerate(zip(self.owner, self._rungs(), strict=True)):
            chance = self._chance(self.coupling[index, : index + 1] @ inputs[: index + 1])
            is_up = random.uniform(fold(key, 1 + index), (count,)) < chance
            is_up &= (inputs[index] > 0) | (rung == 0)
            inputs[index + 1], x[owner] = 2.0 * is_up - 1, x[owner] + is_up
        return x

    def log_density(self, x: PyTree) -> PyTree:
        inputs, is_made = self._decisions(x)
        log_q = (is_made * np.log(self._chance(inputs[1:] * (self.coupling @ inputs)))).sum(axis=0)
        high = self.low + 1 + np.bincount(self.owner, minlength=len(self.low))
        return np.where(((self.low <= x.T) & (high > x.T)).all(axis=1), log_q, -np.inf)

    def _chance(self, logit: np.ndarray) -> np.ndarray:
        return 0.5 + (1 - _DEFENSIVE / len(self.owner)) * np.tanh(logit / 2) / 2

    def _rungs(self) -> np.ndarray:
        return np.arange(len(self.owner)) - np.searchsorted(self.owner, self.owner)

    def _decisions(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A row of ones and then each decision as ±1; and whether it came to be made."""
        above = (np.floor(x) - self.low[:, None])[self.owner] - self._rungs()[:, None]
        return np.vstack([np.ones(x.shape[1]), np.where(above > 0, 1.0, -1.0)]), above >= 0
