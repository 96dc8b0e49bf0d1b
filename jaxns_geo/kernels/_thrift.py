"""Getting more from each call of a costly likelihood: skip idle lanes, and reuse all proposals."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp

from .._target import Calls, Target
from .._tree import float_type

_BATCHES = 12  # the last one is part empty, which wastes about 4% of the lanes


class _Thrifty(Target):
    def evaluate(self, x: Array, active: Array, calls: Calls) -> tuple[Array, Calls]:
        lanes = len(active)
        width = math.ceil(lanes / _BATCHES)
        order = jnp.pad(jnp.argsort(~active), (0, -lanes % width), constant_values=lanes)

        def batch(index: Array, state: tuple[Array, Calls]) -> tuple[Array, Calls]:
            chosen = lax.dynamic_slice_in_dim(order, index * width, width)
            wanted = active.at[chosen].get(mode="fill", fill_value=False)
            part = x.at[:, chosen].get(mode="clip")
            values, calls = Target.evaluate(self, part, wanted, state[1])
            return state[0].at[chosen].set(values, mode="drop"), calls

        blank = jnp.full(lanes, jnp.finfo(x.dtype).min, x.dtype)
        return lax.fori_loop(0, (jnp.sum(active) + width - 1) // width, batch, (blank, calls))


def thrifty(target: Target) -> Target:
    """`target`, with the active lanes packed into as few small batches as they fill."""
    if target.on_host:  # it is called on active lanes only as it is
        return target
    packed = object.__new__(_Thrifty)
    vars(packed).update(vars(target))
    return packed


class Harvest(NamedTuple):
    """The evidence from every proposal, as in importance nested sampling (Feroz et al. 2019).

    Each iteration's proposals measure one shell of likelihood. Its edges are fixed before they
    are drawn, so the shells add up to an unbiased estimate. Each pair is ln Z and ln variance.
    """

    edge: Array  # the shells so far reach up to here
    shells: Array  # (2,)
    top: Array  # (2,): above the edge, from the latest iteration

    @classmethod
    def none(cls) -> "Harvest":
        nothing = jnp.full(2, -jnp.inf, float_type())
        return cls(nothing[0], nothing, nothing)

    def next_edge(self, starts: Array) -> Array:
        """A little above the next contour, so that the next shell lies inside that."""
        return jnp.maximum(jnp.quantile(starts, 0.6, method="lower"), self.edge)

    def terms(self, log_likelihood: Array, log_ratio: Array, edge: Array) -> Array:
        """ln of the sums of L π / q and of its square, in the shell and above it: (2, 2)."""
        parts = jnp.stack(
            [(self.edge < log_likelihood) & (log_likelihood <= edge), edge < log_likelihood]
        )
        log_w = jnp.where(parts, (log_likelihood + log_ratio)[None], -jnp.inf)
        return logsumexp(jnp.stack([log_w, 2 * log_w], axis=1), axis=-1)

    def add(self, sums: Array, count: Array, edge: Array) -> "Harvest":
        """Close a shell, from the `terms` of `count` proposals."""
        log_count = jnp.log(count.astype(sums.dtype))
        explained = jnp.nan_to_num(jnp.exp(2 * sums[:, 0] - sums[:, 1] - log_count))
        log_variance = sums[:, 1] + jnp.log1p(-jnp.minimum(explained, 0.99)) - 2 * log_count
        shell, top = jnp.stack([sums[:, 0] - log_count, log_variance], axis=1)
        return Harvest(edge, jnp.logaddexp(self.shells, shell), top)

    def estimate(self) -> tuple[float, float]:
        """ln Z and its standard error, on the host."""
        log_z, log_variance = np.logaddexp(*np.array([self.shells, self.top], np.float64))
        with np.errstate(invalid="ignore"):
            return float(log_z), float(np.exp(log_variance / 2 - log_z))
