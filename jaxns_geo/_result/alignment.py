"""A run as it is shown, with like components in the same place in every sample."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.record import resample
from .._core.tree import Params, by_dotted_name, map_named
from .._sets.labelling import FITTED_POINTS, Labelling
from ..spaces._sets import Set
from .run import Run

_SURE = 0.95  # the share of the posterior in which a slot is on, for it to take any component
_REACH = 5.0  # widths beyond the usual, within which one that may be off takes a component


class Alignment(NamedTuple):
    run: Run  # only for showing: its components that are on no longer come first
    orders: dict[Set, np.ndarray]  # (slots, rows of `position`)

    @classmethod
    def of(cls, run: Run, sets: Sequence[Set]) -> "Alignment":
        orders = {}
        for each in sets:
            run, orders[each] = _aligned(run, each)
        return cls(run, orders)


def permuted(samples: Params, axes: dict[str, int], order: np.ndarray) -> Params:
    """`order` is (slots, samples)."""

    def of(name: str, _: tuple, values: np.ndarray) -> np.ndarray:
        if name not in axes:
            return values
        slots_first = np.moveaxis(values, 1 + axes[name], 1)
        return np.moveaxis(slots_first[np.arange(len(values))[:, None], order.T], 1, 1 + axes[name])

    return map_named(of, samples)


def _aligned(run: Run, of: Set) -> tuple[Run, np.ndarray]:
    axes, position = run.axes_of(of), run.position
    typical = np.arange(len(position))[run.posterior.rows][
        resample(run.posterior.weights, FITTED_POINTS)
    ]
    x = position[typical].T
    is_sure = np.mean(of.is_on(x), axis=1) > _SURE
    reach = (math.sqrt(len(of.component.block_of("embedded_width"))) + _REACH) ** 2
    labelling = Labelling.fit(of, x, np.where(is_sure, np.inf, reach)[:, None, None])
    order = np.asarray(labelling.order(position.T))
    is_on = np.take_along_axis(np.asarray(of.is_on(position.T)), order, axis=0)

    # Slots are shown by falling chance, and the sure ones by their first parameter.
    chances = is_on[:, typical].mean(axis=1)
    first = _first_parameter(permuted(run.values_at(typical), axes, order[:, typical]), axes, of)
    shown = np.lexsort([np.median(first, axis=0), -np.where(chances > _SURE, 1, chances)])
    order, is_on = order[shown], is_on[shown]
    samples = permuted(run.samples, axes, order)
    # A slot that is off repeats one of its own values, so its statistics are those when it is on.
    donors = np.array([_donors(own, typical) for own in is_on])

    def filled(name: str, _: tuple, values: np.ndarray) -> np.ndarray:
        is_parameter = name in axes and name.startswith(tuple(dict(of.axes))) and of.is_counted
        is_mask = name == of.axes[-1][0]
        return values[donors.T, np.arange(of.num_slots)] if is_parameter and not is_mask else values

    examples = np.asarray(of.permuted(position.T, order))[of.rows]

    def moved(rows: np.ndarray) -> np.ndarray:
        own = np.asarray(labelling.order(rows.T))[shown]
        stand_ins = examples[
            np.arange(of.num_slots)[:, None], :, np.resize(donors.T, own.T.shape).T
        ]
        is_own = np.take_along_axis(np.asarray(of.is_on(rows.T)), own, axis=0)[:, None]
        x = of.permuted(rows.T, own)
        return of.with_components(x, np.where(is_own, x[of.rows], stand_ins.swapaxes(1, 2))).T

    return dataclasses.replace(run.with_positions(moved), samples=map_named(filled, samples)), order


def _first_parameter(samples: Params, axes: dict[str, int], of: Set) -> np.ndarray:
    """(samples, slots)."""
    arrays = by_dotted_name(samples)
    names = [name for own, _ in of.axes for name in axes if f"{name}.".startswith(f"{own}.")]
    if not names:
        return np.zeros((1, of.num_slots))
    values = np.moveaxis(arrays[names[0]], 1 + axes[names[0]], 1)
    return values.reshape(len(values), of.num_slots, -1)[..., 0].real


def _donors(is_on: np.ndarray, typical: np.ndarray) -> np.ndarray:
    """For each row, itself if the slot is on there, and otherwise a typical one where it is."""
    rows, choices = np.arange(len(is_on)), typical[is_on[typical]]
    return np.where(is_on, rows, np.resize(choices, len(rows))) if len(choices) else rows
