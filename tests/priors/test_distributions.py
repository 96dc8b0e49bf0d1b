"""The priors on real numbers, and other packages' distributions, against SciPy."""

import math
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats

import jaxns_geo as jg
from tests.support import SIGMAS, assert_right, log_gaussian

LEVEL = 1e-4
OURS = {
    "HalfNormal": (jg.HalfNormal(2), stats.halfnorm(0, 2)),
    "LogNormal": (jg.LogNormal(1, 2), stats.lognorm(2, scale=math.e)),
    "Exponential": (jg.Exponential(3), stats.expon(0, 1 / 3)),
    "Gamma": (jg.Gamma(0.3, 2), stats.gamma(0.3, scale=0.5)),
    "Gamma, narrow": (jg.Gamma(500, 2), stats.gamma(500, scale=0.5)),
    "Beta": (jg.Beta(0.5, 3), stats.beta(0.5, 3)),
    "Cauchy": (jg.Cauchy(1, 2), stats.cauchy(1, 2)),
    "StudentT": (jg.StudentT(0.3, 1, 2), stats.t(0.3, 1, 2)),
    "PowerLaw": (jg.PowerLaw(-2.35, 5, 50), stats.truncpareto(1.35, 10, scale=5)),
    "PowerLaw, flat in ln x": (jg.PowerLaw(-1, 5, 50), stats.loguniform(5, 50)),
    "PowerLaw, from 0": (jg.PowerLaw(2, 0, 3), stats.powerlaw(3, scale=3)),
    "PowerLaw, endless": (jg.PowerLaw(-2, 3, np.inf), stats.pareto(1, scale=3)),
    "Tabulated": (jg.Tabulated([0, 1, 3, 4], [0, 5, 5, 0]), stats.trapezoid(0.25, 0.75, 0, 4)),
}


@jax.jit
def drawn(prior):
    values = jax.vmap(prior.draw)(jnp.arange(20_000))
    return values, prior.log_prob(values)


@pytest.mark.parametrize("name", OURS)
def test_draws_and_densities(name):
    prior, truth = OURS[name]
    values, log_prob = jax.device_get(drawn(prior))
    assert stats.kstest(values, truth.cdf).pvalue > LEVEL
    np.testing.assert_allclose(log_prob, truth.logpdf(values), atol=1e-6)


def evidence_of(truth, datum, noise):
    def term(u):
        return stats.norm.pdf(truth.ppf(u), datum, noise)

    return math.log(integrate.quad(term, *truth.cdf(datum + noise * np.array([-8, 8])))[0])


def test_all_of_ours_in_one_run(tmp_path):
    data = {k: (truth.ppf(0.6), truth.ppf(0.7) - truth.ppf(0.4)) for k, (_, truth) in OURS.items()}
    result = jg.sample(
        lambda p: sum(log_gaussian(p[name], *data[name]) for name in OURS),
        {name: prior for name, (prior, _) in OURS.items()},
        key=0,
        num_live=512,
    )
    assert_right(result, sum(evidence_of(OURS[name][1], *data[name]) for name in OURS))


@pytest.mark.parametrize(
    "truth",
    [
        stats.gamma(0.01),
        stats.cauchy([0, 5], 2),
        stats.beta(0.1, 0.1, -1, 3),
        stats.weibull_max(2),
        stats.rv_histogram(([1, 0, 3], [0, 1, 2, 3]), density=True),
        stats.poisson([3, 300]),
        stats.rv_discrete(values=([-1.5, 2, 40], [0.2, 0.3, 0.5])),
    ],
    ids=lambda truth: getattr(truth, "dist", truth).name,
)
def test_a_scipy_distribution_keeps_its_quantiles(truth):
    from jaxns_geo._priors.foreign import as_prior

    prior = jax.tree.map(jnp.asarray, as_prior(truth, "x"))
    values = np.asarray(jax.jit(jax.vmap(prior.draw))(np.arange(20_000)))
    for share in (0.1, 0.45, 0.8):
        edge = truth.ppf(share)
        counts = zip(
            np.ravel(np.sum(values <= edge, axis=0)), np.ravel(truth.cdf(edge)), strict=True
        )
        assert all(stats.binomtest(k, len(values), min(p, 1)).pvalue > LEVEL for k, p in counts)
    if hasattr(truth, "pdf"):
        scores = np.linspace(-1.2, 0.9, 200).reshape(-1, *[1] * len(prior.shape)) + np.zeros(
            prior.shape
        )
        found = truth.cdf(jax.vmap(prior.decode)(scores))
        np.testing.assert_allclose(found, special.ndtr(scores), atol=1e-5)


class OnlyPpf(stats.rv_continuous):
    """A standard normal whose upper quantiles fail beyond 8.2, as many of SciPy's do."""

    def _ppf(self, q):
        return special.ndtri(q)


def test_the_end_of_scipys_quantiles_is_flagged_only_where_it_matters():
    def run(datum, noise):
        settings = {"key": 0, "num_live": 512, "args": (datum, noise)}
        return jg.sample(lambda p, *data: log_gaussian(p["x"], *data), {"x": OnlyPpf()}, **settings)

    broad = run(0.0, 10.0)
    assert_right(broad, stats.norm.logpdf(0, 0, math.hypot(1, 10)))
    assert not broad.warnings
    with pytest.warns(jg.SamplingWarning) as caught:
        assert not run(9.0, 0.1).converged
    assert any("The prior gave NaN" in str(each.message) for each in caught)


def numpyro():
    return pytest.importorskip("numpyro.distributions")


