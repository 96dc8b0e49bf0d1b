"""Pooling runs. Their records simply join, since live counts follow from births and deaths."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from .._core.record import Record
from .._core.tree import PyTree, in_plain_containers
from .._discover.best_fits import Search
from .._evidence.measurement import Measurement
from .._evidence.verdict import DISAGREEMENT
from .diagnostics import grave_doubts
from .run import Run
from .samples import PeakLabels

_POOLED_FIGURES: dict[str, Callable] = {
    "num_draws": sum,
    "ess": sum,
    "pareto_k": max,
    "covered": min,
    "tension": lambda values: max(values, key=abs),
    "unseen": max,
}


def merge_runs(runs: Sequence[Run]) -> Run:
    """No run's doubt is pooled away."""
    _check(runs)
    first = runs[0]
    offsets = np.cumsum([0] + [run.record.thread.max() + 1 for run in runs])
    records = [
        dataclasses.replace(run.record, thread=run.record.thread + offset)
        for run, offset in zip(runs, offsets, strict=False)
    ]
    order = np.argsort(np.concatenate([r.log_likelihood for r in records]), kind="stable")
    is_used = [bool(run.used) for run in runs]
    if any(run.measurement and run.measurement.is_disputed for run in runs):
        is_used = [False] * len(runs)  # a disagreement is never pooled away
    rows = _rows(runs, order, is_used)
    samples = {
        name: jax.tree.map(lambda *x: np.concatenate(x)[rows], *_alike(runs, name))
        for name in first.samples
        if all(name in run.samples for run in runs)
    }
    terms: dict = {}
    for name in ("log_jacobian", "log_shift"):
        columns = [getattr(run, name) for run in runs]
        terms[name] = None if any(x is None for x in columns) else np.concatenate(columns)[rows]
    worst = max(runs, key=lambda run: (run.pressure or (0,), run.nan_point))
    are_sets_alike = all(run.sets == first.sets for run in runs)
    pressures = [run.pressure for run in runs if run.pressure]
    merged = dataclasses.replace(
        first,
        record=Record.join(records),
        settings=first.latest | {"num_live": sum(run.latest["num_live"] for run in runs)},
        later=(),
        history={k: np.concatenate([run.history[k] for run in runs]) for k in first.history},
        ending=max(run.ending for run in runs),
        nan_point=worst.nan_point,
        pressure=tuple(np.max(pressures, axis=0).tolist()) if pressures else None,
        samples=samples,
        derived_domains={k: x for run in runs for k, x in run.derived_domains.items()},
        **terms,
        rounding=max(run.rounding for run in runs),
        measurement=_pool(runs, is_used, order),
        peaks=None,
        sets=first.sets * are_sets_alike,
        set_axes=first.set_axes * are_sets_alike,
        spare_draws=None,
        search=_pool_searches([run.search for run in runs if run.search]),
        branches=tuple(branch for run in runs for branch in run.branches),
        notes=tuple(dict.fromkeys(note for run in runs for note in run.notes)),
        faults=tuple(_scatter(runs)),
        num_calls=sum(run.num_calls for run in runs),
        num_gradients=sum(run.num_gradients for run in runs),
        num_nans=sum(run.num_nans for run in runs),
    )
    has_peaks = any(run.peaks and used for run, used in zip(runs, is_used, strict=True))
    if has_peaks and not any(run.sets for run in runs):  # each run's are in a labelling of its own
        merged = _with_peaks(merged, runs, is_used, rows)
    shown, faults = grave_doubts(merged), list(merged.faults)
    for index, run in enumerate(runs):
        doubts = (doubt for doubt in grave_doubts(run) if doubt not in shown)
        faults += [f"Of result {index}: {doubt.message}" for doubt in doubts]
    return dataclasses.replace(merged, faults=tuple(faults))


def _check(runs: Sequence[Run]) -> None:
    if not runs:
        raise ValueError("results is empty: there is nothing to merge.")
    for index, run in enumerate(runs):
        run.require_record("merging")
        if run.reweighting:
            raise ValueError(f"Result {index} is reweighted. Merge the runs first, then reweight.")
        is_alike = (run.space, list(run.domains)) == (runs[0].space, list(runs[0].domains))
        if difference := runs[0].problem.difference(run.problem) if is_alike else "another prior":
            raise ValueError(
                f"Only runs of the same problem can be merged, but result {index} is from "
                f"{difference} than result 0. To compare models, use jg.compare."
            )
    first_draws = [
        {x.tobytes() for x in r.record.position[r.record.log_birth == -np.inf]} for r in runs
    ]
    for index, draws in enumerate(first_draws):
        if any(
            len(draws & other) > min(len(draws), len(other)) / 2 for other in first_draws[:index]
        ):
            raise ValueError(
                f"Result {index} repeats the points of an earlier one, so merging them would "
                "understate the error. Give each run its own key."
            )


def _scatter(runs: Sequence[Run]) -> list[str]:
    log_z, error = np.transpose([run.estimate for run in runs])
    high, low = np.argmax(log_z), np.argmin(log_z)
    limit = DISAGREEMENT + np.sqrt(np.log(len(runs)))  # the extremes of many runs lie farther out
    if log_z[high] - log_z[low] <= limit * np.hypot(error[high], error[low]):
        return []
    return [
        f"The merged runs disagree beyond their errors, from ln Z = {log_z[low]:.2f} to "
        f"{log_z[high]:.2f}, so some have missed a mode or are of another model. If they are of "
        "one model, raise `num_live`."
    ]


