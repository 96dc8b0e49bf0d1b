"""A run as the loop has it so far: its descents, with their measurement and their search."""

import dataclasses
import math

import numpy as np

from .._core.status import Status
from .._density.peaks import Peaks
from .._discover.census import Census
from .._evidence import verdict
from .._evidence.sampler import Sampler
from .._nested.meter import Meter
from .._result.run import Run
from . import annealed, labels
from .request import Request

_FEW_DRAWS = 3


def of_annealing(run: Run, outcome: annealed.Outcome, census: Census | None) -> Run:
    return dataclasses.replace(
        _with_fault(run, outcome.ending),
        measurement=outcome.measurement,
        search=census.so_far(outcome.found) if census else None,
        notes=run.notes + outcome.notes,
    )


def of_draws(run: Run, sampler: Sampler | None, census: Census | None, is_needed: bool) -> Run:
    """Draws are `is_needed` where the nested estimate can't stand in for them."""
    found, error, draws = 0, verdict.DEFAULT_ERROR, 0.0
    if sampler and (measurement := sampler.measurement(is_needed)):
        found, error = sampler.num_lost, measurement.log_z_err
        draws = sampler.epochs[-1].count * sampler.mixture.bulk_share
        run = dataclasses.replace(run, measurement=measurement)
        if is_needed or found:
            run = _with_fault(run, _status_of(sampler.fault(), run.takes_gradients))
    if census and census.rounds:
        run = dataclasses.replace(run, search=census.so_far(found))
        # Modes of such a weight that held as much as the error would have had a few draws.
        if census.unseen_share(measured_weight=1 + draws * error / _FEW_DRAWS) > error:
            run = _with_fault(run, Status.MORE_MODES)
    return run


def completed(
    run: Run, request: Request, meter: Meter, census: Census | None, peaks: Peaks | None
) -> Run:
    """With its best fits and the labels of its peaks, and with its last checks made."""
    if census and run.search:
        search = census.best_fits(run.record, run.search.found)
        run = labels.with_peaks(dataclasses.replace(run, search=search), census, peaks)
        if meter.setup.by_products and meter.setup.by_products.names:  # the search kept none
            is_active = np.ones(len(search.best), bool)
            meter.evaluate(census.surface.target, search.best.T, is_active, are_samples=True)
    error = run.estimate[1]
    if error > (request.target_error or math.inf):
        is_rounded = run.rounding[0] > min(error / 3, (request.target_error or 0) / 2)
        run = _with_fault(run, Status.ROUNDING if is_rounded else Status.SIZE_LIMIT)
    if run.posterior.ess < (request.target_ess or 0):
        run = _with_fault(run, Status.SIZE_LIMIT)
    return run.with_pressure(meter)


def _status_of(fault: int, takes_gradients: bool) -> Status:
    """A descent by gradients is too rough to dispute anything."""
    if fault == verdict.DISPUTED:
        return Status.CONVERGED if takes_gradients else Status.DISAGREEMENT
    return Status.UNMEASURED_MODE if verdict.SOUND < fault < verdict.DISPUTED else Status.CONVERGED


def _with_fault(run: Run, fault: Status) -> Run:
    """The first is the one that is told."""
    return dataclasses.replace(run, ending=fault) if run.ending == Status.CONVERGED else run
