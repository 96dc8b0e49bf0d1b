"""A direction's credible regions on an equal-area map."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._core.tree import PyTree
from . import _inputs, _maps, _style
from ._inputs import Entry, Layer, Results
from ._maps import Patch, Whole
from ._scale import emptiest, quantiles
from ._sky import Sky, unit
from ._style import Labels
from ._types import Axes, Figure

_ZOOM_CHORD = 0.9  # zoom in if nearly all of the mass is within this of its mean: 53°
_WIDEST_PATCH = 1.3  # its corners must stay short of the antipode, at 2


def sphere(
    results: Results,
    name: str | None = None,
    *,
    truths: Mapping[str, PyTree] | None = None,
    labels: Labels = None,
    levels: Sequence[float] = _style.LEVELS,
    zoom: bool | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Credible regions of a direction on an equal-area map, with their areas.

    Longitude runs from x towards y, and latitude is 90° on the z axis.

    Args:
        results: a result, or a list or dict of them to overlay.
        name: the direction, such as `"sky"` or `"axes[1]"`. By default, the first.
        truths, labels, levels: as in `corner`.
        zoom: True shows the neighbourhood of the peak, and False the whole sphere. By default it
            zooms in on a tight peak.
        ax: ordinary axes, with no projection, to draw in.

    Returns:
        The figure.

    Raises:
        ValueError: if `name` doesn't choose one direction.

    Example:
        >>> fit = jg.sample(lambda p: 5 * p["axis"][0], {"axis": jg.Sphere()}, key=0)
        >>> figure = jg.plot.sphere(fit)
    """
    layers, shares = _inputs.layers_of(results), _inputs.checked_levels(levels)
    chosen = _inputs.choose(directions(layers), name, "direction in three dimensions")
    if name is not None and len(chosen) > 1:
        raise ValueError(f"name must choose one direction, but {name!r} holds {chosen}.")
    if getattr(ax, "name", "rectilinear") != "rectilinear":
        raise ValueError("ax must be ordinary axes: sphere makes its own projection.")
    name = chosen[0]
    true = _inputs.true_entries(truths, results).get(name)
    marked = [] if true is None else [(unit(true.values), np.ones(1))]
    skies = {
        index: Sky(layer.entries[name].values, layer.weights)
        for index, layer in enumerate(layers)
        if name in layer.entries
    }
    whole, patch = _views([(sky.points, sky.weights) for sky in skies.values()] + marked)
    view = patch if (patch.half_width < 1.25 * _ZOOM_CHORD if zoom is None else zoom) else whole
    ax = _style.axes(ax, (6.6, 3.8) if view is whole else (4.6, 4.9))
    notes: list[list[str]] = [[] for _ in layers]
    for index, sky in skies.items():
        heights, areas = sky.regions(shares)
        _draw(ax, view, sky, heights, index)
        sizes = [f"{100 * p:g}%: {_area(a)} deg²" for p, a in zip(shares, areas, strict=True)]
        notes[index] = _note(layers[index].label, sizes[::-1])
    for point, _ in marked:
        _style.mark(ax, *view.project(point))
    view.frame(ax)
    if view is patch:
        _locate(ax, whole, patch)
    ax.set_title(_style.label_of(name, labels), fontsize=_style.FONT + 1)
    drop = 0.0 if view is whole else -0.1
    _style.legend(ax, notes, loc="upper center", bbox_to_anchor=(0.5, drop))
    return ax.figure.figure


def directions(layers: list[Layer]) -> dict[str, Entry]:
    entries = _inputs.pooled(layers).items()
    return {k: e for k, e in entries if e.domain.kind == "sphere" and e.values.shape[1] == 3}


def _views(samples: list[tuple[np.ndarray, np.ndarray]]) -> tuple[Whole, Patch]:
    """A whole map whose seam avoids the mass, and a patch that holds the mass."""
    points, weights = map(np.concatenate, zip(*samples, strict=True))
    ring = np.hypot(points[:, 0], points[:, 1])
    cut = emptiest(_maps.angles(points)[0] / 360 % 1, weights * ring)
    longitude, latitude = map(float, _maps.angles(weights @ points))
    centre = _maps.vectors(longitude, latitude)
    reach = max(quantiles(np.linalg.norm(p - centre, axis=1), w, [0.995])[0] for p, w in samples)
    if 90 - abs(latitude) < np.degrees(reach) / 10:
        longitude, latitude = 0.0, float(np.copysign(90, latitude))
    half_width = float(np.clip(1.25 * reach, 1e-6, _WIDEST_PATCH))
    return Whole(60 * round(6 * cut) + 180), Patch(longitude, latitude, half_width)


def _draw(ax: Axes, view: Whole | Patch, sky: Sky, heights: np.ndarray, index: int) -> None:
    if sky.width < view.cell / 3:
        # Regions finer than the map's grid would fall through it.
        inside = sky.points[sky(sky.points) >= heights[0]]
        ax.plot(*view.project(inside), ".", ms=4, color=_style.colour(index), rasterized=True)
    else:
        x, y, nodes = view.mesh()
        _style.regions(ax, x, y, sky(nodes.reshape(-1, 3)).reshape(x.shape), heights, index)


def _locate(ax: Axes, whole: Whole, patch: Patch) -> None:
    """A small map of the whole sphere that shows where the patch lies."""
    inset = ax.inset_axes((0.74, 0.865, 0.26, 0.13))
    whole.frame(inset, numbered=False)
    centre = _maps.vectors(patch.longitude, patch.latitude)
    inset.plot(*whole.project(centre), "o", ms=4, color=_style.colour(0), clip_on=False)


def _note(label: str, sizes: list[str]) -> list[str]:
    """The lines of a legend entry. A wider one would squeeze the map."""
    pairs = ["   ".join(sizes[i : i + 2]) for i in range(0, len(sizes), 2)]
    return [label, *pairs] if label else pairs


def _area(square_degrees: float) -> str:
    rounded = float(f"{square_degrees:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:g}"
