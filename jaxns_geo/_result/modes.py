"""The modes of a posterior, and their local evidences (Feroz & Hobson 2008, section 5.4)."""

import dataclasses
import math
from dataclasses import dataclass, field
from functools import cached_property

import jax
import numpy as np
from numpy.typing import ArrayLike

from .._core.random import Seed
from .._core.tree import Params
from .._density.peaks import FAINT
from .._modes.neighbours import Cells, embed, nearest
from .._modes.partition import partition
from .._modes.peaks import DEPTH
from . import latex
from .branches import Branch
from .entries import Labels, Names
from .intervals import LEVEL
from .local import LocalEvidences
from .run import Run
from .samples import rows_by_label
from .weighted import Weighted

_TOP_SAMPLES = 200
_LEAST_SAY = 0.01  # a found peak counts for this share at least in telling the modes apart
_NEAREST_CLIMBS = 16


@dataclass(frozen=True, eq=False)
class Mode:
    """One mode of the posterior, from `result.modes`.

    Attributes:
        log_z: the local evidence.
        log_z_err: its standard error.
        weight: its share of the whole evidence.
        mean: a dict of its posterior means, which respect the geometry.
        samples: its samples.
        log_weights: their log weights, normalised within the mode.
        copies: the labellings of like components that it stands for, and whose evidence it holds.
            It is 1 unless they are too many to list, or the result is `aligned()`.

    Example:
        >>> [mode.weight for mode in result.modes]
        [1.0]
    """

    log_z: float
    log_z_err: float
    weight: float
    samples: Params = field(repr=False)
    log_weights: np.ndarray = field(repr=False)
    _run: Run = field(repr=False)  # that it was found in
    _summit: np.ndarray = field(repr=False)  # the position of its best point
    _best: Params = field(repr=False, default_factory=dict)
    _rows: np.ndarray | None = field(repr=False, default=None)  # among the posterior's samples
    copies: int = 1

    @cached_property
    def mean(self) -> Params:
        return self._weighted.mean()

    def best_fit(self) -> Params:
        """The parameters at the highest likelihood on the way up from this mode."""
        return dict(self._best)

    def quantile(self, q: ArrayLike) -> Params:
        """As `Result.quantile`, within this mode."""
        return self._weighted.quantile(q)

    def interval(self, level: float = LEVEL, *, shortest: bool = False) -> Params:
        """As `Result.interval`, within this mode."""
        return self._weighted.interval(level, shortest)

    def resample(self, n: int, key: Seed = 0) -> Params:
        """As `Result.resample`, within this mode."""
        return self._weighted.resample(n, key)

    def to_latex(self, names: Names = None, *, labels: Labels = None, level: float = LEVEL) -> str:
        """As `Result.to_latex`, within this mode, and with its local evidence."""
        evidence = r"Local $\ln Z$", latex.with_error(self.log_z, self.log_z_err)
        return latex.parameters(self._weighted, names, labels, level, [evidence])

    @property
    def _weighted(self) -> Weighted:
        return Weighted(self.samples, np.exp(self.log_weights), self._run.all_domains)


def find_modes(run: Run) -> tuple[Mode, ...]:
    """By falling evidence."""
    modes = sorted(_modes(run, 0.0, 0.0), key=lambda mode: -mode.log_z)
    shares = np.exp([mode.log_z - modes[0].log_z for mode in modes])
    weights = (shares / shares.sum()).tolist()
    return tuple(dataclasses.replace(m, weight=w) for m, w in zip(modes, weights, strict=True))


def best_fit(run: Run, rows: np.ndarray, climbs: np.ndarray | slice) -> Params:
    """The best of the search's `climbs` or, without any, of these rows of the posterior."""
    if run.search and len(ends := np.arange(len(run.search.best))[climbs]):
        best = ends[run.search.best_log_likelihood[ends].argmax()]
        return run.values_at(int(best) - len(run.search.best))
    return run.values_at(int(run.posterior.places[rows[-1]]))


def _modes(run: Run, log_mass: float, log_mass_err: float) -> list[Mode]:
    """The modes of a run whose first points sampled the share exp(`log_mass`) of the prior."""
    posterior, points = run.posterior, run.posterior.points
    cells, labels = _labels(run)
    ceded = np.zeros(len(points), bool)
    for branch in run.branches:
        ceded |= branch.holds(points)
    groups = rows_by_label(labels)
    evidences = LocalEvidences(run, cells, is_whole=len(groups) == 1)
    heights = points.log_likelihood + points.log_prior
    tops = embed(
        run.space, points.position[[rows[heights[rows].argmax()] for rows in groups.values()]]
    )
    places = posterior.places

    modes = []
    for index, (label, rows) in enumerate(groups.items()):
        if ceded[rows[-1]] and rows[-1] != len(points) - 1:
            continue  # a branch has measured this mode better
        rows = rows[~ceded[rows] | (rows == rows[-1])]
        log_share = np.logaddexp.reduce(posterior.log_weights[rows])
        if not log_share > -np.inf:
            continue
        log_weights = posterior.log_weights[rows] - log_share
        log_weights = np.where(np.exp(log_weights) > 0, log_weights, -np.inf)
        nested = evidences.nested(rows, log_mass, log_mass_err)
        estimate = evidences.measured(label, rows, nested) or nested()
        samples = run.values_at(posterior.rows if len(rows) == len(points) else places[rows])
        highest = rows[np.argsort(heights[rows])[-_TOP_SAMPLES:]]
        best = best_fit(run, rows, _climbs_from(run, highest, tops, index))
        summit = points.position[rows[-1]]
        modes.append(Mode(*estimate, 1.0, samples, log_weights, run, summit, best, rows))
    return modes + _faint_modes(run.branches)


