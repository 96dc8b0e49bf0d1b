"""Weighted samples and their statistics. A result has one such set, and so has each mode."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._core.arguments import check_flag, is_count
from .._core.random import Seed, raw_key
from .._core.record import resample
from .._core.tree import Params, PyTree
from .._priors.base import Domain
from . import intervals, moments
from .entries import Entry, map_arrays, varying

Statistic = Callable[[np.ndarray, np.ndarray, Domain], PyTree]  # of values and weights


class Weighted(NamedTuple):
    samples: Params
    weights: np.ndarray
    domains: dict[str, Domain]

    def each(self, statistic: Statistic) -> Params:
        """Of every array of samples."""
        return map_arrays(
            lambda _, values, domain: statistic(values, self.weights, domain),
            self.samples,
            self.domains,
        )

    def varying(self) -> dict[str, Entry]:
        return varying(self.samples, self.domains)

    def mean(self) -> Params:
        return self.each(lambda *each: np.asarray(moments.mean(*each))[()])

    def quantile(self, q: ArrayLike) -> Params:
        return self.each(functools.partial(intervals.quantile, shares=intervals.checked_shares(q)))

    def interval(self, level: float, shortest: bool) -> Params:
        check_flag(shortest=shortest)
        level = intervals.checked_level(level)
        return self.each(functools.partial(intervals.interval, level=level, shortest=shortest))

    def resample(self, n: int, key: Seed) -> Params:
        if not is_count(n):
            raise ValueError(f"n must be a positive integer, not {n!r}.")
        generator = np.random.default_rng(np.asarray(raw_key(key)))
        rows = generator.permutation(resample(self.weights, n, 1 - generator.random()))
        return {k: jax.tree.map(lambda x: x[rows], value) for k, value in self.samples.items()}
