"""A run as it is shown, with like components in the same place in every sample."""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.record import resample
from .._core.tree import Params, by_dotted_name, map_named
from ..spaces._labelling import FITTED_POINTS, Labelling
from ..spaces._sets import Set
from .run import Run

_SURE = 0.95  # the share of the posterior in which a slot is on, for it to take any component
_CELL = 0.01  # what is left of the width of a count's cell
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

    def of(name: str, values: np.ndarray) -> np.ndarray:
        if name not in axes:
            return values
        slots_first = np.moveaxis(values, 1 + axes[name], 1)
        return np.moveaxis(slots_first[np.arange(len(values))[:, None], order.T], 1, 1 + axes[name])

    return map_named(of, samples)


def _aligned(run: Run, of: Set) -> tuple[Run, np.ndarray]:
    axes, x = run.axes_of(of), run.position.T
    typical = resample(run.weights, FITTED_POINTS)
    is_sure = np.mean(of.is_on(x[:, typical]), axis=1) > _SURE
    reach = (math.sqrt(len(of.component.block_of("embedded_width"))) + _REACH) ** 2
    labelling = Labelling.fit(of, x[:, typical], np.where(is_sure, np.inf, reach)[:, None, None])

    # Slots are shown by falling chance, and the sure ones by their first parameter.
    order = np.asarray(labelling.order(x[:, typical]))
    chances = np.take_along_axis(of.is_on(x[:, typical]), order, axis=0).mean(axis=1)
    first = _first_parameter(permuted(run.values_at(typical), axes, order), axes, of)
    shown = np.lexsort([np.median(first, axis=0), -np.where(chances > _SURE, 1, chances)])

    def order_of(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With whether each slot is then on."""
        order = np.asarray(labelling.order(x))[shown]
        return order, np.take_along_axis(of.is_on(x), order, axis=0)

    order, is_on = order_of(x)
    samples, slots = permuted(run.samples, axes, order), np.arange(of.num_slots)[:, None]
    # A slot that is off repeats one of its own values, so its statistics are those when it is on.
    donors = np.array([_donors(own, run.weights) for own in is_on])
    sources = np.where(is_on, np.arange(x.shape[1]), donors)
    parameters = tuple(f"{name}." for name, _ in of.axes[:-1]) if of.is_counted else ()

    def filled(name: str, values: np.ndarray) -> np.ndarray:
        is_parameter = name in axes and f"{name}.".startswith(parameters)
        return values[sources.T, slots.T] if is_parameter else values

    def moved(rows: np.ndarray) -> np.ndarray:
        """For telling modes apart: counts are well parted, and nothing that is off differs."""
        own, is_own = order_of(rows.T)
        y, picks = of.permuted(rows.T, own), donors[:, :1]
        y = np.where(of.is_count_row, np.floor(y) + _CELL * (y % 1), y)
        donor_slots = order[slots, picks]
        donor_rows = of.rows[donor_slots]
        stand_ins = x[donor_rows, picks[..., None]].swapaxes(1, 2)
        return of.with_components(y, np.where(is_own[:, None], y[of.rows], stand_ins)).T

    return dataclasses.replace(run.with_positions(moved), samples=map_named(filled, samples)), order


def _first_parameter(samples: Params, axes: dict[str, int], of: Set) -> np.ndarray:
    """(samples, slots)."""
    arrays = by_dotted_name(samples)
    names = [name for own, _ in of.axes for name in axes if f"{name}.".startswith(f"{own}.")]
    if not names:
        return np.zeros((1, of.num_slots))
    values = np.moveaxis(arrays[names[0]], 1 + axes[names[0]], 1)
    return values.reshape(len(values), of.num_slots, -1)[..., 0].real


def _donors(is_on: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row, a random sample in which the slot is on, or itself if there is none."""
    if not (chances := weights * is_on[: len(weights)]).any():
        return np.arange(len(is_on))
    return np.random.default_rng(0).permutation(resample(chances, len(is_on)))
