"""Whether a run can be trusted, and what to change if not."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._measure import borders, checks, errors, insertion
from .._plan import easy_steps
from .._status import Status
from .._tree import Settings
from .run import Run

# In a funnel the fitted density wastes most of its draws. Its neck needs this many steps, or live
# points, for each dimension.
_FUNNEL_EFFICIENCY, _FUNNEL_SWEEPS, _FUNNEL_LIVE = 1 / 3, 8, 100
# Refinement is less efficient than this on a posterior that a light descent can't follow. More is
# asked of it if the search went no deeper than `_SHALLOW`, so that nothing else guards the modes:
# a fit with a planet to spare draws at 7%, and has lost a quarter of its evidence.
_RUGGED, _RUGGED_IF_SHALLOW, _SHALLOW = 0.01, 0.15, 5e-3
# Once a peak is lost the rest may be fitted well, but the chains there are still this many times
# an easy problem's. Two tones in a costly likelihood lose a tenth of their evidence so.
_LONG_CHAINS = 2
_FAIR_ERROR = 0.05  # beyond this, a light run is made again in full
_COVERED = 0.95  # with this share of the posterior, refinement stands without the chains' mixing


class Doubt(NamedTuple):
    message: str
    is_grave: bool = True  # the evidence should not be used


def measure(run: Run) -> Settings:
    """The figures behind the warnings."""
    record, history = run.record, run.history
    last_row = np.searchsorted(np.cumsum(record.weights), 1 - checks.RELEVANT_MASS)
    last_level = record.log_likelihood[min(int(last_row), len(record) - 1)]
    relevant = history["contour"] <= last_level
    scores = np.zeros(0) if "walkers" in run.settings else insertion.insertions(record).score
    whole, window = insertion.u_test(scores)
    figures: Settings = {
        "ending": run.ending.name.lower(),
        "method": "diffusive" if "walkers" in run.settings else "nested",
        "kernel": run.settings["kernel"],
        "num_live": run.settings["num_live"],
        "plan": dict(run.settings["plan"]),
        "iterations": len(relevant),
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
    figures["refinement"] = run.refinement.figures if run.refinement else None
    if run.anneals:
        figures["corrected"] = run.is_corrected
    depth = {"starts": 0, "found": 0, "smallest_basin": 1.0}
    figures["search"] = {name: getattr(run.search, name, none) for name, none in depth.items()}
    return figures


def doubts(run: Run, figures: Settings) -> list[Doubt]:
    found = [Doubt(run.ending.message)] * (run.ending != Status.CONVERGED)
    is_disputed = bool(run.refinement and run.refinement.is_disputed)
    faults = checks.faults(figures, is_disputed)
    # A light descent need only show refinement where the posterior is.
    is_light = "stands_for" in run.settings or run.anneals
    is_replaced = _is_outweighed(run) or (is_light and _is_covered(figures))
    if is_replaced or "walkers" in run.settings:  # walkers have a test of their own
        del faults[Status.SHORT_CHAINS], faults[Status.INSERTION_ORDER]
    for fault, holds in ({Status.ROUNDING: checks.is_rounded(*run.rounding)} | faults).items():
        if holds:
            found.append(Doubt(f"{_details(fault, run, figures)} {fault.message}"))
        elif (
            fault == Status.COARSE_LIKELIHOOD
            and figures["log_likelihood_step"] > checks.COARSE_STEP
        ):
            found.append(Doubt(f"{_details(fault, run, figures)} {fault.message}", is_grave=False))
    found += [*_funnel(run, figures), *_rugged(run, figures), *_invalid_points(run)]
    found += map(Doubt, run.faults)
    return found + [Doubt(note, is_grave=False) for note in run.notes]


def faults_of(run: Run) -> list[str]:
    """The warnings that leave it unconverged."""
    return [doubt.message for doubt in doubts(run, measure(run)) if doubt.is_grave]


def needs_more_points(run: Run) -> bool:
    """Whether a descent with more live points and longer chains might mend a doubtful run."""
    if _presses_on_nan(run):
        return False
    if run.anneals:
        # No other kernel does better in a funnel's neck, and it might not say so.
        is_funnel = run.refinement and run.refinement.figures["unseen"]
        return not is_funnel and run.ending in (Status.UNSETTLED_CHAINS, Status.MORE_MODES)
    if run.ending not in (Status.CONVERGED, Status.DISAGREEMENT, Status.UNMEASURED_MODE):
        return False
    figures = measure(run)
    if checks.is_rounded(*run.rounding) or checks.faults(figures, False)[Status.COARSE_LIKELIHOOD]:
        return False
    return run.estimate[1] > _FAIR_ERROR or bool(faults_of(run))


def _is_outweighed(run: Run) -> bool:
    """Whether found peaks hold nearly all of the evidence, and end where they are claimed.

    What the peaks leave of the live points can't tell: stuck chains sit on one piece of a ridge.
    """
    if not run.found:
        return False
    log_z = run.sampled_log_z
    beyond = run.found.cut[run.found.draws.thread] @ np.exp(run.found.log_terms - log_z)
    return math.exp(min(run.record.log_z - log_z, 0)) + beyond < checks.LEAST_BEARING


def _is_covered(figures: Settings) -> bool:
    refined = figures["refinement"]
    return bool(refined and not refined["fallback"] and refined["covered"] > _COVERED)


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
    assert run.refinement
    before, after = run.rest(is_refined=False)[0], run.refinement.log_z
    return f"ln Z is {before:.2f} before refinement, and {after:.2f} after."


def _funnel(run: Run, figures: Settings) -> Iterator[Doubt]:
    """Short chains mix in a funnel's mouth, which hides that they lag in its neck."""
    refined, steps = figures["refinement"], _FUNNEL_SWEEPS * run.space.dim
    is_thin = (
        figures["num_live"] < _FUNNEL_LIVE * run.space.dim and figures["num_steps"] <= steps / 2
    )
    if not (refined and is_thin) or _is_covered(figures) or run.found or "walkers" in run.settings:
        return
    efficiency = refined["covered"] * refined["ess"] / refined["num_draws"]
    if checks.has_neck(run.record, run.space.dim) and efficiency < _FUNNEL_EFFICIENCY:
        yield Doubt(
            "The posterior looks like a funnel, whose neck such short chains miss, so the "
            f"evidence may be too low. Set `num_steps={steps}`, or reparametrise."
        )


