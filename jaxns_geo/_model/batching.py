"""How points are grouped into calls of the likelihood."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import Mesh

from .._core.arrays import vectorised
from .._core.compiled import bounded_jit, full_precision
from .._core.placement import spread
from .._core.tree import PyTree

_UNIFORM = 128  # points, which fill a CPU's vectors


def _batch(fn: Callable[[PyTree, Array], PyTree], common: PyTree, points: Array) -> PyTree:
    return vectorised(lambda point: fn(common, point), points, axis=1)


_shared_batch = bounded_jit(_batch, static=("fn",))


@dataclass(frozen=True)
class Batching:
    """The part of a `Plan` that fixes the shapes, and so the programs, of a run."""

    batch_size: int | None = None  # the most points in one call, for the sake of memory
    mesh: Mesh | None = None
    width: int = 1024  # the points in each call that the host makes
    packs: bool = False  # whether the host leaves idle lanes out of its calls
    fuses: bool = True  # whether whole chains are compiled, with the likelihood inside
    wide: int = 0  # a greater width, for when the host has many points
    is_uniform: bool = False  # whether every call is padded to `batch_size`

    def map(self, fn: Callable[[PyTree, Array], PyTree], common: PyTree, x: Array) -> PyTree:
        """`fn(common, point)` for each lane, within `batch_size` and over the devices."""
        lanes = x.shape[1]
        rounds, padded = self._rounds(lanes), self.padded(lanes)

        def on_device(common: PyTree, x: Array) -> PyTree:
            batch = functools.partial(_shared_batch if self.is_uniform else _batch, fn, common)
            if rounds == 1:
                return batch(x)
            results = lax.map(batch, x.reshape(len(x), rounds, -1).swapaxes(0, 1))
            return jax.tree.map(lambda r: r.reshape(x.shape[1], *r.shape[2:]), results)

        x = jnp.pad(x, ((0, 0), (0, padded - lanes)), mode="edge") if padded > lanes else x
        with full_precision():  # the user's derivative rules are traced only now
            results = spread(on_device, self.mesh, axis=1)(common, x)
        return jax.tree.map(lambda r: r[:lanes], results)

    def padded(self, lanes: int) -> int:
        """The calls that `map` makes for so many lanes."""
        batches = self._rounds(lanes) * self._devices
        each = self.batch_size if self.is_uniform else None
        return batches * (each or math.ceil(lanes / batches))

    def uniform(self) -> "Batching":
        """With calls of one shape, so that a program with many is traced and compiled for one."""
        batch_size = min(self.batch_size or _UNIFORM, _UNIFORM)
        return dataclasses.replace(self, batch_size=batch_size, is_uniform=True)

    @property
    def widest(self) -> int:
        return max(self.wide // self.width, 1) * self.width

    def spans(self, count: int) -> list[tuple[int, int]]:
        """The host's calls for so many points. A short likelihood is compiled for two widths."""
        wide = self.widest
        split = count - count % wide
        edges = [*range(0, split, wide), *range(split, count + self.width, self.width)]
        return list(itertools.pairwise(edges))

    @property
    def _devices(self) -> int:
        return self.mesh.size if self.mesh else 1

    def _rounds(self, lanes: int) -> int:
        """The batches on each device."""
        return math.ceil(lanes / self._devices / (self.batch_size or lanes))
