"""Whether a run can be trusted, and what to change if not."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._core.status import Status
from .._core.tree import Settings
from .._evidence import borders
from .._nested import checks, errors, insertion
from .run import Run

# In a funnel the fitted density wastes most of its draws. Its neck needs this many steps, or live
# points, for each dimension.
_FUNNEL_EFFICIENCY, _FUNNEL_SWEEPS, _FUNNEL_LIVE = 1 / 3, 8, 100
_COVERED = 0.95  # with this share of the posterior, the draws stand without the chains' mixing


class Doubt(NamedTuple):
    message: str
    is_grave: bool = True  # the evidence should not be used
    status: Status | None = None  # its kind


def measure(run: Run) -> Settings:
    """The figures behind the warnings."""
    record, latest = run.record, run.latest
    history = {name: x[latest["first_iteration"] :] for name, x in run.history.items()}
    last_row = np.searchsorted(np.cumsum(record.weights), 1 - checks.RELEVANT_MASS)
    last_level = record.log_likelihood[min(int(last_row), len(record) - 1)]
    relevant = history["contour"] <= last_level
    scores = np.zeros(0) if run.is_diffusive else insertion.scores_of(record)
    whole, window = insertion.u_test(scores)
    figures: Settings = {
        "ending": run.ending.name.lower(),
        "method": "diffusive" if run.is_diffusive else "nested",
        "kernel": latest["kernel"],
        "num_live": latest["num_live"],
        "plan": dict(latest["plan"]),
        "iterations": len(relevant),
        "error": run.errors,
        "insertion_z": whole,
        "insertion_window_z": window,
    }
    for name in ("num_steps", "acceptance", "position_memory", "rank_memory", "unmoved"):
        figures[name] = float(history[name][relevant].mean()) if relevant.any() else 0.0
    for name, error in errors.log_z_errors(record).items():
        figures[f"log_z_err_{name}"] = error
    figures["log_likelihood_step"] = abs(last_level) * float(
        np.finfo(f"f{run.problem.bits // 8}").eps
    )
    figures["rounding_shift"], figures["rounding_spread"] = run.rounding
    figures["num_nans"], figures["num_gradient_calls"] = run.num_nans, run.num_gradients
    figures["nan_pressure"], figures["ruled_out_pressure"] = run.pressure or (0.0, 0.0)
    figures["refinement"] = run.measurement.figures if run.measurement else None
    figures["symmetries"] = [dict(each.axes) for each in run.sets if not each.is_declared]
    figures["corrected"] = run.is_corrected
    depth = {"starts": 0, "found": 0, "smallest_basin": 1.0}
    figures["search"] = {name: getattr(run.search, name, none) for name, none in depth.items()}
    return figures | (run.thinned["figures"] if run.thinned else {})


def doubts(run: Run, figures: Settings) -> list[Doubt]:
    found = [Doubt(run.ending.message, status=run.ending)] * (run.ending != Status.CONVERGED)
    found += [] if run.thinned else _measured_doubts(run, figures)  # thinning wrote them down
    found += map(Doubt, run.faults)
    notes = dict.fromkeys((*run.notes, *(() if run.thinned else run.derived_warnings)))
    return found + [Doubt(note, is_grave=False) for note in notes]


def _measured_doubts(run: Run, figures: Settings) -> list[Doubt]:
    found = []
    is_disputed = bool(run.measurement and run.measurement.is_disputed)
    faults = checks.faults(figures, is_disputed)
    is_replaced = _is_outweighed(run) or (run.is_light and _is_covered(run))
    if is_replaced or run.is_diffusive:  # walkers have a test of their own
        del faults[Status.SHORT_CHAINS], faults[Status.INSERTION_ORDER]
    is_coarse = figures["log_likelihood_step"] > checks.COARSE_STEP
    for fault, holds in ({Status.ROUNDING: checks.is_rounded(*run.rounding)} | faults).items():
        if holds or (fault == Status.COARSE_LIKELIHOOD and is_coarse):
            found.append(
                Doubt(f"{_details(fault, run, figures)} {fault.message}", bool(holds), fault)
            )
    return [*found, *_funnel(run, figures), *_invalid_points(run)]


def grave_doubts(run: Run) -> list[Doubt]:
    """Those that leave it unconverged."""
    return [doubt for doubt in doubts(run, measure(run)) if doubt.is_grave]


def _is_outweighed(run: Run) -> bool:
    """Whether peaks that the live points lost hold nearly all of the evidence."""
    has_lost = bool(run.used and run.used.nested)
    return has_lost and run.record.log_z - run.sampled_log_z < math.log(checks.LEAST_BEARING)


def _is_covered(run: Run) -> bool:
    return bool(run.used and 1 - run.used.dead_weights.sum() > _COVERED)


def _details(fault: Status, run: Run, figures: Settings) -> str:
    if fault == Status.SHORT_CHAINS:
        rank, position, unmoved = (figures[name] for name in checks.MIXING_LIMITS)
        return (
            f"Chains of {figures['num_steps']:.0f} steps leave correlations of {rank:.2f} in "
            f"likelihood rank and {position:.2f} in position, and {unmoved:.0%} duplicates; try "
            f"{5 * figures['num_steps']:.0f} steps."
        )
    if fault == Status.INSERTION_ORDER:
        score = max(figures["insertion_z"], figures["insertion_window_z"], key=abs)
        side = "higher" if score > 0 else "lower"
        return f"The insertion-order test finds {side} likelihoods than chance (z = {score:.1f})."
    if fault == Status.COARSE_LIKELIHOOD:
        return (
            f"In float{run.problem.bits}, the log-likelihood near the posterior moves in steps of "
            f"about {figures['log_likelihood_step']:.2g}."
        )
    if fault == Status.ROUNDING:
        if run.rounding[0] == np.inf:
            return "Some integers have wrapped, or the last bit decides what is valid."
        return "Rounding moves ln Z by about {:.2g}, and ln L by ± {:.2g}.".format(*run.rounding)
    assert run.measurement
    return (
        f"ln Z is {run.record.log_z:.2f} before refinement, and {run.measurement.log_z:.2f} after."
    )


def _funnel(run: Run, figures: Settings) -> Iterator[Doubt]:
    """Short chains mix in a funnel's mouth, which hides that they lag in its neck."""
    refined, steps = figures["refinement"], _FUNNEL_SWEEPS * run.space.dim
    is_thin = (
        figures["num_live"] < _FUNNEL_LIVE * run.space.dim and figures["num_steps"] <= steps / 2
    )
    if not (is_thin and "covered" in (refined or ())) or _is_covered(run) or run.is_diffusive:
        return
    efficiency = refined["covered"] * refined["ess"] / refined["num_draws"]
    if checks.has_neck(run.record, run.space.dim) and efficiency < _FUNNEL_EFFICIENCY:
        yield Doubt(
            "The posterior looks like a funnel, whose neck such short chains miss, so the "
            f"evidence may be too low. Set `num_steps={steps}`, or reparametrise.",
            status=Status.SHORT_CHAINS,
        )


def _presses_on_nan(run: Run) -> bool:
    return bool(run.pressure and run.pressure[0] > borders.PRESSING)


def _invalid_points(run: Run) -> Iterator[Doubt]:
    is_grave = _presses_on_nan(run)
    if re.search(r"\bnan\b(?!')", run.nan_point):
        yield Doubt(
            f"The prior gave NaN at up to {run.num_nans:,} points, such as {run.nan_point}, which "
            "the evidence leaves out. Check its functions. A SciPy distribution does so where its "
            "far quantiles fail: use a prior that is nearer the data, or one of ours.",
            is_grave,
        )
    elif is_grave:
        yield Doubt(f"{Status.NAN_AT_POSTERIOR.message} It fails at {run.nan_point}.")
    elif run.num_nans:
        seen = f"The log-likelihood was NaN at {run.num_nans:,} points, such as {run.nan_point}."
        yield Doubt(seen + " The posterior is clear of them." * bool(run.pressure), is_grave=False)
