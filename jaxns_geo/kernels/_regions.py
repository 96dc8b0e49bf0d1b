"""What region kernels share: rejection sampling of the prior within shapes round the survivors.

Candidates pass every test that needs no likelihood first, and queue until they fill a batch.
"""

import abc
import math
import numbers
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import random
from .._core.arrays import namespace
from .._core.compiled import staged
from .._core.random import Key, fold
from .._core.tree import PyTree, float_type
from .._model.target import BatchedPrior, Move, Points, Proposal, Target
from ..spaces import Circle, Integers, Line, Product
from ._base import Kernel, Report, Survivors

# A region's excess volume grows exponentially with dimension, and is hopeless beyond this.
_MOST_DIMENSIONS = 32
# A light mode can lose all its points by chance. Its place is kept for this many iterations more.
REPRIEVE = 2
_BATCHES = 4  # to a set of lanes: half of the last batch is wasted on average
_DRAWS_PER_CALL = 10  # how many candidates count as one call towards giving up
_GRACE = 8  # the points that may be overdue before giving up, so that bad luck is no collapse
_HEADROOM = 0.7  # nats from the survivors' highest prior density to the envelope, if it varies
_ROUNDING = 1e-3  # nats by which equal densities may differ


class Union(Protocol):
    """Shapes that may overlap. On a circle, each ends half a turn from its centre."""

    @property
    def log_total(self) -> Array:
        """ln of the sum of the volumes."""

    def offsets(self, key: Key, lanes: int) -> tuple[Array, Array]:
        """Centres chosen by volume, and uniform offsets within their shapes: (size, lanes)."""

    def cover(self, space: Product, x: Array) -> Array:
        """How many of the shapes hold each point."""


class _Tuning(NamedTuple):
    num_steps: Array
    learnt: PyTree  # whatever `_bound` carries from one iteration to the next


class _Queue(NamedTuple):
    """Columns in the order of their arrival. The table has room for one arrival too many."""

    table: Array
    length: Array

    def add(self, columns: Array, wanted: Array) -> "_Queue":
        lanes, place = len(wanted), jnp.cumsum(wanted, dtype=jnp.int32)
        slots, lane = jnp.where(wanted, place - 1, lanes), lax.iota(jnp.int32, lanes)
        packed = columns[:, jnp.zeros_like(lane).at[slots].set(lane, mode="drop")]
        table = lax.dynamic_update_slice_in_dim(self.table, packed, self.length, axis=1)
        return _Queue(table, self.length + place[-1])


class _Search(NamedTuple):
    waiting: _Queue  # position and ln prior
    found: _Queue  # position, ln prior and ln L
    log_envelope: Array
    rounds: Array  # of candidates
    hits: Array


@dataclass(frozen=True, kw_only=True)
class RegionKernel(Kernel):
    """Subclasses supply the region. New points are independent of the starts."""

    min_acceptance: float = 1e-4

    def __post_init__(self) -> None:
        self._check_number("min_acceptance", 1e-6, 1)

    def _check_number(self, name: str, low: float, high: float) -> None:
        value = getattr(self, name)
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        if not (is_number and low <= value < high):
            raise ValueError(f"{name} must be a number from {low} to below {high}, not {value!r}.")
        object.__setattr__(self, name, float(value))

    def check(self, target: Target) -> None:
        name, space = type(self).__name__.lower(), target.space
        if any(type(factor) not in (Line, Integers, Circle) for factor in space.factors):
            raise ValueError(
                f'kernel="{name}" serves real numbers, integers and angles, but the prior has a '
                'sphere, a rotation or a space of your own. Use kernel="auto", or "mixture" for a '
                "costly likelihood."
            )
        if space.dim > _MOST_DIMENSIONS:
            raise ValueError(
                f'kernel="{name}" serves at most {_MOST_DIMENSIONS} dimensions, but the prior has '
                f'{space.dim}. Use kernel="auto", or "mixture" for a costly likelihood.'
            )

    @abc.abstractmethod
    def _first_learnt(self, space: Product, lanes: int) -> PyTree: ...

    @abc.abstractmethod
    def _bound(
        self, learnt: PyTree, key: Key, space: Product, survivors: Survivors
    ) -> tuple[tuple[Union, ...], PyTree]:
        """The unions whose intersection is the region, and the next `learnt`. It is compiled."""

    def init(self, space: Product, lanes: int) -> _Tuning:
        return _Tuning(float_type().type(2), self._first_learnt(space, lanes))

    def planned_calls(self, tuning: _Tuning) -> Array:
        return tuning.num_steps

    def advance(
        self, tuning: _Tuning, key: Key, target: Target, survivors: Survivors
    ) -> tuple[Points, _Tuning, Report]:
        region, learnt = _bound(self, tuning.learnt, fold(key, 0), target.space, survivors)
        points, report = fill(region, fold(key, 1), target, survivors, self.min_acceptance)
        return points, _Tuning._make([report.num_steps, learnt]), report


_bound = staged(
    lambda kernel, old, key, space, x: kernel._bound(old, key, space, x), "kernel", "space"
)


def thinned(survivors: Survivors, most: int) -> tuple[Array, Array]:
    """At most `most` of the pool, and ln of the volume that each of those stands for."""
    lanes = survivors.pool.shape[1]
    kept = slice(None) if lanes <= most else np.arange(most) * lanes // most
    log_cell = survivors.log_volume - math.log(min(lanes, most)) - survivors.starts.log_prior
    return survivors.pool[:, kept], log_cell[kept]


