"""From summits to peaks, on the host."""

import math
from typing import NamedTuple

import jax
import numpy as np

from .._core.random import raw_key
from .._core.tree import PyTree
from .._density.peaks import FAINT, students_of, taken
from .._density.students import Students
from .._sets.quotient import Quotient
from ..spaces._frame import Frame
from . import effort
from .choices import Known
from .laplace import laplace
from .summits import Summits
from .surface import Surface

# Summits are examined from the highest down, until so many in a row are of no use. A summit that
# the mixture covers is measured anyway, and is only wanted for the list of modes.
_USELESS_IF_UNCOVERED, _USELESS_IF_COVERED = 8, 2
_MOST_AT_ONCE = 128
_TRIAL_DRAWS = 64
_MISSED = 0.25  # of its evidence, from which a summit of like components needs a peak
_LOG_NEEDLESS = math.log(FAINT / 10)  # a share of the evidence, with room for a skewed peak
_UNDERSHOOT = 0.3  # nats, by which so few draws are apt to fall short


class Finds(NamedTuple):
    """The summits that have become peaks, along the leading axis."""

    name: np.ndarray
    shapes: Students  # by Laplace's method
    log_z: np.ndarray  # the same
    log_weight: np.ndarray  # that a draw at its summit had, before the mixture knew of it
    is_peaked: np.ndarray  # if not, it is a patch of a ridge

    def take(self, rows: np.ndarray) -> "Finds | None":
        kept = jax.tree.map(lambda x: x[rows], self)
        return kept if len(kept.name) else None


def joined(*parts: Finds | None) -> Finds | None:
    some = [part for part in parts if part]
    return jax.tree.map(lambda *x: np.concatenate(x), *some) if some else None


def examine(
    surface: Surface,
    summits: Summits,
    widths: PyTree,
    log_z: float,
    known: Known,
    wants_faint: bool,
    quotient: Quotient,
) -> tuple[Finds | None, int]:
    """Those that are to be peaks, and how many were examined. `log_z` is the whole so far.

    The mixture covers either all of the summits or none.
    """
    log_weight = known.log_weight(summits.position, summits.height)
    are_covered = bool(np.all(log_weight < effort.LOG_UNCOVERED))
    patience = _USELESS_IF_COVERED if are_covered else _USELESS_IF_UNCOVERED
    # On every axis, Laplace's estimate of a skewed peak may fall short.
    log_least = math.log(FAINT) - (0 if are_covered else surface.space.dim / 4)
    finds: Finds | None = None
    done = last_wanted = 0
    while done < len(summits.name) and (done < last_wanted + patience or wants_faint):
        some = summits.take(slice(done, done + max(patience, min(done // 2, _MOST_AT_ONCE))))
        shapes: PyTree = laplace(surface, some.position, some.height, widths)
        is_sound = np.isfinite(shapes.log_z) & np.isfinite(shapes.root).all(axis=(1, 2))
        matters = shapes.log_z > log_z + log_least
        is_wanted = np.where(matters, shapes.is_peaked | (not are_covered), wants_faint)
        rows = np.flatnonzero(is_sound & is_wanted)
        if are_covered and not (done or wants_faint) and len(rows) < len(some.name):
            return None, len(some.name)  # a rough surface has the odd summit that looks like a peak
        if len(rows):
            students = students_of(surface.space, *(part[rows] for part in shapes[:3]))
            tried, is_covered = _tried(surface, students, quotient, known)
            local = np.minimum(shapes.log_z[rows], tried + _UNDERSHOOT)
            notes = log_weight[done + rows], np.asarray(shapes.is_peaked[rows])
            # Like components have faint summits without end, and each peak slows every draw.
            is_needless = is_covered | (bool(quotient.labellings) & (local < log_z + _LOG_NEEDLESS))
            kept = np.flatnonzero(~is_needless | are_covered | wants_faint)
            finds = joined(finds, Finds(some.name[rows], students, local, *notes).take(kept))
            log_z = local[kept].max(initial=log_z)
            last_wanted = int((done + rows[kept] + 1).max(initial=last_wanted))
        done += len(some.name)
    return finds, done


def _tried(
    surface: Surface, students: Students, quotient: Quotient, known: Known
) -> tuple[np.ndarray, np.ndarray]:
    """ln Z from a few draws of each, and whether the mixture covers nearly all of that.

    Rays overrate a peak that has arms, as in a star. Spare components can all be at their best at
    once, so their summit may stand far above a density that covers its flanks well.
    """
    each = taken(students, np.arange(len(students.components.log_share))[:, None])
    x, labellings = each.draw(raw_key(0), _TRIAL_DRAWS), quotient.labellings
    is_held = [Frame.fit(labellings, own).holds(own) for own in x] if labellings else True
    heights = surface.heights(x, np.array(is_held))
    log_weights = np.nan_to_num(heights - each.log_density(x), nan=-np.inf).astype(float)
    log_sums = np.logaddexp.reduce(log_weights.clip(-1e30), axis=1)
    is_covered = np.zeros(len(x), bool)
    if labellings:
        misfits = known.log_weight(quotient.aligned(np.hstack(list(x))), np.ravel(heights))
        is_missed = misfits.reshape(len(x), -1) > effort.LOG_UNCOVERED
        is_covered = (np.exp(log_weights - log_sums[:, None]) * is_missed).sum(axis=1) < _MISSED
    return log_sums - math.log(_TRIAL_DRAWS), is_covered
