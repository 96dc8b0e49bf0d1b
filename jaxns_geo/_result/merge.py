"""Pooling runs. Their records simply join, since live counts follow from births and deaths."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from .._measure.bridge import DISAGREEMENT
from .._measure.found import Found, Search
from .._measure.refinement import Refinement
from .._record import Record
from .diagnostics import faults_of
from .run import Run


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
    shares = np.array([run.settings["num_live"] for run in runs], float)
    found = _pool_found(runs, shares / shares.sum(), order)
    refinement = _pool(runs, shares / shares.sum() if found else None, order)
    rows = _rows(runs, order, bool(refinement and refinement.draws))
    samples = {
        name: jax.tree.map(lambda *x: np.concatenate(x)[rows], *(r.samples[name] for r in runs))
        for name in first.samples
        if all(name in run.samples for run in runs)
    }
    terms: dict = {}
    for name in ("log_jacobian", "log_shift"):
        columns = [getattr(run, name) for run in runs]
        terms[name] = None if any(x is None for x in columns) else np.concatenate(columns)[rows]
    worst = max(runs, key=lambda run: (run.pressure or (0,), run.nan_point))
    pressures = [run.pressure for run in runs if run.pressure]
    merged = dataclasses.replace(
        first,
        record=Record.join(records),
        settings=first.settings | {"num_live": sum(run.settings["num_live"] for run in runs)},
        history={k: np.concatenate([run.history[k] for run in runs]) for k in first.history},
        ending=max(run.ending for run in runs),
        nan_point=worst.nan_point,
        pressure=tuple(np.max(pressures, axis=0).tolist()) if pressures else None,
        samples=samples,
        **terms,
        rounding=max(run.rounding for run in runs),
        refinement=refinement,
        search=_pool_searches([run.search for run in runs if run.search]),
        found=found,
        branches=tuple(branch for run in runs for branch in run.branches),
        notes=tuple(dict.fromkeys(note for run in runs for note in run.notes)),
        faults=tuple(_scatter(runs)),
        num_calls=sum(run.num_calls for run in runs),
        num_gradients=sum(run.num_gradients for run in runs),
        num_nans=sum(run.num_nans for run in runs),
    )
    shown, faults = faults_of(merged), list(merged.faults)
    for index, run in enumerate(runs):
        faults += [f"Of result {index}: {each}" for each in faults_of(run) if each not in shown]
    return dataclasses.replace(merged, faults=tuple(faults))


def _check(runs: Sequence[Run]) -> None:
    if not runs:
        raise ValueError("results is empty: there is nothing to merge.")
    for index, run in enumerate(runs):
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


def _rows(runs: Sequence[Run], order: np.ndarray, has_draws: bool) -> np.ndarray:
    """From the runs' samples, end to end, to those of the merged run."""

    def kinds_of(run: Run) -> np.ndarray:
        parts = run.record, run.found and run.found.draws, run.refinement and run.refinement.draws
        sizes = [len(part or ()) for part in parts]
        return np.repeat(range(4), [*sizes, len(run.position) - sum(sizes)])

    kinds = np.concatenate([kinds_of(run) for run in runs])
    rows = np.argsort(kinds, kind="stable")
    rows = rows[(kinds[rows] != 2) | has_draws]
    return np.append(rows[order], rows[len(order) :])


def _pool_searches(searches: list[Search]) -> Search | None:
    if not searches:
        return None
    starts, found, basins, *climbs = zip(*(vars(each).values() for each in searches), strict=True)
    return Search(
        sum(starts), max(found), 1 / sum(1 / b for b in basins), *map(np.concatenate, climbs)
    )


