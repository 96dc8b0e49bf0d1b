"""An iteration of a descent among like components. For NumPy's arrays or JAX's.

Chains first relocate, add and remove single components, which needs no labels. The kernel then
moves them within one labelling, where its fits and pairs match like with like. A move out of that
labelling is refused, or aligning the starts would bias the ends.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import random
from .._core.random import Key, fold
from .._core.tree import PyTree, replaced
from .._model.target import BatchedPrior, Calls, Move, Points, Proposal, Target
from ..kernels import Kernel, Report, Survivors
from ..kernels._chains import above, metropolis
from ..spaces._sets import Set, shuffled
from .labelling import LabelledPrior, Labelling, aligned, log_labellings

_DIMENSIONS_A_STEP = 2  # a quarter of the usual length of a chain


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


def exchanges(of: Set) -> int:
    """In each iteration."""
    return of.num_slots * max(of.component.dim // _DIMENSIONS_A_STEP, 1)


def advance(
    kernel: Kernel, tuning: PyTree, key: Key, target: Target, survivors: Survivors
) -> tuple[Points, PyTree, Report]:
    """As `kernel.advance`. The new points have every labelling equally often."""
    starts, calls = survivors.starts, Calls.none(target.space.size)
    for index, each in enumerate(target.sets):
        move = Exchange(each, survivors.contour, np.int32(exchanges(each)))
        starts, more = target.run(move, starts, fold(key, 2 + index))
        calls += more
    sets = target.sets if kernel._takes_labels else ()
    labellings = tuple(Labelling.fit(each, survivors.dead) for each in sets)
    x = aligned(labellings, starts.position)
    survivors = survivors._replace(
        starts=Points(x, starts.log_likelihood, starts.log_prior + log_labellings(labellings, x)),
        pool=aligned(labellings, survivors.pool),
        dead=aligned(labellings, survivors.dead),
    )
    within = replaced(target, prior=LabelledPrior(target.prior, labellings)) if sets else target
    ends, tuning, report = kernel.advance(tuning, fold(key, 0), within, survivors)
    x = shuffled(target.sets, fold(key, 1), ends.position)
    if target.has_by_products:  # they go by the coordinates, and may follow the labels
        calls += target.evaluate(x, np.ones(x.shape[1], bool))[1]
    ends = Points(x, ends.log_likelihood, ends.log_prior - log_labellings(labellings, x))
    return ends, tuning, report._replace(calls=calls + report.calls)
