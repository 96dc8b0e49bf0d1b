"""A direction's credible regions on an equal-area map."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._core.tree import PyTree
from .._result.entries import Entry, Labels, Names
from .._result.intervals import quantiles
from . import _inputs, _maps, _style
from ._inputs import Results
from ._maps import Patch, Whole
from ._scale import emptiest
from ._sky import Sky
from ._types import Axes, Figure

_ZOOM_CHORD = 0.9  # zoom in if nearly all of the mass is within this of its mean: 53°
_WHAT = "direction in three dimensions"
_LEGEND_ROW = 0.3  # inches
_WIDEST_PATCH = 1.3  # its corners must stay short of the antipode, at 2


def sphere(
    results: Results,
    name: Names = None,
    *,
    truths: Mapping[str, PyTree] | None = None,
    labels: Labels = None,
    levels: Sequence[float] = _style.LEVELS,
    zoom: bool | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Credible regions of a direction on an equal-area map, with their areas.

    Longitude runs from x towards y, and latitude is 90° on the z axis. An axis is drawn at both of
    its ends, and its area is that of one. A rotation is shown by its columns, which are the body's
    x, y and z axes.

    Args:
        results: a result or a mode, or a list or dict of them to overlay.
        name: the direction or rotation, such as `"sky"`, `"poles[1]"`, `"pose"` or `"pose z"`, or a
            list of them for one map. By default, the first.
        truths, labels, levels: as in `corner`.
        zoom: True shows the neighbourhood of the peak, and False the whole sphere. By default it
            zooms in on a tight peak.
        ax: ordinary axes, with no projection, to draw in.

    Returns:
        The figure.

    Raises:
        ValueError: if the results have no such direction.

    Example:
        >>> fit = jg.sample(lambda p: 5 * p["axis"][0], {"axis": jg.Sphere()}, key=0)
        >>> figure = jg.plot.sphere(fit)
    """
    layers, shares = _inputs.layers_of(results), _inputs.checked_levels(levels)
    _inputs.check_labels(labels, results, layers)
    true = _inputs.as_directions(_inputs.true_entries(truths, results, layers))
    layers = [layer._replace(entries=_inputs.as_directions(layer.entries)) for layer in layers]
    entries = _inputs.pooled(layers)
    chosen = _inputs.choose(entries, maps(entries)[:1] if name is None else name, _WHAT)
    if getattr(ax, "name", "rectilinear") != "rectilinear":
        raise ValueError("ax must be ordinary axes: sphere makes its own projection.")
    drawn = [(layer, key) for layer in layers for key in chosen]
    marked = [true[key] for key in chosen if key in true]
    samples = [(each.entries[k].values, each.weights) for each, k in drawn if k in each.entries]
    whole, patch = _views(samples + [(entry.values, np.ones(1)) for entry in marked])
    view = patch if (patch.half_width < 1.25 * _ZOOM_CHORD if zoom is None else zoom) else whole
    width, height = (6.6, 3.5) if view is whole else (4.6, 4.6)
    ax = _style.axes(ax, (width, height + _LEGEND_ROW * len(drawn)))
    notes: list[list[str]] = [[] for _ in drawn]
    for index, (layer, key) in enumerate(drawn):
        if entry := layer.entries.get(key):
            areas = _draw(ax, view, entry, layer.weights, shares, index)
            words = [_style.plain(layer.label), _style.label_of(entry, labels) * (len(chosen) > 1)]
            notes[index] = _note(", ".join(filter(None, words)), shares, areas)
    for entry in marked:
        _style.mark(ax, *view.project(np.concatenate(_ends(entry))))
    view.frame(ax)
    if view is patch:
        _locate(ax, whole, patch)
    if len(chosen) == 1:
        ax.set_title(_style.label_of(entries[chosen[0]], labels), fontsize=_style.FONT + 1)
    drop = 0.0 if view is whole else -0.1
    _style.legend(ax, notes, loc="upper center", bbox_to_anchor=(0.5, drop))
    return ax.figure.figure


def maps(directions: dict[str, Entry]) -> list[str]:
    """The names that each get a map by default. A rotation's three axes share one."""
    return list(dict.fromkeys(entry.owners[2] for entry in directions.values()))


def _ends(entry: Entry) -> list[np.ndarray]:
    return [entry.values, -entry.values] if entry.domain.kind == "axis" else [entry.values]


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


def _draw(
    ax: Axes,
    view: Whole | Patch,
    entry: Entry,
    weights: np.ndarray,
    levels: list[float],
    index: int,
) -> np.ndarray:
    """Returns the areas of the regions, in square degrees."""
    ends = _ends(entry)
    sky = Sky(np.concatenate(ends), np.tile(weights, len(ends)) / len(ends))
    heights, areas = sky.regions(levels)
    if sky.width < view.cell / 3:
        # Regions finer than the map's grid would fall through it.
        inside = sky.points[sky(sky.points) >= heights[0]]
        ax.plot(*view.project(inside), ".", ms=4, color=_style.colour(index), rasterized=True)
    else:
        x, y, nodes = view.mesh()
        _style.regions(ax, x, y, sky(nodes.reshape(-1, 3)).reshape(x.shape), heights, index)
    return areas / len(ends)


def _locate(ax: Axes, whole: Whole, patch: Patch) -> None:
    """A small map of the whole sphere that shows where the patch lies."""
    inset = ax.inset_axes((0.74, 0.865, 0.26, 0.13))
    whole.frame(inset, numbered=False)
    centre = _maps.vectors(patch.longitude, patch.latitude)
    inset.plot(*whole.project(centre), "o", ms=4, color=_style.colour(0), clip_on=False)


def _note(label: str, levels: list[float], areas: np.ndarray) -> list[str]:
    """The lines of a legend entry. A wider one would squeeze the map."""
    sizes = [f"{100 * p:g}%: {_area(a)} deg²" for p, a in zip(levels, areas, strict=True)][::-1]
    pairs = ["   ".join(sizes[i : i + 2]) for i in range(0, len(sizes), 2)]
    return [label, *pairs] if label else pairs


def _area(square_degrees: float) -> str:
    rounded = float(f"{square_degrees:.2g}")
    return f"{rounded:,.0f}" if rounded >= 10 else f"{rounded:g}"
