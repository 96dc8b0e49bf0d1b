"""What region kernels share: rejection sampling of the prior within shapes round the survivors.

Candidates pass every test that needs no likelihood first, and queue until they fill a batch.
"""

import math
import numbers
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _random
from .._random import Stream, fold
from .._spaces import Product, Sphere
from .._target import Calls, Points, Target
from .._tree import float_type
from ._protocol import Kernel, Report, Survivors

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

    def offsets(self, stream: Stream, lanes: int) -> tuple[Array, Array]:
        """Centres chosen by volume, and uniform offsets within their shapes: (size, lanes)."""

    def cover(self, space: Product, x: Array) -> Array:
        """How many of the shapes hold each point."""


class _Tuning(NamedTuple):
    num_steps: Array
    learnt: Any  # whatever `_bound` carries from one iteration to the next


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
    batches: Array  # of calls
    hits: Array
    calls: Calls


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

    def _check(self, target: Target) -> None:
        name, space = type(self).__name__.lower(), target.space
        if any(isinstance(factor, Sphere) for factor in space.factors):
            raise ValueError(
                f'kernel="{name}" serves real numbers, integers and angles, but the prior has a '
                'sphere or a rotation. Use kernel="auto", or "mixture" for a costly likelihood.'
            )
        if space.dim > _MOST_DIMENSIONS:
            raise ValueError(
                f'kernel="{name}" serves at most {_MOST_DIMENSIONS} dimensions, but the prior has '
                f'{space.dim}. Use kernel="auto", or "mixture" for a costly likelihood.'
            )

    def _first_learnt(self, space: Product, lanes: int) -> Any:
        raise NotImplementedError

    def _bound(
        self, learnt: Any, stream: Stream, space: Product, survivors: Survivors
    ) -> tuple[tuple[Union, ...], Any]:
        """The unions whose intersection is the region, and the next `learnt`."""
        raise NotImplementedError

    def _init(self, target: Target, lanes: int) -> _Tuning:
        return _Tuning(jnp.full((), 2, float_type()), self._first_learnt(target.space, lanes))

    def _planned_steps(self, tuning: _Tuning) -> Array:
        return tuning.num_steps

    def _advance(
        self, tuning: _Tuning, stream: Stream, target: Target, survivors: Survivors, calls: Calls
    ) -> tuple[Points, _Tuning, Report, Calls]:
        region, learnt = self._bound(tuning.learnt, fold(stream, 0), target.space, survivors)
        points, report, calls = fill(
            region, fold(stream, 1), target, survivors, calls, self.min_acceptance
        )
        return points, _Tuning(report.num_steps, learnt), report, calls


def thinned(survivors: Survivors, most: int) -> tuple[Array, Array]:
    """At most `most` of the pool, and ln of the volume that each of those stands for."""
    lanes = survivors.pool.shape[1]
    kept = slice(None) if lanes <= most else np.arange(most) * lanes // most
    log_cell = survivors.log_volume - math.log(min(lanes, most)) - survivors.starts.log_prior
    return survivors.pool[:, kept], log_cell[kept]


def propose(
    region: tuple[Union, ...], stream: Stream, target: Target, log_envelope: Array, lanes: int
) -> tuple[Array, Array, Array]:
    """Candidates, their ln prior, and which to keep so that they follow it up to the envelope.

    They come from whichever of the prior and the unions yields most. One drawn where n shapes
    overlap is kept with probability 1/n (Feroz & Hobson 2008, section 5.1.4).
    """
    space, (draws, tests) = target.space, _random.split(stream, 2)

    def from_union(union: Union) -> tuple[Array, Array]:
        centre, offset = union.offsets(draws, lanes)
        # What reaches more than half way round a circle would overlap the shape's other end.
        is_short = jnp.all(space.difference(offset, jnp.zeros_like(offset)) == offset, axis=0)
        return space.project(centre + offset), is_short

    costs = [jnp.zeros_like(log_envelope), *(log_envelope + union.log_total for union in region)]
    source = jnp.argmin(jnp.stack(costs))
    sources = [lambda union=union: from_union(union) for union in region]
    x, keep = lax.switch(
        source, [lambda: (target.draw(draws, lanes), jnp.ones(lanes, bool)), *sources]
    )
    log_prior = target.log_prior(x)
    # Candidates above the envelope only put it to the test. In a prior's tail they are many.
    excess = log_prior - log_envelope
    chance = jnp.exp(-jnp.abs(excess) - jnp.where(source == 0, excess, 0))
    for index, union in enumerate(region, start=1):
        cover = union.cover(space, x).astype(chance.dtype)
        keep &= cover > 0
        chance /= jnp.where(source == index, jnp.maximum(cover, 1), 1)
    keep &= (log_prior > -jnp.inf) & (_random.uniform(tests, (lanes,)) < chance)
    return x, log_prior, keep


