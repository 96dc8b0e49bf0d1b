"""Seams, poles, tails, extreme scales and hard shapes. All use defaults unless they say not."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import jaxns_geo as jg
from tests.support import BOX, SIGMAS, assert_right, log_gaussian, peak, warned


def von_mises(params, period):
    versine = 1 - jnp.cos(math.tau * params["angle"] / period - math.pi * (period == 360))
    return -200 * versine - math.log(math.tau * special.i0e(200))


@pytest.mark.parametrize(("low", "period"), [(0.0, math.tau), (-180.0, 360.0)])
def test_a_peak_on_the_seam(low, period):
    result = jg.sample(von_mises, {"angle": jg.Circle(low, low + period)}, key=0, args=(period,))
    assert_right(result, -math.log(math.tau))
    assert len(result.modes) == 1
    assert np.all((low <= result.samples["angle"]) & (result.samples["angle"] < low + period))
    from_seam = (result.mean()["angle"] - low + period / 2) % period - period / 2
    assert abs(from_seam) < SIGMAS * result.mean_err()["angle"] < period / 100


def fisher(params, direction):
    return 1e4 * (params["v"] @ direction - 1) + math.log(1e4 / math.tau)


def test_the_poles_are_like_the_equator():
    calls = []
    for direction in np.array([[0, 0, 1.0], [0, 0, -1.0], [1.0, 0, 0]]):
        result = jg.sample(fisher, {"v": jg.Sphere()}, key=0, args=(direction,))
        assert_right(result, -math.log(4 * math.pi))
        assert np.linalg.norm(result.mean()["v"] - direction) < SIGMAS * 0.015 / result.ess**0.5
        calls.append(result.num_calls)
    assert max(calls) < 1.3 * min(calls)


def test_data_far_in_the_priors_tail():
    with pytest.warns(jg.SamplingWarning, match="repartition=True"):
        result = jg.sample(peak, {"x": jg.Normal(0, 1)}, key=0, args=(12.0, 0.1))
    assert_right(result, float(log_gaussian(12, 0, math.sqrt(1.01))))


def test_extreme_scales():
    epoch = 1126259462.0
    prior = {"amplitude": jg.Uniform(0, 1e-20), "time": jg.Uniform(epoch - 0.1, epoch + 0.1)}

    def log_likelihood(p):
        return log_gaussian(p["amplitude"], 5e-21, 1e-23) + log_gaussian(p["time"], epoch, 1e-4)

    assert_right(jg.sample(log_likelihood, prior, key=0), -math.log(2e-21))
    with pytest.raises(ValueError, match="'time'.*run in float64"):
        jg.sample(log_likelihood, prior, key=0, dtype="float32")


def test_an_unused_parameter_and_a_fixed_one():
    prior = {"x": jg.Uniform(-1, 1), "unused": jg.Normal(3, 2), "width": 0.1}
    result = jg.sample(lambda p: log_gaussian(p["x"], 0, p["width"]), prior, key=0)
    assert_right(result, -math.log(2))
    assert abs(result.mean()["unused"] - 3) < SIGMAS * result.mean_err()["unused"]
    assert result.mean()["width"] == 0.1


def test_all_parameters_fixed():
    result = jg.sample(lambda p: -jnp.sum(p["x"]) * p["n"], {"x": [1.0, 0.5], "n": 2}, key=0)
    assert (result.log_z, result.log_z_err, result.converged) == (-3, 0, True)
    assert "fixed" in str(result)


@pytest.mark.core
@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (lambda: {"x": jg.Uniform(1, 0)}, {}, "low must be below high"),
        (lambda: {"x": jg.LogUniform(0, 1)}, {}, "low must be above 0"),
        (lambda: {"x": jg.Uniform(0, np.inf)}, {}, "high must be finite"),
        (lambda: {"x": jg.MultivariateNormal([0, 0], [[1, 2], [2, 1]])}, {}, "positive definite"),
        (lambda: {}, {}, "prior is empty"),
        (lambda: {"x": jg.Normal(0, 1, shape=5000)}, {}, "the limit is 2,000"),
        (lambda: BOX, {"num_live": 2}, "num_live must be an integer from 12"),
        (lambda: BOX, {"num_live": 10**7}, "to 1,000,000"),
        (lambda: BOX, {"kernel": "magic"}, "kernel must be one of .*'differential'"),
        (lambda: BOX, {"num_steps": 0}, "num_steps must"),
        (lambda: BOX, {"tolerance": 2}, "tolerance must"),
        (lambda: BOX, {"batch_size": 0}, "batch_size must"),
        (lambda: BOX, {"max_time": -1}, "max_time must"),
        (lambda: BOX, {"target_error": 0}, "target_error must"),
    ],
)
def test_wrong_arguments(prior, options, message):
    with pytest.raises(ValueError, match=message):
        jg.sample(peak, prior(), key=0, args=(0.0, 1.0), **options)


def run_fifty(**options):
    return jg.sample(peak, {"x": jg.Uniform(-1, 1, shape=50)}, key=0, args=(0.0, 0.05), **options)


@pytest.mark.long
def test_fifty_dimensions():
    result = run_fifty()
    assert_right(result, -50 * math.log(2))
    widths = np.sqrt(np.exp(result.log_weights) @ result.samples["x"] ** 2)
    np.testing.assert_allclose(widths, 0.05, rtol=0.05)


@pytest.mark.long
def test_chains_that_are_too_short():
    result = warned("chains are too short.*num_steps", lambda: run_fifty(num_steps=2))
    assert not result.converged


def test_a_thin_ridge():
    def log_likelihood(p):
        along, across = (p["x"][0] + p["x"][1]) / 2**0.5, (p["x"][0] - p["x"][1]) / 2**0.5
        return log_gaussian(along, 0, 0.1) + log_gaussian(across, 0, 1e-6)

    assert_right(jg.sample(log_likelihood, BOX, key=0), -math.log(4))


def spike(params):
    x = params["x"]
    return jnp.logaddexp(log_gaussian(x, 0, 0.1), math.log(100) + log_gaussian(x, 0, 0.01))


@pytest.mark.parametrize(("dim", "options"), [(4, {}), (20, {"tolerance": 1e-12})])
def test_a_spike_on_a_slab(dim, options):
    result = jg.sample(spike, {"x": jg.Uniform(-0.5, 0.5, shape=dim)}, key=0, **options)
    assert_right(result, math.log(101))


def test_two_unequal_modes():
    def log_likelihood(p):
        broad, narrow = log_gaussian(p["x"], 0.5, 0.05), log_gaussian(p["x"], -0.5, 0.03)
        return jnp.logaddexp(broad + math.log(0.3), narrow + math.log(0.7))

    result = jg.sample(log_likelihood, {"x": jg.Uniform(-1, 1, shape=8)}, key=0)
    assert_right(result, -8 * math.log(2))
    for mode, weight in zip(result.modes, (0.7, 0.3), strict=True):
        assert abs(mode.log_z - math.log(weight / 2**8)) < SIGMAS * mode.log_z_err
