"""Importance sampling from densities fitted to the posterior, for NumPy's arrays or JAX's.

Plain importance sampling is only as good as its tails. Here each weight w = L π / q is damped by
f = 1 / √(1 + (w / cap)²), and the posterior mass that the damping removes is measured on nested
samples that no fit ever saw: Z = E_q[w f] / E_posterior[f]. This is a bridge of Meng & Wong
(1996). The damped weights are bounded, and mass that the fit misses is still counted. Weights
well below the cap are hardly touched, so a good fit owes nothing to the nested samples.

Weights are in units of the nested estimate of Z.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from .._arrays import namespace
from .._model.target import Calls, Points, Target
from .._tree import Settings
from .claim import Claim
from .first_fit import Division
from .posterior import Posterior

DEFAULT_ERROR = 0.01
DISAGREEMENT = 4.5  # standard errors between two estimates of one evidence
# Why the outcome is not to be used. The first that holds is given.
FALLBACKS = (
    "the fit covers too little of the posterior",
    "the weights have a heavy tail",
    "disagreement",
    "the nested estimate is more precise",
)
_LEAST_COVERED = 0.5  # of the posterior, by the damped weights
_POOR_FIT, _POORLY_COVERED = 4.0, 0.8
WORST_PARETO_K = 0.7  # Vehtari et al. (2024)
OPEN_TAIL = 0.5  # a Pareto shape, beyond which the weights' variance would be infinite undamped
_AMPLE_ESS = 2000  # the weights are bounded, so beyond this their tail has been seen to its end
# A nested sample counts for this much against a fresh draw, as it leans on the chains' mixing.
NESTED_WORTH = 0.25
SETS = 8  # in each batch of draws
MOST_GAIN = 50  # of even sets over independent draws. A few sets may agree by chance.
_LOG_HOPELESS = -20.0  # ln w, were the likelihood as high as any that is known
_LEAST_SHARE = 0.01  # a round that would count for less is left out


class Round(NamedTuple):
    """The draws from one density. Several are stacked along a leading axis."""

    density: Array  # a number that rounds from one density share
    draws: Array
    cap: Array
    sums: Array  # from `sums_of`
    missed: Array  # 1 - f, at each of the held-out samples


class Estimate(NamedTuple):
    shift: Array  # from the nested ln Z
    from_draws: Array  # its variance, in two parts
    from_nested: Array
    covered: Array  # the share of the posterior that the draws stand for
    shares: Array  # of the rounds
    spreads: Array  # the relative variance of one weight, in each round
    ess: Array

    @property
    def error(self) -> Array:
        return (self.from_draws + self.from_nested) ** 0.5


def cap_for(count: Array | int, ess: Array) -> Array:
    """The cap for `count` draws, beside held-out samples of this effective size.

    However many those are, they may misjudge the modes. So it is at least that of Ionides (2008).
    """
    return namespace(count, ess).maximum(2 * count / (NESTED_WORTH * ess), count**0.5)


def damped(log_w: Array, cap: Array) -> Array:
    """w f."""
    ratio = _over(log_w, cap)
    return cap * ratio / (1 + ratio**2) ** 0.5


def missed_share(log_w: Array, cap: Array) -> Array:
    """1 - f."""
    square = _over(log_w, cap) ** 2
    return square / (1 + square + (1 + square) ** 0.5)


def _over(log_w: Array, cap: Array) -> Array:
    xp = namespace(log_w)
    return xp.where(log_w > -80, xp.exp(xp.minimum(log_w - xp.log(cap), 30)), 0)


def foreseen(missed: Array, cap: Array, held: Posterior) -> Array:
    """E[(w f)²] / E[w f]. Rare, large weights may never be drawn, but nested samples show them."""
    weights = held.weights.reshape((1,) * (missed.ndim - 1) + (-1,)) * (1 - missed)
    over_cap = (missed * (2 - missed)) ** 0.5
    return cap * (weights * over_cap).sum(axis=-1) / (weights.sum(axis=-1) + 1e-30)


def sums_of(weights: Array, lanes: int) -> Array:
    """Of damped weights, their squares and the squares of their sets' totals; and the sets."""
    sets = weights.reshape(-1, lanes // SETS).sum(axis=1)
    return namespace(weights).stack([sets.sum(), weights @ weights, sets @ sets, (sets**0).sum()])


def spreads(count: Array, sums: Array, foretold: Array, held: Posterior) -> tuple[Array, Array]:
    """The relative variance of one damped weight, and that of their mean.

    The draws of a set are spread evenly, so the latter is judged from the scatter of the sets.
    Whatever `foreseen` clearly shows beyond the draws is added to both.
    """
    xp = namespace(sums)
    total, squares, set_squares, sets = (sums[..., i] for i in range(4))
    drawn = xp.maximum(squares / total * count / total - 1, 1e-9)
    noise = xp.sqrt(drawn * (held.weights**2).sum() / NESTED_WORTH)
    unseen = xp.maximum(foretold * count / total - 1 - noise - drawn, 0)
    scatter = (set_squares / total * sets / total - 1) / (sets - 1)
    of_mean = xp.maximum(scatter, drawn / count / MOST_GAIN) + unseen / count
    return xp.where(total > 0, drawn + unseen, 1e30), xp.where(total > 0, of_mean, 1e20)


def weighed(
    target: Target, x: Array, log_q: Array, division: Division, claim: Claim | None
) -> tuple[Points, Array, Calls]:
    """Draws with their likelihoods, and ln w. `claim` is the mass to leave out."""
    xp, log_prior, log_z = namespace(x), target._log_prior(x), division.log_z
    # Far out in a prior's tail no likelihood could matter, and models are apt to fail there.
    is_inside = xp.isfinite(log_prior - log_q)
    is_inside &= log_prior - log_q + (division.highest - log_z) > _LOG_HOPELESS
    if xp is jnp:
        x = jnp.where(is_inside[None], x, division.held.position[:, :1])
    log_likelihood, calls = target.evaluate(x, is_inside)
    log_w = xp.where(is_inside, log_likelihood - log_z + log_prior - log_q, -np.inf)
    if claim:
        log_w += xp.log(claim.kept(x, log_likelihood + log_prior))
    return Points(x, log_likelihood, log_prior), log_w, calls


def estimate(rounds: Round, held: Posterior) -> Estimate:
    """From all the rounds, each weighed by its precision."""
    xp, (density, count, cap, sums, missed) = namespace(rounds.sums), rounds
    covered = xp.maximum(1 - (missed * held.weights[None]).sum(axis=1), 1e-15)
    mean, square = xp.maximum(sums[:, 0] / count, 1e-30), sums[:, 1] / count
    spread, variance = spreads(count, sums, foreseen(missed, cap, held), held)
    # A round must not lose its say just for having drawn a rare, large weight.
    kin = (density[:, None] == density[None]) * count[None]
    spread = (kin * spread[None]).sum(axis=1) / kin.sum(axis=1)
    precision = 1 / (spread / count + held.variance_of_mean(missed) / covered / covered)
    precision = xp.where(precision < _LEAST_SHARE * precision.max(), 0, precision / precision.max())
    shares = precision / covered / (precision / covered).sum()
    whole, pooled = (shares * covered).sum(), (shares[:, None] * missed).sum(axis=0, keepdims=True)
    total = (shares * mean).sum()
    return Estimate(
        xp.log(total / whole),
        ((shares * covered / whole) ** 2 * variance).sum(),
        held.variance_of_mean(pooled)[0] / whole / whole,
        whole,
        shares,
        spread,
        total**2 / (shares**2 * square / count).sum(),
    )


def verdict(
    found: Estimate,
    count: Array | int,
    weights: Array,
    nested_error: ArrayLike,
    disagreement: float,
) -> tuple[Array, Settings]:
    """An index into `FALLBACKS` or -1, and the figures behind it. `weights` are damped."""
    figures: Settings = {
        "num_draws": count,
        "ess": found.ess,
        "pareto_k": pareto_k(weights),
        "covered": found.covered,
        "tension": found.shift / (found.error**2 + nested_error**2) ** 0.5,
    }
    is_sound = namespace(weights).stack(
        [
            found.covered > _LEAST_COVERED,
            has_light_tail(figures["pareto_k"], found.ess),
            abs(figures["tension"]) < disagreement,
            found.error < nested_error,
        ]
    )
    return namespace(weights).where(is_sound.all(), -1, is_sound.argmin()), figures


def is_poor(spread: ArrayLike, covered: ArrayLike) -> bool:
    """Whether a fit should be made again, by its weights' relative variance and its coverage."""
    return bool(np.greater(spread, _POOR_FIT) or np.less(covered, _POORLY_COVERED))


def has_light_tail(k: Array, ess: Array) -> Array:
    return (k < WORST_PARETO_K) | (ess > _AMPLE_ESS)


def pareto_k(weights: Array) -> Array:
    """The shape of the weights' upper tail (Zhang & Stephens 2009; Vehtari et al. 2024)."""
    xp, size = namespace(weights), int(min(len(weights) / 5, 3 * math.sqrt(len(weights))))
    tail = xp.sort(weights)[-size - 1 :]
    excess = tail[1:] - tail[0]
    quartile, grid = excess[size // 4], 30 + int(math.sqrt(size))
    spacing = (1 - np.sqrt(grid / (np.arange(grid) + 0.5))).astype(weights.dtype)
    theta = 1 / excess[-1] + spacing / (3 * quartile)
    k = xp.log1p(-theta[:, None] * excess[None]).mean(axis=1)
    profile = size * (xp.log(-theta / k) - k - 1)
    belief = xp.exp(profile - profile.max())
    found = xp.log1p(-(belief * theta).sum() / belief.sum() * excess).mean()
    return xp.where(quartile > 0, found, xp.where(tail[0] > 1e-30, 0, np.inf))
