"""Coordinates that keep a hierarchy's posterior round, whether its data are weak or strong.

A group's value is drawn from a prior whose centre and width depend on other parameters. As a
coordinate, the value itself (the *centred* form) makes a funnel where the data are weak. Its
distance from the centre in widths (the *non-centred* form) makes a thin ridge where they are
strong. So the data are summed up as one Gaussian measurement of each value, and the coordinate is
the value standardised by the product of that and its prior (Papaspiliopoulos, Roberts & Sköld 2007;
Kleppe 2019). The measurements are the hierarchy's *form*. Any form gives the same prior.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from .._core.random import Key
from .._core.tree import float_type
from .base import FEWEST_STEPS, Prior
from .line import Laplace, MultivariateNormal, Normal
from .stretched import Beta, Gamma, LogNormal, StudentT


class Frame(NamedTuple):
    """The centre and the width of a prior, in *plain* coordinates that run over the whole line.

    Those are the value, its logarithm or its log odds.
    """

    loc: Array
    scale: Array
    standard: Prior  # of z = (plain - loc) / scale
    is_exact: bool = True  # else z has that prior only in the limit of a small scale
    is_logarithmic: bool = False
    mixing: Array | None = None  # for a vector: how its earlier z move the centre of each entry

    @classmethod
    def of(cls, prior: Prior) -> "Frame | None":
        """None for a prior that has no width to shrink apart from its centre."""
        if type(prior) is Laplace:
            return cls(prior.loc, prior.scale, Laplace(0, 1, shape=prior.shape))
        if isinstance(prior, Normal) and type(prior) in (Normal, LogNormal):
            standard = Normal(0, 1, shape=prior.shape)
            return cls(prior.loc, prior.scale, standard, is_logarithmic=type(prior) is LogNormal)
        if isinstance(prior, StudentT):
            return cls(prior.loc, prior.scale, StudentT(prior.df, shape=prior.shape))
        if type(prior) is MultivariateNormal:
            return cls.of_vector(prior.loc, prior._root)
        if type(prior) is Gamma:
            return cls._near(jnp.log(prior.concentration / prior.rate), prior.concentration**-0.5)
        if type(prior) is Beta:
            return cls._near(jnp.log(prior.a / prior.b), (1 / prior.a + 1 / prior.b) ** 0.5)
        return None

    @classmethod
    def of_vector(cls, loc: Array, root: Array) -> "Frame":
        """Of a Gaussian whose covariance has this lower root."""
        root = jnp.broadcast_to(root, (*loc.shape, loc.shape[-1]))
        scale = jnp.diagonal(root, axis1=-2, axis2=-1)
        return cls(loc, scale, Normal(0, 1, shape=loc.shape), mixing=jnp.tril(root, -1))

    @classmethod
    def of_truncated(
        cls, loc: Array, scale: Array, low: Array, high: Array, to_plain: Callable[[Array], Array]
    ) -> "Frame":
        width = jnp.minimum(scale, (high - low) / 2)
        centre = jnp.clip(loc, low + width, high - width)
        plain, slope = jax.jvp(to_plain, (centre,), (jnp.ones_like(centre),))
        return cls._near(plain, abs(slope) * width)

    @classmethod
    def _near(cls, loc: Array, scale: Array) -> "Frame":
        standard = Normal(0, 1, shape=loc.shape)
        return cls(loc, scale, standard, is_exact=False, is_logarithmic=True)

    def centre(self, z: Array) -> Array:
        """Of each entry, given those before it."""
        return (
            self.loc if self.mixing is None else self.loc + (self.mixing * z[..., None, :]).sum(-1)
        )

    def solved(self, weights: Array, total: Array) -> Array:
        """The z for which z + weights × (centre - loc) is `total`."""
        if self.mixing is None:
            return total
        matrix = weights[..., None] * self.mixing
        return solve_triangular(matrix, total[..., None], lower=True, unit_diagonal=True)[..., 0]


class AsWritten:
    """The coordinates `u` of one prior are its plain ones."""

    def plain(self, u: Array) -> Array:
        return u

    def coordinates(self, plain: Array, spare: Array) -> Array:
        """`spare` stands in for any entry that rounding has lost."""
        return plain

    def drawn(self, plain: Array, key: Key) -> Array:
        """The coordinates of a draw."""
        return plain

    def log_density(self, u: Array, of_plain: Callable[[Array], Array]) -> Array:
        return of_plain(u)

    def log_slope(self) -> Array | float:
        """ln |d plain / d u|."""
        return 0.0

    def conditionals(self, u: Array) -> Array:
        """Stacked: the centre and the width of each entry's prior, and its z."""
        return jnp.zeros((3, *u.shape), u.dtype)


class Standardised(AsWritten):
    """`form` stacks each measurement's value and one over its error, which is 0 for no data."""

    def __init__(self, frame: Frame, form: Array) -> None:
        is_valid = lax.stop_gradient(frame.scale) >= 0
        self._frame = frame = frame._replace(scale=jnp.where(is_valid, frame.scale, jnp.nan))
        self._measured, sharpness = form
        self._narrowing = jnp.hypot(1, frame.scale * sharpness)  # of the prior, by the measurement
        self._pull = frame.scale * sharpness / self._narrowing * sharpness

    def _z(self, u: Array) -> Array:
        total = (u + self._pull * (self._measured - self._frame.loc)) / self._narrowing
        return self._frame.solved(self._pull / self._narrowing, total)

    def plain(self, u: Array) -> Array:
        z = self._z(u)
        return self._frame.centre(z) + self._frame.scale * z

    def coordinates(self, plain: Array, spare: Array) -> Array:
        frame = self._frame
        z = frame.solved(1 / frame.scale, (plain - frame.loc) / frame.scale)
        u = self._narrowing * z - self._pull * (self._measured - frame.centre(z))
        step = np.finfo(float_type()).eps * (abs(frame.loc) + frame.is_logarithmic)
        return jnp.where(frame.scale > FEWEST_STEPS * step, u, spare)

    def drawn(self, plain: Array, key: Key) -> Array:
        # Where the prior is so narrow, the data add nothing and u is z.
        standard = self._frame.standard
        return self.coordinates(plain, standard.decode(standard.draw_coordinates(key)))

    def log_density(self, u: Array, of_plain: Callable[[Array], Array]) -> Array:
        """By way of z wherever that is known, as rounding would spoil a narrow prior's own."""
        frame = self._frame
        total = frame.standard._log_prob(self._z(u)) - jnp.log(self._narrowing).sum()
        if not frame.is_exact:
            is_narrow = lax.stop_gradient(frame.scale).max() < np.finfo(u.dtype).eps ** (1 / 3)
            total = jnp.where(is_narrow, total, of_plain(self.plain(u)) + self.log_slope())
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def log_slope(self) -> Array:
        return jnp.log(self._frame.scale / self._narrowing).sum()

    def conditionals(self, u: Array) -> Array:
        z = self._z(u)
        return jnp.stack([self._frame.centre(z), self._frame.scale, z])
