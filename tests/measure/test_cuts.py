"""Derivatives that would lack a boundary term are warned of, and sound ones are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxns_geo as jg
from jaxns_geo._descend.setup import prepare
from jaxns_geo._measure.gradient import log_z_change


def differentiate(log_likelihood, transform=jax.grad, moves_bound=False):
    def change(t):
        prior = {"x": jg.Uniform(0, t if moves_bound else 1), "angle": jg.Circle()}
        setup = prepare(jg.Model(lambda p: log_likelihood(p["x"] + 0 * p["angle"], t), prior), 0)
        return log_z_change(setup, np.full((2, 4), 0.5), jnp.full(4, 0.25), False)

    jax.eval_shape(transform(change), 1.0)


def in_a_loop(x, t):
    return jax.lax.fori_loop(0, 3, lambda _, total: total + (x > t), 0.0)


@pytest.mark.parametrize(
    "log_likelihood",
    [
        lambda x, t: jnp.where(x < t, 0.0, -jnp.inf),
        lambda x, t: jax.scipy.stats.uniform.logpdf(t, x),
        lambda x, t: jnp.arange(3.0)[(x * t).astype(int)],
        in_a_loop,
    ],
)
def test_a_moving_jump_is_warned_of(log_likelihood):
    with pytest.warns(jg.SamplingWarning, match="jumps"):
        differentiate(log_likelihood)


@pytest.mark.parametrize(
    "log_likelihood",
    [
        lambda x, t: jnp.where(x < 0.5, t * x, -jnp.inf),
        lambda x, t: jnp.where(t > 0, t * x, 0.0),
        lambda x, t: -jnp.abs(x - t),
        lambda x, t: jax.nn.logsumexp(jnp.stack([x * t, x])),
        lambda x, t: jg.geometry.sphere_distance(jnp.stack([x, t, t]), jnp.ones(3)),
    ],
)
def test_a_fixed_cut_or_a_kink_is_not(log_likelihood):
    differentiate(log_likelihood)


def test_a_moving_bound_is_sound_unless_it_carries_points_over_a_cut():
    differentiate(lambda x, t: -x * t, jax.hessian, moves_bound=True)
    with pytest.warns(jg.SamplingWarning, match="jumps"):
        differentiate(lambda x, t: jnp.where(x < 0.9, 0.0, -1.0), moves_bound=True)


def test_a_moving_kink_is_warned_of_in_second_derivatives():
    with pytest.warns(jg.SamplingWarning, match="kink"):
        differentiate(lambda x, t: -jnp.abs(x - t), jax.hessian)
