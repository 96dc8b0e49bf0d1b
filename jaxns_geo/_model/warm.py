"""A warm start: sample from a density q fitted to an earlier posterior, with likelihood L π / q.

The product is the same for any q that covers the prior, and the run is short where q is near
the posterior.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import random
from .._core.random import Key, fold
from .._core.record import effective_size, resample
from .._core.tree import Params, PyTree, float_type
from .._density import students
from .._density.students import Students
from .._priors.joint import Joint
from ..spaces import Product
from .changed import Changed
from .matching import Earlier, coordinates_of
from .program import call

# The prior keeps this share of q, so that L π / q is never more than five times L.
_PRIOR_SHARE = 0.2
_HEAVY_SHARE = 0.15  # of the fit, for tails of infinite variance
_FITTED_POINTS, _MOST_COMPONENTS = 2048, 16


class WarmStarted(Changed):
    """Draws from the fit may land outside the prior. They count, and their likelihood is zero."""

    def __init__(self, base: Joint, fit: Students, inside: np.ndarray) -> None:
        super().__init__(base)
        self.fit, self.inside = fit, inside

    def draw(self, key: Key) -> Array:
        defends = random.uniform(fold(key, 0)) < _PRIOR_SHARE
        fitted = self.fit.draw(fold(key, 1), 1)[:, 0]
        return jnp.where(defends, self.base.draw(fold(key, 2)), fitted)

    def log_density(self, x: Array) -> Array:
        fitted = self.fit.log_density(x[:, None])[0] + math.log1p(-_PRIOR_SHARE)
        return jnp.logaddexp(fitted, self.base.log_density(x) + math.log(_PRIOR_SHARE))

    def log_shift(self, x: Array) -> Array:
        return jnp.where(self._is_inside(x), super().log_shift(x), -jnp.inf)

    def params(self, x: Array) -> Params:
        return super().params(self._safe(x))

    def recorded(self, x: Array) -> Params:
        return super().recorded(self._safe(x))

    def _is_inside(self, x: Array) -> Array:
        return self.base.log_density(x) > -jnp.inf

    def _safe(self, x: Array) -> Array:
        """The user's functions never see a point outside the prior."""
        return jnp.where(self._is_inside(x), x, self.inside)


def warm_started(base: Joint, earlier: Earlier) -> Joint:
    """`base`, a prior or a change of one, narrowed to the posterior of `earlier`.

    It is `base` itself if too little of that posterior lies inside the prior to fit.
    """
    prior = base.base if isinstance(base, Changed) else base
    if not prior.has_free_parameters:
        return base
    rows = resample(earlier.weights, _FITTED_POINTS)
    position = coordinates_of(earlier, rows, prior)
    usable = np.isfinite(position).all(axis=1) & np.isfinite(log_densities(prior, position))
    # Repeats are pooled, so that the fit knows how few points it has.
    weights = np.bincount(rows)[rows] * usable * (np.diff(rows, prepend=-1) > 0)
    dim = prior.space.dim
    if not weights.any() or (size := effective_size(weights)) < 2 * dim + 8:
        return base
    inside = position[np.argmax(weights)]
    x = np.where(usable[:, None], position, inside).T
    # Powers of two, so that similar results share their compiled programs.
    supported = np.clip(size / (dim * (dim + 3) + 10), 1, _MOST_COMPONENTS)
    with np.errstate(all="ignore"):
        fit = _fit(prior.space, x, weights.astype(float_type()), 2 ** int(math.log2(supported)))
    return WarmStarted(base, fit, inside)


def log_densities(prior: Joint, position: np.ndarray) -> np.ndarray:
    return call(lambda prior, x: jax.vmap(prior.log_density)(x), prior, position)


def _fit(space: Product, x: PyTree, weights: PyTree, components: int) -> Students:
    """Half is a mixture, for the shape and the modes. Half is one component, for a shift."""
    dof, key = 2 * (space.dim + 3), random.raw_key(0)
    fits = [
        students.fit(key, space, x, weights, components=n, dof=dof, defensive=_HEAVY_SHARE)
        for n in sorted({1, components})
    ]
    parts = jax.tree.map(lambda *each: np.concatenate(each), *(fit.components for fit in fits))
    # This widening costs about half a nat in any dimension.
    width = 1 + 0.7 / math.sqrt(space.dim)
    parts = parts._replace(
        log_share=parts.log_share - math.log(len(fits)),
        root=parts.root * width,
        whiten=parts.whiten / width,
        log_determinant=parts.log_determinant + space.dim * math.log(width),
    )
    return Students(space, parts, dof, _HEAVY_SHARE)
