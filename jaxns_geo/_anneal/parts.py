"""A posterior that is annealed one part at a time, as the host keeps it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from .._measure import errors
from .._measure.bridge import DISAGREEMENT
from .._measure.refinement import Refinement
from .._random import Key, fold
from .._record import Record, effective_size
from .._tree import PyTree
from .anneal import Aim, Annealed, anneal
from .chains import LANES
from .draws import Draws, draws_of
from .reference import Reference
from .runner import Runner
from .settle import settle

_STRAY = 2.0  # nats, and standard deviations, beyond the highest ln(L π / q) of a part's own draws


class Part(NamedTuple):
    """All that chains can reach from some first points."""

    annealed: Annealed
    draws: Draws

    @property
    def is_sound(self) -> bool:
        return bool(self.annealed.is_sound(DISAGREEMENT) and not self.draws.is_stuck)


@dataclass
class Parts:
    runner: Runner
    num_draws: int
    each: list[Part]

    def add(self, key: Key, x: PyTree, reference: Reference, aim: Aim) -> Part:
        annealed = anneal(
            self.runner, fold(key, 1), settle(self.runner, fold(key, 0), x, reference), aim
        )
        weights = np.exp(annealed.log_weights - annealed.log_weights.max())
        count = math.floor(self.num_draws * min(LANES / effective_size(weights), 4))
        self.each.append(Part(annealed, draws_of(self.runner, fold(key, 2), annealed, count)))
        return self.each[-1]

    @property
    def log_z(self) -> float:
        """Of the heaviest."""
        return max(float(part.annealed.log_z) for part in self.each)

    def _log_models(self, parts: list[Part], x: PyTree) -> np.ndarray:
        box = self.runner.target.prior._box
        return np.array([a.log_z + a.settled.reference.log_density(box, x) for a, _ in parts])

    def are_strays(self, x: PyTree, heights: PyTree) -> np.ndarray:
        """Whether ln(L π) at each point is far higher than any part's reference can explain."""
        ratios = heights - self._log_models(self.each, x)
        limits = [d.log_ratio.max() + _STRAY * (1 + d.log_ratio.std()) for _, d in self.each]
        return (ratios > np.array(limits)[:, None]).all(axis=0)

    def owners(self, parts: list[Part], x: PyTree) -> np.ndarray:
        """Those of the parts that explain any of these points best."""
        return np.unique(self._log_models(parts, x).argmax(axis=0))

    def refinement(self, parts: list[Part], record: Record) -> Refinement:
        """Where parts overlap they share each point, so none counts twice (Veach & Guibas 1995)."""
        log_terms, variances = [], []
        for index, (annealed, draws) in enumerate(parts):
            models = self._log_models(parts, draws.points.position)
            own = np.exp(models[index] - np.logaddexp.reduce(models)) + 1e-30
            share = draws.weights @ own
            pulls = (draws.weights * (own / share - 1)).reshape(-1, LANES).sum(axis=0)
            log_terms.append(float(annealed.log_z) + np.log(draws.weights.astype(float) * own))
            variances.append(annealed.error**2 + draws.unseen**2 + pulls @ pulls)
        log_z = float(np.logaddexp.reduce(np.concatenate(log_terms)))
        weights = [np.exp(each - log_z) for each in log_terms]
        shares = np.array([each.sum() for each in weights])
        error, main = math.sqrt(shares**2 @ variances), parts[shares.argmax()].annealed
        x, *heights = (
            np.concatenate(c, axis=-1) for c in zip(*(p.draws.points for p in parts), strict=True)
        )
        sets = np.concatenate(
            [LANES * i + np.arange(len(w)) % LANES for i, w in enumerate(weights)]
        )
        figures = {
            "fallback": None,
            "num_draws": len(sets),
            "ess": effective_size(np.concatenate(weights)),
            "pareto_k": 0.0,
            "covered": 1.0,
            "tension": (log_z - record.log_z) / math.hypot(error, errors.log_z_error(record)),
            "forward": log_z + float(main.forward - main.log_z),
            "reverse": log_z + float(main.reverse - main.log_z),
            "unseen": max(float(part.draws.unseen) for part in parts),
            "moves": int(main.moves),
        }
        log_likelihood, log_prior = (each.astype(float) for each in heights)
        columns = np.concatenate(weights), log_likelihood, log_prior, sets.astype(np.int32)
        return Refinement(log_z, error, figures, x.T, *columns, np.zeros(len(record)))