def _labels(run: Run) -> tuple[Cells | None, np.ndarray]:
    """The cells of the modes, and each sample's label. A peak that stands apart has one below 0."""
    posterior, peaks = run.posterior, run.peaks
    if not peaks:
        return partition(run.space, posterior.points, posterior.weights, _chances(run, 1.0))
    owner = peaks.owner[posterior.rows]
    is_apart = np.append(peaks.is_apart, False)[owner]
    if is_apart.all():
        return None, -1 - owner
    shares = np.bincount(owner + 1, posterior.weights, len(peaks.summit) + 1)[1:]
    boost = np.append(np.where(peaks.is_faint, 1, np.maximum(_LEAST_SAY / (shares + 1e-300), 1)), 1)
    say = boost[owner] * ~is_apart
    cells, labels = partition(
        run.space, posterior.points, posterior.weights * say, _chances(run, say)
    )
    # A spike is much smaller than the gaps between the samples of the peak that it stands on.
    is_joined = np.any(peaks.summit != peaks.neighbour, axis=1)
    for pair in np.stack([peaks.summit, peaks.neighbour], axis=1)[is_joined]:
        if cells:
            old, new = cells.label(run.space, pair)
            cells = cells._replace(labels=np.where(cells.labels == old, new, cells.labels))
            labels[labels == old] = new
    return cells, np.where(is_apart, -1 - owner, labels)


def _chances(run: Run, say: np.ndarray | float) -> np.ndarray:
    """The root of the weight favours light modes, and the valleys between modes.

    Fresh draws go by their plain weights, or the clumps of their mixture would look like modes.
    """
    posterior = run.posterior
    weights, is_fresh = posterior.weights * say, ~posterior.is_dead
    if not is_fresh.any():
        return np.sqrt(weights)
    if run.is_annealed:  # a chain's draws are a clump too, so two stand for them
        rows, chances = np.flatnonzero(is_fresh), np.zeros(len(weights))
        for order in (rows, rows[::-1]):
            chances[order[np.unique(posterior.points.thread[order], return_index=True)[1]]] = 1
        return chances
    if not run.reweighting:  # the dead points get back the weight that the draws took from them
        weights[posterior.is_dead] = run.record.weights
    has_bearing = run.record.log_z > run.sampled_log_z + math.log(FAINT)
    roots = np.sqrt(weights) * ~is_fresh * np.greater(say, 0) * has_bearing
    return roots / (roots.sum() + 1e-300) + weights * is_fresh / (weights @ is_fresh + 1e-300)


def _climbs_from(run: Run, highest: np.ndarray, tops: np.ndarray, index: int) -> np.ndarray:
    """The search's climbs of the likelihood that began at the top of a mode.

    `highest` are the rows of its best samples, and `tops` has the very best of every mode.
    """
    if not run.search or not len(run.search.origin):
        return np.zeros(0, int)
    points = run.posterior.points
    top = points.log_likelihood[highest[-1]] + points.log_prior[highest[-1]]
    # Distances are in units of this mode's own spread.
    scale = embed(run.space, points.position[highest]).std(axis=0).clip(1e-150)
    origins = (embed(run.space, run.search.origin) - tops[index]) / scale
    rows = np.flatnonzero(run.search.origin_height > top - DEPTH)
    rows = rows[np.argsort(abs(origins[rows]).sum(axis=1))[:_NEAREST_CLIMBS]]
    return rows[nearest(origins[rows], (tops - tops[index]) / scale)[0][:, 0] == index]


def _faint_modes(branches: tuple[Branch, ...]) -> list[Mode]:
    """The modes of format 1's branches. Merged runs may each have a branch for the same one."""
    groups: list[list[tuple[Branch, Mode]]] = []
    for branch in branches:
        found = _modes(branch.run, branch.log_mass, branch.log_mass_err)
        for mode in found:
            for group in groups:
                other, twin = group[0]
                is_new = all(member is not branch for member, _ in group)
                if is_new and other.surrounds(mode._summit) and _closest(branch, found, twin, mode):
                    group.append((branch, mode))
                    break
            else:
                groups.append([(branch, mode)])
    return [_pool([mode for _, mode in group]) for group in groups]


def _closest(branch: Branch, found: list[Mode], twin: Mode, mode: Mode) -> bool:
    """Whether `twin` is in the branch's cell, and nearer to `mode` than to the others found."""
    summits = np.stack([each._summit for each in found])
    metric, space = branch.cells.metric, branch.run.space
    index = Cells(metric, metric(space, summits), np.arange(len(found)))
    return (
        branch.surrounds(twin._summit) and found[index.label(space, twin._summit[None])[0]] is mode
    )


def _pool(twins: list[Mode]) -> Mode:
    """The inverse-variance mean of independent measurements of one mode."""
    if len(twins) == 1:
        return twins[0]
    precision = np.array([max(mode.log_z_err, 1e-12) for mode in twins]) ** -2.0
    names = [name for name in twins[0].samples if all(name in mode.samples for mode in twins)]
    return dataclasses.replace(
        twins[0],
        log_z=float(np.average([mode.log_z for mode in twins], weights=precision)),
        log_z_err=float(precision.sum() ** -0.5),
        samples={
            name: jax.tree.map(lambda *x: np.concatenate(x), *(m.samples[name] for m in twins))
            for name in names
        },
        log_weights=np.concatenate([mode.log_weights for mode in twins]) - np.log(len(twins)),
    )