def fill(
    region: tuple[Union, ...],
    stream: Stream,
    target: Target,
    survivors: Survivors,
    calls: Calls,
    min_acceptance: float,
) -> tuple[Points, Report, Calls]:
    """A draw from the prior, within the region and above the contour, for each lane.

    The envelope of the prior is empirical (after Caffo, Booth & Davison 2002): a point found above
    it raises it, and the search begins again.
    """
    starts = survivors.starts
    (size, lanes), dtype = starts.position.shape, starts.position.dtype
    batch = math.ceil(lanes / _BATCHES)
    candidates = min(max(lanes, 256), 2048)

    def is_hopeful(search: _Search) -> Array:
        spent = search.batches.astype(dtype) * batch
        spent += search.rounds.astype(dtype) * (candidates / _DRAWS_PER_CALL)
        allowed = (jnp.minimum(search.hits, 2 * lanes) + _GRACE).astype(dtype) / min_acceptance
        return spent < allowed

    def draw(search: _Search) -> _Search:
        x, log_prior, keep = propose(
            region, fold(stream, search.rounds), target, search.log_envelope, candidates
        )
        waiting = search.waiting.add(jnp.concatenate([x, log_prior[None]]), keep)
        return search._replace(waiting=waiting, rounds=search.rounds + 1)

    def evaluate(search: _Search) -> _Search:
        search = lax.while_loop(lambda s: (s.waiting.length < batch) & is_hopeful(s), draw, search)
        table, length = search.waiting
        active, log_prior = lax.iota(jnp.int32, batch) < length, table[size, :batch]
        x = jnp.where(active[None], table[:size, :batch], starts.position[:, :1])
        log_likelihood, calls = target.evaluate(x, active, search.calls)
        hit = active & (log_likelihood > survivors.contour)
        found = search.found.add(jnp.concatenate([table[:, :batch], log_likelihood[None]]), hit)
        highest = jnp.max(jnp.where(hit, log_prior, -jnp.inf))
        holds = highest <= search.log_envelope + _ROUNDING
        left = jnp.where(holds, jnp.maximum(length - batch, 0), 0)
        return _Search(
            _Queue(jnp.roll(table, -batch, axis=1), left),
            _Queue(found.table, jnp.where(holds, found.length, 0)),
            jnp.where(holds, search.log_envelope, highest + _HEADROOM),
            search.rounds,
            search.batches + 1,
            search.hits + found.length - search.found.length,
            calls,
        )

    zero, top = jnp.int32(0), jnp.max(starts.log_prior)
    search = _Search(
        _Queue(jnp.zeros((size + 1, batch + candidates), dtype), zero),
        _Queue(jnp.zeros((size + 2, lanes + batch), dtype), zero),
        top + jnp.minimum(top - jnp.min(starts.log_prior), _HEADROOM),
        zero,
        zero,
        zero,
        calls,
    )
    search = lax.while_loop(lambda s: (s.found.length < lanes) & is_hopeful(s), evaluate, search)

    filled = lax.iota(jnp.int32, lanes) < search.found.length
    old = jnp.concatenate([starts.position, starts.log_prior[None], starts.log_likelihood[None]])
    new = jnp.where(filled[None], search.found.table[:, :lanes], old)
    made = jnp.maximum(search.calls.count - calls.count, 1).astype(dtype)
    report = Report(
        num_steps=made / lanes,
        acceptance=search.hits.astype(dtype) / made,
        unmoved=jnp.mean(~filled, dtype=dtype),
        stalled=~filled[-1],
    )
    return Points(new[:size], new[size + 1], new[size]), report, search.calls
