"""Geometric nested sampling (Javid 2019): Gaussian Metropolis steps, wrapped or projected.

With clusters it is method 3 of Feroz & Hobson (2008), in which each has its own trial width.
"""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import random
from .._core.arguments import check_flag, is_count
from .._core.arrays import namespace, total
from .._core.compiled import staged
from .._core.random import Key
from .._core.tree import float_type
from .._model.target import BatchedPrior, Move, Points, Proposal, Target
from ..spaces import Line, Product
from . import _halves
from ._base import Report, Survivors
from ._chains import ChainKernel, Chains, Length, above, metropolis

_WIDTHS = ("range", "paper", "acceptance")

_SHARE_OF_RANGE = 0.1  # Javid's eq. 19; of a sphere's diameter, it is his σ² = 4/100
_MOST_WIDENING = 10.0  # a step as wide as the range is already uniform on a closed space
_FEWEST_MEMBERS = 4  # the range of fewer points says little about their cluster
_MOST_CLUSTERS = 64  # every step measures the distance to each


class _Tuning(NamedTuple):
    length: Length
    widening: Array


class _Clusters(NamedTuple):
    """A point belongs to the nearest seed. For use, each has a last axis of lanes."""

    seeds: Array  # (clusters, size)
    ranges: Array  # (clusters, blocks)
    unit: Array  # (blocks,): the range of all the points, in which distances are measured

    def range_at(self, frame: Product, x: Array) -> Array:
        """(blocks, lanes)."""
        if len(self.seeds) == 1:
            return self.ranges[0]
        gaps = jax.vmap(lambda seed: total((frame.distance(x, seed) / self.unit) ** 2))(self.seeds)
        return jnp.take_along_axis(self.ranges, jnp.argmin(gaps, axis=0)[None, None], axis=0)[0]


