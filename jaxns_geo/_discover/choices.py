"""The starts of one of the host's rounds, of each kind."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._core.random import Key, fold
from .._core.record import Record
from .._core.tree import PyTree
from .._density.protocol import Density
from .._modes.neighbours import spaced
from .._modes.peaks import DEPTH
from .._sets.relocation import Relocation
from . import starts
from .climb import Starts
from .laplace import MOST_SHAPED
from .starts import Landmarks
from .summits import Summits
from .surface import Ruler, Surface

_CROSSINGS, _CLIMBED_CROSSINGS = 128, 8  # for each summit
_DRAWS_A_RELOCATION = 128  # that is climbed from
_DRAWS_A_PARENT, _REDRAWS = 32, 4


class Known(NamedTuple):
    """What the run knows of the posterior when a round begins."""

    record: Record
    position: np.ndarray  # (size, samples), equally weighted
    height: np.ndarray
    log_z: float
    density: Density

    def log_weight(self, x: np.ndarray, height: np.ndarray) -> np.ndarray:
        """What draws at these points would weigh, beside a typical one."""
        return height - self.log_z - self.density.log_density(x)

    @property
    def dead_heights(self) -> np.ndarray:
        record = self.record
        is_valid = record.log_likelihood > np.finfo(record.position.dtype).min
        return np.where(is_valid, record.log_likelihood + record.log_prior, -np.inf)


@dataclass
class Choices:
    """Each method gives up to `count` starts. `number` is that of the round."""

    surface: Surface
    known: Known
    prior_widths: PyTree
    key: Key
    number: int

    @cached_property
    def posterior_widths(self) -> PyTree:
        return starts.widths(self.surface.space, self.known.position)

    def unscreened(self, count: int) -> Starts:
        return Starts.at(self.surface.draw(fold(self.key, 0), count), self.prior_widths)

    def from_posterior(self, count: int) -> Starts:
        """The best dead point, the samples that the mixture fits worst, and a fair few."""
        known = self.known
        misfit = known.log_weight(known.position, known.height)
        worst = np.argsort(-misfit)[: count // 4]
        fair = spaced(np.arange(self.number, len(misfit)), count // 2)
        best = known.record.position[-1:].T[:, : int(self.number == 0)]
        x = np.hstack([best, known.position[:, np.union1d(worst, fair)]])
        return Starts.at(x, self.posterior_widths)

    def screened(self, landmarks: Landmarks, draws: int, count: int, floor: float) -> Starts:
        """Those of so many `draws` that stand out, and the points above `floor` they leap to."""
        surface = self.surface
        x = surface.draw(fold(self.key, 1), draws)
        drawn = starts.screened_again(surface, landmarks, x, starts.screen(surface, landmarks, x))
        rare = drawn.position[:, starts.rarest(fold(self.key, 2), drawn.crowd, count)]
        if surface.gradient_width and surface.space.dim <= MOST_SHAPED:
            landed = starts.leaps(surface, rare, self.prior_widths)
            return Starts.at(
                np.hstack([rare, landed[:, surface.heights(landed) > floor]]), self.prior_widths
            )
        return Starts.at(rare, self.prior_widths)

    def cut_off(self, landmarks: Landmarks, tried: int, count: int) -> Starts:
        """Dead points from which the way to the known summits leads down, from every contour."""
        record = self.known.record
        rows = np.arange(self.number, len(record))
        rows = spaced(rows[record.log_prior[rows] > -np.inf], tried)
        x = record.position[rows].T.copy()
        heights = self.known.dead_heights[rows].astype(x.dtype)
        is_downhill = np.asarray(starts.screen(self.surface, landmarks, x, heights).is_downhill)
        level = (-record.log_volume[rows]).astype(int)
        crowd = np.where(is_downhill, np.bincount(level, is_downhill)[level], np.inf)
        chosen = starts.rarest(fold(self.key, 3), crowd, count)
        # A dead point's basin may be far smaller than the prior.
        return Starts.at(x[:, chosen[is_downhill[chosen]]], self.prior_widths / 10)

    def crossed(self, ruler: Ruler, summits: Summits) -> Starts:
        """Those of the summits' crossings that are about as high as a summit."""
        space, key = self.surface.space, fold(self.key, 5)
        x = np.asarray(starts.crossings(space, ruler, summits.position, key, _CROSSINGS))
        is_high = self.surface.heights(x) > summits.height.min() - space.dim / 2
        x = x[:, spaced(np.flatnonzero(is_high), _CLIMBED_CROSSINGS * len(summits.name))]
        return Starts.at(x, self.posterior_widths / 10)

    def relocated(
        self, relocation: Relocation, summits: Summits, turn: int, draws: int, count: int
    ) -> Starts:
        """Summits with one component changed: the best of so many `draws`, and `count` more.

        The best of those draws show which components are worth changing. Several times as many
        then change only these, as a periodogram would, since a faint one's basin can be tiny.
        """
        key = fold(fold(self.key, 6), turn)
        origin = np.arange(max(draws, count)) % len(summits.name)
        x = relocation.moved(fold(key, 0), summits.position[:, origin])
        heights = np.asarray(self.surface.heights(relocation.in_order(x)))
        is_fresh = relocation.has_fresh(x, summits.position[:, origin])
        ranked = np.argsort(-np.where(is_fresh, heights, -np.inf))
        parents = np.resize(ranked[: len(ranked) // _DRAWS_A_PARENT + 1], _REDRAWS * draws)
        redrawn = relocation.redrawn(
            fold(key, 1), x[:, parents], summits.position[:, origin[parents]]
        )
        x, origin = np.hstack([x, redrawn]), np.append(origin, origin[parents])
        heights = np.append(heights, self.surface.heights(relocation.in_order(redrawn)))
        # A removal is the same whatever is drawn, and is tried once.
        _, rows = np.unique(summits.height[origin] - heights, return_index=True)
        chosen = np.union1d(rows[: draws // _DRAWS_A_RELOCATION], np.sort(rows)[:count])
        x = relocation.quotient.aligned(relocation.in_order(x[:, chosen]))
        has_stayed = x == summits.position[:, origin[chosen]]
        scale: PyTree = np.where(
            has_stayed, self.posterior_widths[:, None], self.prior_widths[:, None]
        )
        return Starts.at(x, self.prior_widths)._replace(scale=scale.astype(x.dtype))

    def spikes(self, landmarks: Landmarks, draws: int, count: int) -> Starts:
        """Draws of the cores that are higher than their summits."""
        inputs = self.known.density, fold(self.key, 4), draws
        x, excess = starts.in_cores(self.surface, landmarks, *inputs)
        highest = np.argsort(-excess)[:count]
        return Starts.at(x[:, highest[excess[highest] > DEPTH / 2]], self.posterior_widths)
