"""The devices and processes that a run is spread over."""

from collections.abc import Sequence

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._core.tree import PyTree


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


def on_every_device(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Placed as the outputs of a program are, so that one program takes both."""
    return jax.device_put(tree, mesh and NamedSharding(mesh, PartitionSpec()))


def agreed(value: int) -> int:
    """The first process's value. Whatever follows a clock must be the same on every host."""
    if jax.process_count() == 1:
        return value
    from jax.experimental import multihost_utils

    return multihost_utils.broadcast_one_to_all(np.asarray(value)).item()
