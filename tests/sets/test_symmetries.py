"""Like components in ordinary arrays: which are found, and what a result makes of them."""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import jaxns_geo as jg
from bench import problems
from bench.problems.components import CLUSTERED, clusters_log_z
from jaxns_geo._nested.budget import Tally
from jaxns_geo._run import symmetry
from jaxns_geo._sets.quotient import Quotient
from tests.support import SIGMAS, assert_right, assert_same, on_plans, setup_of, warned

PRIOR = {"mean": jg.Normal(0, 5, shape=3)}
LOG_Z = clusters_log_z()[2]


def mixture(mean, weights=1 / 3, data=CLUSTERED):
    terms = jax.scipy.stats.norm.logpdf(data[:, None], mean[None]) + jnp.log(weights)
    return jnp.sum(jax.nn.logsumexp(terms, axis=1))


def log_likelihood(params):
    return mixture(params["mean"])


def derived(params):
    return {"doubled": 2 * params["mean"], "first": params["mean"][0]}


@functools.cache
def usual():
    return jg.sample(log_likelihood, PRIOR, key=0, derived=derived)


def found(log_likelihood, prior, args=()):
    setup, tally = setup_of(log_likelihood, prior, args), Tally()
    with np.errstate(all="ignore"):
        return [dict(each.axes) for each in symmetry.found(setup, tally, None)]


def test_samples_and_modes_have_every_labelling():
    result = usual()
    assert_right(result, LOG_Z)
    assert result.diagnostics["symmetries"] == [{"mean": 0}]
    assert np.all(abs(result.mean()["mean"] - 0.37) < SIGMAS * result.mean_err()["mean"] + 0.01)
    orders = {tuple(np.argsort(mode.mean["mean"])) for mode in result.modes}
    assert len(orders) == len(result.modes) == 6
    for mode in result.modes:
        assert mode.copies == 1 and abs(mode.log_z + math.log(6) - LOG_Z) < SIGMAS * mode.log_z_err
        np.testing.assert_allclose(mode.best_fit()["mean"], mode.mean["mean"], atol=0.2)
        np.testing.assert_array_equal(mode.samples["first"], mode.samples["mean"][:, 0])


def test_an_aligned_result_has_one_mode_and_is_stored_so(tmp_path):
    aligned = usual().aligned()
    assert [(mode.copies, mode.log_z) for mode in aligned.modes] == [
        (6, pytest.approx(usual().log_z))
    ]
    np.testing.assert_allclose(aligned.mean()["mean"], [-5.33, 0.42, 5.99], atol=0.05)
    np.testing.assert_array_equal(aligned.samples["doubled"], 2 * aligned.samples["mean"])
    aligned.save(tmp_path / "run.npz")
    assert_same(jg.load(tmp_path / "run.npz"), aligned)


def test_reweighting_may_break_the_symmetry():
    centres = np.array([-1.0, 0.0, 1.0])
    changed = usual().reweight(prior={"mean": jg.Normal(centres, 5)})
    best, worst = changed.modes[0], changed.modes[-1]
    gap = centres @ (best.mean["mean"] - worst.mean["mean"]) / 25
    error = math.hypot(best.log_z_err, worst.log_z_err)
    assert gap > 0.8 and abs(best.log_z - worst.log_z - gap) < SIGMAS * error


def test_axes_are_found_together_and_sets_apart():
    def two_sets(params):
        first = (
            mixture(params["table"][0] + params["shift"], params["weights"])
            - params["table"][1] @ params["shift"]
        )
        return first + mixture(params["other"]) + params["rest"] @ jnp.arange(3.0)

    prior = {name: jg.Normal(0, 5, shape=3) for name in ("shift", "other", "rest")}
    prior |= {"table": jg.Normal(0, 5, shape=(2, 3)), "weights": jg.Dirichlet(np.ones(3))}
    assert found(two_sets, prior) == [{"other": 0}, {"shift": 0, "table": 1, "weights": 0}]


@pytest.mark.parametrize("name", ["compass5_shifted", "eggbox", "student12", "funnel10", "lattice"])
def test_near_symmetries_and_those_with_no_copies_are_left(name):
    problem = problems.get(name)
    assert found(problem.log_likelihood, problem.prior, problem.args) == []


def test_a_mode_that_the_labelling_cuts_is_listed_whole():
    """The pair is at ±3 on either axis. Slots on one can only guess at the other."""
    places = np.array([[[3.0, 0], [-3, 0]], [[0, 3], [0, -3]]])
    places, log_weights = np.vstack([places, places[:, ::-1]]), np.log([0.4, 0.1, 0.4, 0.1])

    def pairs(params):
        terms = jax.scipy.stats.norm.logpdf(params["x"][None], places, 0.2).sum(axis=(1, 2))
        return jax.nn.logsumexp(terms + log_weights) + jnp.sum(params["x"][:, 0]) * 1e-3

    result = jg.sample(pairs, {"x": jg.Uniform(-4, 4, shape=(2, 2))}, key=0)
    assert result.diagnostics["symmetries"] == [{"x": 0}]
    np.testing.assert_allclose(
        [mode.weight for mode in result.modes], [0.4, 0.4, 0.1, 0.1], atol=0.01
    )
    np.testing.assert_allclose(
        abs(result.aligned().modes[1].mean["x"]), [[0, 3], [0, 3]], atol=0.05
    )


