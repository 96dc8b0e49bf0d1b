"""Priors that are functions of earlier parameters, and the coordinates of hierarchies."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy
from jax.scipy.stats import norm

import jaxns_geo as jg
from bench import problems
from bench.problems import hierarchies
from bench.problems.integrals import log_integral, log_normal
from jaxns_geo._core.tree import replaced
from jaxns_geo._model import normaliser
from jaxns_geo._priors.dependent import layout_of
from tests.support import SIGMAS, assert_same, warned, with_long

COUNT = 6
NOISE = np.geomspace(0.003, 10, COUNT)  # the first groups need centring, and the last don't
DATA = np.array([1.0, 2.5, 0.2, 1.7, -1.0, 9.0])


def groups(p):
    return jg.Normal(p["mean"], p["spread"], shape=COUNT)


def prior_of(scale=3.0):
    return {"mean": jg.Normal(0, 5), "spread": jg.HalfNormal(scale), "x": groups}


def log_likelihood(params, data, noise=NOISE):
    return norm.logpdf(data, params["x"], noise).sum()


def log_terms(spread, data, scale, noise=NOISE):
    covariance = 25 + np.diag(spread**2 + noise**2)
    fit = scipy.stats.multivariate_normal.logpdf(data, cov=covariance)
    return fit + scipy.stats.halfnorm.logpdf(spread, scale=scale)


def truth(data=DATA, scale=3.0, noise=NOISE):
    return log_integral(np.vectorize(lambda s: log_terms(s, data, scale, noise)), 0, 25)


def run(key=0, data=DATA, **options):
    return jg.sample(log_likelihood, prior_of(), key=key, args=(data,), **options)


def assert_evidence(result, log_z, most=0.05):
    assert result.converged and result.log_z_err < most
    assert abs(result.log_z - log_z) < SIGMAS * result.log_z_err


first_run = functools.cache(run)


def test_the_evidence_is_right_and_the_samples_are_the_users_own():
    result = first_run()
    assert_evidence(result, truth())
    assert list(result.samples) == ["mean", "spread", "x"]
    spreads = np.linspace(0.01, 15, 1500)
    weights = scipy.special.softmax([log_terms(s, DATA, 3.0) for s in spreads])
    given = [25 + s**2 * np.eye(COUNT) for s in spreads]
    means = weights @ [c @ np.linalg.solve(c + np.diag(NOISE**2), DATA) for c in given]
    assert np.all(abs(result.mean()["x"] - means) < SIGMAS * result.mean_err()["x"])


def test_the_form_is_each_groups_own_measurement():
    value, sharpness = np.array(first_run()._run.settings["form"])[:, 2:]
    np.testing.assert_allclose(sharpness[:5], 1 / NOISE[:5], rtol=0.05)
    assert np.all(abs(value - DATA)[:5] < 0.3 * NOISE[:5])


CONDITIONALS = {
    "normal": lambda p: jg.Normal(p["a"], p["b"], shape=2),
    "log-normal": lambda p: jg.LogNormal(p["a"], p["b"], shape=2),
    "laplace": lambda p: jg.Laplace(p["a"], p["b"], shape=2),
    "student": lambda p: jg.StudentT(3 + p["b"], p["a"], p["b"], shape=2),
    "vector": lambda p: jg.MultivariateNormal(p["a"], p["b"] * np.eye(3) + 0.5, shape=2),
    "truncated": lambda p: jg.TruncatedNormal(p["a"], p["b"], 0, np.inf, shape=2),
    "gamma": lambda p: jg.Gamma(1 + 3 * p["b"], p["b"], shape=2),
    "beta": lambda p: jg.Beta(1 + p["b"], 2.0, shape=2),
    "uniform": lambda p: jg.Uniform(p["a"], p["a"] + p["b"], shape=2),
    "exponential": lambda p: jg.Exponential(p["b"]),
    "ordered": lambda p: jg.Ordered(jg.Uniform(0, p["b"]), 3),
    "angle": lambda p: jg.VonMises(p["a"], p["b"]),
}


@pytest.mark.parametrize("name", with_long(CONDITIONALS, ("vector", "gamma", "uniform")))
def test_any_form_gives_the_same_prior(name):
    parents = {"a": jg.Normal(0, 1), "b": jg.LogNormal(0, 0.4)}
    joint = layout_of(parents | {"x": CONDITIONALS[name]})
    if joint.form is not None:
        joint = replaced(joint, form=np.random.default_rng(0).uniform(0.2, 2, joint.form.shape))
    measured = normaliser.measure(joint)
    assert measured.is_followed and measured.log_integral == 0

    @jax.jit
    def at_a_draw(key):
        x = joint.draw(key)
        p = joint.params(x)
        priors = parents | {"x": CONDITIONALS[name](p)}
        written = sum(each.log_prob(p[k]) for k, each in priors.items())
        return joint.log_density(x) - joint.log_jacobian(x), written, joint.encoded(p), x

    ours, written, encoded, x = at_a_draw(np.array([0, 1], np.uint32))
    np.testing.assert_allclose(ours, written, atol=1e-9)
    np.testing.assert_allclose(encoded, x, atol=1e-9)


MEMBERS = [f"{family}8_{seed}" for family in hierarchies.FAMILIES for seed in (3, 4, 5)]
MEMBERS += ["centred200", "normal100_4", "nested100_5", "slopes100_4", "gamma100_5", "beta50_10"]


@pytest.mark.long
@pytest.mark.parametrize("name", MEMBERS)
def test_a_centred_hierarchy_is_right_whether_its_data_are_weak_or_strong(name):
    problem = problems.get(name)
    result = jg.sample(problem.log_likelihood, problem.prior, key=problems.key_of(name, 0))
    assert_evidence(result, problem.log_z, most=0.1)


@pytest.mark.long
def test_a_neck_that_is_narrower_than_rounding_keeps_its_mass():
    """Most of this posterior has a spread that is lost when it is added to the mean."""
    data, noise = np.full(COUNT, 3.0), np.ones(COUNT)

    def log_z(low):
        def fit(log_spread):
            covariance = 25 + np.eye(COUNT) * (1 + math.exp(2 * log_spread))
            return scipy.stats.multivariate_normal.logpdf(data, cov=covariance)

        return log_integral(np.vectorize(fit), math.log(low), 2) - math.log(2 - math.log(low))

    def prior(low):
        return prior_of() | {"spread": jg.LogUniform(low, math.exp(2))}

    result = jg.sample(log_likelihood, prior(1e-40), key=0, args=(data, noise))
    assert_evidence(result, log_z(1e-40))
    assert_evidence(result.reweight(prior=prior(1e-30)), log_z(1e-30))


@pytest.mark.long
def test_a_moving_bound_a_count_and_nested_parents():
    prior = {
        "star": {"mass": jg.Uniform(1, 2), "count": jg.Integer(1, 4)},
        "planet": {"mass": lambda p: jg.Uniform(0, p["star"]["mass"]), "radius": 1.0},
        "index": lambda p: jg.Integer(0, p["star"]["count"]),
    }
    result = jg.sample(lambda p: jnp.log(p["planet"]["mass"] * (1 + p["index"])), prior, key=0)
    assert_evidence(result, math.log(0.75 * 1.5))
    assert np.all(result.samples["planet"]["mass"] < result.samples["star"]["mass"])
    assert "planet.mass" in result.to_latex()


def test_a_function_reads_the_siblings_that_were_written_before_it():
    star = {
        "z": jg.Uniform(1, 2),
        "mass": lambda p: jg.Normal(p["star"]["z"], 1e-6),
        "age": lambda p: jg.Normal(p["star"]["mass"], 1e-6),
    }
    joint = layout_of({"star": star})
    drawn = jax.jit(lambda key: joint.params(joint.draw(key)))(np.zeros(2, np.uint32))["star"]
    assert 0 < abs(drawn["age"] - drawn["z"]) < 1e-5


def test_a_prior_as_an_argument_points_to_functions():
    with pytest.raises(TypeError, match="lambda p"):
        jg.Normal(0, jg.HalfNormal(1))


def test_a_checkpoint_resumes_in_its_stored_form_and_runs_merge(tmp_path):
    path = tmp_path / "run.npz"
    warned("budget", lambda: run(checkpoint=path, max_calls=60_000))
    assert_same(run(checkpoint=path), first_run())
    assert_evidence(jg.merge([jg.load(path), run(key=1)]), truth())


def test_a_new_prior_reweights_the_run():
    assert_evidence(first_run().reweight(prior=prior_of(2.0)), truth(scale=2.0))
    apart = prior_of() | {"x": jg.Normal(1, 1.2, shape=COUNT)}
    log_z = log_normal(DATA, 1, np.hypot(1.2, NOISE)).sum()
    narrower = apart | {"mean": jg.Normal(1.2, 0.4), "spread": jg.Uniform(1, 2)}
    assert_evidence(first_run().reweight(prior=narrower), log_z)


@pytest.mark.long
def test_a_warm_start_from_other_data_and_an_external_likelihood():
    data = DATA + 0.3 * NOISE
    assert_evidence(run(data=data, warm_start=first_run(), num_live=1024), truth(data))
    external = jg.external(lambda p: log_normal(p["x"], DATA, NOISE).sum(axis=1), vectorized=True)
    result = jg.sample(external, prior_of(), key=0)
    assert_evidence(result, truth())
    np.testing.assert_allclose(np.array(result._run.settings["form"])[1, 2:6], 1 / NOISE[:4], 0.05)


@pytest.mark.long
def test_each_data_set_of_a_batch_has_its_own_form(tmp_path):
    noise = np.stack([NOISE, NOISE[::-1], 3 + 0 * NOISE])
    data = np.stack([DATA, DATA[::-1], DATA])
    options = {"key": 0, "args": (data, noise), "checkpoint": tmp_path / "batch.npz"}
    results = jg.sample_many(log_likelihood, prior_of(), **options)
    for result, own, error in zip(results, data, noise, strict=True):
        assert_evidence(result, truth(own, noise=error))
    np.testing.assert_allclose(results[1]._run.settings["form"][1][-1], 1 / NOISE[0], 0.05)
    assert_same(jg.sample_many(log_likelihood, prior_of(), **options)[1], results[1])


@pytest.mark.long
def test_the_evidence_has_derivatives():
    def log_z(scale, data):
        return jg.log_evidence(log_likelihood, prior_of(scale), key=0, args=(data,), search=0)

    value, (by_scale, by_data) = jax.jit(jax.value_and_grad(log_z, (0, 1)))(3.0, DATA)
    step = 1e-4 * np.eye(COUNT)[3]
    assert abs(value - truth()) < SIGMAS * 0.01
    assert abs(by_scale - (truth(scale=3.001) - truth()) / 0.001) < 0.02
    assert abs(by_data[3] - (truth(DATA + step) - truth()) / 1e-4) < 0.3


@pytest.mark.long
def test_a_dependent_bound_has_its_derivative():
    def log_z(top):
        prior = {"a": jg.Uniform(1, 2), "x": lambda p: jg.Uniform(0, top * p["a"])}
        return jg.log_evidence(lambda p: jnp.log(p["x"]), prior, key=0, search=0)

    value, slope = jax.value_and_grad(log_z)(2.0)
    assert abs(value - math.log(1.5)) < SIGMAS * 0.01 and abs(slope - 0.5) < 0.01


@pytest.mark.long
def test_like_components_with_a_shared_prior_keep_their_symmetry():
    centres = np.array([-2.0, 0.0, 3.0])

    def mixture(p):
        return jax.nn.logsumexp(norm.logpdf(centres[:, None], p["x"], 0.02), axis=1).sum()

    prior = {"spread": jg.Uniform(1, 5), "x": lambda p: jg.Normal(0, p["spread"], shape=3)}
    result = jg.sample(mixture, prior, key=0)
    log_z = log_integral(lambda s: log_normal(centres[:, None], 0, np.hypot(s, 0.02)).sum(0), 1, 5)
    assert_evidence(result, log_z + math.log(6 / 4))
    assert result.diagnostics["symmetries"]


def unnormalised(p):
    return jg.Custom(lambda x: -((x / p["b"]) ** 2) / 2, lambda k: p["b"] * jax.random.normal(k))


@pytest.mark.parametrize(
    ("function", "kind", "cause"),
    [
        (lambda p: jg.Normal(p["later"], 1), ValueError, "only the parameters before it"),
        (lambda p: 2 * p["a"], TypeError, "must return one prior"),
        (lambda p: scipy.stats.norm(p["a"], 1), TypeError, "SciPy's, which can't depend"),
        (lambda p: jg.Normal(0, 1 if p["a"] > 0 else 2), TypeError, "no `if`"),
        (lambda p: jg.Normal(0, p["a"]), ValueError, "scale must be above 0.*prior of 'x'"),
        (lambda p: jg.Transformed(lambda u: u * p["a"]), TypeError, "can't depend"),
        (lambda p: jg.Components({"y": jg.Normal(p["a"], 1)}, 2), TypeError, "can't depend"),
        (unnormalised, ValueError, "every factor"),
    ],
)
def test_a_function_that_gives_no_prior_is_refused(function, kind, cause):
    prior = {"a": jg.Normal(0, 1), "b": jg.Uniform(1, 3), "x": function, "later": jg.Normal(0, 1)}
    with pytest.raises(kind, match=cause):
        jg.sample(lambda p: 0.0, prior, key=0)


def test_repartitioning_is_refused():
    with pytest.raises(ValueError, match="depends on other parameters can't be repartitioned"):
        run(repartition=True)


@pytest.mark.long
def test_float32_and_a_users_own_loop():
    assert_evidence(run(dtype=jnp.float32), truth())
    state = jg.init(log_likelihood, prior_of(), key=0, args=(DATA,), num_live=512)
    while not state.done:
        state, _ = jg.step(state)
    assert state.status == jg.Status.CONVERGED
    assert abs(state.log_z - truth()) < SIGMAS * math.sqrt(1.5 * first_run().information / 512)
