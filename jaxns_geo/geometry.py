"""Pure transforms, geodesic distances and means on circles, tori, spheres and rotations.

Every function broadcasts, with a vector on the last axis and a matrix on the last two, and works
under `jit`, `vmap` and `grad`. Where a function has no derivative (an azimuth at a pole, a distance
at zero) its gradient is still finite. Products are written as elementwise sums, because a GPU may
run a float32 `matmul` at reduced precision.
"""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from ._core.tree import is_concrete

__all__ = [
    "angles_to_vector",
    "circle_distance",
    "circle_mean",
    "circle_to_vector",
    "matrix_to_quaternion",
    "quaternion_to_matrix",
    "rotation_distance",
    "rotation_mean",
    "sphere_distance",
    "sphere_mean",
    "torus_to_vector",
    "vector_to_angles",
    "vector_to_circle",
    "vector_to_torus",
    "wrap",
]

_TURN = 2 * math.pi


def wrap(angle: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = _TURN) -> Array:
    """Shift angles by whole periods. One that is already in range is unchanged.

    Args:
        angle: in any unit.
        low, high: the ends of the period.

    Returns:
        The angle in `[low, high)`.

    Example:
        >>> round(float(jg.geometry.wrap(370, 0, 360)), 2)
        10.0
    """
    angle = _real(angle)
    wrapped = low + jnp.mod(angle - low, jnp.subtract(high, low))
    # An angle just below `low` rounds to `high` itself. Move it to `low`, keeping its derivative.
    wrapped = jnp.where(wrapped >= high, low + (angle - stop_gradient(angle)), wrapped)
    return jnp.where((angle >= low) & (angle < high), angle, wrapped)


def circle_to_vector(angle: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = _TURN) -> Array:
    """Angles as points of the unit circle.

    Args:
        angle: in any unit.
        low, high: the ends of the period. `low` is at (1, 0).

    Returns:
        Vectors, `(..., 2)`.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.circle_to_vector(60, 0, 360)]
        [0.5, 0.87]
    """
    phase = (_real(angle) - low) * (_TURN / jnp.subtract(high, low))
    return jnp.stack([jnp.cos(phase), jnp.sin(phase)], axis=-1)


def vector_to_circle(vector: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = _TURN) -> Array:
    """The inverse of `circle_to_vector`.

    Args:
        vector: `(..., 2)`, of any length.
        low, high: the ends of the period.

    Returns:
        The angle in `[low, high)`. A zero vector gives `low`.

    Raises:
        ValueError: if the last axis has another length.

    Example:
        >>> round(float(jg.geometry.vector_to_circle([0, -2], 0, 360)), 2)
        270.0
    """
    x, y = _components(vector, 2)
    return wrap(low + _arctan2(y, x) * (jnp.subtract(high, low) / _TURN), low, high)


def angles_to_vector(azimuth: ArrayLike, polar: ArrayLike) -> Array:
    """Directions from their angles, in radians.

    Args:
        azimuth: from x towards y.
        polar: from the z axis.

    Returns:
        Unit vectors, `(..., 3)`.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.angles_to_vector(0, np.pi / 6)]
        [0.5, 0.0, 0.87]
    """
    azimuth, polar = jnp.broadcast_arrays(_real(azimuth), _real(polar))
    radius = jnp.sin(polar)
    return jnp.stack([radius * jnp.cos(azimuth), radius * jnp.sin(azimuth), jnp.cos(polar)], -1)


def vector_to_angles(vector: ArrayLike) -> tuple[Array, Array]:
    """The inverse of `angles_to_vector`.

    Args:
        vector: `(..., 3)`, of any length.

    Returns:
        The azimuth in `[0, 2π)`, which is zero at a pole, and the polar angle in `[0, π]`.

    Raises:
        ValueError: if the last axis has another length.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.vector_to_angles([0, 1, 1])]
        [1.57, 0.79]
    """
    x, y, z = _components(vector, 3)
    return wrap(_arctan2(y, x)), _arctan2(_norm(jnp.stack([x, y], axis=-1)), z)


