"""Sharpening the evidence by importance sampling, and deciding whether to believe the outcome."""

import math
from typing import Any

import jax
import numpy as np

from .._analysis import errors, importance
from .._analysis.importance import DEFAULT_ERROR, LEAST_COVERED, NESTED_WORTH
from .._analysis.run import DISAGREEMENT, Refinement
from .._density import Density
from .._random import GOLDEN, Stream, fold
from .._record import Record, effective_size, resample
from .._tree import float_type
from .compiled import compiled
from .loop import Budget, Tally
from .setup import Setup

_LEAST_SPENDING, _MOST_SPENDING = 0.02, 1.0  # in units of the nested run's calls
_MOST_DRAWS, _MOST_DEFAULT_DRAWS = 2**25, 2**20
_KEPT_DRAWS = 2**16  # for the modes' shares
_HELD_OUT = 1 / 3  # of the posterior is kept from the fit
_WORST_PARETO_K = 0.7  # Vehtari et al. (2024)
_AMPLE_ESS = 2000  # the weights are bounded, so beyond this their tail has been seen to its end
_HARVEST_SAY = 0.4

_fit = compiled(importance.fit_posterior, "space", "num_live")
_propose = compiled(importance.propose, "lanes")
_log_density = compiled(Density.log_density)


def refine(
    setup: Setup,
    record: Record,
    stream: Stream,
    tally: Tally,
    budget: Budget,
    target_error: float | None = None,
    harvested: tuple[float, float] | None = None,
    log_mass_err: float = 0.0,
) -> Refinement | None:
    """Draw until the error is small or the spending is in proportion. None if nothing can help.

    `harvested` is the kernel's own ln Z and error, from the proposals that it made on the way.
    `log_mass_err` is that of the prior mass in which the nested run began.
    """
    target, nested_calls, (lanes, size) = setup.target, tally.calls, _sizes(setup)
    nested_error = errors.log_z_error(record)
    if nested_error == 0 or budget.max_calls - nested_calls < 2 * lanes or budget.is_out_of_time():
        return None

    held_out = _hold_out(record)
    rows, weights = _thin(record.weights * ~held_out, size)
    x = record.position[rows].T
    density = _fit(fold(stream, 0), target.space, x, weights.astype(float_type()), setup.num_live)
    bridge = _Bridge(record, held_out, density, lanes)

    if target_error:
        wanted, most = 2.0 * lanes, float(_MOST_DRAWS)
    else:
        wanted = max(_LEAST_SPENDING * nested_calls, 2 * lanes)
        most = min(max(_MOST_SPENDING * nested_calls, 16 * lanes), _MOST_DEFAULT_DRAWS)
    goal, batches = target_error or DEFAULT_ERROR, 0
    while batches * lanes < min(wanted, most):
        while batches * lanes < min(wanted, most):
            inside = record.position[-1]
            x, log_joint, calls = _propose(
                target, density, fold(stream, 1 + batches), lanes, inside
            )
            x, log_joint, log_q, calls = jax.device_get(
                (x, log_joint, _log_density(density, x), calls)
            )
            bridge.add(x, log_joint, log_q)
            tally.add(target, calls)
            batches += 1
            if budget.max_calls - tally.calls < lanes or budget.is_out_of_time():
                most = 0
        _, from_draws, from_nested = bridge.estimate()
        # More draws cure only their own part of the error; a poor fit needs more live points.
        room = max(goal**2 - from_nested**2, from_nested**2 / 4 if from_nested > goal else 0, 1e-30)
        wanted = batches * lanes * min(from_draws**2 / room, 4)
    return bridge.conclude(math.hypot(nested_error, log_mass_err), harvested)


