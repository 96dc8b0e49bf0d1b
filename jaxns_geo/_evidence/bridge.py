"""The one sum for the evidence, and its variance. For NumPy's arrays or JAX's.

A draw from the mixture q has the weight w = L π / q. Plain importance sampling is only as good as
its tails, so a share h of each point's mass is *handed* to the record:

    Z = E_q[w (1 - h)] + R E_record[h],    h = s (1 - f),    f = 1 / √(1 + (w / cap)²).

The damping f bounds the weights. The share s is 1 except in peaks that the record has lost, where
it has nothing to supply. R puts the record on the draws' scale, by the mass that both measure:

    R = E_q[w f s] / E_record[f s].

The record's means come from dead points that no fit ever saw. With no lost peak this is the bridge
of Meng & Wong (1996), Z = E_q[w f] / E_record[f]. A good fit owes next to nothing to the record.
"""

import math
import operator
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._core.arrays import namespace
from .._core.placement import portable
from .._core.tree import PyTree
from .._density.mixture import Account, Mixture
from .._model.target import Points
from .._nested.division import Division
from .._nested.posterior import Posterior
from .tails import TAIL, tail_shape

SETS = 8  # independent ones in each block of draws
MOST_GAIN = 50  # of even sets over independent draws. A few sets may agree by chance.
# A nested sample counts for this much against a fresh draw, as it leans on the chains' mixing.
NESTED_WORTH = 0.25
OPEN_TAIL = 0.5  # a Pareto shape, beyond which the weights' variance would be infinite undamped
_STEADY_RANK = 16  # the term of this rank from the top hardly varies between runs
_LOG_HOPELESS = -20.0  # ln w, were the likelihood as high as any that is known


class Split(NamedTuple):
    """How the mass at some points is divided."""

    log_weight: Array  # ln w
    handed: Array  # h
    shared: Array  # f s
    kept: Array  # 1 - h, without the rounding of that difference


class Bridge(NamedTuple):
    """All that is frozen before an epoch's first draw. Weights are in units of exp(`log_scale`)."""

    mixture: Mixture
    log_scale: PyTree
    cap: Array
    highest: PyTree  # ln L
    overlap: Array  # E_record[f s]
    odds: Array  # E_record[h] over that
    odds_variance: Array
    foreseen: Array  # what the record expects of the draws' mean square, over E_q[w f s]

    @classmethod
    def frozen(
        cls, mixture: Mixture, division: Division, log_scale: PyTree, count: PyTree, highest: PyTree
    ) -> "Bridge":
        """For about `count` draws. `log_scale` is a guess of ln Z."""
        held = division.held
        xp = namespace(held.weights)
        # However many the held-out points are, they may misjudge the modes. So the cap is at least
        # that of Ionides (2008).
        cap = xp.maximum(2 * count / (NESTED_WORTH * division.held_ess), count**0.5)
        at = split(mixture, cap, held.position, held.log_density + (division.log_z - log_scale))
        overlap = xp.maximum(held.weights @ at.shared, 1e-15)
        odds = held.weights @ at.handed / overlap
        variance = held.variance_of_mean((at.handed - odds * at.shared)[None])[0] / overlap**2
        terms = xp.exp(xp.minimum(at.log_weight, 60)) * (at.kept + odds * at.shared)
        foreseen = held.weights @ (terms * at.shared * (1 + odds)) / overlap
        return cls(mixture, log_scale, cap, highest, overlap, odds, variance, foreseen)

    def is_worth_a_call(self, log_prior: Array, log_q: Array) -> Array:
        """Far out in a prior's tail no likelihood could matter, and models often fail there."""
        log_bound = log_prior - log_q + (self.highest - self.log_scale)
        return namespace(log_prior).isfinite(log_bound) & (log_bound > _LOG_HOPELESS)

    def at_record(self, posterior: Posterior, log_z: PyTree) -> Split:
        heights = posterior.log_density + (log_z - self.log_scale)
        return split(self.mixture, self.cap, posterior.position, heights)

    def weighed(
        self, draws: Points, active: Array, account: Account, sets: int
    ) -> tuple[Array, "Sums"]:
        """ln w (1 - h), which is each draw's weight in the posterior, and the block's sums."""
        # Without the mixture, one compiled program serves all its forms.
        return _weighed(self._replace(mixture=None), draws, active, account, sets)  # type: ignore[arg-type]


@portable("sets")
def _weighed(
    bridge: Bridge, draws: Points, active: Array, account: Account, sets: int
) -> tuple[Array, "Sums"]:
    xp = namespace(active)
    log_weight = draws.log_likelihood - bridge.log_scale + draws.log_prior - account.log_density
    is_valid = active & (draws.log_likelihood > np.finfo(draws.position.dtype).min)
    block = _split(xp.where(is_valid, log_weight, -np.inf), account.lost_share, bridge.cap)
    log_kept = block.log_weight + xp.log(block.kept + math.exp(-80))
    return log_kept, Sums.of(block, bridge.odds, sets)


