"""Pooling runs. Their records simply join, since live counts follow from births and deaths."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from .._measure.bridge import DISAGREEMENT
from .._measure.refine import Refinement
from .._record import Record
from .run import Run


def merge_runs(runs: Sequence[Run]) -> Run:
    _check(runs)
    first = runs[0]
    offsets = np.cumsum([0] + [run.record.thread.max() + 1 for run in runs])
    records = [
        dataclasses.replace(run.record, thread=run.record.thread + offset)
        for run, offset in zip(runs, offsets, strict=False)
    ]
    order = np.argsort(np.concatenate([r.log_likelihood for r in records]), kind="stable")
    samples = {
        name: jax.tree.map(lambda *x: np.concatenate(x)[order], *(r.samples[name] for r in runs))
        for name in first.samples
        if all(name in run.samples for run in runs)
    }
    jacobians = [run.log_jacobian for run in runs if run.log_jacobian is not None]
    return dataclasses.replace(
        first,
        record=Record.join(records),
        settings=first.settings | {"num_live": sum(run.settings["num_live"] for run in runs)},
        history={k: np.concatenate([run.history[k] for run in runs]) for k in first.history},
        ending=max(run.ending for run in runs),
        nan_point=max(run.nan_point for run in runs),
        samples=samples,
        log_jacobian=np.concatenate(jacobians)[order] if len(jacobians) == len(runs) else None,
        rounding=max(run.rounding for run in runs),
        refinement=_pool([run.refinement for run in runs if run.refinement]),
        branches=tuple(branch for run in runs for branch in run.branches),
        notes=tuple(
            dict.fromkeys([*(note for run in runs for note in run.notes), *_scatter(runs)])
        ),
        num_calls=sum(run.num_calls for run in runs),
        num_gradients=sum(run.num_gradients for run in runs),
        num_nans=sum(run.num_nans for run in runs),
    )


def _check(runs: Sequence[Run]) -> None:
    if not runs:
        raise ValueError("results is empty: there is nothing to merge.")
    for index, run in enumerate(runs):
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
        f"{log_z[high]:.2f}, so some may have missed a mode. Raise `num_live`."
    ]


def _pool(refinements: list[Refinement]) -> Refinement | None:
    """The inverse-variance mean of those that were used. A disagreement is never pooled away."""
    used = [each for each in refinements if each.is_used]
    disputed = [each for each in refinements if each.is_disputed]
    if disputed or not used:
        return next(iter(disputed + refinements), None)
    precision = np.array([each.log_z_err for each in used]) ** -2.0
    shares = precision / precision.sum()
    figures = {name: sum(each.figures[name] for each in used) for name in ("num_draws", "ess")}
    figures |= {
        name: max((e.figures[name] for e in used), key=abs) for name in ("pareto_k", "tension")
    }
    return Refinement(
        float(shares @ [each.log_z for each in used]),
        float(precision.sum() ** -0.5),
        figures | {"fallback": None, "covered": min(each.figures["covered"] for each in used)},
        np.concatenate([each.position for each in used]),
        np.concatenate([share * each.weights for share, each in zip(shares, used, strict=True)]),
    )