@pytest.mark.long
@pytest.mark.parametrize("kernel", jg.kernels._NAMED)
def test_foreign_priors_with_every_kernel(kernel):
    def log_likelihood(p):
        return log_gaussian(p["a"], 1.0, 1.0) + log_gaussian(p["b"], 1.0, 1.0)

    prior = {"a": stats.gamma(2), "b": numpyro().Weibull(1.0, 2.0)}
    log_z = evidence_of(stats.gamma(2), 1, 1) + evidence_of(stats.weibull_min(2), 1, 1)
    assert_right(jg.sample(log_likelihood, prior, key=0, kernel=kernel, num_live=256), log_z)


def test_foreign_priors_are_ordered_stored_and_exported(tmp_path):
    prior = {"pair": jg.Ordered(stats.weibull_max(1), 2), "k": stats.poisson(3)}
    prior |= {"n": numpyro().Poisson(2.0), "g": jg.Ordered(numpyro().Gamma(2.0, 1.0), 2)}

    def log_likelihood(p):
        return p["pair"].sum() - p["g"].sum() + (p["k"] + p["n"]) * math.log(2)

    jg.sample(log_likelihood, prior, key=0, num_live=512).save(tmp_path / "run")
    result = jg.load(tmp_path / "run")
    assert_right(result, 5 - math.log(4 * 16))
    assert all(np.all(np.diff(result.samples[name]) >= 0) for name in ("pair", "g"))
    assert abs(result.mean()["k"] - 6) < SIGMAS * result.mean_err()["k"]
    result.write_chains(tmp_path / "chains")
    assert "pair[0] N 0.0" in (tmp_path / "chains.ranges").read_text()


@pytest.mark.long
def test_spikes_at_a_bound_and_heavy_tails_lose_no_mass_in_float32():
    """Most of each prior rounds to a bound. So does a third of the posterior of `p`."""
    prior = {"tau": jg.Gamma(0.001, 0.001), "p": jg.Beta(0.1, 0.1), "x": jg.Cauchy(0, 1)}
    prior["w"] = jg.Dirichlet(np.full(3, 0.01))

    def log_likelihood(p):
        counts = 12 * jnp.log(p["w"][0]) + 0 * jnp.log(p["w"][1]) + 5 * jnp.log(p["p"])
        return counts + 10 * jnp.log(p["tau"]) - 2e7 * p["tau"] + log_gaussian(p["x"], 1e4, 100.0)

    log_z = special.gammaln(10.001) - special.gammaln(0.001) + 0.001 * math.log(0.001)
    log_z += special.betaln(5.1, 0.1) - special.betaln(0.1, 0.1) - 10.001 * math.log(2e7)
    log_z += special.betaln(12.01, 0.02) - special.betaln(0.01, 0.02)
    result = jg.sample(log_likelihood, prior, key=0, dtype="float32")
    assert_right(result, log_z + math.log(special.voigt_profile(1e4, 100, 1)))


@pytest.mark.long
def test_derivatives_reach_their_arguments():
    def estimate(t, key):
        prior = {"a": jg.Gamma(t["shape"], 1.0), "b": jg.PowerLaw(t["index"], 1.0, t["high"])}
        prior |= {"c": jg.Cauchy(t["loc"], 1.0), "d": numpyro().Gumbel(t["mode"], 1.0)}

        def log_likelihood(p):
            return jnp.log(p["b"] / (1 + p["c"] ** 2)) - p["a"] - jnp.exp(-p["d"])

        options = {"num_live": 512, "kernel": "differential", "refine": False, "search": 0}
        return jg.log_evidence(log_likelihood, prior, key=key, **options)

    def exact(t):
        n, high = t["index"], t["high"]
        mean = (n + 1) / (n + 2) * (high ** (n + 2) - 1) / (high ** (n + 1) - 1)
        return jnp.log(mean * 2 / (4 + t["loc"] ** 2) / 2 ** t["shape"] / (1 + jnp.exp(-t["mode"])))

    at = {"shape": 2.0, "index": 0.5, "high": 3.0, "loc": 1.0, "mode": 0.5}
    slopes = jax.jit(jax.vmap(jax.grad(estimate), (None, 0)))(at, jnp.arange(16))
    for name, truth in jax.grad(exact)(at).items():
        assert abs(slopes[name].mean() - truth) < 4.5 * stats.sem(slopes[name]) < 0.06, name


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda: jg.Gamma(0, 1), "concentration must be above 0"),
        (lambda: jg.PowerLaw(-2, 0, 1), "no finite integral"),
        (lambda: jg.Tabulated([0, 2, 1], [1, 1, 1]), "x must rise"),
        (lambda: stats.gamma, "'x'.*give the SciPy distribution its arguments"),
        (lambda: stats.gamma(-1), "'x'.*Check its arguments"),
        (lambda: stats.zipf(1.5), "'x'.*Truncate it"),
        (lambda: stats.wishart(3, np.eye(2)), "'x'.*no quantile function"),
        (lambda: numpyro().Delta(1.0), "'x' is a Delta"),
        (lambda: numpyro().Kumaraswamy(0.002, 1.0), "pile up on one number"),
    ],
)
def test_what_cannot_be_a_prior_is_named(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jg.sample(lambda p: -jnp.sum(p["x"]), {"x": prior()}, key=0)


@pytest.mark.skipif(sys.platform != "linux", reason="it limits memory as Linux does")
def test_a_huge_prior_is_refused_before_it_takes_memory():
    script = "import resource, jaxns_geo as jg\n"
    script += "resource.setrlimit(resource.RLIMIT_AS, (2**32, 2**32))\n"
    script += "jg.Uniform(0, 1, shape=(10**9,))"
    assert (
        b"the limit is 2,000"
        in subprocess.run([sys.executable, "-c", script], capture_output=True).stderr
    )
