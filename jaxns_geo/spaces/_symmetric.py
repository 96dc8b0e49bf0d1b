"""The rotations of a body that has a symmetry."""

import math
from dataclasses import dataclass

import numpy as np
from jax import Array

from .._core.arrays import matmul, namespace, rough_log
from ._curved import Rotation, conjugate, quaternion_product
from ._flat import Space
from ._harmonics import Group, harmonics_of
from ._vectors import close_ball, dot, join, length_and_direction, open_ball, unit


@dataclass(frozen=True)
class SymmetricRotation(Rotation):
    """Rotations, of which R and R S are the same point for each S of a finite group.

    Moves multiply from the left, so they treat all copies alike. Densities are per unit area of
    the whole sphere of quaternions.
    """

    symmetry: Group = ()

    @property
    def _num_copies(self) -> int:  # type: ignore[override]
        return len(self.symmetry)

    @property
    def embedded_width(self) -> int:
        return harmonics_of(self.symmetry).width

    def embed(self, x: Array) -> Array:
        return harmonics_of(self.symmetry).embed(x)

    def unembed(self, average: Array) -> Array:
        return harmonics_of(self.symmetry).nearest(average)

    _normal_scatter = Space._normal_scatter

    def chart(self, centre: Array, x: Array) -> tuple[Array, Array]:
        # Lambert's projection of the cell of points that face the centre, which is then opened out.
        turn = quaternion_product(conjugate(centre), self._facing(centre, x))
        half_secant = namespace(turn).sqrt(2 / (1 + turn[..., :1, :]))
        ball = turn[..., 1:, :] * half_secant
        flat, log_jacobian = open_ball(ball, self._cell_radius(ball))
        return flat, log_jacobian + rough_log(half_secant) - math.log(2 * self._num_copies)

    def unchart(self, centre: Array, flat: Array) -> Array:
        ball = close_ball(flat, self._cell_radius(flat))
        square = dot(ball, ball)
        turn = join(1 - square / 2, ball * namespace(flat).sqrt(1 - square / 4))
        return unit(quaternion_product(centre, turn))

    def _facing(self, reference: Array, x: Array) -> Array:
        xp, group = namespace(reference, x), np.array(self.symmetry, x.dtype)
        group = np.concatenate([group, -group])
        closeness = matmul(group, quaternion_product(conjugate(x), reference))
        return quaternion_product(x, xp.asarray(group)[closeness.argmax(axis=-2)].mT)

    def _cell_radius(self, vector: Array) -> Array:
        """How far the projected cell reaches along `vector`.

        Each other element of the group has a wall, halfway between the identity and itself.
        """
        xp, others = namespace(vector), np.array(self.symmetry[1:])
        walls = (others[:, 1:] / (1 - others[:, :1])).astype(vector.dtype)
        cotangent = abs(matmul(walls, length_and_direction(vector)[1])).max(axis=-2, keepdims=True)
        return xp.sqrt(2 - 2 * cotangent / xp.sqrt(1 + cotangent**2))
