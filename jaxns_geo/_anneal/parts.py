"""A posterior that is annealed one part at a time, as the host keeps it."""

import math
from dataclasses import dataclass

import numpy as np

from .._measure import errors
from .._measure.refinement import Refinement
from .._random import Key
from .._record import Record, effective_size
from .._tree import PyTree
from .anneal import Aim
from .chains import LANES
from .part import Part, Seed
from .runner import Runner


@dataclass
class Parts:
    runner: Runner
    num_draws: int
    each: list[Part]

    def add(self, key: Key, seed: Seed, aim: Aim) -> Part:
        annealed = seed.annealed(self.runner, key, aim)
        weights = np.exp(annealed.log_weights - annealed.log_weights.max())
        count = math.floor(self.num_draws * min(LANES / effective_size(weights), 4))
        self.each.append(Part.of(self.runner, key, annealed, count))
        return self.each[-1]

    @property
    def log_z(self) -> float:
        """Of the heaviest."""
        return max(float(part.annealed.log_z) for part in self.each)

    def _log_models(self, parts: list[Part], x: PyTree) -> np.ndarray:
        box = self.runner.target.prior._box
        return np.array([part.log_model(box, x) for part in parts])

    def are_unexplained(self, x: PyTree, heights: PyTree) -> np.ndarray:
        box = self.runner.target.prior._box
        return np.all([part.is_unexplained(box, x, heights) for part in self.each], axis=0)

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
        columns = zip(*(part.draws.points for part in parts), strict=True)
        x, *heights = (np.concatenate(column, axis=-1) for column in columns)
        sets = np.hstack([LANES * i + np.arange(len(w)) % LANES for i, w in enumerate(weights)])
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
        fields = x.T, np.concatenate(weights), log_likelihood, log_prior, sets.astype(np.int32)
        return Refinement(log_z, error, figures, *fields, np.zeros(len(record)))
