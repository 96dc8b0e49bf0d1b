"""Numbers with as many digits as they deserve, for the summary, LaTeX and the plots alike."""

import math
import re
from typing import NamedTuple

import numpy as np

from .._priors.base import Domain
from . import angles
from .intervals import Estimate

_PLAIN_PLACES = range(-3, 8)  # beyond these, a power of ten is shorter


class Number(NamedTuple):
    """A median, and how far its interval reaches each way, before a common power of ten."""

    median: str
    above: str = ""  # both are empty if there is only one value
    below: str = ""
    power: int = 0

    @classmethod
    def of(cls, estimate: Estimate) -> "Number":
        """To two digits of the half width, and to between one and three of each side."""
        median, low, high = (np.asarray(each).item() for each in estimate)
        above, below = high - median, median - low
        if low == high or not math.isfinite(median):
            text = str(median) if isinstance(median, int) else f"{median:.6g}"
            digits, _, power = text.partition("e")
            return cls(digits, power=int(power or 0))
        if isinstance(median, int):
            return cls(str(median), str(above), str(below))
        if math.isinf(above + below):
            return cls(f"{median:.6g}", f"{above:.2g}", f"{below:.2g}")
        scale = min((above + below) / 2, *(10 * side for side in (above, below) if side))
        is_plain = _places(scale) in _PLAIN_PLACES
        exponent = 0 if is_plain else math.floor(math.log10(max(abs(median), scale)))

        def shorten(value: float, reach: float = 0.0) -> str:
            return _fixed(value / 10.0**exponent, _places(max(scale, reach / 10)) + exponent)

        return cls(shorten(median), shorten(above, above), shorten(below, below), exponent)

    def text(self) -> tuple[str, str]:
        """The median and the interval."""
        power = f"e{self.power:+03}" if self.power else ""
        reach = f"+{self.above}{power} / -{self.below}{power}" if self.above else ""
        return self.median + power, reach

    def latex(self) -> str:
        body = f"{self.median}^{{+{self.above}}}_{{-{self.below}}}" if self.above else self.median
        if self.power:
            body = (f"({body})" if self.above else body) + rf" \times 10^{{{self.power}}}"
        return f"${as_math(body)}$"


class Cone(NamedTuple):
    """A mean direction or rotation, and the angle about it that holds the interval's share."""

    parts: dict[str, str]  # a vector's entries, or a rotation's angles in degrees, by name
    degrees: str
    is_rotation: bool

    @classmethod
    def of(cls, estimate: Estimate, domain: Domain) -> "Cone":
        degrees = math.degrees(estimate.high)
        if is_rotation := domain.kind == "rotation":
            turns = angles.of_rotations(estimate.centre[None]).items()
            parts = {name: rounded(math.degrees(x[0]), degrees) for name, (x, _) in turns}
        else:
            parts = {str(i): rounded(x, estimate.high) for i, x in enumerate(estimate.centre)}
        return cls(parts, rounded(degrees, degrees), is_rotation)

    def text(self) -> tuple[str, str]:
        if self.is_rotation:
            centre = ", ".join(f"{name} {angle}°" for name, angle in self.parts.items())
        else:
            centre = f"({', '.join(self.parts.values())})"
        return centre, f"within {self.degrees}°"

    def latex(self) -> str:
        def degrees(angle: str) -> str:
            return rf"${as_math(angle)}^\circ$"

        if self.is_rotation:
            centre = ", ".join(f"{name} {degrees(angle)}" for name, angle in self.parts.items())
        else:
            centre = f"$({', '.join(map(as_math, self.parts.values()))})$"
        return f"mean {centre}, within {degrees(self.degrees)}"


def shown(values: np.ndarray, weights: np.ndarray, domain: Domain, level: float) -> Number | Cone:
    """For one entry of real numbers."""
    estimate = Estimate.of(values, weights, domain, level)
    if not estimate.centre.ndim:
        return Number.of(estimate)
    return Number("nan") if math.isnan(estimate.high) else Cone.of(estimate, domain)


def rounded(value: float, scale: float) -> str:
    """`value` to the second significant digit of `scale`."""
    if not (math.isfinite(value) and math.isfinite(scale) and scale > 0):
        return f"{value:.6g}"
    if (places := _places(scale)) in _PLAIN_PLACES:
        return _fixed(value, places)
    digits = math.floor(math.log10(max(abs(value), scale))) + places
    return f"{value:.{min(digits, 16)}e}"


def with_error(value: float, error: float) -> str:
    return f"{rounded(value, error)} ± {rounded(error, error)}"


def as_math(numbers: str) -> str:
    """Text that `rounded` or `with_error` gave, for use between dollar signs."""
    numbers = re.sub(
        r"([\d.]+)e([+-]\d+)", lambda m: rf"{{{m[1]} \times 10^{{{int(m[2])}}}}}", numbers
    )
    return numbers.replace("±", r"\pm").replace("inf", r"\infty").replace("nan", r"\mathrm{NaN}")


def _places(scale: float) -> int:
    return 1 - math.floor(math.log10(scale))


def _fixed(value: float, places: int) -> str:
    places = min(places, 16)
    return f"{round(value, places) + 0.0:.{max(places, 0)}f}"
