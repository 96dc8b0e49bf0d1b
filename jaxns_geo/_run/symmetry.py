"""A run's like components: finding them before it, and checking them at its own points."""

import dataclasses

import numpy as np

from .._core.random import Key, fold
from .._core.record import INVALID, Record, resample
from .._core.tree import float_type
from .._io.checkpoint import Checkpoint
from .._modes.neighbours import spaced
from .._nested.budget import Tally
from .._nested.memory import within_memory
from .._nested.meter import Meter
from .._nested.setup import Setup
from .._result.run import Run
from .._sets import detection
from .._sets.quotient import Quotient
from ..spaces._sets import Set
from . import streams

_CHECKED_POINTS = 32  # of each kind
_MOST_DIM = 256  # beyond this, only gradients will do
_ASYMMETRIC = (
    "log_likelihood depends on the order of the `Components`, or on some that are off, as at {}. "
    'Treat them all alike, and mask with `is_on`, as in jnp.where(lines["is_on"], height, 0).'
)


class Broken(Exception):
    """A symmetry that was found fails at some point, so the run must begin again without it."""

    def __init__(self, tally: Tally) -> None:
        self.tally = Tally(tally.calls, tally.gradients)


def found(setup: Setup, tally: Tally, file: Checkpoint, is_wanted: bool) -> tuple[Set, ...]:
    """In ordinary arrays. The declared ones are checked. A stored run with none keeps to that."""
    is_wanted &= not file.stored or "has_symmetries" in file.stored[0].settings
    is_wanted &= setup.target.space.dim <= _MOST_DIM and (not setup.anneals or bool(setup.fallback))

    def look(setup: Setup) -> tuple[Set, ...]:
        meter, prior = Meter(setup, tally), setup.target.prior
        if setup.target.sets:
            x = prior.draw(fold(setup.key, streams.LABELS), _CHECKED_POINTS)
            check(Quotient(setup.prior, setup.target, ()), meter, np.asarray(x))
        if not is_wanted:
            return ()
        return detection.detected(setup.prior, prior, _evaluator(meter))

    return within_memory(look, setup)[0]


def check(quotient: Quotient, meter: Meter, x: np.ndarray) -> None:
    """At plain points."""
    key, evaluate = fold(meter.setup.key, streams.LABELS), _evaluator(meter)
    for each in quotient.sets:
        is_same = detection.is_symmetric(each, x, quotient.plain.prior, evaluate, key)
        if is_same.all():
            continue
        if each.is_declared:
            raise ValueError(_ASYMMETRIC.format(meter.setup.describe(x[:, is_same.argmin()])))
        raise Broken(meter.tally)


def checked_points(record: Record) -> np.ndarray:
    """From all contours, and from the posterior."""
    along = spaced(np.flatnonzero(record.log_likelihood > INVALID), _CHECKED_POINTS)
    return record.position[np.append(along, resample(record.weights, _CHECKED_POINTS))].T


def check_finds(quotient: Quotient, meter: Meter, run: Run) -> None:
    """Where the search and the draws have gone."""
    if not quotient.sets:
        return
    rows = resample(run.posterior.weights, _CHECKED_POINTS)
    best = run.search.best[:_CHECKED_POINTS] if run.search else run.record.position[:0]
    x = np.vstack([run.posterior.points.position[rows], best]).T.astype(float_type())
    check(quotient, meter, quotient.plain_points(x, fold(meter.setup.key, streams.LABELS)))


def left(run: Run, record: Record, quotient: Quotient, meter: Meter, key: Key) -> Run:
    """A run on the quotient as one of the plain model, whose `record` that is."""
    if not quotient.sets:
        return run
    measurement, search = run.measurement, run.search
    if measurement:
        draws = quotient.left(measurement.draws, fold(key, 2))
        measurement = dataclasses.replace(measurement, draws=draws)
    if search:
        best = quotient.plain_points(search.best.T, fold(key, 3)).T
        search = dataclasses.replace(search, best=best)
    run = dataclasses.replace(run, record=record, measurement=measurement, search=search)
    if quotient.plain.has_by_products:  # they go by the coordinates, and may follow the labels
        x = run.position[len(record) :].T
        Meter(meter.setup, meter.tally).evaluate(quotient.plain, x, np.ones(x.shape[1], bool), True)
    return run


def _evaluator(meter: Meter) -> detection.LogLikelihoods:
    def evaluate(x: np.ndarray) -> np.ndarray:
        return meter.evaluate(meter.setup.target, x, np.ones(x.shape[1], bool), are_samples=False)

    return evaluate
