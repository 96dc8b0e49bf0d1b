"""The devices that a run is spread over."""

from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import Mesh


def mesh_of(devices: Sequence[jax.Device] | None) -> Mesh | None:
    return None if devices is None else Mesh(np.array(devices), ("lanes",))