def test_a_symmetry_that_fails_only_in_the_posterior_is_dropped(tmp_path):
    def favoured(params):
        """One labelling of six is three times as high, and no prior draw comes near it."""
        is_near = jnp.all(abs(params["mean"] - jnp.array([-5.3, 0.4, 6.0])) < 1)
        return log_likelihood(params) + jnp.where(is_near, math.log(3), 0)

    assert found(favoured, PRIOR) == [{"mean": 0}]
    share = usual().aligned()
    near = np.all(abs(share.samples["mean"] - [-5.3, 0.4, 6.0]) < 1, axis=1) @ np.exp(
        share.log_weights
    )
    result = jg.sample(favoured, PRIOR, key=0, checkpoint=tmp_path)
    assert result.diagnostics["symmetries"] == []
    assert_right(result, LOG_Z + math.log(1 + 2 * near / 6), slack=0.003)
    assert_same(jg.sample(favoured, PRIOR, key=0, checkpoint=tmp_path), result)


def test_a_checkpoint_changes_nothing(tmp_path):
    run = functools.partial(jg.sample, log_likelihood, PRIOR, key=0, derived=derived)
    warned("max_calls", lambda: run(checkpoint=tmp_path, max_calls=usual().num_calls / 2))
    assert_same(run(checkpoint=tmp_path), usual())


def fit(name, seed=0, **options):
    problem = problems.get(name)
    key = problems.key_of(name, seed)
    return problem, jg.sample(
        problem.log_likelihood, problem.prior, key=key, args=problem.args, **options
    )


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "most_calls"),
    [("tones3_1", 6e5), ("lines6_1", 1e6), ("stars12_1", 3e6), ("means4_1", 3e6), ("sky5_1", 2e6)],
)
def test_each_family(name, most_calls):
    problem, result = fit(name)
    assert_right(result, problem.log_z, slack=SIGMAS * problem.log_z_err)
    assert result.log_z_err < 0.02 and result.num_calls < most_calls
    count = len(next(iter(result.mean().values())))
    assert sum(mode.copies for mode in result.modes) == math.factorial(count)


@pytest.mark.long
@on_plans("accelerator")
def test_the_accelerators_plan(plan):
    assert_right(jg.sample(log_likelihood, PRIOR, key=0), LOG_Z)


@pytest.mark.long
def test_a_lost_peak_that_the_labelling_cuts_is_measured_whole(monkeypatch):
    problem = problems.get("boxed_means")
    run = functools.partial(
        jg.sample, problem.log_likelihood, problem.prior, key=0, args=problem.args
    )
    assert abs(run().log_z - problem.log_z) < SIGMAS * 0.005
    monkeypatch.setattr(Quotient, "frame", lambda self, peak: None)
    assert run().log_z < problem.log_z - SIGMAS * 0.005


@pytest.mark.long
@pytest.mark.parametrize("name", ["crowded2_1", "crowded3_0"])
def test_overlapping_and_spare_components_agree_with_every_labelling_measured(name):
    ours, plain = fit(name)[1], fit(name, symmetries=False, num_live=2048)[1]
    assert ours.diagnostics["symmetries"] and not plain.diagnostics["symmetries"]
    assert ours.converged and plain.converged
    assert (
        abs(ours.log_z - plain.log_z) < SIGMAS * math.hypot(ours.log_z_err, plain.log_z_err) < 0.2
    )


@pytest.mark.long
def test_a_numpyro_mixture_with_weights_and_a_shared_width():
    import numpyro
    import numpyro.distributions as dist

    def model(data):
        width = numpyro.sample("width", dist.Uniform(3, 7))
        weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(2)))
        with numpyro.plate("clusters", 2):
            mean = numpyro.sample("mean", dist.Normal(0, width))
        numpyro.factor("data", mixture(mean, weights, data))

    data = CLUSTERED[:7]
    result = jg.sample(*jg.from_numpyro(model, data), key=0)
    assert result.diagnostics["symmetries"] == [{"weights": 0, "mean": 0}]
    is_first = np.arange(2**7)[:, None] >> np.arange(7) & 1
    log_terms = scipy.special.betaln(1 + is_first.sum(1), 8 - is_first.sum(1))[:, None]
    variance = (3.005 + 0.01 * np.arange(400))[None] ** 2
    for own in (is_first, 1 - is_first):
        size, total, squares = (own @ data[:, None] ** power for power in range(3))
        spread = 1 + size * variance
        log_terms = log_terms - (squares - variance * total**2 / spread + np.log(spread)) / 2
    assert_right(result, scipy.special.logsumexp(log_terms) - math.log(400 * math.tau**3.5), 0.001)
    aligned = result.aligned().mean()
    np.testing.assert_allclose(
        aligned["weights"][np.argsort(aligned["mean"])], [4 / 9, 5 / 9], atol=0.01
    )


@pytest.mark.long
def test_a_batch_checks_each_data_set():
    def tilted(params, slope):
        return log_likelihood(params) + slope * params["mean"][0]

    results = jg.sample_many(tilted, PRIOR, key=0, args=(np.array([0.0, 0.1]),))
    assert [len(each.diagnostics["symmetries"]) for each in results] == [1, 0]
    gain = np.exp(usual().log_weights) @ np.exp(0.1 * usual().samples["mean"]).mean(axis=1)
    assert_right(results[0], LOG_Z)
    assert_right(results[1], LOG_Z + math.log(gain), slack=0.002)
