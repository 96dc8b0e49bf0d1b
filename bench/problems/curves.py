"""Curve fits with an unknown noise, and their evidences by quadrature.

A curve is a sum of shapes, each times a coefficient. The coefficients and the noise are integrated
in closed form, which leaves the few parameters of the shapes.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy

_WINDOW = 14.0  # nats below the greatest, within which a grid must be fine
_GUIDE = (
    100.0  # nats below the best fit: a floor that leads a grid to a ridge that the prior refuses
)
_DRAWS = 128


def log_gaussian(residuals, noise):
    return -jnp.sum((residuals / noise) ** 2) / 2 - residuals.size * jnp.log(noise * math.tau**0.5)


class Separable(NamedTuple):
    """Each function takes rows: one for each parameter, along any further axes."""

    shapes: Callable  # from their parameters to a list of arrays, with the data along a last axis
    y: np.ndarray
    bounds: list[tuple[float, float]]  # of the shapes' parameters, whose grids are logarithmic
    prior: Callable  # the density of those and of the coefficients, times the volume
    volume: float
    noise_range: float  # the ratio of the ends of its log-uniform prior, which must hold it all

    def log_z(self) -> tuple[float, float]:
        """With the change that a grid half as fine makes."""
        nodes = 129 if len(self.bounds) < 3 else 41
        fine, coarse = (self._integral(np.zeros((0, 1)), n)[0] for n in (nodes, nodes // 2 + 1))
        return float(fine), float(abs(fine - coarse))

    def _integral(self, given, nodes):
        """Over the parameters that are left, for each column of those that are `given`."""
        if len(given) == len(self.bounds):
            parts = np.array_split(given, given.shape[1] // 4096 + 1, axis=1)
            return np.concatenate([self._marginal(part) for part in parts])

        def along(low, high, count):
            grid = low + (high - low) * (np.arange(count) + 0.5) / count
            rows = np.vstack([np.repeat(given, count, axis=1), np.exp(grid).ravel()])
            return grid, grid + self._integral(rows, nodes).reshape(grid.shape)

        low, high = (np.full((given.shape[1], 1), x) for x in np.log(self.bounds[len(given)]))
        count = nodes // 4 + 2
        while True:
            grid, values = along(low, high, count)
            is_high = values >= values.max(axis=1, keepdims=True) - _WINDOW
            cell = (high - low) / count
            low = np.maximum(np.where(is_high, grid, np.inf).min(1, keepdims=True) - cell, low)
            high = np.minimum(np.where(is_high, grid, -np.inf).max(1, keepdims=True) + cell, high)
            if np.all((high - low > count * cell / 2) | (cell < 1e-9)):
                break
        values = along(low, high, nodes)[1]
        return scipy.special.logsumexp(values, axis=1) + np.log((high - low)[:, 0] / nodes)

    def _marginal(self, parameters):
        with np.errstate(all="ignore"):
            design = np.stack(np.broadcast_arrays(*self.shapes(parameters[..., None])), axis=-1)
            sizes = abs(design).max(axis=1, keepdims=True)
            q, r = np.linalg.qr(np.nan_to_num(design / sizes))
            count, terms = design.shape[1:]
            dof, pulls = count - terms, self.y @ q
            squares = ((self.y - (q @ pulls[..., None])[..., 0]) ** 2).sum(axis=1)
            log_value = math.lgamma(dof / 2) - dof / 2 * np.log(math.pi * squares)
            guide = log_value - _GUIDE
            log_value -= np.log(abs(r.diagonal(axis1=1, axis2=2)) * sizes[:, 0]).sum(axis=1)
            # The coefficients follow a Student-t, over which their prior is averaged.
            u = scipy.stats.qmc.Sobol(terms + 1, seed=0).random(_DRAWS).T
            noise = scipy.special.ndtri(u[1:]) / scipy.stats.chi2.ppf(u[0], dof) ** 0.5
            pulls = pulls[..., None] + squares[:, None, None] ** 0.5 * noise
            coefficients = np.linalg.inv(r + 1e-30 * np.eye(terms)) @ pulls / sizes.mT
            prior = self.prior(parameters[..., None], coefficients.swapaxes(0, 1)).mean(axis=-1)
            log_value = np.fmax(log_value + np.log(prior / self.volume), guide)
        log_value -= math.log(2 * math.log(self.noise_range))
        return np.where(np.isfinite(log_value), log_value, -1e30)
