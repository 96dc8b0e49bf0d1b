"""Geometric nested sampling (Javid 2019): Gaussian Metropolis steps, wrapped or projected.

With clusters it is method 3 of Feroz & Hobson (2008), in which each has its own trial width.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .. import _random
from .._arithmetic import total
from .._checks import check_flag, is_count
from .._random import Stream, fold
from .._spaces import Line, Product
from .._target import Calls, Points, Target
from .._tree import float_type
from . import _scales
from ._chains import ChainKernel, Chains, Pace, metropolis, run_chains
from ._protocol import Report, Survivors

_WIDTHS = ("range", "paper", "acceptance")

_SHARE_OF_RANGE = 0.1  # Javid's eq. 19; of a sphere's diameter, it is his σ² = 4/100
_MOST_WIDENING = 10.0  # a step as wide as the range is already uniform on a closed space
_FEWEST_MEMBERS = 4  # the range of fewer points says little about their cluster
_MOST_CLUSTERS = 64  # every step measures the distance to each


class _Tuning(NamedTuple):
    pace: Pace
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

    def _init(self, target: Target, lanes: int) -> _Tuning:
        return _Tuning(self._first_pace(target.space), jnp.ones((), float_type()))

    def _advance(
        self, tuning: _Tuning, stream: Stream, target: Target, survivors: Survivors, calls: Calls
    ) -> tuple[Points, _Tuning, Report, Calls]:
        space, lanes, num_steps = target.space, survivors.pool.shape[1], tuning.pace.num_steps
        # Steps are taken in the frame: the space itself, or else a box of its angles.
        frame = space if self.geometry else Product((Line(space.dim),))
        enter = (lambda x: x) if self.geometry else space.to_box
        leave = (lambda x: (x, jnp.zeros_like(x[0]))) if self.geometry else space.from_box
        rows = frame.block_of("cartesian_width" if self.cartesian_circles else "width")
        clusters = _scales.from_other_half(lambda x: self._cluster(frame, x), enter(survivors.pool))

        def look(at: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            x, log_volume = leave(at)
            width = tuning.widening * _SHARE_OF_RANGE * clusters.range_at(frame, at)[rows]
            return x, (at, width, log_volume)

        def move(step: Array, chains: Chains, carry: tuple) -> tuple[Chains, tuple]:
            (at, width, log_volume), taken = carry
            steps, tests = _random.split(fold(stream, step), 2)
            noise = _random.normal(steps, (len(rows), lanes))
            if self.cartesian_circles:
                proposal, new = look(frame.shake(at, width * noise))
            else:
                proposal, new = look(frame.project(at + width * noise))
            log_u = _random.log_uniform(tests, (lanes,)) + log_volume - new[2]
            if self.clusters > 1:
                log_u += _log_asymmetry(noise, width / new[1])
            chains, accepted = metropolis(target, chains, proposal, log_u, survivors.contour)
            keep = jax.vmap(jnp.where, (0, -1, -1), -1)
            here = tuple(keep(accepted, a, b) for a, b in zip(new, carry[0], strict=True))
            return chains, (here, taken + accepted)

        start = look(enter(survivors.starts.position))[1], jnp.zeros(lanes, float_type())
        chains = Chains(survivors.starts, calls)
        (end, calls), (_, taken), middle = run_chains(move, chains, start, num_steps)
        acceptance, widening = taken / num_steps.astype(taken.dtype), tuning.widening
        if self.widths == "acceptance":
            widening = jnp.minimum(widening * _sivia_skilling(acceptance), _MOST_WIDENING)
        pace, report = self._next_pace(
            tuning.pace, space, survivors, end, middle, jnp.mean(acceptance)
        )
        return end, _Tuning(pace, widening), report, calls

    def _range(self, frame: Product, x: Array) -> Array:
        """(blocks,). The farthest from the farthest from any point is at the other end."""
        if self.widths == "paper":
            return frame.span(x, self.cartesian_circles)
        farthest = jnp.argmax(frame.distance(x, x[:, :1]), axis=1)[frame.block_of(), None]
        return jnp.max(frame.distance(x, jnp.take_along_axis(x, farthest, axis=1)), axis=1)

    def _cluster(self, frame: Product, x: Array) -> _Clusters:
        """Each seed is the point farthest from those before it (Gonzalez 1985)."""
        unit = self._range(frame, x) + jnp.finfo(x.dtype).tiny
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
    change = jnp.where(acceptance > 0.5, 1, -1) / jnp.maximum(acceptance, 1 - acceptance)
    return jnp.exp(jnp.mean(change) / 2)
