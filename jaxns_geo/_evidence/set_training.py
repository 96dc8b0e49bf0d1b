"""Fitting the parts of a `SetDensity`, on the host."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from .._core.random import Key, fold
from .._core.tree import PyTree, float_type
from .._density import factored, students
from .._density.opened import Opened
from .._density.protocol import Density
from .._density.sets import Part, SetDensity, Spares
from ..spaces._box import Box
from ..spaces._labelling import Labelling
from .pool import Pool

Fit = Callable[[Box, Key, Pool, float, Density], Density]  # from ln Z, and a density to beat

_POINTS = 2048  # that spares are fitted to
_SELDOM = 0.05  # a slot that is off more often than this is spare
# Sharing a density with the spares costs a component that has its own place ln 2 or more, and one
# that has none nothing. This is halfway.
_SHARING_LOSS = math.log(2) / 2
_NEIGHBOURS = 0.2  # of each count's chance goes to the next ones, which may have had no point
_FEWEST_POINTS = 4  # for a count's own part
_BROAD_DOF = 8


def fitted(
    box: Box, key: Key, pool: Pool, log_z: float, latest: SetDensity, fit: Fit
) -> SetDensity:
    """Rare counts are drawn more often than they weigh, for the sake of their own evidences."""
    labellings = latest.labellings
    pool = pool._replace(
        height=pool.height - sum(p.log_density(pool.position) for p in latest.parkings)
    )
    known = {part.rows.tobytes(): part.density for part in latest.parts}

    def part_of(index: int, sets: list[Spares], is_own: PyTree) -> Part:
        """It is fitted to those points."""
        points = np.flatnonzero(is_own)
        x, mass = pool.position[:, points], pool.weights[points].sum()
        rows = np.flatnonzero(~np.any([_is_left_to(each, x[:, :1]) for each in sets], axis=0))
        if not len(rows):
            return Part(np.sqrt(mass), rows, None, sets)
        heights = pool.height[points] - sum(each.log_density(x) for each in sets)
        independent = min(len(points), max(pool.independent * mass, _FEWEST_POINTS))
        own = Pool(x[rows], heights, pool.weights[points] / mass, independent)
        part = box.part(rows)
        first = known.get(rows.tobytes()) or _broad(part, own)
        density = fit(part, fold(key, index), own, log_z + math.log(mass), first)
        return Part(np.sqrt(mass), rows, density, sets)

    counts = np.array([each.set.count(pool.position) for each in labellings])
    level = pool.thinned(_POINTS).levelled()
    shared = [_spares(box, fold(key, 0), each, level) for each in labellings]
    has_spares = any(each.density or each.labelling.set.is_counted for each in shared)
    parts: list[Part] = []
    for own_counts in np.unique(counts, axis=1).T:
        is_own = (counts == own_counts[:, None]).all(axis=0) & (pool.weights > 0)
        if is_own.sum() >= _FEWEST_POINTS or not has_spares:
            parts.append(part_of(2 + len(parts), list(map(_none, labellings, own_counts)), is_own))
    parts = _shared_out(parts, 0.5 if has_spares else 1.0)
    if has_spares:
        is_own = sum(each.log_density(pool.position) for each in shared) > -np.inf
        parts += _shared_out([part_of(1, shared, is_own)], 0.5 if parts else 1.0)
    return latest._replace(parts=parts)


def _shared_out(parts: Sequence[Part], share: float) -> list[Part]:
    total = sum(part.share for part in parts)
    return [part._replace(share=float_type().type(share * part.share / total)) for part in parts]


def _is_left_to(spares: Spares, x: np.ndarray) -> PyTree:
    """(size, 1): the coordinates that are spare or parked, as they are at the point x."""
    of = spares.labelling.set
    is_spare = np.append(spares.is_spare, False)[of.slot_of_rows]
    return is_spare | of.is_off_row(x) | of.is_count_row


def _broad(box: Box, pool: Pool) -> Density:
    x: PyTree = pool.position
    weights: PyTree = pool.weights.astype(x.dtype)
    return Opened(students.fit_one(box.space, x, weights, _BROAD_DOF)[0])


def _none(labelling: Labelling, count: int) -> Spares:
    """Just so many components, of which none is spare."""
    chances = (np.arange(labelling.set.num_slots + 1) == count).astype(float_type())
    return Spares(labelling, chances, np.zeros((labelling.set.num_slots, 1), bool), None)


def _spares(box: Box, key: Key, labelling: Labelling, pool: Pool) -> Spares:
    """From the last slot back, each joins the spares, until one would lose by it."""
    of = labelling.set
    count, components = of.count(pool.position), pool.position[of.rows]
    is_on, own = np.asarray(of.is_on(pool.position)), box.part(of.rows[0])

    def shared_by(first: int, stop: int) -> tuple[Density | None, float]:
        """With the mean ln density of their components, in the order that they have."""
        slots, points = np.nonzero(is_on[first:stop])
        if not len(points):
            return None, 0.0
        x, weights = components[first + slots, :, points].T, pool.weights[points]
        ess = min(len(points), pool.independent * weights.sum())
        density = factored.marginal(own, key, x, weights / weights.sum(), ess)
        return density, float(weights @ (density.log_density(x) + np.log(1 + slots)))

    first = int(np.sum(is_on @ pool.weights > 1 - _SELDOM))
    density, score = shared_by(first, of.num_slots)
    while first:
        more, with_it = shared_by(first - 1, of.num_slots)
        if density and with_it < score + shared_by(first - 1, first)[1] - _SHARING_LOSS:
            break
        first, density, score = first - 1, more, with_it
    if not of.is_counted and first >= of.num_slots - 1:
        return _none(labelling, of.num_slots)

    chances = np.sqrt(np.bincount(count, pool.weights, of.num_slots + 1))
    if of.is_counted:
        chances = np.convolve(np.pad(chances, 1), [_NEIGHBOURS, 1, _NEIGHBOURS], "valid")
        chances[:first] = 0
    is_spare = np.arange(of.num_slots)[:, None] >= first
    return Spares(labelling, (chances / chances.sum()).astype(float_type()), is_spare, density)
