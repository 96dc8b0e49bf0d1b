"""Bringing chains to the posterior, and fitting the reference as they go. NumPy's or JAX's."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from ..._core.arrays import fori_loop, namespace, while_loop
from ..._core.random import Key, fold
from ..._model.target import Points
from .chains import Chains, spread_of, stuck_share
from .path import STRETCHES, TURN, staying
from .reference import Reference
from .runner import Runner

_POINTS_A_LINE = 3  # for each fit
_FEWEST_FITS, _MOST_FITS = 2, 12
_GAIN = 0.85  # fitting goes on while the spread of ln(L π / q) falls by this factor
_EXACT = 0.3  # a spread that annealing crosses in its fewest moves
_FAST, _SLOW = 1.5, 0.5  # rates at which the stride adapts


class Settled(NamedTuple):
    reference: Reference
    position: Array  # (size, lanes)
    stride: Array
    offset: Array  # the typical ln(L π / q)
    spread: Array  # and its standard deviation
    stuck: Array  # the chains' `stuck_share`


def at_rest(x: Array) -> Chains:
    xp = namespace(x)
    return Chains(x, xp.zeros_like(x[0]), xp.ones_like(x[0]))


class _Fitting(NamedTuple):
    settled: Settled
    fits: Array
    is_gaining: Array


def settle(runner: Runner, key: Key, x: Array, reference: Reference) -> Settled:
    """From points that are near the posterior, and a first guess of its shape."""
    xp, space, box = namespace(x), runner.target.space, runner.target.prior._box
    legs = math.ceil(_POINTS_A_LINE * space._num_lines / (STRETCHES * x.shape[1])) or 1
    zero = xp.zeros((), x.dtype)
    blank = jax.tree.map(xp.zeros_like, reference.moments(x, x))

    def fit(state: _Fitting) -> _Fitting:
        (reference, x, stride, _, spread, _), fits, _ = state

        def leg(index: Array, state: tuple) -> tuple:
            x, stride, moments = state[:3]
            # A first, short leg finds the stride. Early fits need no long trajectories.
            path = staying(stride, xp.where(index == 0, 1, 3 << fits))
            rate, own = xp.where(index == 0, _FAST, _SLOW), fold(fold(key, fits), index)
            chains, trace = runner.run(reference, path, own, at_rest(x), adaptation=rate)
            y, slopes = (xp.hstack(list(each)) for each in (trace.points.position, trace.slopes))
            more = reference.moments(box.opened(y), slopes)
            moments = jax.tree.map(lambda a, b: a + xp.where(index > 0, b, 0), moments, more)
            stride = xp.minimum(stride * xp.median(chains.pace), TURN)
            return chains.position, stride, moments, trace.points, trace.log_ratio

        like = xp.zeros((STRETCHES, x.shape[1]), x.dtype)
        start = x, stride, blank, Points(xp.zeros((STRETCHES, *x.shape), x.dtype), like, like), like
        x, stride, moments, points, ratios = fori_loop(xp, 1 + legs, leg, start)
        new = reference.refitted(space, moments)
        after = points.log_likelihood[-1] + points.log_prior[-1] - new.log_density(box, x)
        now = spread_of(ratios[-4:].ravel())
        # Chains that are still climbing have not settled, however well the fit suits them.
        drift = abs(ratios[-4:].mean() - ratios[:4].mean()) > now / 2
        is_gaining = (now > _EXACT) & ((now < _GAIN * spread) | drift)
        settled = Settled(new, x, stride, xp.median(after), now, stuck_share(points))
        return _Fitting(settled, fits + 1, is_gaining)

    def is_unsettled(state: _Fitting) -> Array:
        return (state.fits < _FEWEST_FITS) | (state.is_gaining & (state.fits < _MOST_FITS))

    first = Settled(reference, x, zero + 0.3, zero, zero + np.inf, zero)
    return while_loop(
        xp,
        is_unsettled,
        runner.as_block(key, fit),
        _Fitting(first, xp.zeros((), np.int32), zero == 0),
    )[0]
