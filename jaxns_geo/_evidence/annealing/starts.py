"""Where to look for the parts of a posterior. For NumPy's arrays or JAX's."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from ..._core.arrays import namespace
from ..._nested.posterior import Posterior
from ...spaces._box import Box
from .part import Part

TYPICAL = 16  # nested samples that are tried beside the summits
_OUTLYING = 2048


class Starts(NamedTuple):
    """Summits, typical nested samples, and then outlying ones."""

    samples: Array  # (size, lanes), of the nested posterior. The first part is theirs.
    position: Array
    heights: Array  # ln(L π). One of +inf is tried whatever the first part makes of it.

    @classmethod
    def of(cls, nested: Posterior, log_z: ArrayLike, lanes: int) -> "Starts":
        xp = namespace(nested.weights)
        typical = nested.thinned(TYPICAL)
        # A light descent may give a wide halo a hundredth of its due, so the weights are flattened.
        outlying = nested._replace(weights=nested.weights**0.5).thinned(_OUTLYING)
        return cls(
            samples=nested.thinned(lanes).position,
            position=xp.hstack([typical.position, outlying.position]),
            heights=xp.concatenate([typical.log_density, outlying.log_density]) + log_z,
        )

    def with_summits(self, position: Array, heights: Array) -> "Starts":
        """As many of the first as the lanes have room for."""
        xp, room = namespace(self.heights), self.samples.shape[1] - TYPICAL
        return self._replace(
            position=xp.hstack([position[:, :room], self.position]),
            heights=xp.concatenate([heights[:room], self.heights]),
        )

    def left_by(self, part: Part, box: Box) -> tuple[Array, Array]:
        """For each lane, a point that the part can't account for, if there is any; and its height.

        Outlying samples get the lanes that are left, and the least expected of them go first.
        """
        xp, lanes = namespace(self.heights), self.samples.shape[1]
        excess = part.excess(box, self.position, self.heights)
        is_outlying = np.arange(len(excess)) >= len(excess) - _OUTLYING
        order = xp.argsort(-xp.where(is_outlying | ~(excess > 0), excess, np.inf), stable=True)
        rows = order[np.arange(lanes) % xp.maximum((excess > 0).sum(), 1)]
        return self.position[:, rows], self.heights[rows]
