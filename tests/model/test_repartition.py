"""Repartitioning keeps the evidence and the posterior, and saves calls in the prior's tail."""

import warnings
from functools import cache

import jax
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxns_geo as jg
from jaxns_geo._core.random import raw_key, split
from jaxns_geo._model.repartition import repartitioned, suggest_repartition
from jaxns_geo._priors.joint import Layout

PRIOR, WIDTH = {"x": jg.Normal(0, 4)}, 0.2


def gaussian(params, centre):
    return jax.scipy.stats.norm.logpdf(params["x"], centre, WIDTH)


@cache
def run(centre, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data lie far in the tail")
        return jg.sample(gaussian, PRIOR, key=0, args=(centre,), refine=False, **options)


def truth(centre):
    return stats.norm.logpdf(centre, 0, np.hypot(4, WIDTH))


def test_each_power_has_the_right_normaliser():
    beta, covariance = 0.1, np.array([[2.0, 0.5], [0.5, 1.0]])
    prior = Layout(
        {
            "normal": jg.Normal(1, 2),
            "cut": jg.TruncatedNormal(0, 1, -1, 5),
            "laplace": jg.Laplace(0, 3),
            "vector": jg.MultivariateNormal(0, covariance),
            "angle": jg.VonMises(1, 20),
            "axis": jg.VonMisesFisher([0, 0, 1], 30),
            "sorted": jg.Ordered(jg.Normal(0, 1), 2),
            "flat": jg.LogUniform(1, 10),
        }
    )
    changed = repartitioned(prior, beta)

    @jax.jit
    def evaluate(key):
        x = jax.vmap(changed.draw)(split(key, 2000))
        return jax.vmap(changed.params)(x), jax.vmap(changed.log_density)(x)

    p, log_density = jax.device_get(evaluate(raw_key(0)))
    wider = beta**-0.5
    laws = {
        "normal": stats.norm(1, 2 * wider),
        "cut": stats.truncnorm(-1 / wider, 5 / wider, 0, wider),
        "laplace": stats.laplace(0, 3 / beta),
        "vector": stats.multivariate_normal(cov=covariance / beta),
        "angle": stats.vonmises(20 * beta, 1),
        "axis": stats.vonmises_fisher([0, 0, 1], 30 * beta),
    }
    expected = sum(law.logpdf(p[name]) for name, law in laws.items())
    expected += stats.norm.logpdf(p["sorted"], 0, wider).sum(axis=1) + np.log(2)
    # The coordinates are turns of the angle, and the logarithm of the flat parameter.
    np.testing.assert_allclose(log_density, expected + np.log(2 * np.pi / np.log(10)), atol=1e-8)
    for name in ("normal", "cut", "laplace"):
        assert stats.kstest(p[name], laws[name].cdf).pvalue > 1e-3


@pytest.mark.parametrize("tolerance", [0.01, 0.5])
@pytest.mark.parametrize("centre", [2.0, 50.0, 2000.0])
def test_the_nested_evidence_is_right_wherever_the_run_stops(centre, tolerance):
    result = run(centre, repartition=True, tolerance=tolerance)
    assert abs(result.log_z - truth(centre)) < 4 * result.log_z_err < 0.8
    assert abs(result.mean()["x"] - centre / (1 + WIDTH**2 / 16)) < 4 * result.mean_err()["x"]


def test_beta_follows_its_posterior():
    result = run(50.0, repartition=True)
    energy = result.mean()["x"] ** 2 / 32
    # The prior is β^(-3/4), and the power's normaliser gives β^(1/2).
    moments = [
        integrate.quad(lambda b, k=k: b**k * np.exp(-b * energy), 0, 1)[0] for k in (-0.25, 0.75)
    ]
    assert abs(result.mean()["beta"] - moments[1] / moments[0]) < 4 * result.mean_err()["beta"]
    assert result.mean_err()["beta"] < 0.001


def test_a_fixed_power_is_right_and_both_forms_save_calls():
    fixed, plain = run(50.0, repartition=0.01), run(50.0)
    assert abs(fixed.log_z - truth(50.0)) < 4 * fixed.log_z_err
    assert list(fixed.samples) == ["x"]
    assert max(fixed.num_calls, run(50.0, repartition=True).num_calls) < plain.num_calls / 3


def test_it_is_suggested_only_where_it_would_help():
    prior = Layout(PRIOR)
    assert "repartition=True" in suggest_repartition(prior, run(50.0)._run.record)[0]
    assert suggest_repartition(prior, run(12.0)._run.record) == ()
    assert suggest_repartition(repartitioned(prior, True), run(50.0)._run.record) == ()
    mixed = Layout(PRIOR | {"w": jg.Dirichlet([1, 1])})
    assert suggest_repartition(mixed, run(50.0)._run.record) == ()


def test_flat_priors_pass_through_and_a_parameter_named_beta_is_kept():
    changed = repartitioned(Layout({"beta": jg.Uniform(3, 5)}), True)
    x = np.linspace(3.1, 4.9, 1000)[:, None]
    recorded, shift = jax.jit(jax.vmap(lambda x: (changed.recorded(x), changed.log_shift(x))))(x)
    np.testing.assert_allclose(shift, 0, atol=1e-12)
    np.testing.assert_array_equal(recorded["beta"], x[:, 0])
    assert stats.kstest(recorded["repartition_beta"] ** 0.25, "uniform").pvalue > 1e-3


@pytest.mark.parametrize("prior", [jg.Dirichlet([1, 2]), jg.Transformed(special.ndtri)])
def test_a_prior_without_a_normaliser_is_named(prior):
    with pytest.raises(ValueError, match=f"{type(prior).__name__} prior of 'w' can't be"):
        jg.sample(gaussian, PRIOR | {"w": prior}, key=0, repartition=True)


@pytest.mark.parametrize("beta", [0, -0.5, 1.5, np.nan, "yes", None])
def test_a_wrong_power_is_refused(beta):
    with pytest.raises(ValueError, match="repartition must be"):
        jg.sample(gaussian, PRIOR, key=0, repartition=beta)
