"""Two equal-area maps of the sphere, and their graticules. Angles here are in degrees."""

import math
from dataclasses import dataclass

import numpy as np

from . import _style
from ._types import Axes, Values

_LINE = {"color": _style.FAINT, "lw": 0.5, "zorder": 0.5}
_TEXT = {"fontsize": _style.SMALL_FONT, "color": "#555555"}


def vectors(longitude: Values, latitude: Values) -> np.ndarray:
    longitude, latitude = np.broadcast_arrays(np.radians(longitude), np.radians(latitude))
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], -1)


def angles(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def _around(longitude: Values, middle: float) -> Values:
    return (longitude - middle + 180) % 360 - 180


def _degrees(value: float) -> str:
    return _style.minus(f"{round(value, 8) + 0.0:.10g}°")


@dataclass(frozen=True)
class Whole:
    """Mollweide's map, about the meridian `middle`."""

    middle: float
    cell = math.radians(1)

    def project(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        longitude, latitude = angles(points)
        return self._place(_around(longitude, self.middle), latitude)

    def mesh(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The x, y and unit vector of each node of a grid that covers the map."""
        east, north = np.meshgrid(np.linspace(-180, 180, 361), np.linspace(-90, 90, 181))
        return *self._place(east, north), vectors(east + self.middle, north)

    def frame(self, ax: Axes, numbered: bool = True) -> None:
        along = np.linspace(-1, 1, 181)
        for east in range(-120, 180, 60):
            ax.plot(*self._place(east, 90 * along), **_LINE)
            if numbered:
                text = _degrees((east + self.middle) % 360)
                ax.text(self._place(east, 0)[0], 0.03, text, ha="center", va="bottom", **_TEXT)
        for north in range(-60, 90, 30):
            x, y = self._place(180 * along, north + 0 * along)
            ax.plot(x, y, **_LINE)
            if numbered:
                # In the axes' own fraction, so that the numbers stay left if x is inverted.
                left = 0.5 + (x[0] - 0.2 - abs(north) / 500) / 6.4
                place = {"transform": ax.get_yaxis_transform(), "ha": "center", "va": "center"}
                ax.text(left, y[0] * 1.03, _degrees(north), **place, **_TEXT)
        turn = math.pi * along
        x, y = math.sqrt(8) * np.cos(turn), math.sqrt(2) * np.sin(turn)
        ax.fill(x, y, color="white", lw=0, zorder=0)
        ax.plot(x, y, color=_style.INK, lw=0.8)
        ax.set(xlim=(-3.2, 3.2), ylim=(-1.45, 1.45), aspect="equal")
        ax.set_axis_off()

    @staticmethod
    def _place(east: Values, north: Values) -> tuple[Values, Values]:
        table = np.linspace(-math.pi / 2, math.pi / 2, 2001)
        latitudes = np.degrees(np.arcsin((2 * table + np.sin(2 * table)) / math.pi))
        theta = np.interp(north, latitudes, table)
        return math.sqrt(8) * np.cos(theta) * east / 180, math.sqrt(2) * np.sin(theta)


@dataclass(frozen=True)
class Patch:
    """Lambert's azimuthal map of a square around a point, with north up."""

    longitude: float
    latitude: float
    half_width: float  # on the map, where lengths near the centre are in radians

    @property
    def cell(self) -> float:
        return self.half_width / 100

    @property
    def _basis(self) -> np.ndarray:
        """East, north and the centre."""
        east = vectors(self.longitude + 90, 0)
        return np.stack([east, *vectors(self.longitude, self.latitude + np.array([90, 0]))])

    def project(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        east, north, along = np.moveaxis(points @ self._basis.T, -1, 0)
        stretch = np.sqrt(2 / np.maximum(1 + along, 1e-12))
        return east * stretch, north * stretch

    def mesh(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        x, y = np.meshgrid(*[np.linspace(-self.half_width, self.half_width, 201)] * 2)
        shrink = np.sqrt(1 - (x**2 + y**2) / 4)
        return x, y, np.stack([x * shrink, y * shrink, 2 * shrink**2 - 1], -1) @ self._basis

    def frame(self, ax: Axes) -> None:
        longitude, latitude = angles(self.mesh()[2])
        longitude = self.longitude + _around(longitude, self.longitude)
        south, north = latitude.min(), latitude.max()
        choose = _style.matplotlib("ticker").MaxNLocator(6, steps=[1, 2, 3, 5, 10]).tick_values
        pole = 90.0 if self.latitude > 0 else -90.0
        if has_pole := abs(self.project(vectors(0, pole))[1]) < self.half_width:
            meridians, south, north = np.arange(0, 360, 30), min(south, pole), max(north, pole)
        else:
            meridians = choose(longitude.min(), longitude.max())
        parallels = [value for value in choose(south, north) if south < value < north]
        for value in meridians:
            ax.plot(*self.project(vectors(value, np.linspace(south, north, 200))), **_LINE)
        for value in parallels:
            around = np.linspace(longitude.min(), longitude.max(), 400)
            ax.plot(*self.project(vectors(around, value)), **_LINE)
        # Meridians are numbered along the edge that is farther from the pole.
        row, side = (-1, "top") if has_pole and pole < 0 else (0, "bottom")
        edge = longitude[row]
        ax.xaxis.set_ticks_position(side)
        ax.xaxis.set_label_position(side)
        self._number(ax.xaxis, edge, self.longitude + _around(meridians, self.longitude), 360)
        self._number(ax.yaxis, latitude[:, 0], [] if has_pole else parallels, None)
        for value in parallels if has_pole else []:
            x, y = self.project(vectors(self.longitude + 22, value))
            if max(abs(x), abs(y)) < 0.95 * self.half_width:
                ax.text(x, y, _degrees(value), ha="center", va="center", **_TEXT)
        limits = (-self.half_width, self.half_width)
        ax.set(xlim=limits, ylim=limits, aspect="equal")
        ax.set_xlabel("longitude", fontsize=_style.FONT)
        ax.set_ylabel("" if has_pole else "latitude", fontsize=_style.FONT)
        ax.tick_params(length=0, labelsize=_style.SMALL_FONT)

    def _number(self, axis: Axes, edge: np.ndarray, values: Values, period: float | None) -> None:
        """Put a number wherever one of `values` is met along an edge of the square."""
        places, ticks = np.linspace(-self.half_width, self.half_width, len(edge)), {}
        for value in values:
            for i in np.flatnonzero(np.diff(edge > value)):
                share = (value - edge[i]) / (edge[i + 1] - edge[i])
                text = _degrees(round(value, 8) % period if period else value)
                ticks[places[i] + share * self.cell] = text
        axis.set_ticks(list(ticks), list(ticks.values()))
