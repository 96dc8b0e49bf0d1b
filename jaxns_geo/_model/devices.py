"""The devices and processes that a run is spread over."""

from collections.abc import Callable, Sequence

import jax
import numpy as np
from jax import Array, lax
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


def spread(fn: Callable[..., PyTree], mesh: Mesh | None, axis: int) -> Callable[..., PyTree]:
    """`fn(common, shared)`, with each device given a part of `shared` along `axis`.

    Every device gets all of the results, joined along their first axis. Parts are cut inside, so
    that no array outside is ever sharded, and every process can read all of them.
    """
    if mesh is None:
        return fn
    (name,) = mesh.axis_names

    def part(x: Array) -> Array:
        length = x.shape[axis] // mesh.size
        return lax.dynamic_slice_in_dim(x, lax.axis_index(name) * length, length, axis)

    def gathered(common: PyTree, shared: PyTree) -> PyTree:
        return lax.all_gather(fn(common, jax.tree.map(part, shared)), name, tiled=True)

    whole = PartitionSpec()
    return jax.shard_map(gathered, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False)


def on_every_device(tree: PyTree, mesh: Mesh | None) -> PyTree:
    """Placed as the outputs of a program are, so that one program takes both."""
    return jax.device_put(tree, mesh and NamedSharding(mesh, PartitionSpec()))


def agreed(value: int) -> int:
    """The first process's value. Whatever follows a clock must be the same on every host."""
    if jax.process_count() == 1:
        return value
    from jax.experimental import multihost_utils

    return multihost_utils.broadcast_one_to_all(np.asarray(value)).item()
