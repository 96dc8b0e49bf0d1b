"""A fitted curve through its data."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy

from .._core.tree import Params, PyTree
from .._result.predictions import at_draws
from . import _inputs, _style
from ._types import Axes, Figure, Values

Curve = Callable[[Params, PyTree], Values]

_SIZE = (6.4, 4.0)
_DRAWS = 2000


def band(
    result: _inputs.Fit,
    curve: Curve,
    x: Values,
    *,
    data: Sequence[Values] | None = None,
    noise: Curve | None = None,
    levels: Sequence[float] = _style.LEVELS,
    ax: Axes | None = None,
) -> Figure:
    """The posterior of a curve, as its median and central bands at each x.

    Args:
        result: the fit, or one of its modes.
        curve: `curve(params, x)` gives one value for each x, from one point. It may be in JAX or
            in NumPy. `params` has the entries of `result.samples`.
        x: where to draw it.
        data: `(x, y)` or `(x, y, error)`, to mark.
        noise: `noise(params, x)` is the standard deviation of a Gaussian observation. The bands
            are then those of a new observation, and the legend says so.
        levels: the posterior mass within each band.
        ax: the axes to draw in.

    Returns:
        The figure.

    Raises:
        ValueError: if `x` or `data` has the wrong shape, or a function's values have, or those
            aren't finite.

    Example:
        >>> x, y = np.arange(4.0), np.array([0.1, 0.9, 2.2, 2.9])
        >>> line = lambda params, x: params["slope"] * x
        >>> log_likelihood = lambda params: -jnp.sum((y - line(params, x)) ** 2) / (2 * 0.2**2)
        >>> fit = jg.sample(log_likelihood, {"slope": jg.Uniform(-10, 10)}, key=0)
        >>> figure = jg.plot.band(fit, line, np.linspace(0, 4), data=(x, y, 0.2))
    """
    if not isinstance(result, _inputs.Fit):
        raise TypeError(f"result must be one result of jg.sample, or one mode, not {result!r}.")
    if not (callable(curve) and (noise is None or callable(noise))):
        raise TypeError("curve and noise must be functions of (params, x).")
    x, shares, marks = np.sort(_vector(x, "x")), _inputs.checked_levels(levels), _marks(data)
    draws = result.resample(_DRAWS)
    values = _values(curve, "curve", draws, x)
    if noise:
        # The draws are in random order. Each keeps one quantile at all x, so the edges are smooth.
        deviates = scipy.special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
        values = values + deviates[:, None] * _values(noise, "noise", draws, x)

    ax, colour = _style.axes(ax, _SIZE), _style.colour(0)
    subject = "a new observation" if noise else "the curve"
    tails = (1 - np.array(shares)) / 2
    edges = np.quantile(values, [*tails, 0.5, *(1 - tails[::-1])], axis=0)
    for i, opacity in enumerate(np.linspace(0.18, 0.36, len(shares))):
        label = f"{100 * shares[i]:g}% for {subject}"
        ax.fill_between(x, edges[i], edges[-1 - i], color=colour, alpha=opacity, lw=0, label=label)
    ax.plot(x, edges[len(shares)], color=colour, lw=1.4, label="median")
    if marks:
        ax.errorbar(*marks, fmt="o", ms=3, elinewidth=0.8, color=_style.INK, label="data")
    ax.margins(x=0.01)
    ax.tick_params(direction="in", length=3, labelsize=_style.SMALL_FONT)
    place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0.2}
    ax.legend(ncols=4, frameon=False, fontsize=_style.SMALL_FONT, columnspacing=1.2, **place)
    return ax.figure.figure


def _vector(values: Values, name: str) -> np.ndarray:
    array = np.asarray(values)
    if array.ndim != 1 or not array.size or array.dtype.kind not in "iuf":
        raise ValueError(f"{name} must be a vector of numbers, not {array.dtype} {array.shape}.")
    return array.astype(np.float64 if array.dtype.kind == "f" else np.int64)


def _marks(data: Sequence[Values] | None) -> list[np.ndarray]:
    if data is None:
        return []
    if not (isinstance(data, tuple | list) and len(data) in (2, 3)):
        raise TypeError('data must be (x, y) or (x, y, error), such as (table["x"], table["y"]).')
    marks = [_vector(data[0], "data's x"), _vector(data[1], "data's y"), *map(np.asarray, data[2:])]
    if any(each.shape not in ((), marks[0].shape) for each in marks):
        raise ValueError(f"data must have one length, but has {[each.shape for each in marks]}.")
    return marks


def _values(function: Curve, name: str, draws: Params, x: np.ndarray) -> np.ndarray:
    """(draws, x)."""
    values = np.asarray(at_draws(lambda params: function(params, x), draws), np.float64)
    if values.shape[1:] not in ((), x.shape):
        raise ValueError(
            f"{name} must give one value for each x, not the shape {values.shape[1:]}."
        )
    values = np.broadcast_to(values.reshape(_DRAWS, -1), (_DRAWS, len(x)))
    if not (is_finite := np.isfinite(values).all(axis=0)).all():
        raise ValueError(f"{name} isn't finite at x = {x[is_finite.argmin()]:g}. Leave that x out.")
    return values