def torus_to_vector(
    angles: ArrayLike, major_radius: ArrayLike = 2.0, minor_radius: ArrayLike = 1.0
) -> Array:
    """Pairs of angles as points of a ring torus about the z axis.

    Args:
        angles: `(..., 2)`. The first goes round the axis, and the second round the tube, from
            its outer equator.
        major_radius, minor_radius: of the ring, and of its tube.

    Returns:
        Points, `(..., 3)`.

    Raises:
        ValueError: if the last axis has another length.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.torus_to_vector([0, 0])]
        [3.0, 0.0, 0.0]
    """
    toroidal, poloidal = _components(angles, 2)
    radius = major_radius + minor_radius * jnp.cos(poloidal)
    point = radius * jnp.cos(toroidal), radius * jnp.sin(toroidal), minor_radius * jnp.sin(poloidal)
    return jnp.stack(jnp.broadcast_arrays(*point), axis=-1)


def vector_to_torus(vector: ArrayLike, major_radius: ArrayLike = 2.0) -> Array:
    """The inverse of `torus_to_vector`, whatever the minor radius.

    Args:
        vector: `(..., 3)`.
        major_radius: of the ring.

    Returns:
        The angles of the nearest point of the torus, `(..., 2)`.

    Raises:
        ValueError: if the last axis has another length.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.vector_to_torus([2, 0, 1])]
        [0.0, 1.57]
    """
    x, y, z = _components(vector, 3)
    outward = _norm(jnp.stack([x, y], axis=-1)) - major_radius
    return wrap(jnp.stack(jnp.broadcast_arrays(_arctan2(y, x), _arctan2(z, outward)), axis=-1))


def quaternion_to_matrix(quaternion: ArrayLike) -> Array:
    """Rotation matrices from quaternions.

    Args:
        quaternion: `(w, x, y, z)`, of any length but zero.

    Returns:
        Matrices, `(..., 3, 3)`.

    Raises:
        ValueError: if the last axis has another length.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.quaternion_to_matrix([1, 0, 0, 1])[0]]
        [0.0, -1.0, 0.0]
    """
    w, x, y, z = _components(quaternion, 4)
    s = 2 / (w * w + x * x + y * y + z * z)
    return _matrix(
        [1 - s * (y * y + z * z), s * (x * y - w * z), s * (x * z + w * y)],
        [s * (x * y + w * z), 1 - s * (x * x + z * z), s * (y * z - w * x)],
        [s * (x * z - w * y), s * (y * z + w * x), 1 - s * (x * x + y * y)],
    )


def matrix_to_quaternion(matrix: ArrayLike) -> Array:
    """The inverse of `quaternion_to_matrix`.

    Each row of q qᵀ is a multiple of q; the largest loses no precision (Shepperd, 1978).

    Args:
        matrix: `(..., 3, 3)`.

    Returns:
        The unit quaternion `(w, x, y, z)`, with `w >= 0`.

    Raises:
        ValueError: unless the last two axes are 3 × 3.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.matrix_to_quaternion(np.eye(3))]
        [1.0, 0.0, 0.0, 0.0]
    """
    outer = _quaternion_outer(_rotations(matrix))
    largest = jnp.argmax(jnp.diagonal(outer, axis1=-2, axis2=-1), axis=-1)
    row = jnp.take_along_axis(outer, largest[..., None, None], axis=-2)[..., 0, :]
    return _unit(jnp.where(row[..., :1] < 0, -row, row))


def circle_distance(
    a: ArrayLike, b: ArrayLike, low: ArrayLike = 0.0, high: ArrayLike = _TURN
) -> Array:
    """The shorter arc between two angles.

    Args:
        a, b: the angles.
        low, high: the ends of the period.

    Returns:
        The arc in their own unit, which is at most half of the period.

    Example:
        >>> round(float(jg.geometry.circle_distance(350, 10, 0, 360)), 2)
        20.0
    """
    period = jnp.subtract(high, low)
    difference = _real(a) - _real(b)
    return jnp.abs(difference - period * jnp.round(difference / period))


