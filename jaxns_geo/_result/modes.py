"""The modes of a posterior, and their local evidences (Feroz & Hobson 2008, section 5.4)."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import jax
import numpy as np

from .._measure import errors
from .._measure.found import stands_apart
from .._modes.neighbours import Cells, embed, nearest
from .._modes.partition import partition
from .._modes.peaks import DEPTH
from .._priors.base import Domain
from .._record import effective_size
from .._tree import Params, PyTree
from . import moments
from .run import Branch, Run

Statistic = Callable[[np.ndarray, np.ndarray, Domain], np.ndarray]  # of values and weights

_TOP_SAMPLES = 200
_LEAST_SAY = 0.01  # a found peak counts for this share at least in telling the modes apart
_FEWEST_DRAWS = 30.0  # effective importance draws, for their scatter to be a fair error
_FEW_DRAWS = 5.0
# What is unseen in the whole is apt to lie in one light mode, as in a corner of the eggbox.
_CLUMPING = 3.0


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

    Example:
        >>> [mode.weight for mode in result.modes]
        [1.0]
    """

    log_z: float
    log_z_err: float
    weight: float
    samples: Params = field(repr=False)
    log_weights: np.ndarray = field(repr=False)
    _domains: dict[str, Domain] = field(repr=False)
    _summit: np.ndarray = field(repr=False)  # the position of its best point
    _best: Params = field(repr=False, default_factory=dict)

    @cached_property
    def mean(self) -> Params:
        return each_parameter(moments.mean, self.samples, np.exp(self.log_weights), self._domains)

    def best_fit(self) -> Params:
        """The parameters at the highest likelihood on the way up from this mode."""
        return dict(self._best)


def each_parameter(
    statistic: Statistic, samples: Params, weights: np.ndarray, domains: dict[str, Domain]
) -> Params:
    """`statistic(values, weights, domain)` for every array of samples."""

    def of(tree: PyTree, domain: Domain) -> PyTree:
        return jax.tree.map(lambda x: np.asarray(statistic(x, weights, domain))[()], tree)

    return {name: of(tree, domains.get(name, Domain())) for name, tree in samples.items()}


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
    return run.values_at(int(np.arange(len(run.posterior.points))[run.posterior.rows][rows[-1]]))


def _modes(run: Run, log_mass: float, log_mass_err: float) -> list[Mode]:
    """The modes of a run whose first points sampled the share exp(`log_mass`) of the prior."""
    posterior, points = run.posterior, run.posterior.points
    cells, labels = _labels(run)
    drawn = _Draws(run, cells, labels) if run.refinement and run.refinement.is_used else None
    ceded = np.zeros(len(points), bool)
    for branch in run.branches:
        ceded |= branch.holds(points.position, points.log_likelihood)

    modes = []
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        if ceded[rows[-1]] and rows[-1] != len(points) - 1:
            continue  # a branch has measured this mode better
        rows = rows[~ceded[rows] | (rows == rows[-1])]
        member = np.isin(np.arange(len(points)), rows)
        if run.reweighting:
            if not (share := posterior.weights @ member) > 0:
                continue
            (log_z, error), spread = run.estimate, posterior.mean_error(member / share)
            estimate = log_z + float(np.log(share)), float(np.hypot(error, spread))
        else:
            dead, draws, _ = posterior.apart(member)
            log_z, error = _nested(run, dead, cells is None)
            estimate = log_z + log_mass, float(np.hypot(error, log_mass_err))
            if drawn and posterior.weights[rows].any():
                kept = posterior.weights[rows].sum() / posterior.weights[labels == label].sum()
                estimate = (
                    drawn.estimate(label, log_z, error or np.inf, float(np.log(kept))) or estimate
                )
            estimate = _with_draws(run, draws, *estimate)

        log_weights = posterior.log_weights[rows] - np.logaddexp.reduce(posterior.log_weights[rows])
        log_weights = np.where(np.exp(log_weights) > 0, log_weights, -np.inf)
        whole = np.arange(len(points))[posterior.rows][rows]
        samples = run.values_at(posterior.rows if len(rows) == len(points) else whole)
        best = best_fit(run, rows, _climbs_from(run, labels, label))
        summit = points.position[rows[-1]]
        modes.append(Mode(*estimate, 1.0, samples, log_weights, run.domains, summit, best))
    return modes + _faint_modes(run.branches)


def _labels(run: Run) -> tuple[Cells | None, np.ndarray]:
    """The cells of the modes, and each sample's label. A faint peak has its own, below 0."""
    posterior, found = run.posterior, run.found
    if not found:
        return partition(run.space, posterior.points, posterior.weights, _chances(run, 1.0))
    peak, is_apart = posterior.peak, stands_apart(found.summit, found.neighbour)
    shares = np.bincount(peak + 1, posterior.weights, len(is_apart) + 1)[1:]
    is_faint = found.is_faint & is_apart
    say = np.append(np.where(is_faint, 0, np.maximum(_LEAST_SAY / (shares + 1e-300), 1)), 1)
    weights, chances = posterior.weights * say[peak], _chances(run, say[peak])
    cells, labels = partition(run.space, posterior.points, weights, chances)
    # A spike is much smaller than the gaps between the samples of the peak that it stands on.
    for pair in np.stack([found.summit, found.neighbour], axis=1)[~is_apart]:
        if cells:
            old, new = cells.label(run.space, pair)
            cells = cells._replace(labels=np.where(cells.labels == old, new, cells.labels))
            labels[labels == old] = new
    first = found.first_twins(run.space)
    return cells, np.where(np.append(is_faint, False)[peak], -1 - first[peak], labels)


