"""Fitting the form of a hierarchy to its data. For NumPy's arrays or JAX's.

Climbs find the posterior's summit, and the curvature there says how much the data narrow each
dependent value. That gives a form, in which the next climbs do better. It takes no key, so all
runs of a model share their coordinates. `_priors/frames.py` says what a form is.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from .._core.arrays import in_chunks, namespace, with_rows
from .._core.random import raw_key
from .._core.tree import PyTree, Tree, float_type, replaced, traced_leaves
from .._model.model import point_of
from .._model.program import Program
from .._model.target import Target, each_lane
from .._nested.meter import Meter
from .._priors.joint import Joint
from .climb import Starts, climb
from .starts import widths
from .surface import Surface, usable_gradient_width

_CLIMBS, _MOST_ROUNDS = 4, 8
_GAIN = 1e-4  # nats. Weak data move the summit little, so it must be found closely.
_PRIOR_DRAWS = 64  # for its widths
_LADDER = 4.0 ** -np.arange(12)  # steps for the curvature, in the widths that the form expects
_MOST_FALL = 2.0  # nats, over such a step
_LEAST_CURVATURE = 0.01  # so a round widens a value tenfold at most
# A value that is as wide as expected to within this share keeps its measurement. That matters where
# the summit is in the neck, since the data don't show there.
_CLOSE = 0.03
_SETTLED = 0.25  # the fit ends when no width changes by this share, and no centre by as many widths
_FARTHEST = 3.0  # of a measurement from its prior's centre, in their joint widths
_HOST_NUMBERS = 2**22


class Fit(NamedTuple):
    form: Array
    starts: Array  # of the next climbs
    widths: Array  # of the prior, for their first steps
    rounds: Array
    is_settled: Array

    @property
    def goes_on(self) -> Array:
        return ~self.is_settled & (self.rounds < _MOST_ROUNDS)


class Fitter(Tree):
    static = ("_place", "_gradient_width")

    def __init__(self, prior: Joint, target: Target, width: int, is_traced: bool = False) -> None:
        self._target = target
        self._conditionals = Program(type(prior).conditionals, (prior,), point_of(prior))
        self._rows = prior.standardised_rows()
        self._place = prior.form_place
        self._gradient_width = usable_gradient_width(target, width, is_traced=is_traced)

    def moved_to(self, prior: Joint, target: Target) -> "Fitter":
        """For a model that differs only in its numbers. It traces nothing again."""
        conditionals = replaced(self._conditionals, bound=[traced_leaves(prior)])
        return replaced(self, _target=target, _conditionals=conditionals)

    def begin(self, xp: PyTree) -> Fit:
        """Non-centred, with each group at its centre. Scattered groups would shrink the spread."""
        form = xp.zeros((2, self._target.space.size), float_type())
        draws = self._target.prior.draw(xp.asarray(raw_key(0)), _PRIOR_DRAWS)
        return Fit(
            form=form,
            starts=self._at_centres(draws[:, :_CLIMBS]),
            widths=widths(self._target.space, draws),
            rounds=xp.zeros((), np.int32),
            is_settled=xp.zeros((), bool),
        )

    def improved(self, fit: Fit, meter: Meter | None = None) -> Fit:
        xp, rows = namespace(fit.starts), self._rows
        target = self._target.with_prior_array(self._place, fit.form)
        surface = Surface(target, fit.starts[:, :1], meter, self._gradient_width)
        ends = climb(surface, Starts.at(fit.starts, fit.widths, gain=_GAIN))
        summit = ends.position[:, ends.height.argmax(), None]

        curvature = self._curvature(surface, summit, ends.height.max())
        values, axes = xp.linalg.eigh(curvature)
        change = (axes**2 / values.clip(_LEAST_CURVATURE)[None]).sum(axis=1) ** -0.5
        conditionals = self._conditionals.with_array(self._place, fit.form)
        old = fit.form[:, rows]
        new = _measurements(old, change, *each_lane(conditionals, summit)[rows, :, 0].T)
        shift = abs(summit[rows, 0])
        is_new = ((abs(change - 1) > _CLOSE) | (shift > _SETTLED)) & xp.isfinite(new).all(axis=0)
        is_settled = ~is_new | ((abs(change - 1) < _SETTLED) & (shift < _SETTLED))
        form = with_rows(fit.form.T, rows, xp.where(is_new[None], new, old).T).T
        starts = self._at_centres(ends.position)
        return Fit(form, starts, fit.widths, fit.rounds + 1, is_settled.all())

    def _at_centres(self, x: Array) -> Array:
        return with_rows(x, self._rows, namespace(x).zeros_like(x[self._rows]))

    def _curvature(self, surface: Surface, summit: Array, height: Array) -> Array:
        """Among the dependent values. Steps of about a width smooth over any kinks."""
        xp, rows, dtype = namespace(summit), self._rows, summit.dtype
        axes = (xp.arange(len(summit))[:, None] == rows[None]).astype(dtype)
        ladder = _LADDER.astype(dtype)
        rays = xp.stack([axes, -axes])[None] * ladder[:, None, None, None]
        is_near = (height - surface.heights(summit[None, None] + rays)).mean(axis=1) < _MOST_FALL
        steps = xp.asarray(ladder)[is_near.argmax(axis=0)]
        reach = (axes * steps[None]).sum(axis=1, keepdims=True)

        def slopes(x: Array) -> Array:
            power = xp.ones_like(x[0])
            if surface.gradient_width:
                return surface.gradients(x, power)[1][rows]
            return surface.differences(x, power, reach + 0 * x, power - np.inf)[1][rows]

        moves = axes * steps[None]
        lanes = max(_HOST_NUMBERS // len(summit) ** (1 if surface.gradient_width else 2), 1)
        behind, ahead = xp.split(
            in_chunks(slopes, summit + xp.hstack([-moves, moves]), lanes), 2, 1
        )
        found = (behind - ahead) / (2 * steps[None])
        is_known = xp.isfinite(found) & is_near.any(axis=0)[None]
        found = xp.where(is_known, found, np.eye(len(rows), dtype=dtype))
        return (found + found.T) / 2


def _measurements(old: Array, change: Array, centre: Array, width: Array, z: Array) -> Array:
    """Those that put each value's posterior at z, and narrow it by `change` more than the `old`."""
    xp = namespace(change)
    gain = (1 + (width * old[1]) ** 2) * change**2 - 1  # the data's precision over the prior's
    gain = xp.maximum(gain, (z / _FARTHEST) ** 2)
    value = centre + width * xp.where(gain > 0, z + z / gain, 0)
    return xp.stack([value, xp.sqrt(gain) / width])