def sphere_distance(a: ArrayLike, b: ArrayLike) -> Array:
    """The angle between unit vectors of any dimension.

    Kahan's (2006) `2 atan2(|a - b|, |a + b|)` keeps the digits that arccos loses near 0 and π.

    Args:
        a, b: the vectors.

    Returns:
        The angle in `[0, π]`.

    Example:
        >>> round(float(jg.geometry.sphere_distance([1, 0, 0], [0, 1, 0])), 2)
        1.57
    """
    a, b = jnp.broadcast_arrays(_real(a), _real(b))
    return 2 * _arctan2(_chord(a - b), _norm(a + b))


def rotation_distance(a: ArrayLike, b: ArrayLike) -> Array:
    """The angle of the rotation that carries one matrix to another.

    Args:
        a, b: `(..., 3, 3)`.

    Returns:
        The angle in `[0, π]`.

    Raises:
        ValueError: unless the last two axes are 3 × 3.

    Example:
        >>> round(float(jg.geometry.rotation_distance(np.eye(3), np.diag([1, -1, -1]))), 2)
        3.14
    """
    a, b = jnp.broadcast_arrays(_rotations(a), _rotations(b))
    # The rows' cross products sum to 2 sin θ times the axis. Using b - a keeps a small θ accurate.
    twice_sine = _chord(jnp.sum(jnp.cross(a, b - a), axis=-2))
    twice_cosine = jnp.sum(a * b, axis=(-2, -1)) - 1
    return _arctan2(twice_sine, twice_cosine)


def circle_mean(
    angles: ArrayLike,
    weights: ArrayLike | None = None,
    low: ArrayLike = 0.0,
    high: ArrayLike = _TURN,
) -> Array:
    """The mean of angles (Mardia & Jupp, 2000).

    Args:
        angles: along the leading axis.
        weights: one for each. They need not sum to one.
        low, high: the ends of the period.

    Returns:
        The angle of their resultant, in `[low, high)`.

    Raises:
        ValueError: if `weights` has another length.

    Example:
        >>> round(float(jg.geometry.circle_mean([350, 30], low=0, high=360)), 2)
        10.0
    """
    return vector_to_circle(_average(circle_to_vector(angles, low, high), weights), low, high)


def sphere_mean(vectors: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """The mean of directions.

    Args:
        vectors: unit vectors, along the leading axis.
        weights: one for each. They need not sum to one.

    Returns:
        The direction of their resultant, or the first axis if they cancel exactly.

    Raises:
        ValueError: if `weights` has another length.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.sphere_mean([[1, 0], [0, 1]], [3, 4])]
        [0.6, 0.8]
    """
    return _unit(_average(_real(vectors), weights))


def rotation_mean(matrices: ArrayLike, weights: ArrayLike | None = None) -> Array:
    """The mean of rotations.

    Its quaternion is the leading eigenvector of the mean of q qᵀ (Markley et al., 2007).

    Args:
        matrices: along the leading axis.
        weights: one for each. They need not sum to one.

    Returns:
        The matrix that is nearest to them in mean squared Frobenius norm.

    Raises:
        ValueError: unless they are 3 × 3, and `weights` has their length.

    Example:
        >>> round(float(jg.geometry.rotation_mean([np.eye(3)] * 2).trace()), 2)
        3.0
    """
    outer = _quaternion_outer(_average(_rotations(matrices), weights))
    return quaternion_to_matrix(_leading_eigenvector(outer))


def _real(value: ArrayLike) -> Array:
    value = jnp.asarray(value)
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)


def _components(vector: ArrayLike, size: int) -> list[Array]:
    vector = _real(vector)
    if vector.shape[-1:] != (size,):
        raise ValueError(f"Expected {size} entries on the last axis, but got shape {vector.shape}.")
    return list(jnp.unstack(vector, axis=-1))  # its derivative is far cheaper than that of slices


def _rotations(matrix: ArrayLike) -> Array:
    matrix = _real(matrix)
    if matrix.shape[-2:] != (3, 3):
        raise ValueError(f"Expected matrices of shape (..., 3, 3), but got shape {matrix.shape}.")
    fixed = stop_gradient(matrix)
    volume = jnp.sum(jnp.cross(fixed[..., 0, :], fixed[..., 1, :]) * fixed[..., 2, :], axis=-1)
    rule = "Expected rotations, but a matrix has a negative determinant: it is a reflection."
    return _unless(volume[..., None, None] < 0, matrix, rule)


