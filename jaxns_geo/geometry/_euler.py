"""Euler angles, in SciPy's conventions."""

import functools
import math
import re

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from ._circles import wrap
from ._numbers import arctan2, components, norm
from ._rotations import matrix_to_quaternion, product, quaternion_to_matrix


def euler_to_matrix(angles: ArrayLike, sequence: str = "ZYX") -> Array:
    """Rotation matrices from Euler angles.

    Args:
        angles: `(..., 3)`, in radians.
        sequence: the three axes, as in SciPy. Capitals turn with the body, and small letters stay
            fixed. The default is yaw, pitch and roll: Rz Ry Rx.

    Returns:
        Matrices, `(..., 3, 3)`.

    Raises:
        ValueError: if the last axis has another length, or there is no such sequence.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.euler_to_matrix([np.pi / 6, 0, 0])[0]]
        [0.87, -0.5, 0.0]
    """
    turns = list(map(_turn, _axes(sequence), components(angles, 3)))
    return functools.reduce(product, turns if sequence.isupper() else turns[::-1])


def matrix_to_euler(matrix: ArrayLike, sequence: str = "ZYX") -> Array:
    """The inverse of `euler_to_matrix`, by the method of Bernardes & Viollet (2022).

    At either end of the middle angle's range, only the sum or the difference of the other two is
    fixed, and they have no derivative. For a sequence like `"ZXZ"`, the identity is such a point.

    Args:
        matrix: `(..., 3, 3)`.
        sequence: as in `euler_to_matrix`.

    Returns:
        Angles, `(..., 3)`. The first and the last are in `[-π, π)`. The middle one is in
        `[-π/2, π/2]`, or in `[0, π]` if the first axis is also the last.

    Raises:
        ValueError: unless the last two axes are 3 × 3, and there is such a sequence.

    Example:
        >>> matrix = jg.geometry.euler_to_matrix([0.1, 0.2, 0.3], "ZXZ")
        >>> [round(float(x), 2) for x in jg.geometry.matrix_to_euler(matrix, "ZXZ")]
        [0.1, 0.2, 0.3]
    """
    # Turns about the body's axes are turns about fixed ones, in the opposite order.
    order = -1 if str(sequence).isupper() else 1
    i, j, last = _axes(sequence)[::order]
    k = 3 - i - j
    sign = (i - j) * (j - k) * (k - i) // 2
    w, *side = components(matrix_to_quaternion(matrix), 4)
    a, b, c, d = w, side[i], side[j], sign * side[k]
    if last == k:
        a, b, c, d = a - c, b + d, c + a, d - b
    middle = 2 * arctan2(norm(jnp.stack([c, d], axis=-1)), norm(jnp.stack([a, b], axis=-1)))
    half_sum = arctan2(b, a)
    half_difference = arctan2(d, c)
    first = half_sum - half_difference
    third = half_sum + half_difference
    if last == k:
        middle -= math.pi / 2
        third *= sign
    angles = [wrap(first, -math.pi, math.pi), middle, wrap(third, -math.pi, math.pi)]
    return jnp.stack(angles[::order], axis=-1)


def _axes(sequence: str) -> list[int]:
    is_spelt = isinstance(sequence, str) and re.fullmatch("[xyz]{3}|[XYZ]{3}", sequence)
    if not is_spelt or sequence[1] in (sequence[0], sequence[2]):
        raise ValueError(
            'sequence must be three axes in one case, with no two neighbours alike, such as "ZYX" '
            f'or "zxz", not {sequence!r}.'
        )
    return ["xyz".index(letter) for letter in sequence.lower()]


def _turn(axis: int, angle: Array) -> Array:
    side = [jnp.sin(angle / 2) if each == axis else jnp.zeros_like(angle) for each in range(3)]
    return quaternion_to_matrix(jnp.stack([jnp.cos(angle / 2), *side], axis=-1))
