"""Lengths and angles that keep their digits, and their derivatives, where they vanish."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient
from jax.typing import ArrayLike

from .._core.tree import is_concrete

# Below this squared angle, series take over. Their terms then reach the last digit of a float64.
_SMALL = 0.01
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(7)]
_SINC = [(-1) ** k / math.factorial(2 * k + 1) for k in range(7)]
_ARCTANGENT = [(-1) ** k / (2 * k + 1) for k in range(10)]


def real(value: ArrayLike) -> Array:
    value = jnp.asarray(value)
    return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)


def components(vector: ArrayLike, size: int) -> list[Array]:
    vector = real(vector)
    if vector.shape[-1:] != (size,):
        raise ValueError(f"Expected {size} entries on the last axis, but got shape {vector.shape}.")
    return list(jnp.unstack(vector, axis=-1))  # its derivative is far cheaper than that of slices


def unless(is_wrong: Array, values: Array, rule: str) -> Array:
    """Under a transformation nothing can be raised, so they become NaN."""
    if is_concrete(is_wrong) and is_wrong.any():
        raise ValueError(rule)
    return jnp.where(is_wrong, jnp.nan, values)


def norm(vector: Array) -> Array:
    """The length over the last axis, with a gradient of zero at the origin."""
    square = jnp.sum(vector * vector, axis=-1)
    vanishes = square < jnp.finfo(square.dtype).tiny
    return jnp.where(vanishes, 0, jnp.sqrt(jnp.where(vanishes, 1, square)))


@jax.custom_jvp
def chord(vector: Array) -> Array:
    """The same length. Its derivatives at the origin are those just beside it, where its square has
    the true curvature."""
    return norm(vector)


@chord.defjvp
def _chord_beside(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (vector,) = primals
    least = float(jnp.finfo(vector.dtype).tiny) ** 0.3  # so that its inverse cube is finite
    is_tiny = jnp.sum(stop_gradient(vector) ** 2, axis=-1, keepdims=True) < least**2
    vector += jnp.where(is_tiny, least, 0)
    return jax.jvp(lambda x: jnp.sqrt(jnp.sum(x * x, axis=-1)), (vector,), tangents)


def unit(vector: Array) -> Array:
    length = norm(vector)[..., None]
    first_axis = jnp.zeros_like(vector).at[..., 0].set(1)
    return jnp.where(length == 0, first_axis, vector / jnp.where(length == 0, 1, length))


def arctan2(y: Array, x: Array) -> Array:
    """`arctan2`, with a value and a gradient of zero at the origin."""
    size = stop_gradient(jnp.maximum(jnp.abs(x), jnp.abs(y)))
    vanishes = size < jnp.finfo(size.dtype).tiny
    # The derivative divides by x² + y², which would underflow long before x and y do.
    size = jnp.where(vanishes, 1, size)
    return jnp.arctan2(jnp.where(vanishes, 0, y / size), jnp.where(vanishes, 1, x / size))


def average(values: Array, weights: ArrayLike | None) -> Array:
    if weights is None:
        return jnp.mean(values, axis=0)
    weights = real(weights)
    if weights.shape != values.shape[:1]:
        raise ValueError(f"Expected weights of shape {values.shape[:1]}, but got {weights.shape}.")
    rule = "weights must not be negative. If they are logarithms, pass np.exp(log_weights)."
    weights = unless(stop_gradient(weights) < 0, weights, rule)
    shares = (weights / jnp.sum(weights)).astype(values.dtype)
    return jnp.sum(jnp.expand_dims(shares, range(1, values.ndim)) * values, axis=0)


def dot(a: Array, b: Array) -> Array:
    """Over the last axis, which is kept."""
    a, b = jnp.broadcast_arrays(a, b)
    return jnp.sum(a * b, axis=-1, keepdims=True)


def cos_and_sinc(square: Array) -> tuple[Array, Array]:
    """cos θ and sin θ / θ, from θ². They are smooth in that, though its root is not."""
    is_small = square < _SMALL
    small = jnp.where(is_small, square, 0)
    angle = jnp.sqrt(jnp.where(is_small, 1, square))
    cosine = jnp.where(is_small, _series(_COSINE, small), jnp.cos(angle))
    return cosine, jnp.where(is_small, _series(_SINC, small), jnp.sin(angle) / angle)


def angle_over_sine(sine_square: Array, cosine: Array) -> Array:
    """θ / sin θ, which is smooth at θ = 0. It is finite, but meaningless, at θ = π."""
    is_small = (sine_square < _SMALL * cosine**2) & (cosine > 0)
    near_one = jnp.where(is_small, cosine, 1)
    series = _series(_ARCTANGENT, jnp.where(is_small, sine_square, 0) / near_one**2) / near_one
    sine = jnp.sqrt(jnp.where(is_small | (sine_square == 0), 1, sine_square))
    return jnp.where(is_small, series, jnp.arctan2(sine, cosine) / sine)


def _series(coefficients: list[float], x: Array) -> Array:
    return jnp.polyval(jnp.asarray(coefficients[::-1], x.dtype), x)
