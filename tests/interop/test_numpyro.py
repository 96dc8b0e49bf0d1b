"""NumPyro models against closed forms and quadrature."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxns_geo as jg

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])  # Rubin (1981)
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
ANGLES = np.array([3.0, -3.1, 2.7, -2.8, 3.1])
COUNTS = np.array([7, 2, 11])
AXIS = np.array([0.0, 0.6, 0.8])


def eight_schools():
    mean = numpyro.sample("mean", dist.Normal(0, 5))
    spread = numpyro.sample("spread", dist.HalfCauchy(5))
    with numpyro.plate("schools", 8):
        offset = numpyro.sample("offset", dist.Normal())
        effect = numpyro.deterministic("effect", mean + spread * offset)
        numpyro.sample("seen", dist.Normal(effect, ERRORS), obs=EFFECTS)


def eight_schools_z():
    def marginal(spread):
        covariance = 25 + np.diag(ERRORS**2 + spread**2)
        return stats.multivariate_normal.pdf(EFFECTS, cov=covariance) * stats.halfcauchy.pdf(
            spread, scale=5
        )

    return integrate.quad(marginal, 0, 500, epsabs=0)[0]


def headings():
    mean = numpyro.sample("mean", dist.VonMises(2.0, 1.0))
    numpyro.sample("seen", dist.VonMises(mean, 8.0), obs=ANGLES)


def headings_z():
    resultant = abs(np.exp(2j) + 8 * np.exp(1j * ANGLES).sum())
    return special.i0(resultant) / special.i0(1) / (math.tau * special.i0(8)) ** len(ANGLES)


def direction():
    vector = numpyro.sample("vector", dist.ProjectedNormal(jnp.zeros(3)))
    numpyro.factor("pull", 30 * vector @ AXIS)


def proportions():
    shares = numpyro.sample("shares", dist.Dirichlet(np.array([1.0, 2.0, 3.0])))
    numpyro.sample("seen", dist.Multinomial(20, shares), obs=COUNTS)


def nested_bounds():
    """The support of one site, and that of the data, depend on another."""
    outer = numpyro.sample("outer", dist.Uniform(0, 2))
    inner = numpyro.sample("inner", dist.Uniform(0, outer))
    numpyro.sample("seen", dist.Uniform(0, inner), obs=0.5)


def nested_bounds_z():
    return integrate.quad(lambda outer: math.log(outer / 0.5) / (2 * outer), 0.5, 2)[0]


def counting():
    is_shifted = numpyro.sample("is_shifted", dist.Bernoulli(0.3))
    count = numpyro.sample("count", dist.Poisson(2.0 + 3 * is_shifted))
    numpyro.sample("seen", dist.Normal(count, 0.7), obs=5.5)


def counting_z():
    k = np.arange(60)
    chances = 0.7 * stats.poisson.pmf(k, 2) + 0.3 * stats.poisson.pmf(k, 5)
    return chances @ stats.norm.pdf(5.5, k, 0.7)


MODELS = {
    eight_schools: eight_schools_z,
    headings: headings_z,
    direction: lambda: math.sinh(30) / 30,
    proportions: lambda: stats.dirichlet_multinomial.pmf(COUNTS, [1, 2, 3], 20),
    nested_bounds: nested_bounds_z,
    counting: counting_z,
}


@pytest.mark.parametrize("model", MODELS)
def test_evidence(model):
    refine = model in (eight_schools, headings, direction)  # one for each kind of measure
    result = jg.sample(*jg.from_numpyro(model), key=0, refine=refine)
    truth = math.log(MODELS[model]())
    # The nested estimate rests on the draws, and the refined one on the density's normalisation.
    assert abs(result.log_z_nested - truth) < 4 * result.log_z_nested_err
    assert abs(result.log_z - truth) < 4 * result.log_z_err
    assert (result.log_z_err < result.log_z_nested_err / 2) == refine
    samples = result.samples
    if model is eight_schools:
        assert list(samples) == ["mean", "spread", "offset", "effect"]
        effect = samples["mean"] + samples["spread"] * samples["offset"].T
        np.testing.assert_allclose(samples["effect"], effect.T, atol=1e-9)
    if model is headings:
        centre = np.angle(np.exp(2j) + 8 * np.exp(1j * ANGLES).sum())
        away = jg.geometry.circle_distance(result.mean()["mean"], centre)
        assert away < 4 * result.mean_err()["mean"]
    if model is direction:
        assert result.mean()["vector"] @ AXIS > 0.999


def test_prior_is_a_read_only_mapping_and_arguments_reach_the_model():
    def model(y, *, model):
        x = numpyro.sample("x", dist.Normal().expand([2]))
        with numpyro.handlers.scale(scale=3.0):
            numpyro.sample("y", dist.Normal(x.sum(), model), obs=y)

    log_likelihood, prior = jg.from_numpyro(model, 1.0, model=2.0)
    assert {name: site.shape for name, site in prior.items()} == {"x": (2,)}
    assert log_likelihood({"x": np.ones(2)}) == pytest.approx(3 * stats.norm.logpdf(1, 2, 2))
    with pytest.raises(TypeError):
        prior["x"] = 1


def test_sites_in_a_scan():
    from numpyro.contrib.control_flow import scan

    def walk():
        def step(last, _):
            return (numpyro.sample("x", dist.LogNormal(jnp.log(last), 1.0)),) * 2

        scan(step, 1.0, None, length=3)

    prior, x = jg.from_numpyro(walk)[1], jnp.array([0.3, -0.2, 1.0])
    np.testing.assert_allclose(jax.jit(prior.params)(x)["x"], np.exp(x))
    expected = stats.norm.logpdf(np.diff(x, prepend=0)).sum()
    assert jax.jit(prior.log_density)(x) == pytest.approx(expected)


def latent(distribution):
    def model():
        with numpyro.plate("copies", 2):
            numpyro.sample("x", distribution())

    return model


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=3):
        numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (latent(lambda: dist.ImproperUniform(dist.constraints.real, (), ())), "'x'.*no evidence"),
        (latent(lambda: dist.Normal().mask(False)), "improper"),
        (numpyro.handlers.scale(latent(dist.Normal), 2.0), "scaled"),
        (latent(dist.Delta), "deterministic"),
        (latent(lambda: dist.Multinomial(3, jnp.ones(2) / 2)), "support"),
        (subsampled, "subsample_size"),
        (lambda: numpyro.factor("f", 1.0), "no latent site"),
    ],
)
def test_models_without_an_evidence_are_refused(model, words):
    with pytest.raises(ValueError, match=words):
        jg.from_numpyro(model)