class _Step(Move):
    """Steps are taken in a frame: the space itself, or else a box of its angles.

    The chains also keep their place in the frame, with the trial width and volume element there.
    """

    static = ("kernel", "space")

    def __init__(
        self, kernel: "Geometric", space: Product, tuning: _Tuning, survivors: Survivors
    ) -> None:
        self.kernel, self.space, self.contour = kernel, space, survivors.contour
        self.num_steps, self.widening = tuning.length.num_steps, tuning.widening
        measure = functools.partial(kernel._cluster, self.frame)
        self.clusters = _halves.from_other_half(measure, self.enter(survivors.pool))

    @property
    def frame(self) -> Product:
        return self.space if self.kernel.geometry else Product((Line(self.space.dim),))

    def enter(self, x: Array) -> Array:
        return x if self.kernel.geometry else self.space._to_box(x)

    def look(self, at: Array) -> tuple[Array, tuple[Array, Array, Array]]:
        """The point for a place in the frame, and what the chains keep of that place."""
        x, log_volume = (at, 0 * at[0]) if self.kernel.geometry else self.space._from_box(at)
        rows = self.frame.block_of("_cartesian_width" if self.kernel.cartesian_circles else "width")
        width = self.widening * _SHARE_OF_RANGE * self.clusters.range_at(self.frame, at)[rows]
        return x, (at, width, log_volume)

    def propose(self, chains: Chains, step: Array, key: Key, prior: BatchedPrior) -> Proposal:
        (at, width, log_volume), (steps, tests) = chains.extra, random.split(key, 2)
        noise = random.normal(steps, width.shape)
        if self.kernel.cartesian_circles:
            position, new = self.look(self.frame._perturb(at, width * noise))
        else:
            position, new = self.look(self.frame.project(at + width * noise))
        log_u = random.log_uniform(tests, log_volume.shape) + log_volume - new[2]
        if self.kernel.clusters > 1:
            log_u += _log_asymmetry(noise, width / new[1])
        return metropolis(prior, chains.points, position, log_u, new)

    def accept(self, chains: Chains, step: Array, proposal: Proposal, heights: Array) -> Chains:
        points, accepted = above(self.contour, chains.points, proposal, heights)
        keep = functools.partial(jax.vmap(jnp.where, (0, -1, -1), -1), accepted)
        here = jax.tree.map(keep, proposal.notes, chains.extra)
        return chains.moved(points, step < self.num_steps // 2, accepted, here)


def _first_step(
    kernel: "Geometric", space: Product, tuning: _Tuning, survivors: Survivors
) -> tuple[_Step, Chains]:
    move, x = _Step(kernel, space, tuning, survivors), survivors.starts.position
    return move, Chains(survivors.starts, x, jnp.zeros_like(x[0]), move.look(move.enter(x))[1])


_prepare = staged(_first_step, "kernel", "space")


@dataclass(frozen=True)
class Geometric(ChainKernel):
    """Javid's Metropolis sampler. It accepts every prior, and suits round, connected posteriors.

    Args:
        num_steps: the chain length. By default it adapts; the paper's is 20 for each dimension.
        geometry: if False, seams are walls, and spheres are proposed in their angles.
        cartesian_circles: propose circles in their plane and project, instead of wrapping.
        widths: `"range"` is a tenth of the live points' range, measured along each space.
            `"paper"` is the same to the letter: blind to seams, and 0.2 on spheres. `"acceptance"`
            scales `"range"` by the rule of Sivia & Skilling (2006), to accept half of the trials.
        clusters: the number of groups of live points that get trial widths of their own. With
            `widths="acceptance"`, it is Feroz & Hobson's method 3. Allow a few for each mode.

    Raises:
        ValueError: if a setting is out of range.

    Example:
        >>> kernel = jg.kernels.Geometric(widths="acceptance")
        >>> jg.sample(log_likelihood, prior, key=0, kernel=kernel).converged
        True
    """

    geometry: bool = True
    cartesian_circles: bool = False
    widths: str = "range"
    clusters: int = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        check_flag(geometry=self.geometry, cartesian_circles=self.cartesian_circles)
        if self.cartesian_circles and not self.geometry:
            raise ValueError("cartesian_circles=True needs geometry=True.")
        if not (isinstance(self.widths, str) and self.widths in _WIDTHS):
            raise ValueError(f"widths must be one of {_WIDTHS}, not {self.widths!r}.")
        if not (is_count(self.clusters) and self.clusters <= _MOST_CLUSTERS):
            raise ValueError(
                f"clusters must be an integer from 1 to {_MOST_CLUSTERS}, not {self.clusters!r}."
            )
        object.__setattr__(self, "clusters", int(self.clusters))  # settings are stored as JSON

    def check(self, target: Target) -> None:
        if target.space._has_copies and not self.geometry:
            raise ValueError(
                "Geometric(geometry=False) walks in a box of angles, which would tell apart the "
                "copies of an Axis, or of a Rotation with a symmetry. Use geometry=True."
            )

    def init(self, space: Product, lanes: int) -> _Tuning:
        return _Tuning(self._first_length(space), float_type().type(1))

    def advance(
        self, tuning: _Tuning, key: Key, target: Target, survivors: Survivors
    ) -> tuple[Points, _Tuning, Report]:
        (length, widening), xp = tuning, namespace(key)
        chains, calls = target.run(*_prepare(self, target.space, tuning, survivors), key)
        acceptance = chains.tally / length.num_steps.astype(widening.dtype)
        if self.widths == "acceptance":
            widening = xp.minimum(widening * _sivia_skilling(acceptance), _MOST_WIDENING)
        length, report = self._next_length(
            length, target.space, survivors, chains, acceptance.mean(), calls
        )
        return chains.points, _Tuning(length, widening), report

    def _range(self, frame: Product, x: Array) -> Array:
        """(blocks,). The farthest from the farthest from any point is at the other end."""
        if self.widths == "paper":
            return frame._span(x, self.cartesian_circles)
        farthest = jnp.argmax(frame.distance(x, x[:, :1]), axis=1)[frame.block_of(), None]
        return jnp.max(frame.distance(x, jnp.take_along_axis(x, farthest, axis=1)), axis=1)

    def _cluster(self, frame: Product, x: Array) -> _Clusters:
        """Each seed is the point farthest from those before it (Gonzalez 1985)."""
        unit = self._range(frame, x) + np.finfo(x.dtype).tiny
        if self.clusters == 1:
            return _Clusters(x.T[:1], unit[None], unit)

        def add(gap2: Array, _: None) -> tuple[Array, tuple[Array, Array]]:
            seed = x[:, jnp.argmax(gap2), None]
            to_seed = total((frame.distance(x, seed) / unit[:, None]) ** 2)
            return jnp.minimum(gap2, to_seed), (seed, to_seed)

        _, (seeds, gaps) = lax.scan(add, jnp.full_like(x[0], jnp.inf), length=self.clusters)
        members = jnp.argmin(gaps, axis=0)[None] == jnp.arange(self.clusters)[:, None]
        grouped = jnp.where(members[:, None], x[None], seeds)
        ranges = jax.vmap(lambda points: self._range(frame, points))(grouped)
        sizes = jnp.sum(members, axis=1, dtype=x.dtype)[:, None]
        typical = jnp.sum(sizes * ranges, axis=0, keepdims=True) / x.shape[1]
        ranges = jnp.where((sizes >= _FEWEST_MEMBERS) & (ranges > 0), ranges, typical)
        return _Clusters(seeds[..., 0], jnp.where(ranges > 0, ranges, unit[None]), unit)


def _log_asymmetry(noise: Array, narrowing: Array) -> Array:
    """ln q(new | old) / q(old | new), for a step into a cluster of another width.

    The step back is the mirror image of the step out, even where both are then projected.
    """
    return total(noise**2 * (narrowing**2 - 1) / 2 - jnp.log(narrowing))


def _sivia_skilling(acceptance: Array) -> Array:
    """The factor on the width, from each chain's acceptance (Javid 2019, eq. 16).

    The rule changes ln σ by 1/accepted or -1/rejected after each chain. Side by side, chains get
    no feedback from each other, so their mean change is applied once for every two steps.
    """
    xp = namespace(acceptance)
    change = xp.where(acceptance > 0.5, 1, -1) / xp.maximum(acceptance, 1 - acceptance)
    return xp.exp(change.mean() / 2)
