"""The domains of derived values: those that were declared, and hints of those that weren't."""

import math
from collections.abc import Iterator

import jax
import numpy as np

from .._core.tree import Params, by_dotted_name
from .._model.derived import DerivedSpaces, misfit
from .._priors.base import Domain
from . import moments

_USUAL_RANGES = {
    "0, 360": (0, 360),
    "-180, 180": (-180, 180),
    "0, 180": (0, 180),
    "-90, 90": (-90, 90),
    "0, 24": (0, 24),
    "-12, 12": (-12, 12),
    "0, 2 * np.pi": (0, math.tau),
    "-np.pi, np.pi": (-math.pi, math.pi),
    "0, np.pi": (0, math.pi),
    "-np.pi / 2, np.pi / 2": (-math.pi / 2, math.pi / 2),
}
_SEAM = 0.01  # of a period: samples of a value that wraps come this near to both of its ends
_ROUNDING = 1e-6  # of a period
_NARROWER = 0.7  # its spread on the circle, over that on the line
_ORTHOGONAL = 1e-3


def declared(spaces: DerivedSpaces | None, samples: Params) -> tuple[dict[str, Domain], list[str]]:
    """Their domains, and a warning for each that doesn't fit. That must not lose a finished run."""
    domains, warnings = {}, []
    for name, space in (spaces or {}).items():
        domain = space.domain().unbounded()
        fault = misfit(name, space, jax.tree.map(lambda x: x[0], samples))
        if (
            not fault
            and domain.kind == "rotation"
            and not _are_rotations(by_dotted_name(samples)[name])
        ):
            fault = f"derived_spaces makes {name!r} a rotation, but its matrices are not rotations."
        if fault:
            warnings.append(f"{fault} That entry was ignored.")
        else:
            domains[name] = domain
    return domains, warnings


def hints(derived: Params, weights: np.ndarray, domains: dict[str, Domain]) -> Iterator[str]:
    """One for each array in which a plain number seems to be an angle that lies across its seam."""
    for name, array in by_dotted_name(derived).items():
        if name in domains or array.dtype.kind != "f" or not array.size:
            continue
        if circle := _circle_of(array[: len(weights)].reshape(len(weights), -1), weights):
            yield (
                f"{name!r} seems to wrap around, so its mean and its interval, which treat it as a "
                f"length, mislead. If it is an angle, pass `derived_spaces={{{name!r}: {circle}}}`."
            )


def _are_rotations(matrices: np.ndarray) -> bool:
    matrices = matrices[np.isfinite(matrices).all(axis=(-2, -1))]
    is_orthogonal = np.allclose(matrices.mT @ matrices, np.eye(3), atol=_ORTHOGONAL)
    return bool(is_orthogonal and np.all(np.linalg.det(matrices) > 0))


def _circle_of(columns: np.ndarray, weights: np.ndarray) -> str | None:
    """The prior of a usual range that a column just fills, and on whose circle it is narrower."""
    least, greatest = np.fmin.reduce(columns), np.fmax.reduce(columns)
    for text, (low, high) in _USUAL_RANGES.items():
        gaps = np.array([least - low, high - greatest]) / (high - low)
        for values in columns.T[np.all((gaps >= -_ROUNDING) & (gaps < _SEAM), axis=0)]:
            counted = np.where(np.isnan(values), 0, weights)
            on_circle = moments.spread(values, counted, Domain("circle", low, high))
            if on_circle < _NARROWER * moments.spread(values, counted, Domain()):
                return f"jg.Circle({text})"
    return None
