"""The search as one traced program, with room for a fixed number of peaks.

Its rounds are all alike, so that the likelihood is compiled few times. Each has a share of the
starts that the host's first round has, and they go on by the same rules.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arrays import appended, while_loop
from .._core.random import Key, fold
from .._core.record import resample
from .._core.tree import PyTree
from .._density.peaks import MATTERS, Peaks, students_of
from .._density.students import Students
from .._modes.peaks import DEPTH
from .._nested.division import Division
from . import effort, starts
from .climb import FINE_GAIN, MOST_STEPS, Ends, Starts, climb
from .effort import Effort
from .laplace import laplace
from .starts import Landmarks
from .surface import Ruler, Surface

FIRST_ROUNDS, _MOST_ROUNDS = 4, 256
_NEAR, _SPIKES = 8, 2  # climbs in a round, from the posterior and from the cores
_LANDMARKS = 12
_GAIN = 1e-3  # nats. No summit is climbed from again, so this is finer than the host's.
_USELESS = 8  # summits that may be examined in vain
_SAME_SUMMIT = 0.01  # of the prior's width
_PRIOR_DRAWS = 1024


class Found(NamedTuple):
    """Places that are still empty have a `log_z` of -inf."""

    shapes: Students
    log_z: Array
    top: Array  # the height of each one's summit
    hits: Array
    count: Array  # type: ignore[assignment]
    useless: Array  # summits that were examined, and hold next to nothing
    is_overfull: Array  # whether a summit that the mixture doesn't cover has no place
    unplaced: Array  # (size, 1): that summit
    landmarks: tuple[Array, Array]  # positions and heights, for the next round
    best: Ends  # of the likelihood alone, from the best dead point
    rounds: Array
    last_find: Array  # the rounds that it took
    unscreened: Array  # climbs
    calls: Array
    gradients: Array

    def whole(self, log_z_known: PyTree) -> Array:
        """A guess of ln Z."""
        return jnp.logaddexp(log_z_known, jax.nn.logsumexp(self.log_z))

    def peaks(self, division: Division) -> Peaks:
        whole = self.whole(division.log_z)
        peaks = Peaks.of(self.shapes, self.log_z, whole)
        return peaks.beside(division.seen.position, division.seen.weights, whole)


def first_effort(surface: Surface, num_starts: int) -> Effort:
    """Of each round."""
    whole = Effort.of(num_starts, surface.space.dim, surface.slope_cost)
    return Effort._make(math.ceil(each / FIRST_ROUNDS) for each in whole)


def search(
    surface: Surface,
    key: Key,
    division: Division,
    bulk: Students,
    num_starts: int,
    places: int,
    room: PyTree,
) -> tuple[Found, Array]:
    """What it found, and whether it wanted another round for which the budget had no `room`.

    With no `places` it only tells whether any are needed.
    """
    space, seen, each = surface.space, division.seen, first_effort(surface, num_starts)
    draws = surface.draw(fold(key, 0), _PRIOR_DRAWS)
    samples = seen.position[:, resample(seen.weights, 256)]
    prior_widths, posterior_widths = (starts.widths(space, x) for x in (draws, samples))
    log_volume = -seen.weights @ seen.log_density
    chosen = min(2 * each.chosen, each.screened)
    cores = max(each.cores * FIRST_ROUNDS // (FIRST_ROUNDS - 1), _SPIKES)  # the first's are blind
    lanes = 1 + _NEAR + each.unscreened + chosen + _SPIKES
    other_calls = 2 * each.screened + cores + 8 * _LANDMARKS

    def one_round(found: Found) -> Found:
        own = fold(key, 1 + found.rounds)
        landmarks = Landmarks.of(surface, *found.landmarks, draws)
        far = surface.draw(fold(own, 0), each.unscreened + each.screened)
        screened = starts.screen(surface, landmarks, far[:, each.unscreened :])
        rare = starts.rarest(fold(own, 1), screened.crowd, chosen)
        near_tops, excess = starts.in_cores(surface, landmarks, bulk, fold(own, 2), cores)
        near = samples[:, (np.arange(_NEAR) * 32 + 7 * found.rounds) % 256]
        batch = Starts.joined(
            Starts.at(seen.position[:, -1:], posterior_widths, power=0, gain=FINE_GAIN),
            Starts.at(near, posterior_widths, gain=_GAIN),
            Starts.at(far[:, : each.unscreened], prior_widths, gain=_GAIN),
            Starts.at(screened.position[:, rare], prior_widths, gain=_GAIN),
            Starts.at(near_tops[:, lax.top_k(excess, _SPIKES)[1]], posterior_widths, gain=_GAIN),
        )
        ends = climb(surface, batch)
        x, height = ends.position[:, 1:], ends.height[1:]
        marks = np.arange(_LANDMARKS) % len(height)
        found = found._replace(
            landmarks=(x[:, marks], jnp.maximum(height[marks], np.finfo(x.dtype).min / 4)),
            best=jax.tree.map(lambda part: part[..., 0], ends),
            rounds=found.rounds + 1,
            unscreened=found.unscreened + each.unscreened,
            calls=found.calls + other_calls + surface.slope_cost * lanes * ends.steps.max(),
            gradients=found.gradients + surface.gradient_width * lanes * ends.steps.max(),
        )
        is_uncovered = height - division.log_z - bulk.log_density(x) > effort.LOG_UNCOVERED
        return _examined(found, x, height, is_uncovered)

    def _examined(found: Found, x: Array, height: Array, is_uncovered: Array) -> Found:
        def is_high(found: Found) -> Array:
            return height > effort.lowest_that_matters(found.whole(division.log_z), log_volume)

        def with_rest(found: Found, is_left: Array) -> Found:
            lane = jnp.where(is_left, height, -np.inf).argmax()
            return found._replace(is_overfull=is_left.any(), unplaced=x[:, lane, None])

        if not places:
            return with_rest(found, is_uncovered & is_high(found))
        is_on = _are_on(found.shapes, found.top, x, height)
        found = found._replace(hits=found.hits + is_on.sum(axis=1, dtype=np.int32))

        def has_work(state: tuple[Found, Array]) -> Array:
            found, is_open = state
            has_place = (found.count < places) & (found.useless < _USELESS)
            return (is_open & is_high(found)).any() & has_place

        def examine(state: tuple[Found, Array]) -> tuple[Found, Array]:
            found, is_open = state
            lane = jnp.where(is_open, height, -np.inf).argmax()
            shapes = laplace(surface, x[:, lane, None], height[lane, None], prior_widths)
            is_sound = jnp.isfinite(shapes.log_z[0]) & jnp.isfinite(shapes.root).all()
            root = jnp.where(is_sound, shapes.root, np.eye(space.dim, dtype=x.dtype)[None])
            peak = students_of(space, shapes.centre, jnp.nan_to_num(shapes.offset), root)
            is_own = _are_on(peak, height[lane, None], x, height)[0].at[lane].set(True) & is_open
            least = found.whole(division.log_z) + math.log(MATTERS) - space.dim / 4
            new = peak.components, shapes.log_z, height[lane, None], is_own.sum()[None]
            old = found.shapes.components, found.log_z, found.top, found.hits
            parts, log_z, top, hits = appended(old, found.count, jax.tree.map(lambda a: a[0], new))
            grown = found._replace(
                shapes=Students(space, parts, peak.dof, peak.defensive),
                log_z=log_z,
                top=top,
                hits=hits,
                count=found.count + 1,
                last_find=found.rounds,
            )
            in_vain = found._replace(useless=found.useless + 1)
            matters = is_sound & (shapes.log_z[0] > least)
            found = jax.tree.map(lambda a, b: jnp.where(matters, a, b), grown, in_vain)
            return found, is_open & ~is_own

        found, is_open = lax.while_loop(has_work, examine, (found, is_uncovered & ~is_on.any(0)))
        return with_rest(found, is_open & is_high(found) & (found.count == places))

    def is_due(found: Found) -> Array:
        shares = jnp.exp(found.log_z - found.whole(division.log_z))
        has_patience = found.rounds < effort.PATIENCE * jnp.maximum(found.last_find, FIRST_ROUNDS)
        is_wanted = effort.are_seldom_hit(found.hits, shares) & has_patience
        return ((found.rounds < FIRST_ROUNDS) | is_wanted) & ~found.is_overfull

    def goes_on(found: Found) -> Array:
        has_room = found.calls + other_calls + surface.slope_cost * lanes * MOST_STEPS <= room
        return is_due(found) & has_room & (found.rounds < _MOST_ROUNDS)

    first = _blank(surface, max(places, 1), division)
    found = while_loop(jnp, goes_on, one_round, first)
    return found, is_due(found)


class _Highest(NamedTuple):
    """Distinct summits, by falling height."""

    position: Array
    height: Array
    hits: Array
    rounds: Array
    last_find: Array


def highest_summits(surface: Surface, key: Key, num_starts: int, count: int) -> Array:
    """`count` distinct ends of unscreened climbs, for annealing, which needs no shapes.

    Their heights stand for their shares, in judging whether to go on.
    """
    space = surface.space
    lanes = max(Effort.of(num_starts, space.dim, surface.slope_cost).unscreened, count)
    draws = surface.draw(fold(key, 0), lanes)
    ruler, widths = Ruler.of(space, draws), starts.widths(space, draws)

    def one_round(old: _Highest) -> _Highest:
        first = surface.draw(fold(key, 1 + old.rounds), lanes)
        ends = climb(surface, Starts.at(first, widths, gain=_GAIN))
        # One that ran out of steps is no summit of its own, and shows no others.
        hits = jnp.append(old.hits, jnp.where(ends.steps < MOST_STEPS, 1, lanes))
        x, height = jnp.hstack([old.position, ends.position]), jnp.append(old.height, ends.height)
        is_near = ruler.squares(space, x, x) < _SAME_SUMMIT**2 * space.dim
        twin = (is_near & (height > -np.inf)[None] | np.eye(len(hits), dtype=bool)).argmax(axis=1)
        height = jnp.where(twin == np.arange(len(twin)), height, -np.inf)
        rows = jnp.argsort(-height)[:count]
        is_find = (jax.nn.softmax(height)[rows] * (rows >= count)).sum() > MATTERS
        return _Highest(
            position=x[:, rows],
            height=height[rows],
            hits=jnp.zeros_like(hits).at[twin].add(hits)[rows],
            rounds=old.rounds + 1,
            last_find=jnp.where(is_find, old.rounds + 1, old.last_find),
        )

    def is_due(now: _Highest) -> Array:
        is_wanted = effort.are_seldom_hit(now.hits, jax.nn.softmax(now.height))
        has_patience = now.rounds < jnp.minimum(effort.PATIENCE * now.last_find, _MOST_ROUNDS // 8)
        return (now.rounds == 0) | (is_wanted & has_patience)

    none, empty = jnp.int32(0), jnp.full_like(draws[0, :count], -np.inf)
    first = _Highest(draws[:, :count], empty, jnp.zeros(count, np.int32), none, none)
    end = while_loop(jnp, is_due, one_round, first)
    return jnp.where((end.height > -np.inf)[None], end.position, end.position[:, :1])


def _are_on(shapes: Students, top: Array, x: Array, height: Array) -> Array:
    """(peaks, lanes): whether each climb ended on each peak, and not on a spike above it."""
    radius2 = (shapes.whitened(x) ** 2).sum(axis=1)
    return (radius2 < 9 * shapes.space.dim) & (height[None] < top[:, None] + DEPTH)


def _blank(surface: Surface, places: int, division: Division) -> Found:
    space, seen = surface.space, division.seen
    dtype, dim = seen.position.dtype, space.dim
    centre = jnp.broadcast_to(surface.inside, (places, space.size, 1))
    root = jnp.broadcast_to(jnp.eye(dim, dtype=dtype), (places, dim, dim))
    empty = jnp.full(places, -np.inf, dtype)
    highest = lax.top_k(jnp.where(seen.weights > 0, seen.log_density, -np.inf), _LANDMARKS)[1]
    none = jnp.int32(0)
    return Found(
        shapes=students_of(space, centre, jnp.zeros((places, dim, 1), dtype), root),
        log_z=empty,
        top=empty,
        hits=jnp.zeros(places, np.int32),
        count=none,
        useless=none,
        is_overfull=jnp.bool_(False),
        unplaced=surface.inside,
        landmarks=(
            seen.position[:, highest],
            (seen.log_density[highest] + division.log_z).astype(dtype),
        ),
        best=Ends(surface.inside[:, 0], empty[0], none, surface.inside[:, 0], empty[0]),
        rounds=none,
        last_find=none,
        unscreened=none,
        calls=jnp.zeros((), dtype),
        gradients=none,
    )
