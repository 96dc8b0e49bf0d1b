"""A run's like components: finding them before it, and checking them at its own points."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.compiled import bounded_jit
from .._core.random import Key, fold
from .._core.record import INVALID, Record, resample
from .._core.status import Status
from .._core.tree import Settings, float_type
from .._model.changed import unchanged
from .._model.target import Target
from .._modes.neighbours import spaced
from .._nested import invariance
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


class Broken(Exception):
    """A symmetry that was found fails at some point, so the run must begin again without it."""

    def __init__(self, tally: Tally) -> None:
        self.tally = Tally(tally.calls, tally.gradients)


def found(setup: Setup, tally: Tally, stored: Settings | None) -> tuple[Set, ...]:
    """In ordinary arrays. A run whose `stored` settings have none keeps to that."""
    has_asked_for_gradients = setup.anneals and not setup.fallback
    if has_asked_for_gradients or setup.target.space.dim > _MOST_DIM:
        return ()
    if stored and "has_symmetries" not in stored:
        return ()

    def look(setup: Setup) -> tuple[Set, ...]:
        return detection.detected(
            setup.prior, setup.target.prior, _evaluator(Meter(setup, tally), setup.target)
        )

    return within_memory(look, setup)[0]


def orderings(target: Target, meter: Meter) -> tuple[detection.Ordering, ...]:
    """Of the user's own prior, which `target` has."""
    evaluate = _evaluator(meter, target)
    return detection.orderings(unchanged(meter.setup.prior), target.prior, evaluate)


def check_declared(setup: Setup, tally: Tally) -> None:
    """At draws of the prior, so that a mistake shows at once."""
    if (declared := setup.without_symmetries().target).sets:
        x = np.asarray(setup.target.prior.draw(fold(setup.key, streams.LABELS), _CHECKED_POINTS))
        check(declared, Meter(setup, tally), x)


def check(plain: Target, meter: Meter, x: np.ndarray, noise: float = 0.0) -> None:
    key, evaluate = fold(meter.setup.key, streams.LABELS), _evaluator(meter, meter.setup.target)
    for each in plain.sets:
        is_same = detection.is_symmetric(each, x, plain.prior, evaluate, key, noise)
        if is_same.all():
            continue
        if each.is_declared:
            place = meter.setup.describe(x[:, is_same.argmin()])
            raise ValueError(f"{Status.UNLIKE_COMPONENTS.message} It does so at {place}.")
        raise Broken(meter.tally)


def check_record(quotient: Quotient, meter: Meter, run: Run) -> None:
    """On all contours, and in the posterior."""
    if not quotient.sets:
        return
    record = run.record
    along = spaced(np.flatnonzero(record.log_likelihood > INVALID), _CHECKED_POINTS)
    rows = np.append(along, resample(record.weights, _CHECKED_POINTS))
    check(quotient.plain, meter, record.position[rows].T, run.rounding[1])


def check_finds(quotient: Quotient, meter: Meter, run: Run) -> None:
    """Where the search and the draws have gone."""
    if not quotient.sets:
        return
    rows = resample(run.posterior.weights, _CHECKED_POINTS)
    best = run.search.best[:_CHECKED_POINTS] if run.search else run.record.position[:0]
    x = np.vstack([run.posterior.points.position[rows], best]).T.astype(float_type())
    x = quotient.plain_points(x, fold(meter.setup.key, streams.LABELS))
    check(quotient.plain, meter, x, run.rounding[1])


def is_promised(target: Target) -> bool:
    """Whether the prior promises a symmetry that the likelihood must have."""
    return bool(target.sets) or target.space._has_copies


@bounded_jit
def status_at(target: Target, key: Key, x: Array) -> Array:
    """For JAX's transformations: the status of a run that has converged on these points."""

    def evaluate(x: Array) -> Array:
        return target.evaluate(x, jnp.ones(x.shape[1], bool))[0]

    status, key = jnp.int32(Status.CONVERGED), fold(key, streams.LABELS)
    for each in target.sets:
        are_alike = detection.is_symmetric(each, x, target.prior, evaluate, key).all()
        status = jnp.where(are_alike, status, np.int32(Status.UNLIKE_COMPONENTS))
    if target.space._has_copies:
        differs = invariance.differs_at(evaluate, x, invariance.copies_of(target, x)).any()
        status = jnp.where(differs, np.int32(Status.UNLIKE_COPIES), status)
    return status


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
    # A symmetry whose components don't keep apart was measured in every labelling.
    labelled = [each.set for each in quotient.labellings]
    sets = tuple(each for each in run.sets if each.is_declared or each in labelled)
    run = dataclasses.replace(run, record=record, measurement=measurement, search=search, sets=sets)
    if quotient.plain.has_by_products:  # they go by the coordinates, and may follow the labels
        x = run.position[len(record) :].T
        Meter(meter.setup, meter.tally).evaluate(quotient.plain, x, np.ones(x.shape[1], bool), True)
    return run


def _evaluator(meter: Meter, target: Target) -> detection.LogLikelihoods:
    def evaluate(x: np.ndarray) -> np.ndarray:
        return meter.evaluate(target, x, np.ones(x.shape[1], bool), are_samples=False)

    return evaluate
