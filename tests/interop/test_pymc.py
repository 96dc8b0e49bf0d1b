"""PyMC models, against closed forms and PyMC's own draws. Using PyMC turns on float64."""

import math

import jax
import numpy as np
import pytest
import scipy

import jaxns_geo as jg
from bench.problems.components import CLUSTERED, clusters_log_z
from jaxns_geo._result.reweight import draws_of
from tests.support import SIGMAS, assert_right

EYE, GRID = np.eye(3) + 0.5, np.linspace(0, 1, 5)
RING = np.roll(np.eye(3), 1, 0) + np.roll(np.eye(3), -1, 0)


@pytest.fixture
def pm():
    before = jax.config.jax_enable_x64
    pytest.importorskip("pymc.sampling.jax")
    jax.config.update("jax_enable_x64", True)
    yield pytest.importorskip("pymc")
    jax.config.update("jax_enable_x64", before)


def _walk(pm):
    return {"init_dist": pm.Normal.dist(), "steps": 2}


def _vector_walk(pm):
    return {"init_dist": pm.MvNormal.dist(np.zeros(3), EYE), "steps": 1}


# Each is the arguments of that distribution, or a function of PyMC that makes them.
PRIORS = {
    "AR": lambda pm: {"rho": [0.5], "sigma": 1.0} | _walk(pm),
    "AsymmetricLaplace": {"kappa": 2, "mu": 1, "b": 2},
    "Bernoulli": {"p": 0.3, "shape": 2},
    "Beta": {"alpha": 0.7, "beta": 3},
    "BetaBinomial": {"n": 6, "alpha": 2, "beta": 3},
    "Binomial": {"n": 7, "p": 0.3},
    "CAR": {"mu": np.zeros(3), "W": RING, "alpha": 0.5, "tau": 1.0},
    "Categorical": {"p": [0.2, 0.5, 0.3]},
    "Cauchy": {"alpha": 1, "beta": 2},
    "Censored": lambda pm: {"dist": pm.Normal.dist(), "lower": 0, "upper": None},
    "ChiSquared": {"nu": 3},
    "CustomDist": lambda pm: {"dist": lambda size: pm.math.exp(pm.Normal.dist(size=size))},
    "DiracDelta": {"c": 1.5},
    "Dirichlet": {"a": [1, 2, 0.5], "shape": (2, 3)},
    "DirichletMultinomial": {"n": 4, "a": [1, 2, 3]},
    "DiscreteUniform": {"lower": -2, "upper": 3},
    "DiscreteWeibull": {"q": 0.6, "beta": 1.5},
    "EulerMaruyama": lambda pm: (
        {"dt": 0.5, "sde_fn": lambda x, a: (-a * x, 1.0), "sde_pars": (1.0,)} | _walk(pm)
    ),
    "ExGaussian": {"mu": 1, "sigma": 1, "nu": 2},
    "Exponential": {"lam": 2},
    "Flat": {},
    "GARCH11": {"omega": 1, "alpha_1": 0.2, "beta_1": 0.2, "initial_vol": 1, "steps": 2},
    "Gamma": {"alpha": 2, "beta": 3},
    "GaussianRandomWalk": lambda pm: {"mu": 0.5, "sigma": 2} | _walk(pm),
    "Geometric": {"p": 0.3},
    "Gumbel": {"mu": 1, "beta": 2},
    "HalfCauchy": {"beta": 2},
    "HalfFlat": {},
    "HalfNormal": {"sigma": 2},
    "HalfStudentT": {"nu": 3, "sigma": 2},
    "HurdleGamma": {"psi": 0.5, "alpha": 2, "beta": 1},
    "HurdleLogNormal": {"psi": 0.5},
    "HurdleNegativeBinomial": {"psi": 0.5, "mu": 2, "alpha": 3},
    "HurdlePoisson": {"psi": 0.5, "mu": 2},
    "HyperGeometric": {"N": 20, "k": 7, "n": 5},
    "ICAR": {"W": RING},
    "Interpolated": {"x_points": GRID, "pdf_points": 1 + GRID},
    "InverseGamma": {"alpha": 3, "beta": 2},
    "KroneckerNormal": {"mu": np.zeros(4), "covs": [EYE[:2, :2], EYE[:2, :2]]},
    "Kumaraswamy": {"a": 2, "b": 3},
    "LKJCholeskyCov": lambda pm: {
        "n": 2,
        "eta": 2,
        "sd_dist": pm.Exponential.dist(1),
        "compute_corr": False,
    },
    "LKJCorr": {"n": 3, "eta": 2},
    "Laplace": {"mu": 1, "b": 2},
    "LogNormal": {"mu": 1, "sigma": 0.5},
    "Logistic": {"mu": 1, "s": 2},
    "LogitNormal": {"mu": 1, "sigma": 0.5},
    "MatrixNormal": {"mu": np.zeros((2, 2)), "rowcov": EYE[:2, :2], "colcov": 2 * EYE[:2, :2]},
    "Mixture": lambda pm: {
        "w": [0.3, 0.7],
        "comp_dists": [pm.Exponential.dist(1), pm.HalfNormal.dist(3)],
    },
    "Moyal": {"mu": 1, "sigma": 2},
    "Multinomial": {"n": 4, "p": [0.2, 0.5, 0.3]},
    "MvGaussianRandomWalk": lambda pm: {"mu": np.zeros(3), "cov": EYE} | _vector_walk(pm),
    "MvNormal": {"mu": np.ones(3), "cov": EYE},
    "MvStudentT": {"nu": 4, "mu": np.ones(3), "scale": EYE},
    "MvStudentTRandomWalk": lambda pm: (
        {"nu": 4, "mu": np.zeros(3), "scale": EYE} | _vector_walk(pm)
    ),
    "NegativeBinomial": {"mu": 3, "alpha": 2},
    "Normal": {"mu": 1, "sigma": [1, 2]},
    "NormalMixture": {"w": [0.3, 0.7], "mu": [-1, 2], "sigma": [1, 0.5]},
    "OrderedLogistic": {"eta": 0.3, "cutpoints": [-1, 1], "compute_p": False},
    "OrderedProbit": {"eta": 0.3, "cutpoints": [-1, 1], "compute_p": False},
    "Pareto": {"alpha": 3, "m": 2},
    "Poisson": {"mu": 3},
    "PolyaGamma": {"h": 1, "z": 0.5},
    "Rice": {"nu": 1, "sigma": 2},
    "SkewNormal": {"mu": 1, "sigma": 2, "alpha": 3},
    "SkewStudentT": {"a": 3, "b": 2, "mu": 0, "sigma": 1},
    "StickBreakingWeights": {"alpha": 2, "K": 2},
    "StudentT": {"nu": 3, "mu": 1, "sigma": 2},
    "Triangular": {"lower": -1, "c": 0, "upper": 3},
    "Truncated": lambda pm: {"dist": pm.Gamma.dist(2, 1), "lower": 1, "upper": 4},
    "TruncatedNormal": {"mu": 1, "sigma": 2, "lower": 0},
    "Uniform": {"lower": -1, "upper": [2, 3]},
    "VonMises": {"mu": 3, "kappa": 2},
    "Wald": {"mu": 2, "lam": 3, "alpha": 1},
    "Weibull": {"alpha": 2, "beta": 3},
    "Wishart": {"nu": 4, "V": EYE},
    "ZeroInflatedBinomial": {"psi": 0.6, "n": 5, "p": 0.5},
    "ZeroInflatedNegativeBinomial": {"psi": 0.6, "mu": 3, "alpha": 2},
    "ZeroInflatedPoisson": {"psi": 0.6, "mu": 3},
    "ZeroSumNormal": {"sigma": 2, "shape": 3},
}
CAUSES = {
    "improper prior": "Flat HalfFlat ICAR",
    "mass on single values": "Censored DiracDelta HurdleGamma HurdleLogNormal",
    "support that can't": "DirichletMultinomial LKJCholeskyCov LKJCorr Multinomial Wishart",
    "in JAX": "GARCH11 Interpolated PolyaGamma",
    "no sampler": "CAR HyperGeometric MatrixNormal Rice SkewNormal StickBreakingWeights",
}
REFUSED = {name: cause for cause, names in CAUSES.items() for name in names.split()}


