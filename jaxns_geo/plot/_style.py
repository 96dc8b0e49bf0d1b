"""The look that the plots share. It is set on each artist, never in Matplotlib's defaults."""

import math
from collections.abc import Sequence
from types import ModuleType

import numpy as np

from .._core.extras import require
from .._result import entries
from .._result.entries import Entry, Labels
from .._result.text import printable
from ._scale import Scale
from ._types import Axes, Figure, Values

# Okabe & Ito's (2008) colours, which colour-blind readers can tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
INK, FAINT = "#222222", "#B8BEC4"
FONT, SMALL_FONT = 10, 8
LEVELS = (0.68, 0.95)


def matplotlib(module: str) -> ModuleType:
    return require(f"matplotlib.{module}", "plot")


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def figure(fig: Figure, size: tuple[float, float], **settings: object) -> Figure:
    return matplotlib("pyplot").figure(figsize=size, **settings) if fig is None else fig


def axes(ax: Axes, size: tuple[float, float]) -> Axes:
    return figure(None, size, layout="constrained").add_subplot() if ax is None else ax


def label_of(entry: Entry, labels: Labels) -> str:
    """The user's label, which may hold mathematics, or else the name as plain text."""
    return entries.label_of(entry.owners, labels, plain)


def plain(text: str) -> str:
    return printable(text).replace("$", r"\$")


def legend(owner: Axes, labels: Sequence[str | list[str]], **where: object) -> None:
    """One entry for each result that has a label. A list of lines is shown as it is."""
    line = matplotlib("lines").Line2D
    handles = [line([], [], color=colour(i), lw=2) for i, label in enumerate(labels) if label]
    if handles:
        shown = owner.legend(handles, ["-"] * len(handles), frameon=False, fontsize=FONT, **where)
        # Set afterwards, because Matplotlib hides a label that starts with an underscore.
        for text, label in zip(shown.get_texts(), filter(None, labels), strict=True):
            text.set_text(plain(label) if isinstance(label, str) else "\n".join(label))


def regions(ax: Axes, x: Values, y: Values, grid: Values, heights: np.ndarray, index: int) -> None:
    """Shade where `grid`, (y, x), is above each of the rising `heights`."""
    top = grid.max()
    heights = np.unique(heights[(heights > 0) & (heights < top)])
    if len(heights):
        opacities = np.linspace(0.62, 0.22, len(heights))[::-1] * (0.75 if index else 1)
        shades = [matplotlib("colors").to_rgba(colour(index), alpha) for alpha in opacities]
        ax.contourf(x, y, grid, [*heights, 2 * top], colors=shades)
        ax.contour(x, y, grid, heights, colors=colour(index), linewidths=0.8)


def plane(
    ax: Axes, across: Scale, up: Scale, grid: np.ndarray, heights: Values, index: int
) -> None:
    """`regions` for a grid of cells, (across, up), continued to the edges of the window."""
    lines = []
    for axis, scale in enumerate((across, up)):
        margins = [(1, 1) if axis == other else (0, 0) for other in (0, 1)]
        step = (scale.high - scale.low) / grid.shape[axis]
        lines.append(scale.low + step * (np.arange(grid.shape[axis] + 2) - 0.5))
        grid = np.pad(grid, margins, "wrap") if scale.wraps else np.pad(grid, margins, "edge")
    regions(ax, lines[0], lines[1], grid.T, heights, index)


def mark(ax: Axes, x: Values, y: Values) -> None:
    """A true point."""
    ax.plot(x, y, "*", ms=10, mfc=INK, mec="white", mew=0.6, zorder=5, gid="truth")


def graduate(axis: Axes, scale: Scale, label: str | None, most: int = 4) -> None:
    """Ticks for `scale`. With a label they are numbered, in the units that it then states."""
    width, middle = scale.high - scale.low, (scale.low + scale.high) / 2
    offset, power = scale.units
    # In a grid of panels, a number at the very edge would run into its neighbour.
    reach = width * (0.47 if most <= 4 else 0.5001)
    if scale.wraps and math.isclose(scale.period, math.tau):
        quarters = round(middle / (math.pi / 2)) + np.arange(-3, 4)
        ticks, texts = quarters * math.pi / 2, [_quarter_turns(int(k)) for k in quarters]
    else:
        locator = matplotlib("ticker").MaxNLocator(
            most + 1, steps=[1, 2, 5, 10], integer=scale.is_integer, min_n_ticks=2
        )
        ends = (middle - offset + np.array([-reach, reach])) / 10.0**power
        numbers = np.round(locator.tick_values(*ends), 10) + 0.0
        places = max(-math.floor(math.log10(numbers[1] - numbers[0]) + 1e-6), 0)
        ticks, texts = offset + numbers * 10.0**power, [f"{x:.{places}f}" for x in numbers]
    shown = np.flatnonzero(np.abs(ticks - middle) <= reach)
    axis.set_ticks(ticks[shown], [minus(texts[i]) if label else "" for i in shown])
    if label:
        label = r"$\log_{10}$ " + label if scale.is_log else label
        shift = f"{'−' if offset > 0 else '+'} {abs(offset):.15g}" if offset else ""
        unit = rf"[$\times 10^{{{power}}}$]" if power else ""
        axis.set_label_text(f"{label}\n{shift} {unit}".strip(), fontsize=FONT)


def minus(text: str) -> str:
    return text.replace("-", "\N{MINUS SIGN}")


def _quarter_turns(count: int) -> str:
    multiple, divisor = (count, "/2") if count % 2 else (count // 2, "")
    return {0: "0", 1: "π", -1: "-π"}.get(multiple, f"{multiple}π") + divisor