def _pool_found(runs: Sequence[Run], shares: np.ndarray, order: np.ndarray) -> Found | None:
    """Each run's draws count for its share, as its dead points do."""
    parts = [(run.found, share) for run, share in zip(runs, shares, strict=True) if run.found]
    if not parts:
        return None
    each = [vars(found) | found.draws.columns() for found, _ in parts]
    joined = {k: np.concatenate([e[k] for e in each]) for k in each[0] if k != "draws"}
    counts = [len(found.summit) for found, _ in parts]
    joined["thread"] += np.repeat(np.cumsum(counts) - counts, [len(f.draws) for f, _ in parts])
    kept = [run.found.kept if run.found else np.ones(len(run.record)) for run in runs]
    draws = Record(**{name: joined.pop(name) for name in parts[0][0].draws.columns()})
    found = Found(draws, **joined | {"kept": np.concatenate(kept)[order]})
    # No dead point stands for a faint mode, so the runs that have it share all of its weight.
    share, first = (
        np.repeat([share for _, share in parts], counts),
        found.first_twins(runs[0].space),
    )
    share = np.where(found.is_faint, share / np.bincount(first, share)[first], share)
    return dataclasses.replace(found, log_terms=found.log_terms + np.log(share)[draws.thread])


def _pool(runs: Sequence[Run], shares: np.ndarray | None, order: np.ndarray) -> Refinement | None:
    """The inverse-variance mean of those that were used. A disagreement is never pooled away.

    Beside found peaks the runs refine different remainders, which are averaged in the `shares`.
    """
    refinements = [run.refinement for run in runs if run.refinement]
    used = [each for each in refinements if each.is_used]
    disputed = [each for each in refinements if each.is_disputed]
    if disputed or not used:
        return next(iter(disputed + refinements), None)
    owns = [run.refinement if run.refinement in used else None for run in runs]
    if shares is not None and all(each.draws for each in used):
        used = [own or _unrefined(run, used[0]) for own, run in zip(owns, runs, strict=True)]
        owns = [*used]
    log_z, error = np.transpose([(each.log_z, each.log_z_err) for each in used])
    if shares is None:
        shares = error**-2.0 / (error**-2.0).sum()
        mean = shares @ log_z
    elif len(used) == len(runs):
        mean = np.logaddexp.reduce(log_z + np.log(shares))
        shares = shares * np.exp(log_z - mean)
    else:
        return None
    figures = {name: sum(each.figures[name] for each in used) for name in ("num_draws", "ess")}
    figures |= {
        name: max((e.figures[name] for e in used), key=abs) for name in ("pareto_k", "tension")
    }
    figures["unseen"] = max(each.figures.get("unseen", 0.0) for each in used)
    figures |= {"fallback": None, "covered": min(each.figures["covered"] for each in used)}
    pooled = Refinement(
        float(mean),
        float(np.linalg.norm(shares * error)),
        figures,
        np.concatenate([each.position for each in used]),
        np.concatenate([share * each.weights for share, each in zip(shares, used, strict=True)]),
    )
    if any(each.sets is None for each in used):  # some are of format 1
        return pooled
    sets = [vars(each)["sets"] for each in used]
    firsts = np.cumsum([0, *(x.max(initial=0) + 1 for x in sets)], dtype=np.int32)
    given = dict(zip(used, shares, strict=True))
    dead = [
        given[own] * own.dead_weights if own else 0 * run.record.weights
        for own, run in zip(owns, runs, strict=True)
    ]
    return dataclasses.replace(
        pooled,
        log_likelihood=np.concatenate([vars(each)["log_likelihood"] for each in used]),
        log_prior=np.concatenate([vars(each)["log_prior"] for each in used]),
        sets=np.concatenate([x + first for x, first in zip(sets, firsts, strict=False)]),
        dead_weights=np.concatenate(dead)[order],
    )


def _unrefined(run: Run, like: Refinement) -> Refinement:
    """The nested estimate of what a run's found peaks leave, as a refinement with no draws."""
    weights = run.record.weights * (run.kept + 1e-12)
    names = "position", "weights", "log_likelihood", "log_prior", "sets"
    figures = like.figures | {"num_draws": 0, "ess": 0.0}
    empty = {name: getattr(like, name)[:0] for name in names}
    return Refinement(*run.rest(), figures, **empty, dead_weights=weights / weights.sum())
