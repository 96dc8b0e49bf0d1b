"""The devices that a run is spread over."""

from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import Mesh


def mesh_of(devices: Sequence[jax.Device] | None) -> Mesh | None:
    if devices is None:
        return None
    listed = np.ravel(devices).tolist() if isinstance(devices, list | tuple | np.ndarray) else None
    if listed is None or not all(isinstance(device, jax.Device) for device in listed):
        raise TypeError(f"devices must be a list such as jax.devices(), or None, not {devices!r}.")
    if len({device.platform for device in listed}) != 1 or len(set(listed)) < len(listed):
        raise ValueError(f"devices must be one or more different devices of one kind: {devices}.")
    if len({device.process_index for device in listed}) < jax.process_count():
        raise ValueError(
            "Under jax.distributed all processes share each run, so devices must include some of "
            "every process. Pass jax.devices()."
        )
    return Mesh(np.array(listed), ("lanes",))
