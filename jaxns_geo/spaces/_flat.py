"""What a space does, and the spaces with no curvature: lines, integers and circles."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import namespace
from ._vectors import close_ball, join, norm, open_ball


@dataclass(frozen=True)
class Space:
    """`count` blocks of one kind, such as numbers, angles or directions. The base is flat.

    A block has `dim` degrees of freedom, and is stored in `width` coordinates. Methods take
    (..., width, lanes) arrays whose leading axes broadcast. They are given NumPy arrays as well as
    JAX's: `jax.numpy` serves both, and `x.__array_namespace__()` is faster. A subclass overrides
    whatever differs from flat space.

    Args:
        count: the number of blocks.
        dim: the degrees of freedom of each.

    Example:
        >>> class Plane(jg.Space):
        ...     pass
        >>> Plane(1, 2).distance(np.array([[3.0], [4.0]]), np.zeros((2, 1))).item()
        5.0
    """

    count: int
    dim: int = 1

    is_flat = True  # a velocity means the same at every point
    is_smooth = True  # values vary smoothly with the coordinates
    _num_copies = 1  # the values that stand for one point, as a vector and its negative do an axis

    @property
    def width(self) -> int:
        return self.dim

    @property
    def embedded_width(self) -> int:
        return self.width

    def difference(self, a: Array, b: Array) -> Array:
        """The shortest chord from b to a, in stored coordinates."""
        return a - b

    def distance(self, a: Array, b: Array) -> Array:
        """The length of that chord, (..., 1, lanes)."""
        return norm(self.difference(a, b))

    def project(self, x: Array) -> Array:
        """The point of the space that any coordinates stand for."""
        return x

    def displace(self, x: Array, a: Array, b: Array, fraction: Array) -> Array:
        """Move x by a fraction of the isometry that takes b to a. Swapping a and b undoes it."""
        return self.project(x + fraction * self.difference(a, b))

    def embed(self, x: Array) -> Array:
        """Euclidean coordinates with no seam, in which points can be averaged and clustered."""
        return x

    def unembed(self, average: Array) -> Array:
        """The point nearest to an average of embedded points."""
        return average

    def chart(self, centre: Array, x: Array) -> tuple[Array, Array]:
        """A bijection onto all of R^dim, and ln of its Jacobian, (..., 1, lanes).

        It should distort least near `centre`, where the points that are being fitted lie.
        """
        flat = x - centre
        return flat, namespace(flat).zeros_like(flat[..., :1, :])

    def unchart(self, centre: Array, flat: Array) -> Array:
        """The inverse of `chart`."""
        return centre + flat

    def tangent(self, x: Array, vector: Array) -> Array:
        """The part of `vector` that lies along the space at x."""
        return vector

    def geodesic(self, x: Array, step: Array) -> Array:
        """Follow the geodesic from x along the tangent `step`, for its length."""
        return self.project(x + step)

    def transport(self, x: Array, step: Array, vector: Array) -> Array:
        """The parallel transport of a tangent `vector` along that geodesic."""
        return vector

    def heading(self, x: Array, wanted: Array, noise: Array) -> Array:
        """A tangent step as like `wanted` as can be equally likely all along its geodesic."""
        return wanted

    def _facing(self, reference: Array, x: Array) -> Array:
        """The copy of x that is nearest to `reference`."""
        return x

    def _normal_scatter(self, embedded: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The summed covariance, (count, rows, rows), of steps straight out of the embedded space.

        `variance`, (count, 1, lanes), is that of each point's step in each such direction.
        """
        has_normals = self.embedded_width > self.dim
        return has_normals * variance.sum(axis=2, keepdims=True) * np.eye(self.embedded_width)

    # The rest serves only the variants of Javid's (2019) sampler.

    @property
    def _cartesian_width(self) -> int:
        return self.width

    def _perturb(self, x: Array, noise: Array) -> Array:
        """Add `noise`, of `_cartesian_width` rows, in Cartesian coordinates, and project back."""
        return self.project(x + noise)

    def _span(self, x: Array, cartesian: bool) -> Array:
        """The range of the points, blind to seams: (..., 1, 1)."""
        return jnp.ptp(x, axis=-1, keepdims=True).max(axis=-2, keepdims=True)

    def _to_box(self, x: Array) -> Array:
        """The `dim` coordinates that a sampler with no geometry would use, with walls for seams."""
        return x

    def _from_box(self, box: Array) -> tuple[Array, Array]:
        """The point, and ln of the volume element there, which is -inf beyond the walls."""
        return box, jnp.zeros_like(box)


@dataclass(frozen=True)
class Line(Space):
    """Real numbers.

    Args:
        count: the number of blocks.
        dim: the degrees of freedom of each.

    Example:
        >>> jg.spaces.Line(5).width
        1
    """


@dataclass(frozen=True)
class Integers(Space):
    """Integers. Each owns the unit interval above it, so that moves on the line serve them.

    Args:
        count: the number of blocks.
        dim: the degrees of freedom of each.

    Example:
        >>> jg.spaces.Integers(5).is_smooth
        False
    """

    is_smooth = False


@dataclass(frozen=True)
class Circle(Space):
    """Angles, stored in turns: 0 ≤ x ≤ 1.

    Args:
        count: the number of angles.
        dim: always 1.

    Example:
        >>> jg.spaces.Circle(1).distance(np.array([[0.875]]), np.array([[0.125]])).item()
        0.25
    """

    @property
    def embedded_width(self) -> int:
        return 2

    def difference(self, a: Array, b: Array) -> Array:
        gap = a - b
        return gap - namespace(gap).rint(gap)

    def project(self, x: Array) -> Array:
        return x - namespace(x).floor(x)

    def embed(self, x: Array) -> Array:
        xp = namespace(x)
        return join(xp.cos(math.tau * x), xp.sin(math.tau * x))

    def unembed(self, average: Array) -> Array:
        angle = namespace(average).arctan2(average[..., 1:, :], average[..., :1, :])
        return self.project(angle / math.tau)

    def chart(self, centre: Array, x: Array) -> tuple[Array, Array]:
        return open_ball(self.difference(x, centre), 0.5)

    def unchart(self, centre: Array, flat: Array) -> Array:
        return self.project(centre + close_ball(flat, 0.5))

    def _normal_scatter(self, embedded: np.ndarray, variance: np.ndarray) -> np.ndarray:
        return (variance * embedded) @ embedded.mT

    _cartesian_width = embedded_width

    def _perturb(self, x: Array, noise: Array) -> Array:
        return self.unembed(self.embed(x) + math.tau * noise)

    def _span(self, x: Array, cartesian: bool) -> Array:
        return jnp.full_like(x[..., :1], 2 / math.tau) if cartesian else super()._span(x, cartesian)

    def _from_box(self, box: Array) -> tuple[Array, Array]:
        return box, jnp.where((box >= 0) & (box <= 1), jnp.zeros_like(box), -jnp.inf)


@dataclass(frozen=True)
class Embedded(Space):
    """Stands for a user's space in a result, which must open without that class."""

    coordinates: int = 1

    @property
    def width(self) -> int:
        return self.coordinates
