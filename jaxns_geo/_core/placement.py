"""Where the host's arithmetic on blocks of points runs: in NumPy, or compiled on the device.

Such arithmetic is written once, for the arrays of either library. A run's loop says where it is to
go, with `placed`. A function that is marked here then takes and gives NumPy's arrays either way.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import NamedTuple, ParamSpec, TypeVar

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from .arrays import lanes_of, namespace
from .compiled import compiled
from .plan import DEVICE_LANES
from .tree import PyTree, T, float_type, to_host

P = ParamSpec("P")
R = TypeVar("R")

_FEW_LANES = 256  # NumPy is done with so few before a dispatch would be


class _Place(NamedTuple):
    is_device: bool = False
    mesh: Mesh | None = None


_IN_NUMPY = _Place()
_place = ContextVar("place", default=_IN_NUMPY)


@contextlib.contextmanager
def placed(is_device: bool, mesh: Mesh | None = None) -> Iterator[None]:
    token = _place.set(_Place(is_device, mesh))
    try:
        yield
    finally:
        _place.reset(token)


def is_for_device(arrays: PyTree) -> bool:
    """Whether these are the host's, and work on them is to be compiled."""
    return _place.get().is_device and namespace(*jax.tree.leaves(arrays)) is np


def portable(*static: str) -> Callable[[Callable[P, R]], Callable[P, R]]:
    """For a function whose arguments come in few shapes, since each is compiled."""

    def decorate(fn: Callable[P, R]) -> Callable[P, R]:
        program = compiled(fn, *static)

        @functools.wraps(fn)
        def call(*args: P.args, **kwargs: P.kwargs) -> R:
            if is_for_device((args, kwargs)):
                return to_host(program(*args, **kwargs))
            return fn(*args, **kwargs)

        return call

    return decorate


def lanewise(fn: Callable[[T, PyTree], R]) -> Callable[[T, PyTree], R]:
    """For `fn(common, x)` that gives vectors with an entry for each lane of x, however many.

    The device takes a fixed number of lanes at a time, and several devices share those.
    """

    @functools.wraps(fn)
    def call(common: T, x: PyTree) -> R:
        count = x.shape[-1]
        if count <= _FEW_LANES or not is_for_device((common, x)):
            return fn(common, x)
        x, mesh = x.astype(float_type(), copy=False), _place.get().mesh
        width = DEVICE_LANES + -DEVICE_LANES % (mesh.size if mesh else 1)
        blocks = (lanes_of(x, first, first + width) for first in range(0, count, width))
        parts = [_on_lanes(fn, mesh, common, block) for block in blocks]
        return jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)

    return call


def _shared_lanes(fn: Callable[..., R], mesh: Mesh | None, common: PyTree, x: Array) -> R:
    return spread(fn, mesh, axis=1)(common, x)


_on_lanes = compiled(_shared_lanes, "fn", "mesh")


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
