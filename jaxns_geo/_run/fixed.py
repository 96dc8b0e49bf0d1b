"""The driver of fixed capacity: a search and one epoch, or annealing, as one traced program."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arrays import while_loop
from .._core.random import Key, fold
from .._core.record import resample
from .._core.status import Status
from .._core.tree import PyTree, replaced
from .._density.mixture import LEAST_SHARE, Mixture
from .._discover import effort
from .._discover import fixed as searching
from .._discover.climb import off_the_walls
from .._discover.fixed import Found
from .._discover.surface import Surface, usable_gradient_width
from .._evidence import verdict
from .._evidence.annealing.draws import NUM_DRAWS
from .._evidence.annealing.parts import anneal_parts
from .._evidence.annealing.rounds import Aim
from .._evidence.annealing.runner import Runner
from .._evidence.annealing.starts import Starts
from .._evidence.bridge import SETS, Bridge, Estimate, Sums
from .._model.target import Calls, Points, Target
from .._nested.division import Division, first_fit
from .._nested.posterior import Posterior
from .._sets.priors import LabelledPrior
from ..spaces._labelling import FITTED_POINTS, Labelling, aligned, log_labellings

AMPLE = 1e30  # calls. It stands for no budget, and fits in a float32.
_USUAL_DRAWS = 2**14  # the cap must be set before their number is known


class Capacity(NamedTuple):
    """What fixes the shapes of the program."""

    num_live: int
    starts: int  # of the search, or 0 for none
    places: int  # for peaks
    lanes: int  # draws in a block
    refines: bool
    blocks: int = 1  # of draws that are handed back


class Limits(NamedTuple):
    least: PyTree  # draws
    most: PyTree
    room: PyTree  # the calls that the budget has left


class Outcome(NamedTuple):
    bridge: Bridge
    estimate: Estimate
    points: Points  # the last blocks of draws
    log_weights: Array  # theirs
    calls: Calls  # of the draws
    found: Found | None
    has_lost: Array  # whether the search found a peak that the record lacks
    has_more_modes: Array  # than there are places, or than it could find
    is_cut_short: Array  # by the budget

    def posterior(self, division: Division) -> tuple[Array, Array]:
        """The last draws and the held-out dead points, with their weights."""
        held, covered = division.held, self.estimate.covered
        handed = held.weights * (self.bridge.at_record(held, division.log_z).handed + 1e-30)
        weights = covered * jax.nn.softmax(self.log_weights), (1 - covered) * handed / handed.sum()
        return jnp.hstack([self.points.position, held.position]), jnp.concatenate(weights)


class _Drawn(NamedTuple):
    sums: Sums
    calls: Calls
    points: Points
    log_weights: Array


def surface_of(target: Target, inside: Array) -> Surface:
    return Surface(target, inside, gradient_width=usable_gradient_width(target, 1, is_traced=True))


def in_one_labelling(target: Target, posterior: Posterior) -> tuple[Target, Posterior]:
    """Of any like components. It counts for all the others."""
    if not target.sets:
        return target, posterior
    x = posterior.thinned(FITTED_POINTS).position
    labellings = tuple(Labelling.fit(each, x) for each in target.sets)
    x = aligned(labellings, posterior.position)
    log_density = posterior.log_density + log_labellings(labellings, x)
    within = replaced(target, prior=LabelledPrior(target.prior, labellings))
    return within, posterior._replace(position=x, log_density=log_density)


def measure(
    target: Target, key: Key, division: Division, capacity: Capacity, limits: Limits
) -> Outcome:
    """Search, freeze the mixture, and draw until the default error is reached."""
    mixture = Mixture(bulk := first_fit(target.space, capacity.num_live, key, division.seen))
    log_z, highest, room = division.log_z, division.highest, limits.room
    found, has_lost, has_more_modes, is_due = None, *jnp.zeros(3, bool)
    if capacity.starts:
        surface = surface_of(target, division.seen.position[:, -1:])
        sizes = capacity.starts, capacity.places
        found, is_due = searching.search(surface, fold(key, 1), division, bulk, *sizes, room)
        room -= found.calls
        has_more_modes = found.is_overfull
    if found and capacity.places:
        peaks, log_z = found.peaks(division), found.whole(division.log_z)
        share = jnp.exp(division.log_z - log_z).clip(LEAST_SHARE, 1 - LEAST_SHARE)
        mixture = Mixture(bulk, peaks, jnp.where(found.count > 0, share, 1))
        has_lost = peaks.lost_that_matter(log_z).sum() > 0
        tops = found.top - target.prior.log_density(_summits(found))
        highest = jnp.maximum(highest, tops.max())
        unseen = effort.unseen_share(found.hits, jnp.exp(found.log_z - log_z))
        has_more_modes |= unseen > verdict.DEFAULT_ERROR / 4

    bridge = Bridge.frozen(mixture, division, log_z, _USUAL_DRAWS, highest)
    most = jnp.where(capacity.refines | has_lost, limits.most, 0)

    def is_short(drawn: _Drawn) -> Array:
        estimate = Estimate.of(bridge, drawn.sums, division.held_ess)
        needed = jnp.maximum(verdict.draws_needed(estimate, verdict.DEFAULT_ERROR), limits.least)
        return (drawn.sums.draws < jnp.minimum(needed, most)) & ~drawn.calls.infinite

    def goes_on(drawn: _Drawn) -> Array:
        return is_short(drawn) & (drawn.sums.draws + capacity.lanes <= room) & ~is_due

    def draw(drawn: _Drawn) -> _Drawn:
        x = mixture.draw(fold(fold(key, 2), drawn.sums.sets), capacity.lanes, SETS)
        account, log_prior = mixture.account(x), target.prior.log_density(x)
        active = bridge.is_worth_a_call(log_prior, account.log_density)
        x = jnp.where(active[None], x, division.held.position[:, :1])
        log_likelihood, calls = target.evaluate(x, active)
        points = Points(x, log_likelihood, log_prior)
        log_weights, sums = bridge.weighed(points, active, account, SETS)
        start = (drawn.sums.sets // SETS % capacity.blocks * capacity.lanes).astype(np.int32)
        points, log_weights = jax.tree.map(
            lambda kept, new: lax.dynamic_update_slice_in_dim(kept, new, start, kept.ndim - 1),
            (drawn.points, drawn.log_weights),
            (points, log_weights),
        )
        return _Drawn(drawn.sums.joined(sums), drawn.calls + calls, points, log_weights)

    zeros = jnp.zeros(capacity.blocks * capacity.lanes, division.held.weights.dtype)
    blank = Points(jnp.zeros((target.space.size, len(zeros)), zeros.dtype), zeros, zeros)
    first = _Drawn(Sums.none(zeros[0]), Calls.none(target.space.size), blank, zeros - np.inf)
    drawn = while_loop(jnp, goes_on, draw, first)
    return Outcome(
        bridge=bridge,
        estimate=Estimate.of(bridge, drawn.sums, division.held_ess),
        points=drawn.points,
        log_weights=drawn.log_weights,
        calls=drawn.calls,
        found=found,
        has_lost=has_lost,
        has_more_modes=has_more_modes,
        is_cut_short=is_due | is_short(drawn),
    )


def _summits(found: Found) -> Array:
    return found.shapes.components.centre[..., 0].T


def anneal(
    target: Target, key: Key, starts: Starts, calls: Array, num_climbs: int, disagreement: float
) -> tuple[Array, dict[Status, Array], Array]:
    """From nested samples: ln Z, whether each fault holds, and equally weighted draws.

    So few live points keep only one mode. Chains from the ends of climbs look for others.
    """
    samples, lanes = starts.samples, starts.samples.shape[1]
    if num_climbs:
        surface = surface_of(target, samples[:, :1])
        summits = searching.highest_summits(surface, fold(key, 0), num_climbs, lanes)
        summits = off_the_walls(surface, summits, samples)
        starts = starts.with_summits(summits, jnp.full_like(summits[0], np.inf))
    aim = Aim.after(calls, lanes)
    parts = anneal_parts(Runner(target), fold(key, 1), starts, aim, NUM_DRAWS, disagreement)
    log_terms = lax.collapse(parts.log_terms(target.prior._box)[0], 0)
    rows = resample(jax.nn.softmax(log_terms), NUM_DRAWS)
    faults = {
        Status.UNSETTLED_CHAINS: ~parts.is_sound(disagreement),
        Status.MORE_MODES: parts.is_overfull,
    }
    x = jnp.hstack(list(parts.each.draws.points.position))
    return jax.nn.logsumexp(log_terms), faults, x[:, rows]
