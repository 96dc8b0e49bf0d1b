"""Refining a record's evidence: how much to spend on the bridge, and what is kept of it."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import numpy as np

from .._compiled import compiled
from .._descend.loop import Budget, Tally
from .._descend.setup import Setup
from .._mixture import Density
from .._random import Key
from .._record import Record, resample
from .._tree import Settings, float_type
from . import errors
from .bridge import (
    DEFAULT_ERROR,
    DISAGREEMENT,
    FALLBACKS,
    Request,
    Shape,
    bridge,
    compile_ahead,
    fit,
    fitted_size,
)
from .claim import Claim
from .posterior import Posterior

_LEAST_SPENDING, _MOST_SPENDING = 0.06, 1.0  # in units of the nested run's calls
_MOST_DRAWS, _MOST_DEFAULT_DRAWS = 2**25, 2**20
_KEPT_DRAWS, _KEPT_BY_MANY = 2**16, 512  # for the modes' shares


@dataclass(frozen=True, eq=False)
class Refinement:
    """The outcome of importance sampling."""

    log_z: float
    log_z_err: float
    figures: Settings  # for `diagnostics`; "fallback" is the reason if it is not to be used
    # A weighted sample of the posterior, for the modes' shares. The weights sum to one.
    position: np.ndarray
    weights: np.ndarray

    @property
    def is_used(self) -> bool:
        return self.figures["fallback"] is None

    @property
    def is_disputed(self) -> bool:
        return self.figures["fallback"] == "disagreement"


class Fit(NamedTuple):
    """What is left of a record's posterior, and the density that refinement draws from."""

    log_z: float
    log_z_err: float
    parts: tuple[Posterior, Posterior, jax.Array]
    density: Density | None  # None for one of many runs, whose fit is compiled with the rest
    claim: Claim | None

    @classmethod
    def of(
        cls,
        setup: Setup,
        record: Record,
        key: Key,
        claim: Claim | None = None,
        is_one_of_many: bool = False,
    ) -> "Fit":
        posterior, space = Posterior.of(record), setup.target.space
        log_z, error = record.log_z, errors.log_z_error(record)
        if claim:
            kept = claim.kept_of(record)
            posterior, log_share = posterior.unclaimed(kept)
            log_z, error = log_z + float(log_share), errors.part_error(record, kept + 1e-12)
        parts = posterior.divided(fitted_size(setup.num_live, space.dim))
        density = None if is_one_of_many else fit(space, _shape(setup, False), key, parts[0])
        return cls(log_z, error, parts, density, claim)


def refine(
    setup: Setup,
    fitted: Fit,
    key: Key,
    tally: Tally,
    budget: Budget,
    target_error: float | None = None,
) -> Refinement | None:
    """None if nothing can help, or the budget has no room. Of one of many runs, little is kept."""
    log_z, error, parts, density, claim = fitted
    is_one_of_many = density is None
    target, spent, shape = setup.target, tally.calls - tally.searched, _shape(setup, is_one_of_many)
    lanes, room = shape.lanes, budget.max_calls - tally.calls
    if error == 0 or room < 3 * lanes or budget.is_out_of_time():
        return None
    least = max(_LEAST_SPENDING * spent, (2 if target._batching.packs else 5) * lanes)
    most = min(max(_MOST_SPENDING * spent, 8 * least), _MOST_DEFAULT_DRAWS)
    if target_error:
        least, most = 2 * lanes, _MOST_DRAWS
    # The host may pad each batch of calls.
    room *= lanes / (lanes + -lanes % target._batching.width * (not is_one_of_many))
    figures = log_z, error, least, min(most, room), target_error or DEFAULT_ERROR
    request = Request._make(np.array([*figures, DISAGREEMENT], float_type()))
    if is_one_of_many:
        outcome = jax.device_get(_bridge(target, shape, key, parts, request))
    else:
        inputs = target, shape, key, parts, request, budget.is_out_of_time
        outcome = bridge(*inputs, density=density, claim=claim)
    tally.add(setup, outcome.calls)

    weights = np.nan_to_num(outcome.weights.astype(np.float64))
    if is_one_of_many and weights.any():
        weights = np.bincount(resample(weights, _KEPT_BY_MANY), None, len(weights)) / _KEPT_BY_MANY
    rows = np.flatnonzero(weights > 1e-20)
    fallback = None if outcome.fallback < 0 else FALLBACKS[int(outcome.fallback)]
    log_z = float(request.log_z) + float(outcome.shift)
    named = {"fallback": fallback} | {name: x.item() for name, x in outcome.figures.items()}
    position = np.asarray(outcome.position).T[rows]
    return Refinement(log_z, float(outcome.error), named, position, weights[rows])


def prepare_to_refine(setup: Setup) -> None:
    """Compile while the descent runs."""
    if setup.prior.has_free_parameters:
        compile_ahead(setup.target, _shape(setup, False), setup.key)


def _shape(setup: Setup, is_one_of_many: bool) -> Shape:
    lanes = 512 if setup.target._batching.packs else 2048
    kept = 2 if is_one_of_many else _KEPT_DRAWS // lanes
    return Shape.of(lanes, kept, setup.num_live, setup.target.space.dim)


_bridge = compiled(lambda target, shape, *rest: bridge(target, shape, *rest), "shape")
