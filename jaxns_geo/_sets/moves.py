"""An iteration of a descent among like components. For NumPy's arrays or JAX's.

Chains first relocate, add and remove single components, which needs no labels. The rest is
within one labelling, where fits and pairs match like with like: each component is redrawn, and then
the kernel moves them all. A move out of that labelling is refused, or aligning the starts would
bias the ends.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import with_row
from .._core.random import Key, fold
from .._core.tree import PyTree, replaced
from .._density import students
from .._model.target import BatchedPrior, Calls, Move, Points, Proposal, Target
from ..kernels import Kernel, Report, Survivors
from ..kernels._chains import above, memory_of, metropolis
from ..kernels._halves import joined, other_halves, own_halves
from ..spaces._labelling import Labelling, aligned, log_labellings
from ..spaces._sets import Set, shuffled
from .priors import LabelledPrior

_DIMENSIONS_A_STEP = 2  # for each exchange
_SWEEPS, _DOF = 3, 8  # of the redraws


class Exchange(Move):
    """Each chain exchanges a component with a fresh draw of the prior, which is then dropped.

    Testing the pair keeps the prior even if its components depend on other parameters.
    """

    static = ("set",)

    def __init__(self, of: Set, contour: Array, num_steps: PyTree) -> None:
        self.set = of
        self.contour = contour
        self.num_steps = num_steps

    def propose(self, points: Points, step: Array, key: Key, prior: BatchedPrior) -> Proposal:
        fresh = prior.draw(fold(key, 0), len(points.log_prior))
        x, dropped = self.set.exchanged(fold(key, 1), points.position, fresh)
        before, after = jnp.split(prior.log_density(jnp.hstack([fresh, dropped])), 2)
        log_u = random.log_uniform(fold(key, 2), before.shape)
        return metropolis(prior, points, x, log_u + before - after)

    def accept(self, points: Points, step: Array, proposal: Proposal, heights: Array) -> Points:
        return above(self.contour, points, proposal, heights)[0]


class _Redrawn(NamedTuple):
    points: Points
    log_q: Array  # (slots, lanes)


class Redraw(Move):
    """Each slot in turn is offered a draw from a fit to it in the other half of the lanes."""

    static = ("set",)

    def __init__(self, of: Set, survivors: Survivors) -> None:
        components = other_halves(survivors.pool[of.rows])
        weights = other_halves(of.is_on(survivors.pool).astype(components.dtype)) + 1e-6
        self.fits = students.fit_one(of.component, components, weights, _DOF)[0]
        self.set = of
        self.contour = survivors.contour
        self.num_steps: PyTree = np.int32(_SWEEPS * of.num_slots)

    def log_q(self, x: Array) -> Array:
        return joined(self.fits.log_density(own_halves(x[self.set.rows])), x.shape[1])

    def propose(self, chains: _Redrawn, step: Array, key: Key, prior: BatchedPrior) -> Proposal:
        x, of, slot = chains.points.position, self.set, step % self.set.num_slots
        fit = jax.tree.map(lambda leaf: leaf[:, slot], self.fits)
        halves = fit.draw(fold(key, 0), (x.shape[1] + 1) // 2)
        offer, log_q = (joined(each, x.shape[1]) for each in (halves, fit.log_density(halves)))
        offers = of.with_components(x, jnp.broadcast_to(offer, (of.num_slots, *offer.shape)))
        log_u = random.log_uniform(fold(key, 1), log_q.shape) + log_q - chains.log_q[slot]
        log_u = jnp.where(slot < of.count(x), log_u, np.inf)
        return metropolis(
            prior, chains.points, jnp.where(of.slot_of_rows == slot, offers, x), log_u, log_q
        )

    def accept(self, chains: _Redrawn, step: Array, proposal: Proposal, heights: Array) -> _Redrawn:
        points, accepted = above(self.contour, chains.points, proposal, heights)
        slot = step % self.set.num_slots
        log_q = jnp.where(accepted, proposal.notes, chains.log_q[slot])
        return _Redrawn(points, with_row(chains.log_q, slot, log_q))


def num_steps(of: Set) -> int:
    """That each chain takes beside those of the kernel, at most."""
    return _exchanges(of) + _SWEEPS * of.num_slots


def _exchanges(of: Set) -> int:
    return of.num_slots * max(of.component.dim // _DIMENSIONS_A_STEP, 1)


def advance(
    kernel: Kernel, tuning: PyTree, key: Key, target: Target, survivors: Survivors
) -> tuple[Points, PyTree, Report]:
    """As `kernel.advance`. The new points have every labelling equally often."""
    starts, calls = survivors.starts, Calls.none(target.space.size)
    origins = starts.position
    for index, each in enumerate(target.sets):
        move = Exchange(each, survivors.contour, np.int32(_exchanges(each)))
        starts, more = target.run(move, starts, fold(fold(key, 3), index))
        calls += more
    sets = target.sets if kernel._takes_labels else ()
    labellings = tuple(Labelling.fit(each, survivors.dead) for each in sets)
    # An exchange leaves the newest component last, where a change of the count would single it out.
    x = aligned(labellings, shuffled(target.sets, fold(key, 2), starts.position))
    survivors = survivors._replace(
        starts=Points(x, starts.log_likelihood, starts.log_prior + log_labellings(labellings, x)),
        pool=aligned(labellings, survivors.pool),
        dead=aligned(labellings, survivors.dead),
    )
    within = replaced(target, prior=LabelledPrior(target.prior, labellings)) if sets else target
    for index, each in enumerate(sets):
        redraw = Redraw(each, survivors)
        first = _Redrawn(survivors.starts, redraw.log_q(survivors.starts.position))
        redrawn, more = within.run(redraw, first, fold(fold(key, 4), index))
        survivors = survivors._replace(starts=redrawn.points)
        calls += more
    ends, tuning, report = kernel.advance(tuning, fold(key, 0), within, survivors)
    # The kernel has seen only its own part of the way.
    moved = target.space.distance(ends.position, aligned(labellings, origins))
    memory = memory_of(target.space, moved, survivors.pool).max().clip(0, report.position_memory)
    report = report._replace(position_memory=memory) if sets else report
    x = shuffled(target.sets, fold(key, 1), ends.position)
    if target.has_by_products:  # they go by the coordinates, and may follow the labels
        calls += target.evaluate(x, np.ones(x.shape[1], bool))[1]
    ends = Points(x, ends.log_likelihood, ends.log_prior - log_labellings(labellings, x))
    return ends, tuning, report._replace(calls=calls + report.calls)
