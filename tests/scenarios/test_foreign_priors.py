"""Priors as the users of other packages write them."""

import math

import numpy as np
import pytest
from scipy import stats

import jaxns_geo as jg
from jaxns_geo._nested.setup import joint_of
from jaxns_geo._priors.foreign import as_prior
from jaxns_geo._result.reweight import draws_of
from tests.support import assert_right

DRAWS = np.random.default_rng(0).gamma(3, size=(2, 1000))


def drawn(distribution):
    return draws_of(joint_of({"x": distribution}), 4096)["x"]


@pytest.mark.parametrize("name", ["truncate", "exp"])
def test_scipys_transformed_distributions(name):
    if not hasattr(stats, name):
        pytest.skip("They came in SciPy 1.15.")
    truth = getattr(stats, name)(stats.Normal(), *((-1, 2) if name == "truncate" else ()))
    assert stats.kstest(drawn(truth), truth.cdf).pvalue > 1e-4


@pytest.mark.parametrize("truth", [stats.vonmises(2, 1, 3), stats.wrapcauchy(c=0.6, loc=-1)])
def test_scipys_circular_distributions_are_circles(truth):
    prior, values = as_prior(truth, "x"), drawn(truth)
    assert prior.domain().kind == "circle"
    assert stats.kstest(values, truth.cdf).pvalue > 1e-4
    np.testing.assert_allclose(prior.log_prob(values), truth.logpdf(values), atol=1e-4)


@pytest.mark.parametrize("data", [DRAWS[0], DRAWS], ids=["1-D", "2-D"])
def test_a_kernel_estimate(data):
    truth = stats.gaussian_kde(data)
    values = drawn(truth)
    np.testing.assert_allclose(as_prior(truth, "x").log_prob(values), truth.logpdf(values.T), 1e-4)
    assert (
        stats.ks_2samp(values.reshape(4096, -1)[:, -1], truth.resample(4096, 0)[-1]).pvalue > 1e-4
    )


def test_draws_are_no_prior():
    with pytest.raises(TypeError, match="held fixed.*as_prior.*Tabulated"):
        jg.sample(lambda p: -((p["x"] - p["y"]) ** 2), {"x": DRAWS[0], "y": jg.Normal(0, 1)}, key=0)


@pytest.mark.long
def test_a_prior_of_nautilus():
    prior = pytest.importorskip("nautilus").Prior()
    prior.add_parameter("x", (-10, 10))
    prior.add_parameter("y", stats.norm())
    prior.add_parameter("width", 1.0)
    result = jg.sample(lambda p: -((p["x"] / p["width"]) ** 2) / 2, prior, key=0)
    assert_right(result, math.log(math.tau**0.5 / 20))


def test_more_live_points_than_memory_holds_are_refused():
    with pytest.raises(ValueError, match="num_live can be at most .* memory"):
        jg.sample(lambda p: p["x"][0], {"x": jg.Normal(0, 1, shape=2000)}, key=0, num_live=10**6)
