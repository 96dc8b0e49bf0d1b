"""The model as a run searches and measures it: one labelling for all, and nothing that is off.

It has the same evidence as the plain model, and a plain run's points become its points.
"""

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._core import random
from .._core.random import Key, fold
from .._core.record import Record, resample
from .._core.tree import PyTree, float_type, replaced
from .._density.parking import Parking, parked
from .._density.protocol import Density
from .._model.model import trace_prior
from .._model.target import BatchedPrior, Target
from .._priors.joint import Joint
from ..spaces._frame import Frame
from ..spaces._labelling import FITTED_POINTS, Labelling, aligned
from ..spaces._sets import Set, shuffled
from . import detection
from .priors import LabelledPrior, Parked, parking_of


@dataclass(frozen=True)
class Quotient:
    """With no sets, it changes nothing."""

    prior: Joint
    plain: Target
    parkings: tuple[Parking, ...]
    labellings: tuple[Labelling, ...] = ()

    @classmethod
    def of(cls, prior: Joint, target: Target) -> "Quotient":
        """With no labellings yet."""
        declared = detection.declared(prior) if target.sets else {}
        parkings = tuple(parking_of(each, one) for each, one in declared.items() if each.is_counted)
        return cls(prior, target, parkings)

    def fitted(self, record: Record, key: Key) -> "Quotient":
        """A fixed number that overlap, as if they were independent, keep every labelling."""
        x = record.position[resample(record.weights, FITTED_POINTS)].T
        labellings = (Labelling.fit(each, x) for each in self.sets)
        useful = tuple(
            each for each in labellings if each.set.is_counted or each.tells_apart(key, x)
        )
        return dataclasses.replace(self, labellings=useful)

    @property
    def sets(self) -> tuple[Set, ...]:
        return self.plain.sets

    @cached_property
    def target(self) -> Target:
        """For draws."""
        prior = self._parked(labelled=()) if self.parkings else self.plain.prior
        prior = LabelledPrior(prior, self.labellings) if self.labellings else prior
        return replaced(self.plain, prior=prior) if self.sets else self.plain

    @cached_property
    def unwalled(self) -> Target:
        """For climbs. It is the same in every labelling, so none stalls at the edge of ours."""
        labelled = tuple(labelling.set for labelling in self.labellings)
        return replaced(self.plain, prior=self._parked(labelled)) if self.sets else self.plain

    def _parked(self, labelled: tuple[Set, ...]) -> BatchedPrior:
        """One program serves, whichever sets those are."""
        powers = np.array([each in labelled for each in self.sets], float_type())
        return trace_prior(Parked(self.prior, self.parkings, self.sets, powers))

    def aligned(self, x: PyTree) -> PyTree:
        return aligned(self.labellings, x)

    def frame(self, peak: Density) -> Frame | None:
        """None unless our labelling cuts it."""
        if not self.labellings:
            return None
        x = peak.draw(random.raw_key(0), FITTED_POINTS, 0)
        x = x[:, self.unwalled.prior.log_density(x) > -np.inf]
        is_whole = not x.size or all(each.holds(x).all() for each in self.labellings)
        return None if is_whole else Frame.fit(self.labellings, x)

    def entered(self, record: Record, key: Key) -> Record:
        """The same points, row for row."""
        if not (self.labellings or self.parkings):
            return record
        x = parked(self.parkings, self.aligned(record.position.T), key)
        return _moved(record, x, self.target.prior)

    def left(self, draws: Record, key: Key) -> Record:
        """The reverse, in random labellings."""
        if not (self.sets and len(draws)):
            return draws
        return _moved(draws, self.plain_points(draws.position.T, key), self.plain.prior)

    def plain_points(self, x: np.ndarray, key: Key) -> np.ndarray:
        fresh = self.plain.prior.draw(fold(key, 0), x.shape[1]) if self.parkings else x
        for of in (parking.set for parking in self.parkings):
            x = np.where(of.is_off_row(x), fresh, x)
            x = np.where(of.is_count_row, np.floor(x) + fresh % 1, x)
        return np.asarray(shuffled(self.sets, fold(key, 1), x))


def _moved(record: Record, x: PyTree, prior: BatchedPrior) -> Record:
    log_prior = prior.log_density(x).astype(np.float64)
    return dataclasses.replace(record, position=x.T.copy(), log_prior=log_prior)
