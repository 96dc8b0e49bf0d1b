"""NumPyro models against closed forms and quadrature."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxns_geo as jg
from jaxns_geo._core.tree import replaced
from tests.support import assert_right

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
    steps = np.diff(x, prepend=0)
    for joint, point in ((replaced(prior, form=None), x), (prior, steps)):  # centred, and not
        np.testing.assert_allclose(jax.jit(joint.params)(point)["x"], np.exp(x))
        assert jax.jit(joint.log_density)(point) == pytest.approx(stats.norm.logpdf(steps).sum())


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


def sparse():
    numpyro.sample(
        "n",
        dist.Multinomial(12, numpyro.sample("p", dist.Dirichlet(jnp.full(3, 0.1)))),
        obs=jnp.array([12, 0, 0]),
    )
    numpyro.sample("k", dist.Binomial(5, numpyro.sample("q", dist.Beta(0.1, 0.1))), obs=5)


SPREAD = 1500 * np.cos(np.arange(20.0))


def vague():
    precision = numpyro.sample("precision", dist.Gamma(0.001, 0.001))
    numpyro.sample("y", dist.Normal(0, precision**-0.5), obs=SPREAD)
    variance = numpyro.sample("variance", dist.InverseGamma(0.001, 0.001))
    numpyro.sample("z", dist.Normal(0, variance**0.5), obs=SPREAD)


def backwards():
    from numpyro.contrib.control_flow import scan

    def step(_, t):
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(t, 1)), 0.5), obs=t + 0.1)
        return None, None

    scan(step, None, jnp.arange(3.0), reverse=True)


def part_fixed():
    with numpyro.handlers.substitute(data={"a": 2.0}):
        a = numpyro.sample("a", dist.Normal())
    numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(a, 1)), 1), obs=0.0)


def with_gaps():
    x = numpyro.sample("x", dist.TruncatedNormal(0, 1, low=0, high=np.inf))
    noise = numpyro.param("noise", lambda key: 1.0 + 0 * jax.random.normal(key))
    with numpyro.plate("data", 2):
        numpyro.sample(
            "y", dist.Normal(x, noise), obs=np.zeros(2), obs_mask=np.array([True, False])
        )


VAGUE = special.gammaln(10.001) - special.gammaln(0.001) + 0.001 * math.log(0.001)
VAGUE -= 10.001 * math.log(0.001 + SPREAD @ SPREAD / 2) + 10 * math.log(math.tau)
SPARSE = special.betaln([12.1, 5.1], [0.2, 0.1]).sum() - special.betaln(0.1, [0.2, 0.1]).sum()


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "log_z"),
    [
        (sparse, SPARSE),
        (vague, 2 * VAGUE),
        (backwards, 3 * stats.norm.logpdf(0.1, 0, 1.25**0.5)),
        (part_fixed, stats.norm.logpdf(0, 2, 2**0.5)),
        (with_gaps, stats.norm.logpdf(0, 0, 2**0.5)),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_models_at_the_edges_in_float32(model, log_z):
    with jax.enable_x64(False):
        result = jg.sample(*jg.from_numpyro(model), key=0, kernel="differential", dtype="float32")
    assert_right(result, log_z)
    if model is backwards:
        np.testing.assert_allclose(result.mean()["x"], np.arange(3) + 0.08, atol=0.05)


def test_log_evidence_takes_a_model_and_its_derivatives():
    def model(loc):
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(loc, 1)), 1), obs=0.0)

    def log_z(loc):
        options = {"key": 0, "num_live": 512, "kernel": "differential", "refine": False}
        options |= {"search": 0}
        return jg.log_evidence(*jg.from_numpyro(model, loc), **options)

    value, slope = jax.jit(jax.value_and_grad(log_z))(2.0)
    # H is below 1, and the slope averages x - loc, of spread 0.7, over more than 512 samples.
    assert abs(value - stats.norm.logpdf(2, 0, 2**0.5)) < 4 / math.sqrt(512 * math.log(2))
    assert abs(slope + 1) < 4 * 0.7 / math.sqrt(512)


def test_a_cond_runs_and_a_scan_that_forecasts_is_named():
    from numpyro.contrib.control_flow import cond, scan

    def branching():
        def around(mean):
            return lambda _: numpyro.sample("x", dist.Normal(mean))

        x = cond(numpyro.sample("u", dist.Normal()) > 0, around(0.0), around(3.0), True)
        numpyro.sample("y", dist.Normal(x), obs=1.0)

    truth = math.log(stats.norm.pdf(1, [0, 3], 2**0.5).mean())
    assert_right(jg.sample(*jg.from_numpyro(branching), key=0), truth)

    def forecasting():
        def step(last, _):
            return numpyro.sample("z", dist.Normal(last)), None

        with numpyro.handlers.condition(data={"z": jnp.ones(3)}):
            scan(step, numpyro.sample("start", dist.Normal()), None, length=5)

    with pytest.raises(ValueError, match="data for 3 of its scan's 5 steps"):
        jg.from_numpyro(forecasting)
