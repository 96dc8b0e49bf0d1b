"""Hierarchies that NumPyro or PyMC writes centred."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy
from numpyro.contrib.control_flow import scan

import jaxns_geo as jg
from bench.problems.integrals import log_integral
from jaxns_geo._core.tree import replaced
from jaxns_geo._model import normaliser
from tests.priors.test_dependent import COUNT, DATA, NOISE, assert_evidence, truth
from tests.support import with_long

STORED = Path(__file__).parents[1] / "data" / "centred-v2.npz"


def centred(data=DATA, noise=NOISE, scale=3.0):
    mean = numpyro.sample("mean", dist.Normal(0, 5))
    spread = numpyro.sample("spread", dist.HalfNormal(scale))
    with numpyro.plate("group", len(data)):
        x = numpyro.sample("x", dist.Normal(mean, spread))
        numpyro.sample("data", dist.Normal(x, noise), obs=data)


def test_a_centred_model_is_right_and_can_be_reweighted():
    result = jg.sample(*jg.from_numpyro(centred), key=0)
    assert_evidence(result, truth())
    np.testing.assert_allclose(result._run.settings["form"][1][2], 1 / NOISE[0], 0.05)
    assert_evidence(result.reweight(prior=jg.from_numpyro(centred, scale=2.0)[1]), truth(scale=2.0))


def test_only_sites_that_depend_on_others_are_standardised():
    def plain():
        spread = numpyro.sample("spread", dist.HalfNormal(1))
        z = numpyro.sample("z", dist.Normal(jnp.zeros(3), jnp.sqrt(2.0)))
        numpyro.sample("data", dist.Normal(spread * z, 1), obs=np.ones(3))

    assert jg.from_numpyro(plain)[1].form is None
    assert list(jg.from_numpyro(centred)[1].standardised_rows()) == list(range(2, 2 + COUNT))


SITES = {
    "log-normal": lambda a, b: dist.LogNormal(a, b),
    "student": lambda a, b: dist.StudentT(3 + b, a, b),
    "vector": lambda a, b: dist.MultivariateNormal(a + jnp.zeros(3), b * np.eye(3) + 0.5),
    "above": lambda a, b: dist.TruncatedNormal(a, b, low=0.0),
    "below": lambda a, b: dist.TruncatedNormal(a, b, high=1.0),
    "between": lambda a, b: dist.TruncatedNormal(a, b, low=-1.0, high=1.0),
    "gamma": lambda a, b: dist.Gamma(1 + 3 * b, b),
    "beta": lambda a, b: dist.BetaProportion(jax.nn.sigmoid(a), 20 * b),
}


@pytest.mark.parametrize("name", with_long(SITES, ("below",)))
def test_any_form_gives_the_same_prior(name):
    def model():
        a = numpyro.sample("a", dist.Normal(0, 1))
        b = numpyro.sample("b", dist.LogNormal(0, 0.4))
        with numpyro.plate("group", 2):
            numpyro.sample("x", SITES[name](a, b))

    joint = jg.from_numpyro(model)[1]
    joint = replaced(joint, form=np.random.default_rng(0).uniform(0.2, 2, joint.form.shape))
    measured = normaliser.measure(joint)
    assert measured.is_followed and measured.log_integral == 0
    x = joint.draw(np.array([0, 1], np.uint32))
    written = sum(map(jnp.sum, joint.log_densities(joint.params(x)).values()))
    np.testing.assert_allclose(joint.log_density(x) - joint.log_jacobian(x), written, atol=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("noise", [0.01, 3.0])
def test_a_walk_in_a_scan_is_right(noise):
    rng, steps = np.random.default_rng(0), np.arange(1, 51)
    data = rng.normal(rng.normal(size=50).cumsum(), noise)

    def walk():
        spread = numpyro.sample("spread", dist.HalfNormal(2))

        def step(last, datum):
            x = numpyro.sample("x", dist.Normal(last, spread))
            numpyro.sample("data", dist.Normal(x, noise), obs=datum)
            return x, None

        scan(step, 0.0, data)

    def log_term(spread):
        covariance = spread**2 * np.minimum.outer(steps, steps) + noise**2 * np.eye(50)
        fit = scipy.stats.multivariate_normal.logpdf(data, cov=covariance)
        return fit + scipy.stats.halfnorm.logpdf(spread, scale=2)

    log_z = log_integral(np.vectorize(log_term), 0, 8)
    assert_evidence(jg.sample(*jg.from_numpyro(walk), key=0), log_z, most=0.1)


@pytest.mark.long
@pytest.mark.parametrize("level", [0.01, 3.0])
def test_a_centred_pymc_model_of_a_hundred_groups_is_right(level):
    pm = pytest.importorskip("pymc")
    noise = np.full(100, level)
    data = np.random.default_rng(0).normal(2, np.hypot(1, noise))
    with pm.Model() as model:
        x = pm.Normal("x", pm.Normal("mean", 0, 5), pm.HalfNormal("spread", 3), shape=100)
        pm.Normal("data", x, noise, observed=data)
    assert_evidence(jg.sample(*jg.from_pymc(model), key=0), truth(data, noise=noise), most=0.1)


@pytest.mark.long
def test_a_checkpoint_of_format_2_resumes_as_it_was_written(tmp_path):
    path = tmp_path / "run.npz"
    path.write_bytes(STORED.read_bytes())
    result = jg.sample(*jg.from_numpyro(centred, DATA[:3], NOISE[:3]), key=0, checkpoint=path)
    assert_evidence(result, truth(DATA[:3], noise=NOISE[:3]))
    assert "form" not in result._run.settings


@pytest.mark.long
@pytest.mark.parametrize(
    "name", ["Normal", "LogNormal", "Laplace", "StudentT", "Cauchy", "MvNormal"]
)
def test_a_dependent_pymc_variable_has_its_own_density(name):
    pm = pytest.importorskip("pymc")
    with pm.Model() as model:
        a, b = pm.Normal("a"), pm.LogNormal("b", 0, 0.4)
        arguments = {"StudentT": (4, a), "MvNormal": (a + np.zeros(2), b * np.eye(2) + 0.5)}
        keywords = {"StudentT": {"sigma": b}}.get(name, {})
        x = getattr(pm, name)("x", *arguments.get(name, (a, b)), shape=2, **keywords)
    prior = jg.from_pymc(model)[1]
    values = {"a": 0.3, "b": 1.7, "x": np.array([0.5, 2.0])}
    theirs = pm.logp(x, values["x"], warn_rvs=False).eval({a: 0.3, b: 1.7}, mode="FAST_COMPILE")
    np.testing.assert_allclose(prior.log_densities(values)["x"], theirs)
    assert list(prior) == ["a", "b", "x"] and len(prior.standardised_rows()) == 2
