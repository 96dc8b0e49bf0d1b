"""Priors on circles, spheres and rotations."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import i0e, logsumexp
from jax.typing import ArrayLike

from .. import geometry, spaces
from .._core import random
from .._core.arguments import is_count
from .._core.random import Key, Shape, fold
from .._core.tree import PyTree, replaced
from ..spaces import Space
from ..spaces._harmonics import Group
from ..spaces._symmetric import SymmetricRotation
from .base import LOG_TAU, Domain, Prior, Symmetric, bounds, broadcast
from .groups import checked_group, matrices_of


class Circle(Prior):
    """A uniform angle in [low, high), whose ends are joined.

    Args:
        low, high: the ends, in any unit.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless `low` is below `high`.

    Example:
        >>> bool(0 <= jg.Circle(0, 360).draw(0) < 360)
        True
    """

    low: Array
    high: Array

    def __init__(
        self, low: ArrayLike = 0.0, high: ArrayLike = math.tau, *, shape: Shape | int = ()
    ) -> None:
        self._set(shape, low=low, high=high)
        self._require(self.low < self.high, "low must be below high", low=low, high=high)

    @property
    def spaces(self) -> tuple[Space, ...]:
        return (spaces.Circle(math.prod(self.shape)),)

    def draw_coordinates(self, key: Key) -> Array:
        return random.uniform(key, self.shape)

    def log_density(self, x: Array) -> Array:
        return jnp.zeros((), x.dtype)

    def decode(self, x: Array) -> Array:
        angle = self.low + (self.high - self.low) * x
        return jnp.where(angle < self.high, angle, self.low)

    def encode(self, value: Array) -> Array:
        turns = (value - self.low) / (self.high - self.low)
        return turns - jnp.floor(turns)

    def log_jacobian(self, x: Array) -> Array:
        return jnp.sum(jnp.log(self.high - self.low))

    def domain(self) -> Domain:
        return bounds("circle", self.low, self.high)

    def _resolution(self) -> tuple[PyTree, PyTree]:
        return np.maximum(abs(self.low), abs(self.high)), self.high - self.low


class Torus(Circle):
    """`n` uniform angles in [0, 2π).

    Args:
        n: the number of angles.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless `n` is a positive integer.

    Example:
        >>> jg.Torus(3).draw(0).shape
        (3,)
    """

    def __init__(self, n: int, *, shape: Shape | int = ()) -> None:
        self._require(is_count(n), "n must be a positive integer", n=n)
        super().__init__(shape=(*self._broadcast(shape), n))


class VonMises(Circle):
    """An angle in [0, 2π) with density proportional to exp(concentration cos(angle - loc)).

    Args:
        loc: the mean angle, in radians.
        concentration: about one over the variance, if it is large.
        shape: of an array of independent copies.

    Raises:
        ValueError: if `concentration` is below 0.

    Example:
        >>> round(float(jnp.exp(jg.VonMises(0, 1).log_prob(0.0))), 3)
        0.342
    """

    loc: Array
    concentration: Array

    def __init__(
        self, loc: ArrayLike, concentration: ArrayLike, *, shape: Shape | int = ()
    ) -> None:
        self._set(shape, loc=loc, concentration=concentration, low=0.0, high=math.tau)
        rule = "concentration must be at least 0"
        self._require(self.concentration >= 0, rule, concentration=concentration)

    def draw_coordinates(self, key: Key) -> Array:
        half_angle = jnp.arcsin(jnp.sqrt(_draw_versine(fold(key, 0), self.concentration, 1) / 2))
        sign = jnp.sign(random.uniform(fold(key, 1), self.shape) - 0.5)
        return _in_turns(self.loc + 2 * sign * half_angle)

    def _tempered(self, beta: Array) -> Prior:
        return replaced(self, concentration=self.concentration * beta)

    def log_density(self, x: Array) -> Array:
        versine = 2 * jnp.sin((math.tau * x - self.loc) / 2) ** 2
        return -jnp.sum(self.concentration * versine + jnp.log(i0e(self.concentration)))


class WrappedCauchy(Circle):
    """SciPy's `wrapcauchy`, whose peak is where the ends of its range meet."""

    sharpness: Array

    def __init__(self, sharpness: ArrayLike, low: ArrayLike, high: ArrayLike) -> None:
        self._set((), sharpness=sharpness, low=low, high=high)

    def draw_coordinates(self, key: Key) -> Array:
        tangent = jnp.tan(math.pi * (random.uniform(key, self.shape) - 0.5))
        return _in_turns(2 * jnp.arctan((1 - self.sharpness) / (1 + self.sharpness) * tangent))

    def log_density(self, x: Array) -> Array:
        gap = (1 - self.sharpness) ** 2 + 4 * self.sharpness * jnp.sin(math.pi * x) ** 2
        return jnp.sum(jnp.log1p(-(self.sharpness**2)) - jnp.log(gap))


