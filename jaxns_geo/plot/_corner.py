"""The corner plot: every marginal of one parameter and of two."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._core.tree import PyTree
from .._result.digits import Number
from .._result.entries import Entry, Labels, Names
from .._result.intervals import Estimate
from . import _inputs, _smooth, _style
from ._inputs import Layer, Results
from ._scale import Scale, scale_of
from ._types import Axes, Figure

_MOST_PARAMETERS = 20  # unless they are named; the panels grow as the square
_CURVE_CELLS, _PLANE_CELLS = 256, 96
_MOST_BARS = 60
_MARGINS = (1.0, 0.4)  # inches: left and bottom; right and top


def corner(
    results: Results,
    names: Names = None,
    *,
    truths: Mapping[str, PyTree] | None = None,
    labels: Labels = None,
    levels: Sequence[float] = _style.LEVELS,
    fig: Figure | None = None,
) -> Figure:
    """Marginal densities, and credible regions of each pair of parameters.

    An angle is centred on its mass. Directions and rotations appear as angles, in radians.

    Args:
        results: a result or a mode, or a list or dict of them to overlay.
        names: the parameters to show, such as `["x", "w[0]"]`. By default, the first 20.
        truths: values to mark, shaped like the likelihood's `params`.
        labels: a dict from name to axis label. Labels may hold mathematics; names never do.
        levels: the posterior mass within each contour.
        fig: an empty figure or subfigure to draw in.

    Returns:
        The figure.

    Raises:
        ValueError: if `names`, `truths` or `labels` has a name that the results lack.

    Example:
        >>> figure = jg.plot.corner(result, truths={"x": 0.0})
    """
    layers, shares = _inputs.layers_of(results), _inputs.checked_levels(levels)
    _inputs.check_labels(labels, results, layers)
    marked = _inputs.as_numbers(_inputs.true_entries(truths, results, layers))
    true = {name: entry.values for name, entry in marked.items()}
    layers = [layer._replace(entries=_inputs.as_numbers(layer.entries)) for layer in layers]
    entries = _inputs.pooled(layers)
    available = _inputs.choose(entries, names, "parameter")
    chosen = available[:_MOST_PARAMETERS] if names is None else available
    scales = {name: scale_of(name, layers, true.get(name)) for name in chosen}
    places = {name: scales[name].place(true[name]) for name in chosen if name in true}
    n = len(chosen)
    side = _side(n)
    fig = _style.figure(fig, (side, side if n > 1 else 0.8 * side))
    grid = _grid(fig, n)
    for row, up in enumerate(chosen):
        for column, across in enumerate(chosen[: row + 1]):
            ax = fig.add_subplot(grid[row, column])
            if row == column:
                _marginal(ax, layers, up, scales[up])
            else:
                _pair(ax, layers, {across: scales[across], up: scales[up]}, shares)
                named = _style.label_of(entries[up], labels) if column == 0 else None
                _style.graduate(ax.yaxis, scales[up], named)
                ax.set_ylim(scales[up].low, scales[up].high)
            named = _style.label_of(entries[across], labels) if row == n - 1 else None
            _style.graduate(ax.xaxis, scales[across], named, 4 if n > 1 else 6)
            ax.set_xlim(scales[across].low, scales[across].high)
            ax.tick_params(direction="in", length=3, labelsize=_style.SMALL_FONT)
            ax.tick_params("x", labelrotation=45 if n > 3 else 0)
            _mark(ax, places.get(across), None if row == column else places.get(up))
    fig.align_labels()
    _style.legend(fig, [layer.label for layer in layers], loc="upper right", borderaxespad=2.5)
    if n < len(available):
        note = f"The first {n} of {len(available)} parameters. Choose others with names=."
        fig.text(0.95, 0.85, note, ha="right", fontsize=2 * _style.FONT)
    return fig.figure


def _side(count: int) -> float:
    """In inches."""
    return sum(_MARGINS) + max(2.8, count * max(1.1, 1.8 - 0.1 * count))


def _grid(fig: Figure, n: int) -> Axes:
    # Margins are set by hand, because a layout engine takes long over hundreds of panels.
    width, height = fig.bbox.size / fig.dpi
    near, far = np.minimum(_MARGINS, 0.22 * min(width, height))
    return fig.add_gridspec(
        n,
        n,
        left=(near if n > 1 else far) / width,
        bottom=near / height,
        right=1 - far / width,
        top=1 - far / height,
        wspace=0.07,
        hspace=0.07,
    )


def _marginal(ax: Axes, layers: list[Layer], name: str, scale: Scale) -> None:
    for index, layer in enumerate(layers):
        if name not in layer.entries:
            continue
        values, colour = layer.entries[name].values, _style.colour(index)
        if scale.is_integer and scale.high - scale.low <= _MOST_BARS:
            edges = np.arange(scale.low, scale.high + 0.5)
            heights = np.histogram(values, edges, weights=layer.weights)[0]
            x, y = np.repeat(edges, 2)[1:-1], np.repeat(heights, 2)
        else:
            points = scale.fraction(values)[None]
            y = _smooth.density(points, layer.weights, [scale.wraps], _CURVE_CELLS)[0]
            x = scale.centres(_CURVE_CELLS)
        ax.plot(x, y, color=colour, lw=1.4)
        ax.fill_between(x, y, color=colour, alpha=0.15, lw=0)
        if len(layers) == 1 and not scale.is_integer:
            ax.set_title(
                _title(layer.entries[name], layer.weights, scale), size=_style.SMALL_FONT + 1
            )
    ax.set_ylim(0, 1.05 * ax.get_ylim()[1])
    ax.set_yticks([])


def _title(entry: Entry, weights: np.ndarray, scale: Scale) -> str:
    """The summary's median and interval, in the units of the axis."""
    estimate = np.array(Estimate.of(entry.values, weights, entry.domain))
    offset, power = scale.units
    placed = scale.place(estimate)
    if scale.period:  # an arc keeps its length, wherever the axis is cut
        placed = estimate + placed[0] - estimate[0]
    shown = (placed - offset) / 10.0**power
    return Number.of(Estimate(*shown)).latex() if np.isfinite(shown).all() else ""


def _pair(ax: Axes, layers: list[Layer], scales: dict[str, Scale], shares: list[float]) -> None:
    across, up = scales.values()
    for index, layer in enumerate(layers):
        if scales.keys() <= layer.entries.keys():
            _style.plane(ax, across, up, *_smooth.pair(layer, scales, shares, _PLANE_CELLS), index)


def _mark(ax: Axes, x: np.ndarray | None, y: np.ndarray | None) -> None:
    for line, place in ((ax.axvline, x), (ax.axhline, y)):
        if place is not None:
            line(place[0], color=_style.INK, lw=0.7, ls=(0, (4, 2)))
    if x is not None and y is not None:
        _style.mark(ax, x, y)