def _unless(is_wrong: Array, values: Array, rule: str) -> Array:
    """Under a transformation nothing can be raised, so they become NaN."""
    if is_concrete(is_wrong) and is_wrong.any():
        raise ValueError(rule)
    return jnp.where(is_wrong, jnp.nan, values)


def _matrix(*rows: list[Array]) -> Array:
    return jnp.stack([jnp.stack(row, axis=-1) for row in rows], axis=-2)


def _norm(vector: Array) -> Array:
    """The length over the last axis, with a gradient of zero at the origin."""
    square = jnp.sum(vector * vector, axis=-1)
    vanishes = square < jnp.finfo(square.dtype).tiny
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, square)))


@jax.custom_jvp
def _chord(vector: Array) -> Array:
    """The same length. Its derivatives at the origin are those just beside it, where its square has
    the true curvature."""
    return _norm(vector)


@_chord.defjvp
def _chord_beside(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (vector,) = primals
    least = float(jnp.finfo(vector.dtype).tiny) ** 0.3  # so that its inverse cube is finite
    is_tiny = jnp.sum(stop_gradient(vector) ** 2, axis=-1, keepdims=True) < least**2
    vector += jnp.where(is_tiny, least, 0)
    return jax.jvp(lambda x: jnp.sqrt(jnp.sum(x * x, axis=-1)), (vector,), tangents)


def _unit(vector: Array) -> Array:
    length = _norm(vector)[..., None]
    first_axis = jnp.zeros_like(vector).at[..., 0].set(1)
    return jnp.where(length == 0, first_axis, vector / jnp.where(length == 0, 1, length))


def _arctan2(y: Array, x: Array) -> Array:
    """`arctan2`, with a value and a gradient of zero at the origin."""
    size = stop_gradient(jnp.maximum(jnp.abs(x), jnp.abs(y)))
    vanishes = size < jnp.finfo(size.dtype).tiny
    # The derivative divides by x² + y², which would underflow long before x and y do.
    size = jnp.where(vanishes, 1, size)
    return jnp.arctan2(jnp.where(vanishes, 0, y / size), jnp.where(vanishes, 1, x / size))


def _average(values: Array, weights: ArrayLike | None) -> Array:
    if weights is None:
        return jnp.mean(values, axis=0)
    weights = _real(weights)
    if weights.shape != values.shape[:1]:
        raise ValueError(f"Expected weights of shape {values.shape[:1]}, but got {weights.shape}.")
    rule = "weights must not be negative. If they are logarithms, pass np.exp(log_weights)."
    weights = _unless(stop_gradient(weights) < 0, weights, rule)
    shares = (weights / jnp.sum(weights)).astype(values.dtype)
    return jnp.sum(jnp.expand_dims(shares, range(1, values.ndim)) * values, axis=0)


def _quaternion_outer(matrix: Array) -> Array:
    """4 q qᵀ for the rotation's quaternion q. It is affine in `matrix`, so commutes with a mean."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = (_components(matrix[..., i, :], 3) for i in range(3))
    return _matrix(
        [1 + xx + yy + zz, zy - yz, xz - zx, yx - xy],
        [zy - yz, 1 + xx - yy - zz, xy + yx, xz + zx],
        [xz - zx, xy + yx, 1 - xx + yy - zz, yz + zy],
        [yx - xy, xz + zx, yz + zy, 1 - xx - yy + zz],
    )


def _leading_eigenvector(symmetric: Array) -> Array:
    """The eigenvector of the largest eigenvalue, differentiable even when the others are tied.

    The derivative of `eigh` divides by every gap between eigenvalues. The first-order perturbation
    added here is zero in value, and needs only the gaps to the largest.
    """
    fixed = stop_gradient(symmetric)
    values, vectors = jnp.linalg.eigh(fixed)
    leading, others = vectors[..., -1], vectors[..., :-1]
    gaps = jnp.maximum(values[..., -1:] - values[..., :-1], jnp.finfo(values.dtype).eps)
    change = jnp.sum((symmetric - fixed) * leading[..., None, :], axis=-1)
    mixing = jnp.sum(others * change[..., :, None], axis=-2) / gaps
    return leading + jnp.sum(others * mixing[..., None, :], axis=-1)