def _in_turns(angle: Array) -> Array:
    turns = angle / math.tau
    return turns - jnp.floor(turns)


class Sphere(Prior):
    """A uniform unit vector with `dim + 1` entries. Its density is per unit area.

    Args:
        dim: the degrees of freedom. It is 2 for a direction in space.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless `dim` is a positive integer.

    Example:
        >>> round(float(jnp.linalg.norm(jg.Sphere().draw(0))), 3)
        1.0
    """

    static = ("shape", "dim")

    def __init__(self, dim: int = 2, *, shape: Shape | int = ()) -> None:
        self._require(is_count(dim), "dim must be a positive integer", dim=dim)
        self.shape, self.dim = self._broadcast(shape), int(dim)

    @property
    def spaces(self) -> tuple[Space, ...]:
        return (spaces.Sphere(math.prod(self.shape), self.dim),)

    @property
    def coordinate_shape(self) -> Shape:
        return (*self.shape, self.dim + 1)

    def draw_coordinates(self, key: Key) -> Array:
        return _unit(random.normal(key, self.coordinate_shape))

    def log_density(self, x: Array) -> Array:
        return jnp.full((), -math.prod(self.shape) * _log_area(self.dim), x.dtype)

    def domain(self) -> Domain:
        return Domain("sphere")


class Axis(Sphere):
    """A uniform unit vector whose sign means nothing, such as a fibre or the normal of a plane.

    The likelihood must be the same for a vector and for its negative. The two are then one mode.
    The density is per unit area of the whole sphere, so the evidence is that of `Sphere`.

    Args:
        dim: the degrees of freedom. It is 2 for an axis in space.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless `dim` is a positive integer.

    Example:
        >>> fit = jg.sample(lambda p: 50 * p["pole"][2] ** 2, {"pole": jg.Axis()}, key=0)
        >>> len(fit.modes)
        1
    """

    @property
    def spaces(self) -> tuple[Space, ...]:
        return (spaces.Axis(math.prod(self.shape), self.dim),)

    def domain(self) -> Domain:
        return Domain("axis")


class VonMisesFisher(Sphere):
    """A unit vector with density proportional to exp(concentration direction · vector).

    Args:
        direction: the mean, as a vector of any length.
        concentration: about one over the variance along each axis, if it is large.
        shape: of an array of independent copies.

    Raises:
        ValueError: if `direction` is zero, or `concentration` is below 0.

    Example:
        >>> round(float(jnp.exp(jg.VonMisesFisher([0, 0, 1], 10).log_prob([0, 0, 1]))), 3)
        1.592
    """

    def __init__(
        self, direction: ArrayLike, concentration: ArrayLike, *, shape: Shape | int = ()
    ) -> None:
        vector = self._numeric("direction", direction)
        kappa = self._numeric("concentration", concentration)
        self._require(vector.shape[-1:] > (1,), "direction must be a vector of 2 or more entries")
        length = (vector**2).sum(axis=-1, keepdims=True) ** 0.5
        self._require(length > 0, "direction must not be the zero vector")
        self._require(kappa >= 0, "concentration must be at least 0", concentration=kappa)
        self.shape = self._broadcast(shape, direction=vector.shape[:-1], concentration=kappa.shape)
        self.dim = vector.shape[-1] - 1
        self.direction = broadcast(vector / length, self.coordinate_shape)
        self.concentration = broadcast(kappa, self.shape)

    def draw_coordinates(self, key: Key) -> Array:
        versine = _draw_versine(fold(key, 0), self.concentration, self.dim)[..., None]
        side = random.normal(fold(key, 1), self.coordinate_shape)
        side -= self.direction * jnp.sum(side * self.direction, axis=-1, keepdims=True)
        sine = jnp.sqrt(versine * (2 - versine))
        return _unit((1 - versine) * self.direction + sine * _unit(side))

    _tempered = VonMises._tempered

    def log_density(self, x: Array) -> Array:
        versine = jnp.sum((x - self.direction) ** 2, axis=-1) / 2
        log_norm = _log_fisher_normaliser(self.concentration, self.dim)
        return -jnp.sum(self.concentration * versine + log_norm)