def candidates(
    region: tuple[Union, ...], key: Key, prior: BatchedPrior, log_envelope: Array, lanes: int
) -> tuple[Array, Array, Array]:
    """Candidates, their ln prior, and which to keep so that they follow it up to the envelope.

    They come from whichever of the prior and the unions yields most. One drawn where n shapes
    overlap is kept with probability 1/n (Feroz & Hobson 2008, section 5.1.4).
    """
    space, (draws, tests) = prior.space, random.split(key, 2)

    def from_union(union: Union) -> tuple[Array, Array]:
        centre, offset = union.offsets(draws, lanes)
        # What reaches more than half way round a circle would overlap the shape's other end.
        is_short = jnp.all(space.difference(offset, jnp.zeros_like(offset)) == offset, axis=0)
        return space.project(centre + offset), is_short

    costs = [jnp.zeros_like(log_envelope), *(log_envelope + union.log_total for union in region)]
    source = jnp.argmin(jnp.stack(costs))
    sources = [lambda union=union: from_union(union) for union in region]
    x, keep = lax.switch(
        source, [lambda: (prior.draw(draws, lanes), jnp.ones(lanes, bool)), *sources]
    )
    log_prior = prior.log_density(x)
    # Candidates above the envelope only put it to the test. In a prior's tail they are many.
    excess = log_prior - log_envelope
    chance = jnp.exp(-jnp.abs(excess) - jnp.where(source == 0, excess, 0))
    for index, union in enumerate(region, start=1):
        cover = union.cover(space, x).astype(chance.dtype)
        keep &= cover > 0
        chance /= jnp.where(source == index, jnp.maximum(cover, 1), 1)
    keep &= (log_prior > -jnp.inf) & (random.uniform(tests, (lanes,)) < chance)
    return x, log_prior, keep


class _Fill(Move):
    """Each step evaluates one batch of the queue. It is no chain: an inner loop draws the batch.

    The envelope of the prior is empirical (after Caffo, Booth & Davison 2002): a point found above
    it raises it, and the search begins again.
    """

    static = ("lanes", "batch", "draws", "min_acceptance")

    def __init__(self, region: tuple[Union, ...], survivors: Survivors, least: float) -> None:
        x, self.contour = survivors.starts.position, survivors.contour
        self.region, self.inside, self.min_acceptance = region, x[:, :1], least
        self.lanes = x.shape[1]
        self.batch, self.draws = math.ceil(self.lanes / _BATCHES), min(max(self.lanes, 256), 2048)

    def is_running(self, search: _Search, step: Array) -> Array:
        xp = namespace(step)
        counts = search.found.length, search.rounds, search.hits
        found, rounds, hits = (xp.asarray(count).astype(float_type()) for count in counts)
        spent = step * float(self.batch) + rounds * (self.draws / _DRAWS_PER_CALL)
        allowed = (xp.minimum(hits, 2 * self.lanes) + _GRACE) / self.min_acceptance
        return (found < self.lanes) & (spent < allowed)

    def propose(self, search: _Search, step: Array, key: Key, prior: BatchedPrior) -> Proposal:
        def draw(search: _Search) -> _Search:
            x, log_prior, keep = candidates(
                self.region, fold(key, search.rounds), prior, search.log_envelope, self.draws
            )
            waiting = search.waiting.add(jnp.concatenate([x, log_prior[None]]), keep)
            return search._replace(waiting=waiting, rounds=search.rounds + 1)

        def is_short(search: _Search) -> Array:
            return (search.waiting.length < self.batch) & self.is_running(search, step)

        search = lax.while_loop(is_short, draw, search)
        table, active = search.waiting.table, jnp.arange(self.batch) < search.waiting.length
        x = jnp.where(active[None], table[:-1, : self.batch], self.inside)
        return Proposal(x, table[-1, : self.batch], active, search)

    def accept(self, _: _Search, step: Array, proposal: Proposal, heights: Array) -> _Search:
        search = proposal.notes
        (table, length), hit = search.waiting, heights > self.contour
        found = search.found.add(jnp.concatenate([table[:, : self.batch], heights[None]]), hit)
        highest = jnp.max(jnp.where(hit, proposal.log_prior, -jnp.inf))
        holds = highest <= search.log_envelope + _ROUNDING
        left = jnp.where(holds, jnp.maximum(length - self.batch, 0), 0)
        return _Search(
            _Queue(jnp.roll(table, -self.batch, axis=1), left),
            _Queue(found.table, jnp.where(holds, found.length, 0)),
            jnp.where(holds, search.log_envelope, highest + _HEADROOM),
            search.rounds,
            search.hits + found.length - search.found.length,
        )


def fill(
    region: tuple[Union, ...], key: Key, target: Target, survivors: Survivors, min_acceptance: float
) -> tuple[Points, Report]:
    """A draw from the prior, within the region and above the contour, for each lane."""
    xp, starts, move = namespace(key), survivors.starts, _Fill(region, survivors, min_acceptance)
    (size, lanes), dtype = starts.position.shape, starts.position.dtype
    zero, top = xp.zeros((), np.int32), starts.log_prior.max()
    search = _Search(
        _Queue(xp.zeros((size + 1, move.batch + move.draws), dtype), zero),
        _Queue(xp.zeros((size + 2, lanes + move.batch), dtype), zero),
        top + xp.minimum(top - starts.log_prior.min(), _HEADROOM),
        zero,
        zero,
    )
    search, calls = target.run(move, search, key)
    filled = np.arange(lanes) < search.found.length
    old = xp.concatenate([starts.position, starts.log_prior[None], starts.log_likelihood[None]])
    new = xp.where(filled[None], search.found.table[:, :lanes], old)
    made = xp.maximum(calls.total, 1).astype(dtype)
    report = Report(
        calls, made / lanes, search.hits / made, unmoved=(~filled).mean(), stalled=~filled[-1]
    )
    return Points(new[:size], new[size + 1], new[size]), report
