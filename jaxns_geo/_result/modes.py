"""The modes of a posterior, and their local evidences (Feroz & Hobson 2008, section 5.4)."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import jax
import numpy as np

from .._measure import errors
from .._modes.neighbours import Cells
from .._modes.partition import partition
from .._priors.base import Domain
from .._record import effective_size
from .._tree import Params, PyTree
from . import moments
from .run import Branch, Run

Statistic = Callable[[np.ndarray, np.ndarray, Domain], np.ndarray]  # of values and weights

_FEWEST_DRAWS = 30.0  # effective importance draws, for their scatter to be a fair error


@dataclass(frozen=True, eq=False)
class Mode:
    """One mode of the posterior.

    Attributes:
        log_z, log_z_err: the local evidence, and its standard error.
        weight: its share of the whole evidence.
        mean: a dict of its posterior means, which respect the geometry.
        samples, log_weights: its samples, and their log weights, normalised within the mode.
    """

    log_z: float
    log_z_err: float
    weight: float
    samples: Params = field(repr=False)
    log_weights: np.ndarray = field(repr=False)
    _domains: dict[str, Domain] = field(repr=False)
    _summit: np.ndarray = field(repr=False)  # the position of its best point

    @cached_property
    def mean(self) -> Params:
        return each_parameter(moments.mean, self.samples, np.exp(self.log_weights), self._domains)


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


def _modes(run: Run, log_mass: float, log_mass_err: float) -> list[Mode]:
    """The modes of a run whose first points sampled the share exp(`log_mass`) of the prior."""
    record = run.record
    cells, labels = partition(run.space, record)
    drawn = _Draws(run, cells) if run.refinement and run.refinement.is_used else None
    ceded = np.zeros(len(record), bool)
    for branch in run.branches:
        ceded |= branch.holds(record.position, record.log_likelihood)

    modes = []
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        if ceded[rows[-1]] and rows[-1] != len(record) - 1:
            continue  # a branch has measured this mode better
        rows = rows[~ceded[rows] | (rows == rows[-1])]
        log_share = float(np.logaddexp.reduce(record.log_weights[rows]))
        if cells is None:
            error = errors.log_z_error(record)
        else:
            error = errors.part_error(record, labels == label)
        estimate = record.log_z + log_mass + log_share, float(np.hypot(error, log_mass_err))
        if drawn:
            kept = np.exp(log_share) / record.weights[labels == label].sum()
            estimate = drawn.estimate(label, error, float(np.log(kept))) or estimate
        samples = jax.tree.map(lambda x, rows=rows: _take(x, rows), run.samples)
        samples = {name: samples[name] for name in run.samples}
        log_weights = np.where(record.weights[rows] > 0, record.log_weights[rows], -np.inf)
        summit = record.position[rows[-1]]
        modes.append(Mode(*estimate, 1.0, samples, log_weights - log_share, run.domains, summit))
    return modes + _faint_modes(run.branches)


def _take(values: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """With no copy, for a fixed parameter or the only mode."""
    is_whole = values.strides[0] == 0 or len(rows) == len(values)
    return values[: len(rows)] if is_whole else values[rows]


class _Draws:
    """The weighted sample that refinement leaves, sorted into the modes."""

    def __init__(self, run: Run, cells: Cells | None) -> None:
        assert run.refinement
        self.refinement, position = run.refinement, run.refinement.position
        self.labels = cells.label(run.space, position) if cells else None
        self.is_nested = np.isin(position[:, 0], run.record.position[:, 0])

    def estimate(self, label: int, nested_error: float, shift: float) -> tuple[float, float] | None:
        """A mode's local evidence and its error, or None if the nested ones are better."""
        whole, weights = self.refinement, self.refinement.weights
        if self.labels is None:
            return whole.log_z + shift, whole.log_z_err
        member = self.labels == label
        if not member.any() or effective_size(weights[member]) < _FEWEST_DRAWS:
            return None
        share = weights[member].sum() / weights.sum()
        pulls = weights * (member / share - 1)
        # What the fit missed is known from the nested samples, and no better than they know it.
        missed = weights[member & self.is_nested].sum() / share
        error = float(np.sqrt(whole.log_z_err**2 + pulls @ pulls + (missed * nested_error) ** 2))
        return (whole.log_z + float(np.log(share)) + shift, error) if error < nested_error else None


def _faint_modes(branches: tuple[Branch, ...]) -> list[Mode]:
    """The modes of the branches. Merged runs may each have a branch for the same one."""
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
