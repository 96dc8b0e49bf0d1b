"""What a space does, and the spaces with no curvature: lines, integers and circles."""

import math
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._arithmetic import module_of
from .vectors import close_ball, norm, open_ball


@dataclass(frozen=True)
class Space:
    """Flat space. Curved spaces override what differs."""

    count: int
    dim: int = 1

    is_flat = True  # a velocity means the same at every point
    is_smooth = True  # values vary smoothly with the coordinates

    @property
    def width(self) -> int:
        return self.dim

    @property
    def embedded_width(self) -> int:
        return self.width

    @property
    def cartesian_width(self) -> int:
        return self.width

    def difference(self, a: Array, b: Array) -> Array:
        """The shortest chord from b to a, in stored coordinates."""
        return a - b

    def distance(self, a: Array, b: Array) -> Array:
        """The length of that chord, (count, 1, lanes)."""
        return norm(self.difference(a, b))

    def project(self, x: Array) -> Array:
        """The point of the space that stray coordinates stand for."""
        return x

    def carry(self, x: Array, a: Array, b: Array, fraction: Array) -> Array:
        """Move x by a fraction of the isometry that takes b to a. Swapping a and b undoes it."""
        return self.project(x + fraction * self.difference(a, b))

    def embed(self, x: Array) -> Array:
        """Euclidean coordinates with no seam, in which points can be averaged and clustered.

        NumPy points give a NumPy result, so the host can embed without compiling anything.
        """
        return x

    def unembed(self, average: Array) -> Array:
        """The point nearest to an average of embedded points."""
        return average

    def normal_scatter(self, embedded: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """The summed covariance, (count, rows, rows), of steps straight out of the embedded space.

        `variance`, (count, 1, lanes), is that of each point's step in each such direction. An
        embedding with a coordinate to spare is taken to be a unit sphere.
        """
        spare = self.embedded_width > self.dim
        return spare * (variance * embedded) @ embedded.swapaxes(1, 2)

    def chart(self, centre: Array, x: Array) -> tuple[Array, Array]:
        """A bijection onto all of R^dim that takes `centre` to 0, and ln of its Jacobian."""
        return x - centre, jnp.zeros_like(x)

    def unchart(self, centre: Array, flat: Array) -> Array:
        return centre + flat

    def tangent(self, x: Array, vector: Array) -> Array:
        """The part of `vector` that lies along the space at x."""
        return vector

    def glide(self, x: Array, step: Array) -> Array:
        """Follow the geodesic from x along the tangent `step`, for its length."""
        return self.project(x + step)

    def transport(self, x: Array, step: Array, vector: Array) -> Array:
        """What a tangent `vector` at x becomes when it is carried along that geodesic."""
        return vector

    def heading(self, x: Array, wanted: Array, noise: Array) -> Array:
        """A tangent step as like `wanted` as can be equally likely all along its geodesic."""
        return wanted

    def shake(self, x: Array, noise: Array) -> Array:
        """Add `noise`, of `cartesian_width` rows, in Cartesian coordinates, and project back."""
        return self.project(x + noise)

    def span(self, x: Array, cartesian: bool) -> Array:
        """The range of the points as Javid (2019) takes it, blind to seams: (count, 1, 1)."""
        return jnp.ptp(x, axis=2, keepdims=True)

    def to_box(self, x: Array) -> Array:
        """The `dim` coordinates that a sampler with no geometry would use, with walls for seams."""
        return x

    def from_box(self, box: Array) -> tuple[Array, Array]:
        """The point, and ln of the volume element there, which is -inf beyond the walls."""
        return box, jnp.zeros_like(box)


@dataclass(frozen=True)
class Line(Space):
    """Real numbers."""


@dataclass(frozen=True)
class Integers(Space):
    """Integers. Each owns the unit interval above it, so that moves on the line serve them."""

    is_smooth = False


@dataclass(frozen=True)
class Circle(Space):
    """Angles, stored in turns: 0 ≤ x ≤ 1."""

    @property
    def embedded_width(self) -> int:
        return 2

    @property
    def cartesian_width(self) -> int:
        return 2

    def difference(self, a: Array, b: Array) -> Array:
        return a - b - jnp.round(a - b)

    def project(self, x: Array) -> Array:
        return x - jnp.floor(x)

    def embed(self, x: Array) -> Array:
        xp = module_of(x)
        return xp.concatenate([xp.cos(math.tau * x), xp.sin(math.tau * x)], axis=1)

    def unembed(self, average: Array) -> Array:
        return self.project(jnp.arctan2(average[:, 1:], average[:, :1]) / math.tau)

    def chart(self, centre: Array, x: Array) -> tuple[Array, Array]:
        return open_ball(self.difference(x, centre), 0.5)

    def unchart(self, centre: Array, flat: Array) -> Array:
        return self.project(centre + close_ball(flat, 0.5))

    def shake(self, x: Array, noise: Array) -> Array:
        return self.unembed(self.embed(x) + math.tau * noise)

    def span(self, x: Array, cartesian: bool) -> Array:
        return jnp.full_like(x[..., :1], 2 / math.tau) if cartesian else super().span(x, cartesian)

    def from_box(self, box: Array) -> tuple[Array, Array]:
        return box, jnp.where((box >= 0) & (box <= 1), jnp.zeros_like(box), -jnp.inf)
