"""Whether a run can be trusted, and what to change if not."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from . import errors, insertion
from .run import Run

# Insertion scores are standard normal. These limits flag about 1 sound run in 2,000.
_WHOLE_RUN_SCORE, _WINDOW_SCORE = 3.7, 4.7
# Memories averaged over the run. Runs spoilt with short chains go wrong beyond these.
MIXING_LIMITS = {"rank_memory": 0.45, "position_memory": 0.75, "unmoved": 0.3}
# The gap between neighbouring floats near the posterior's ln L, in nats.
_COARSE_STEP, USELESS_STEP = 0.004, 0.1
# Iterations with less of the posterior above their contour have no bearing on the result.
RELEVANT_MASS = 0.05
# A funnel: ln L varies this many times more than over a Gaussian posterior, and the fitted density
# wastes most of its draws. Chains that lean on such a fit need this many steps for each dimension.
_FUNNEL_VARIANCE, _FUNNEL_EFFICIENCY, _FUNNEL_SWEEPS = 4, 1 / 3, 8

_FLOAT64 = 'turn float64 on with jax.config.update("jax_enable_x64", True)'


class SamplingWarning(UserWarning):
    """A doubt about a run. The same text is kept in `result.warnings`."""


class Doubt(NamedTuple):
    message: str
    is_grave: bool = True  # the evidence should not be used


def measure(run: Run) -> dict[str, Any]:
    """The figures behind the warnings."""
    record, history = run.record, run.history
    last_row = np.searchsorted(np.cumsum(record.weights), 1 - RELEVANT_MASS)
    last_level = record.log_likelihood[min(int(last_row), len(record) - 1)]
    relevant = history["contour"] <= last_level
    whole, window = insertion.u_test(insertion.insertions(record).score)
    figures: dict[str, Any] = {
        "ending": run.ending,
        "kernel": run.settings["kernel"],
        "num_live": run.settings["num_live"],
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
    figures["num_nans"], figures["num_gradient_calls"] = run.num_nans, run.num_gradients
    figures["refinement"] = run.refinement.figures if run.refinement else None
    return figures


def doubts(run: Run, figures: dict[str, Any]) -> list[Doubt]:
    checks = (_ending, _mixing, _funnel, _insertion, _precision, _invalid_points, _agreement)
    found = [doubt for check in checks for doubt in check(run, figures)]
    return found + [Doubt(note, is_grave=False) for note in run.notes]


def _ending(run: Run, figures: dict[str, Any]) -> Iterator[Doubt]:
    finer = _FLOAT64 if run.problem.bits < 64 else "shift or rescale the parameters"
    resume = "With `checkpoint`, the run goes on from where it stopped."
    messages = {
        "max_calls": f"The run stopped at its budget of calls: raise `max_calls`. {resume}",
        "max_time": f"The run stopped at its budget of time: raise `max_time`. {resume}",
        "interrupted": "The run is unfinished. Start it again with the same `checkpoint`.",
        "unresolved": "The evidence keeps growing, down to the smallest distances that the "
        f"precision can resolve. Check that the likelihood is integrable; if it is, {finer}.",
        "iteration_limit": "The evidence keeps growing at the limit on iterations. Check that "
        "the likelihood is integrable; if it is, narrow the `prior` or use `repartition=True`.",
        "size_limit": "The record of the run reached the limit on its size. Lower `num_live`, "
        "or ask for a looser `target_error` or a lower `target_ess`.",
        "stalled": "The kernel's acceptance collapsed, so the run stopped early. "
        'Use `kernel="auto"`, or raise `num_live`.',
    }
    if run.ending in messages:
        yield Doubt(messages[run.ending])


def _mixing(run: Run, figures: dict[str, Any]) -> Iterator[Doubt]:
    if any(figures[name] > limit for name, limit in MIXING_LIMITS.items()):
        rank, position, unmoved = (figures[name] for name in MIXING_LIMITS)
        steps = figures["num_steps"]
        yield Doubt(
            f"The chains are too short: new points remember their starts (correlation {rank:.2f} "
            f"in likelihood rank and {position:.2f} in position; {unmoved:.0%} are duplicates). "
            f"Raise `num_steps` from {steps:.0f} to {5 * steps:.0f} or more, or change `kernel`."
        )


def _funnel(run: Run, figures: dict[str, Any]) -> Iterator[Doubt]:
    """Thrifty chains mix in a funnel's mouth, which hides that they lag in its neck."""
    refined, steps = figures["refinement"], _FUNNEL_SWEEPS * run.space.dim
    if figures["kernel"] != "mixture" or not refined or figures["num_steps"] > steps / 2:
        return
    matters = run.record.weights > 0
    variance = np.cov(
        run.record.log_likelihood[matters], aweights=run.record.weights[matters], ddof=0
    )
    efficiency = refined["covered"] * refined["ess"] / refined["num_draws"]
    if variance > _FUNNEL_VARIANCE * run.space.dim / 2 and efficiency < _FUNNEL_EFFICIENCY:
        yield Doubt(
            'The posterior looks like a funnel, whose neck the short chains of kernel="mixture" '
            f"miss, so the evidence may be too low. Set `num_steps={steps}`, or reparametrise."
        )


def _insertion(run: Run, figures: dict[str, Any]) -> Iterator[Doubt]:
    whole, window = figures["insertion_z"], figures["insertion_window_z"]
    if abs(whole) > _WHOLE_RUN_SCORE or abs(window) > _WINDOW_SCORE:
        score = max(whole, window, key=abs)
        yield Doubt(
            f"New points have {'higher' if score > 0 else 'lower'} likelihoods than fair draws "
            f"would (insertion-order test, z = {score:.1f}), so the evidence is biased. "
            "Raise `num_live` or `num_steps`, or change `kernel`."
        )


def _precision(run: Run, figures: dict[str, Any]) -> Iterator[Doubt]:
    step = figures["log_likelihood_step"]
    if step > _COARSE_STEP:
        cure = "Drop large constants from the log-likelihood"
        yield Doubt(
            f"In float{run.problem.bits}, the log-likelihood near the posterior moves in steps of "
            f"about {step:.2g}, which makes ties that aren't real. "
            + (f"{cure}, or {_FLOAT64}." if run.problem.bits < 64 else f"{cure}."),
            is_grave=step > USELESS_STEP,
        )


def _invalid_points(run: Run, figures: dict[str, Any]) -> Iterator[Doubt]:
    if run.num_nans:
        yield Doubt(
            f"The log-likelihood was NaN at {run.num_nans:,} points, such as {run.nan_point}. "
            "They count as -inf; if that is meant, return -inf there or narrow the `prior`.",
            is_grave=False,
        )


def _agreement(run: Run, figures: dict[str, Any]) -> Iterator[Doubt]:
    if run.refinement and run.refinement.is_disputed:
        yield Doubt(
            f"Importance sampling gives ln Z = {run.refinement.log_z:.2f}, too far from nested "
            f"sampling's {run.record.log_z:.2f}. Raise `num_live` or `num_steps`, and check that "
            "any Custom prior is normalised."
        )
