"""Rotations as matrices, quaternions and rotation vectors."""

import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from ._numbers import (
    angle_over_sine,
    arctan2,
    average,
    chord,
    components,
    cos_and_sinc,
    dot,
    real,
    unit,
    unless,
)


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
    w, x, y, z = components(quaternion, 4)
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
    return unit(jnp.where(row[..., :1] < 0, -row, row))


def rotation_vector_to_matrix(vector: ArrayLike) -> Array:
    """Rotation matrices from rotation vectors.

    Args:
        vector: `(..., 3)`: the axis times the angle, in radians.

    Returns:
        Matrices, `(..., 3, 3)`.

    Raises:
        ValueError: if the last axis has another length.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.rotation_vector_to_matrix([0, 0, 1])[0]]
        [0.54, -0.84, 0.0]
    """
    half = jnp.stack(components(vector, 3), axis=-1) / 2
    cosine, sinc = cos_and_sinc(dot(half, half))
    return quaternion_to_matrix(jnp.concatenate([cosine, sinc * half], axis=-1))


def matrix_to_rotation_vector(matrix: ArrayLike) -> Array:
    """The inverse of `rotation_vector_to_matrix`.

    Args:
        matrix: `(..., 3, 3)`.

    Returns:
        Vectors, `(..., 3)`, no longer than π.

    Raises:
        ValueError: unless the last two axes are 3 × 3.

    Example:
        >>> cycle = np.eye(3)[[2, 0, 1]]
        >>> [round(float(x), 2) for x in jg.geometry.matrix_to_rotation_vector(cycle)]
        [1.21, 1.21, 1.21]
    """
    cosine, side = jnp.split(matrix_to_quaternion(matrix), [1], axis=-1)
    return 2 * side * angle_over_sine(dot(side, side), cosine)


def rotation_exp(base: ArrayLike, vector: ArrayLike) -> Array:
    """The exponential map: `base @ rotation_vector_to_matrix(vector)`.

    Args:
        base: `(..., 3, 3)`.
        vector: `(..., 3)`: a rotation vector, in the frame of the columns of `base`.

    Returns:
        Matrices, `(..., 3, 3)`.

    Raises:
        ValueError: if the last axes have other lengths.

    Example:
        >>> round(float(jg.geometry.rotation_exp(np.eye(3), [0, 0, np.pi]).trace()), 2)
        -1.0
    """
    return product(_rotations(base), rotation_vector_to_matrix(vector))


def rotation_log(base: ArrayLike, matrix: ArrayLike) -> Array:
    """The logarithmic map, which is the inverse of `rotation_exp`.

    Args:
        base, matrix: `(..., 3, 3)`.

    Returns:
        The shortest rotation vector that leads from `base` to `matrix`, in the frame of `base`.

    Raises:
        ValueError: unless the last two axes are 3 × 3.

    Example:
        >>> [round(float(x), 2) for x in jg.geometry.rotation_log(np.eye(3), np.diag([1, -1, -1]))]
        [3.14, 0.0, 0.0]
    """
    return matrix_to_rotation_vector(product(_rotations(base).mT, _rotations(matrix)))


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
    twice_sine = chord(jnp.sum(jnp.cross(a, b - a), axis=-2))
    twice_cosine = jnp.sum(a * b, axis=(-2, -1)) - 1
    return arctan2(twice_sine, twice_cosine)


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
    outer = _quaternion_outer(average(_rotations(matrices), weights))
    return quaternion_to_matrix(_leading_eigenvector(outer))


def _rotations(matrix: ArrayLike) -> Array:
    matrix = real(matrix)
    if matrix.shape[-2:] != (3, 3):
        raise ValueError(f"Expected matrices of shape (..., 3, 3), but got shape {matrix.shape}.")
    fixed = stop_gradient(matrix)
    volume = jnp.sum(jnp.cross(fixed[..., 0, :], fixed[..., 1, :]) * fixed[..., 2, :], axis=-1)
    rule = "Expected rotations, but a matrix has a negative determinant: it is a reflection."
    return unless(volume[..., None, None] < 0, matrix, rule)


def product(a: Array, b: Array) -> Array:
    a, b = jnp.broadcast_arrays(a, b)
    return jnp.sum(a[..., None] * b[..., None, :, :], axis=-2)


def _matrix(*rows: list[Array]) -> Array:
    return jnp.stack([jnp.stack(row, axis=-1) for row in rows], axis=-2)


def _quaternion_outer(matrix: Array) -> Array:
    """4 q qᵀ for the rotation's quaternion q. It is affine in `matrix`, so commutes with a mean."""
    (xx, xy, xz), (yx, yy, yz), (zx, zy, zz) = (components(matrix[..., i, :], 3) for i in range(3))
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
