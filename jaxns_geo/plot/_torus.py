"""Two angles on the torus, cut open into a square."""

from collections.abc import Mapping, Sequence

from .._core.tree import PyTree
from .._result.entries import Entry, Labels, Names
from . import _inputs, _smooth, _style
from ._inputs import Layer, Results
from ._scale import scale_of
from ._types import Axes, Figure

_SIZE = (4.4, 4.3)
_CELLS = 256


def torus(
    results: Results,
    names: Names = None,
    *,
    truths: Mapping[str, PyTree] | None = None,
    labels: Labels = None,
    levels: Sequence[float] = _style.LEVELS,
    ax: Axes | None = None,
) -> Figure:
    """Credible regions of two angles, over a whole period of each. Opposite edges are joined.

    Args:
        results: a result or a mode, or a list or dict of them to overlay.
        names: the two angles, or an array of two. By default, the first two.
        truths, labels, levels: as in `corner`.
        ax: the axes to draw in.

    Returns:
        The figure.

    Raises:
        ValueError: if `names` doesn't choose two angles.

    Example:
        >>> fit = jg.sample(lambda p: jnp.cos(p["angles"]).sum(), {"angles": jg.Torus(2)}, key=0)
        >>> figure = jg.plot.torus(fit)
    """
    layers, shares = _inputs.layers_of(results), _inputs.checked_levels(levels)
    _inputs.check_labels(labels, results, layers)
    entries = angles(layers)
    chosen = _inputs.choose(entries, names, "angle")[: 2 if names is None else None]
    if len(chosen) != 2:
        raise ValueError(f"torus needs two angles, not {chosen}. corner shows any number.")
    true = {k: entry.values for k, entry in _inputs.true_entries(truths, results, layers).items()}
    scales = {name: scale_of(name, layers, true.get(name), whole=True) for name in chosen}
    across, up = scales.values()
    ax = _style.axes(ax, _SIZE)
    for index, layer in enumerate(layers):
        if scales.keys() <= layer.entries.keys():
            _style.plane(ax, across, up, *_smooth.pair(layer, scales, shares, _CELLS), index)
    if scales.keys() <= true.keys():
        _style.mark(ax, *(scale.place(true[name]) for name, scale in scales.items()))
    for axis, (name, scale) in zip((ax.xaxis, ax.yaxis), scales.items(), strict=True):
        _style.graduate(axis, scale, _style.label_of(entries[name], labels), most=6)
    # Arrows show which edges are glued together.
    arrows = {"color": _style.INK, "ms": 5, "transform": ax.transAxes, "clip_on": False}
    ax.plot([0.5, 0.5], [0, 1], ">", **arrows)
    ax.plot([0, 0, 1, 1], [0.49, 0.51] * 2, "^", **arrows)
    ax.set(xlim=(across.low, across.high), ylim=(up.low, up.high), box_aspect=1, axisbelow=True)
    ax.grid(color=_style.FAINT, lw=0.4)
    ax.tick_params(length=0, pad=6, labelsize=_style.FONT - 1)
    _style.legend(ax, [layer.label for layer in layers], loc="best")
    return ax.figure.figure


def angles(layers: list[Layer]) -> dict[str, Entry]:
    return {
        k: entry for k, entry in _inputs.pooled(layers).items() if entry.domain.kind == "circle"
    }