def _rugged(run: Run, figures: Settings) -> Iterator[Doubt]:
    """A faint signal of unknown period hides among many like peaks, where no search finds it."""
    if not (run.refinement and "stands_for" in run.settings) or run.anneals:
        return
    refined, share = run.refinement.figures, math.exp(run.rest()[0] - run.sampled_log_z)
    is_shallow = figures["search"]["smallest_basin"] > _SHALLOW
    least, full = _RUGGED_IF_SHALLOW if is_shallow else _RUGGED, run.settings["stands_for"]
    if refined["ess"] < least * share**2 * refined["num_draws"]:
        yield Doubt(
            "The posterior is too rugged for a light descent, which may have lost modes that "
            f"matter. Raise the budget, or set `num_live={full}`."
        )
    elif is_shallow and run.search and _has_long_chains(run):
        # Most such runs are right. One that saves calls is not made again unasked.
        yield Doubt(
            "The posterior has several peaks or a curved valley, and the search was shallow, so a "
            f"light descent may have lost a mode. Check the evidence with `num_live={full}`.",
            is_grave=figures["kernel"] == "auto",
        )


def _has_long_chains(run: Run) -> bool:
    """On average over the posterior."""
    contours, steps = run.history["contour"], run.history["num_steps"]
    if not len(steps):
        return False
    mean = np.interp(run.record.log_likelihood, contours, steps) @ run.record.weights
    return bool(mean > _LONG_CHAINS * easy_steps(run.space.dim))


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
