"""The search in one pass of fixed shape, for `log_evidence`. It measures a few peaks at most."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._measure.bridge import has_light_tail, pareto_k
from .._measure.claim import Claim, peaks_of
from .._measure.found import MATTERS
from .._measure.posterior import Posterior
from .._mixture import Density
from .._model.target import Target
from .._modes.peaks import DEPTH
from .._random import Key, fold
from .._status import Status
from . import screen, weigh
from .climb import LEGS, Climber, prepare_to_climb
from .courses import Courses
from .laplace import laplace
from .peaks import UNFITTED
from .surface import Ruler, Surface, height_of

_PLACES = 4  # for peaks
_NEAR, _FAR = 16, 128  # climbs from the posterior, and from the prior
_BATCHES = 64  # of draws for each place


class Outcome(NamedTuple):
    claim: Claim
    position: Array  # (size, n): the draws of the peaks
    log_terms: Array  # of the evidence
    faults: dict[Status, Array]


def search(
    target: Target, key: Key, starts: int, posterior: Posterior, log_z: Array, rest: Density
) -> Outcome:
    """`posterior` is an even sample of what the live points found, and `rest` is fitted to it."""
    space, x = target.space, posterior.position
    surface = Surface(target, x[:, -1:])
    draws = surface.draw(fold(key, 0), max(starts, _FAR + 1))
    courses, ruler = Courses.of(space, draws.position, x.T, rest), Ruler.of(space, draws.position)
    has_gradient = prepare_to_climb(target, _NEAR, ahead=False)
    rows = np.linspace(0, x.shape[1] - 1, _NEAR).astype(int)
    near, tops = Climber(surface, _NEAR, has_gradient)(x[:, rows], courses.near)

    known = screen.Known.of(surface, ruler, near, tops, draws.position)
    peak = known.likeliest(
        surface, ruler, draws.position, jnp.zeros((0, len(draws.log_prior)), int)
    )
    bins = screen.ratio_bins(surface, draws.position, height_of(draws), near[:, peak], tops[peak])
    suspects = screen.chosen(fold(key, 1), screen.crowding(bins)[bins], _FAR)[0]
    climber, start = Climber(surface, _FAR, has_gradient), draws.position[:, suspects]
    legs = start, jnp.zeros_like(start[0])
    far, heights = lax.fori_loop(0, LEGS, lambda _, leg: climber(leg[0], courses.far), legs)

    # The highest ends that the fit doesn't explain, each parted by a valley from those before.
    x, heights = jnp.concatenate([near, far], axis=1), jnp.concatenate([tops, heights])
    is_open = heights - log_z - rest.log_density(x) > math.log(UNFITTED)
    is_open &= heights > log_z + posterior.log_density.min()
    summits, is_taken = [], []
    for _ in range(_PLACES):
        row = jnp.where(is_open, heights, -jnp.inf).argmax()
        summits.append(x[:, row])
        is_taken.append(is_open[row])
        is_open &= surface.dips(x, x[:, row, None], heights) > DEPTH / 2
    shapes = laplace(surface, jnp.stack(summits, axis=1), courses.scale)
    matters = jnp.stack(is_taken) & (shapes.log_z > log_z + math.log(MATTERS))
    root = jnp.where(matters[:, None, None], shapes.root, np.eye(space.dim, dtype=x.dtype)[None])
    peaks = peaks_of(space, shapes.centre, jnp.nan_to_num(shapes.offset), root)
    claim = Claim(peaks, jnp.where(matters, shapes.log_z, -jnp.inf), rest, log_z)

    found = weigh.draw(surface, claim, fold(key, 2), np.repeat(np.arange(_PLACES), _BATCHES))
    capped, whole = (
        jnp.nan_to_num(w.reshape(_PLACES, -1), nan=-np.inf, neginf=-np.inf) for w in found[2:]
    )
    log_means, efficiency = weigh.mean_and_efficiency(whole)
    tails = jnp.stack(
        [pareto_k(jnp.exp(w - mean)) for w, mean in zip(whole, log_means, strict=True)]
    )
    is_sound = has_light_tail(tails, efficiency * whole.shape[1])
    owner, is_claimed, _ = claim.owned(posterior.position)
    is_own = is_claimed[None] & (owner[None] == np.arange(_PLACES)[:, None])
    is_missed = matters & (jnp.log(is_own @ posterior.weights) + log_z < log_means - math.log(4))
    faults = {
        Status.UNMEASURED_MODE: (is_missed & ~is_sound).any(),
        Status.MORE_MODES: is_open.any() & is_missed.any() & matters[-1],
    }
    return Outcome(claim, found.points.position, capped.ravel() - math.log(capped.shape[1]), faults)