def _alike(runs: Sequence[Run], name: str) -> list[PyTree]:
    """A file holds a user's own classes as dicts."""
    trees = [run.samples[name] for run in runs]
    is_mixed = len(set(map(jax.tree.structure, trees))) > 1
    return list(map(in_plain_containers, trees)) if is_mixed else trees


def _rows(runs: Sequence[Run], order: np.ndarray, is_used: list[bool]) -> np.ndarray:
    """From the runs' samples, end to end, to those of the merged run."""
    dead, drawn, best, dropped = range(4)

    def kinds_of(run: Run, is_used: bool) -> np.ndarray:
        counts = [len(run.record), len(run.draws), len(run.search.best) if run.search else 0]
        return np.repeat([dead, drawn if is_used else dropped, best], counts)

    kinds = np.concatenate(list(map(kinds_of, runs, is_used)))
    rows = np.argsort(kinds, kind="stable")[: np.sum(kinds != dropped)]
    return np.append(rows[order], rows[len(order) :])


def _pool_searches(searches: list[Search]) -> Search | None:
    if not searches:
        return None
    climbs = ("best", "best_log_likelihood", "origin", "origin_height")
    return Search(
        starts=sum(each.starts for each in searches),
        found=max(each.found for each in searches),
        smallest_basin=1 - math.exp(1 / sum(1 / _log_missed(each) for each in searches)),
        has_too_many=any(each.has_too_many for each in searches),
        **{name: np.concatenate([getattr(each, name) for each in searches]) for name in climbs},
    )


def _log_missed(search: Search) -> float:
    """ln of the chance that one climb misses its smallest basin. The climbs add, as its inverse."""
    return math.log1p(-min(search.smallest_basin, 1 - 1e-16))


def _shares(runs: Sequence[Run], is_used: list[bool]) -> np.ndarray:
    """Of the measurements, by their inverse variances."""
    errors = [
        run.used.log_z_err if run.used and used else np.inf
        for run, used in zip(runs, is_used, strict=True)
    ]
    precisions = np.maximum(errors, 1e-12) ** -2.0
    return precisions / precisions.sum()


def _pool(runs: Sequence[Run], is_used: list[bool], order: np.ndarray) -> Measurement | None:
    """The mean of those that are used, or else one that tells why none is."""
    if not any(is_used):
        unused = [run.measurement for run in runs if run.measurement and not run.used]
        return max(unused, key=lambda each: each.is_disputed, default=None)
    every_share = _shares(runs, is_used)
    used = [run.used for run, share in zip(runs, every_share, strict=True) if run.used and share]
    shares = every_share[every_share > 0]
    log_z = float(shares @ [each.log_z for each in used])
    names = dict.fromkeys(name for each in used for name in each.errors)
    errors = {k: math.hypot(*shares * [each.errors.get(k, 0) for each in used]) for k in names}
    figures: dict = {"fallback": None}
    for name, pooled in _POOLED_FIGURES.items():
        if values := [each.figures[name] for each in used if name in each.figures]:
            figures[name] = pooled(values)
    first_sets = np.cumsum([0, *(each.draws.thread.max(initial=0) + 1 for each in used)])
    draws = [
        dataclasses.replace(each.draws, thread=each.draws.thread + np.int32(first))
        for each, first in zip(used, first_sets, strict=False)
    ]
    dead = [
        share * (run.used.dead_weights if run.used else run.record.weights)
        for run, share in zip(runs, every_share, strict=True)
    ]
    log_weights = [
        each.log_weights + np.log(share) for each, share in zip(used, shares, strict=True)
    ]
    return Measurement(
        log_z=log_z,
        errors=errors,
        figures=figures,
        draws=Record.end_to_end(draws),
        log_weights=np.concatenate(log_weights),
        dead_weights=np.concatenate(dead)[order],
        nested=(log_z, math.hypot(*errors.values())) if any(each.nested for each in used) else None,
    )


def _with_peaks(merged: Run, runs: Sequence[Run], is_used: list[bool], rows: np.ndarray) -> Run:
    """Peaks that several runs have found become one."""
    shares, labels, owners, count = _shares(runs, is_used), [], [], 0
    for run, share in zip(runs, shares, strict=True):
        owners.append(np.full(len(run.position), -1))
        if run.peaks and share:
            own = run.peaks.owner
            owners[-1][: len(own)] = np.where(own < 0, -1, own + count)
            labels.append((*run.peaks[1:], np.full(len(run.peaks.summit), share)))
            count += len(run.peaks.summit)
    *columns, share = map(np.concatenate, zip(*labels, strict=True))
    owner = np.concatenate(owners)[rows][: len(merged.record) + len(merged.draws)]
    peaks = PeakLabels(owner, *columns)
    first = peaks.first_twins(merged.space, merged.position)
    peaks = peaks.relabelled(first)
    # A mode that some run has left unlabelled must be told apart by the samples, unless it is
    # faint. Then that run has none there, so the runs that do share all of its weight.
    in_all = np.bincount(first, share * peaks.is_apart, count)
    is_faint = peaks.is_faint & peaks.is_apart
    peaks = peaks._replace(is_apart=is_faint | (in_all > 1 - 1e-9))
    log_gains = np.append(-np.log(np.where(is_faint & (in_all > 0), in_all, 1)), 0)
    assert merged.measurement
    log_weights = merged.measurement.log_weights + log_gains[peaks.owner[len(merged.record) :]]
    measurement = dataclasses.replace(merged.measurement, log_weights=log_weights)
    return dataclasses.replace(merged, measurement=measurement, peaks=peaks)
