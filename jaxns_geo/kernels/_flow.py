"""Proposals from a small normalising flow, trained on the survivors as the run goes.

One fitted Gaussian component supplies a chart of the whole product of spaces, and whitens it.
Affine coupling layers (Dinh, Sohl-Dickstein & Bengio 2017) then bend it. Every stage is a
bijection with a known Jacobian, so the density is exact on circles, spheres and rotations too.
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core import random
from .._core.arrays import matmul, namespace
from .._core.compiled import staged
from .._core.random import Key, uniform_of
from .._core.tree import PyTree, float_type
from .._density import students
from .._density.students import Components, Students
from .._model.target import Target
from .._priors.base import LOG_TAU
from ..spaces import Product
from ._base import Survivors
from ._fitted import Fitted, Outcome
from ._halves import other_halves
from ._independent import independent

_LAYERS, _HIDDEN = 4, 16
_TRAINING_STEPS, _LEARNING_RATE = 100, 0.02  # for each iteration, from the last one's weights
_HELD_OUT = 0.25  # of the points. They choose when to stop, as a few hundred are soon overfitted.
_MOST_LOG_SCALE = 3.0  # of one layer, which keeps far points finite
_MOST_LOG_POWER = 0.6  # sharper edges than this trap the chains that start outside them


class _Layers(NamedTuple):
    """For each layer, a network from the coordinates that it keeps to a shift and a log scale."""

    inner: Array  # (layers, hidden, dim)
    inner_bias: Array  # (layers, hidden, 1)
    outer: Array  # (layers, 2 dim, hidden)
    outer_bias: Array  # (layers, 2 dim, 1)


class _Weights(NamedTuple):
    layers: _Layers
    edge: Array  # (dim, 1): how much lighter than a Gaussian's each tail is

    @classmethod
    def identity(cls, dim: int) -> "_Weights":
        shapes = (_LAYERS, _HIDDEN, dim), (_LAYERS, _HIDDEN, 1)
        inner, bias = (np.random.default_rng(i).normal(size=s) for i, s in enumerate(shapes))
        outer = (np.zeros((_LAYERS, 2 * dim, n)) for n in (_HIDDEN, 1))
        weights = cls._make([_Layers._make([inner / dim**0.5, bias, *outer]), np.zeros((dim, 1))])
        return jax.tree.map(lambda x: x.astype(float_type()), weights)

    def log_density(self, z: Array) -> Array:
        """Of whitened points, (dim, lanes) to (lanes,)."""

        def undo(z: Array, layer: tuple[_Layers, Array]) -> tuple[Array, Array]:
            shift, log_scale = _coupling(*layer, z)
            return (z - shift) * jnp.exp(-log_scale), log_scale

        z, log_scales = lax.scan(undo, z, (self.layers, _moved(len(z))), unroll=True)
        # The sinh-arcsinh transform (Jones & Pewsey 2009) gives the Gaussian a contour's edge.
        log_power = self._log_power()
        noise = jnp.sinh(jnp.exp(log_power) * jnp.arcsinh(z))
        log_slope = log_power + (jnp.log1p(noise**2) - jnp.log1p(z**2)) / 2
        return jnp.sum(log_slope - (noise**2 + LOG_TAU) / 2 - jnp.sum(log_scales, axis=0), axis=0)

    def push(self, noise: Array) -> Array:
        """From standard normal noise to whitened points."""

        def apply(z: Array, layer: tuple[_Layers, Array]) -> tuple[Array, None]:
            shift, log_scale = _coupling(*layer, z)
            return z * jnp.exp(log_scale) + shift, None

        z = jnp.sinh(jnp.exp(-self._log_power()) * jnp.arcsinh(noise))
        return lax.scan(apply, z, (self.layers, _moved(len(z))), reverse=True, unroll=True)[0]

    def _log_power(self) -> Array:
        return _MOST_LOG_POWER * jnp.tanh(2 * self.edge)


def _moved(dim: int) -> Array:
    """Which coordinates each layer moves, (layers, dim, 1): each half, then the odd and even."""
    index = np.arange(dim)
    masks = np.stack([index >= dim // 2, index < dim // 2, index % 2 == 1, index % 2 == 0])
    return jnp.asarray(masks[..., None], float_type())


def _coupling(layer: _Layers, moved: Array, z: Array) -> tuple[Array, Array]:
    hidden = matmul(layer.inner, z * (1 - moved)) + layer.inner_bias
    # A smooth ramp extrapolates a bend, and costs only a square root.
    hidden = (hidden + jnp.sqrt(hidden**2 + 1)) / 2
    shift, raw = jnp.split(matmul(layer.outer, hidden) / _HIDDEN**0.5 + layer.outer_bias, 2)
    return shift * moved, raw * lax.rsqrt(1 + (raw / _MOST_LOG_SCALE) ** 2) * moved


class _Flows(NamedTuple):
    """One flow for each half of the lanes."""

    frame: Students  # of one Gaussian component
    weights: _Weights

    def draw(self, key: Key, lanes: int) -> Array:
        space, part = self.frame.space, _only(self.frame)
        z = jax.vmap(_Weights.push)(self.weights, random.normal(key, (2, space.dim, lanes)))
        return space.unchart(part.centre, part.offset + matmul(part.root, z))

    def log_density(self, x: Array) -> Array:
        z, log_jacobian = _whitened(self.frame, x)
        return jax.vmap(_Weights.log_density)(self.weights, z) + log_jacobian


def _only(frame: Students) -> Components:
    return Components(*(field[:, 0] for field in frame.components))


def _whitened(frame: Students, x: Array) -> tuple[Array, Array]:
    part = _only(frame)
    flat, log_jacobian = frame.space.chart(part.centre, x)
    return matmul(part.whiten, flat - part.offset), log_jacobian - part.log_determinant[:, None]


@staged
def _train_both(weights: _Weights, frame: Students, x: Array) -> _Weights:
    # The weights remember earlier iterations, so a point is held out for life or never.
    held_out = jax.vmap(jax.vmap(uniform_of, in_axes=1))(x) < _HELD_OUT
    return jax.vmap(_train)(weights, _whitened(frame, x)[0], held_out)


def _train(weights: _Weights, z: Array, held_out: Array) -> _Weights:
    """Maximum likelihood by Adam. Returns the best weights on the held-out points, or none."""
    import optax  # It is slow to import, and no other kernel needs it.

    optimiser = optax.chain(
        optax.clip_by_global_norm(1.0),
        optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, _TRAINING_STEPS, alpha=0.05)),
    )

    def losses(weights: _Weights) -> tuple[Array, Array]:
        log_q = weights.log_density(z)
        return -jnp.mean(jnp.where(held_out, 0, log_q)), -jnp.sum(jnp.where(held_out, log_q, 0))

    def improve(_: int, state: PyTree) -> PyTree:
        weights, moments, best, least = state
        gradient, loss = jax.grad(losses, has_aux=True)(weights)
        best = jax.tree.map(lambda new, old: jnp.where(loss < least, new, old), weights, best)
        updates, moments = optimiser.update(gradient, moments)
        return optax.apply_updates(weights, updates), moments, best, jnp.fmin(loss, least)

    gaussian_loss = jnp.sum(jnp.where(held_out[None], z**2 + LOG_TAU, 0)) / 2
    start = weights, optimiser.init(weights), _Weights.identity(len(z)), gaussian_loss
    return lax.fori_loop(0, _TRAINING_STEPS, improve, start)[2]


@dataclass(frozen=True)
class Flow(Fitted):
    """Proposals from a normalising flow, blended with differential moves. It serves every prior.

    It saves calls where contours are curved, and spends time on training in each iteration.

    Args:
        num_steps: the chain length. By default it adapts.

    Raises:
        ValueError: unless `num_steps` is None or a positive integer.

    Example:
        >>> kernel = jg.kernels.Flow()
        >>> jg.sample(log_likelihood, prior, key=0, kernel=kernel).converged
        True
    """

    def _first_weights(self, space: Product) -> _Weights:
        return jax.tree.map(lambda x: np.stack([x, x]), _Weights.identity(space.dim))

    def _independent(self, tuning: PyTree, key: Key, target: Target, given: Survivors) -> Outcome:
        x = other_halves(given.pool)
        frame = students.fit_one(target.space, x, namespace(x).ones_like(x[:, 0]))[0]
        weights = _train_both(tuning.weights, frame, x)
        steps, local = self._divide(tuning, target.space, False)
        flows = _Flows(frame, weights)
        return Outcome(*independent(flows, key, target, given, steps), steps, local, weights)
