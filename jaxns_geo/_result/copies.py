"""The modes of like components: they are found once, and then listed in every labelling."""

import dataclasses
import math

import jax
import numpy as np
import scipy

from .._core.record import resample
from ..spaces._labelling import FITTED_POINTS, features_of
from ..spaces._sets import Set
from .alignment import Alignment, permuted
from .modes import Mode, find_modes
from .run import Run
from .samples import rows_by_label

_MOST_LISTED = 120  # copies of one mode. Each has only its share of the samples.
_MEETING = 0.1  # of the samples, in which two components must be close, for a swap to need no climb


def modes_of_sets(plain: Run, shown: Run) -> tuple[Mode, ...]:
    """`shown` has the declared sets aligned."""
    found = [each for each in plain.sets if not each.is_declared]
    if not found:
        return find_modes(shown)
    aligned = Alignment.of(shown, [] if plain.is_aligned else found)
    modes = []
    for mode in find_modes(aligned.run):
        groups = {each: _groups(aligned.run, each, mode) for each in found}
        mode = dataclasses.replace(mode, copies=math.prod(map(_num_copies, groups.values())))
        is_listed = not plain.is_aligned and mode.copies <= _MOST_LISTED
        modes += (is_listed and _copies(shown, aligned, mode, groups)) or [mode]
    return tuple(sorted(modes, key=lambda mode: -mode.log_z))


def _groups(run: Run, of: Set, mode: Mode) -> np.ndarray:
    """For each slot, a label that it shares with those that it can swap with inside this mode."""
    assert mode._rows is not None
    rows = mode._rows[resample(np.exp(mode.log_weights), FITTED_POINTS)]
    features = np.asarray(features_of(of, run.posterior.points.position[rows].T))
    width = features.std(axis=2, keepdims=True) + 1e-300
    gaps = (features[None] - features[:, None]) / np.minimum(width[None], width[:, None])
    # Two independent draws of one density are √2 widths apart on each axis.
    is_close = (gaps**2).sum(axis=2) < 2 * features.shape[1] + 2
    return scipy.sparse.csgraph.connected_components(is_close.mean(axis=2) > _MEETING)[1]


def _num_copies(groups: np.ndarray) -> int:
    return math.factorial(len(groups)) // math.prod(map(math.factorial, np.bincount(groups)))


def _copies(run: Run, aligned: Alignment, mode: Mode, groups: dict[Set, np.ndarray]) -> list[Mode]:
    """Each with the samples that have its labelling. There are none if one of them has no sample.

    They are equal, unless the run is reweighted to a model that may lack the symmetry.
    """
    assert mode._rows is not None
    places = np.arange(len(run.posterior.points))[run.posterior.rows][mode._rows]
    inverses = {each: aligned.orders[each][:, places].argsort(axis=0) for each in groups}
    labellings = np.vstack([groups[each][inverse] for each, inverse in inverses.items()])
    members = rows_by_label(np.unique(labellings, axis=1, return_inverse=True)[1].ravel())
    weighty = [rows for rows in members.values() if mode.log_weights[rows].max() > -np.inf]
    if len(weighty) < mode.copies and not run.reweighting:
        return []
    copies = []
    for rows in weighty:
        log_sum = float(np.logaddexp.reduce(mode.log_weights[rows]))
        log_share, share_error = -math.log(mode.copies), 0.0
        if run.reweighting:
            log_share, share_error = log_sum, math.hypot(*np.exp(mode.log_weights[rows] - log_sum))
        best = jax.tree.map(lambda x: np.asarray(x)[None], mode._best)
        for each, inverse in inverses.items():
            best = permuted(best, run.axes_of(each), inverse[:, rows[-1:]])
        copy = dataclasses.replace(
            mode,
            log_z=mode.log_z + log_share,
            log_z_err=math.hypot(mode.log_z_err, share_error),
            weight=mode.weight * math.exp(log_share),
            samples=run.values_at(places[rows]),
            log_weights=mode.log_weights[rows] - log_sum,
            _best={name: jax.tree.map(lambda x: x[0], best[name]) for name in mode._best},
            copies=1,
        )
        copies.append(copy)
    return copies