def model_of(pm, name):
    given = PRIORS[name]
    with pm.Model() as model:
        x = getattr(pm, name)("x", **(given(pm) if callable(given) else given))
        pm.Potential("tilt", 2 * pm.math.cos(x.ravel()[-1] - 0.3))
    return model


@pytest.mark.parametrize("name", sorted(PRIORS))
@pytest.mark.long
def test_each_distribution_is_right_or_refused_with_its_cause(pm, name):
    model = model_of(pm, name)
    if name in REFUSED:
        with pytest.raises(ValueError, match=f"'x'.*{REFUSED[name]}"):
            jg.from_pymc(model)
        return
    log_likelihood, prior = jg.from_pymc(model)
    count = 20_000
    theirs = pm.draw(model["x"], count, random_seed=0, mode="FAST_COMPILE").reshape(count, -1)
    ours = draws_of(prior, count)["x"].reshape(count, -1)
    for a, b in zip(ours.T, theirs.T, strict=True):
        assert scipy.stats.ks_2samp(a, b).pvalue > 1e-5
    terms = np.exp(2 * np.cos(theirs[:, -1] - 0.3))
    slack = SIGMAS * terms.std() / terms.mean() / count**0.5
    result = jg.sample(log_likelihood, prior, key=0, search=0)
    assert_right(result, math.log(terms.mean()), slack=slack)


