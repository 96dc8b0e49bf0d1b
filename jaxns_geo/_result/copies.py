"""The modes of like components: they are found once, and then listed in every labelling."""

import dataclasses
import math
from functools import cached_property

import jax
import numpy as np
import scipy

from .._core.record import resample
from ..spaces._frame import Frame
from ..spaces._labelling import FITTED_POINTS, Labelling, features_of
from ..spaces._sets import Set
from .alignment import Alignment, permuted
from .modes import Mode, find_modes
from .run import Run
from .samples import rows_by_label

_MOST_LISTED = 120  # copies of one mode. Each has only its share of the samples.
_MOST_JOINED, _COMPARED_POINTS = 32, 16  # the heaviest modes, and the points of each other one
_ACROSS_A_CUT = 12  # squared widths, from one half of a Gaussian to most of the other
_MEETING = 0.1  # of the samples, in which two components must be close, for a swap to need no climb


@dataclasses.dataclass
class _Whole:
    """A mode in a labelling of its own, as that of the whole posterior may cut it in two."""

    run: Run
    mode: Mode
    sets: list[Set]

    @property
    def rows(self) -> np.ndarray:
        assert self.mode._rows is not None
        return self.mode._rows

    @cached_property
    def typical(self) -> np.ndarray:
        rows = self.rows[resample(np.exp(self.mode.log_weights), FITTED_POINTS)]
        return self.run.posterior.points.position[rows].T

    @cached_property
    def frame(self) -> Frame:
        return Frame.fit(
            tuple(Labelling.fit(each, self.typical) for each in self.sets), self.typical
        )

    @cached_property
    def embedded(self) -> np.ndarray:
        return np.asarray(self.run.space.embed(self.frame.entered(self.typical)))

    def is_cut_from(self, other: "_Whole") -> bool:
        """Whether that is more of this mode, in another labelling."""
        x = other.typical[:, :: FITTED_POINTS // _COMPARED_POINTS]
        entered, own = self.frame.entered(x), self.embedded
        offsets = np.asarray(self.run.space.embed(entered)) - own.mean(axis=1, keepdims=True)
        misfits = ((offsets / (own.std(axis=1, keepdims=True) + 1e-300)) ** 2).sum(axis=0)
        is_relabelled = ~np.isclose(entered, x).all(axis=0)
        return bool(np.mean(is_relabelled & (misfits < 2 * len(own) + _ACROSS_A_CUT)) > 1 / 2)

    def joined(self, other: "_Whole") -> "_Whole":
        a, b = self.mode, other.mode
        log_z = float(np.logaddexp(a.log_z, b.log_z))
        rows = np.append(self.rows, other.rows)
        log_weights = np.append(a.log_weights + a.log_z, b.log_weights + b.log_z) - log_z
        mode = dataclasses.replace(
            a,
            log_z=log_z,
            weight=a.weight + b.weight,
            log_weights=log_weights[rows.argsort()],
            _rows=np.sort(rows),
        )
        return _Whole(self.run, mode, self.sets)

    def aligned(self) -> tuple[Mode, dict[Set, np.ndarray]]:
        """With the order that each of its samples was given."""
        posterior = self.run.posterior
        x = posterior.points.position[self.rows].T
        samples = self.run.values_at(posterior.places[self.rows])
        orders = dict(zip(self.sets, self.frame.orders_of(x), strict=True))
        for each, order in orders.items():
            samples = permuted(samples, self.run.axes_of(each), order)
        return dataclasses.replace(self.mode, samples=samples), orders


def modes_of_sets(plain: Run, shown: Run) -> tuple[Mode, ...]:
    """`shown` has the declared sets aligned. Those of unknown count are left at that."""
    if not (fixed := [each for each in plain.sets if not each.is_counted]):
        return find_modes(shown)
    found = [each for each in fixed if not each.is_declared]
    aligned = Alignment.of(shown, [] if plain.is_aligned else found)
    wholes: list[_Whole] = []
    for part in (_Whole(aligned.run, mode, fixed) for mode in find_modes(aligned.run)):
        twin = next(
            (i for i, each in enumerate(wholes[:_MOST_JOINED]) if each.is_cut_from(part)), None
        )
        if twin is None:
            wholes.append(part)
        else:
            wholes[twin] = wholes[twin].joined(part)
    modes = []
    for whole in wholes:
        mode, orders = whole.aligned()
        groups = {each: _groups(each, whole.frame.entered(whole.typical)) for each in found}
        mode = dataclasses.replace(mode, copies=math.prod(map(_num_copies, groups.values())))
        is_listed = found and not plain.is_aligned and mode.copies <= _MOST_LISTED
        modes += (is_listed and _copies(shown, aligned, mode, orders, groups)) or [mode]
    return tuple(sorted(modes, key=lambda mode: -mode.log_z))


def _groups(of: Set, x: np.ndarray) -> np.ndarray:
    """For each slot, a label that it shares with those that it can swap with among these points."""
    features = np.asarray(features_of(of, x))
    width = features.std(axis=2, keepdims=True) + 1e-300
    gaps = (features[None] - features[:, None]) / np.minimum(width[None], width[:, None])
    # Two independent draws of one density are √2 widths apart on each axis.
    is_close = (gaps**2).sum(axis=2) < 2 * features.shape[1] + 2
    return scipy.sparse.csgraph.connected_components(is_close.mean(axis=2) > _MEETING)[1]


def _num_copies(groups: np.ndarray) -> int:
    return math.factorial(len(groups)) // math.prod(map(math.factorial, np.bincount(groups)))


def _copies(
    run: Run,
    aligned: Alignment,
    mode: Mode,
    own_orders: dict[Set, np.ndarray],
    groups: dict[Set, np.ndarray],
) -> list[Mode]:
    """Each with the samples that have its labelling. There are none if one of them has no sample.

    They are equal, unless the run is reweighted to a model that may lack the symmetry.
    """
    assert mode._rows is not None
    places = run.posterior.places[mode._rows]
    inverses = {
        each: np.take_along_axis(aligned.orders[each][:, places], own_orders[each], 0).argsort(
            axis=0
        )
        for each in groups
    }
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
            _rows=mode._rows[rows],
            copies=1,
        )
        copies.append(copy)
    return copies
