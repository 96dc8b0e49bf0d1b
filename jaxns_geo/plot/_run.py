"""The course of a run against the prior mass that was left."""

import numpy as np

from .._core.record import Record
from .._nested.insertion import insertions, u_test
from .._result.modes import Mode
from . import _inputs, _style
from ._inputs import Results
from ._types import Axes, Figure

_SIZE = (7.6, 5.0)
_MASS_BINS, _RANK_BINS = 120, 20


def run(results: Results, *, fig: Figure | None = None) -> Figure:
    """The likelihood, the posterior mass and the live count against ln X, and the insertion ranks.

    In a sound run the mass has fallen to nothing by the end, and the ranks are uniform.

    Args:
        results: a result or a mode, or a list or dict of them to overlay. For a mode, the mass is
            its own, and the rest is that of its run.
        fig: an empty figure or subfigure to draw in.

    Returns:
        The figure.

    Raises:
        TypeError: unless it is given results.

    Example:
        >>> figure = jg.plot.run(result)
    """
    named = _inputs.labelled(results)
    for result in named.values():
        result._run.require_record("this plot")
    fig = _style.figure(fig, _SIZE, layout="constrained")
    grid = fig.add_gridspec(3, 2, width_ratios=(2, 1))
    likelihood = fig.add_subplot(grid[0, 0])
    mass, live = (fig.add_subplot(grid[row, 0], sharex=likelihood) for row in (1, 2))
    ranks = fig.add_subplot(grid[:, 1])
    scores = []
    for index, result in enumerate(named.values()):
        record, colour = result._run.record, _style.colour(index)
        log_volume = np.concatenate([[0], record.log_volume])
        height = np.exp(np.concatenate([record.log_height[:1], record.log_height]))
        likelihood.plot(log_volume, height, color=colour, lw=1.4, drawstyle="steps-pre")
        edges = np.linspace(log_volume[-1], 0, _MASS_BINS + 1)
        above = np.interp(-edges, -log_volume, np.concatenate([[0], np.cumsum(_masses(result))]))
        centres, density = (edges[1:] + edges[:-1]) / 2, -np.diff(above) / np.diff(edges)
        mass.plot(centres, density, color=colour, lw=1.4)
        mass.fill_between(centres, density, color=colour, alpha=0.15, lw=0)
        live.plot(record.log_volume, record.num_live, color=colour, lw=1)
        scores.append(_ranks(ranks, record, colour))
    titles = (r"$L / L_\mathrm{max}$", r"posterior mass per $\ln X$", "live points")
    for ax, title in zip((likelihood, mass, live), titles, strict=True):
        ax.set_ylabel(title, fontsize=_style.FONT - 1)
        ax.set_ylim(bottom=0)
        ax.tick_params(labelbottom=ax is live)
    live.set_xlim(0, min(result._run.record.log_volume[-1] for result in named.values()))
    live.set_xlabel(r"$\ln X$", fontsize=_style.FONT)
    ranks.axvline(1, color=_style.INK, lw=0.7, ls=(0, (4, 2)))
    ranks.set(ylim=(0, 1), xlim=(0, max(2, ranks.get_xlim()[1])))
    ranks.set_ylabel("insertion rank", fontsize=_style.FONT)
    ranks.set_xlabel("density", fontsize=_style.FONT)
    ranks.set_title(_style.minus("U test: z = " + ", ".join(scores)), fontsize=_style.FONT - 1)
    for ax in (likelihood, mass, live, ranks):
        ax.tick_params(direction="in", length=3, labelsize=_style.SMALL_FONT)
    fig.align_ylabels([likelihood, mass, live])
    _style.legend(likelihood, list(named), loc="best")
    return fig.figure


def _masses(result: _inputs.Fit) -> np.ndarray:
    """The posterior weight of each dead point that belongs to it."""
    record, posterior = result._run.record, result._run.posterior
    if not isinstance(result, Mode):
        return record.weights
    is_own = np.zeros(len(posterior.points), bool)
    is_own[result._rows] = True
    return record.weights * posterior.apart(is_own)[0]


def _ranks(ax: Axes, record: Record, colour: str) -> str:
    """Draw the ranks over the band that holds 95% of a sound run's bins. Returns the z score."""
    found = insertions(record)
    if not len(found.rank):
        return "none"
    density, edges = np.histogram(found.rank, _RANK_BINS, (0, 1), density=True)
    # The survivors are a sample too, about as large as the new points, which doubles the variance.
    error = np.sqrt(2 * (_RANK_BINS - 1) / len(found.rank))
    ax.axvspan(1 - 2 * error, 1 + 2 * error, color=colour, alpha=0.15, lw=0)
    ax.stairs(density, edges, orientation="horizontal", baseline=None, color=colour, lw=1.4)
    return f"{u_test(found.score)[0]:.1f}"
