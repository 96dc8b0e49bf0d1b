"""The likelihood of a population, as sums over stored samples (Mandel, Farr & Gair 2019).

An object's evidence under another prior is its own evidence times the posterior mean of the ratio
of the two priors. The variance of the summed logarithms grows with the number of objects (Talbot &
Golomb 2023), so it comes with every value.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from .._core.tree import Params, PyTree, is_concrete
from .._priors.base import Prior

MARK = "jaxns_geo.population_variance"  # by which a run finds the variance in a likelihood's trace
_MOST_GROWTH = 10  # of a relative variance, as one draw comes to carry the whole sum
_MOST_MISSING = 30  # nats for each point, so that sums stay finite
_EDGE_WIDTH = 1.5  # in standard deviations, over the fifth root of the effective draws


class Terms(NamedTuple):
    """Points, with what makes the sum of exp(ln density + `log_offset`) an integral."""

    values: Params  # their leading axes are those of `log_offset`
    log_offset: PyTree


class Unseen(NamedTuple):
    """Points that stand for the objects' likelihoods where nothing was drawn."""

    terms: Terms  # (points,)
    owner: PyTree  # the object of each


class Objects(NamedTuple):
    draws: Terms  # (objects, draws). The two halves of a row pair up, stratum by stratum.
    weights: PyTree  # theirs, in each object's own posterior
    source_weights: PyTree  # those that they had before the run was thinned
    outside: Unseen  # the bounds of the priors that they were fitted under
    tails: Unseen  # of those priors
    evidence_variance: PyTree  # of the summed ln Z of the runs


class Selection(NamedTuple):
    detected: Terms  # (1, points)
    num_total: PyTree


class Variance(NamedTuple):
    """The parts of the variance of ln L."""

    draws: PyTree
    selection: PyTree
    beyond: PyTree  # the square of what may be missing, where the runs' priors kept them away
    evidences: PyTree  # it is the same for all populations


def log_likelihood(
    priors: dict[str, Prior], objects: Objects, selection: Selection | None
) -> tuple[Array, Array]:
    """With its variance."""
    # XLA would otherwise work on these large constants as it compiles, which is far slower.
    objects, selection = lax.optimization_barrier((objects, selection))
    log_z, shares = _integrals(priors, objects.draws)
    value, of_selection = log_z.sum(), jnp.zeros_like(log_z[0])
    if selection:
        bearing = {name: priors[name] for name in selection.detected.values}
        log_detected, parts = _integrals(bearing, selection.detected)
        # With no detection to go by, the likelihood is unknown, unless an object rules it out.
        correction = jnp.where(log_detected[0] > -np.inf, len(log_z) * log_detected[0], np.nan)
        value = jnp.where(value > -np.inf, value - correction, value)
        relative = jnp.maximum(jnp.sum(parts**2) - 1 / selection.num_total, 0)
        of_selection = float(len(log_z)) ** 2 * _of_logarithm(relative)
    # What lies outside a bound is lost for every object. A tail is drawn now and then.
    outside, tails = (_missing(priors, each, log_z) for each in (objects.outside, objects.tails))
    variance = Variance(
        draws=_of_logarithm(_relative_variance(shares, objects)).sum(),
        selection=of_selection,
        beyond=outside.sum() ** 2 + jnp.sum(tails**2),
        evidences=objects.evidence_variance,
    )
    marked = checkpoint_name(jnp.stack(variance), MARK)
    return value, jnp.where(value > -np.inf, marked.sum(), np.inf)


def _log_terms(priors: dict[str, Prior], terms: Terms) -> Array:
    return sum(prior.log_prob(terms.values[k]) for k, prior in priors.items()) + terms.log_offset


def _integrals(priors: dict[str, Prior], terms: Terms) -> tuple[Array, Array]:
    """ln of the sum of each row, and each term's share of it."""
    log_terms = _log_terms(priors, terms)
    top = lax.stop_gradient(log_terms.max(axis=1, keepdims=True))
    top = jnp.where(top == -np.inf, 0, top)
    weights = jnp.exp(log_terms - top)
    sums = weights.sum(axis=1, keepdims=True)
    shares = weights / jnp.maximum(sums, 1)  # the largest weight is 1, unless all are 0
    log_sums = (jnp.log(sums) + top)[:, 0]
    for name, prior in priors.items():
        if not is_concrete(ends := prior._ends()):
            x = jax.vmap(jax.vmap(prior.encode))(terms.values[name])
            log_sums += _edge_term(tuple(map(jnp.asarray, ends or ())), x, shares)
    return log_sums, shares


@jax.custom_jvp
def _edge_term(ends: tuple[Array, ...], x: Array, shares: Array) -> Array:
    """Zero. A sum over points can't feel a bound move, so this has the derivative that it lacks."""
    return jnp.zeros_like(shares[:, 0])


@_edge_term.defjvp
def _edge_slope(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """The posterior's density at each bound, by a one-sided kernel that is exact for a line."""
    ends, x, shares = lax.stop_gradient(primals)
    total = functools.partial(jnp.sum, axis=1, keepdims=True)
    shares = shares.reshape(shares.shape + (1,) * (x.ndim - 2))
    x = jnp.where(shares > 0, x, 0)
    spread = jnp.sqrt(total(shares * (x - total(shares * x)) ** 2))
    width = _EDGE_WIDTH * spread * total(shares**2) ** 0.2
    slope = zero = _edge_term(*primals)
    for end, moved, outward in zip(ends, tangents[0], (-1, 1), strict=True):
        depth = outward * (end[None, None] - x) / width
        density = total(jnp.where(depth < 1, shares * (4 - 6 * depth) / width, 0))
        density = jnp.where(width > 0, density, 0)
        slope += outward * (density * moved[None, None]).reshape(len(x), -1).sum(axis=1)
    return zero, slope


def _relative_variance(shares: Array, objects: Objects) -> Array:
    """Of each object's sum: from thinning its run, and from the run's own samples."""
    pulls = shares - objects.weights
    first, second = jnp.split(pulls, 2, axis=1)
    of_source = pulls**2 * (objects.source_weights / objects.weights)
    return jnp.sum((first - second) ** 2, axis=1) + of_source.sum(axis=1)


def _of_logarithm(relative: Array) -> Array:
    """A sum's own square overstates that of its mean by its variance, which is taken out here."""
    return relative / jnp.maximum(1 - relative, 1 / _MOST_GROWTH)


def _missing(priors: dict[str, Prior], unseen: Unseen, log_z: Array) -> Array:
    """What these points would add to each object's ln Z."""
    if not len(unseen.owner):
        return jnp.zeros_like(log_z)
    log_shares = _log_terms(priors, unseen.terms) - log_z[unseen.owner]
    shares = jnp.exp(jnp.minimum(jnp.nan_to_num(log_shares, nan=-np.inf), _MOST_MISSING))
    return jnp.log1p(jnp.zeros_like(log_z).at[unseen.owner].add(shares))