def split(mixture: Mixture, cap: Array, x: Array, heights: Array) -> Split:
    """At points whose ln(L π), less the scale, are `heights`."""
    account = mixture.account(x)
    log_weight = namespace(x).nan_to_num(heights - account.log_density, nan=np.inf, posinf=np.inf)
    return _split(log_weight, account.lost_share, cap)


def _split(log_weight: Array, lost_share: Array, cap: Array) -> Split:
    xp = namespace(log_weight)
    square = xp.exp(2 * xp.clip(log_weight - xp.log(cap), -30, 30))
    root = xp.sqrt(1 + square)
    shared = (1 - lost_share) / root
    return Split(
        log_weight=xp.minimum(log_weight, xp.log(cap) + 30),
        handed=(1 - lost_share) * (square / (1 + square + root)),
        shared=shared,
        kept=lost_share + shared,
    )


class Sums(NamedTuple):
    """Over an epoch's draws. A *term* is a draw's part of Z, with what it adds to R."""

    draws: Array
    sets: Array
    terms: Array
    squares: Array
    set_squares: Array  # of the sets' totals
    shared: Array  # of w f s
    largest: Array  # terms, (TAIL + 1,), rising

    @classmethod
    def none(cls, zero: PyTree) -> "Sums":
        return cls(zero, zero, zero, zero, zero, zero, zero + np.zeros(TAIL + 1, zero.dtype))

    @classmethod
    def of(cls, block: Split, odds: Array, sets: int) -> "Sums":
        xp = namespace(block.kept)
        weights = xp.exp(block.log_weight).astype(np.float64 if xp is np else block.kept.dtype)
        terms = weights * (block.kept + odds * block.shared).astype(weights.dtype)
        totals = terms.reshape(sets, -1).sum(axis=1)
        return cls(
            draws=xp.asarray(len(terms), terms.dtype),
            sets=xp.asarray(sets, terms.dtype),
            terms=totals.sum(),
            squares=(terms * terms).sum(),
            set_squares=(totals * totals).sum(),
            shared=(weights * block.shared).sum(),
            largest=xp.sort(terms)[-TAIL - 1 :],
        )

    def joined(self, more: "Sums") -> "Sums":
        xp = namespace(self.largest, more.largest)
        largest = xp.sort(xp.append(self.largest, more.largest))[-TAIL - 1 :]
        return Sums._make([*map(operator.add, self[:-1], more[:-1]), largest])


class Estimate(NamedTuple):
    """The parts of the error are relative variances."""

    log_z: Array
    from_draws: Array
    from_record: Array
    from_unseen: Array
    covered: Array  # the share of the posterior that the draws stand for
    spread: Array  # the relative variance of one term
    pareto_k: Array
    draws: Array
    ess: Array

    @classmethod
    def of(cls, bridge: Bridge, sums: Sums, held_ess: ArrayLike) -> "Estimate":
        xp = namespace(sums.terms)
        count, total = xp.maximum(sums.draws, 1), xp.maximum(sums.terms, 1e-30)
        shared = sums.shared / total
        drawn = xp.maximum(sums.squares / total * count / total - 1, 1e-9)
        # The draws of a set are spread evenly, so the error is judged from the scatter of the sets.
        scatter = (sums.set_squares / total * sums.sets / total - 1) / xp.maximum(sums.sets - 1, 1)
        # Rare, large weights may never be drawn, but the record shows them.
        noise = xp.sqrt(drawn / (NESTED_WORTH * held_ess))
        undrawn = xp.maximum(bridge.foreseen * shared * count / total - 1 - noise - drawn, 0)
        from_draws = xp.maximum(scatter, drawn / count / MOST_GAIN) + undrawn / count
        k = tail_shape(sums.largest)
        handed = bridge.odds * shared
        return cls(
            log_z=bridge.log_scale + xp.log(total / count),
            from_draws=xp.where(sums.terms > 0, from_draws, 1e20),
            from_record=shared**2 * bridge.odds_variance,
            from_unseen=_unseen(k, sums.largest / total, handed, 1 - shared) ** 2,
            covered=1 - handed,
            spread=xp.where(sums.terms > 0, drawn + undrawn, 1e30),
            pareto_k=k,
            draws=sums.draws,
            ess=count / (1 + drawn) * (sums.terms > 0),
        )

    @property
    def error(self) -> Array:
        return (self.from_draws + self.from_record + self.from_unseen) ** 0.5


def _unseen(k: Array, largest: Array, handed: Array, unshared: Array) -> Array:
    """The share of the evidence that may lie where neither the draws nor the record reached.

    A Pareto tail holds k / (1 - k) times its greatest term beyond that one. Draws that have missed
    the heaviest terms look the best, and in the `unshared` mass no record shows those. So there the
    greatest is no less than the lesser ones foretell. Where the tail is open, as in a funnel's
    neck, chains lag too, so the record may have only half of what it is handed.
    """
    xp = namespace(k)
    shape = xp.clip(k, 0, 0.8)
    greatest = xp.maximum(largest[-1], unshared * largest[-_STEADY_RANK] * _STEADY_RANK**shape)
    return xp.hypot(greatest * shape / (1 - shape), xp.where(k > OPEN_TAIL, handed / 2, 0))