def _chances(run: Run, say: np.ndarray | float) -> np.ndarray:
    """The root of the weight favours light modes, and the valleys between modes.

    Refinement's draws go by their plain weights, or the clumps of its fit would look like modes.
    """
    posterior = run.posterior
    weights, is_fresh = posterior.weights * say, ~posterior.is_dead & (posterior.peak < 0)
    if not is_fresh.any():
        return np.sqrt(weights)
    if run.anneals:  # a chain's draws are a clump too, so two stand for them
        rows, chances = np.flatnonzero(is_fresh), np.zeros(len(weights))
        for order in (rows, rows[::-1]):
            chances[order[np.unique(posterior.points.thread[order], return_index=True)[1]]] = 1
        return chances
    if not run.reweighting:  # the dead points get back the weight that the draws took from them
        nested = run.record.weights * run.kept
        weights[posterior.is_dead] = nested * weights[is_fresh].sum() / (nested.sum() + 1e-300)
    roots = np.sqrt(weights) * ~is_fresh
    return roots / (roots.sum() + 1e-300) + weights * is_fresh


def _nested(run: Run, member: np.ndarray, is_whole: bool) -> tuple[float, float]:
    """The live points' estimate for the rows of the record that `member` marks, and its error."""
    record, share = run.record, member * run.kept
    if not (weight := record.weights @ share) > 1e-200:
        return -np.inf, 0.0
    error = run.rest(is_refined=False)[1] if is_whole else errors.part_error(record, share)
    return record.log_z + float(np.log(weight)), error


def _with_draws(run: Run, member: np.ndarray, log_z: float, error: float) -> tuple[float, float]:
    """An estimate, plus that of the found draws that `member` marks."""
    if not (run.found and member.any()):
        return log_z, error
    log_terms = np.where(member, run.found.log_terms, -np.inf)
    whole = float(np.logaddexp.reduce(log_terms[member], initial=log_z))
    variance = (np.exp(log_z - whole) * error) ** 2 + run.found.variance(np.exp(log_terms - whole))
    return whole, float(np.sqrt(variance))


def _climbs_from(run: Run, labels: np.ndarray, label: int) -> np.ndarray:
    """The search's climbs of the likelihood that began at the top of this mode."""
    if not run.search:
        return np.zeros(0, int)
    points, origin = run.posterior.points, run.search.origin
    heights = points.log_likelihood + points.log_prior
    order = np.lexsort((heights, labels))
    tops = order[np.diff(labels[order], append=labels.max() + 1) != 0]
    # The best samples of the modes stand for them, in units of this mode's own spread.
    rows = order[labels[order] == label][-_TOP_SAMPLES:]
    scale = embed(run.space, points.position[rows]).std(axis=0).clip(1e-150)
    ends, marks = (embed(run.space, x) for x in (origin, points.position[tops]))
    centre = marks[labels[tops] == label]
    nearest_top = nearest((ends - centre) / scale, (marks - centre) / scale)[0][:, 0]
    is_high = run.search.origin_height > heights[rows[-1]] - DEPTH
    return np.flatnonzero((labels[tops][nearest_top] == label) & is_high)


class _Draws:
    """The weighted sample that refinement leaves, sorted into the modes."""

    def __init__(self, run: Run, cells: Cells | None, labels: np.ndarray) -> None:
        assert run.refinement
        self.refinement, position = run.refinement, run.refinement.position
        self.weights, self.labels = run.refinement.weights, None
        if run.refinement.dead_weights is None:  # format 1
            self.labels = cells.label(run.space, position) if cells else None
            self.is_nested = np.isin(position[:, 0], run.record.position[:, 0])
            return
        dead, _, fresh = run.posterior.apart(labels)
        self.labels = np.append(dead, fresh) if cells else None
        self.weights = np.append(run.refinement.dead_weights, self.weights)
        self.is_nested = np.arange(len(self.weights)) < len(dead)

    def estimate(
        self, label: int, nested: float, nested_error: float, shift: float
    ) -> tuple[float, float] | None:
        """A mode's local evidence and its error, or None if the nested ones are better."""
        whole, weights = self.refinement, self.weights
        if self.labels is None and label >= 0:
            return whole.log_z + shift, whole.log_z_err
        member = np.asarray(self.labels == label)
        if not weights[member].sum() > 1e-100:
            return None
        share, size = weights[member].sum() / weights.sum(), effective_size(weights[member])
        # With few points, both estimates are apt to fall short. So the higher one is the safer.
        is_higher = size > _FEW_DRAWS and whole.log_z + np.log(share) + shift > nested
        if size < _FEWEST_DRAWS and not is_higher:
            return None
        pulls = weights * (member / share - 1)
        # What the fit missed is known from the nested samples, and no better than they know it.
        missed = weights[member & self.is_nested].sum() / share * min(nested_error, 1)
        dead, fresh = np.split(pulls, [len(pulls) - len(whole.weights)])
        unseen = _CLUMPING * whole.figures.get("unseen", 0.0)
        variance = whole.log_z_err**2 + unseen**2 * (1 / share - 1)
        error = float(np.sqrt(variance + dead @ dead + whole.variance(fresh) + missed**2))
        return (whole.log_z + float(np.log(share)) + shift, error) if error < nested_error else None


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
