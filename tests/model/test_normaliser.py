"""A user's density is held against its own draws."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import cauchy, norm
from scipy import stats

import jaxns_geo as jg
from jaxns_geo._nested.setup import joint_of
from tests.support import SIGMAS, assert_right, log_gaussian, with_long


def cut_normal(low=-1.0, **options):
    """Its density lacks the constant."""
    return jg.Custom(
        lambda x: jnp.where(x > low, norm.logpdf(x), -jnp.inf),
        lambda key: jax.random.truncated_normal(key, low, jnp.inf),
        **options,
    )


def funnel(has_hyperprior):
    def log_prob(x):
        return norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum() + has_hyperprior * norm.logpdf(x[0])

    def draw(key):
        z = jax.random.normal(key, (40,))
        return z.at[1:].multiply(jnp.exp(z[0] / 2))

    return jg.Custom(log_prob, draw)


def hierarchy(has_hyperprior):
    def log_prob(x):
        return norm.logpdf(x[1:], x[0]).sum() + has_hyperprior * norm.logpdf(x[0])

    def draw(key):
        z = jax.random.normal(key, (40,))
        return z.at[1:].add(z[0])

    return jg.Custom(log_prob, draw)


class Unnormalised(jg.Prior):
    def draw_coordinates(self, key):
        return jax.random.normal(key)

    def log_density(self, x):
        return -(x**2) / 2


def on_sphere(key):
    vector = jax.random.normal(key, (3,))
    return vector / jnp.linalg.norm(vector)


INTEGRALS = {
    "normal": (lambda: jg.Custom(norm.logpdf, jax.random.normal, shape=100), 0),
    "cauchy": (lambda: jg.Custom(cauchy.logpdf, jax.random.cauchy), 0),
    "funnel": (lambda: funnel(True), 0),
    "hierarchy": (lambda: hierarchy(True), 0),
    "many exponentials": (
        lambda: jg.Custom(
            lambda x: jax.scipy.stats.expon.logpdf(x).sum(),
            lambda key: jax.random.exponential(key, (200,)),
        ),
        0,
    ),
    "copies": (lambda: cut_normal(shape=3), 3 * stats.norm.logsf(-1)),
    "ordered": (lambda: jg.Ordered(cut_normal(), 2), 2 * stats.norm.logsf(-1)),
    "subclass": (Unnormalised, math.log(math.tau) / 2),
    "sphere": (lambda: jg.Custom(lambda v: 0.0, on_sphere, jg.Sphere()), math.log(4 * math.pi)),
    "integers": (
        lambda: jg.Custom(
            lambda k: jnp.where((k >= 0) & (k < 5), 0.0, -jnp.inf),
            lambda key: jax.random.randint(key, (), 0, 5),
            jg.Integer(0, 4),
        ),
        math.log(5),
    ),
}


@pytest.mark.parametrize("name", with_long(INTEGRALS, quick=["normal", "copies", "subclass"]))
def test_the_integral_is_measured_and_one_is_kept_exactly(name):
    make, truth = INTEGRALS[name]
    prior = joint_of({"x": make()})
    assert abs(prior.log_integral - truth) <= SIGMAS * prior.log_integral_err < 0.04
    assert bool(truth) == bool(prior.log_integral)


@pytest.mark.parametrize("key", range(3))
def test_the_evidence_is_right_without_the_constant(key):
    result = jg.sample(lambda p: log_gaussian(p["x"], 0.0, 1.0), {"x": cut_normal()}, key=key)
    truth = stats.norm.logpdf(0, 0, 2**0.5) + stats.norm.logsf(-(2**0.5)) - stats.norm.logsf(-1)
    assert_right(result, truth)


@pytest.mark.parametrize(
    "make",
    [
        lambda: hierarchy(False),
        lambda: funnel(False),
        lambda: jg.Custom(lambda x: norm.logpdf(x, 0, 1.2), jax.random.normal),
    ],
)
def test_draws_that_do_not_follow_the_density_are_refused(make):
    with pytest.raises(ValueError, match="draws of the prior of 'x' don't follow"):
        jg.sample(lambda p: -jnp.sum(p["x"] ** 2), {"x": make()}, key=0)


def test_a_measurement_that_is_too_rough_is_refused():
    with pytest.raises(ValueError, match="too rough"):
        joint_of({"x": cut_normal(shape=1000)})


@pytest.mark.long
def test_an_integral_that_moves_is_differentiated():
    def log_z(low):
        return jg.log_evidence(
            lambda p: log_gaussian(p["x"], 0.0, 1.0), {"x": cut_normal(low)}, key=0, search=0
        )

    def truth(low):
        return (
            stats.norm.logpdf(0, 0, 2**0.5) + stats.norm.logsf(low * 2**0.5) - stats.norm.logsf(low)
        )

    value, slope = jax.jit(jax.value_and_grad(log_z))(-0.5)
    assert value == pytest.approx(truth(-0.5), abs=0.02)
    assert slope == pytest.approx(np.diff(truth(np.array([-0.501, -0.499])))[0] / 0.002, abs=0.04)