def _sizes(setup: Setup) -> tuple[int, int]:
    """The draws in a batch, and the points that the fit sees."""
    frugal = setup.kernel._frugal or setup.target.on_host
    doublings = int(np.log2(max(setup.num_live * setup.target.space.dim // 8000, 1)))
    return 512 if frugal else 4096, 2048 * 2 ** min(doublings, 3)


def compile_ahead(setup: Setup) -> None:
    (lanes, size), space = _sizes(setup), setup.target.space
    x = np.empty((space.size, size), float_type())
    density = _fit.ahead(setup.stream, space, x, x[0], setup.num_live)
    drawn = _propose.ahead(setup.target, density, setup.stream, lanes, x[:, 0])[0]
    _log_density.ahead(density, drawn)


def _hold_out(record: Record) -> np.ndarray:
    """Whole threads, as far as can be: a fit flatters the relatives of points that it has seen."""
    through = np.cumsum(np.bincount(record.thread, record.weights))
    last = np.searchsorted(through, _HELD_OUT)
    # The thread that straddles the line gives as many of its points as are still wanted.
    before = through[last - 1] if last else 0.0
    share = (_HELD_OUT - before) / (through[last] - before)
    is_picked = np.arange(len(record)) * GOLDEN % 1 < share
    return (record.thread < last) | ((record.thread == last) & is_picked)


def _thin(weights: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """`size` rows that stand for all the weighted ones. Repeats are pooled, and have weight 0."""
    rows = resample(weights, size)
    is_first = np.diff(rows, prepend=-1) > 0
    return rows, np.where(is_first, np.bincount(rows)[rows], 0) / size


class _Bridge:
    """The weights of the fresh draws and of the held-out nested samples, relative to nested Z."""

    def __init__(self, record: Record, held_out: np.ndarray, density: Density, lanes: int) -> None:
        self.record, self.ess = record, effective_size(record.weights * held_out + 1e-300)
        self.rows, self.shares = _thin(record.weights * held_out, 4096)
        batches = np.split(record.position[self.rows].T, 4096 // lanes, axis=1)
        log_q = np.concatenate([_log_density(density, batch) for batch in batches])
        log_joint = record.log_likelihood[self.rows] - record.log_z + record.log_prior[self.rows]
        self.log_w_nested = log_joint - log_q
        self.log_w: list[np.ndarray] = []
        self.positions: list[np.ndarray] = []

    def add(self, x: np.ndarray, log_joint: np.ndarray, log_q: np.ndarray) -> None:
        if sum(map(len, self.positions)) < _KEPT_DRAWS:
            self.positions.append(x.T)
        with np.errstate(over="ignore", invalid="ignore"):
            log_w = log_joint.astype(np.float64) - self.record.log_z - log_q
        self.log_w.append(np.where(np.isnan(log_w), -np.inf, log_w))

    def estimate(self) -> tuple[float, float, float]:
        """ln Z, and its errors from the fresh draws and from the nested samples."""
        log_w = np.concatenate(self.log_w)
        cap = len(log_w) / (NESTED_WORTH * self.ess)
        self.damped = cap * importance.damp(log_w, np.log(cap))
        self.missed = importance.damp(self.log_w_nested, np.log(cap))
        self.covered = max(1 - float(self.shares @ self.missed), 1e-30)
        values = np.zeros(len(self.record))
        np.add.at(values, self.rows, self.shares * (self.missed - 1 + self.covered))
        from_nested = errors.mean_error(self.record, values / (self.record.weights + 1e-300))
        mean = self.damped.mean()
        # Rare, large weights may not have been drawn yet, but the nested samples foresee them.
        foreseen = cap * float(self.shares @ (self.missed * (1 - self.missed))) / self.covered
        square = max(np.mean(self.damped**2) / mean**2, foreseen / mean)
        from_draws = np.sqrt(max(square - 1, 0) / len(log_w))
        log_z = self.record.log_z + np.log(mean / self.covered)
        return float(log_z), float(from_draws), from_nested / self.covered

    def conclude(self, nested_error: float, harvested: tuple[float, float] | None) -> Refinement:
        log_z, *parts = self.estimate()
        error, k = math.hypot(*parts), importance.pareto_k(self.damped)
        ess = effective_size(self.damped)
        # The harvest has no check of its tails, so it only ever gets the smaller say.
        if harvested and abs(harvested[0] - log_z) < 3 * np.hypot(error, harvested[1]):
            say = min(error**2 / (error**2 + harvested[1] ** 2), _HARVEST_SAY)
            log_z += say * (harvested[0] - log_z)
            error = float(np.hypot((1 - say) * error, say * harvested[1]))
        tension = (log_z - self.record.log_z) / float(np.hypot(error, nested_error))
        reasons = {
            "the fit covers too little of the posterior": not self.covered > LEAST_COVERED,
            "the weights have a heavy tail": not (k < _WORST_PARETO_K or ess > _AMPLE_ESS),
            "disagreement": not abs(tension) < DISAGREEMENT,
            "the nested estimate is more precise": not error < nested_error,
        }
        figures: dict[str, Any] = {
            "fallback": next((reason for reason, holds in reasons.items() if holds), None),
            "num_draws": len(self.damped),
            "ess": ess,
            "pareto_k": k,
            "covered": self.covered,
            "harvested": harvested and list(harvested),
            "tension": tension,
        }
        drawn = np.concatenate(self.positions)
        fresh = self.damped[: len(drawn)]
        weights = np.concatenate([self.covered * fresh / fresh.sum(), self.shares * self.missed])
        position = np.concatenate([drawn, self.record.position[self.rows]])
        matters = weights > 1e-20
        return Refinement(log_z, error, figures, position[matters], weights[matters])