class Rotation(Prior):
    """A uniform 3 × 3 rotation matrix. Densities are relative to the Haar probability measure.

    Args:
        symmetry: the matrices S of a finite group of rotations, `(n, 3, 3)`, or SciPy's
            `Rotation.create_group(...)`. The likelihood must be the same for R and for `R @ S`.
            Those copies are then one mode, and the evidence is as it is without `symmetry`.
        shape: of an array of independent copies.

    Raises:
        ValueError: unless `symmetry` is a group of at most 60 rotations.

    Example:
        >>> jg.Rotation(shape=5).draw(0).shape
        (5, 3, 3)
        >>> jg.Rotation(symmetry=[np.eye(3), np.diag([-1, -1, 1])]).draw(0).shape
        (3, 3)
    """

    static = ("shape", "_group")
    _group: Group = ()

    def __init__(self, symmetry: ArrayLike | None = None, *, shape: Shape | int = ()) -> None:
        self.shape = self._broadcast(shape)
        if symmetry is not None and len(group := checked_group(symmetry)) > 1:
            self._group = group

    @property
    def spaces(self) -> tuple[Space, ...]:
        count = math.prod(self.shape)
        return (
            SymmetricRotation(count, 3, self._group) if self._group else spaces.Rotation(count),
        )

    @property
    def coordinate_shape(self) -> Shape:
        return (*self.shape, 4)

    @property
    def value_shape(self) -> Shape:
        return (*self.shape, 3, 3)

    def draw_coordinates(self, key: Key) -> Array:
        return _unit(random.normal(key, self.coordinate_shape))

    def log_density(self, x: Array) -> Array:
        # Half of the 3-sphere holds each rotation once. A symmetric space refers to all of it.
        log_area = _log_area(3) if self._group else 2 * math.log(math.pi)
        return jnp.full((), -math.prod(self.shape) * log_area, x.dtype)

    log_jacobian = log_density

    def decode(self, x: Array) -> Array:
        return geometry.quaternion_to_matrix(x)

    def encode(self, value: Array) -> Array:
        return geometry.matrix_to_quaternion(value)

    def domain(self) -> Domain:
        if self._group:
            return Symmetric("rotation", symmetry=matrices_of(self._group))
        return Domain("rotation")


def _unit(vector: Array) -> Array:
    return vector / jnp.linalg.norm(vector, axis=-1, keepdims=True)


def _log_area(dim: int) -> float:
    return math.log(2) + (dim + 1) / 2 * math.log(math.pi) - math.lgamma((dim + 1) / 2)


def _log_fisher_normaliser(kappa: Array, dim: int) -> Array:
    """ln ∫ exp(κ (cos θ - 1)) dA over the sphere."""
    if dim == 1:
        return LOG_TAU + jnp.log(i0e(kappa))
    if dim == 2:
        safe = jnp.where(kappa > 1e-6, kappa, 1.0)
        general = LOG_TAU + jnp.log(-jnp.expm1(-2 * safe) / safe)
        return jnp.where(kappa > 1e-6, general, _log_area(2) - kappa)
    # JAX has no Bessel function of general order: integrate over the angles that hold the mass.
    nodes, weights = np.polynomial.legendre.leggauss(96)
    end = jnp.minimum((math.sqrt(dim) + 10) / jnp.sqrt(kappa + 1e-6), math.pi)
    end = jax.lax.stop_gradient(end)[..., None]
    spread = (1,) * kappa.ndim + (-1,)
    angle = end * (nodes.reshape(spread) + 1) / 2
    terms = (dim - 1) * jnp.log(jnp.sin(angle)) - 2 * kappa[..., None] * jnp.sin(angle / 2) ** 2
    return _log_area(dim - 1) + logsumexp(terms + jnp.log(end * weights.reshape(spread) / 2), -1)


def _draw_versine(key: Key, kappa: Array, dim: int) -> Array:
    """1 - cos θ under a von Mises–Fisher density (Wood 1994), in a form that suits large κ."""
    b = dim / (2 * kappa + jnp.sqrt(4 * kappa**2 + dim**2))
    mode = 2 * b / (1 + b)

    def propose(key: Key) -> tuple[Array, Array]:
        chi2 = jnp.sum(random.normal(fold(key, 0), (2, dim, *kappa.shape)) ** 2, axis=1)
        versine = 2 * b * chi2[0] / (chi2[1] + b * chi2[0])
        ratio = (mode + versine - mode * versine) / (mode * (2 - mode))
        bound = kappa * (mode - versine) + dim * jnp.log(ratio)
        return versine, jnp.log(random.uniform(fold(key, 1), kappa.shape)) < bound

    return random.rejection(key, propose)
