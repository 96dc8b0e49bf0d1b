"""Each prior's draws and density, against SciPy or a closed form."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxns_geo as jg
from jaxns_geo._priors.joint import Layout
from tests.support import SIGMAS

P = 1e-4
N = 20_000
COVARIANCE = np.array([[2.0, -0.9], [-0.9, 0.5]])


def draws(prior):
    """Values and their log densities."""

    def one(seed):
        value = prior.draw(seed)
        return value, prior.log_prob(value)

    return jax.device_get(jax.jit(jax.vmap(one))(np.arange(N)))


SCALARS = {
    "uniform": (jg.Uniform(-2, 3), stats.uniform(-2, 5)),
    "log_uniform": (jg.LogUniform(0.1, 50), stats.loguniform(0.1, 50)),
    "normal": (jg.Normal(1, 2), stats.norm(1, 2)),
    "laplace": (jg.Laplace(1, 2), stats.laplace(1, 2)),
    "truncated": (jg.TruncatedNormal(1, 2, 0, 4), stats.truncnorm(-0.5, 1.5, 1, 2)),
    "far_tail": (jg.TruncatedNormal(0, 1, 40, np.inf), stats.truncnorm(40, np.inf)),
    "circle": (jg.Circle(-180, 180), stats.uniform(-180, 360)),
    "von_mises": (jg.VonMises(math.pi, 3), stats.vonmises(3, math.pi)),
    "custom": (jg.Custom(jax.scipy.stats.expon.logpdf, jax.random.exponential), stats.expon()),
}


@pytest.mark.parametrize("name", SCALARS)
def test_scalars(name):
    prior, truth = SCALARS[name]
    values, log_prob = draws(prior)
    assert stats.kstest(values, truth.cdf).pvalue > P
    np.testing.assert_allclose(log_prob, truth.logpdf(values), atol=1e-6)


@pytest.mark.parametrize(("dim", "kappa"), [(1, 2.0), (2, 1e4), (6, 30.0)])
def test_von_mises_fisher(dim, kappa):
    direction = np.arange(1.0, dim + 2)
    truth = stats.vonmises_fisher(direction / np.linalg.norm(direction), kappa)
    values, log_prob = draws(jg.VonMisesFisher(direction, kappa))
    np.testing.assert_allclose(log_prob, truth.logpdf(values), atol=1e-6)
    for axis in (truth.mu, np.eye(dim + 1)[0]):
        assert stats.ks_2samp(values @ axis, truth.rvs(N, random_state=0) @ axis).pvalue > P


def test_sphere_and_rotation():
    vectors, log_prob = draws(jg.Sphere())
    assert stats.kstest(vectors[:, 2], stats.uniform(-1, 2).cdf).pvalue > P
    np.testing.assert_allclose(log_prob, -math.log(4 * math.pi))
    matrices, log_prob = draws(jg.Rotation())
    np.testing.assert_allclose(np.linalg.det(matrices), 1)
    angle = np.arccos((np.trace(matrices, axis1=1, axis2=2) - 1) / 2)
    assert stats.kstest(angle, lambda t: (t - np.sin(t)) / np.pi).pvalue > P
    np.testing.assert_allclose(log_prob, 0, atol=1e-12)


def test_multivariate_normal():
    truth = stats.multivariate_normal([1, -1], COVARIANCE)
    values, log_prob = draws(jg.MultivariateNormal([1, -1], COVARIANCE))
    np.testing.assert_allclose(log_prob, truth.logpdf(values))
    assert stats.kstest(2 * (truth.logpdf([1, -1]) - log_prob), stats.chi2(2).cdf).pvalue > P


def test_dirichlet():
    values, log_prob = draws(jg.Dirichlet([0.5, 2, 4]))
    np.testing.assert_allclose(log_prob, stats.dirichlet([0.5, 2, 4]).logpdf(values.T), atol=1e-8)
    assert stats.kstest(values[:, 0], stats.beta(0.5, 6).cdf).pvalue > P


def test_ordered():
    prior = jg.Ordered(jg.LogUniform(1, math.e), 3)
    values, log_prob = draws(prior)
    assert stats.kstest(np.log(values[:, 1]), stats.beta(2, 2).cdf).pvalue > P
    np.testing.assert_allclose(log_prob, math.log(6) - np.log(values).sum(axis=1), atol=1e-10)
    assert prior.log_prob(values[0, ::-1]) == -np.inf


@pytest.mark.parametrize(
    ("prior", "low", "probs"),
    [(jg.Integer(-1, 3), -1, [0.25] * 4), (jg.Categorical([1, 3, 4]), 0, [1 / 8, 3 / 8, 1 / 2])],
)
def test_discrete(prior, low, probs):
    values, log_prob = draws(prior)
    assert stats.chisquare(np.bincount(values - low), N * np.array(probs)).pvalue > P
    np.testing.assert_allclose(log_prob, np.log(probs)[values - low])
    assert np.all(prior.log_prob(np.array([low - 1, low + 0.5, low + len(probs)])) == -np.inf)


def test_copies_are_independent_and_arguments_broadcast():
    values, log_prob = draws(jg.Normal([0, 10], 1, shape=(3, 2)))
    assert values.shape == (N, 3, 2)
    np.testing.assert_allclose(log_prob, stats.norm([0, 10]).logpdf(values).sum(axis=(1, 2)))
    correlation = np.corrcoef(values.reshape(N, 6).T) - np.eye(6)
    assert abs(correlation).max() < (SIGMAS + 0.5) / math.sqrt(N)


def test_outside_the_support():
    for prior in (jg.Uniform(0, 1), jg.LogUniform(1, 2), jg.TruncatedNormal(0, 1, 0, 1)):
        assert prior.log_prob(-1.0) == -np.inf
        assert np.isfinite(prior.log_prob(1.0))


def test_priors_are_pytrees():
    slope = jax.grad(lambda prior: prior.log_prob(3.0))(jg.Normal(1.0, 2.0))
    assert slope.loc == pytest.approx(0.5)
    assert jax.jit(lambda loc: jg.Normal(loc, 2.0).log_prob(loc))(5.0) == pytest.approx(-1.612086)


def test_a_layout_gives_each_name_its_own_value():
    prior = {
        "v": jg.Sphere(shape=2),
        "a": jg.Uniform(0, 1),
        "t": jg.Transformed(lambda u: {"first": u[0], "rest": 5 + u[1:]}, 3, periodic=[0]),
        "fixed": np.array([1.5, 2.5]),
        "b": jg.Uniform(10, 11),
        "angles": jg.Torus(4),
        "n": 3,
        "own": jg.Custom(jg.Circle(7, 9).log_prob, jg.Circle(7, 9).draw, like=jg.Circle(7, 9)),
        "sorted": jg.Ordered(SCALARS["custom"][0], 2),
    }
    layout = Layout(prior)
    assert [(type(f).__name__, f.count) for f in layout.space.factors] == [
        ("Line", 6),
        ("Circle", 6),
        ("Sphere", 2),
    ]
    point = jax.jit(layout.draw)(np.array([1, 2], np.uint32))
    params = layout.params(point)
    assert list(params) == list(prior)
    assert 0 < params["a"] < 1 and 10 < params["b"] < 11 and 7 < params["own"] < 9
    assert params["t"]["first"] in point[6:12] and np.all(params["t"]["rest"] > 5)
    np.testing.assert_allclose(jnp.linalg.norm(params["v"], axis=1), 1)
    assert params["n"] == 3 and params["angles"].shape == (4,)
    expected = -2 * math.log(4 * math.pi) + math.log(2) - params["sorted"].sum()
    assert layout.log_density(point) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("make", "named"),
    [
        (lambda: jg.Normal(0, 0), "scale"),
        (lambda: jg.Normal(np.nan, 1), "loc"),
        (lambda: jg.Normal([0, 0], [1, 1, 1]), "broadcast"),
        (lambda: jg.Uniform(0, 1, shape=0), "shape"),
        (lambda: jg.TruncatedNormal(0, 1, 2, 1), "low"),
        (lambda: jg.MultivariateNormal([0, 0, 0], COVARIANCE), "covariance"),
        (lambda: jg.VonMises(0, -1), "concentration"),
        (lambda: jg.VonMisesFisher([0, 0, 0], 1), "direction"),
        (lambda: jg.Sphere(0), "dim"),
        (lambda: jg.Torus(1.5), "n must"),
        (lambda: jg.Dirichlet([1, 0]), "concentration"),
        (lambda: jg.Ordered(jg.Sphere(), 2), "prior"),
        (lambda: jg.Categorical([-1, 2]), "probs"),
        (lambda: jg.Integer(0, 2.5), "integers"),
        (lambda: jg.Transformed(abs, 2, periodic=[2]), "periodic"),
        (lambda: jg.Custom(abs, jax.random.normal, like=jg.Sphere()), "draw"),
    ],
)
def test_wrong_arguments_are_named(make, named):
    with pytest.raises(ValueError, match=named):
        make()
