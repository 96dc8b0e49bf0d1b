"""Weighted samples of the posterior, and their division in two. NumPy's or JAX's."""

from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from .._core.arrays import argsort, namespace
from .._core.random import GOLDEN
from .._core.record import Record
from .._core.tree import float_type

HELD_OUT = 1 / 3  # of the posterior is kept from the fit


class Posterior(NamedTuple):
    """Nested samples, by rising likelihood along the last axis."""

    position: Array  # (size, n)
    log_density: Array  # ln(L π / Z), with the nested estimate of Z
    weights: Array  # they sum to one
    thread: Array
    volume_variance: Array  # of ln X

    @classmethod
    def of(cls, record: Record) -> "Posterior":
        log_density = record.log_likelihood - record.log_z + record.log_prior
        variance = np.cumsum(record.shrinkage_variance)
        return cls._make([record.position.T, log_density, record.weights, record.thread, variance])

    def thinned(self, size: int) -> "Posterior":
        """`size` rows that stand for all, by systematic resampling. Repeats have weight 0."""
        xp = namespace(self.weights)
        # Integers sum exactly, so that rounding never picks a row of no weight.
        through = (self.weights * (2**30 / self.weights.sum())).astype(np.int32).cumsum()
        stride = through[-1] // size
        rows = xp.searchsorted(through, xp.arange(size) * stride + (stride + 1) // 2)
        counts = xp.searchsorted(rows, rows, side="right") - xp.arange(size)
        weights = xp.where(xp.diff(rows, prepend=-1) > 0, counts, 0) / size
        thinned = jax.tree.map(lambda x: x.take(rows, axis=-1), self)._replace(weights=weights)
        return Posterior(*(x.astype(float_type()) for x in thinned))

    def divided(self, size: int) -> tuple["Posterior", "Posterior", Array]:
        """A part to fit, a part to hold out, each of `size` rows, and the latter's effective size.

        They share at most one thread: a fit flatters the relatives of points that it has seen.
        """
        xp, weights = namespace(self.weights), self.weights
        order = argsort(self.thread + (xp.arange(len(weights)) * GOLDEN % 1).astype(weights.dtype))
        before = (weights[order].cumsum() - weights[order] / 2)[argsort(order)]
        # A trace of each part in the other keeps both whole if one point has all the weight.
        held = weights * xp.where(before < HELD_OUT, 1, 1e-15)
        parts = (self._replace(weights=w).thinned(size) for w in (weights - held * 0.999999, held))
        return *parts, 1 / ((held / held.sum()) ** 2).sum()  # type: ignore[return-value]

    def variance_of_mean(self, values: Array) -> Array:
        """Of the weighted mean of each row of `values`: from the points, and from the volumes."""
        xp, weights = namespace(values), self.weights[None]
        pulls = weights * (values - (weights * values).sum(axis=1, keepdims=True))
        # Relatives may pull together (Higson et al. 2018).
        order = argsort(self.thread)
        thread, through = self.thread[order], pulls[:, order].cumsum(axis=1)
        so_far = through - (through - pulls[:, order])[:, xp.searchsorted(thread, thread)]
        threads = (so_far**2 * (xp.diff(thread, append=-1) != 0)[None]).sum(axis=1)
        steps = abs(xp.diff(self.volume_variance))[None]
        volumes = (pulls.cumsum(axis=1)[:, :-1] ** 2 * steps).sum(axis=1)
        return xp.maximum(threads, (pulls**2).sum(axis=1)) + volumes
