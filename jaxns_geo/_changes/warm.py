"""A warm start: sample from a density q fitted to an earlier posterior, with likelihood L π / q.

The product is the same for any q that covers the prior, and the run is
short where q is near the posterior.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import _density, _random
from .._analysis.run import Run
from .._density import Density
from .._priors.joint import Joint
from .._random import Stream, fold
from .._record import effective_size, resample
from .._spaces import Product
from .._tree import float_type, is_concrete
from .changed import Changed
from .matching import coordinates_of

# The prior keeps this share of q, so that L π / q is never more than five times L.
_PRIOR_SHARE = 0.2
_HEAVY_SHARE = 0.15  # of the fit, for tails of infinite variance
_FITTED_POINTS, _MOST_COMPONENTS = 2048, 16


class WarmStarted(Changed):
    """Draws from the fit may land outside the prior. They count, and their likelihood is zero."""

    def __init__(self, base: Joint, fit: Density, inside: np.ndarray) -> None:
        super().__init__(base)
        self.fit, self.inside = fit, inside

    def draw(self, stream: Stream) -> Array:
        defends = _random.uniform(fold(stream, 0)) < _PRIOR_SHARE
        fitted = jax.tree.map(jnp.asarray, self.fit).draw(fold(stream, 1), 1)[:, 0]
        return jnp.where(defends, self.base.draw(fold(stream, 2)), fitted)

    def log_density(self, x: Array) -> Array:
        fitted = self.fit.log_density(x[:, None])[0] + math.log1p(-_PRIOR_SHARE)
        return jnp.logaddexp(fitted, self.base.log_density(x) + math.log(_PRIOR_SHARE))

    def log_shift(self, x: Array) -> Array:
        return jnp.where(self._is_inside(x), super().log_shift(x), -jnp.inf)

    def params(self, x: Array) -> dict[str, Any]:
        return super().params(self._safe(x))

    def recorded(self, x: Array) -> dict[str, Any]:
        return super().recorded(self._safe(x))

    def _is_inside(self, x: Array) -> Array:
        return self.base.log_density(x) > -jnp.inf

    def _safe(self, x: Array) -> Array:
        """The user's functions never see a point outside the prior."""
        return jnp.where(self._is_inside(x), x, self.inside)


def warm_started(prior: Joint, base: Joint, earlier: Run) -> Joint:
    """`base`, which is `prior` or a change of it, narrowed to the posterior of `earlier`.

    It is `base` itself if too little of that posterior lies inside the prior to fit.
    """
    if not is_concrete(prior):
        raise ValueError("warm_start needs a prior whose arguments aren't traced by JAX.")
    if not prior.has_free_parameters:
        return base
    rows = resample(earlier.record.weights, _FITTED_POINTS)
    position = coordinates_of(earlier, rows, prior)
    usable = np.isfinite(position).all(axis=1) & np.isfinite(_log_density(prior, position))
    # Repeats are pooled, so that the fit knows how few points it has.
    weights = np.bincount(rows)[rows] * usable * (np.diff(rows, prepend=-1) > 0)
    dim = prior.space.dim
    if not weights.any() or (size := effective_size(weights)) < 2 * dim + 8:
        return base
    inside = position[np.argmax(weights)]
    x = np.where(usable[:, None], position, inside).T
    # Powers of two, so that similar results share their compiled programs.
    supported = np.clip(size / (dim * (dim + 3) + 10), 1, _MOST_COMPONENTS)
    fit = _fit(prior.space, x, weights.astype(float_type()), 2 ** int(math.log2(supported)))
    return WarmStarted(base, jax.device_get(fit), inside)


@jax.jit
def _log_density(prior: Joint, position: Array) -> Array:
    return jax.vmap(prior.log_density)(position)


def _fit_both(space: Product, x: Array, weights: Array, components: int) -> Density:
    """Half is a mixture, for the shape and the modes. Half is one component, for a shift."""
    dof, stream = 2 * (space.dim + 3), np.zeros(2, np.uint32)
    fits = [
        _density.fit(stream, space, x, weights, components=n, dof=dof, defensive=_HEAVY_SHARE)
        for n in sorted({1, components})
    ]
    parts = jax.tree.map(lambda *each: jnp.concatenate(each), *(fit.components for fit in fits))
    # This widening costs about half a nat in any dimension.
    width = 1 + 0.7 / math.sqrt(space.dim)
    parts = parts._replace(
        log_share=jax.nn.log_softmax(parts.log_share),
        root=parts.root * width,
        whiten=parts.whiten / width,
        log_determinant=parts.log_determinant + space.dim * math.log(width),
    )
    return Density(space, parts, dof, _HEAVY_SHARE)


_fit = jax.jit(_fit_both, static_argnames=("space", "components"))