def test_a_hierarchy_with_dims_data_a_deterministic_and_an_angle(pm):
    arviz = pytest.importorskip("arviz", minversion="1")
    y, error = np.array([28.0, 8, -3, 7, -1]), np.array([15.0, 10, 16, 11, 9])
    with pm.Model(coords={"school": list("abcde")}) as model:
        noise = pm.Data("noise", error, dims="school")
        mean, spread = pm.Normal("mean", 0, 5), pm.HalfNormal("spread", 5)
        z = pm.Normal("z", dims="school")
        effect = pm.Deterministic("effect", mean + spread * z, dims="school")
        pm.Normal("y", effect, noise, observed=y, dims="school")
        angle = pm.VonMises("angle", 0, 0.5)
        pm.Potential("pull", -4 * pm.math.cos(angle))
    result = jg.sample(*jg.from_pymc(model), key=0)

    def at(spread):
        covariance = 25 + np.diag(error**2 + spread**2)
        prior = scipy.stats.halfnorm.pdf(spread, scale=5)
        return prior * scipy.stats.multivariate_normal.pdf(y, cov=covariance)

    of_angle = scipy.special.i0(3.5) / scipy.special.i0(0.5)
    assert_right(result, math.log(scipy.integrate.quad(at, 0, 40, epsabs=0)[0] * of_angle))
    assert abs(abs(result.mean()["angle"]) - math.pi) < 0.05  # across the seam
    tree = result.to_arviz()
    assert list(tree.posterior["effect"].coords["school"]) == list("abcde")
    assert tree.posterior_predictive["y"].dims == ("chain", "draw", "school")
    np.testing.assert_array_equal(tree.observed_data["y"], y)
    assert np.isfinite(arviz.loo(tree, var_name="y").elpd)


@pytest.mark.long
def test_bounds_that_depend_on_a_parent_missing_data_and_invalid_parameters(pm):
    with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning):
        low = pm.Uniform("low", 0, 1)
        x = pm.Uniform("x", low, 2)
        pm.Normal("y", x, 1, observed=np.array([1.0, np.nan]))
        pm.Bernoulli("heads", pm.Uniform("p", -1, 1), observed=0)  # a chance below zero is invalid

    def integrand(x, low):
        return scipy.stats.norm.pdf(1 - x) / (2 - low)

    truth = scipy.integrate.dblquad(integrand, 0, 1, lambda low: low, 2)[0] / 4
    assert_right(jg.sample(*jg.from_pymc(model), key=0), math.log(truth))


@pytest.mark.long
def test_a_vague_gamma_keeps_its_mass_and_a_mixture_its_symmetry(pm):
    with pm.Model() as model:
        pm.Poisson("count", pm.Gamma("rate", 0.001, 0.001), observed=0)
    assert_right(jg.sample(*jg.from_pymc(model), key=0), 0.001 * math.log(0.001 / 1.001))
    data = CLUSTERED[:7]
    with pm.Model() as model:
        pm.NormalMixture("y", [0.5, 0.5], pm.Normal("mean", 0, 5, shape=2), 1, observed=data)
    result = jg.sample(*jg.from_pymc(model), key=0)
    assert result.diagnostics["symmetries"] == [{"mean": 0}]
    assert_right(result, clusters_log_z(tuple(data), 2)[1])


@pytest.mark.long
def test_draws_that_do_not_follow_the_density_are_refused(pm, monkeypatch):
    monkeypatch.setattr("jaxns_geo._interop.pymc_variables._with_true_choices", lambda rv: rv * 2)
    with pytest.raises(ValueError, match="not that of its draws"):
        jg.from_pymc(model_of(pm, "Normal"))


def test_what_has_no_evidence_is_refused(pm):
    with pm.Model() as ordered:
        pm.Normal("x", shape=2, transform=pm.distributions.transforms.ordered, initval=[0, 1])
    with pm.Model() as cut:
        pm.Normal("x", default_transform=pm.distributions.transforms.log, initval=1)
    with pm.Model() as batched:
        data = pm.Minibatch(np.arange(10.0), batch_size=3)
        pm.Normal("y", pm.Normal("x"), observed=data, total_size=10)
    for model, cause in ((ordered, "its own"), (cut, "its own"), (batched, "minibatch")):
        with pytest.raises(ValueError, match=cause):
            jg.from_pymc(model)
    with pytest.raises(TypeError, match="pymc.Model"):
        jg.from_pymc(print)
